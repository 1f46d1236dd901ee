"""The stages of `auto`, in order."""

from typing import Any

import numpy as np

from idlfm_jax.auto import (
    bursts,
    calibration,
    features,
    layers,
    own,
    population,
    predictive,
    regression,
    search,
)
from idlfm_jax.auto.layers import Prepared, learned
from idlfm_jax.auto.learning import Lanes, learn
from idlfm_jax.auto.smoothing import Smoothed, smooth
from idlfm_jax.core import em
from idlfm_jax.core.loop import Status
from idlfm_jax.data import outliers, splits
from idlfm_jax.data.lanes import Windows
from idlfm_jax.data.panel import Panel, lottery
from idlfm_jax.options import Options
from idlfm_jax.record import Individuals, Learned, Record
from idlfm_jax.runtime import processes, progress

_LEARNING_SPLINES = 16_000
_POOLED_SUBJECTS = 500  # enough to learn how the regression varies between subjects
_LEAST_EVIDENCE = 0.015  # in nats per reading, for the regression to be used at all


def fit(
    panel: Panel, design: np.ndarray, target: int | None, options: Options, init: Record | None
) -> Record:
    """Choose the settings, learn what subjects share from an excerpt, then solve for every subject."""
    fences = outliers.fences(panel)
    outliers.warn(panel, fences, "are left out")
    cleaned = layers.clean(panel, fences)
    if init:
        placed = init.frame.place(cleaned, design)
        state, free = layers.state_of(init)._replace(loadings=init.loadings), init.loadings != 0
    else:
        progress.stage("choosing settings")
        placed, state, free, *_ = search.search(cleaned, design, target, options)
    prepared, (tol, max_iter) = Prepared(cleaned, placed), options.stopping
    windows = search.excerpt(cleaned, placed, target, _LEARNING_SPLINES, options.seed)
    limits = predictive.limits(cleaned, placed.frame.warps)
    shared = Learned(state.noise, state.dynamics, np.ones(1), np.zeros(1, bool), fences, limits)
    record = Record(
        "auto", panel, design, target, placed.frame, state.loadings, shared, Individuals(()), np.zeros(0), ""
    )

    def sample(record: Record) -> Lanes:
        return search.as_lanes(placed, windows, layers.remainder(record, prepared))

    def relearn(record: Record, tol: float, max_iter: int, turn: bool = True) -> Record:
        run = learn(sample(record), layers.state_of(record), free, tol, max_iter, turn=turn)
        status = Status.CONVERGED if run.converged else Status.OUT_OF_ITERATIONS
        return _with_state(record, run.state, turn)._replace(
            history=np.array(run.history), status=status.label
        )

    progress.stage("learning the factors")
    record = relearn(_with_regression(record, prepared, windows), 5 * tol, min(max_iter, 20))
    if options.rank is None and not init:
        state, free = search.prune(sample(record), layers.state_of(record), free)
        record = _with_state(record, state, True)
    if learned(record).regression:
        record = _with_regression(record, prepared, search.windows_of(placed))
    record = relearn(record, tol, max_iter)

    progress.stage("solving for each subject")
    record, values, smoothed = _with_offsets(record, prepared)
    if found := population.learn(layers.state_of(record), prepared.lanes(values), placed, smoothed.weights):
        record = relearn(
            _sharing(record, population=found[0], spread=np.sqrt(1 - found[1])), tol, max_iter, turn=False
        )
    held = splits.tickets(cleaned, target, options.seed)[windows.rows] < 0.25
    record = _sharing(record, bursty=bursts.choose(layers.state_of(record), sample(record), held))
    record, residuals = _with_weights(record, prepared)

    progress.stage("learning each signal's own variation")
    record = _sharing(record, own=own.learn_curves(cleaned, placed, residuals, options.seed))
    progress.stage("calibrating the intervals")
    return _with_calibration(record, prepared, options.seed)


def individuals(record: Record, panel: Panel, design: np.ndarray) -> Individuals:
    """Solve for these subjects, given everything that is shared."""
    record = record._replace(panel=panel, design=design, individuals=Individuals(()))
    prepared, spec = layers.prepare(record), learned(record).regression
    if spec:
        equations = _equations(record, prepared, search.windows_of(prepared.placed))
        record = record._replace(
            individuals=Individuals((), None, *regression.individual(equations, spec.mean, spec.variance))
        )
    return _with_weights(_with_offsets(record, prepared)[0], prepared)[0].individuals


