"""What only models from formats 1 to 3 have. It reaches the filter as inputs, offsets and scales."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from idlfm_jax.auto.context import Known
from idlfm_jax.auto.filtering import Smoothed
from idlfm_jax.auto.problem import Problem
from idlfm_jax.record import Record
from idlfm_jax.storage import splines
from idlfm_jax.storage.predictors import PREDICTORS, Predictors
from idlfm_jax.storage.schema import FLAG, arrays_named, fields, optional
from idlfm_jax.tables import outliers
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.repeats import averaged

SCORES = np.linspace(-3, 3, 25)  # of the normal distribution, at which a calibration has its quantiles


class Context(NamedTuple):
    """The regression on many predictors, subjects' scales, and what a subject's `known` holds.

    That can be `volatility`, `prior_coefficients` and, for `splines`, `factors`.
    """

    predictors: Predictors | None
    regression: np.ndarray  # their usual coefficients. Subjects differ in the first few
    activity: np.ndarray  # (2, signal): the usual step between readings, and how many steps that counts as
    scaling: np.ndarray  # (2, signal): how far a subject's curves, and its noise, grow with its own steps
    ends: np.ndarray  # (2, signal): of predictions
    fences: np.ndarray  # (2, signal): readings outside are wild
    weighs: bool  # whether wild readings have sites, or are left out

    def readings(self, record: Record) -> Panel:
        """Wild ones stay apart from their repeats, and a discrete signal has no place for them."""
        panel, support = record.kinds.encode(record.panel), record.support
        wild = outliers.wild(panel, self.fences)
        kept = ~wild | (self.weighs & ~support.discrete[panel.signal])
        panel = averaged(panel.where(kept), wild[kept])
        # Their sites were set for wild values that were held within reach, and for others at a level.
        reach = self.fences + 100 * np.diff(self.fences, axis=0) * [[-1], [1]]
        levels = np.array([x[[0, -1]] if len(x) else (-np.inf, np.inf) for x in support.levels]).T
        ends = np.where(outliers.wild(panel, self.fences), reach[:, panel.signal], levels[:, panel.signal])
        return panel._replace(value=panel.value.clip(*ends))

    def elapsed(self, problem: Problem, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
        """On the clocks of the splines, which skip most of a long gap."""
        return problem.standardized.clocks.read(subject, time)

    def known(self, problem: Problem, at: Panel) -> Known:
        """At points."""
        panel, terms = problem.panel.where(self._tame(problem)), problem.shared.mean.terms
        (usual, steadying), steps = self.activity, panel.sums(abs(panel.changes))
        activity = (steps / usual + steadying) / (panel.sums(panel.follows) + steadying)
        scale, noise = activity[at.subject, at.signal] ** self.scaling[:, at.signal]

        x, rows = np.zeros((len(at.time), len(self.regression))), at.signal == problem.record.target
        x[rows] = self.predictors_at(problem, at.where(rows)) * scale[rows, None]
        offset = x @ self.regression
        for rows, coefficients in _stored(problem, at.subject, "prior_coefficients"):
            of_terms, of_predictors = np.split(coefficients, [len(usual) * terms.size])
            values = terms.at(at.time[rows], self.elapsed(problem, at.subject[rows], at.time[rows]))
            offset[rows] += np.vecdot(values, of_terms.reshape(len(usual), -1)[at.signal[rows]])
            offset[rows] += x[rows] @ of_predictors
        return Known(x[:, : len(problem.shared.params.input_sd)], offset, scale, noise**-2)

    def scale(self, problem: Problem, at: Panel, z: np.ndarray, variance: np.ndarray) -> float:
        """One, for totals too."""
        return 1.0

    def bursts(self, problem: Problem, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
        """From a subject's `volatility`."""
        spread, degree = problem.shared.params.spread, problem.record.frame.splines.degree
        variance, position = np.zeros((len(time), len(spread))), problem.standardized.position(subject, time)
        for rows, volatility in _stored(problem, subject, "volatility"):
            knot = np.arange(-1, volatility.shape[1] + 1) - (degree - 1) / 2
            ratios = [np.interp(position[rows], knot, np.r_[1, x, 1]) for x in volatility]
            variance[rows] = spread**2 * (np.transpose(ratios) - 1)
        return variance

    def latent(
        self, problem: Problem, subject: np.ndarray, time: np.ndarray, found: np.ndarray
    ) -> np.ndarray:
        """The stored ones, until a subject is solved again."""
        if (rows := splines.covered(problem, subject, time)).any():
            found[rows] = splines.factors(problem, subject[rows], time[rows])
        return found

    def limits(self, record: Record) -> np.ndarray:
        """The signals' bounds, and a ceiling for those that are transformed."""
        return self.ends

    def predictors_at(self, problem: Problem, at: Panel) -> np.ndarray:
        """The (point, predictor) matrix, which has no columns if there is no regression."""
        found = np.zeros((len(at.time), len(self.regression)))
        if self.predictors:
            panel = problem.panel._replace(value=problem.raw).where(self._tame(problem))
            edges, scores = panel.edges(), self.predictors.standardize(panel, problem.record.design)
            for i in np.unique(at.subject):
                rows = at.subject == i
                found[rows] = self.predictors.at(at.time[rows], edges[i], panel.time, scores)
        return found

    def _tame(self, problem: Problem) -> np.ndarray:
        wild = outliers.wild(problem.panel._replace(value=problem.raw), self.fences)
        return ~wild | problem.record.support.discrete[problem.panel.signal]


