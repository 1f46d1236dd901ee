"""The largest problems that are taken on. Each limit keeps a process within 8 GB of memory."""

import numpy as np

from idlfm_jax.tables.panel import Panel

MAX_ROWS = 20_000_000  # of a table that is asked for
MAX_DRAWN = 50_000_000  # values
_READINGS = 20_000_000  # for `als` and `agd`
_FILTERED = 10_000_000, 1_500_000  # for `auto`: readings in all, and of one subject
_SERIES = 2_000_000  # subjects times signals
_OPEN = 32  # windows that cost as much to hold open for a period as one reading does


def check_rows(n_rows: float) -> None:
    """Of a table that is asked for."""
    if not n_rows <= MAX_ROWS:
        raise ValueError(
            f"That asks for {n_rows:,.0f} rows, and the limit is {MAX_ROWS:,}. "
            "Ask for fewer signals, a longer step or fewer times."
        )


def check_table(panel: Panel, method: str) -> None:
    """Of the readings of one process."""
    limit = _FILTERED[0] if method == "auto" else _READINGS
    advice = "Fit some subjects, and fold the others into that model a part at a time."
    if len(panel.time) > limit:
        raise ValueError(f"Too large: {len(panel.time):,} readings, and {method!r} takes {limit:,}. {advice}")
    if method == "auto":
        check_subjects(panel._replace(span=None), 1)
    if np.prod(panel.shape) > _SERIES:
        raise ValueError(
            f"Too large: subjects times signals may be {_SERIES:,}, not {np.prod(panel.shape):,}. {advice}"
        )


def check_subjects(panel: Panel, period: float) -> None:
    """Of the points that `auto` filters for one subject. Windows add one for each period that they cover."""
    load = np.bincount(panel.subject, minlength=len(panel.subjects)).astype(float)
    if panel.span is not None:
        (first, last), cells = panel.ends(), panel.sums(panel.lengths) / period
        load += (np.minimum(cells, (last - first).clip(0) / period) + cells / _OPEN).sum(1)
    if load.max() > _FILTERED[1]:
        raise ValueError(
            f"Too large: subject {panel.subjects[load.argmax()]} has {load.max():,.0f} points, and the limit "
            f"is {_FILTERED[1]:,}. Use a coarser time step, or give parts of its record their own labels."
        )