def _with_state(record: Record, state: em.State, turn: bool) -> Record:
    loadings, noise, dynamics = map(np.asarray, state)
    record = _sharing(record, noise=noise, dynamics=dynamics)
    if turn:
        return _sharing(record._replace(loadings=loadings), spread=np.ones(len(dynamics)))
    spread = (loadings * record.loadings).sum(0) / np.maximum((record.loadings**2).sum(0), 1e-300)
    return _sharing(record, spread=abs(spread))


def _equations(record: Record, prepared: Prepared, windows: Windows) -> regression.Equations:
    (panel, placed), spec = prepared, learned(record).regression
    assert spec
    assert record.target is not None
    values = layers.remainder(record._replace(individuals=Individuals(())), prepared)
    rows = windows.rows[panel.signal[windows.rows] == record.target]
    x = features.build(spec, panel, placed.points.value, panel.subject[rows], panel.time[rows])
    data = search.as_lanes(placed, windows, values)
    return regression.equations(
        layers.state_of(record), data, windows.subject, len(panel.subjects), record.target, x
    )


def _with_regression(record: Record, prepared: Prepared, windows: Windows) -> Record:
    """The record with the target's regression fitted to these windows, if the evidence favours one."""
    if record.target is None or not record.loadings[record.target].any():
        return record
    spec = learned(record).regression or features.choose(*prepared, record.target)
    equations = _equations(_sharing(record, regression=spec), prepared, windows)
    present = np.flatnonzero(equations.gram[:, 0, 0] > 0)
    tickets = lottery(prepared.panel.subjects, present)
    some = present[
        tickets <= processes.quantile(tickets, min(_POOLED_SUBJECTS / processes.total(len(present)), 1))
    ]
    mean, variance, evidence = regression.pool(
        regression.Equations(equations.gram[some], equations.cross[some])
    )
    n_readings = processes.total(
        np.isin(windows.subject, some)[windows.lane]
        @ (1.0 * (prepared.panel.signal[windows.rows] == record.target))
    )
    if evidence < 10 + _LEAST_EVIDENCE * n_readings and not learned(record).regression:
        return record
    shared = learned(record)._replace(regression=spec._replace(mean=mean, variance=variance))
    return record._replace(
        shared=shared, individuals=Individuals((), None, *regression.individual(equations, mean, variance))
    )


def _with_offsets(record: Record, prepared: Prepared) -> tuple[Record, np.ndarray, Smoothed]:
    """Move each series' mean residual into its offset: a plain mean over a gappy signal is biased."""
    panel, values = prepared.panel, layers.remainder(record, prepared)
    smoothed = smooth(layers.state_of(record), prepared.lanes(values), prepared.placed.points)
    centred = np.diag(record.frame.scaling.between) > 0
    offsets = centred * panel.sums(values - smoothed.mean) / (panel.sums() + 10)
    record = record._replace(individuals=record.individuals._replace(offsets=offsets))
    return record, values - offsets[panel.subject, panel.signal], smoothed


def _with_weights(record: Record, prepared: Prepared) -> tuple[Record, np.ndarray]:
    """The record with its posterior mean weights, and the factors' residuals at the readings."""
    shared, values = learned(record), layers.remainder(record, prepared)
    data = bursts.adapt(layers.state_of(record), prepared.lanes(values), shared.bursty)
    mean, _, departures = smooth(layers.state_of(record), data, data.points)
    weights = tuple(
        shared.spread[:, None] * w
        + (population.weights_for(shared.population, prepared.placed, i) if shared.population else 0)
        for i, w in enumerate(departures)
    )
    return record._replace(
        individuals=record.individuals._replace(weights=weights, volatility=data.volatility)
    ), values - mean


def _with_calibration(record: Record, prepared: Prepared, seed: int) -> Record:
    """Solve for the subjects again without some readings, and learn from the errors at those."""
    kept, held = (
        prepared.panel.where(rows) for rows in calibration.rehearsal(*prepared, record.target, seed)
    )
    chosen, errors, sd = np.unique(kept.subject), np.zeros(0), np.zeros(0)
    held = held.only(chosen)
    if len(held.value):
        with processes.alone():
            trial = record._replace(panel=kept.only(chosen), design=record.design[chosen])
            trial = trial._replace(individuals=individuals(trial, trial.panel, trial.design))
            again = layers.prepare(trial)
            predicted = predictive.gaussian(trial, again, held.subject, held.signal, held.time)
        z = again.placed.scales.standardize(
            held._replace(value=record.frame.warps.apply(held.signal, held.value))
        )
        errors, sd = z - predicted.mean, predicted.sd
    return _sharing(record, calibration=calibration.learn(held, errors, sd))


def _sharing(record: Record, **changes: Any) -> Record:
    return record._replace(shared=learned(record)._replace(**changes))
