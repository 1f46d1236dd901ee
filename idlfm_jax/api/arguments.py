"""The tables and times that the public calls are handed. Times given as text are read as a file's are."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from idlfm_jax.tables.columns import warn_of_ends
from idlfm_jax.tables.foreign import as_pandas
from idlfm_jax.tables.panel import Panel, to_panel
from idlfm_jax.tables.timeline import Timeline, typed


def parsed(times: Any) -> pd.Series:
    """Numbers, durations or datetimes."""
    times = typed(pd.Series(times))
    if times.dtype.kind != "O" or times.empty:
        return times
    from idlfm_jax.reader import parse_times  # slow to import, and seldom needed

    return parse_times(times.astype(str))


def instants(times: Any, timeline: Timeline) -> np.ndarray:
    """Times in a timeline's numbers. A datetime without a zone is taken to be in the timeline's."""
    times = parsed(times)
    if timeline.zone and times.dtype.kind == "M" and times.dt.tz is None:
        times = times.dt.tz_localize(timeline.zone, np.ones(len(times), bool), "shift_forward")
    return timeline.encode(times, timeline)[1]


def readings(
    data: Any,
    times: Any = None,
    like: Panel | None = None,
    windows: Mapping | None = None,
    sd: str | None = None,
) -> Panel:
    """As `to_panel`, with a warning of ends that go unused."""
    panel = to_panel(data := as_pandas(data), times, like, parsed, windows, sd)
    if isinstance(data, pd.DataFrame):
        warn_of_ends(data, windows or {})
    return panel


def check_level(level: Any) -> None:
    """Raise unless it can be an interval's probability."""
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.9; got {level!r}.")


def knots(given: Any) -> Any:
    """A list of times. Anything else is left for the options to judge."""
    return parsed(given) if np.ndim(given) == 1 else given


def time_range(ends: Any) -> Any:
    """A pair of times. Anything else is left for the options to refuse."""
    return tuple(parsed(list(ends))) if np.shape(ends) == (2,) else ends
