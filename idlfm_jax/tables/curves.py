"""Curves on even splines or any basis, evaluated on the host, where a new number of points compiles nothing.

A segment is one set of curves: a subject, or a stretch of its record. Positions count knot intervals.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from idlfm_jax.core.splines import cox_de_boor
from idlfm_jax.tables.bases import Global, Uneven


class Splines(NamedTuple):
    """Evenly spaced splines. With `clamp`, the knots repeat at positions 0 and `clamp`."""

    spacing: float
    degree: int
    clamp: int | None = None

    def sizes(self, spans: np.ndarray) -> np.ndarray:
        """How many splines cover each span of time."""
        return np.clip(np.ceil(spans / self.spacing - 1e-9), 1, 2**40).astype(int) + self.degree

    def held(self, position: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The positions, held inside their records."""
        return position.clip(0, ends)

    def basis(self, position: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first spline at each position, and the (spline, position) values of `degree + 1` from it."""
        first = np.clip(position, 0, sizes - self.degree - 1).astype(int)
        steps = range(1 - self.degree, self.degree + 1)
        offset = position - first
        # Horner's rule in place, as this is the hottest path on the host.
        *lower, highest = _polynomials(self.degree).T[..., None]
        values = np.repeat(highest, len(offset), axis=1)
        for coefficients in lower[::-1]:
            values *= offset
            values += coefficients
        if self.clamp:
            ends = np.flatnonzero((first < self.degree) | (first > self.clamp - self.degree))
            nearby = [np.clip(first[ends] + k, 0, self.clamp) for k in steps]
            for value, clamped in zip(values, cox_de_boor(position[ends], nearby), strict=True):
                value[ends] = clamped
        return first, values


Basis = Splines | Uneven | Global


class Observations(NamedTuple):
    """Readings, or places to predict."""

    segment: np.ndarray
    signal: np.ndarray
    position: np.ndarray
    value: np.ndarray

    def where(self, rows: np.ndarray | slice) -> "Observations":
        """Some of the points."""
        return Observations(*(column[rows] for column in self))


def evaluate(
    weights: Sequence[np.ndarray], splines: Basis, segment: np.ndarray, position: np.ndarray
) -> np.ndarray:
    """The (point, rank) values of the curves that have these (rank, size) weights, one array per segment."""
    sizes = np.array([w.shape[1] for w in weights])
    first, values = splines.basis(position, sizes[segment])
    flat, first = np.concatenate([w.T for w in weights]), first + (np.cumsum(sizes) - sizes)[segment]
    result = np.zeros((len(segment), flat.shape[1]))
    for k, value in enumerate(values):
        result += flat.take(first + k, axis=0) * value[:, None]
    return result


def fitted(
    loadings: np.ndarray, weights: Sequence[np.ndarray], splines: Basis, points: Observations
) -> np.ndarray:
    """f_j' W_i B(t) at each point."""
    result, starts = np.zeros(len(points.segment)), np.flatnonzero(np.diff(points.segment, prepend=-1))
    if 256 * len(starts) > len(result) > 0:
        return np.vecdot(evaluate(weights, splines, points.segment, points.position), loadings[points.signal])
    # Long runs of one segment go one at a time, which bounds memory and stays in the cache.
    for rows in itertools.starmap(slice, itertools.pairwise([*starts, len(result)])):
        segment, signal, position, _ = points.where(rows)
        signals = loadings @ weights[segment[0]]
        first, values = splines.basis(position, np.array(signals.shape[1]))
        first += signal * signals.shape[1]
        result[rows] = sum(value * signals.take(first + k) for k, value in enumerate(values))
    return result


@functools.cache
def _polynomials(degree: int) -> np.ndarray:
    """The coefficients, lowest power first, of the splines over one interval of unit knots."""
    pieces = cox_de_boor(np.polynomial.Polynomial([0, 1]), list(range(1 - degree, degree + 1)))
    return np.array([piece.coef for piece in pieces])
