"""The whole way from a user's times and units to the model's, and back."""

from typing import NamedTuple

import numpy as np

from idlfm_jax.core.transforms import Transform, bend, slope, unbend
from idlfm_jax.tables.clock import ClockRule, Clocks, set_clocks
from idlfm_jax.tables.curves import Basis, Observations, Splines
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.scales import ScaleRule, Scales, learn_rule, set_scales
from idlfm_jax.tables.warps import Warps


class Frame(NamedTuple):
    """The rules, shared by all subjects, that place a reading on the knots as a z-score."""

    clock: ClockRule
    basis: Basis
    warps: Warps
    scaling: ScaleRule

    @property
    def splines(self) -> Splines:
        """The basis of `auto`."""
        assert isinstance(self.basis, Splines)
        return self.basis

    @property
    def transform(self) -> Transform:
        """From `warps.measure` to z-scores, where all subjects have one centre and scale for each signal."""
        (power, origin, unit), centre, spread = self.warps, self.scaling.coefficients[0], self.scaling.spread
        pivot = np.where(power == 1, (centre - origin) / unit, unbend(centre, power))
        return Transform(power, pivot, spread / np.where(power == 1, unit, slope(pivot, power)))

    def with_powers(self, power: np.ndarray) -> "Frame":
        """The frame whose `transform` has these powers, and the same pivots and scales."""
        (old, origin, unit), (_, pivot, scale) = self.warps, self.transform
        coefficients = self.scaling.coefficients.copy()
        spread = self.scaling.spread.copy()
        changed = power != old
        coefficients[0, changed] = np.where(power == 1, origin + unit * pivot, bend(pivot, power))[changed]
        spread[changed] = (scale * np.where(power == 1, unit, slope(pivot, power)))[changed]
        scaling = self.scaling._replace(coefficients=coefficients, spread=spread)
        return self._replace(warps=self.warps._replace(power=power), scaling=scaling)

    def standardize(self, panel: Panel, design: np.ndarray, clocks: Clocks | None = None) -> "Standardized":
        """Apply the rules to some subjects."""
        clocks = clocks or set_clocks(self.clock, panel)
        warped = panel._replace(value=self.warps.apply(panel.signal, panel.value))
        scales = set_scales(self.scaling, warped, design)
        position = clocks.read(panel.subject, panel.time) / self.basis.spacing
        points = Observations(panel.subject, panel.signal, position, scales.standardize(warped))
        return Standardized(self, clocks, scales, points, self.basis.sizes(clocks.spans))


class Standardized(NamedTuple):
    """A panel in the model's terms: one segment per subject, of `sizes` splines."""

    frame: Frame
    clocks: Clocks
    scales: Scales
    points: Observations
    sizes: np.ndarray

    def position(self, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Where each time falls on its subject's knots."""
        return self.clocks.read(subject, time) / self.frame.basis.spacing

    def held(self, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
        """`position`, held at the ends of the subject's fitted range."""
        basis = self.frame.basis
        return basis.held(self.position(subject, time), self.clocks.spans[subject] / basis.spacing)

    def variance(
        self, subject: np.ndarray, signal: np.ndarray, value: np.ndarray, sd: np.ndarray
    ) -> np.ndarray:
        """Of a small error in these values, as z-scores."""
        warps = self.frame.warps
        power = warps.power[signal]
        steepness = np.where(power == 1, 1, slope(warps.measure(signal, value), power) / warps.unit[signal])
        return (sd * steepness / self.scales.scale[subject, signal]) ** 2

    def restore(self, subject: np.ndarray, signal: np.ndarray, z: np.ndarray) -> np.ndarray:
        """z-scores in the user's units."""
        return self.frame.warps.invert(signal, self.scales.restore(subject, signal, z))


def learn_frame(
    panel: Panel, design: np.ndarray, clock: ClockRule, basis: Basis, warps: Warps, mode: str
) -> Frame:
    """A frame whose scales come from the panel's transformed values."""
    warped = panel._replace(value=warps.apply(panel.signal, panel.value))
    return Frame(clock, basis, warps, learn_rule(warped, design, mode))
