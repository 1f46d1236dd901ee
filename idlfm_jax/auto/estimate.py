"""The stages of `auto`, in order."""

from typing import Any

import numpy as np

from idlfm_jax.auto import (
    bursts,
    calibration,
    factors,
    features,
    layers,
    own,
    population,
    predictive,
    regression,
    subjects,
)
from idlfm_jax.auto.excerpts import affordable, as_lanes, excerpt, windows_of
from idlfm_jax.auto.layers import Prepared, learned
from idlfm_jax.auto.learning import Lanes, learn
from idlfm_jax.auto.search import search
from idlfm_jax.core import em
from idlfm_jax.core.loop import Status
from idlfm_jax.fitting import processes, progress
from idlfm_jax.fitting.options import Options
from idlfm_jax.record import Individuals, Learned, Record
from idlfm_jax.tables import outliers, splits
from idlfm_jax.tables.panel import Panel, lottery
from idlfm_jax.tables.windows import Windows

_SPLINES = 16_000  # in the excerpt that the shared parameters are learned from
_POOLED_SUBJECTS = 500  # enough to learn how the regression varies between subjects
_LEAST_EVIDENCE = 0.015  # in nats per reading, for the regression to be used at all


def fit(
    panel: Panel, design: np.ndarray, target: int | None, options: Options, init: Record | None
) -> Record:
    """Choose the settings, learn what subjects share from an excerpt, then solve for every subject."""
    progress.stage("choosing settings")
    record, prepared, free = _begin(panel, design, target, options, init)
    (cleaned, placed), (tol, max_iter) = prepared, options.stopping
    windows = excerpt(cleaned, placed, target, affordable(placed, _SPLINES), options.seed)

    def sample(record: Record) -> Lanes:
        return as_lanes(placed, windows, layers.remainder(record, prepared, windows.rows))

    def relearn(record: Record, tol: float, max_iter: int, turn: bool = True) -> Record:
        state, history, converged = learn(
            sample(record), layers.state_of(record), free, tol, max_iter, turn=turn
        )
        status = Status.CONVERGED if converged else Status.OUT_OF_ITERATIONS
        return _with_state(record, state, turn)._replace(history=np.array(history), status=status.label)

    progress.stage("learning the factors")
    record = relearn(_with_regression(record, prepared, windows), 5 * tol, min(max_iter, 20))
    if options.rank is None and not init:
        state, free = factors.prune(sample(record), layers.state_of(record), free)
        record = _with_state(record, state, turned=True)
    if learned(record).regression:
        record = _with_regression(record, prepared, windows_of(placed))
    record = relearn(record, tol, max_iter)

    progress.stage("solving for each subject")
    record, values, weights = subjects.with_offsets(record, prepared)
    if found := population.learn(layers.state_of(record), prepared.lanes(values), placed, weights):
        curve, share = found
        record = relearn(
            _sharing(record, population=curve, spread=np.sqrt(1 - share)), tol, max_iter, turn=False
        )
    held = splits.tickets(cleaned.where(windows.rows), target, options.seed) < 0.25
    record = _sharing(record, bursty=bursts.choose(layers.state_of(record), sample(record), held))
    record, residuals = subjects.with_weights(record, prepared)

    progress.stage("learning each signal's own variation")
    record = _sharing(record, own=own.learn_curves(cleaned, placed, residuals, options.seed))
    progress.stage("calibrating the intervals")
    return _with_calibration(record, prepared, options.seed)


def _begin(
    panel: Panel, design: np.ndarray, target: int | None, options: Options, init: Record | None
) -> tuple[Record, Prepared, np.ndarray]:
    """A record with its settings and a first state, its readings, and the loadings that may be non-zero."""
    fences = outliers.fences(panel)
    outliers.warn(panel, fences, "are left out")
    cleaned = layers.clean(panel, fences)
    if init:
        placed, free = init.frame.place(cleaned, design), init.loadings != 0
        loadings, noise, dynamics = layers.state_of(init)._replace(loadings=init.loadings)
    else:
        placed, (loadings, noise, dynamics), free, *_ = search(cleaned, design, target, options)
    rank, limits = len(dynamics), predictive.limits(cleaned, placed.frame.warps)
    shared = Learned(noise, dynamics, np.ones(rank), np.zeros(rank, bool), fences, limits)
    record = Record(
        "auto", panel, design, target, placed.frame, loadings, shared, Individuals(()), np.zeros(0), ""
    )
    return record, Prepared(cleaned, placed), free


def _sharing(record: Record, **changes: Any) -> Record:
    return record._replace(shared=learned(record)._replace(**changes))


def _with_state(record: Record, state: em.State, turned: bool) -> Record:
    """Take over EM's result. Loadings that only changed in size stay, and the size goes to `spread`."""
    record = _sharing(record, noise=state.noise, dynamics=state.dynamics)
    if turned:
        return _sharing(record._replace(loadings=state.loadings), spread=np.ones(len(state.dynamics)))
    sizes = np.maximum((record.loadings**2).sum(0), 1e-300)
    return _sharing(record, spread=abs((state.loadings * record.loadings).sum(0) / sizes))


def _with_regression(record: Record, prepared: Prepared, windows: Windows) -> Record:
    """The record with the target's regression fitted to these windows, if the evidence favours one."""
    if record.target is None or not record.loadings[record.target].any():
        return record
    panel, adopted = prepared.panel, learned(record).regression
    spec = adopted or features.choose(*prepared, record.target)
    equations = subjects.equations(record, prepared, spec, windows)
    present, counts = np.unique(
        windows.subject[windows.lane[panel.signal[windows.rows] == record.target]], return_counts=True
    )
    tickets, share = (
        lottery(panel.subjects, present),
        min(_POOLED_SUBJECTS / processes.total(len(present)), 1),
    )
    pooled = tickets <= processes.quantile(tickets, share)
    mean, variance, evidence = regression.pool(*(part[present[pooled]] for part in equations))
    if not adopted and evidence < 10 + _LEAST_EVIDENCE * processes.total(counts[pooled].sum()):
        return record
    spec = spec._replace(mean=mean, variance=variance)
    return subjects.with_coefficients(_sharing(record, regression=spec), spec, equations)


def _with_calibration(record: Record, prepared: Prepared, seed: int) -> Record:
    """Solve for the subjects again without some readings, and learn from the errors at those."""
    kept, held = map(prepared.panel.where, calibration.rehearsal(*prepared, record.target, seed))
    chosen, errors, sd = np.unique(kept.subject), np.zeros(0), np.zeros(0)
    held = held.only(chosen)
    if len(held.value):
        with processes.alone():
            trial = record._replace(panel=kept.only(chosen), design=record.design[chosen])
            trial = trial._replace(individuals=subjects.solve(trial, trial.panel, trial.design))
            again = layers.prepare(trial)
            predicted = predictive.gaussian(trial, again, held.subject, held.signal, held.time)
        warped = held._replace(value=record.frame.warps.apply(held.signal, held.value))
        errors, sd = again.placed.scales.standardize(warped) - predicted.mean, predicted.sd
    return _sharing(record, calibration=calibration.learn(held, errors, sd))
