"""Values so far from a signal's others that they are likely to be mistakes."""

import warnings

import numpy as np

from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.quantiles import quantiles


def fences(panel: Panel) -> np.ndarray:
    """Per signal, the lowest and highest believable value: ten times its central range beyond that range."""
    low, shoulder, high = quantiles(panel.by_signal(panel.value), [0.01, 0.9, 0.99]).T
    counts = panel.signal_sums()
    spread = np.where((high > low) & (counts >= 20), high - low, np.inf)
    # A positive signal may have a long tail by nature, so its upper fence also continues that tail's
    # growth, from the 90th percentile to the 99th, four more times.
    growth = (high / np.maximum(shoulder, 1e-300 * np.maximum(abs(high), 1))).clip(0, 10**0.5)
    ratio = np.where(low >= 0, growth**4, 0)
    bounds = low - 10 * spread, np.maximum(high + 10 * spread, high * ratio)
    return np.stack([np.fmax(bounds[0], -np.inf), np.fmin(bounds[1], np.inf)])


def wild(panel: Panel, fences: np.ndarray) -> np.ndarray:
    """Which readings lie outside the fences. A subject whose whole series does is merely different."""
    outside = (panel.value < fences[0][panel.signal]) | (panel.value > fences[1][panel.signal])
    if outside.any():
        outside &= (panel.sums(outside) <= np.maximum(panel.sums() / 2, 2))[panel.subject, panel.signal]
    return outside


def clean(panel: Panel, fences: np.ndarray) -> Panel:
    """Leave out wild values, and average repeated times: identical twins would pass for zero noise."""
    panel = panel.where(~wild(panel, fences))
    starts = np.flatnonzero(
        (np.diff(panel.series, prepend=-1) != 0) | (np.diff(panel.time, prepend=np.nan) != 0)
    )
    if len(starts) == len(panel.time):
        return panel
    return panel.where(starts)._replace(
        value=np.add.reduceat(panel.value, starts) / np.diff(starts, append=len(panel.time))
    )


def warn(panel: Panel, fences: np.ndarray, fate: str) -> None:
    """Name the most extreme wild value of each signal that has one."""
    rows = np.flatnonzero(wild(panel, fences))
    if len(rows):
        rows = rows[np.argsort(-abs(panel.value[rows]), kind="stable")]
        named = rows[np.unique(panel.signal[rows], return_index=True)[1]]
        warnings.warn(
            f"{len(rows)} value(s) lie far outside their signal's range and {fate}: "
            f"{'; '.join(map(panel.describe, named[:20]))}. Correct or remove them if they are mistakes.",
            stacklevel=2,
        )
