"""Transforms that take the skew out of a signal, and are defined and invertible for every value."""

from typing import NamedTuple

import numpy as np

from idlfm_jax.fitting import processes
from idlfm_jax.tables.panel import Panel

POWERS = (1.0, 0.5, 0.0)


class Warps(NamedTuple):
    """Per signal, sign(x) ((1 + |x|)^power - 1) / power of x = (value - origin) / unit.

    Power 1 leaves values as they are. Power 0 is a logarithm that turns linear around `origin`.
    """

    power: np.ndarray
    origin: np.ndarray
    unit: np.ndarray

    def apply(self, signal: np.ndarray, value: np.ndarray) -> np.ndarray:
        """Transform values of the given signals."""
        if (self.power == 1).all():
            return value
        x = (value - self.origin[signal]) / self.unit[signal]
        size, power = abs(x), self.power[signal]
        bent = np.log1p(size, out=2 * (np.sqrt(1 + size) - 1), where=power == 0)
        return np.where(power == 1, value, np.copysign(bent, x))

    def slope(self, signal: np.ndarray, value: np.ndarray) -> np.ndarray:
        """The derivative of `apply`."""
        power, origin, unit = (field[signal] for field in self)
        return np.where(power == 1, 1, (1 + abs(value - origin) / unit) ** (power - 1) / unit)

    def invert(self, signal: np.ndarray, warped: np.ndarray) -> np.ndarray:
        """Undo `apply`."""
        if (self.power == 1).all():
            return warped
        size, power = np.minimum(abs(warped), 1e50), self.power[signal]
        size = np.expm1(np.minimum(size, 100), out=size * (1 + size / 4), where=power == 0)
        return np.where(
            power == 1, warped, self.origin[signal] + self.unit[signal] * np.copysign(size, warped)
        )


def no_warps(n_signals: int) -> Warps:
    """The identity."""
    return Warps(np.ones(n_signals), np.zeros(n_signals), np.ones(n_signals))


def unskewing(panel: Panel) -> Warps:
    """For each right-skewed signal, the power that leaves it most nearly symmetric."""
    lowest = np.nan_to_num(processes.quantiles(panel.by_signal(panel.value), [0.001])[:, 0])
    count, sums = panel.signal_sums(), panel.signal_sums(panel.value - lowest[panel.signal])
    reach = np.where(sums > 0, sums, 1) / np.maximum(count, 1)
    warps = Warps(np.ones(len(count)), lowest, np.clip(lowest, reach / 20, reach))
    skews = np.array([_skew(panel, warps._replace(power=np.full(len(count), p)), count) for p in POWERS])
    skewed = (skews[0] > 0.5) & (count >= 50)
    return warps._replace(power=np.where(skewed, np.array(POWERS)[abs(skews).argmin(0)], 1))


def _skew(panel: Panel, warps: Warps, count: np.ndarray) -> np.ndarray:
    """Each signal's skewness, over its `count` readings."""
    value, count = warps.apply(panel.signal, panel.value), np.maximum(count, 1)
    centred = value - (panel.signal_sums(value) / count)[panel.signal]
    second, third = (panel.signal_sums(centred**2 * x) / count for x in (1, centred))
    return third / np.where(second > 0, second, 1) ** 1.5
