"""The windows that `auto` learns from. They share one shape, so all its trials share compiled code."""

import numpy as np

from idlfm_jax.auto.learning import Lanes
from idlfm_jax.fitting import processes
from idlfm_jax.tables import windows
from idlfm_jax.tables.curves import Points
from idlfm_jax.tables.frame import Placed
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.windows import Windows

WINDOW = 256  # splines


def windows_of(placed: Placed) -> Windows:
    """All readings, in windows."""
    spacing, degree, _ = placed.frame.splines
    shown, longest = placed.points.position * spacing, (WINDOW - degree) * spacing
    return windows.cut(placed.points.lane, shown, placed.clocks.spans, longest, spacing)


def affordable(placed: Placed, n_splines: int) -> float:
    """`n_splines`, or fewer where many signals put over twenty readings on each."""
    n_readings, size = processes.total((len(placed.points.value), placed.sizes.sum()))
    return float(n_splines * np.clip(20 * size / n_readings, 0.1, 1))


def excerpt(panel: Panel, placed: Placed, wanted: int | None, n_splines: float, seed: int) -> Windows:
    """Random windows with readings of the `wanted` signal. A smaller excerpt is part of a larger one."""
    rows = np.ones(len(panel.signal), bool) if wanted is None else panel.signal == wanted
    span = n_splines * placed.frame.splines.spacing
    return windows.excerpt(windows_of(placed), panel.subjects, rows, span, seed)


def as_lanes(placed: Placed, chosen: Windows, values: np.ndarray | None = None) -> Lanes:
    """The windows' readings, or other `values` in their place."""
    splines, points = placed.frame.splines, placed.points.where(chosen.rows)
    position = points.position - chosen.start[chosen.lane] / splines.spacing
    points = Points(chosen.lane, points.signal, position, points.value if values is None else values)
    return Lanes(points, splines.sizes(chosen.spans), splines, placed.scales.centre.shape[1])
