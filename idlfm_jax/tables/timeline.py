"""A user's times as float64 numbers, and back."""

import os
import warnings
from contextlib import suppress
from datetime import timezone
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_EPOCH = pd.Timestamp(0)
_SECOND = pd.Timedelta(seconds=1)


class Timeline(NamedTuple):
    """What kind of times a table has. Datetimes and durations are held as seconds."""

    kind: str  # "numbers", "durations", "datetimes" or "datetimes with a time zone"
    zone: str | None = None

    @staticmethod
    def encode(times: Any, like: "Timeline | None" = None) -> tuple["Timeline", np.ndarray]:
        """The kind of `times`, which must be that of `like` if given, and their values."""
        times = typed(pd.Series(times))
        if isinstance(times.dtype, pd.DatetimeTZDtype):
            timeline = Timeline("datetimes with a time zone", _zone_name(times))
            times = (times.dt.tz_convert(None) - _EPOCH.as_unit(times.dt.unit)) / _SECOND
        elif times.dtype.kind == "M":
            timeline, times = Timeline("datetimes"), (times - _EPOCH.as_unit(times.dt.unit)) / _SECOND
        elif times.dtype.kind == "m":
            timeline, times = Timeline("durations"), times / _SECOND
        else:
            timeline = Timeline("numbers")
        values = times.to_numpy(float, na_value=np.nan, copy=True)
        if not np.isfinite(values).all():
            raise ValueError(
                f"The time in row {times.index[~np.isfinite(values)][0]} is missing or infinite."
            )
        if like and like.kind != timeline.kind and len(values):
            raise ValueError(f"These times are {timeline.kind}, but the fitted readings' are {like.kind}.")
        return like or timeline, values

    def decode(self, values: np.ndarray) -> pd.Index:
        """Times of the user's kind, to the microsecond. Whole numbers come back as integers."""
        if self.kind == "numbers":
            whole = (values == np.round(values)).all() and (abs(values) < 2**62).all()
            return pd.Index(values.astype(np.int64) if whole else values)
        micros = np.round(values * 1e6).astype(np.int64)
        if self.kind == "durations":
            return pd.Index(micros.view("m8[us]"))
        stamps = pd.DatetimeIndex(micros.view("M8[us]"))
        return stamps.tz_localize("UTC").tz_convert(self.zone) if self.zone else stamps

    def lengths(self, values: Any) -> Any:
        """Lengths of time, as numbers or as durations."""
        return values if self.kind == "numbers" else pd.to_timedelta(values, "s")


def typed(times: pd.Series) -> pd.Series:
    """Arrow's times and objects in pandas' own types. Text stays as it is."""
    if isinstance(times.dtype, pd.ArrowDtype):
        plain = times.array.__arrow_array__().to_pandas(date_as_object=False)
        times = plain.set_axis(times.index)
    if times.dtype.kind in "iufmM" or times.empty:
        return times
    times = times.astype(object).infer_objects()
    if times.dtype.kind in "iufmM":
        return times
    if times.isna().any():
        raise ValueError(f"The time in row {times.index[times.isna()][0]} is missing.")
    return times


def _zone_name(times: pd.Series) -> str:
    """A name that pandas can read back: the zone's own, or its fixed offset, or else UTC."""
    zone = times.dt.tz
    offset, file = zone.utcoffset(None), getattr(zone, "_filename", "")  # dateutil keeps only the latter
    path = os.path.realpath(file) if file == "/etc/localtime" else file
    for name in str(zone), path.rpartition("zoneinfo/")[2], "" if offset is None else str(timezone(offset)):
        with suppress(KeyError, ValueError):
            if name and pd.Timestamp(0, tz=name):
                return name
    warnings.warn(f"The time zone {zone} has no name to keep, so times come back in UTC.", stacklevel=1)
    return "UTC"
