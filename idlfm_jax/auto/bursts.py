"""Factors that are calm most of the time and then burst: their prior variance follows the readings.

A stationary prior must be too loose for the calm stretches and too tight for the bursts. So each
innovation gets a variance of its own, its volatility, estimated from its neighbours.
"""

import jax
import numpy as np
from scipy.ndimage import gaussian_filter1d

from idlfm_jax import tuning
from idlfm_jax.auto import arrays, subjects
from idlfm_jax.auto.problem import Problem, State, focused
from idlfm_jax.core import joint, priors
from idlfm_jax.core.joint import precision_form
from idlfm_jax.runtime.devices import compiled, each, fetch, on_device

_innovations = compiled(jax.vmap(jax.vmap(priors.innovations), (None, 0, 0)), light=True)


def found(problem: Problem, state: State) -> np.ndarray:
    """Which factors have heavy-tailed steps between their knots, in most of the first few subjects."""
    everyone, budget = np.arange(len(problem.panel.subjects)), tuning.BURST_SECONDS
    if problem.visit_limit or not len(few := subjects.affordable(problem, state, everyone, budget)):
        return np.zeros(state.rank, bool)
    weights = subjects.weights(problem, state, few).items()
    steps = [np.diff(w - arrays.centre(problem, state, i, 0, w.shape[1])) ** 2 for i, w in weights]
    kurtosis = [(x**2).mean(1) / (x.mean(1) ** 2 + 1e-300) for x in steps]
    return np.median(kurtosis, axis=0) > tuning.BURST_KURTOSIS


def volatilities(problem: Problem, state: State, bursty: np.ndarray) -> dict[int, np.ndarray]:
    """Each subject's (rank, size) volatility, if any factor is bursty."""
    state, segments = focused(problem, state), problem.whole()
    plan = subjects.plan(problem, state, segments) if bursty.any() else []

    def one(k: int) -> list[tuple[int, np.ndarray]]:
        data = _adapted(state.params, arrays.batch(problem, state, segments, *plan[k]).data, bursty, k)
        found = zip(plan[k][0], np.asarray(data.volatility), data.size, strict=False)
        return [(i, volatility[: len(bursty), :size]) for i, volatility, size in found]

    return dict(pair for pairs in each(one, range(len(plan))) for pair in pairs)


def _adapted(params: joint.Params, data: joint.Data, bursty: np.ndarray, k: int) -> joint.Data:
    """A batch with a volatility for the `bursty` factors, by a few rounds of MacKay's update."""
    dynamics, factors = priors.constrained(params.dynamics), np.flatnonzero(bursty)
    for _ in range(tuning.BURST_ROUNDS):
        mean, covariance = subjects.posteriors(params, on_device(data, k))
        assert isinstance(covariance, precision_form.Covariance)
        squares, variances = fetch(_innovations(dynamics, mean.weights, covariance.weights))
        volatility = np.array(data.volatility)
        for segment, size in enumerate(data.size):
            real = np.s_[segment, factors, dynamics.shape[1] : size]
            volatility[real] = _update(squares[real], np.maximum(1 - variances[real] / volatility[real], 0))
        data = data._replace(volatility=volatility)
    return data


def _update(squares: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Nearby squared innovations over how much of them the readings reveal, shrunk to the usual ratio."""
    squares, known = (gaussian_filter1d(x, tuning.BURST_REACH, mode="constant") for x in (squares, known))
    ratio = np.log((squares + 1e-9) / (known + 1e-9))
    evidence = known.sum(1, keepdims=True)
    usual = np.exp((known * ratio).sum(1, keepdims=True) / (evidence + 1))
    return np.clip((squares + tuning.BURST_STEADYING * usual) / (known + tuning.BURST_STEADYING), 1e-3, 1e3)