class Calibration(NamedTuple):
    """The size of held-out errors where the model was surer and less sure. Subjects may have `widths` too."""

    sd: np.ndarray  # (2, signal): the model's, in each half
    size: np.ndarray  # (2, signal): of the errors there, over that
    shape: np.ndarray  # (signal, score): their quantiles, over that size
    extra: np.ndarray  # (signal,): a variance that is added to the model's first
    times: np.ndarray
    common: np.ndarray  # (signal, time): likewise, for the error of the common curves

    def apply(self, problem: Problem, at: Panel, found: Smoothed) -> tuple[np.ndarray, np.ndarray]:
        """A shift to the mean that the splines had, and a scale."""
        variance = (found.variance + found.noise)[len(problem.raw) :]
        low, high, size = self.sd[0, at.signal], self.sd.max(0)[at.signal], self.size[:, at.signal]
        extra = self.extra[at.signal]
        for j in np.unique(at.signal):
            extra[at.signal == j] += np.interp(at.time[at.signal == j], self.times, self.common[j])
        sd = np.sqrt(variance + extra)
        between, near = sd.clip(low, high), low * size[0]
        share = (between - low) / np.maximum(high - low, 1e-9 * high)
        error = near + (np.maximum(high * size[1], near) - near) * share
        scale = error / between * sd / np.sqrt(variance)
        for rows, widths in _stored(problem, at.subject, "widths"):
            scale[rows] *= widths[at.signal[rows]]
        shift = np.zeros(len(scale))
        if (rows := splines.covered(problem, at.subject, at.time)).any():
            shift[rows] = splines.means(problem, at.where(rows)) - found.mean[len(problem.raw) :][rows]
        return shift, scale

    def spells(self, at: Panel, period: float, *seed: int) -> float:
        """None."""
        return 1.0

    def quantiles(self, signal: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """From its table."""
        table = np.array([np.interp(scores, SCORES, row) for row in self.shape])
        return (table * np.maximum(abs(scores) / SCORES[-1], 1))[signal].T


def _stored(problem: Problem, subject: np.ndarray, key: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows of each subject that has this in its `known`, and what it has."""
    for i in np.unique(subject) if problem.record.individuals else ():
        if key in (known := problem.record.individuals[i].known or {}):
            yield np.flatnonzero(subject == i), known[key]


_ARRAYS = arrays_named("regression activity scaling ends fences")
CONTEXT = fields(Context, predictors=optional(PREDICTORS), weighs=FLAG, **_ARRAYS)
CALIBRATION = fields(Calibration, **arrays_named("sd size shape extra times common"))
