"""The whole way from a user's times and units to the model's, and back."""

from typing import NamedTuple

import numpy as np

from idlfm_jax.tables.clock import ClockRule, Clocks, set_clocks
from idlfm_jax.tables.curves import Basis, Observations, Splines
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.scales import ScaleRule, Scales, set_scales


class Frame(NamedTuple):
    """The rules, shared by all subjects, that place a reading on the knots as a z-score."""

    clock: ClockRule
    basis: Basis
    scaling: ScaleRule

    @property
    def splines(self) -> Splines:
        """The basis on which `auto` shows its factors."""
        assert isinstance(self.basis, Splines)
        return self.basis

    def standardize(self, panel: Panel, design: np.ndarray, clocks: Clocks | None = None) -> "Standardized":
        """Apply the rules to some subjects."""
        clocks = clocks or set_clocks(self.clock, panel)
        scales = set_scales(self.scaling, panel, design)
        position = clocks.read(panel.subject, panel.time) / self.basis.spacing
        points = Observations(panel.subject, panel.signal, position, scales.standardize(panel))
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

    def restore(self, subject: np.ndarray, signal: np.ndarray, z: np.ndarray) -> np.ndarray:
        """z-scores in the user's units."""
        return self.scales.restore(subject, signal, z)
