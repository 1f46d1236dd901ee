"""From the model's z-scores to values that a signal can take, in the user's units."""

from typing import NamedTuple

import numpy as np

from idlfm_jax import tuning
from idlfm_jax.auto.arrays import Queries
from idlfm_jax.auto.problem import Problem
from idlfm_jax.record import Record
from idlfm_jax.tables.frame import Standardized
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.quantiles import quantiles
from idlfm_jax.tables.support import Support
from idlfm_jax.tables.warps import Warps


class Units(NamedTuple):
    """Of a problem's subjects. Points lie along the last axis."""

    standardized: Standardized
    support: Support
    limits: np.ndarray  # (2, subject, signal)

    @staticmethod
    def of(problem: Problem, record: Record) -> "Units":
        """Limits that the fit inferred give way to a folded-in subject that lies beyond them."""
        panel = problem.panel
        low, high = (np.tile(limit, len(panel.subjects)) for limit in record.joint.limits)
        low[panel.series[panel.value < low[panel.series]]] = -np.inf
        np.maximum.at(high, panel.series, panel.value)
        return Units(problem.standardized, record.support, np.reshape([low, high], (2, *panel.shape)))

    def readings(self, at: Queries, z: np.ndarray) -> np.ndarray:
        """What would be read at these z-scores."""
        return self.support.decode(at.signal, self._limited(at, z))

    def curves(self, at: Queries, z: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Curves without noise. A discrete signal's is its expected level: for a yes or no, a probability."""
        values = self._limited(at, z)
        return self.with_levels(values[None], at, z, noise)[0]

    def with_levels(
        self, moments: np.ndarray, at: Queries, z: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """Means, or means and sds, with those of discrete signals worked out from normal z-scores."""
        rows, moments = np.flatnonzero(self.support.discrete[at.signal]), moments.copy()
        subject, signal = at.subject[rows], at.signal[rows]
        sd = np.sqrt(variance[rows]) * self.standardized.scales.scale[subject, signal]
        found = self.support.moments(signal, self.standardized.restore(subject, signal, z[..., rows]), sd)
        moments[..., rows] = found[: len(moments)]
        return moments

    def variance(self, at: Queries, z: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Of stated errors in readings near these z-scores."""
        return self.standardized.variance(at.subject, at.signal, self._limited(at, z), sd)

    def _limited(self, at: Queries, z: np.ndarray) -> np.ndarray:
        return self.standardized.restore(at.subject, at.signal, z).clip(
            *self.limits[:, at.subject, at.signal]
        )


def limits(panel: Panel, warps: Warps, support: Support) -> np.ndarray:
    """Each continuous signal's bounds, with a ceiling where undoing a transform could explode."""
    lowest, high, highest = quantiles(panel.by_signal(panel.value), [0, 0.99, 1]).T
    margin = np.minimum((highest - lowest) / 2, 3 * (highest - high))  # small where readings crowd at a top
    strength = np.minimum(2 * (1 - warps.power), 1) ** 2  # it recedes with the transform
    ceiling = np.where(strength > 0, highest + margin / np.maximum(strength, 1e-30), np.inf)
    low, high = np.where(support.discrete, [[-np.inf], [np.inf]], support.bounds)
    # Few readings may all be positive by chance, so the fewer they are, the further a floor recedes.
    floor = highest * np.minimum(1 - tuning.SIGN_READINGS / np.maximum(panel.signal_sums(), 1), 0)
    floor = np.where((lowest >= 0) & ~support.stated & ~support.discrete, floor, -np.inf)
    return np.stack([np.maximum(low, floor), np.minimum(high, ceiling)])
