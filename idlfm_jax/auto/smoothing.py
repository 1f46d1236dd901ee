"""The posterior of whole lanes, read off at readings or at any other points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from idlfm_jax.auto.learning import Lanes, posteriors
from idlfm_jax.core import banded, em
from idlfm_jax.core.moments import Moments
from idlfm_jax.data.lanes import Batch, Points
from idlfm_jax.runtime.devices import compiled, each, fetch

HORIZON = 512  # knots past a record's ends that the prior is followed for; further out it is held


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
    longer = data._replace(points=points, sizes=(high - low).astype(int) + data.splines.degree)
    return longer, at._replace(position=position - low[at.lane])


def smooth(state: em.State, data: Lanes, at: Points, readout: np.ndarray | None = None) -> Smoothed:
    """The posterior at points sorted by lane. Their signals index `readout`, by default the loadings."""
    readout = np.asarray(state.loadings) if readout is None else readout
    mean, variance, weights = np.zeros(len(at.lane)), np.zeros(len(at.lane)), {}

    def one(batch: Batch) -> None:
        posterior = posteriors(state, *data.load(batch))
        centre, band = np.asarray(posterior.mean), np.asarray(_project(posterior.covariance, readout))
        rows, (lane, signal, position, _) = batch.select(at, len(data.sizes))
        first, values = data.splines.basis(position, batch.sizes[lane])
        cell = (lane * len(readout) + signal) * batch.length + first
        curves, band = (readout @ centre).ravel(), band.reshape(-1, len(values))
        mean[rows] = sum(value * curves[cell + k] for k, value in enumerate(values))
        variance[rows] = sum(
            (2 if d else 1) * value * other * band[cell + k, d]
            for k, value in enumerate(values)
            for d, other in enumerate(values[k:])
        )
        weights.update({i: centre[k, :, : batch.sizes[k]] for k, i in enumerate(batch.lanes)})

    list(each(one, data.batches(readout.shape[1])))
    return Smoothed(mean, np.maximum(variance, 0), tuple(weights[i] for i in range(len(weights))))


def deviations(
    state: em.State, data: Lanes, at: Points, n_draws: int, rng: np.random.Generator
) -> np.ndarray:
    """(draw, point) posterior draws of the curves, less their mean."""
    loadings, result = np.asarray(state.loadings), np.zeros((n_draws, len(at.lane)))
    for batch in data.batches(loadings.shape[1]):
        factor = _factors(state, *data.load(batch))
        rows, (lane, signal, position, _) = batch.select(at, len(data.sizes))
        first, values = data.splines.basis(position, batch.sizes[lane])
        for draw in result:
            weights = fetch(_colour(factor, rng.normal(size=factor.shape[:3])))
            draw[rows] = sum(
                v * (weights[lane, first + k] * loadings[signal]).sum(1) for k, v in enumerate(values)
            )
    return result


def _signal_bands(covariance: jax.Array, readout: jax.Array) -> jax.Array:
    return jnp.einsum("imdrs,jrs->ijmd", covariance, readout[:, :, None] * readout[:, None, :])


def _factor(state: em.State, moments: Moments, size: jax.Array) -> jax.Array:
    return em.factorize(state, moments, size)[0]


_project = compiled(_signal_bands)
_factors = compiled(jax.vmap(_factor, (None, 0, 0)))
_colour = compiled(jax.vmap(banded.backward))
