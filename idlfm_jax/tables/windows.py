"""Records cut into windows, and random excerpts of them, which bound the cost of choosing and learning."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from idlfm_jax.tables.panel import lottery
from idlfm_jax.tables.quantiles import quantile


class Windows(NamedTuple):
    """Pieces of subjects' records, as lanes of their own."""

    rows: np.ndarray  # of the readings inside, sorted by lane
    lane: np.ndarray  # of each of those readings
    subject: np.ndarray  # of each lane
    start: np.ndarray  # of each lane, on its subject's clock
    spans: np.ndarray


def rows_in(lane: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where a sorted array holds the `chosen` lanes, and for each such row which of those it is."""
    starts, stops = np.searchsorted(lane, [chosen, chosen + 1])
    counts = stops - starts
    rows = np.arange(counts.sum()) + np.repeat(stops - np.cumsum(counts), counts)
    return rows, np.repeat(np.arange(len(counts)), counts)


def ranks(group: np.ndarray, key: np.ndarray) -> np.ndarray:
    """Each row's place in its group, from 0, in the order of `key` and then of the rows."""
    order, places = np.lexsort((key, group)), np.empty(len(group), int)
    places[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return places


def cut(subject: np.ndarray, shown: np.ndarray, spans: np.ndarray, longest: float, spacing: float) -> Windows:
    """Cut each record at knots, into equal windows no longer than `longest`. Empty ones are left out."""
    pieces = np.maximum(np.ceil(spans / longest - 1e-9), 1).astype(int)
    length = np.maximum(np.ceil(spans / pieces / spacing - 1e-9), 1) * spacing
    index = np.minimum(shown // length[subject], pieces[subject] - 1).astype(int)
    key = subject * pieces.max(initial=1) + index
    rows = np.argsort(key, kind="stable")
    is_first = np.diff(key[rows], prepend=-1) > 0
    owner, index = subject[rows[is_first]], index[rows[is_first]]
    start = index * length[owner]
    return Windows(
        rows, np.cumsum(is_first) - 1, owner, start, np.minimum(length[owner], spans[owner] - start)
    )


def dealt(windows: Windows, shown: np.ndarray, n_hands: int, n_rounds: int) -> Windows:
    """Each window as `n_hands` lanes of its whole length, which take its stretches in turn."""
    lane = windows.lane
    share = (shown[windows.rows] - windows.start[lane]) / np.maximum(windows.spans[lane], 1e-300)
    stretch = (share * n_hands * n_rounds).astype(int).clip(0, n_hands * n_rounds - 1)
    hands, lane = np.unique(lane * n_hands + stretch % n_hands, return_inverse=True)
    order = np.argsort(lane, kind="stable")
    return Windows(windows.rows[order], lane[order], *(column[hands // n_hands] for column in windows[2:]))


def excerpt(
    windows: Windows, subjects: pd.Index, wanted: np.ndarray, total_span: float, seed: int
) -> Windows:
    """Random windows that last about `total_span` together, from those that hold a `wanted` reading."""
    useful = np.bincount(windows.lane, wanted[windows.rows], len(windows.spans)) > 0
    tickets = np.where(useful, lottery(subjects, windows.subject, windows.start, seed), np.inf)
    share = total_span / max(float(windows.spans[useful].sum()), total_span)
    kept = tickets <= quantile(tickets[useful], share)
    inside = kept[windows.lane]
    lane = (np.cumsum(kept) - 1)[windows.lane[inside]]
    return Windows(windows.rows[inside], lane, *(column[kept] for column in windows[2:]))
