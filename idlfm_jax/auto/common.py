"""Common curves: the part of each factor that subjects on one clock share, at full resolution."""

import jax
import numpy as np

from idlfm_jax import tuning
from idlfm_jax.auto import subjects
from idlfm_jax.auto.arrays import Queries
from idlfm_jax.auto.problem import Problem, State, without_regression
from idlfm_jax.core import LocalBasis, Readings, compute_moments, em, kernels, priors
from idlfm_jax.record import Common
from idlfm_jax.runtime.devices import compiled, fetch
from idlfm_jax.tables import curves
from idlfm_jax.tables.curves import Splines
from idlfm_jax.tables.quantiles import quantile

_posterior = compiled(jax.vmap(em.posterior, (None, 0, 0)))
_partials = compiled(kernels.partial_autocorrelations, light=True)


def solved(problem: Problem, state: State) -> State:
    """The state with common curves, about which its factors spread less, if subjects share enough."""
    plain = state._replace(params=without_regression(state.params))
    peers, standardized, params, rank = _peers(problem, plain), problem.standardized, state.params, state.rank
    if len(peers) < tuning.COMMON_SUBJECTS:
        return state
    splines, size = problem.splines, int(quantile(standardized.sizes[peers], 0.75))
    sums, degree = np.zeros((3, rank, size)), splines.degree
    for w in subjects.weights(problem, plain, peers).values():
        sums[..., : w.shape[1]] += w[:, :size] ** np.arange(3)[:, None, None]
    count, first, second = sums
    # The covariance between two subjects, over the variance of one.
    share = (first**2 - second).sum(1) / np.maximum((second * (count - 1)).sum(1), 1e-30)
    share = np.where(share > tuning.COMMON_SHARE, np.minimum(share, 0.999), 0)
    if not share.any():
        return state

    # The peers' readings, less all but the average of their factors, are those of one common subject.
    within = (standardized.points.position <= size - degree) & (problem.panel.lengths == 0)
    rows = np.flatnonzero(np.isin(problem.panel.subject, peers) & within)
    if not len(rows):
        return state
    points = standardized.points.where(rows)._replace(segment=0 * rows)
    average = curves.fitted(params.loadings, [first / count * (share > 0)[:, None]], splines, points)
    mean, _, noise = subjects.predict(problem, plain, Queries(*problem.panel.where(rows)[3:6]))
    slack = state.sites.slack[rows] + problem.stated[rows]
    value = (points.value + state.sites.shift[rows] - mean) / (1 + slack / noise) + average
    size += 2 * problem.horizon
    start, values = splines.basis(points.position + problem.horizon, np.array(size))
    readings = Readings(points.segment, points.signal, LocalBasis(start, values.T), value)
    moments = compute_moments(readings, 1, len(params.loadings), -(-size // 256) * 256)
    loadings, dynamics = params.loadings * np.sqrt(share), priors.constrained(params.dynamics)
    if problem.visit_limit:
        dynamics = fetch(_partials(params.dynamics)).clip(*priors.bounds(dynamics.shape[1]))
    shared = em.State(loadings, np.exp(2 * params.log_noise), dynamics[:rank])
    pooled = fetch(_posterior(shared, moments, np.array([size])))

    variance = np.einsum("jr,mrs,js->jm", loadings, pooled.covariance[0, :size, 0], loadings)
    # Far from the pooled readings the curve must end at the prior, since it is held beyond.
    from_ends = np.minimum(np.arange(size), np.arange(size)[::-1]) - degree
    taper = np.clip(from_ends / (problem.horizon / 4), 0, 1)
    mean = pooled.mean[0, :, :size] * np.sqrt(share)[:, None] * taper
    variance += (variance[:, -1:] - variance) * (1 - taper**2)
    common = Common(standardized.frame.clock.origin - problem.horizon * splines.spacing, mean, variance)
    spread = np.r_[np.sqrt(1 - share), params.spread[rank:]]
    return state._replace(common=common, params=params._replace(spread=spread))


def variance(common: Common, splines: Splines, signal: np.ndarray, time: np.ndarray) -> np.ndarray:
    """What is unknown of the common curves, for these signals at these times."""
    return _along(common.variance, common, splines, signal, time)


def error(
    common: Common, splines: Splines, signal: np.ndarray, time: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A smooth draw with that `variance`, on average over the places between two knots."""
    shocks = rng.normal(size=common.variance.shape)
    shocks /= np.sqrt(priors.spline_variance(np.zeros((1, 1)), splines.degree))
    return _along(shocks * np.sqrt(common.variance.clip(0)), common, splines, signal, time)


def _along(
    weights: np.ndarray, common: Common, splines: Splines, signal: np.ndarray, time: np.ndarray
) -> np.ndarray:
    position = ((time - common.start) / splines.spacing).clip(0, weights.shape[1] - splines.degree)
    return curves.evaluate(list(weights[:, None]), splines, signal, position)[:, 0]


def _peers(problem: Problem, state: State) -> np.ndarray:
    """As many as are affordable of the subjects whose clocks run unbroken from the common origin."""
    clocks = problem.standardized.clocks
    aligned = clocks.subject[clocks.start == problem.standardized.frame.clock.origin]
    unbroken = aligned[np.bincount(clocks.subject)[aligned] == 1]
    return subjects.affordable(problem, state, unbroken, tuning.COMMON_SECONDS)
