"""The optional columns of a table of readings or of queries: windows' ends, and stated errors."""

import warnings
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from idlfm_jax.tables.timeline import Timeline

Parse = Callable[[pd.Series], pd.Series]


class NotTimes(ValueError):
    """A column named `end` holds something else."""


def ends_of(table: pd.DataFrame, timeline: Timeline, time: np.ndarray, parse: Parse) -> np.ndarray:
    """Each row's `end`. Where it has none, that is its `time`."""
    end = time.copy()
    if "end" in table and (given := table["end"].notna().to_numpy()).any():
        try:
            end[given] = timeline.encode(parse(table["end"][given]), timeline)[1]
        except ValueError as error:
            raise NotTimes(f"The column 'end' must hold times like those of 'time'. {error}") from None
    if (early := end < time).any():
        row = table[early].iloc[:1].astype(object)
        raise ValueError(
            f"Row {row.index[0]} ends at {row['end'].iloc[0]}, before it starts at {row['time'].iloc[0]}."
        )
    return end


def spans_of(
    table: pd.DataFrame, timeline: Timeline, time: np.ndarray, kinds: np.ndarray, parse: Parse
) -> np.ndarray:
    """The (row, 2) starts and ends of readings, given what `windows=` says of each."""
    windowed = np.isin(kinds, ("mean", "total"))
    if "end" not in table and windowed.any():
        raise ValueError(
            f"windows= names {table['signal'][windowed].tolist()[0]!r}, so the table needs a column 'end' "
            "that says when each window stops, as in table.assign(end=table.time + length)."
        )
    end = time.copy()
    end[windowed] = ends_of(table[windowed], timeline, time[windowed], parse)
    if (empty := (kinds == "total") & (end == time)).any():
        raise ValueError(f"Row {table.index[empty][0]} is a total, so it needs an end after its time.")
    return np.c_[time, end]


def errors_of(column: pd.Series) -> np.ndarray:
    """Stated errors, with NaN where there is none."""
    try:
        sd = pd.to_numeric(column).to_numpy(float, na_value=np.nan, copy=True)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The stated errors in {column.name!r} must be numbers: {error}.") from None
    if (bad := (sd < 0) | (sd > 1e100)).any():
        raise ValueError(
            f"The stated error in row {column.index[bad][0]} of {column.name!r} is {sd[bad][0]:g}. "
            "It must be finite and not negative, or NaN if it is unknown."
        )
    return sd


def warn_of_ends(table: pd.DataFrame, windows: Mapping) -> None:
    """Name the signals that have ends, and are taken for points all the same."""
    if list(table.columns).count("end") == 1:
        time, end = table["time"].astype(object), table["end"].astype(object)
        lasts = end.notna() & table["value"].notna() & (end.where(end.notna(), time) != time)
        if labels := [label for label in table["signal"][lasts].unique().tolist() if label not in windows]:
            warnings.warn(
                f"Readings of {labels[:8]} have an end, but are taken as points at their start. If they are "
                f"means or totals, fit with windows={{{labels[0]!r}: 'mean'}} / --windows, or 'total'.",
                stacklevel=2,
            )
