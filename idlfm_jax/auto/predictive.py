"""The predictive distribution at any points, in the user's units: its summaries, and draws from it."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from idlfm_jax import tuning
from idlfm_jax.auto import common, subjects
from idlfm_jax.auto.arrays import Queries
from idlfm_jax.auto.detail import Detail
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
    record: Record, at: Panel, shares: list[float], unknown: Uncertainty | None, pinned: np.ndarray
) -> np.ndarray:
    """In rows, the mean, sd and quantiles of a new measurement at each point, in the user's units.

    Given what is `unknown` of the parameters, they are of the curve instead, which has no noise to hide that.
    Points that are `pinned` lie in a window whose reading they will agree with. That settles its noise,
    and as much of the curve's variance as came from it.
    """
    order, (problem, state) = np.argsort(at.subject, kind="stable"), prepare(record)
    queries, columns = Queries(*at.where(order)[3:6]), np.empty((2 + len(shares), len(order)))
    predicted, units = subjects.predict(problem, state, queries), Units.of(problem, record)
    if at.sd is not None:
        predicted[2] += units.variance(queries, predicted[0], at.sd[order])
    if unknown:
        changes = unknown.changes(tuning.CURVE_DRAWS, 0)
        shifts = subjects.draw(problem, state, queries, tuning.CURVE_DRAWS, changes, 0).shifts
        predicted[1] += shifts.var(0, ddof=1)
    widths, n = _widths(record), len(_NODES)

    def one(first: int) -> None:
        rows = slice(first, first + _BLOCK)
        some, (centre, variance, noise) = queries.where(rows), predicted[:, rows]
        variance = variance + _shared_variance(problem, state, some)
        total, settled = variance + noise, pinned[order[rows]] & (not unknown)
        sd = np.sqrt(np.where(settled, variance**2 / total + 1e-12, total))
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
    if not unknown:
        Detail.of(record, problem, Queries(*at[3:6]), predicted[2, np.argsort(order)]).widen(columns, shares)
    return columns


@one_blas_thread()
def outline(record: Record, at: Queries) -> np.ndarray:
    """In rows, at sorted points: the median curve, its error, a new measurement's, and the curve's z-score.

    An error is half the width of a 68% interval before calibration. Unlike a mean and an sd, these are not
    swollen by the long tail of a skewed signal of which little is known.
    """
    problem, state = prepare(record)
    (centre, variance, noise), units = subjects.predict(problem, state, at), Units.of(problem, record)
    variance += _shared_variance(problem, state, at)
    reaches = np.sqrt([variance, variance + noise]) * _widths(record)[at.subject, at.signal]
    errors = [
        (units.curves(at, centre + x, noise) - units.curves(at, centre - x, noise)) / 2 for x in reaches
    ]
    # A model of version 1 may have scaled each subject apart.
    rule, warped = record.frame.scaling, problem.standardized.scales.restore(at.subject, at.signal, centre)
    score = (warped - rule.coefficients[0, at.signal]) / rule.spread[at.signal]
    return np.array([units.curves(at, centre, noise), *errors, score])


@one_blas_thread()
def draw(
    record: Record,
    at: Panel,
    unknown: Uncertainty | None,
    n_draws: int,
    seed: int,
    noise: bool,
    inside: np.ndarray,
) -> np.ndarray:
    """(draw, point) values in the user's units. With nothing `unknown`, all have the fit's parameters.

    Points `inside` windows are no readings of their own. They share their noise with others of their knot
    interval, or of a usual window if the signal is read over such.
    """
    order = np.argsort(at.subject, kind="stable")
    problem, state = prepare(record.sharing(params=unknown.origin) if unknown else record)
    queries, units, inside = Queries(*at.where(order)[3:6]), Units.of(problem, record), inside[order]
    changes = unknown and unknown.changes(n_draws, seed)
    scales = unknown.scales(n_draws, seed) if unknown else np.ones((n_draws, len(record.loadings)))
    mean, variance, scatter = subjects.predict(problem, state, queries)
    if at.sd is not None:
        scatter += units.variance(queries, mean, at.sd[order])
    curves, shifts = subjects.draw(problem, state, queries, n_draws, changes, seed)
    step, growth = _stepped(problem, state, queries, unknown, mean, variance + scatter)
    variance += _shared_variance(problem, state, queries)
    total = np.sqrt(variance + scatter)
    sd = total if noise else np.sqrt(variance) + 1e-9 * total
    widths = _widths(record)[queries.subject, queries.signal]
    # A point that is asked for twice is measured twice.
    repeat = pd.DataFrame(queries._asdict()).groupby([*Queries._fields, inside]).cumcount().to_numpy()
    lasts = record.kinds.length[record.kinds.source].clip(problem.splines.spacing)[queries.signal]
    when, repeat = np.where(inside, queries.time // lasts, queries.time), np.where(inside, -1, repeat)
    for number, (curve, shift) in enumerate(zip(curves, shifts, strict=True)):
        keys = *divmod(seed, 2**32), number
        error = curve + _shared_error(problem, state, queries, keys)
        if noise:
            error += np.sqrt(scatter) * _normal(problem, queries, when, repeat, *keys)
        error = _calibrated(record, queries.signal, total, error / sd) * sd / total
        error *= scales[number, queries.signal] * widths
        curve[:] = mean + step + growth * (shift - step + error)
    if not noise:
        return units.curves(queries, curves, scatter)[:, np.argsort(order)]
    values = record.support.rounded(queries.signal, units.readings(queries, curves))
    detail = Detail.of(record, problem, queries, scatter)
    shocks = detail.shocks(problem, queries)
    for number, row in enumerate(values):
        row[detail.rows] = detail.drawn(row[detail.rows], shocks(*divmod(seed, 2**32), number))
    return values[:, np.argsort(order)]


def _stepped(
    problem: Problem,
    state: State,
    queries: Queries,
    unknown: Uncertainty | None,
    mean: np.ndarray,
    variance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """How far the centre of the changes moves each mean, and by what factor it widens the errors.

    It never narrows them, since calibration has seen how large they are at least. Nor can a first-order
    change be trusted to more than double them.
    """
    if not (unknown and unknown.centre.any()):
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
