"""The regression's mean and spread, solved on whole subjects with the other parameters held.

Predictors are nearly collinear, so gradient steps approach their coefficients slowly. But the likelihood is
quadratic in each subject's coefficients, and one posterior reveals that quadratic. Later steps move the mean
on, since the factors and the regression can each explain a signal that follows others, and must trade.
"""

import numpy as np

from idlfm_jax import tuning
from idlfm_jax.auto import arrays, sampling, subjects
from idlfm_jax.auto.problem import Problem, State, focused
from idlfm_jax.runtime.devices import each, fetch, on_device

_PROBE = 0.1  # any prior sd reveals the same quadratic; one near zero would lose it to rounding


def solved(problem: Problem, state: State, seed: int) -> State:
    """The state with the regression that its subjects support best, which may be all zeros.

    Subjects too long to be solved with coefficients of their own all take the mean.
    """
    params = state.params
    if not len(params.regression):
        return state
    gram, cross, subject, n_readings = _quadratics(problem, focused(problem, state), seed)
    mean, variance, found, evidence = pooled(gram, cross + gram @ params.regression)
    if not evidence > tuning.REGRESSION_GAIN * n_readings:
        return state._replace(params=params._replace(regression=0 * mean, regression_sd=mean[:0]))
    n_weights = (not problem.visit_limit) * problem.standardized.sizes.max() * len(params.dynamics)
    differ = len(problem.panel.subjects) > 1 and n_weights * len(mean) < tuning.BORDER_FLOATS
    departures = 0 * state.departures
    np.add.at(departures, subject, differ * found / np.bincount(subject)[subject, None])
    params = params._replace(regression=mean, regression_sd=np.sqrt(variance[: len(mean) * differ]))
    return state._replace(params=params, departures=departures)


def pooled(gram: np.ndarray, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The coefficients' mean and variance, by MacKay's updates, each subject's departures, and the evidence.

    The evidence is the log of the marginal likelihood over that of no regression, less a nat for each prior
    variance that is in use, as in Akaike's criterion.
    """
    variance, prior = np.full(cross.shape[1], 1e-3 if len(gram) > 1 else 1e-8), np.full(cross.shape[1], 1e-2)
    for _ in range(tuning.REGRESSION_ROUNDS):
        covariance = np.linalg.inv(gram + np.diag(1 / variance))
        gain, alone = gram @ covariance, np.einsum("ijk,ik->ij", covariance, cross)
        uncertainty = np.linalg.inv((gram - gain @ gram).sum(0) + np.diag(1 / prior))
        pull = (cross - np.einsum("ijk,ik->ij", gain, cross)).sum(0)
        mean = uncertainty @ pull
        volumes = sum(np.linalg.slogdet(x)[1].sum() for x in (covariance / variance, uncertainty / prior))
        departures, varied = alone - mean @ gain, np.einsum("ikk->k", gain)
        used = (1 - np.diag(uncertainty) / prior).clip(1e-9)
        n_used = used.sum() + np.minimum(varied, 1).sum()
        evidence = ((cross * alone).sum() + pull @ mean + volumes) / 2 - n_used
        variance = ((departures**2).sum(0) / varied.clip(1e-9)).clip(1e-8, 4) if len(gram) > 1 else variance
        # Each mean has its own prior variance, steadied by the others' so that noise cannot inflate it.
        prior = ((mean**2 + mean @ mean / used.sum() / 4) / (used + 1 / 4)).clip(1e-8, 4)
    return mean, variance, departures, evidence


def _quadratics(problem: Problem, state: State, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Each subject's log likelihood, as cross'c - c' gram c / 2 in its departure c from the mean.

    Then whose each is, as a very long record has several, and the number of the target's readings in all.
    """
    size, segments = len(state.params.regression), sampling.cut(problem, tuning.WHOLE_SPLINES, seed)
    state = state._replace(params=state.params._replace(regression_sd=np.full(size, _PROBE)))
    plan = subjects.plan(problem, state, segments)
    plan = plan[:: int(subjects.seconds(state, plan).sum() / tuning.REGRESSION_SECONDS) + 1]

    def one(k: int) -> tuple[np.ndarray, np.ndarray]:
        real, data = len(plan[k][0]), on_device(arrays.batch(problem, state, segments, *plan[k]).data, k)
        mean, covariance = subjects.posteriors(state.params, data)
        precision = np.linalg.inv(fetch(covariance.coefficients)[:real, -size:, -size:])
        cross = np.einsum("ijk,ik->ij", precision, fetch(mean.coefficients)[:real, -size:])
        return precision - np.eye(size) / _PROBE**2, cross

    gram, cross = map(np.concatenate, zip(*each(one, range(len(plan))), strict=True))
    used = np.concatenate([chosen for chosen, _ in plan])
    signal = problem.panel.signal[segments.rows[np.isin(segments.segment, used)]]
    return gram, cross, segments.subject[used], (signal == problem.target).sum()
