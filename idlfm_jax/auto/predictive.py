"""The predictive distribution at any points: its summaries, and draws from it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from idlfm_jax.auto import calibration, layers, own
from idlfm_jax.auto.learning import Lanes
from idlfm_jax.auto.smoothing import MASSES, NODES, deviations, reaching, smooth
from idlfm_jax.core import em
from idlfm_jax.fitting import processes
from idlfm_jax.record import Record
from idlfm_jax.tables.curves import Points
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.warps import Warps

_GROUP_POINTS = 2**20


class _Curves(NamedTuple):
    """One of the Gaussian parts of a prediction, and the query rows that it adds to."""

    state: em.State
    data: Lanes
    at: Points
    rows: np.ndarray
    weight: float  # of its variance


class Gaussian(NamedTuple):
    """Predictions as z-scores."""

    mean: np.ndarray
    fixed: np.ndarray  # the variance of the parts that are not curves
    smooth: np.ndarray  # the variance of the curves
    noise: np.ndarray
    parts: list[_Curves]

    @property
    def sd(self) -> np.ndarray:
        """The sd of a new measurement."""
        return np.sqrt(self.fixed + self.smooth + self.noise)


def summarize(
    record: Record, subject: np.ndarray, signal: np.ndarray, time: np.ndarray, level: float
) -> np.ndarray:
    """The (4, point) mean, sd, lower and upper bound of a new measurement, in the user's units."""
    order, counts = np.argsort(subject, kind="stable"), np.bincount(subject)
    ends, columns = np.cumsum(counts), np.empty((4, len(subject)))
    # Subjects go in groups, so that working memory does not grow with the number of queries.
    for chosen in np.split(np.arange(len(counts)), np.flatnonzero(np.diff(ends // _GROUP_POINTS)) + 1):
        rows = order[ends[chosen[0]] - counts[chosen[0]] : ends[chosen[-1]]]
        columns[:, rows] = _summarize(
            record.only(chosen), subject[rows] - chosen[0], signal[rows], time[rows], level
        )
    return columns


def _summarize(
    record: Record, subject: np.ndarray, signal: np.ndarray, time: np.ndarray, level: float
) -> list[np.ndarray]:
    prepared = layers.prepare(record)
    predicted = gaussian(record, prepared, subject, signal, time)
    restore, sd = _restorer(record, prepared, subject, signal), predicted.sd
    # The errors are centred: their own mean is mostly the noise of a small sample.
    errors = np.array([_calibrated(record, signal, sd, node) for node in NODES])
    values = np.array([restore(predicted.mean + x) for x in errors - MASSES @ errors])
    mean, score = values[0] + MASSES @ (values - values[0]), ndtri((1 - level) / 2)
    bounds = (restore(predicted.mean + _calibrated(record, signal, sd, x)) for x in (score, -score))
    return [mean, np.sqrt(MASSES @ (values - mean) ** 2), *bounds]


def draw(
    record: Record,
    subject: np.ndarray,
    signal: np.ndarray,
    time: np.ndarray,
    n_draws: int,
    seed: int,
    noise: bool,
) -> np.ndarray:
    """(draw, point) values in the user's units."""
    order, prepared = np.argsort(subject, kind="stable"), layers.prepare(record)
    subject, signal, rng = subject[order], signal[order], np.random.default_rng(seed)
    predicted = gaussian(record, prepared, subject, signal, time[order])
    series = np.unique(subject * len(record.loadings) + signal, return_inverse=True)[1]
    errors = np.sqrt(predicted.fixed) * rng.normal(size=(n_draws, series.max() + 1))[:, series]
    for state, data, at, rows, weight in predicted.parts:
        errors[:, rows] += np.sqrt(weight) * deviations(state, data, at, n_draws, rng)
    for error in errors if noise else ():
        score = (error + np.sqrt(predicted.noise) * rng.normal(size=len(error))) / predicted.sd
        error[:] = _calibrated(record, signal, predicted.sd, score)
    return _restorer(record, prepared, subject, signal)(predicted.mean + errors)[:, np.argsort(order)]


def limits(panel: Panel, warps: Warps) -> np.ndarray:
    """Zero below a signal that is never negative, and a ceiling where undoing a transform could explode."""
    lowest, high, highest = processes.quantiles(panel.by_signal(panel.value), [0, 0.99, 1]).T
    margin = np.minimum((highest - lowest) / 2, 3 * (highest - high))  # small where readings crowd at a top
    floor = np.where((lowest >= 0) & (panel.signal_sums() >= 100), 0, -np.inf)
    return np.stack([floor, np.where(warps.power < 1, highest + margin, np.inf)])


def _calibrated(record: Record, signal: np.ndarray, sd: np.ndarray, score: np.ndarray | float) -> np.ndarray:
    learned = layers.learned(record).calibration
    return calibration.error(learned, signal, sd, score) if learned else sd * score


def _restorer(
    record: Record, prepared: layers.Prepared, subject: np.ndarray, signal: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """A function from z-scores at these points to the user's units."""
    panel, (floor, ceiling) = prepared.panel, layers.learned(record).limits
    # A subject that was folded in may lie beyond anything that the fit saw.
    low, high = (np.tile(limit, len(panel.subjects)) for limit in (floor, ceiling))
    low[panel.series[panel.value < 0]] = -np.inf
    np.maximum.at(high, panel.series, panel.value)
    series = subject * len(floor) + signal
    return lambda z: prepared.placed.restore(subject, signal, z).clip(low[series], high[series])


def _own_parts(record: Record, residuals: Lanes, at: Points) -> Iterator[_Curves]:
    shared = layers.learned(record)
    for curve in shared.own:
        if len(rows := np.flatnonzero(at.signal == curve.signal)):
            # Residuals are smaller than errors, as the factors were fitted to these very readings.
            weight = max(shared.noise[curve.signal] / ((curve.loadings**2).sum() + curve.noise[0]), 1)
            data, mine = reaching(own.only(residuals, curve.signal), at.where(rows)._replace(signal=0 * rows))
            yield _Curves(own.state_of(curve), data, mine, rows, weight)


def gaussian(
    record: Record, prepared: layers.Prepared, subject: np.ndarray, signal: np.ndarray, time: np.ndarray
) -> Gaussian:
    """The model's own prediction, before calibration, at points sorted by subject."""
    placed, shared, state = prepared.placed, layers.learned(record), layers.state_of(record)
    mean, fixed = layers.known_parts(record, prepared, subject, signal, time)
    readings = prepared.lanes(layers.remainder(record, prepared), record.individuals.volatility)
    at = Points(subject, signal, placed.position(subject, time), mean)
    data, reached = reaching(readings, at)

    # One pass serves the queries and the readings that the own curves are fitted to.
    needed = np.isin(data.points.signal, np.intersect1d([curve.signal for curve in shared.own], signal))
    both = Points(*map(np.concatenate, zip(reached, data.points.where(needed), strict=True)))
    order, (fitted, variance) = np.argsort(both.lane, kind="stable"), np.empty((2, len(both.lane)))
    fitted[order], variance[order], _ = smooth(state, data, both.where(order))
    wanted = readings.points.where(needed)
    residuals = readings._replace(points=wanted._replace(value=wanted.value - fitted[len(time) :]))
    mean, variance, noise = mean + fitted[: len(time)], variance[: len(time)], shared.noise[signal]

    parts = list(_own_parts(record, residuals, at))
    for part in parts:
        curve = smooth(*part[:3])
        mean[part.rows] += curve.mean
        variance[part.rows] += part.weight * curve.variance
        noise[part.rows] = part.weight * part.state.noise
    factors = _Curves(state, data, reached, np.arange(len(time)), 1.0)
    return Gaussian(mean, fixed + placed.scales.doubt[subject, signal], variance, noise, [factors, *parts])
