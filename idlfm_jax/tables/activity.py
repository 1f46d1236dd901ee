"""How much more a subject's signal moves than that signal usually does."""

from typing import NamedTuple

import numpy as np

from idlfm_jax import tuning
from idlfm_jax.tables.panel import Panel


class Activity(NamedTuple):
    """Per signal, the usual size of a step between readings, and how many steps that counts as."""

    usual: np.ndarray
    steadying: np.ndarray

    def of(self, panel: Panel, z: np.ndarray) -> np.ndarray:
        """The (subject, signal) log ratio of a series' mean step to the usual one, shrunk towards zero."""
        sums, counts = steps(panel, z)
        return np.log((sums / self.usual + self.steadying) / (counts + self.steadying))


def learn(panel: Panel, z: np.ndarray) -> Activity:
    """Shrink the more, the less the subjects differ beyond chance."""
    sums, counts = steps(panel, z)
    usual = (sums.sum(0) + 0.1) / (counts.sum(0) + 0.1)
    ratios, trust = np.log((sums / usual + 0.5) / (counts + 0.5)), counts / (counts + 5)
    variance = (trust * (ratios**2 - 1 / (counts + 0.5))).sum(0) / (trust.sum(0) + 1e-9)
    return Activity(usual, 1 / variance.clip(1e-3, 1 / tuning.LEAST_STEADYING))


def steps(panel: Panel, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the sizes of each series' steps, and their number."""
    sizes = np.where(np.diff(panel.series, prepend=-1) == 0, abs(np.diff(z, prepend=0)), 0)
    return panel.sums(sizes), np.maximum(panel.sums() - 1, 0)
