"""The tables and times that the public calls are handed. Times given as text are read as a file's are."""

import numbers
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from idlfm_jax import seeds
from idlfm_jax.options import Options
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


def options(given: Mapping[str, Any]) -> Options:
    """The options among a call's arguments. Odd ones are left for `Options.checked` to refuse."""
    found = Options(**{name: given[name] for name in Options._fields if name in given})
    knots, ends, periods = found.knots, cast(Any, found.time_range), found.periods
    return found._replace(
        knots=parsed(knots) if np.ndim(knots) == 1 else knots,
        time_range=tuple(parsed(list(ends))) if np.shape(ends) == (2,) else ends,
        seed=seeds.from_key(found.seed),
        discrete=[found.discrete] if isinstance(found.discrete, str) else found.discrete,
        periods=periods if periods is None or pd.api.types.is_list_like(periods) else [periods],
    )


def seed(given: Any) -> int:
    """A whole number or a JAX key, as a number."""
    return int(options({"seed": given}).checked().seed)
