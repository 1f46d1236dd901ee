"""Model files of version 1, as today's records.

The `auto` of that version had the joint model's parts, but fitted each to what the others had left. Its
shared parameters carry over as they are. Conditioning on them jointly would move its predictions, so each
subject also gets a prior mean of its own: the one under which the joint posterior mean is the stored fit. A
subject loses it once `fold_in` or `fit` solves for it again.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from idlfm_jax.auto.arrays import centre
from idlfm_jax.auto.problem import Problem, prepare
from idlfm_jax.core import joint, priors
from idlfm_jax.record import Calibration, Common, Individual, Joint, Penalized, Record
from idlfm_jax.storage import models
from idlfm_jax.storage.models import ARRAY, NUMBER, TEXT, WHOLE, Arrays, Kind, fields, optional, several
from idlfm_jax.tables.activity import Activity
from idlfm_jax.tables.predictors import Predictors
from idlfm_jax.tables.terms import Terms

# What version 1 left to the code.
_HORIZON = 512
_SCORES = np.linspace(-3, 3, 25)
_HARMONICS = np.array([1, 2, 3])
_LAGS, _WINDOWS = (-3, -2, -1, 1, 2, 3), (-36, -9, 9, 36)
_OFFSET_READINGS = 10  # a series' offset was its sum of residuals over its count plus this

_AFFORDABLE = 2**26  # numbers in the longest record's band or border
_MOST_OWNERS = 40

_RAGGED = Kind(ARRAY.write, models.ragged)
_LEARNED = fields(
    SimpleNamespace,
    **dict.fromkeys(["noise", "dynamics", "spread", "bursty", "fences", "limits"], ARRAY),
    calibration=optional(fields(dict, sd=ARRAY, quantiles=ARRAY)),
    population=optional(fields(Common, start=NUMBER, mean=ARRAY, variance=ARRAY)),
    regression=optional(
        fields(
            SimpleNamespace,
            step=NUMBER,
            **dict.fromkeys(["signals", "periods", "cycles", "mean", "variance"], ARRAY),
        )
    ),
    own=several(fields(SimpleNamespace, signal=WHOLE, loadings=ARRAY, noise=ARRAY, dynamics=ARRAY)),
)
_INDIVIDUALS = fields(
    SimpleNamespace,
    weights=_RAGGED,
    offsets=optional(ARRAY),
    coefficients=optional(ARRAY),
    volatility=optional(_RAGGED),
)


def read(stored: dict, arrays: Arrays) -> Record:
    """The record of a header's `record`."""
    loadings, old = arrays[stored["loadings"]], _INDIVIDUALS.read(stored["individuals"], arrays)
    individuals = tuple(map(Individual, old.weights, old.volatility or [None] * len(old.weights)))
    record = fields(dict, **models.EVERY_VERSION).read(stored, arrays) | {"individuals": individuals}
    if record["method"] != "auto":
        penalty = fields(dict, penalty=NUMBER, kind=TEXT).read(stored["shared"], arrays)
        return Record(**record, shared=Penalized(loadings, **penalty))
    learned = _LEARNED.read(stored["shared"], arrays)
    bare = models.consistent(Record(**record, shared=Penalized(loadings, 0.0, "")))
    return _with_priors(bare._replace(shared=_joint(bare, learned)), learned, old)


