"""Readings placed on the knots, summed into moments, and dealt into batches of bounded size.

A lane is one banded problem: a subject, or a window of one. Positions count knot intervals.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from idlfm_jax.core.moments import Moments
from idlfm_jax.core.splines import cox_de_boor
from idlfm_jax.data.panel import lottery
from idlfm_jax.runtime import devices, processes

BATCH_FLOATS = 2**23  # the size of a batch's band and moments; working memory is a few times this
_LANE_FLOATS = 2**28
_ALL_FLOATS = 2**30


class Splines(NamedTuple):
    """Evenly spaced splines. With `clamp`, the knots repeat at positions 0 and `clamp`."""

    spacing: float
    degree: int
    clamp: int | None = None

    def sizes(self, spans: np.ndarray) -> np.ndarray:
        """How many splines cover each span of time."""
        return np.clip(np.ceil(spans / self.spacing - 1e-9), 1, 2**40).astype(int) + self.degree

    def basis(self, position: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The first spline at each position, and the values of the `degree + 1` from there."""
        first = np.clip(position, 0, sizes - self.degree - 1).astype(int)
        steps = range(1 - self.degree, self.degree + 1)
        offset = position - first
        values = [_horner(coefficients, offset) for coefficients in _polynomials(self.degree)]
        if self.clamp:
            ends = np.flatnonzero((first < self.degree) | (first > self.clamp - self.degree))
            nearby = [np.clip(first[ends] + k, 0, self.clamp) for k in steps]
            for value, clamped in zip(values, cox_de_boor(position[ends], nearby), strict=True):
                value[ends] = clamped
        return first, values


@functools.cache
def _polynomials(degree: int) -> list[np.ndarray]:
    """The coefficients, lowest power first, of the splines over one interval of unit knots."""
    return [
        p.coef for p in cox_de_boor(np.polynomial.Polynomial([0, 1]), list(range(1 - degree, degree + 1)))
    ]


