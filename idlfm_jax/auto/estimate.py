"""Fit the default model: start, learn and calibrate. Then solve for each subject."""

import numpy as np

from idlfm_jax import tuning
from idlfm_jax.auto import bursts, calibration, common, leaving_out, priors, regression, subjects, units
from idlfm_jax.auto.learning import learn
from idlfm_jax.auto.problem import Problem, State, focused, prepare, with_curves, without_regression
from idlfm_jax.auto.start import step_sizes
from idlfm_jax.core.spectral import upright
from idlfm_jax.options import Options
from idlfm_jax.record import Individual, Record
from idlfm_jax.runtime import progress
from idlfm_jax.runtime.devices import one_blas_thread


@one_blas_thread()
def fit(record: Record, options: Options) -> Record:
    """What the subjects share, from a `start` or a `resumed` model. It has no individuals yet."""
    progress.stage("learning what subjects share")
    if init := bool(record.status):
        options = options._replace(without=record.joint.without, transform=False)
    record = record.sharing(prior=options.prior or record.joint.prior, given=False)
    if prior := record.joint.prior:
        priors.check(prior, record.joint.params)
    (problem, state), (tol, max_iter), seed = prepare(record), options.stopping, options.seed

    def learned(record: Record, problem: Problem, state: State, tol: float) -> tuple[Record, Problem, State]:
        """After a run of learning, whose powers the readings are then standardized with."""
        state = learn(problem, state, step_sizes(record, state, options), tol, max_iter, seed)
        power = np.where(state.power > tuning.NO_TRANSFORM, 1, state.power)
        record = record._replace(frame=record.frame.with_powers(power))
        return record, prepare(record)[0], state._replace(power=record.frame.warps.power)

    # Given rough curves, the common curves and the regression have closed forms, which are faster than steps.
    if not init:
        state = state._replace(rate=tuning.FIRST_RATE)
        record, problem, state = learned(record, problem, state, max(tol, tuning.ROUGH_PROGRESS))
        state = common.solved(problem, state) if options.has("population") else state
    record, problem, state = learned(record, problem, regression.solved(problem, state, seed), tol)

    progress.stage("calibrating the intervals")
    support = record.support
    calibrated = calibration.learn(problem, state, support, seed) if options.has("calibration") else None
    bursty = record.joint.bursty
    if not state.params.regression.any():
        state = state._replace(params=without_regression(state.params))
    if not init:
        if not (prior and options.rank):  # or else the prior may tell the curves apart by their places
            state = _without_idle_curves(state, keep_rank=options.rank is not None)
        bursty = bursts.found(problem, state) if options.has("bursts") else np.zeros(state.rank, bool)
    return record._replace(history=state.history, status=state.status).sharing(
        params=state.params,
        own=state.own,
        common=state.common,
        predictors=problem.predictors if len(state.params.regression) else None,
        calibration=calibrated,
        bursty=bursty,
        firmness=prior and priors.firmness(prior, focused(problem, state).params),
        limits=units.limits(problem.panel.where(~problem.wild), record.frame.warps, support),
    )


@one_blas_thread()
def individuals(record: Record) -> tuple[Individual, ...]:
    """What conditioning on each of the record's subjects needs, with all that they share held fixed."""
    problem, state = prepare(record._replace(individuals=()))
    state, left_out = leaving_out.settled(problem, state)
    differ = record.joint.calibration and record.joint.calibration.widths
    widths = calibration.subjects_widths(problem, state, differ, left_out) if differ else None
    volatility, sites = bursts.volatilities(problem, state, record.joint.bursty), np.array(state.sites)
    edges, inexact = problem.panel.edges()[:, [0, -1]], problem.inexact

    def one(i: int) -> Individual:
        rows = slice(*edges[i])
        of_intervals, slack = sites[:, rows][:, inexact[rows]], sites[1, rows] * ~inexact[rows]
        return Individual(
            np.zeros((0, problem.standardized.sizes[i])),
            volatility.get(i),
            sites=of_intervals if of_intervals.size else None,
            widths=None if widths is None else widths[i],
            misfits=np.array([np.flatnonzero(slack), slack[slack > 0]]) if slack.any() else None,
        )

    return tuple(map(one, range(len(edges))))


@one_blas_thread()
def with_weights(record: Record) -> Record:
    """The record with every subject's weights. They cost as much as a prediction, which does not use them."""
    lacking = np.flatnonzero([not len(weights) for weights in record.weights])
    if not len(lacking):
        return record
    found, solved = subjects.weights(*prepare(record.only(lacking))), list(record.individuals)
    for k, i in enumerate(lacking):
        solved[i] = solved[i]._replace(weights=found[k])
    return record._replace(individuals=tuple(solved))


@one_blas_thread()
def factors(record: Record, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The (point, rank) factors at these very times. Past a record's ends they hold their edge values."""
    (problem, state), order = prepare(record), np.argsort(subject, kind="stable")
    start, stop = problem.standardized.clocks.start, problem.standardized.clocks.stop
    held = time.clip(start[subject], stop[subject])
    return subjects.factors(problem, state, subject[order], held[order])[np.argsort(order)]


def _without_idle_curves(state: State, *, keep_rank: bool) -> State:
    """Less what the prior has shrunk to nothing, and with the factors upright and sorted by size."""
    params = state.params
    signs = np.where((upright(state.params.loadings) == state.params.loadings).all(0), 1, -1)
    noise, order = np.exp(2 * params.log_noise), np.argsort(-(params.loadings**2).sum(0), kind="stable")
    strength = (params.loadings**2 / noise[:, None]).sum(0) * (1 + params.factor_levels**2)
    factors = order[keep_rank | (strength[order] > tuning.IDLE) | (order == order[0])]
    mean = state.common and state.common._replace(mean=state.common.mean * signs[:, None])
    state = state._replace(params=params._replace(loadings=params.loadings * signs), common=mean)
    return with_curves(state, factors, params.own**2 / noise[state.own] > tuning.IDLE)
