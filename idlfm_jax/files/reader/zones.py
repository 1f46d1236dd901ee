"""Place wall-clock times in a time zone, across changes to and from summer time."""

from collections.abc import Sequence
from datetime import UTC, timedelta, timezone

import numpy as np
import pandas as pd

from idlfm_jax.files.reader.cells import Column, row_codes
from idlfm_jax.files.reader.half_days import restore_half_days
from idlfm_jax.files.reader.notes import Notes, count
from idlfm_jax.files.reader.options import option
from idlfm_jax.files.reader.times import Times

ASK_ZONE = f"Name the zone of the local times, as in {option('timezone', 'Europe/London')}."


def place(
    times: Times, rows: np.ndarray, labels: Sequence[Column], zone: str | None, notes: Notes
) -> pd.Index:
    """Return the chosen rows' times, aware of their zone if they have offsets or `zone` is given.

    `labels` tell the series apart, because the order of rows matters only within one.
    """
    values = times.values[rows]
    series = row_codes(labels)[rows] if labels else np.zeros(len(values), np.int8)
    if times.elapsed:
        _refuse_wrapping(values, series)
    if values.dtype.kind == "M" and times.offsets is None:
        values = restore_half_days(values, series, notes)
    if values.dtype.kind == "f" or (zone is None and times.offsets is None):
        return pd.Index(values)
    offsets = np.full(len(values), np.nan) if times.offsets is None else times.offsets[rows]
    local = np.isnan(offsets)
    instants = values - np.nan_to_num(offsets).astype("int64").astype("timedelta64[m]")
    if local.any():
        if zone is None:
            example = pd.Timestamp(values[local][0])
            raise ValueError(
                f"some times have an offset from UTC and others, such as {example}, none. {ASK_ZONE}"
            )
        instants[local] = _to_utc(pd.DatetimeIndex(values[local]), series[local], zone, notes)
    shared = timezone(timedelta(minutes=offsets[0])) if len(np.unique(offsets)) == 1 and not zone else UTC
    return pd.DatetimeIndex(instants).tz_localize(UTC).tz_convert(zone or shared)


def _to_utc(wall: pd.DatetimeIndex, series: np.ndarray, zone: str, notes: Notes) -> np.ndarray:
    summer, winter = (
        wall.tz_localize(zone, ambiguous=np.full(len(wall), flag), nonexistent="NaT")
        .tz_convert(None)
        .to_numpy()
        for flag in (True, False)
    )
    if np.isnat(summer).any():
        raise ValueError(
            f"{wall[np.isnat(summer)][0]} does not exist in {zone}, as the clocks went forward. "
            "If the device kept one offset all year, leave out timezone= / --timezone."
        )
    instants, later = np.minimum(summer, winter), np.maximum(summer, winter)
    twice = np.flatnonzero(summer != winter)
    unsettled = []
    for (member, _), found in pd.Series(twice).groupby([series[twice], wall[twice].normalize()]):
        rows, whole = found.to_numpy(), wall[series == member]
        if whole[0] > whole[-1]:  # newest first
            rows = rows[::-1]
        steps_back = np.flatnonzero(np.diff(wall[rows].to_numpy()) <= np.timedelta64(0, "us"))
        if len(steps_back) == 1:
            second_pass = rows[steps_back[0] + 1 :]
            instants[second_pass] = later[second_pass]
        else:
            unsettled.extend(rows)
    if unsettled:
        notes.warn(
            f"took summer time for {count(len(unsettled), 'row')} in the hour that came twice "
            f"({wall[unsettled[0]]}), as the order of rows does not settle it"
        )
    return instants


def _refuse_wrapping(minutes: np.ndarray, series: np.ndarray) -> None:
    """Catch times of day that run past midnight, which would fold all the days into one."""
    steps = pd.Series(minutes).groupby(series).diff().dropna()
    for forward in steps, -steps:
        wraps = forward < -6 * 60
        ordered = (forward[~wraps] >= 0).all() and (forward > 0).sum() > wraps.sum()
        if wraps.any() and ordered and minutes.max() <= 1440:
            raise ValueError(
                "the times of day start again with no date beside them. "
                f"Add a column of dates or day numbers and name both, as in {option('time', 'day,clock')}."
            )
