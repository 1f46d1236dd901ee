"""Restore morning and afternoon where a 12-hour clock has lost them.

A spreadsheet that drops AM and PM, or puts them back wrongly, leaves each day running 12:00, 1:00 ... 11:00
twice over. Read as typed, the afternoon would be laid on top of the morning.
"""

import numpy as np
import pandas as pd

from idlfm_jax.files.reader.notes import Notes, count

_HOUR = np.timedelta64(1, "h")


def restore_half_days(times: np.ndarray, series: np.ndarray, notes: Notes) -> np.ndarray:
    """Return the times mended by the order of rows, or unchanged unless that puts every series in order."""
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
