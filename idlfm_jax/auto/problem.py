"""A record's readings, prepared once for the filter."""

from typing import NamedTuple

import numpy as np

from idlfm_jax.core.joint import link
from idlfm_jax.core.joint.link import Sites
from idlfm_jax.record import Joint, Record
from idlfm_jax.tables import outliers
from idlfm_jax.tables.clock import set_clocks
from idlfm_jax.tables.frame import Standardized
from idlfm_jax.tables.panel import Panel

_NO_SAY = 10  # an outlier's extra variance, in z-scores, with which it counts for next to nothing


class Problem(NamedTuple):
    """Some or all of a record's readings in the model's terms. Subjects keep the record's codes."""

    record: Record
    standardized: Standardized  # the subjects' clocks and scales
    panel: Panel  # its values are z-scores, and its `sd` is in them too
    raw: np.ndarray  # the values before the link
    ends: np.ndarray  # (reading, 2): as in `link.updated`
    sites: Sites
    # (2, reading), for `levels`: the left-out mean and variance of each z-score less its level. An infinite
    # variance marks a series whose level is all in the filter's state
    rest: np.ndarray | None = None

    @property
    def shared(self) -> Joint:
        """What the subjects share."""
        return self.record.joint

    @property
    def inexact(self) -> np.ndarray:
        """Which readings are intervals."""
        return self.ends[:, 0] < self.ends[:, 1]

    @property
    def heeded(self) -> np.ndarray:
        """Which readings their sites leave some say. The others enter no summary or input, and are named."""
        return self.inexact | (self.sites.extra < _NO_SAY)

    @property
    def stated(self) -> np.ndarray | float:
        """The variance of the readings' stated errors."""
        return 0.0 if self.panel.sd is None else self.panel.sd**2

    def where(self, rows: np.ndarray | slice) -> "Problem":
        """Some of the readings."""
        sites = Sites(*(x[rows] for x in self.sites))
        rest = None if self.rest is None else self.rest[:, rows]
        return Problem(*self[:2], self.panel.where(rows), self.raw[rows], self.ends[rows], sites, rest)

    def sharing(self, **changes: object) -> "Problem":
        """With some of what the subjects share replaced."""
        return self._replace(record=self.record.sharing(**changes))

    def values(self, at: Panel, z: np.ndarray) -> np.ndarray:
        """Undo the link, for z-scores along the last axis, and keep the values within their bounds."""
        values = self.shared.link.values(at.signal, self.standardized.restore(at.subject, at.signal, z))
        limits = self.shared.context.limits(self.record)[:, at.signal]
        return values.clip(*np.where(self.beyond(at), [[-np.inf], [np.inf]], limits))

    def beyond(self, at: Panel) -> np.ndarray:
        """Which points may pass their bounds or levels, below and above. Those give way to readings."""
        # A discrete signal's reading is exact only beyond its levels, whose scores lie about zero.
        support = self.shared.support
        limits = np.where(support.discrete, 0, self.shared.context.limits(self.record))
        (low, high), exact = limits[:, self.panel.signal], self.heeded & ~self.inexact
        sides = self.raw < low, self.raw > high
        below, above = (np.isin(at.series, self.panel.series[exact & side]) for side in sides)
        return np.array([below, above | support.is_open[at.signal]])

    def steepness(self, at: Panel, values: np.ndarray) -> np.ndarray:
        """How fast the z-scores grow with these values."""
        scale = self.standardized.scales.scale[at.subject, at.signal]
        return self.shared.link.derivative(at.signal, values) / scale


def prepare(record: Record) -> Problem:
    """With the sites that the record's individuals hold, or else with first guesses at them."""
    problem = linked(record, *encoded(record))
    if not record.individuals:
        return with_first_sites(problem)
    firsts, rest = np.searchsorted(problem.panel.subject, range(len(record.individuals))), None
    for first, individual in zip(firsts, record.individuals, strict=True):
        if individual.sites is not None:
            rows = first + individual.sites[0].astype(int)
            problem.sites.shift[rows], problem.sites.extra[rows] = individual.sites[1:]
        if individual.rest is not None:
            rest = np.tile([[0], [np.inf]], len(problem.raw)) if rest is None else rest
            rest[:, first : first + individual.rest.shape[1]] = individual.rest
    return problem._replace(rest=rest)


def encoded(record: Record) -> tuple[Panel, np.ndarray]:
    """The readings before the link, with scores for levels, and their `ends`."""
    return record.support.encode(record.joint.context.readings(record))


def relinked(problem: Problem, record: Record) -> Problem:
    """The same readings under another record's link, with first sites."""
    steepness = problem.steepness(problem.panel, problem.raw)
    sd = None if problem.panel.sd is None else problem.panel.sd / steepness
    panel = problem.panel._replace(value=problem.raw, sd=sd)
    found = linked(record, panel, problem.ends / steepness[:, None])
    return with_first_sites(found._replace(rest=problem.rest))


def linked(record: Record, panel: Panel, ends: np.ndarray) -> Problem:
    """`encoded` readings as z-scores under the record's link. Their sites are zero."""
    frame, scores = record.frame, panel._replace(value=record.joint.link.scores(panel.signal, panel.value))
    counted = scores.where(_outlying(record, scores) < _NO_SAY) if frame.scaling.mode == "robust" else scores
    standardized = frame.standardize(counted, record.design, set_clocks(frame.clock, panel))
    scores = scores._replace(
        value=standardized.scales.standardize(scores).clip(-link.FARTHEST, link.FARTHEST)
    )
    problem = Problem(record, standardized, scores, panel.value, ends, Sites(*np.zeros(ends.T.shape)))
    steepness = problem.steepness(panel, panel.value)
    sd = None if panel.sd is None else panel.sd * steepness
    return problem._replace(panel=scores._replace(sd=sd), ends=ends * steepness[:, None])


def with_first_sites(problem: Problem) -> Problem:
    """With the sites that the z-scores alone suggest."""
    z, inexact = problem.panel.value, problem.inexact
    shift, extra = np.zeros(len(z)), _outlying(problem.record, problem.panel)
    shift[inexact], extra[inexact] = link.matching(problem.ends[inexact].T, -z[inexact], 1.0)
    return problem._replace(sites=Sites(shift, extra))


def _outlying(record: Record, scores: Panel) -> np.ndarray:
    """Each reading's extra variance, if it were judged by its z-score alone."""
    extra = link.outlying(
        scores.value.clip(-link.FARTHEST, link.FARTHEST), 1 + record.joint.link.leeway[scores.signal]
    )
    return extra * outliers.are_few(scores, extra > 0)
