"""The times at which signals are filled in, and what was measured at them."""

import datetime
import re
from collections.abc import Mapping
from contextlib import suppress
from fractions import Fraction
from typing import Any
from warnings import warn

import numpy as np
import pandas as pd

from idlfm_jax.tables.columns import NotTimes, Parse, ends_of
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.sizes import check_rows
from idlfm_jax.tables.timeline import Timeline, typed

_GAP_STEPS, _GAP_SPACINGS = 1000, 100  # a grid skips a gap that is longer than both
_LENGTH = re.compile(r"(\d*\.?\d+(?:e[-+]?\d+)?)\s*([a-z]*)", re.IGNORECASE)
_SECONDS = {
    unit: seconds
    for units, seconds in (
        ("ms", 0.001),
        ("s sec second seconds", 1),
        ("m min minute minutes", 60),
        ("h H hr hour hours", 3600),
        ("d D day days", 86400),
        ("w W week weeks", 604800),
    )
    for unit in units.split()
}


def times(panel: Panel, every: Any = None, n_signals: int = 1, name: str = "every") -> pd.DataFrame:
    """The columns subject and time: wherever a subject has a reading, or on a grid over its record.

    Where readings have windows, `end` has those, or the grid's steps. Messages call the step `name`.
    """
    rows = pd.DataFrame({"subject": panel.subject, "time": panel.time, "end": panel.extent[:, 1]})
    subject, time, end = (x.to_numpy() for _, x in rows.drop_duplicates().sort_values(list(rows)).items())
    if every is not None:
        step = length(every, panel.timeline, name)
        # A step that starts where a window ends has no part in it.
        reach = pd.Series(np.maximum(end - step / 1000, time)).groupby(subject).cummax().to_numpy()
        subject, time, end = _grid(subject, time, reach, step, panel.timeline, n_signals, name)
    found = pd.DataFrame({"subject": panel.subjects[subject], "time": panel.timeline.decode(time)})
    if not panel.lengths.any():
        return found
    return found.assign(end=pd.Series(panel.timeline.decode(end)).where(end > time))


def stepped(rows: pd.DataFrame, windows: Mapping) -> pd.DataFrame:
    """A grid's rows, whose steps are windows only for the signals that are read over such."""
    labels = [label for label, kind in windows.items() if kind != "running"]
    return rows.assign(end=rows["end"].where(rows["signal"].isin(labels))) if "end" in rows else rows


def measured(panel: Panel, rows: pd.DataFrame, parse: Parse = typed) -> np.ndarray:
    """The reading at exactly each row's time, and to its end (the mean, if there are several), or NaN."""
    signal = panel.signals.get_indexer(rows["signal"])
    series = panel.subjects.get_indexer(rows["subject"]) * len(panel.signals) + signal
    own = panel.where(np.isin(panel.signal, signal))
    means = pd.Series(own.value).groupby([own.series, *own.extent.T]).mean()
    time = end = panel.timeline.encode(parse(rows["time"]), panel.timeline)[1]
    with suppress(NotTimes):  # `predict` says so
        end = ends_of(rows, panel.timeline, time, parse)
    return means.reindex(pd.MultiIndex.from_arrays([series, time, end])).to_numpy()


def is_length(given: Any) -> bool:
    """Whether it is a duration, or text such as "48h"."""
    found = _LENGTH.fullmatch(given.strip()) if isinstance(given, str) else None
    return bool(found and found[2]) or isinstance(given, datetime.timedelta | np.timedelta64)


def length(given: Any, timeline: Timeline, name: str) -> float:
    """A length of time in the timeline's numbers. Messages call it `name`."""
    is_typed = isinstance(given, datetime.timedelta | np.timedelta64)
    text = f"{pd.Timedelta(given).total_seconds()}s" if is_typed else str(given)
    found = _LENGTH.fullmatch(text.strip())
    size, unit = (float(found[1]), found[2]) if found else (0.0, "")
    if timeline.kind == "numbers":
        if unit or not 0 < size < np.inf:
            raise ValueError(
                f"The times are plain numbers, so {name} takes a positive number in their unit, such as 5; "
                f"got {text!r}. Elapsed times such as 47:37 count minutes."
            )
        return size
    seconds = _SECONDS.get(unit, 0)
    if not 1e-6 <= size * seconds < 1e10:
        raise ValueError(
            f"The times are {timeline.kind}, so {name} takes a length with a unit, "
            f"such as 100ms, 30s, 5min, 1h, 1d or 2w; got {text!r}."
        )
    return size * seconds


def _grid(
    subject: np.ndarray,
    time: np.ndarray,
    reach: np.ndarray,
    step: float,
    timeline: Timeline,
    n_signals: int,
    name: str,
) -> tuple[np.ndarray, ...]:
    """Multiples of `step` over each subject's sorted times, leaving out very long gaps, and the next ones.

    `reach` is how far the readings up to each time last.
    """
    gaps, same = time[1:] - reach[:-1], np.diff(subject) == 0
    usual = np.quantile(np.diff(time)[same], 0.5, method="lower") if same.any() else 0.0
    skipped = same & (gaps > max(_GAP_STEPS * step, _GAP_SPACINGS * usual))
    first = np.flatnonzero(np.r_[True, skipped | ~same])
    start, stop = time[first], reach[np.r_[first[1:] - 1, -1]]
    # Count from local midnight, so that hours and days fall where the user's clock has them.
    on_the_clock = bool(timeline.zone) and step > 3600 and 0 in (86400 % step, step % 86400)
    shift = _offsets(start, timeline)
    ends = start + shift, stop + (_offsets(stop, timeline) if on_the_clock else shift)
    low, high = (np.floor(np.nextafter(end / step, np.inf) + 1e-9) for end in ends)
    check_rows((high - low + 1).sum() * n_signals)
    if skipped.any():
        longest = int(np.argmax(gaps * skipped))
        since, until = timeline.decode(time[longest : longest + 2])
        warn(
            f"{name} skips {skipped.sum()} long gap(s) with no reading of any signal, "
            f"the longest from {since} to {until}. Ask for times in there one by one.",
            stacklevel=1,
        )
    sizes = (high - low + 1).astype(int)
    multiple = np.repeat(low - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
    # Through the exact decimal, so that the third step of 0.1 is the 0.3 that a file holds.
    top, bottom = Fraction(f"{step:.12g}").as_integer_ratio()
    local = np.r_[multiple, multiple + 1] * float(top) / float(bottom)
    subject = np.repeat(subject[first], sizes)
    if not on_the_clock:
        return subject, *(local.reshape(2, -1) - np.repeat(shift, sizes))
    # Of a time that comes twice this takes the first, and for one that is skipped, the moment after.
    stamps = pd.to_datetime(local, unit="s").tz_localize(
        timeline.zone, np.ones(len(local), bool), "shift_forward"
    )
    return subject, *timeline.encode(stamps)[1].reshape(2, -1)


def _offsets(time: np.ndarray, timeline: Timeline) -> np.ndarray:
    """The seconds by which the local clock is ahead of UTC."""
    if not timeline.zone:
        return np.zeros(len(time))
    return np.array([stamp.utcoffset().total_seconds() for stamp in timeline.decode(time)])
