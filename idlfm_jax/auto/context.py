"""What the model takes as known of a subject at a time, beside the mean: its clock, and its inputs."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from idlfm_jax import tuning
from idlfm_jax.auto.problem import Problem
from idlfm_jax.auto.streams import usual
from idlfm_jax.record import Record
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.repeats import averaged
from idlfm_jax.tables.series import lined_up
from idlfm_jax.tables.terms import waves

_SCORES = ndtri((np.arange(16) + 0.5) / 16)  # equally likely, for a mean over a normal distribution


class Known(NamedTuple):
    """At some points. A number stands for all of them."""

    inputs: np.ndarray  # (point, input): each subject has its own coefficients of these
    offset: np.ndarray | float = 0.0  # is added to the mean
    scale: np.ndarray | float = 1.0  # multiplies the curves
    weight: np.ndarray | float = 1.0  # divides the noise variance


class Companions(NamedTuple):
    """The signals on which each subject's target has a regression of its own.

    Loadings give the link between signals that is usual, and the mean the usual course. These inputs let a
    subject depart from both. A migration brings a class of its own, with the same methods.
    """

    signals: np.ndarray
    cycles: np.ndarray  # the periods of the waves among the inputs
    follows_mean: bool = False  # whether the mean is one too, so that a subject can have more of it, or less

    @property
    def n_inputs(self) -> int:
        """Two for each signal, so that a link can bend at the subject's level, and two for each cycle."""
        return 2 * (len(self.signals) + len(self.cycles)) + self.follows_mean

    def readings(self, record: Record) -> Panel:
        """What the model reads: rates for totals, two signals for an angle, and one mean for repeats."""
        return averaged(record.kinds.encode(record.panel))

    def elapsed(self, problem: Problem, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
        """The time since each subject's record began."""
        return time - problem.standardized.clocks.entry[subject]

    def known(self, problem: Problem, at: Panel) -> Known:
        """A signal is taken as straight lines between its readings, which fade to its level in long gaps."""
        inputs, rows = np.zeros((len(at.time), self.n_inputs)), at.signal == problem.record.target
        if self.n_inputs and rows.any():
            found = [waves(at.time[rows], self.cycles, at.timeline.zone)]
            heeded = problem.panel.where(problem.heeded)
            subject, place, others = lined_up(heeded, at.where(rows), problem.shared.period, self.signals)
            for series in others.values():
                value, say = series.between(subject, place), series.nearest(place)[1]
                sizes = np.bincount(series.subject[2:-2], abs(series.value[2:-2]), len(series.counts))
                found.append(
                    say[:, None] * np.c_[value, abs(value) - (sizes / series.counts.clip(1))[subject]]
                )
            if self.follows_mean:
                found.append(usual(problem, at.where(rows))[:, None])
            inputs[rows] = np.hstack(found)
        return Known(inputs)

    def scale(self, problem: Problem, at: Panel, z: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Of the errors about these z-scores: one, but a total's grow where it is higher than usual."""
        shared, scale = problem.shared, np.ones(len(z))
        floor = shared.support.bounds[0]
        height = shared.link.values(np.arange(len(floor)), np.zeros(len(floor))) - floor
        rows = (shared.kinds.summed & np.isfinite(floor) & (height > 0))[at.signal]
        some, sd = at.where(rows), np.sqrt(variance[rows])
        level = problem.values(some, z[rows] + sd * _SCORES[:, None]).mean(0) - floor[some.signal]
        scale[rows] = (level / height[some.signal]).clip(1) ** (tuning.TWEEDIE / 2)
        return scale

    def bursts(self, problem: Problem, subject: np.ndarray, time: np.ndarray) -> np.ndarray | float:
        """The variance that is added to the factors' `Moment.unknown`: none."""
        return 0.0

    def latent(
        self, problem: Problem, subject: np.ndarray, time: np.ndarray, found: np.ndarray
    ) -> np.ndarray:
        """The factors that are shown: those that the filter `found`."""
        return found

    def limits(self, record: Record) -> np.ndarray:
        """The lowest and the highest value of each signal's predictions: its bounds."""
        return record.support.bounds
