"""The predictive distribution at any points, in the user's units: its summaries, and draws from it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from idlfm_jax.auto import filtering, levels, mean, streams, uncertainty, windows
from idlfm_jax.auto.problem import Problem
from idlfm_jax.record import Uncertainty
from idlfm_jax.runtime.devices import one_blas_thread
from idlfm_jax.tables.panel import Panel, joined, keyed_uniform
from idlfm_jax.tables.sizes import check_points

_COLUMNS = 15  # that ride beside the readings in a pass: errors of the mean, or draws
_CHANGES = 32  # of the parameters, at most, that are followed through the filter; later draws mix those
_MOST_OPEN = 16  # windows that are asked for in one pass and overlap
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(9)  # for averages over a normal distribution
_MASSES /= _MASSES.sum()


class Normal(NamedTuple):
    """Of the z-scores at some queries, after the correction."""

    mean: np.ndarray
    variance: np.ndarray  # of the curve
    noise: np.ndarray
    scale: np.ndarray  # by which the correction has multiplied the errors


@one_blas_thread()
def summarize(
    problem: Problem, at: Panel, shares: list[float], *, noise: bool, unknown: Uncertainty | None = None
) -> np.ndarray:
    """In rows: the mean, sd and quantiles at each point, and then how many times the filter's sd that sd is.

    With `noise` they are of a new measurement. Without, they are of the curve, which has no noise to hide
    what is `unknown` of the parameters.
    """

    def run(part: Problem, at: Panel) -> np.ndarray:
        laid, n = streams.lay(part, at, noise=noise), len(_NODES)
        found = _normal(part, at, laid)
        variance = found.variance + noise * found.noise
        if unknown:
            variance += _shifts(part, at, laid, uncertainty.changes(unknown, _CHANGES, 0)).var(0, ddof=1)
        scores, correction = np.r_[_NODES, ndtri(shares)], part.shared.correction
        errors = correction.quantiles(at.signal, scores) if correction else scores[:, None]
        z = found.mean + np.sqrt(variance) * errors
        z[:n] -= _MASSES @ z[:n] - found.mean
        values = _readings(part, at, z) if noise else _curves(part, at, z, found.noise)
        centre = values[0] + _MASSES @ (values[:n] - values[0])
        moments = np.array([centre, np.sqrt(_MASSES @ (values[:n] - centre) ** 2)])
        if noise:  # a few nodes cannot follow the steps between levels
            moments = _with_levels(part, at, moments, found.mean, variance)
            values = part.shared.support.rounded(at.signal, values)
        return np.array([*moments, *values[n:], moments[1] * found.scale / np.sqrt(variance + 1e-300)])

    return _in_runs(run, problem, at)


@one_blas_thread()
def window_sds(problem: Problem, at: Panel, *, noise: bool) -> np.ndarray:
    """The filter's sd of each window's mean z-score."""

    def run(part: Problem, at: Panel) -> np.ndarray:
        turns, sds = windows.depths(at) // _MOST_OPEN, np.zeros(len(at.time))
        for turn in np.unique(turns):
            laid = streams.lay(part, at.where(turns == turn), noise=noise)
            found = _smoothed(part, laid).where(laid.asked)
            sds[turns == turn] = np.sqrt(found.variance + (found.errors**2).sum(1))
        return sds

    return _in_runs(run, problem, at)


@one_blas_thread()
def outline(problem: Problem, at: Panel) -> np.ndarray:
    """In rows: the median curve at each point, its error, a new measurement's, and the curve's z-score.

    An error is half the width of a 68% interval. Unlike a mean and an sd, these are not swollen by the long
    tail of a skewed signal of which little is known.
    """

    def run(part: Problem, at: Panel) -> np.ndarray:
        centre, variance, noise, _ = _normal(part, at, streams.lay(part, at, noise=False))
        curve, sds = _curves(part, at, centre, noise), np.sqrt([variance, variance + noise])
        errors = (_curves(part, at, centre + sds, noise) - _curves(part, at, centre - sds, noise)) / 2
        rule, z = part.record.frame.scaling, part.standardized.restore(at.subject, at.signal, centre)
        return np.array([curve, *errors, (z - rule.coefficients[0, at.signal]) / rule.spread[at.signal]])

    return _in_runs(run, problem, at)


@one_blas_thread()
def draw(
    problem: Problem, at: Panel, unknown: Uncertainty | None, n_draws: int, seed: int, *, noise: bool
) -> np.ndarray:
    """(draw, point) values. With nothing `unknown`, all have the model's parameters and mean.

    A draw's error is a draw from the prior, less what the smoother makes of that draw's readings.
    """
    check_points(joined([problem.panel._replace(span=None, sd=None), at._replace(sd=None)]))
    shared, rng, n_passes = problem.shared, np.random.default_rng([seed, 1]), -(-n_draws // _COLUMNS)
    shocks = bool(unknown) * rng.normal(size=(n_passes, *shared.mean.root.shape[::2], _COLUMNS))
    sizes = uncertainty.scales(unknown, n_draws, seed) if unknown else np.ones((1, len(shared.loadings)))
    n_changes = min(n_draws, _CHANGES)
    mixes = np.r_[np.eye(n_changes), rng.normal(size=(n_draws - n_changes, n_changes)) / np.sqrt(n_changes)]

    def run(part: Problem, at: Panel) -> np.ndarray:
        laid, errors = streams.lay(part, at, noise=noise), []
        found = _normal(part, at, laid)
        for k, some in enumerate(shocks):
            columns = filtering.simulate(part, laid, _COLUMNS, [seed, k])
            columns += laid.spread(laid.columns.times(mean.errors(shared.mean, some)))
            errors.append(filtering.smooth(shared.params, laid, columns).errors[laid.asked].T)
        z = found.scale * np.concatenate(errors)[:n_draws]
        # A point that is asked for twice is measured twice.
        repeat = pd.Series(at.series + 1j * at.time).groupby([at.series, at.time]).cumcount().to_numpy()
        of_level = found.scale**2 * laid.level[1, laid.asked]
        of_level += part.standardized.scales.centre_variance[at.subject, at.signal]
        for number, row in enumerate(z):
            keys = *divmod(seed, 2**32), number
            for variance, place in (noise * found.noise, (at.time, repeat)), (of_level, ()):
                uniform = keyed_uniform(at.subjects, at.subject, at.signal, *place, *keys)
                row += np.sqrt(variance) * ndtri(uniform.clip(2.0**-54))
            row *= shared.correction.spells(at, shared.period, *keys) if shared.correction else 1
        z = found.mean + sizes[:, at.signal] * z
        if unknown:
            changes = uncertainty.changes(unknown, n_changes, seed)
            shifts = _shifts(part, at, laid, np.r_[[unknown.centre], changes])
            z += shifts[0] + mixes @ shifts[1:]
        if not noise:
            return _curves(part, at, z, found.noise)
        return shared.support.rounded(at.signal, _readings(part, at, z))

    return _in_runs(run, problem, at, len(at.time))


def _in_runs(
    function: Callable[[Problem, Panel], np.ndarray],
    problem: Problem,
    at: Panel,
    size: int = filtering.QUERIES,
) -> np.ndarray:
    """Results along their last axis, in the queries' order."""
    order = np.argsort(at.subject, kind="stable")
    found = filtering.in_parts(function, problem, at.where(order), size)
    return np.concatenate(found, axis=-1)[..., np.argsort(order)]


