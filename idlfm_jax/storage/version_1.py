"""Model files of version 1, as what version 3 would have held.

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

from idlfm_jax.auto.problem import Problem, prepare
from idlfm_jax.core.joint.link import Link
from idlfm_jax.record import Individual, Penalized, Record
from idlfm_jax.storage import autoregressions, schema, version_3
from idlfm_jax.storage.predictors import WARPS, Predictors
from idlfm_jax.storage.schema import ARRAY, NUMBER, RAGGED, TEXT, WHOLE, Arrays, fields, optional, several
from idlfm_jax.tables.terms import Terms

# What version 1 left to the code.
_HARMONICS = np.array([1, 2, 3])
_OFFSET_READINGS = 10  # a series' offset was its sum of residuals over its count plus this

_AFFORDABLE = 2**26  # numbers in the longest record's band or border
_MOST_OWNERS = 40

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
    known = {"volatility": old.volatility} if old.volatility else {}
    return _with_priors(version_3.migrated(bare, shared, link, known), shared, learned, old)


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
            spec.signals, spec.periods, spec.step, link, frame.scaling, cycles, None, interactions=False
        )
        population[record.target, 0, 0], mean = spec.mean[0], spec.mean[1:]
        levels[record.target] += spec.variance[0]
        variance = spec.variance[1:] if longest * n_curves * len(mean) < _AFFORDABLE else variance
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
        group=n_signals if together else 1,
        terms=Terms(longest * frame.splines.spacing, np.zeros(0), None, 0),
        activity=np.ones((2, n_signals)),
        fences=old.fences,
        limits=old.limits,
        without=("population",),
        predictors=predictors,
        common=old.population,
        calibration=old.calibration and SimpleNamespace(**old.calibration, extra=extra),
        **dict.fromkeys(["support", "kinds", "n_fitted", "visit_limit", "reach", "prior", "given"]),
    )


def _with_priors(record: Record, shared: Any, learned: Any, old: Any) -> Record:
    """Each subject's prior mean is its stored fit, less its covariance times the likelihood's gradient."""
    problem = prepare(record)
    panel, sizes = problem.panel, problem.standardized.sizes
    params, (n_subjects, n_signals) = shared.params, panel.shape
    basis, weights = _basis(problem), np.hstack(record.weights).T
    rows = np.flatnonzero(panel.signal == record.target)
    x = record.joint.context.predictors_at(problem, panel.where(rows))
    levels, coefficients = old.offsets.copy(), np.zeros((n_subjects, 0))
    if learned.regression:
        levels[:, record.target] += old.coefficients[:, 0]
        coefficients = old.coefficients[:, 1:]
    residuals = panel.value - levels[panel.subject, panel.signal]
    residuals -= np.vecdot(basis @ weights, record.loadings[panel.signal])
    residuals[rows] -= np.vecdot(x, coefficients[panel.subject[rows]])

    gradient = residuals / learned.noise[panel.signal]
    for curve in learned.own if shared.group > 1 or n_signals == 1 else ():
        mine = panel.signal == curve.signal
        design = sparse.hstack([size * basis[mine] for size in curve.loadings[0]], "csr")
        prior = sparse.block_diag([_precision(partials, sizes) for partials in curve.dynamics])
        information = (design.T @ design + curve.noise[0] * prior).tocsc()
        fitted = design @ spsolve(information, design.T @ residuals[mine])
        gradient[mine] = (residuals[mine] - fitted) / np.exp(2 * params.log_noise[curve.signal])

    terms = np.zeros((n_subjects, n_signals, 2))
    terms[..., 0] = levels - params.population[:, 0, 0] - params.individual[:, 0] ** 2 * panel.sums(gradient)
    pulls = np.zeros(coefficients.shape)
    np.add.at(pulls, panel.subject[rows], x * gradient[rows, None])
    variances = params.regression_sd**2 if len(params.regression_sd) else 0
    coefficients = np.c_[terms.reshape(n_subjects, -1), coefficients - params.regression - variances * pulls]

    pairs = zip(record.individuals, coefficients, strict=True)
    individuals = (one._replace(known={**(one.known or {}), "prior_coefficients": x}) for one, x in pairs)
    return version_3.with_prior_factors(record._replace(individuals=tuple(individuals)))


def _basis(problem: Problem) -> sparse.csr_array:
    """The (reading, spline) matrix, with all subjects' splines side by side."""
    frame, _, _, points, sizes = problem.standardized
    first, values = frame.splines.basis(points.position, sizes[points.segment])
    columns = np.add.outer(first + (np.cumsum(sizes) - sizes)[points.segment], np.arange(len(values)))
    starts = np.arange(len(first) + 1) * len(values)
    return sparse.csr_array((np.ravel(values, "F"), columns.ravel(), starts), (len(first), sizes.sum()))


def _precision(partials: np.ndarray, sizes: np.ndarray) -> sparse.csc_array:
    """Of one curve's weights, for all subjects. A record's first weights have shorter filters."""
    order = np.minimum(np.concatenate([np.arange(size) for size in sizes]), len(partials))
    lags = range(len(partials) + 1)
    taps = np.array([np.pad(autoregressions.polynomial(partials[:k]), (0, lags[-1] - k)) for k in lags])
    whitening = sparse.diags_array([taps[order[lag:], lag] for lag in lags], offsets=[-lag for lag in lags])
    variances = np.r_[1, np.cumprod(1 - partials**2)][order]
    return (whitening.T @ sparse.diags_array(1 / variances) @ whitening).tocsc()
