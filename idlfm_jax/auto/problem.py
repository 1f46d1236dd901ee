"""The two records that every step of the default passes on: a fixed `Problem`, and the `State` of its fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from idlfm_jax import tuning
from idlfm_jax.core import intervals, joint, misfits, priors
from idlfm_jax.core.intervals import Sites
from idlfm_jax.core.joint.learning import LeftOut
from idlfm_jax.record import Common, Individual, Record
from idlfm_jax.tables import outliers, pieces
from idlfm_jax.tables.curves import Splines
from idlfm_jax.tables.frame import Standardized
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.predictors import Predictors
from idlfm_jax.tables.repeats import averaged
from idlfm_jax.tables.segments import Segments
from idlfm_jax.tables.terms import Terms


class Problem(NamedTuple):
    """The usable readings in the model's terms, and the settings that learning leaves alone."""

    panel: Panel
    design: np.ndarray  # (subject, covariate)
    target: int | None
    standardized: Standardized
    ends: np.ndarray  # (2, reading): of its interval, from its z-score; both zero if it is exact
    stated: np.ndarray  # the variance of each reading's stated error
    wild: np.ndarray  # which readings lie outside the fences
    places: np.ndarray | None  # (reading, 2): on the knots, of its start and end, if any is a window
    lanes: int  # that those take
    activity: np.ndarray  # (subject, signal)
    terms: Terms
    predictors: Predictors | None
    predicting: tuple[np.ndarray, ...]  # the edges, times and scores of the readings that they are made of
    individuals: tuple[Individual, ...]
    group: int  # these are as in `record.Joint`
    horizon: int
    visit_limit: int
    reach: float  # likewise, or infinite
    prior: Callable  # the user's, or the default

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
        spec = self.predictors
        if spec is None or not len(time):
            return np.zeros((len(time), spec.size if spec else 0))
        runs = np.split(np.arange(len(time)), np.flatnonzero(np.diff(subject)) + 1)
        edges, times, scores = self.predicting
        return np.concatenate([spec.at(time[run], edges[subject[run[0]]], times, scores) for run in runs])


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
    panel, wild = _usable(record)
    panel, rows, found = record.support.encode(panel)
    standardized = record.frame.standardize(panel, record.design)
    z, (subject, signal) = standardized.points.value, (panel.subject[rows], panel.signal[rows])
    ends, sites = np.zeros((2, 2, len(z)))
    ends[:, rows] = found / standardized.scales.scale[subject, signal]
    stored = [individual.sites for individual in record.individuals if individual.sites is not None]
    usual = shared.params.population[signal, 0, 0] - z[rows]
    sites[:, rows] = np.hstack(stored) if stored else intervals.matching(ends[:, rows], usual, 1.0)
    tame, reach = ~wild if wild.any() else slice(None), shared.reach or np.inf
    if not record.individuals:  # until the other readings have had their say, a z-score alone must judge
        sites[1, wild] = misfits.slack(LeftOut(z[wild], np.ones(wild.sum())), reach)
    firsts = np.searchsorted(panel.subject, range(len(record.individuals)))
    for first, individual in zip(firsts, record.individuals, strict=True):
        if individual.misfits is not None:
            sites[1, first + individual.misfits[0].astype(int)] = individual.misfits[1]
    spec, plain = shared.predictors, panel.where(tame)
    problem = Problem(
        panel,
        record.design,
        record.target,
        standardized,
        ends,
        np.zeros(len(z)) if panel.sd is None else standardized.variance(*panel[3:5], panel.value, panel.sd),
        wild,
        *_places(panel, standardized),
        shared.activity.of(plain, z[tame]),
        shared.terms,
        spec,
        (plain.edges(), plain.time, spec.standardize(plain, record.design)) if spec else (),
        record.individuals,
        shared.group,
        shared.horizon,
        shared.visit_limit or 0,
        reach,
        shared.prior or joint.log_prior,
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


def _usable(record: Record) -> tuple[Panel, np.ndarray]:
    """The readings, with repeats averaged, and which are wild. A discrete signal has no place for those."""
    panel, fences = record.kinds.encode(record.panel), record.joint.fences
    wild = outliers.wild(panel, fences)
    if record.joint.reach is None or not wild.any():
        panel = averaged(panel.where(~wild) if wild.any() else panel)
        return panel, np.zeros(len(panel.time), bool)
    kept = ~(wild & record.support.discrete[panel.signal])
    panel = averaged(panel.where(kept), wild[kept])
    # So far out, a reading has no weight left, and further out its square could overflow.
    wild, margin = outliers.wild(panel, fences), 100 * np.diff(fences, axis=0)[0, panel.signal]
    held = panel.value.clip(fences[0, panel.signal] - margin, fences[1, panel.signal] + margin)
    return panel._replace(value=np.where(wild, held, panel.value)), wild


def _places(panel: Panel, standardized: Standardized) -> tuple[np.ndarray | None, int]:
    if not panel.lengths.any():
        return None, 0
    halves = np.outer(panel.lengths, [-0.5, 0.5]) / standardized.frame.splines.spacing
    places = (standardized.points.position[:, None] + halves).clip(0)
    lanes = pieces.lanes(panel.subject, *pieces.intervals(places))
    if lanes.max() >= tuning.MAX_LANES:
        raise ValueError(
            f"More than {tuning.MAX_LANES} windows overlap, as at {panel.describe(int(lanes.argmax()))}. "
            "Keep only every so many of a rolling window's readings: its neighbours say much the same."
        )
    return places, max(lanes.max() + 1, 1)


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
