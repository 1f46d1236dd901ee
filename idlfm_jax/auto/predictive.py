"""The predictive distribution at any points, in the user's units: its summaries, and draws from it."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtri

from idlfm_jax import tuning
from idlfm_jax.auto import common, subjects
from idlfm_jax.auto.arrays import Queries
from idlfm_jax.auto.problem import Problem, State, prepare
from idlfm_jax.auto.uncertainty import Uncertainty
from idlfm_jax.auto.units import Units
from idlfm_jax.core import calibration
from idlfm_jax.record import Record
from idlfm_jax.runtime.devices import each, one_blas_thread
from idlfm_jax.tables.panel import Panel, keyed_uniform

_BLOCK = 2**15  # points at a time, which stay in the cache
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(9)  # for averages over a normal distribution
_MASSES /= _MASSES.sum()


@one_blas_thread()
def summarize(
    record: Record, at: Panel, shares: list[float], unknown: Uncertainty | None = None
) -> np.ndarray:
    """In rows, the mean, sd and quantiles of a new measurement at each point, in the user's units.

    Given what is `unknown` of the parameters, they are of the curve instead, which has no noise to hide that.
    """
    order, (problem, state) = np.argsort(at.subject, kind="stable"), prepare(record)
    queries, columns = Queries(*at.where(order)[3:6]), np.empty((2 + len(shares), len(order)))
    predicted, units = subjects.predict(problem, state, queries), Units.of(problem, record)
    if at.sd is not None:
        predicted[2] += units.variance(queries, predicted[0], at.sd[order])
    if unknown:
        changes = unknown.changes(tuning.CURVE_DRAWS, 0)
        predicted[1] += subjects.draw(problem, state, queries, changes, 0).shifts.var(0, ddof=1)
    widths, n = _widths(record), len(_NODES)

    def one(first: int) -> None:
        rows = slice(first, first + _BLOCK)
        some, (centre, variance, noise) = queries.where(rows), predicted[:, rows]
        variance = variance + _shared_variance(problem, state, some)
        sd = np.sqrt(variance + noise)
        errors = np.array([_calibrated(record, some.signal, sd, x) for x in (*_NODES, *ndtri(shares))])
        errors *= widths[some.subject, some.signal] * (np.sqrt(variance) / sd if unknown else 1)
        # The errors are centred: their own mean is mostly the noise of a small sample.
        errors[:n] -= _MASSES @ errors[:n]
        values = (
            units.curves(some, centre + errors, noise) if unknown else units.readings(some, centre + errors)
        )
        mean = values[0] + _MASSES @ (values[:n] - values[0])
        moments = np.array([mean, np.sqrt(_MASSES @ (values[:n] - mean) ** 2)])
        if not unknown:  # a few nodes cannot follow the steps between levels
            moments = units.with_levels(moments, some, centre, _MASSES @ errors[:n] ** 2)
            values = record.support.rounded(some.signal, values)
        columns[:, order[rows]] = *moments, *values[n:]

    list(each(one, range(0, len(order), _BLOCK)))
    return columns


@one_blas_thread()
def draw(
    record: Record,
    at: Panel,
    unknown: Uncertainty,
    n_draws: int,
    seed: int,
    noise: bool,
    inside: np.ndarray,
) -> np.ndarray:
    """(draw, point) values in the user's units. Some points may lie `inside` windows, as `_noise` has it."""
    order = np.argsort(at.subject, kind="stable")
    problem, state = prepare(record.sharing(params=unknown.origin))
    queries, units, inside = Queries(*at.where(order)[3:6]), Units.of(problem, record), inside[order]
    changes, scales = unknown.changes(n_draws, seed), unknown.scales(n_draws, seed)
    mean, variance, scatter = subjects.predict(problem, state, queries)
    if at.sd is not None:
        scatter += units.variance(queries, mean, at.sd[order])
    curves, shifts = subjects.draw(problem, state, queries, changes, seed)
    step, growth = _stepped(problem, state, queries, unknown, mean, variance + scatter)
    variance += _shared_variance(problem, state, queries)
    total = np.sqrt(variance + scatter)
    sd = total if noise else np.sqrt(variance) + 1e-9 * total
    widths = _widths(record)[queries.subject, queries.signal]
    shocks = _noise(problem, queries, inside, record.kinds.length[record.kinds.source][queries.signal])
    for number, (curve, shift) in enumerate(zip(curves, shifts, strict=True)):
        keys = *divmod(seed, 2**32), number
        error = curve + _shared_error(problem, state, queries, keys)
        if noise:
            error += np.sqrt(scatter) * shocks(keys)
        error = _calibrated(record, queries.signal, total, error / sd) * sd / total
        error *= scales[number, queries.signal] * widths
        curve[:] = mean + step + growth * (shift - step + error)
    values = units.readings(queries, curves) if noise else units.curves(queries, curves, scatter)
    values = record.support.rounded(queries.signal, values) if noise else values
    return values[:, np.argsort(order)]


