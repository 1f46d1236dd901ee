"""The posterior of whole lanes, read off at readings or at any other points."""

from typing import NamedTuple

import jax
import numpy as np

from idlfm_jax.auto.learning import Lanes, posteriors
from idlfm_jax.core import banded, em
from idlfm_jax.core.moments import Moments
from idlfm_jax.fitting.batching import Batch
from idlfm_jax.fitting.devices import compiled, each, fetch
from idlfm_jax.tables import curves
from idlfm_jax.tables.curves import Points, Splines

HORIZON = 512  # knots past a record's ends that the prior is followed for; further out it is held
NODES, MASSES = np.polynomial.hermite_e.hermegauss(9)  # for averages over a normal distribution
MASSES /= MASSES.sum()


class Smoothed(NamedTuple):
    """The mean and variance of the curves at each point, and each lane's (rank, size) mean weights."""

    mean: np.ndarray
    variance: np.ndarray
    weights: tuple[np.ndarray, ...]


def reaching(data: Lanes, at: Points) -> tuple[Lanes, Points]:
    """Lengthen the lanes to cover `at`. A stationary prior gives the same posterior on any length."""
    intervals = data.sizes - data.splines.degree
    position = at.position.clip(-HORIZON, intervals[at.lane] + HORIZON)
    low, high = np.zeros(len(intervals)), intervals.astype(float)
    np.minimum.at(low, at.lane, np.floor(position + 1e-9))
    np.maximum.at(high, at.lane, np.ceil(position - 1e-9))
    points = data.points._replace(position=data.points.position - low[data.points.lane])
    margins = np.c_[-low, high - intervals].astype(int)
    volatility = data.volatility and tuple(
        np.pad(v, ((0, 0), margin), constant_values=1)
        for v, margin in zip(data.volatility, margins, strict=True)
    )
    longer = data._replace(points=points, sizes=data.sizes + margins.sum(1), volatility=volatility)
    return longer, at._replace(position=position - low[at.lane])


def smooth(state: em.State, data: Lanes, at: Points) -> Smoothed:
    """The posterior at points sorted by lane."""
    rank, weights = len(state.dynamics), {}
    mean, variance = np.zeros((2, len(at.lane)))

    def one(batch: Batch) -> None:
        posterior = posteriors(state, *data.load(batch, rank))
        rows, points = batch.select(at, len(data.sizes))
        mean[rows], variance[rows] = read(posterior, np.asarray(state.loadings), data.splines, batch, points)
        centre = np.asarray(posterior.mean)
        weights.update({i: centre[k, :, : batch.sizes[k]] for k, i in enumerate(batch.lanes)})

    list(each(one, data.batches(rank)))
    return Smoothed(mean, variance, tuple(weights[i] for i in range(len(weights))))


def residuals(state: em.State, data: Lanes) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """What the posterior mean leaves of each reading, and each lane's mean weights."""
    weights = smooth(state, data, data.points.where(np.s_[:0])).weights
    return data.points.value - curves.fitted(state.loadings, weights, data.splines, data.points), weights


def read(
    posterior: em.Posterior, loadings: np.ndarray, splines: Splines, batch: Batch, at: Points
) -> np.ndarray:
    """The (2, point) mean and variance of one batch's curves."""
    centre = (loadings @ np.asarray(posterior.mean)).ravel()
    covariance, rank = np.asarray(posterior.covariance), loadings.shape[1]
    pairs = (loadings[:, :, None] * loadings[:, None, :]).reshape(-1, rank**2)
    band = (pairs @ covariance.reshape(len(covariance), -1, rank**2).mT).ravel()
    first, values = splines.basis(at.position, batch.sizes[at.lane])
    cell = (at.lane * len(loadings) + at.signal) * batch.length + first
    result = np.zeros((2, len(cell)))
    for k, value in enumerate(values):
        result[0] += value * centre[cell + k]
        for d, other in enumerate(values[k:]):
            result[1] += (2 if d else 1) * value * other * band[(cell + k) * len(values) + d]
    result[1] = np.maximum(result[1], 0)
    return result


def deviations(
    state: em.State, data: Lanes, at: Points, n_draws: int, rng: np.random.Generator
) -> np.ndarray:
    """(draw, point) posterior draws of the curves, less their mean."""
    loadings, result = np.asarray(state.loadings), np.zeros((n_draws, len(at.lane)))
    for batch in data.batches(loadings.shape[1]):
        factor = _factors(state, *data.load(batch, loadings.shape[1]))
        rows, (lane, signal, position, _) = batch.select(at, len(data.sizes))
        first, values = data.splines.basis(position, batch.sizes[lane])
        for draw in result:
            weights = fetch(_colour(factor, rng.normal(size=factor.shape[:3])))
            draw[rows] = sum(
                v * (weights[lane, first + k] * loadings[signal]).sum(1) for k, v in enumerate(values)
            )
    return result


def _factor(state: em.State, moments: Moments, size: jax.Array, volatility: jax.Array) -> jax.Array:
    return em.factorize(state, moments, size, volatility)[0]


_factors = compiled(jax.vmap(_factor, (None, 0, 0, 0)))
_colour = compiled(jax.vmap(banded.backward))
