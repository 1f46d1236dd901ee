"""Lanes dealt into batches of bounded size, and each batch's readings summed into moments."""

from typing import NamedTuple

import jax
import numpy as np

from idlfm_jax.core import LocalBasis, Moments, Readings, compute_moments
from idlfm_jax.fitting import devices
from idlfm_jax.tables.curves import Points, Splines
from idlfm_jax.tables.windows import rows_in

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
        rows, lane = rows_in(points.lane, self.lanes)
        return rows, points.where(rows)._replace(lane=lane)


def plan(sizes: np.ndarray, n_signals: int, rank: int, degree: int) -> list[Batch]:
    """Batch lanes of like size."""
    per_spline = (rank**2 + n_signals) * (degree + 1)
    check_size(sizes, per_spline, n_signals * (degree + 2))
    order, n_devices = np.argsort(-sizes, kind="stable"), jax.local_device_count()
    batches: list[Batch] = []
    while len(order) or not batches:  # a process with no lanes still adds its zeros to every sum
        length = int(sizes[order].max(initial=degree + 1))
        # A new shape costs a compilation, so short lanes are padded when that wastes little.
        cheap = len(order) * length < 2**15 or length <= 256
        n = len(order) if cheap else int((3 * sizes[order] >= length).sum())
        group, order = np.sort(order[:n]), order[n:]
        width, length = _tight_shape(max(n, 1), length, per_spline)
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
    """The moments of a batch's points, on the host."""
    first, values = splines.basis(points.position, batch.sizes[points.lane])
    readings = Readings(points.lane, points.signal, LocalBasis(first, values.T), points.value)
    return compute_moments(readings, len(batch.sizes), n_signals, batch.length)
