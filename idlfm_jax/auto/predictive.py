"""The predictive distribution at any points: its summaries, its calibration and draws from it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from idlfm_jax.auto import layers, own
from idlfm_jax.auto.learning import Lanes
from idlfm_jax.auto.search import MASSES, NODES
from idlfm_jax.auto.smoothing import deviations, reaching, smooth
from idlfm_jax.core import em
from idlfm_jax.data.lanes import Points
from idlfm_jax.record import Record
from idlfm_jax.runtime import processes

SCORES = np.linspace(-3, 3, 25)  # the normal scores at which error quantiles are kept


class _Curves(NamedTuple):
    """One of the Gaussian parts of a prediction, and the query rows that it adds to."""

    state: em.State
    data: Lanes
    at: Points
    rows: np.ndarray
    weight: float  # of its variance


class _Gaussian(NamedTuple):
    """Predictions as z-scores."""

    mean: np.ndarray
    fixed: np.ndarray  # the variance of the parts that are not curves
    smooth: np.ndarray  # the variance of the curves
    noise: np.ndarray
    parts: list[_Curves]

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(self.fixed + self.smooth + self.noise)


def summarize(
    record: Record, subject: np.ndarray, signal: np.ndarray, time: np.ndarray, level: float
) -> list[np.ndarray]:
    """The mean, sd, lower and upper bound of a new measurement, in the user's units."""
    order, prepared, shared = (
        np.argsort(subject, kind="stable"),
        layers.prepare(record),
        layers.learned(record),
    )
    subject, signal = subject[order], signal[order]
    gaussian = _gaussian(record, prepared, subject, signal, time[order])

    def restore(errors: np.ndarray) -> np.ndarray:
        z = gaussian.mean + gaussian.sd * errors[signal]
        return np.maximum(prepared.placed.restore(subject, signal, z), shared.floor[signal])

    size = np.sqrt(np.average(shared.errors**2, axis=1, weights=np.exp(-(SCORES**2) / 2)))
    values = np.array([restore(size * node) for node in NODES])
    mean = MASSES @ values
    bounds = (
        np.array([_error(row, side * ndtri((1 - level) / 2)) for row in shared.errors]) for side in (1, -1)
    )
    columns = mean, np.sqrt(MASSES @ (values - mean) ** 2), *map(restore, bounds)
    return [column[np.argsort(order)] for column in columns]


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
    order, prepared, shared = (
        np.argsort(subject, kind="stable"),
        layers.prepare(record),
        layers.learned(record),
    )
    subject, signal, rng = subject[order], signal[order], np.random.default_rng(seed)
    gaussian = _gaussian(record, prepared, subject, signal, time[order])
    errors = np.sqrt(gaussian.fixed) * rng.normal(size=(n_draws, *record.panel.shape))[:, subject, signal]
    for state, data, at, rows, weight in gaussian.parts:
        errors[:, rows] += np.sqrt(weight) * deviations(state, data, at, n_draws, rng)
    if noise:
        errors += np.sqrt(gaussian.noise) * rng.normal(size=errors.shape)
        for j in np.unique(signal):
            sd = gaussian.sd[signal == j]
            errors[:, signal == j] = sd * _error(shared.errors[j], errors[:, signal == j] / sd)
    values = np.maximum(
        prepared.placed.restore(subject, signal, gaussian.mean + errors), shared.floor[signal]
    )
    return values[:, np.argsort(order)]


def calibrate(
    record: Record, prepared: layers.Prepared, residuals: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Per signal, the quantiles of its standardized leave-one-out errors, shrunk towards the normal's.

    `residuals` and `variances` are those of the shared factors at the readings.
    """
    signal = prepared.panel.signal
    noise = layers.learned(record).noise[signal]
    errors = residuals / np.sqrt(np.maximum(noise - variances, 1e-6 * noise))
    for state, data, at, rows, _ in _own_parts(record, prepared.lanes(residuals), prepared.placed.points):
        mean, variance, _ = smooth(state, data, at)
        errors[rows] = (residuals[rows] - mean) / np.sqrt(
            np.maximum(state.noise - variance, 1e-6 * state.noise)
        )
    quantiles = np.nan_to_num(processes.quantiles(prepared.panel.by_signal(errors), ndtr(SCORES).tolist()))
    in_tail = processes.total(prepared.panel.sums().sum(0))[:, None] * ndtr(-abs(SCORES))
    trust = in_tail / (in_tail + 5)
    return np.maximum.accumulate(trust * quantiles + (1 - trust) * SCORES, axis=1) * 0.99 + SCORES * 0.01


def _error(quantiles: np.ndarray, score: np.ndarray | float) -> np.ndarray:
    """The standardized error at a normal score, growing in proportion past the last quantile."""
    return np.interp(score, SCORES, quantiles) * np.maximum(np.abs(score) / SCORES[-1], 1)


def _own_parts(record: Record, residuals: Lanes, at: Points) -> Iterator[_Curves]:
    shared = layers.learned(record)
    for curve in shared.own:
        if len(rows := np.flatnonzero(at.signal == curve.signal)):
            # Residuals are smaller than errors, as the factors were fitted to these very readings.
            weight = max(shared.noise[curve.signal] / ((curve.loadings**2).sum() + curve.noise[0]), 1)
            data, mine = reaching(own.only(residuals, curve.signal), at.where(rows)._replace(signal=0 * rows))
            yield _Curves(own.state_of(curve), data, mine, rows, weight)


def _gaussian(
    record: Record, prepared: layers.Prepared, subject: np.ndarray, signal: np.ndarray, time: np.ndarray
) -> _Gaussian:
    placed, shared, state = prepared.placed, layers.learned(record), layers.state_of(record)
    mean, fixed = layers.known_parts(record, prepared, subject, signal, time)
    readings = prepared.lanes(layers.remainder(record, prepared))
    at = Points(subject, signal, placed.position(subject, time), mean)
    data, reached = reaching(readings, at)

    # One pass serves the queries and the readings that the own curves are fitted to.
    needed = np.isin(data.points.signal, np.intersect1d([curve.signal for curve in shared.own], signal))
    both = Points(*map(np.concatenate, zip(reached, data.points.where(needed), strict=True)))
    order = np.argsort(both.lane, kind="stable")
    fitted, variance = (x[np.argsort(order)] for x in smooth(state, data, both.where(order))[:2])
    residuals = readings.points.where(needed)
    residuals = readings._replace(points=residuals._replace(value=residuals.value - fitted[len(time) :]))
    mean, variance, noise = mean + fitted[: len(time)], variance[: len(time)], shared.noise[signal]

    parts = list(_own_parts(record, residuals, at))
    for part in parts:
        curve = smooth(*part[:3])
        mean[part.rows] += curve.mean
        variance[part.rows] += part.weight * curve.variance
        noise[part.rows] = part.weight * part.state.noise
    factors = _Curves(state, data, reached, np.arange(len(time)), 1.0)
    return _Gaussian(mean, fixed + placed.scales.doubt[subject, signal], variance, noise, [factors, *parts])