def _horner(coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A polynomial, evaluated in place: twice as fast as `polyval`, on the hottest path on the host."""
    value = np.full(x.shape, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value *= x
        value += coefficient
    return value


class Points(NamedTuple):
    """Readings, or places to predict."""

    lane: np.ndarray
    signal: np.ndarray
    position: np.ndarray
    value: np.ndarray

    def where(self, rows: np.ndarray | slice) -> "Points":
        """Some of the points."""
        return Points(*(column[rows] for column in self))


class Batch(NamedTuple):
    """Lanes that run together, padded to `width` lanes of `length` splines."""

    lanes: np.ndarray
    sizes: np.ndarray  # of all `width` lanes: zero for padding
    length: int

    def select(self, points: Points, n_lanes: int) -> tuple[np.ndarray | slice, Points]:
        """The rows of `points` in these lanes, and those points with the lanes numbered from zero."""
        if len(self.lanes) == n_lanes:
            return slice(None), points
        starts, stops = np.searchsorted(points.lane, [self.lanes, self.lanes + 1])
        counts = stops - starts
        rows = np.arange(counts.sum()) + np.repeat(stops - np.cumsum(counts), counts)
        return rows, points.where(rows)._replace(lane=np.repeat(np.arange(len(counts)), counts))


def plan(sizes: np.ndarray, n_signals: int, rank: int, degree: int, *, standard: bool = False) -> list[Batch]:
    """Batch lanes of like size. `standard` rounds the shapes, so that later calls reuse compiled code."""
    per_spline = (rank**2 + n_signals) * (degree + 1)
    check_size(sizes, per_spline, 0 if standard else n_signals * (degree + 2))
    order, batches, n_devices = np.argsort(-sizes, kind="stable"), [], jax.local_device_count()
    while len(order) or not batches:  # a process with no lanes still adds its zeros to every sum
        length = int(sizes[order].max(initial=degree + 1))
        # A new shape costs a compilation, so short lanes are padded when that wastes little.
        cheap = len(order) * length < 2**15 or length <= 256
        n = len(order) if cheap else int((3 * sizes[order] >= length).sum())
        group, order = np.sort(order[:n]), order[n:]
        width, length = (_standard_shape if standard else _tight_shape)(max(n, 1), length, per_spline)
        width = -(-width // n_devices) * n_devices
        for lanes in np.split(group, range(width, n, width)):
            batches.append(Batch(lanes, np.pad(sizes[lanes], (0, width - len(lanes))), length))
    return batches


def _tight_shape(n_lanes: int, length: int, per_spline: int) -> tuple[int, int]:
    """Equal batches, as many as keep every thread busy if there is enough work."""
    n_batches = -(-n_lanes // int(np.clip(BATCH_FLOATS // (length * per_spline), 1, 128)))
    if n_lanes * length * per_spline > BATCH_FLOATS // 8:
        n_batches = -(-n_batches // devices.n_threads()) * devices.n_threads()
    return -(-n_lanes // n_batches), length


def _standard_shape(n_lanes: int, length: int, per_spline: int) -> tuple[int, int]:
    if length <= 256:
        return (32, 64) if length <= 64 and n_lanes > 64 else (8, 256)
    grain = 2 ** (length.bit_length() - 3)
    length = -(-length // grain) * grain
    return int(
        np.clip(BATCH_FLOATS // (length * per_spline), 1, min(n_lanes, 8) if length > 1024 else 8)
    ), length


def whole(sizes: np.ndarray, n_signals: int, degree: int) -> Batch:
    """All lanes as one batch."""
    check_size(np.full(len(sizes), sizes.max()), n_signals * (degree + 2), n_signals * (degree + 2))
    return Batch(np.arange(len(sizes)), sizes, int(sizes.max()))


def check_size(sizes: np.ndarray, working: int, held: int) -> None:
    """Refuse, before allocating anything, a problem that would exhaust memory."""
    if float(sizes.max(initial=0)) * working > _LANE_FLOATS or sizes.sum(dtype=float) * held > _ALL_FLOATS:
        raise ValueError(
            f"Too large: {sizes.sum():,} splines in all and {sizes.max():,} for one subject, at this rank and "
            "number of signals. Lower n_basis or rank, check time_range, or split the subjects over processes."
        )


def moments(points: Points, batch: Batch, splines: Splines, n_signals: int) -> Moments:
    """`core.compute_moments` for a batch's points, on the host.

    Tables differ in length, so JAX would compile anew for each; `bincount` is also the faster scatter.
    """
    shape, width = (len(batch.sizes), n_signals, batch.length), splines.degree + 1
    size = int(np.prod(shape))
    gram, cross = np.zeros((size + width, width)), np.zeros(size + width)
    series = points.lane * n_signals + points.signal
    for start in range(0, len(series), 2**15):  # pieces that fit the cache
        rows = slice(start, start + 2**15)
        lane, _, position, value = points.where(rows)
        first, values = splines.basis(position, batch.sizes[lane])
        cell = series[rows] * batch.length + first
        low, high = cell.min(), cell.max() + 1
        cell -= low
        for k, spline in enumerate(values):
            cross[low + k : high + k] += np.bincount(cell, spline * value)
            for d, other in enumerate(values[k:]):
                gram[low + k : high + k, d] += np.bincount(cell, spline * other)
    squares, count = (
        np.bincount(series, x, shape[0] * n_signals).reshape(shape[:2]).astype(float)
        for x in (points.value**2, None)
    )
    return Moments(gram[:size].reshape(*shape, width), cross[:size].reshape(shape), squares, count)  # type: ignore[arg-type]


class Windows(NamedTuple):
    """Pieces of subjects' records, as lanes of their own."""

    rows: np.ndarray  # of the readings inside, sorted by lane
    lane: np.ndarray  # of each of those readings
    subject: np.ndarray  # of each lane
    start: np.ndarray  # of each lane, on its subject's clock
    spans: np.ndarray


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


def excerpt(
    windows: Windows, subjects: pd.Index, wanted: np.ndarray, total_span: float, seed: int
) -> Windows:
    """Random windows that last about `total_span` together, from those that hold a `wanted` reading."""
    useful = np.bincount(windows.lane, wanted[windows.rows], len(windows.spans)) > 0
    tickets = np.where(useful, lottery(subjects, windows.subject, windows.start, seed), np.inf)
    share = total_span / max(float(processes.total(windows.spans[useful].sum())), total_span)
    kept = tickets <= processes.quantile(tickets[useful], share)
    inside = kept[windows.lane]
    lane = (np.cumsum(kept) - 1)[windows.lane[inside]]
    return Windows(windows.rows[inside], lane, *(column[kept] for column in windows[2:]))


def evaluate(
    weights: Sequence[np.ndarray], splines: Splines, lane: np.ndarray, position: np.ndarray
) -> np.ndarray:
    """The (point, rank) values of the curves that have these (rank, size) weights, one array per lane."""
    sizes = np.array([w.shape[1] for w in weights])
    first, values = splines.basis(position, sizes[lane])
    flat, first = np.concatenate([w.T for w in weights]), first + (np.cumsum(sizes) - sizes)[lane]
    result = np.zeros((len(lane), flat.shape[1]))
    for k, value in enumerate(values):
        result += flat.take(first + k, axis=0) * value[:, None]
    return result


def fitted(
    loadings: np.ndarray, weights: Sequence[np.ndarray], splines: Splines, points: Points
) -> np.ndarray:
    """f_j' W_i B(t) at each point."""
    if not len(points.lane):
        return np.zeros(0)
    return np.vecdot(evaluate(weights, splines, points.lane, points.position), loadings[points.signal])