def _joint(record: Record, old: Any) -> Joint:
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

    # Beyond what can be solved at once, each signal's own curves are solved beside the factors alone.
    longest, width = max(w.shape[1] for w in record.weights), frame.splines.degree + 1
    together = len(old.own) <= _MOST_OWNERS and longest * width * (rank + len(own)) ** 2 < _AFFORDABLE
    n_curves = rank + (len(own) if together else 2)

    population = np.zeros((n_signals, 1 + record.design.shape[1], 2))
    levels = (np.diag(frame.scaling.between) > 0) * noise / _OFFSET_READINGS
    predictors, mean, variance = None, np.zeros(0), np.zeros(0)
    if spec := old.regression:
        cycles = (spec.cycles[:, None] / _HARMONICS).ravel()
        predictors = Predictors(
            spec.signals, spec.periods, spec.step, frame.warps, frame.scaling, cycles, None
        )
        predictors = predictors._replace(lags=_LAGS, windows=_WINDOWS, interactions=False)
        population[record.target, 0, 0], mean = spec.mean[0], spec.mean[1:]
        levels[record.target] += spec.variance[0]
        variance = spec.variance[1:] if longest * n_curves * len(mean) < _AFFORDABLE else variance
    params = joint.Params(
        loadings=record.loadings,
        own=np.array(sizes, float),
        dynamics=priors.unconstrained(np.concatenate(dynamics)),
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
    return Joint(
        params=params,
        own=np.array(own, int),
        group=n_signals if together else 1,
        terms=Terms(longest * frame.splines.spacing, np.zeros(0), None, 0),
        activity=Activity(np.ones(n_signals), np.ones(n_signals)),
        bursty=old.bursty,
        fences=old.fences,
        limits=old.limits,
        horizon=_HORIZON,
        without=("scales", "population"),
        predictors=predictors,
        common=old.population,
        calibration=old.calibration and Calibration(**old.calibration, scores=_SCORES, extra=extra),
    )


def _with_priors(record: Record, learned: Any, old: Any) -> Record:
    """Each subject's prior mean is its stored fit, less the prior covariance times the likelihood's slope."""
    problem, state = prepare(record)
    panel, sizes = problem.panel, problem.standardized.sizes
    params, (n_subjects, n_signals) = record.joint.params, panel.shape
    basis, weights = _basis(problem), np.hstack(record.weights).T
    rows = np.flatnonzero(panel.signal == record.target)
    x = problem.predictors_at(panel.subject[rows], panel.time[rows])
    levels, coefficients = old.offsets.copy(), np.zeros((n_subjects, 0))
    if learned.regression:
        levels[:, record.target] += old.coefficients[:, 0]
        coefficients = old.coefficients[:, 1:]
    residuals = problem.standardized.points.value - levels[panel.subject, panel.signal]
    residuals -= np.vecdot(basis @ weights, record.loadings[panel.signal])
    residuals[rows] -= np.vecdot(x, coefficients[panel.subject[rows]])

    slope = residuals / learned.noise[panel.signal]
    for curve in learned.own if record.joint.group > 1 or n_signals == 1 else ():
        mine = panel.signal == curve.signal
        design = sparse.hstack([size * basis[mine] for size in curve.loadings[0]], "csr")
        prior = sparse.block_diag([_precision(partials, sizes, 1.0) for partials in curve.dynamics])
        fitted = design @ spsolve(
            (design.T @ design + curve.noise[0] * prior).tocsc(), design.T @ residuals[mine]
        )
        slope[mine] = (residuals[mine] - fitted) / np.exp(2 * params.log_noise[curve.signal])

    volatility = np.hstack(old.volatility) if old.volatility else np.ones(weights.T.shape)
    for r, partials in enumerate(priors.constrained(params.dynamics[: weights.shape[1]])):
        pull = basis.T @ (slope * record.loadings[panel.signal, r])
        weights[:, r] -= params.spread[r] ** 2 * spsolve(_precision(partials, sizes, volatility[r]), pull)
    terms = np.zeros((n_subjects, n_signals, 2))
    terms[..., 0] = (
        levels
        - params.population[:, 0, 0]
        - (params.individual[:, 0] ** 2 + joint.model.LEAST_VARIANCE) * panel.sums(slope)
    )
    pulls = np.zeros(coefficients.shape)
    np.add.at(pulls, panel.subject[rows], x * slope[rows, None])
    variances = params.regression_sd**2 + joint.model.LEAST_VARIANCE if len(params.regression_sd) else 0
    coefficients = np.c_[terms.reshape(n_subjects, -1), coefficients - params.regression - variances * pulls]

    individuals = (
        individual._replace(
            prior_weights=w.T - centre(problem, state, i, 0, len(w)), prior_coefficients=coefficients[i]
        )
        for i, (individual, w) in enumerate(
            zip(record.individuals, np.split(weights, np.cumsum(sizes)[:-1]), strict=True)
        )
    )
    return record._replace(individuals=tuple(individuals))


def _basis(problem: Problem) -> sparse.csr_array:
    """The (reading, spline) matrix, with all subjects' splines side by side."""
    standardized, subject = problem.standardized, problem.panel.subject
    first, values = standardized.frame.splines.basis(
        standardized.points.position, standardized.sizes[subject]
    )
    columns = (first + (np.cumsum(standardized.sizes) - standardized.sizes)[subject])[:, None] + np.arange(
        len(values)
    )
    starts = np.arange(len(first) + 1) * len(values)
    return sparse.csr_array(
        (np.ravel(values, "F"), columns.ravel(), starts), (len(first), standardized.sizes.sum())
    )


def _precision(partials: np.ndarray, sizes: np.ndarray, volatility: np.ndarray | float) -> sparse.csc_array:
    """Of one curve's weights, for all subjects. A record's first weights have shorter filters."""
    order = np.minimum(np.concatenate([np.arange(size) for size in sizes]), len(partials))
    taps = np.array(
        [np.pad(priors.polynomial(partials[:k]), (0, len(partials) - k)) for k in range(len(partials) + 1)]
    )
    lags = range(len(partials) + 1)
    whitening = sparse.diags_array([taps[order[lag:], lag] for lag in lags], offsets=[-lag for lag in lags])
    variances = np.r_[1, np.cumprod(1 - partials**2)][order] * volatility
    return (whitening.T @ sparse.diags_array(1 / variances) @ whitening).tocsc()