def _smoothed(problem: Problem, laid: streams.Laid) -> filtering.Smoothed:
    """Its errors' squares add up to the variance that comes from the mean.

    The directions of the mean's covariance are dealt among a few columns with random signs. That is exact
    for the largest of them, and right on average for the rest.
    """
    n_blocks, _, size = problem.shared.mean.root.shape
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (n_blocks, size, 1))
    shocks = signs * np.eye(_COLUMNS)[(np.arange(size) + np.arange(n_blocks)[:, None]) % _COLUMNS]
    columns = laid.spread(laid.columns.times(mean.errors(problem.shared.mean, shocks)))
    return filtering.smooth(problem.shared.params, laid, columns)


def _normal(problem: Problem, at: Panel, laid: streams.Laid) -> Normal:
    found, correction = _smoothed(problem, laid), problem.shared.correction
    shift, scale = correction.apply(problem, at, found) if correction else (0, np.ones(len(at.time)))
    centre, variance, noise, errors = found.where(laid.asked)
    scale = scale * problem.shared.context.scale(problem, at, centre, variance + noise)
    variance = scale**2 * (variance + (errors**2).sum(1))
    variance += problem.standardized.scales.centre_variance[at.subject, at.signal]
    stated = 0 if at.sd is None else at.sd * problem.steepness(at, problem.values(at, centre))
    return Normal(centre + shift, variance, scale**2 * noise + stated**2, scale)


def _shifts(problem: Problem, at: Panel, laid: streams.Laid, changes: np.ndarray) -> np.ndarray:
    """How far the queries' means move with each change in the parameters, to first order."""
    params, small, means = problem.shared.params, 1e-4, []
    for moved in params, *(uncertainty.moved(params, small * change) for change in changes):
        found = filtering.smooth(moved, laid)
        rest = np.array([found.mean, found.variance + found.noise]) - laid.level
        level = levels.posterior(problem._replace(rest=rest[:, : laid.n_readings]), at)
        means.append((rest + level)[0, laid.asked])  # levels outside the state make up for some of it
    return (np.array(means[1:]) - means[0]) / small


def _readings(problem: Problem, at: Panel, z: np.ndarray) -> np.ndarray:
    """What would be read at these z-scores."""
    return problem.shared.support.decode(at.signal, problem.values(at, z), problem.beyond(at))


def _curves(problem: Problem, at: Panel, z: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Curves without noise. A discrete signal's is its expected level: for a yes or no, a probability."""
    return _with_levels(problem, at, problem.values(at, z)[None], z, noise)[0]


def _with_levels(
    problem: Problem, at: Panel, moments: np.ndarray, z: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """Means, or means and sds, with those of discrete signals worked out from normal z-scores."""
    support = problem.shared.support
    rows = np.flatnonzero(support.discrete[at.signal])
    some = at.where(rows)
    scores = problem.values(some, z[..., rows])
    sd = np.sqrt(variance[rows]) / problem.steepness(some, some.value)
    centre, spread = support.moments(some.signal, scores, sd)
    if (beyond := problem.beyond(some)).any():  # what lies there is added by quadrature
        nodes = scores[..., None, :] + sd * _NODES[:, None]
        both = np.array([support.decode(some.signal, nodes, x) for x in (beyond & False, beyond)])
        means = _MASSES @ both
        variances = _MASSES @ (both - means[..., None, :]) ** 2
        centre, spread = (
            centre + means[1] - means[0],
            np.sqrt((spread**2 + variances[1] - variances[0]).clip(0)),
        )
    moments[..., rows] = [centre, spread][: len(moments)]
    return moments
