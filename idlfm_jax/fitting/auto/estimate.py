"""Fit the default model: learn its cheap parts, simplify, add what its errors call for, and learn again."""

from functools import partial

import numpy as np

from idlfm_jax.core.joint.learning import Transform
from idlfm_jax.fitting import progress, thresholds
from idlfm_jax.fitting.auto import (
    bursts,
    calibration,
    common,
    leaving_out,
    regression,
    structure,
    subjects,
    units,
)
from idlfm_jax.fitting.auto.cohort import Cohort, groups, place
from idlfm_jax.fitting.auto.excerpts import batched
from idlfm_jax.fitting.auto.learning import Fit
from idlfm_jax.fitting.auto.simplifying import coarsened, pruned
from idlfm_jax.fitting.auto.start import standardizing, start
from idlfm_jax.fitting.devices import one_blas_thread
from idlfm_jax.fitting.options import Options
from idlfm_jax.record import Individual, Record
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.predictors import Predictors
from idlfm_jax.tables.support import Support


@one_blas_thread()
def fit(
    panel: Panel,
    design: np.ndarray,
    target: int | None,
    fences: np.ndarray,
    support: Support,
    options: Options,
    init: Record | None,
) -> Record:
    """What the subjects of this panel share, with no individuals yet."""
    progress.stage("learning what subjects share")
    if init:
        options = options._replace(without=init.joint.without)
        cohort = place(init._replace(panel=panel, design=design, individuals=()).sharing(fences=fences))
        fit = Fit.of(cohort, *batched(cohort, thresholds.LONG_WINDOW, options.seed), options)
        fit = fit.learned(thresholds.RESUMING_RATE)
    else:
        fit = _from_scratch(*start(panel, design, target, fences, support, options), options)

    fit = fit._replace(cohort=regression.solved(fit.cohort, options.seed))
    cohort = fit.cohort
    if options.has("calibration"):
        progress.stage("calibrating the intervals")
        excerpts = (fit.excerpt(signals, settling=True) for signals in groups(cohort.record.joint))
        cohort = cohort.sharing(calibration=calibration.learn(excerpts))
    if not init:
        cohort = structure.tidied(cohort, prune=options.rank is None)
        if options.has("bursts") and not fit.shape.dense:
            cohort = cohort.sharing(bursty=bursts.choose(cohort, options.seed))
    return cohort.record.sharing(
        limits=units.limits(cohort.panel, cohort.record.frame.warps, cohort.record.support)
    )


@one_blas_thread()
def individuals(record: Record) -> tuple[Individual, ...]:
    """What conditioning on each of the record's subjects needs, with all that they share held fixed."""
    cohort, everyone = place(record._replace(individuals=())), range(len(record.panel.subjects))
    differ, widths = record.joint.calibration and record.joint.calibration.widths, [None for _ in everyone]
    if differ or len(cohort.sites.rows):
        cohort, left_out = leaving_out.settled(cohort)
        widths = list(calibration.subjects_widths(cohort, left_out)) if differ else widths
    volatility = bursts.volatilities(cohort)
    weights = [np.zeros((0, size)) for size in cohort.placed.sizes]
    rows, _, shift, slack = cohort.sites
    sites = np.hsplit(np.stack([shift, slack]), np.searchsorted(cohort.panel.subject[rows], everyone[1:]))
    return tuple(
        Individual(weights[i], volatility.get(i), sites=sites[i] if sites[i].size else None, widths=widths[i])
        for i in everyone
    )


@one_blas_thread()
def with_weights(record: Record) -> Record:
    """The record with every subject's weights. They cost as much as a prediction, which does not use them."""
    lacking = np.flatnonzero([not len(weights) for weights in record.weights])
    if not len(lacking):
        return record
    found, solved = subjects.weights(place(record.only(lacking))), list(record.individuals)
    for k, i in enumerate(lacking):
        solved[i] = solved[i]._replace(weights=found[k])
    return record._replace(individuals=tuple(solved))


def _from_scratch(record: Record, transform: Transform, options: Options) -> Fit:
    cohort = place(record)
    values = record.frame.warps.measure(cohort.panel.signal, cohort.panel.value)
    fit = Fit(cohort, transform, values, *batched(cohort, thresholds.WINDOW, options.seed), options)
    fit = fit.learned(thresholds.LATER_RATE if fit.shape.dense else thresholds.FIRST_RATE, roughly=True)
    spec = _predictors(fit)
    fit = pruned(coarsened(fit, regressed=bool(spec)), regressed=bool(spec))
    if larger := _grown(fit, spec):
        progress.stage("learning the added parts")
        # Subjects' own coefficients would stand in for all that is slow in a short window.
        windows = batched(larger, thresholds.LONG_WINDOW, options.seed)
        fit = Fit(larger, fit.transform, values, *windows, options)
        fit = fit.learned(thresholds.LATER_RATE, roughly=bool(spec))
    fit = _settled(fit)
    # Each number of factors is a compilation, so subjects are solved with the last, and windows keep theirs.
    final = structure.tidied(fit.cohort, prune=options.rank is None)
    if options.has("population") and (sharing := common.learn(final)):
        fit = fit._replace(cohort=structure.with_idle_factors(sharing, fit.cohort.record.loadings.shape[1]))
    elif larger:
        return fit
    return fit.learned(thresholds.RESUMING_RATE, finely=True)


def _predictors(fit: Fit) -> Predictors | None:
    """What the target should be regressed on, if anything."""
    cohort, target = fit.cohort, fit.cohort.record.target
    if target is None or not fit.options.has("regression"):
        return None
    # The rarer the target, the more windows it takes to see as much of it.
    n_readings = (cohort.panel.signal[fit.windows.rows] == target).sum()
    rarity = len(fit.windows.start) * fit.shape.basis / max(n_readings, 1)
    n_splines = int(min(thresholds.MONITORED_SPLINES * rarity, thresholds.REGRESSION_SPLINES))
    return structure.regression(cohort, target, fit.evidence(n_splines), partial(fit.gaps, n_splines))


def _grown(fit: Fit, spec: Predictors | None) -> Cohort | None:
    """The cohort with own curves, the regression and subjects' own cycles, or None if it needs none."""
    cohort = before = structure.tidied(fit.cohort, prune=fit.options.rank is None)
    periods = structure.cycles(cohort)
    if fit.options.has("own") and not len(cohort.record.joint.own):
        signals = structure.persistent(cohort, fit.evidence())
        if spec:
            # Factors serve all signals alike. A slow and a fast curve serve the one that matters.
            signals = np.union1d(signals, np.array([cohort.record.target]))
            cohort = structure.with_own_curves(cohort, np.array([cohort.record.target]), 0.98)
        cohort = structure.with_own_curves(cohort, signals, 0.8) if len(signals) else cohort
    if spec:
        cohort = structure.with_regression(cohort, spec._replace(cycles=periods))
    else:
        cohort = structure.with_cycles(cohort, len(periods))
    return None if cohort is before else cohort


def _settled(fit: Fit) -> Fit:
    """Write the learned transform into the frame, whose z-scores are final from here on."""
    record = fit.cohort.record
    power = np.round(fit.transform.power * 50) / 50  # so that 0.995 is no transform
    transform = fit.transform._replace(power=power)
    warps, scaling = standardizing(record.frame.warps, transform, record.design.shape[1])
    cohort = place(record._replace(frame=record.frame._replace(warps=warps, scaling=scaling)))
    return Fit.of(cohort._replace(sites=fit.cohort.sites), fit.windows, fit.shape, fit.options)
