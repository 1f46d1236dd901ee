"""Rivals that fill in every signal of many short records, called as `method(train, visible, at, seed)`.

`train` holds whole records. `visible` holds other subjects' records, which `at` asks about. All are long
tables with whole numbers for times, and the result holds a value for each row of `at`.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .extra import require

_Cells = tuple[np.ndarray, np.ndarray, np.ndarray]  # subject, signal and time


class _Neighbour(NamedTuple):
    """For each cell, a reading of the same series at another time, or NaN."""

    value: np.ndarray
    distance: np.ndarray


def linear(train: pd.DataFrame, visible: pd.DataFrame, at: pd.DataFrame, seed: int = 0) -> np.ndarray:
    """Straight lines, level past the ends. A signal that a subject lacks gets its mean in `train`."""
    values, asked, known = _grid(train, visible, at)
    return _lines(values, np.nanmean(values[known], axis=(0, 2)))[asked]


def boosted_trees(
    train: pd.DataFrame,
    visible: pd.DataFrame,
    at: pd.DataFrame,
    seed: int = 0,
    *,
    learning_rate: float = 0.08,
    max_trees: int = 500,
    max_features: float = 0.3,
    max_rows: int = 50_000,
    hidden_share: float = 0.1,
) -> np.ndarray:
    """For each signal, scikit-learn's boosting of the straight line's absolute error, stopped early.

    The trees see the series' own neighbours, and each other signal's reading and straight line. In training,
    a `hidden_share` of those is missing, as it will be in the test.
    """
    ensemble, rng = require("sklearn.ensemble"), np.random.default_rng(seed)
    labels, (subject, signal, time), known = _grid(train, visible, at)
    values = np.where(known[:, None, None] & (rng.random(labels.shape) < hidden_share), np.nan, labels)
    lines, seen = _lines(values, np.nanmedian(labels[known], axis=(0, 2))), ~np.isnan(values)
    surprise = values - lines
    level = np.where(seen, values, lines)

    answer = lines[subject, signal, time]
    for j in np.unique(signal):
        own, others = _describe(values[:, j], lines[:, j]), np.arange(values.shape[1]) != j
        rows, times = rng.permutation(np.argwhere(~np.isnan(labels[:, j]) & known[:, None]))[:max_rows].T
        asked = signal == j
        i, t = np.append(rows, subject[asked]), np.append(times, time[asked])
        features = np.column_stack([t, own[i, t], level[i, :, t][:, others], surprise[i, :, t][:, others]])
        learn, fill = np.split(features[:, ~np.isnan(features[: len(rows)]).all(axis=0)], [len(rows)])
        trees = ensemble.HistGradientBoostingRegressor(
            loss="absolute_error",
            learning_rate=learning_rate,
            max_iter=max_trees,
            max_features=max_features,
            early_stopping=len(rows) >= 20,
            n_iter_no_change=20,
            random_state=seed,
        )
        answer[asked] += trees.fit(learn, labels[rows, j, times] - lines[rows, j, times]).predict(fill)
    return answer


def _grid(
    train: pd.DataFrame, visible: pd.DataFrame, at: pd.DataFrame
) -> tuple[np.ndarray, _Cells, np.ndarray]:
    """All readings as (subjects, signals, times) with NaN for gaps, the cells of `at`, and who trains."""
    table = pd.concat([train, visible])
    subjects, signals = pd.Index(table.subject.unique()), pd.Index(train.signal.unique())

    def cells(rows: pd.DataFrame) -> _Cells:
        found = subjects.get_indexer(rows.subject), signals.get_indexer(rows.signal), rows.time.to_numpy(int)
        if min(part.min(initial=0) for part in found) < 0:
            raise ValueError(
                "A subject has no readings, a signal has none in `train`, or a time is negative."
            )
        return found

    values = np.full((len(subjects), len(signals), int(max(table.time.max(), at.time.max())) + 1), np.nan)
    values[cells(table)] = table.value
    return values, cells(at), subjects.isin(train.subject)


def _before(values: np.ndarray, count: int) -> list[_Neighbour]:
    """The nearest `count` earlier readings. A cell's own is never among them, so it can be a label."""
    times = np.arange(values.shape[-1])
    latest = np.maximum.accumulate(np.where(np.isnan(values), -1, times), axis=-1)
    # Both gain a last entry, at which the index -1 for "none" stays.
    padding = [(0, 0)] * (values.ndim - 1)
    previous = np.pad(latest[..., :-1], [*padding, (1, 1)], constant_values=-1)
    padded = np.pad(values, [*padding, (0, 1)], constant_values=np.nan)
    index, found = previous[..., :-1], []
    for _ in range(count):
        found.append(
            _Neighbour(np.take_along_axis(padded, index, -1), np.where(index < 0, np.nan, times - index))
        )
        index = np.take_along_axis(previous, index, -1)
    return found


def _after(values: np.ndarray, count: int) -> list[_Neighbour]:
    return [_Neighbour(*np.flip(neighbour, -1)) for neighbour in _before(np.flip(values, -1), count)]


def _lines(values: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Each cell's value on the line between its neighbours, or its signal's `typical` one without any."""
    (left,), (right,) = _before(values, 1), _after(values, 1)
    line = (left.value * right.distance + right.value * left.distance) / (left.distance + right.distance)
    for fallback in (left.value, right.value, typical[:, None]):
        line = np.where(np.isnan(line), fallback, line)
    return line


def _describe(series: np.ndarray, line: np.ndarray) -> np.ndarray:
    """What the rest of each series says of each of its cells, as (subjects, times, features)."""
    seen, filled = ~np.isnan(series), np.nan_to_num(series)
    count = seen.sum(-1, keepdims=True) - seen
    mean = (filled.sum(-1, keepdims=True) - filled) / np.where(count > 0, count, np.nan)
    near = [*_before(series, 3), *_after(series, 3)]
    return np.stack(
        [line, count, mean - line, *(n.value - line for n in near), *(n.distance for n in near)], -1
    )
