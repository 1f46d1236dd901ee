"""The largest problems that are taken on. Each limit keeps a process within 8 GB of memory."""

import numpy as np

from idlfm_jax.tables.panel import Panel

MAX_ROWS = 20_000_000  # of a table that is asked for
MAX_DRAWN = 50_000_000  # values
_READINGS = 20_000_000
_POINTS, _LONGEST = 9_000_000, 5  # for `auto`, whose longest record counts so many times more
_SERIES = 2_000_000  # subjects times signals
_OPEN = 32  # windows that cost as much to hold open for a period as one reading does
_ADVICE = "Fit some subjects, and fold the others into that model a part at a time."


def check_rows(n_rows: float) -> None:
    """Of a table that is asked for."""
    if not n_rows <= MAX_ROWS:
        raise ValueError(
            f"That asks for {n_rows:,.0f} rows, and the limit is {MAX_ROWS:,}. "
            "Ask for fewer signals, a longer step or fewer times."
        )


def check_table(panel: Panel, method: str) -> None:
    """Of the readings of one process."""
    if len(panel.time) > _READINGS:
        raise ValueError(
            f"Too large: {len(panel.time):,} readings, and the limit is {_READINGS:,}. {_ADVICE}"
        )
    if (n_series := np.prod(panel.shape)) > _SERIES:
        raise ValueError(
            f"Too large: subjects times signals are {n_series:,}, and the limit is {_SERIES:,}. {_ADVICE}"
        )
    if method == "auto":
        check_points(panel)


def check_points(panel: Panel, period: float | None = None) -> None:
    """Of the points that `auto` filters. Given the `period`, windows add one for each that they cover."""
    points = np.bincount(panel.subject, minlength=len(panel.subjects)).astype(float)
    if period and panel.span is not None:
        (first, last), cells = panel.ends(), panel.sums(panel.lengths) / period
        points += (np.minimum(cells, (last - first).clip(0) / period) + cells / _OPEN).sum(1)
    if len(panel.time) + _LONGEST * points.max() > _POINTS:
        raise ValueError(
            f"Too large: {len(panel.time):,} points in all, plus {_LONGEST} times the {points.max():,.0f} "
            f"of subject {panel.subjects[points.argmax()]}, pass the limit of {_POINTS:,}. {_ADVICE} For a "
            "very long record, use a coarser time step, or give its parts their own labels."
        )
