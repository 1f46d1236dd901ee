"""Windows cut at the knots into pieces, and laid in as few lanes as their overlaps allow."""

import heapq
from typing import NamedTuple

import numpy as np

from idlfm_jax.tables.curves import Splines

_NODES, _MASSES = np.polynomial.legendre.leggauss(3)  # exact for splines of any degree that is allowed


class Pieces(NamedTuple):
    """Sorted by window, and then by time. Places are in knot spacings."""

    window: np.ndarray
    interval: np.ndarray  # between knots
    middle: np.ndarray
    length: np.ndarray
    share: np.ndarray  # of its window

    def splines(self, splines: Splines) -> np.ndarray:
        """The (piece, spline) integrals of those that begin with `interval`, over the window's length."""
        offsets = (self.middle - self.interval)[:, None] + self.length[:, None] * _NODES / 2
        values = splines.basis(offsets.ravel(), np.array(splines.degree + 1))[1]
        return (values.reshape(len(values), -1, len(_NODES)) @ _MASSES / 2 * self.share).T

    def means(self, values: np.ndarray) -> np.ndarray:
        """Each window's mean of (piece, column) values."""
        starts = np.flatnonzero(np.diff(self.window, prepend=-1))
        return np.add.reduceat(self.share[:, None] * values, starts) if len(starts) else values


def intervals(span: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and last knot interval of each (window, 2) span. Rounding adds none."""
    first = np.floor(span[:, 0] + 1e-6).astype(int)
    return first, np.maximum(np.ceil(span[:, 1] - 1e-6).astype(int) - 1, first)


def cut(span: np.ndarray) -> Pieces:
    """The pieces of (window, 2) spans."""
    first, last = intervals(span)
    counts = last - first + 1
    window = np.repeat(np.arange(len(span)), counts)
    interval = np.arange(len(window)) + (last + 1 - np.cumsum(counts))[window]
    low, high = np.maximum(interval, span[window, 0]), np.minimum(interval + 1, span[window, 1])
    length = np.maximum(high - low, 1e-12)
    return Pieces(window, interval, (low + high) / 2, length, length / np.bincount(window, length)[window])


def lanes(segment: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The lane that each window holds from its first interval until its last, or -1 if those are one."""
    found, rows = np.full(len(first), -1), np.flatnonzero(last > first)
    rows, stride = rows[np.lexsort((first[rows], segment[rows]))], last.max(initial=0) + 1
    busy = list[tuple[int, int]]()  # until when, and which lane
    for row, *held in zip(
        rows.tolist(), *((segment * stride + x)[rows].tolist() for x in (first, last)), strict=True
    ):
        found[row] = lane = heapq.heappop(busy)[1] if busy and busy[0][0] <= held[0] else len(busy)
        heapq.heappush(busy, (held[1], lane))
    return found
