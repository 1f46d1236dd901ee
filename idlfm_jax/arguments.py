"""The tables and times that the public calls are handed. Times given as text are read as a file's are."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from idlfm_jax.tables.columns import warn_of_ends
from idlfm_jax.tables.foreign import as_pandas
from idlfm_jax.tables.panel import Panel, to_panel
from idlfm_jax.tables.timeline import typed


def parsed(times: Any) -> pd.Series:
    """Numbers, durations or datetimes."""
    times = typed(pd.Series(times))
    if times.dtype.kind != "O" or times.empty:
        return times
    from idlfm_jax.files.reader import parse_times  # slow to import, and seldom needed

    return parse_times(times.astype(str))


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


def knots(given: Any) -> Any:
    """A list of times. Anything else is left for the options to judge."""
    return parsed(given) if np.ndim(given) == 1 else given


def time_range(ends: Any) -> Any:
    """A pair of times. Anything else is left for the options to refuse."""
    return tuple(parsed(list(ends))) if np.shape(ends) == (2,) else ends
