"""Place wall-clock times on a time line: in a zone, across changes of summer time, with AM and PM intact."""

from collections.abc import Sequence
from datetime import UTC, timedelta, timezone

import numpy as np
import pandas as pd

from idlfm_jax.reader.cells import Column, row_codes
from idlfm_jax.reader.notes import Notes, count
from idlfm_jax.reader.options import option
from idlfm_jax.reader.times.parsing import Times

_HOUR = np.timedelta64(1, "h")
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
        values = _restore_half_days(values, series, notes)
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


def kind(index: pd.Index) -> str:
    if not isinstance(index, pd.DatetimeIndex):
        return "numbers"
    return "local times" if index.tz is None else "times with a zone"


def _to_utc(wall: pd.DatetimeIndex, series: np.ndarray, zone: str, notes: Notes) -> np.ndarray:
    summer = wall.tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent="NaT")
    if summer.hasnans:
        raise ValueError(
            f"{wall[summer.isna()][0]} does not exist in {zone}, as the clocks went forward. "
            "If the device kept one offset all year, leave out timezone= / --timezone."
        )
    instants = summer.tz_convert(None).to_numpy(copy=True)
    twice = np.flatnonzero(wall.tz_localize(zone, ambiguous="NaT").isna())
    for (member, day), found in pd.Series(twice).groupby([series[twice], wall[twice].normalize()]):
        whole = wall[series == member]
        rows = found.to_numpy()[:: -1 if whole[0] > whole[-1] else 1]  # oldest first
        if (np.diff(wall[rows].to_numpy()) <= np.timedelta64(0, "us")).sum() == 1:
            instants[rows] = wall[rows].tz_localize(zone, ambiguous="infer").tz_convert(None).to_numpy()
        else:
            notes.warn(
                f"took summer time in the hour that came twice on {day.date()}, as no order settles it"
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


def _restore_half_days(times: np.ndarray, series: np.ndarray, notes: Notes) -> np.ndarray:
    """Mend by the order of rows the days that run from 12:00 to 11:00 twice, as a spreadsheet lost AM and PM.

    The times are left alone unless that puts every series in order.
    """
    order = np.argsort(series, kind="stable")
    ordered, same_series = times[order], np.diff(series[order]) == 0
    days = ordered.astype("datetime64[D]")
    hours = (ordered - days) // _HOUR
    same_day = same_series & (days[1:] == days[:-1])
    falls = same_day & (hours[:-1] == 12) & (hours[1:] < 12)
    if not falls.any():
        return times
    day_codes = np.concatenate([[0], np.cumsum(~same_day)])
    twelve_hour = pd.Series((hours >= 1) & (hours <= 12)).groupby(day_codes).transform("all").to_numpy()
    damaged = twelve_hour & np.isin(day_codes, day_codes[1:][falls])
    morning = ordered - 12 * _HOUR * (hours == 12)
    restarts = np.concatenate([[False], same_day & (morning[1:] < morning[:-1])]) & damaged
    half = pd.Series(restarts).groupby(day_codes).cumsum().to_numpy()
    mended = np.where(damaged, morning + 12 * _HOUR * half, ordered)
    # One stray row can look the same, so ask for a whole day that starts at twelve and runs round twice.
    starts_at_twelve = (hours == 12)[np.searchsorted(day_codes, day_codes)]
    whole_day = restarts & starts_at_twelve & (hours == 12)
    if half.max() != 1 or not whole_day.any() or (same_series & (mended[1:] < mended[:-1])).any():
        return times
    moved = mended != ordered
    notes.warn(
        f"the clock runs from 12 to 11 twice a day from {days[moved][0]} on, so AM and PM were lost: "
        f"moved {count(int(moved.sum()), 'row')} by 12 hours to follow the order of rows"
    )
    return mended[np.argsort(order)]
