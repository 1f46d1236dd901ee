"""The predictive distribution at any points, in the user's units: its summaries, and draws from it."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtri

from idlfm_jax.fitting import thresholds
from idlfm_jax.fitting.auto import calibration, common, subjects
from idlfm_jax.fitting.auto.cohort import Cohort, place
from idlfm_jax.fitting.auto.subjects import Queries
from idlfm_jax.fitting.auto.uncertainty import Uncertainty
from idlfm_jax.fitting.devices import each, one_blas_thread
from idlfm_jax.record import Record
from idlfm_jax.tables.panel import Panel, lottery
from idlfm_jax.tables.quantiles import quantiles
from idlfm_jax.tables.warps import Warps

_BLOCK = 2**15  # points at a time, which stay in the cache
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(9)  # for averages over a normal distribution
_MASSES /= _MASSES.sum()


@one_blas_thread()
def summarize(
    record: Record, subject: np.ndarray, signal: np.ndarray, time: np.ndarray, level: float
) -> np.ndarray:
    """The (4, point) mean, sd, lower and upper bound of a new measurement, in the user's units."""
    order, cohort = np.argsort(subject, kind="stable"), place(record)
    queries, columns = Queries(subject[order], signal[order], time[order]), np.empty((4, len(order)))
    predicted, restore, score = subjects.predict(cohort, queries), _restorer(cohort), ndtri((1 - level) / 2)

    def one(first: int) -> None:
        rows = slice(first, first + _BLOCK)
        some, (centre, variance, noise) = Queries(*(x[rows] for x in queries)), predicted[:, rows]
        sd = np.sqrt(variance + noise + _shared_variance(cohort, some))
        # The errors are centred: their own mean is mostly the noise of a small sample.
        errors = np.array([_calibrated(record, some.signal, sd, node) for node in _NODES])
        values = restore(some, centre + errors - _MASSES @ errors)
        mean = values[0] + _MASSES @ (values - values[0])
        bounds = restore(
            some, centre + np.array([_calibrated(record, some.signal, sd, x) for x in (score, -score)])
        )
        columns[:, order[rows]] = mean, np.sqrt(_MASSES @ (values - mean) ** 2), *bounds

    list(each(one, range(0, len(order), _BLOCK)))
    return columns


@one_blas_thread()
def draw(
    record: Record,
    subject: np.ndarray,
    signal: np.ndarray,
    time: np.ndarray,
    unknown: Uncertainty,
    n_draws: int,
    seed: int,
    noise: bool,
) -> np.ndarray:
    """(draw, point) values in the user's units."""
    order, cohort = np.argsort(subject, kind="stable"), place(record)
    queries, (changes, scales) = (
        Queries(subject[order], signal[order], time[order]),
        unknown.draw(n_draws, seed),
    )
    (mean, variance, scatter), (curves, shifts) = (
        subjects.predict(cohort, queries),
        subjects.draw(cohort, queries, changes, seed),
    )
    sd = np.sqrt(variance + scatter + _shared_variance(cohort, queries))
    # A point that is asked for twice is measured twice.
    repeat = pd.DataFrame(queries._asdict()).groupby(list(Queries._fields)).cumcount().to_numpy()
    for number, (curve, shift) in enumerate(zip(curves, shifts, strict=True)):
        keys = *divmod(seed, 2**32), number
        error = curve + _shared_error(cohort, queries, keys)
        if noise:
            error += np.sqrt(scatter) * _normal(cohort, queries, queries.time, repeat, *keys)
            error = _calibrated(record, queries.signal, sd, error / sd)
        curve[:] = mean + shift + scales[number, queries.signal] * error
    return _restorer(cohort)(queries, curves)[:, np.argsort(order)]


def limits(panel: Panel, warps: Warps) -> np.ndarray:
    """Zero below a signal that is never negative, and a ceiling where undoing a transform could explode."""
    lowest, high, highest = quantiles(panel.by_signal(panel.value), [0, 0.99, 1]).T
    margin = np.minimum((highest - lowest) / 2, 3 * (highest - high))  # small where readings crowd at a top
    # Few readings may all be positive by chance, so the fewer they are, the further the floor recedes.
    nearness = np.minimum(1 - thresholds.FLOOR_READINGS / np.maximum(panel.signal_sums(), 1), 0)
    floor = np.where(lowest >= 0, nearness * highest, -np.inf)
    strength = np.minimum(2 * (1 - warps.power), 1) ** 2  # the ceiling recedes as the transform fades
    return np.stack([floor, np.where(strength > 0, highest + margin / np.maximum(strength, 1e-30), np.inf)])


def _calibrated(record: Record, signal: np.ndarray, sd: np.ndarray, score: np.ndarray | float) -> np.ndarray:
    learned = record.joint.calibration
    return calibration.error(learned, signal, sd, score) if learned else sd * score


def _shared_variance(cohort: Cohort, queries: Queries) -> np.ndarray:
    """The variance of what conditioning takes as known: the frame's centre, and the common curves."""
    variance, curves = cohort.placed.scales.doubt[queries.subject, queries.signal], cohort.record.joint.common
    if curves is None:
        return variance
    return variance + common.variance(curves, cohort.record.frame.splines, queries.signal, queries.time)


def _shared_error(cohort: Cohort, queries: Queries, keys: tuple[int, ...]) -> np.ndarray:
    """A draw with the `_shared_variance`. The common curves err alike for all subjects."""
    doubt, curves = cohort.placed.scales.doubt[queries.subject, queries.signal], cohort.record.joint.common
    error = np.sqrt(doubt) * _normal(cohort, queries, *keys) if doubt.any() else np.zeros(len(doubt))
    if curves is None:
        return error
    rng = np.random.default_rng(keys)
    return error + common.error(curves, cohort.record.frame.splines, queries.signal, queries.time, rng)


def _normal(cohort: Cohort, queries: Queries, *keys: np.ndarray | int) -> np.ndarray:
    """Standard normal numbers, fixed by each query's subject and signal and by the keys."""
    return ndtri(lottery(cohort.panel.subjects, queries.subject, queries.signal, *keys).clip(2.0**-54))


def _restorer(cohort: Cohort) -> Callable[[Queries, np.ndarray], np.ndarray]:
    """A function from z-scores at some points to the user's units."""
    panel = cohort.panel
    # A subject that was folded in may lie beyond anything that the fit saw.
    low, high = (np.tile(limit, len(panel.subjects)) for limit in cohort.record.joint.limits)
    low[panel.series[panel.value < 0]] = -np.inf
    np.maximum.at(high, panel.series, panel.value)

    def restore(at: Queries, z: np.ndarray) -> np.ndarray:
        series = at.subject * len(panel.signals) + at.signal
        return cohort.placed.restore(at.subject, at.signal, z).clip(low[series], high[series])

    return restore
