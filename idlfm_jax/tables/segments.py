"""Records cut into segments, and random samples of them, which bound the cost of choosing and learning."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from idlfm_jax.tables.panel import keyed_uniform
from idlfm_jax.tables.quantiles import quantile


class Segments(NamedTuple):
    """Stretches of subjects' records, each taken as a record of its own."""

    rows: np.ndarray  # of the readings inside, sorted by segment
    segment: np.ndarray  # of each of those readings
    subject: np.ndarray  # of each segment
    start: np.ndarray  # of each segment, on its subject's clock
    spans: np.ndarray


def rows_in(segment: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where a sorted array holds the `chosen` segments, and for each such row which of those it is."""
    starts, stops = np.searchsorted(segment, [chosen, chosen + 1])
    counts = stops - starts
    rows = np.arange(counts.sum()) + np.repeat(stops - np.cumsum(counts), counts)
    return rows, np.repeat(np.arange(len(counts)), counts)


def ranks(group: np.ndarray, key: np.ndarray) -> np.ndarray:
    """Each row's place in its group, from 0, in the order of `key` and then of the rows."""
    order, places = np.lexsort((key, group)), np.empty(len(group), int)
    places[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return places


def cut(
    subject: np.ndarray, shown: np.ndarray, spans: np.ndarray, longest: float, spacing: float
) -> Segments:
    """Cut each record at knots, into equal segments no longer than `longest`. Empty ones are left out."""
    pieces = np.maximum(np.ceil(spans / longest - 1e-9), 1).astype(int)
    length = np.maximum(np.ceil(spans / pieces / spacing - 1e-9), 1) * spacing
    index = np.minimum(shown // length[subject], pieces[subject] - 1).astype(int)
    key = subject * pieces.max(initial=1) + index
    rows = np.argsort(key, kind="stable")
    is_first = np.diff(key[rows], prepend=-1) > 0
    owner, index = subject[rows[is_first]], index[rows[is_first]]
    start = index * length[owner]
    lengths = np.minimum(length[owner], spans[owner] - start)
    return Segments(rows, np.cumsum(is_first) - 1, owner, start, lengths)


def sampled(
    segments: Segments, subjects: pd.Index, wanted: np.ndarray, total_span: float, seed: int
) -> Segments:
    """Random segments that last about `total_span` together, from those that hold a `wanted` reading."""
    useful = np.bincount(segments.segment, wanted[segments.rows], len(segments.spans)) > 0
    uniforms = np.where(useful, keyed_uniform(subjects, segments.subject, segments.start, seed), np.inf)
    share = total_span / max(float(segments.spans[useful].sum()), total_span)
    kept = uniforms <= quantile(uniforms[useful], share)
    inside = kept[segments.segment]
    segment = (np.cumsum(kept) - 1)[segments.segment[inside]]
    return Segments(segments.rows[inside], segment, *(column[kept] for column in segments[2:]))
