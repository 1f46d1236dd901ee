"""Values that stand apart from all their signal's others, and so may be mistakes.

`als` and `agd` name them. `auto` only keeps them out of its first look at each signal's levels, bounds and
skew, which one could ruin. What weight a reading has is for its site to say.
"""

import warnings

import numpy as np
from scipy.ndimage import median_filter

from idlfm_jax import tuning
from idlfm_jax.tables.panel import Panel


def fences(panel: Panel) -> np.ndarray:
    """Per signal, the lowest and highest value that no wide gap parts from the bulk of the readings."""
    found = np.tile([[-np.inf], [np.inf]], len(panel.signals))
    for j, values in enumerate(map(np.sort, panel.by_signal(panel.value))):
        if n_tail := int(tuning.WILD_SHARE * len(values)):
            bulk = values[n_tail:-n_tail]
            # The fewer distinct values there are, the wider their gaps are by nature.
            gap = tuning.WILD_GAP * (1 + 10 / (1 + np.count_nonzero(np.diff(bulk))))
            found[:, j] = (
                -_fence(-values[n_tail::-1], -bulk[-1], gap),
                _fence(values[-n_tail - 1 :], bulk[0], gap),
            )
    return found


def _fence(tail: np.ndarray, start: float, gap: float) -> float:
    """The end of a chain along a sorted tail, where each value reaches `gap` times as far as from `start`."""
    reach = np.where(tail > start, tail + gap * (tail - start), np.inf)
    return reach[np.argmax(np.r_[tail[1:], np.inf] >= reach)]


def wild(panel: Panel, fences: np.ndarray) -> np.ndarray:
    """Which readings lie outside the fences."""
    return are_few(panel, (panel.value < fences[0][panel.signal]) | (panel.value > fences[1][panel.signal]))


def echoed(scores: Panel, period: float) -> np.ndarray:
    """Per signal, the usual height of its pulses in z-scores, if another signal bears most of them out.

    That takes one half as high in the same period. A value counts once, however often it comes, so that a
    code for missing is no evidence.
    """
    found, far = np.zeros(len(scores.signals)), tuning.PULSE_HEIGHT
    size = abs(scores.value - median_filter(scores.value, tuning.PULSE_READINGS))
    cell = scores._replace(time=np.round(scores.time / period)).moments()[2]
    for j in np.unique(scores.signal[size > far]):
        rows = np.flatnonzero((size > far) & (scores.signal == j))
        rows = rows[np.unique(scores.value[rows], return_index=True)[1]]
        beside = np.isin(cell, cell[rows]) & (scores.signal != j)
        others = scores.where(beside)
        if (others.signal_sums(size[beside] > far / 2) > others.signal_sums() / 2 + 2).any():
            found[j] = np.median(size[rows])
    return found


def are_few(panel: Panel, marked: np.ndarray) -> np.ndarray:
    """The marked readings, but for series in which most are: such a subject is merely different."""
    if not marked.any():
        return marked
    series = panel.series
    return marked & (np.bincount(series, marked) <= np.maximum(np.bincount(series) / 2, 2))[series]


def warn(panel: Panel, named: np.ndarray, fate: str) -> None:
    """Name each signal's most extreme among the `named` readings."""
    rows = np.flatnonzero(named)
    if len(rows):
        rows = rows[np.argsort(-abs(panel.value[rows]), kind="stable")]
        first = rows[np.unique(panel.signal[rows], return_index=True)[1]]
        warnings.warn(
            f"{len(rows)} value(s) lie far from their signal's others and {fate}: "
            f"{'; '.join(map(panel.describe, first[:20]))}. Correct or remove them if they are mistakes.",
            stacklevel=2,
        )
