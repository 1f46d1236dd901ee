"""Lanes dealt into batches of bounded size, and each batch's readings summed into moments."""

from typing import NamedTuple

import jax
import numpy as np

from idlfm_jax.core.moments import Moments
from idlfm_jax.fitting import devices
from idlfm_jax.tables.curves import Points, Splines

BATCH_FLOATS = 2**23  # the size of a batch's band and moments; working memory is a few times this
_LANE_FLOATS = 2**28
_ALL_FLOATS = 2**30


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
    order, n_devices = np.argsort(-sizes, kind="stable"), jax.local_device_count()
    batches: list[Batch] = []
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
    # Small batches stay in the cache, but a recursion needs a few lanes to be worth its overhead.
    room = BATCH_FLOATS // (length * per_spline)
    n_batches = -(-n_lanes // int(np.clip(max(room // 8, min(room, 4)), 1, 128)))
    if n_lanes * length * per_spline > BATCH_FLOATS // 8:
        n_batches = -(-n_batches // devices.n_threads()) * devices.n_threads()
    return -(-n_lanes // n_batches), length


def _standard_shape(n_lanes: int, length: int, per_spline: int) -> tuple[int, int]:
    if length <= 256:
        if length <= 64 and n_lanes > 64:
            return 32, 64
        return 64 if n_lanes > 256 and per_spline < 32 else 8, 256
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
            f"Too large: {sizes.sum():,} splines in all and {sizes.max():,} for one subject, at this rank "
            "and number of signals. Lower n_basis or rank, check time_range, or fit fewer subjects."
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
    return Moments(gram[:size].reshape(*shape, width), cross[:size].reshape(shape), squares, count)
