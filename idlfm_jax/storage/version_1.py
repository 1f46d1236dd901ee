"""Model files of version 1, as what version 3 would have held.

The `auto` of that version had the joint model's parts, but fitted each to what the others had left. Its
shared parameters carry over as they are. A subject's levels and coefficients become its prior means, and its
own curves are fitted to what is left, as they were.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from idlfm_jax.core.joint.link import Link
from idlfm_jax.record import Individual, Penalized, Record
from idlfm_jax.storage import schema, version_3
from idlfm_jax.storage.predictors import WARPS, Predictors
from idlfm_jax.storage.schema import ARRAY, NUMBER, RAGGED, TEXT, WHOLE, Arrays, fields, optional, several
from idlfm_jax.storage.splines import with_solutions
from idlfm_jax.tables.terms import Terms

# What version 1 left to the code.
_HARMONICS = np.array([1, 2, 3])
_OFFSET_READINGS = 10  # a series' offset was its sum of residuals over its count plus this

_REGRESSION = schema.arrays_named("signals periods cycles mean variance")
_LEARNED = fields(
    SimpleNamespace,
    **schema.arrays_named("noise dynamics spread fences limits"),
    calibration=optional(fields(dict, sd=ARRAY, quantiles=ARRAY)),
    population=optional(fields(SimpleNamespace, start=NUMBER, mean=ARRAY, variance=ARRAY)),
    regression=optional(fields(SimpleNamespace, step=NUMBER, **_REGRESSION)),
    own=several(fields(SimpleNamespace, signal=WHOLE, loadings=ARRAY, noise=ARRAY, dynamics=ARRAY)),
)
_INDIVIDUALS = fields(
    SimpleNamespace,
    weights=RAGGED,
    offsets=optional(ARRAY),
    coefficients=optional(ARRAY),
    volatility=optional(RAGGED),
)


def read(stored: dict, arrays: Arrays) -> Record:
    """The record of a header's `record`."""
    loadings, old = arrays[stored["loadings"]], _INDIVIDUALS.read(stored["individuals"], arrays)
    individuals = tuple(map(Individual, old.weights))
    record = fields(dict, **schema.EVERY_VERSION).read(stored, arrays) | {"individuals": individuals}
    if record["method"] != "auto":
        penalty = fields(dict, penalty=NUMBER, kind=TEXT).read(stored["shared"], arrays)
        return Record(**record, shared=Penalized(loadings, **penalty))
    learned = _LEARNED.read(stored["shared"], arrays)
    bare = Record(**record, shared=Penalized(loadings, 0.0, ""))
    link = WARPS.read(stored["frame"]["warps"], arrays)
    shared = _joint(bare, learned, link)
    levels = np.stack([old.offsets, 0 * old.offsets], axis=2)
    coefficients = np.zeros((len(levels), 0))
    if learned.regression:
        levels[:, bare.target, 0] += old.coefficients[:, 0]
        coefficients = old.coefficients[:, 1:] - shared.params.regression
    departures = np.c_[(levels - shared.params.population[:, 0]).reshape(len(levels), -1), coefficients]
    known = {"prior_coefficients": list(departures), "volatility": old.volatility or [None] * len(levels)}
    return with_solutions(version_3.migrated(bare, shared, link, known), shared, only_curves=True)


def _joint(record: Record, old: Any, link: Link) -> SimpleNamespace:
    """The shared parameters as those of one model."""
    (n_signals, rank), noise, frame = record.loadings.shape, old.noise.copy(), record.frame
    own, sizes, dynamics, extra = [], [], [old.dynamics], np.zeros(n_signals)
    for curve in old.own:
        # Residuals are smaller than errors, so the variances of what was fitted to them were raised to match.
        raised = max(noise[curve.signal] / ((curve.loadings**2).sum() + curve.noise[0]), 1)
        # The factors' variance at the readings was added to the own curves', though their errors cancel
        # by about this much in the joint model.
        extra[curve.signal] = 0.7 * noise[curve.signal] * (1 - 1 / raised)
        noise[curve.signal] = raised * curve.noise[0]
        own += [curve.signal] * curve.loadings.size
        sizes += list(np.sqrt(raised) * curve.loadings[0])
        dynamics.append(curve.dynamics)

    population = np.zeros((n_signals, 1 + record.design.shape[1], 2))
    levels = (np.diag(frame.scaling.between) > 0) * noise / _OFFSET_READINGS
    predictors, mean, variance = None, np.zeros(0), np.zeros(0)
    if spec := old.regression:
        cycles = (spec.cycles[:, None] / _HARMONICS).ravel()
        predictors = Predictors(
            spec.signals, spec.periods, spec.step, link, frame.scaling, cycles, None, interactions=False
        )
        population[record.target, 0, 0], mean = spec.mean[0], spec.mean[1:]
        levels[record.target] += spec.variance[0]
        variance = spec.variance[1:]
    params = SimpleNamespace(
        loadings=record.loadings,
        own=np.array(sizes, float),
        dynamics=np.concatenate(dynamics),
        spread=np.r_[old.spread, np.ones(len(own))],
        log_noise=np.log(noise) / 2,
        scaling=np.zeros((2, n_signals)),
        population=population,
        individual=np.sqrt(levels)[:, None],
        linked=np.zeros((n_signals, 1, 0)),
        factor_levels=np.zeros(rank),
        regression=mean,
        regression_sd=np.sqrt(variance),
    )
    return SimpleNamespace(
        params=params,
        own=np.array(own, int),
        terms=Terms(max(w.shape[1] for w in record.weights) * frame.splines.spacing, np.zeros(0), None, 0),
        activity=np.ones((2, n_signals)),
        fences=old.fences,
        limits=old.limits,
        without=("population",),
        predictors=predictors,
        common=old.population,
        calibration=old.calibration and SimpleNamespace(**old.calibration, extra=extra),
        **dict.fromkeys(["support", "kinds", "n_fitted", "visit_limit", "reach", "prior", "given"]),
    )
