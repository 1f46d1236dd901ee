"""Gradient-boosted trees on what was read around each time, pooled over subjects."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from .extra import require
from .records import Record, Series, join, sampling_period, split

# Both in sampling periods of the target.
_OFFSETS = (-2, -1, 0, 1, 2)
_HALF_WINDOWS = (1, 6, 24)


def boosted_trees(
    train: pd.DataFrame,
    target: Hashable,
    at: pd.DataFrame,
    seed: int = 0,
    *,
    learning_rate: float = 0.04,
    max_trees: int = 600,
    max_features: float = 0.5,
) -> np.ndarray:
    """scikit-learn's histogram boosting on standardized signals, stopped early on held-out readings.

    A training row is kept as far from its neighbours as a randomly chosen row of `at` is from
    its own, so the trees learn to fill long gaps when long gaps are asked for.
    """
    ensemble = require("sklearn.ensemble")
    records = split(train, target, at)
    scaled = [record._replace(signals=list(map(_standardize, record.signals))) for record in records]
    period = sampling_period(record.target for record in records)
    period = period if np.isfinite(period) else 1.0

    rng = np.random.default_rng(seed)
    gaps = _query_gaps(records)
    features = np.vstack(
        [_features(r, r.target.times, period, rng.choice(gaps, len(r.target.times))) for r in scaled]
    )
    known = ~np.isnan(features).all(axis=0)
    trees = ensemble.HistGradientBoostingRegressor(
        learning_rate=learning_rate,
        max_iter=max_trees,
        max_features=max_features,
        early_stopping=len(features) >= 10,
        n_iter_no_change=30,
        random_state=seed,
    ).fit(features[:, known], np.concatenate([record.target.values for record in scaled]))

    def predict(record: Record, standardized: Record) -> np.ndarray:
        times, values = record.query_times, record.target.values
        if not len(times):
            return times
        rows = _features(standardized, times, period, np.zeros((len(times), 2)))
        return values.mean() + values.std() * trees.predict(rows[:, known])

    return join(records, map(predict, records, scaled))


def _standardize(series: Series) -> Series:
    times, values = series
    return Series(times, (values - values.mean()) / (values.std() or 1.0)) if len(times) else series


def _query_gaps(records: list[Record]) -> np.ndarray:
    """How far each unread query lies from the target's readings before and after it, as (queries, 2)."""
    gaps = []
    for record in records:
        times = record.target.times
        unread = np.setdiff1d(record.query_times, times)
        after = np.searchsorted(times, unread)
        sides = times[(after - 1).clip(0)], times[after.clip(max=len(times) - 1)]
        gaps.append(np.column_stack([unread - sides[0], sides[1] - unread]).clip(0))
    return np.vstack(gaps) if any(map(len, gaps)) else np.zeros((1, 2))


def _features(record: Record, at: np.ndarray, period: float, gaps: np.ndarray) -> np.ndarray:
    """Describe each time, ignoring the target's readings at it or inside its gap."""
    # Half a period of slack keeps a reading that lies on the gap's edge.
    reach = (gaps - period / 2).clip(0)
    before = np.searchsorted(record.target.times, at - reach[:, 0]) - 1
    after = np.searchsorted(record.target.times, at + reach[:, 1], "right")
    # Three neighbours on each side, nearest first, and NaN beyond the ends of the record.
    index = np.array([before, before - 1, before - 2, after, after + 1, after + 2]) + 3
    times, values = (np.pad(part, 3, constant_values=np.nan)[index] for part in record.target)
    weight = (at - times[0]) / (times[3] - times[0])

    def bridge(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return left + weight * (right - left)

    columns = [*values, *np.abs(times - at), bridge(values[0], values[3]), values.mean(axis=0)]
    for other in record.signals[1:]:
        series = other if len(other.times) else Series(np.zeros(1), np.full(1, np.nan))
        columns += [np.interp(at + offset * period, *series) for offset in _OFFSETS]
        columns += [_window_mean(series, at, half * period) for half in _HALF_WINDOWS]
        # How far this signal strays from its own straight line tells how far the target does.
        columns.append(np.interp(at, *series) - bridge(*np.interp(times[[0, 3]], *series)))
    return np.column_stack(columns)


def _window_mean(series: Series, at: np.ndarray, half: float) -> np.ndarray:
    first, last = np.searchsorted(series.times, at - half), np.searchsorted(series.times, at + half, "right")
    sums = np.append(0.0, series.values.cumsum())
    return (sums[last] - sums[first]) / np.where(last > first, last - first, np.nan)
