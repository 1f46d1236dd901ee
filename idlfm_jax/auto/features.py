"""What the target is regressed on: the time of day, and other signals at and around each time.

Factors link signals linearly and at one instant. These features add lags and bends.
"""

import numpy as np

from idlfm_jax.fitting import processes
from idlfm_jax.record import Regression
from idlfm_jax.tables.clock import sampling_periods
from idlfm_jax.tables.frame import Placed
from idlfm_jax.tables.panel import Panel

_MAX_SIGNALS = 5
_LAGS = (-3, -2, -1, 1, 2, 3)
_WINDOWS = (-36, -9, 9, 36)
_HARMONICS = (1, 2, 3)
_DAY = 86_400.0
_DAYS = (1.0, 24.0, 1440.0, _DAY, 1000 * _DAY)  # plain numbers may be days, hours, minutes, s or ms


def choose(panel: Panel, placed: Placed, target: int) -> Regression:
    """The signals most related to the target, and the cycles that its readings can resolve."""
    periods = np.nan_to_num(sampling_periods(panel, 0.1), nan=placed.frame.splines.spacing)
    step = float(min(periods[target], 3 * placed.frame.splines.spacing))
    span = processes.quantile(placed.clocks.spans, 0.5)
    days = _DAYS if panel.timeline.kind == "numbers" else (_DAY,)
    cycles = np.array([day for day in days if 8 * step <= day <= span / 1.5])

    edges, sums = panel.edges(), np.zeros((2, 3, len(periods)))
    for bounds in edges:
        rows = slice(*bounds[target : target + 2])
        at, y = panel.time[rows], placed.points.value[rows]
        for j in np.flatnonzero((np.diff(bounds) > 0) & (len(y) > 1)):
            other = slice(*bounds[j : j + 2])
            x = _near(at, panel.time[other], placed.points.value[other], periods[j], step)
            for k, (a, b) in enumerate([(x, y), (np.diff(x), np.diff(y))]):
                sums[k, :, j] += a @ b, a @ a, b @ b
    sums = processes.total(sums)
    related = (sums[:, 0] ** 2 / (sums[:, 1] * sums[:, 2] + 1e-6)).sum(0)
    related[target] = 0
    signals = np.sort(np.argsort(-related, kind="stable")[: min(_MAX_SIGNALS, (related > 1e-9).sum())])
    return Regression(signals, periods[signals], step, cycles, np.zeros(0), np.zeros(0))


def count(regression: Regression) -> int:
    """The number of features."""
    return (
        1
        + 2 * len(_HARMONICS) * len(regression.cycles)
        + (6 + len(_LAGS) + len(_WINDOWS)) * len(regression.signals)
    )


def build(
    regression: Regression, panel: Panel, z: np.ndarray, subject: np.ndarray, time: np.ndarray
) -> np.ndarray:
    """The (point, feature) matrix for points sorted by subject. `z` holds the panel's z-scores."""
    waves = [
        wave(2 * np.pi * harmonic * (time % cycle) / cycle)
        for cycle in regression.cycles
        for harmonic in _HARMONICS
        for wave in (np.sin, np.cos)
    ]
    features = np.zeros((count(regression), len(time)))
    features[: 1 + len(waves)] = [np.ones(len(time)), *waves]
    by_signal = (
        np.split(features[1 + len(waves) :], len(regression.signals)) if len(regression.signals) else []
    )
    edges, starts = panel.edges(), np.searchsorted(subject, np.arange(len(panel.subjects) + 1))
    for i in np.unique(subject):
        rows = slice(*starts[i : i + 2])
        for block, j, period in zip(by_signal, regression.signals, regression.periods, strict=True):
            other = slice(*edges[i, j : j + 2])
            if other.stop > other.start:
                block[:, rows] = _around(
                    time[rows], panel.time[other], z[other].clip(-6, 6), period, regression.step
                )
    return features.T


def _distance(at: np.ndarray, times: np.ndarray) -> np.ndarray:
    after = np.searchsorted(times, at)
    return np.minimum(
        abs(at - times[np.maximum(after - 1, 0)]), abs(at - times[np.minimum(after, len(times) - 1)])
    )


def _near(at: np.ndarray, times: np.ndarray, z: np.ndarray, period: float, step: float) -> np.ndarray:
    """Straight lines between the readings, fading to the signal's mean far from them."""
    return np.interp(at, times, z) * np.exp(
        -np.maximum(_distance(at, times) - period, 0) / (12 * max(step, period))
    )


def _around(at: np.ndarray, times: np.ndarray, z: np.ndarray, period: float, step: float) -> list[np.ndarray]:
    now, *lagged = _near(at + step * np.array([0, *_LAGS])[:, None], times, z, period, step)
    sums, here = np.r_[0, np.cumsum(z)], np.searchsorted(times, at)
    ends = np.searchsorted(times, at + step * np.array(_WINDOWS)[:, None])
    averages = (sums[ends] - sums[here]) / (abs(ends - here) + 1)
    change = abs(lagged[len(_LAGS) // 2 - 1] - now) + abs(lagged[len(_LAGS) // 2] - now)
    seen = _distance(at + step * np.array([-1, 0, 1])[:, None], times) < 0.75 * period
    bends = abs(now), np.maximum(now - 1, 0)
    return [now, *bends, change, 1.0 * seen[1], (1.0 * seen[0] + seen[2]) / 2, *lagged, *averages]
