"""Turn a long table into one record for each subject, and a record into a regular grid."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

MAX_GRID_STEPS = 1_000_000


class Series(NamedTuple):
    """Readings at strictly increasing times."""

    times: np.ndarray
    values: np.ndarray


class Record(NamedTuple):
    """One subject. `signals` starts with the target and has the same order for every subject."""

    signals: list[Series]
    query_rows: np.ndarray
    query_times: np.ndarray

    @property
    def target(self) -> Series:
        return self.signals[0]


class Grid(NamedTuple):
    """A record at evenly spaced times: `values` is (times, signals), NaN where nothing was read."""

    times: np.ndarray
    values: np.ndarray


def split(train: pd.DataFrame, target: Hashable, at: pd.DataFrame, *, alone: bool = False) -> list[Record]:
    """Give a record for each subject who has read the target, averaging repeated times.

    With `alone`, the other signals are left out.
    """
    _require_columns("train", train, ["subject", "signal", "time", "value"])
    _require_columns("at", at, ["subject", "time"])
    if "signal" in at and (at.signal != target).any():
        raise ValueError(f"A baseline predicts the target only. Keep the rows of `at` for {target!r}.")
    own = train[train.signal == target]
    if own.empty:
        raise ValueError(f"`train` has no reading of the target {target!r}. Name one of its signals.")
    subjects = own.subject.unique().tolist()
    if unknown := at.subject[~at.subject.isin(subjects)].unique().tolist():
        raise ValueError(f"Subjects {unknown[:5]} have no reading of {target!r}. Leave them out of `at`.")

    table, origin = own if alone else train, own.time.min()
    times, values = _elapsed(table.time, origin), table.value.to_numpy(float)
    query_times = _elapsed(at.time, origin)
    if not all(np.isfinite(column).all() for column in (times, values, query_times)):
        raise ValueError("A time or value is missing or infinite. Remove those rows.")

    signals = [target, *(signal for signal in table.signal.unique() if signal != target)]
    rows, queries = table.groupby(["subject", "signal"]).indices, at.groupby("subject").indices
    none = np.array([], int)
    records = []
    for subject in subjects:
        picks, asked = [rows.get((subject, signal), none) for signal in signals], queries.get(subject, none)
        records.append(Record([_series(times[k], values[k]) for k in picks], asked, query_times[asked]))
    return records


def join(records: list[Record], answers: Iterable[np.ndarray]) -> np.ndarray:
    """Put each record's answers back in the order of `at`."""
    rows = np.concatenate([record.query_rows for record in records])
    return np.concatenate(list(answers))[np.argsort(rows)]


def sampling_period(series: Iterable[Series]) -> float:
    """The median time between consecutive readings, or infinity if there are none."""
    gaps = np.concatenate([np.diff(times) for times, _ in series])
    return float(np.median(gaps)) if gaps.size else np.inf


def to_grids(records: list[Record]) -> list[Grid]:
    """Average the readings onto grids with the period of the most frequent signal."""
    step = min(map(sampling_period, zip(*(record.signals for record in records), strict=True)))
    return [_grid(record, step if np.isfinite(step) else 1.0) for record in records]


def _grid(record: Record, step: float) -> Grid:
    times = np.concatenate([series.times for series in record.signals])
    start = times.min()
    size = round((times.max() - start) / step) + 1
    if size > MAX_GRID_STEPS:
        raise ValueError(f"A subject spans {size:,} sampling periods, too many for a grid. Cut the record.")
    values = np.full((size, len(record.signals)), np.nan)
    for column, series in zip(values.T, record.signals, strict=True):
        cells = np.rint((series.times - start) / step).astype(int)
        count = np.bincount(cells, minlength=size)
        np.divide(np.bincount(cells, series.values, size), count, out=column, where=count > 0)
    return Grid(start + step * np.arange(size), values)


def _series(times: np.ndarray, values: np.ndarray) -> Series:
    distinct, index, count = np.unique(times, return_inverse=True, return_counts=True)
    return Series(distinct, np.bincount(index, values) / count)


def _elapsed(times: pd.Series, origin: object) -> np.ndarray:
    since = times - origin
    return (since.dt.total_seconds() if since.dtype.kind == "m" else since).to_numpy(float)


def _require_columns(name: str, table: pd.DataFrame, columns: list[str]) -> None:
    if missing := [column for column in columns if column not in table]:
        raise ValueError(f"`{name}` lacks {missing}. Give a long table with the columns {columns}.")