def _noise(
    problem: Problem, queries: Queries, inside: np.ndarray, window: np.ndarray
) -> Callable[[tuple[int, ...]], np.ndarray]:
    """From a draw's keys to its noise, in sds. A point that is asked for twice is measured twice.

    Points inside windows are no readings of their own, and those of one knot interval share their noise. If
    their signal has a usual `window`, its readings' noise comes on top: that is what a window does not average.
    """
    repeat = pd.DataFrame(queries._asdict()).groupby([*Queries._fields, inside]).cumcount().to_numpy()
    when = np.where(inside, queries.time // problem.splines.spacing, queries.time)
    repeat, rows = np.where(inside, -1, repeat), np.flatnonzero(inside & (window > problem.splines.spacing))
    coarse = queries.where(rows)

    def shocks(keys: tuple[int, ...]) -> np.ndarray:
        found = _normal(problem, queries, when, repeat, *keys)
        found[rows] += _normal(problem, coarse, coarse.time // window[rows], -2, *keys)
        return found

    return shocks


def _stepped(
    problem: Problem,
    state: State,
    queries: Queries,
    unknown: Uncertainty,
    mean: np.ndarray,
    variance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """How far the centre of the changes moves each mean, and by what factor it widens the errors.

    It never narrows them, since calibration has seen how large they are at least. Nor can a first-order
    change be trusted to more than double them.
    """
    if not unknown.centre.any():
        return np.zeros_like(mean), np.ones_like(mean)
    nudged, share = unknown.nudged()
    moved, *variances = subjects.predict(problem, state._replace(params=nudged), queries)
    rate = (sum(variances) / variance - 1) / share
    return (moved - mean) / share, np.sqrt(1 + rate.clip(0, 3))


def _calibrated(record: Record, signal: np.ndarray, sd: np.ndarray, score: np.ndarray | float) -> np.ndarray:
    learned = record.joint.calibration
    return calibration.error(learned, signal, sd, score) if learned else sd * score


def _widths(record: Record) -> np.ndarray:
    usual = np.ones(len(record.loadings))
    return np.array([usual if one.widths is None else one.widths for one in record.individuals])


def _shared_variance(problem: Problem, state: State, queries: Queries) -> np.ndarray:
    """The variance of what conditioning takes as known: the frame's centre, and the common curves."""
    variance = problem.standardized.scales.centre_variance[queries.subject, queries.signal]
    curves = state.common
    if curves is None:
        return variance
    return variance + common.variance(curves, problem.splines, queries.signal, queries.time)


def _shared_error(problem: Problem, state: State, queries: Queries, keys: tuple[int, ...]) -> np.ndarray:
    """A draw with the `_shared_variance`. The common curves err alike for all subjects."""
    variance = problem.standardized.scales.centre_variance[queries.subject, queries.signal]
    curves = state.common
    error = (
        np.sqrt(variance) * _normal(problem, queries, *keys) if variance.any() else np.zeros(len(variance))
    )
    if curves is None:
        return error
    rng = np.random.default_rng(keys)
    return error + common.error(curves, problem.splines, queries.signal, queries.time, rng)


def _normal(problem: Problem, queries: Queries, *keys: np.ndarray | int) -> np.ndarray:
    """Standard normal numbers, fixed by each query's subject and signal and by the keys."""
    return ndtri(keyed_uniform(problem.panel.subjects, queries.subject, queries.signal, *keys).clip(2.0**-54))
