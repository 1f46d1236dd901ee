"""Segments dealt into batches of bounded size."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from idlfm_jax.runtime import devices
from idlfm_jax.tables.curves import Observations
from idlfm_jax.tables.segments import rows_in

BATCH_FLOATS = 2**23  # the size of a batch's band and moments; working memory is a few times this
_SEGMENT_FLOATS = 2**27  # these two keep a process within 8 GB
_ALL_FLOATS = 2**28
_DESCENT = 4  # gradient descent holds about so many copies of its sums


class Batch(NamedTuple):
    """Segments that run together, as `width` rows of `length` splines. A row may hold several, end to end."""

    segments: np.ndarray
    sizes: np.ndarray
    rows: np.ndarray
    offsets: np.ndarray
    width: int
    length: int

    def select(self, points: Observations, n_segments: int) -> tuple[np.ndarray | slice, Observations]:
        """The rows of `points` in these segments, and those points with the segments numbered from zero."""
        if len(self.segments) == n_segments:
            return slice(None), points
        rows, segment = rows_in(points.segment, self.segments)
        return rows, points.where(rows)._replace(segment=segment)

    def spread(self, weights: Sequence[np.ndarray]) -> np.ndarray:
        """Each segment's (rank, size) weights in their places in a (width, rank, length) array of zeros."""
        laid = np.zeros((self.width, len(weights[0]), self.length))
        for part, place in zip(weights, self.gather(laid), strict=True):
            place[:, : part.shape[1]] = part[:, : place.shape[1]]
        return laid

    def gather(self, laid: np.ndarray) -> list[np.ndarray]:
        """Each segment's part of a (width, ..., length) array, as a view."""
        places = zip(self.rows, self.offsets, self.offsets + self.sizes, strict=True)
        return [laid[row, ..., start:stop] for row, start, stop in places]

    def ends(self) -> np.ndarray:
        """For each (row, spline), where in the row its segment ends. Padding gets zero."""
        ends = np.zeros((self.width, self.length), int)
        for place, end in zip(self.gather(ends), self.offsets + self.sizes, strict=True):
            place[:] = end
        return ends


def stacked(segments: np.ndarray, sizes: np.ndarray, width: int, length: int) -> Batch:
    """A batch with a row for each segment."""
    return Batch(segments, sizes, np.arange(len(segments)), np.zeros(len(segments), int), width, length)


def plan(sizes: np.ndarray, n_signals: int, rank: int, degree: int) -> list[Batch]:
    """Batch segments of like size."""
    per_spline = (rank**2 + n_signals) * (degree + 1)
    check_size(sizes, per_spline, n_signals * (degree + 2))
    order, n_devices = np.argsort(-sizes, kind="stable"), jax.local_device_count()
    batches: list[Batch] = []
    while len(order) or not batches:  # a process with no segments still adds its zeros to every sum
        length = int(sizes[order].max(initial=degree + 1))
        # A new shape costs a compilation, so short segments are padded when that wastes little.
        cheap = len(order) * length < 2**15 or length <= 256
        n = len(order) if cheap else int((3 * sizes[order] >= length).sum())
        group, order = np.sort(order[:n]), order[n:]
        width, length = _tight_shape(max(n, 1), length, per_spline)
        width = -(-width // n_devices) * n_devices
        for segments in np.split(group, range(width, n, width)):
            batches.append(stacked(segments, sizes[segments], width, length))
    return batches


def _tight_shape(n_segments: int, length: int, per_spline: int) -> tuple[int, int]:
    """Equal batches, as many as keep every thread busy if there is enough work."""
    # Small batches stay in the cache, but a recursion needs a few segments to be worth its overhead.
    room = BATCH_FLOATS // (length * per_spline)
    n_batches = -(-n_segments // int(np.clip(max(room // 8, min(room, 4)), 1, 128)))
    if n_segments * length * per_spline > BATCH_FLOATS // 8:
        n_batches = -(-n_batches // devices.n_threads()) * devices.n_threads()
    return -(-n_segments // n_batches), length


def whole(sizes: np.ndarray, n_signals: int, degree: int) -> Batch:
    """All segments as one batch, each padded to the longest."""
    check_size(
        np.full(len(sizes), sizes.max()), n_signals * (degree + 2), _DESCENT * n_signals * (degree + 2)
    )
    return stacked(np.arange(len(sizes)), sizes, len(sizes), int(sizes.max()))


def packed(sizes: np.ndarray, n_signals: int, degree: int) -> Batch:
    """All segments as one batch, in which short ones share a row, so that a long one pads no others.

    No reading touches the splines of two segments, so their equations stay apart.
    """
    check_size(sizes, n_signals * (degree + 2), _DESCENT * n_signals * (degree + 2))
    length, (rows, offsets), row, used = int(sizes.max()), np.zeros((2, len(sizes)), int), 0, 0
    for segment in np.argsort(-sizes, kind="stable"):
        if used + sizes[segment] > length:
            row, used = row + 1, 0
        rows[segment], offsets[segment] = row, used
        used += sizes[segment]
    return Batch(np.arange(len(sizes)), sizes, rows, offsets, row + 1, length)


def rounded(size: int) -> int:
    """Up to three significant bits, so that similar sizes share a compiled program."""
    grain = 2 ** max(int(size).bit_length() - 3, 0)
    return int(-(-size // grain) * grain)


def padded(arrays: Sequence[np.ndarray], n_rows: int) -> np.ndarray:
    """End to end, and filled up with zeros: to so many rows, and to the widest of them."""
    if len(arrays) == 1 and len(arrays[0]) == n_rows:
        return arrays[0]
    found, first = np.zeros((n_rows, *max(x.shape[1:] for x in arrays)), arrays[0].dtype), 0
    for x in arrays:
        found[first:][tuple(map(slice, x.shape))] = x
        first += len(x)
    return found


def lengthened(rows: np.ndarray, fill: float = 0) -> np.ndarray:
    """Padded to a `rounded` number of rows."""
    padding = np.full((rounded(len(rows)) - len(rows), *rows.shape[1:]), fill, rows.dtype)
    return np.concatenate([rows, padding])


def check_size(sizes: np.ndarray, working: int, held: int) -> None:
    """Refuse, before allocating anything, a problem that would exhaust memory."""
    if float(sizes.max(initial=0)) * working > _SEGMENT_FLOATS or sizes.sum(dtype=float) * held > _ALL_FLOATS:
        raise ValueError(
            f"Too large: {sizes.sum():,} splines in all and {sizes.max():,} for one subject, at this rank "
            "and number of signals. Lower n_basis or rank, check time_range, or fit fewer subjects."
        )


def check_readings(n_readings: int, n_functions: int) -> None:
    """Likewise, where the basis is held at every reading."""
    if n_readings * n_functions > _SEGMENT_FLOATS:
        raise ValueError(
            f"Too large: this holds {n_functions} functions at each of {n_readings:,} readings. "
            "Lower n_basis, use splines, or fit fewer subjects."
        )
