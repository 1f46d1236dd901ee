"""Factors that are calm most of the time and then burst: their prior variance follows the readings.

A stationary prior must be too loose for the calm stretches and too tight for the bursts. So each
innovation gets a variance of its own, its volatility, estimated from its neighbours.
"""

import jax
import numpy as np
from scipy.ndimage import gaussian_filter1d

from idlfm_jax.auto.learning import Lanes, posteriors
from idlfm_jax.auto.smoothing import smooth
from idlfm_jax.core import em, priors
from idlfm_jax.fitting import processes
from idlfm_jax.fitting.batching import Batch
from idlfm_jax.fitting.devices import compiled, each, fetch

_ROUNDS = 4
_REACH = 2.0  # the sd, in knots, of the neighbourhood
_STEADY = 0.3  # the weight of the usual volatility against a neighbourhood that is fully observed
_KURTOSIS = 9  # three times the normal distribution's
_LEAST_GAIN = 0.003

_innovations = compiled(jax.vmap(jax.vmap(priors.innovations, (0, 0, 2)), (None, 0, 0)))


def adapt(state: em.State, data: Lanes, bursty: np.ndarray) -> Lanes:
    """The lanes with a volatility for the `bursty` factors, by a few rounds of MacKay's update."""
    if not bursty.any():
        return data

    def one(batch: Batch) -> dict[int, np.ndarray]:
        moments, sizes, volatility = data.load(batch, len(bursty))
        volatility, order = np.array(volatility), data.splines.degree
        for _ in range(_ROUNDS):
            mean, covariance, _ = fetch(posteriors(state, moments, sizes, volatility))
            squares, doubts = fetch(_innovations(state.dynamics, mean, np.einsum("imdrr->imdr", covariance)))
            for k, size in enumerate(batch.sizes[: len(batch.lanes)]):
                real = np.s_[k, bursty, order:size]
                volatility[real] = _update(squares[real], np.maximum(1 - doubts[real] / volatility[real], 0))
        return {i: volatility[k, :, : batch.sizes[k]] for k, i in enumerate(batch.lanes)}

    found = {i: v for part in each(one, data.batches(len(bursty))) for i, v in part.items()}
    return data._replace(volatility=tuple(found[i] for i in range(len(found))))


def choose(state: em.State, data: Lanes, held: np.ndarray) -> np.ndarray:
    """The factors with heavy-tailed steps, if treating them as bursty predicts `held` better."""
    train, test = data._replace(points=data.points.where(~held)), data.points.where(held)
    plain, _, weights = smooth(state, train, test)
    sums = np.zeros((3, len(state.dynamics)))
    for w in weights:
        steps = np.diff(w) ** 2
        sums += np.array([steps**0, steps, steps**2]).sum(-1)
    count, second, fourth = processes.total(sums)
    bursty = count * fourth > _KURTOSIS * second**2
    if not bursty.any():
        return bursty
    adapted = smooth(state, adapt(state, train, bursty), test).mean
    before, after = processes.total(
        [((test.value - x) ** 2 / state.noise[test.signal]).sum() for x in (plain, adapted)]
    )
    return bursty & (after < (1 - _LEAST_GAIN) * before)


def _update(squares: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Nearby squared innovations over how much of them the readings reveal, shrunk to the usual ratio."""
    squares, known = (gaussian_filter1d(x, _REACH, mode="constant") for x in (squares, known))
    ratio = np.log((squares + 1e-9) / (known + 1e-9))
    evidence = known.sum(1, keepdims=True)
    usual = np.exp((known * ratio).sum(1, keepdims=True) / (evidence + 1))
    return np.clip((squares + _STEADY * usual) / (known + _STEADY), 1e-3, 1e3)
