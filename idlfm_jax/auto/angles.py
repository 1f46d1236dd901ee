"""Predictions of any signal. An angle's are put together from those of its sine and its cosine."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from idlfm_jax.auto import integrals
from idlfm_jax.auto.problem import Problem
from idlfm_jax.record import Uncertainty
from idlfm_jax.tables.kinds import Kinds
from idlfm_jax.tables.panel import Panel


class _Direction(NamedTuple):
    """A wrapped normal distribution for each point, in radians from the signal's usual direction."""

    mean: np.ndarray
    sd: np.ndarray

    @staticmethod
    def of(sine: np.ndarray, cosine: np.ndarray) -> "_Direction":
        """From rows of means and sds. A point on the circle with this sd has the variance 1 - exp(-sd^2)."""
        variance = (sine[1] ** 2 + cosine[1] ** 2).clip(0, 0.999)
        return _Direction(np.arctan2(sine[0], cosine[0]), np.sqrt(-np.log1p(-variance)))


def summarize(
    problem: Problem,
    at: Panel,
    shares: list[float],
    *,
    noise: bool = True,
    unknown: Uncertainty | None = None,
) -> np.ndarray:
    """As `integrals.summarize`. An angle's quantiles lie about its mean, and so may pass where it wraps."""
    kinds, rows = problem.shared.kinds, np.flatnonzero(problem.shared.kinds.turn[at.signal])
    both = integrals.summarize(problem, _components(kinds, at), shares, noise=noise, unknown=unknown)
    found, cosine = np.hsplit(both, [len(at.time)])
    (mean, sd), per_radian = _Direction.of(found[:, rows], cosine), kinds.turn[at.signal[rows]] / (2 * np.pi)
    # Nothing is less sure than the uniform distribution.
    sides = np.array(shares)[:, None] - 0.5
    reach = np.sign(sides) * np.minimum(abs(ndtri(sides + 0.5)) * sd, 2 * np.pi * abs(sides))
    mean = _wrapped(kinds, at.signal[rows], mean)
    found[:, rows] = mean, per_radian * np.minimum(sd, np.pi / 3**0.5), *(mean + per_radian * reach)
    return found


def draw(
    problem: Problem, at: Panel, unknown: Uncertainty | None, n_draws: int, seed: int, *, noise: bool
) -> np.ndarray:
    """As `integrals.draw`. Two signals' draws are taken along the circle, and given the angle's spread."""
    kinds, rows = problem.shared.kinds, np.flatnonzero(problem.shared.kinds.turn[at.signal])
    found = integrals.draw(problem, _components(kinds, at), unknown, n_draws, seed, noise=noise)
    if not len(rows):
        return found
    parts = _components(kinds, at.where(rows))
    moments = integrals.summarize(problem, parts, [0.5], noise=noise, unknown=None if noise else unknown)
    (sine, cosine), (found, cosines) = np.hsplit(moments, 2), np.hsplit(found, [len(at.time)])
    mean, sd = _Direction.of(sine, cosine)
    along = np.cos(mean) * (found[:, rows] - sine[0]) - np.sin(mean) * (cosines - cosine[0])
    spread = np.hypot(np.cos(mean) * sine[1], np.sin(mean) * cosine[1])
    found[:, rows] = _wrapped(kinds, at.signal[rows], mean + sd * along / spread.clip(1e-12))
    return found


def _components(kinds: Kinds, at: Panel) -> Panel:
    """The queries in the model's signals. An angle's two take equal shares of its stated error."""
    diagonal = at._replace(value=kinds.heading[at.signal] + kinds.turn[at.signal] / 8)
    return kinds.components(diagonal) if kinds.turn.any() else at


def _wrapped(kinds: Kinds, signal: np.ndarray, radians: np.ndarray) -> np.ndarray:
    turn, lowest = kinds.turn[signal], kinds.lowest[signal]
    return lowest + (kinds.heading[signal] + radians * turn / (2 * np.pi) - lowest) % turn
