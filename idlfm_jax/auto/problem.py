"""The two records that every step of the default passes on: a fixed `Problem`, and the `State` of its fit."""

from typing import NamedTuple

import numpy as np

from idlfm_jax import tuning
from idlfm_jax.core import intervals, joint, priors
from idlfm_jax.core.intervals import Sites
from idlfm_jax.record import Common, Individual, Record
from idlfm_jax.tables import outliers
from idlfm_jax.tables.curves import Splines
from idlfm_jax.tables.frame import Standardized
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.predictors import Predictors
from idlfm_jax.tables.segments import Segments
from idlfm_jax.tables.terms import Terms


class Problem(NamedTuple):
    """The usable readings in the model's terms, and the settings that learning leaves alone."""

    panel: Panel
    design: np.ndarray  # (subject, covariate)
    target: int | None
    standardized: Standardized
    edges: np.ndarray  # the panel's
    ends: np.ndarray  # (2, reading): of its interval, from its z-score; both zero if it is exact
    activity: np.ndarray  # (subject, signal)
    terms: Terms
    predictors: Predictors | None
    predictor_scores: np.ndarray | None  # of each reading
    individuals: tuple[Individual, ...]
    group: int  # these three are as in `record.Joint`
    horizon: int
    visit_limit: int

    @property
    def splines(self) -> Splines:
        """The knots. Their spacing is the unit of time of all dynamics, for visits too."""
        return self.standardized.frame.splines

    @property
    def inexact(self) -> np.ndarray:
        """Which readings are intervals."""
        return self.ends[0] < self.ends[1]

    def whole(self, before: np.ndarray | int = 0, after: np.ndarray | int = 0) -> Segments:
        """A segment for each subject, lengthened by so many knots, which a stationary prior allows."""
        rows, everyone = np.arange(len(self.panel.time)), np.arange(len(self.panel.subjects))
        spans = (self.standardized.sizes - self.splines.degree + before + after) * self.splines.spacing
        return Segments(rows, self.panel.subject, everyone, 0 * spans - before * self.splines.spacing, spans)

    def predictors_at(self, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
        """The (point, predictor) matrix, which has no columns if there is no regression."""
        spec, scores = self.predictors, self.predictor_scores
        if spec is None or scores is None or not len(time):
            return np.zeros((len(time), spec.size if spec else 0))
        runs = np.split(np.arange(len(time)), np.flatnonzero(np.diff(subject)) + 1)
        return np.concatenate(
            [spec.at(time[run], self.edges[subject[run[0]]], self.panel.time, scores) for run in runs]
        )


class State(NamedTuple):
    """What has been learned so far."""

    params: joint.Params
    power: np.ndarray  # of each signal's transform. Only learning lets it differ from the problem's
    own: np.ndarray  # the signal of each own curve
    common: Common | None
    sites: Sites  # of each reading
    departures: np.ndarray  # (subject, predictor): from the mean regression; steps hold them fixed
    rate: float  # at which learning goes on
    history: np.ndarray
    status: str

    @property
    def rank(self) -> int:
        """The number of factors."""
        return self.params.loadings.shape[1]


def prepare(record: Record) -> tuple[Problem, State]:
    """Clean and standardize a record's readings."""
    shared = record.joint
    panel, rows, found = record.support.encode(outliers.clean(record.panel, shared.fences))
    standardized = record.frame.standardize(panel, record.design)
    z, (subject, signal) = standardized.points.value, (panel.subject[rows], panel.signal[rows])
    ends, sites = np.zeros((2, 2, len(z)))
    ends[:, rows] = found / standardized.scales.scale[subject, signal]
    stored = [individual.sites for individual in record.individuals if individual.sites is not None]
    usual = shared.params.population[signal, 0, 0] - z[rows]
    sites[:, rows] = np.hstack(stored) if stored else intervals.matching(ends[:, rows], usual, 1.0)
    problem = Problem(
        panel,
        record.design,
        record.target,
        standardized,
        panel.edges(),
        ends,
        shared.activity.of(panel, z),
        shared.terms,
        shared.predictors,
        shared.predictors.standardize(panel, record.design) if shared.predictors else None,
        record.individuals,
        shared.group,
        shared.horizon,
        shared.visit_limit or 0,
    )
    return problem, State(
        shared.params,
        record.frame.warps.power,
        shared.own,
        shared.common,
        Sites(*sites),
        np.zeros((len(panel.subjects), len(shared.params.regression))),
        tuning.RESUMING_RATE,
        record.history,
        record.status,
    )


def groups(problem: Problem, state: State) -> list[np.ndarray]:
    """The signals, in the groups whose own curves are solved together. The first also has those with none."""
    owners, size = np.unique(state.own), problem.group
    later = np.split(owners, range(size, len(owners), size))[1:]
    return [np.setdiff1d(np.arange(len(problem.panel.signals)), owners[size:]), *later]


def focused(problem: Problem, state: State, signals: np.ndarray | None = None) -> State:
    """As one of the `groups` sees it, for which the others' own curves are noise. By default the first."""
    params, kept = state.params, np.isin(state.own, groups(problem, state)[0] if signals is None else signals)
    if kept.all():
        return state
    variances = priors.spline_variance(priors.constrained(params.dynamics), problem.splines.degree)
    hidden = ~kept * params.own**2 * (params.spread**2 * variances)[state.rank :]
    noise = np.exp(2 * params.log_noise) + np.bincount(state.own, hidden, len(params.log_noise))
    state = state._replace(params=params._replace(log_noise=np.log(noise) / 2))
    return with_curves(state, np.arange(state.rank), kept)


def with_curves(state: State, factors: np.ndarray, own: np.ndarray) -> State:
    """With only these factors, in this order, and these own curves."""
    params, common = state.params, state.common
    curves = np.r_[factors, state.rank + np.flatnonzero(own)]
    params = params._replace(
        loadings=params.loadings[:, factors],
        factor_levels=params.factor_levels[factors],
        own=params.own[own],
        dynamics=params.dynamics[curves],
        spread=params.spread[curves],
    )
    common = common and common._replace(mean=common.mean[factors])
    return state._replace(params=params, own=state.own[own], common=common)


def without_regression(params: joint.Params) -> joint.Params:
    """With no predictors."""
    return params._replace(regression=params.regression[:0], regression_sd=params.regression_sd[:0])
