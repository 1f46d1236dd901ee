"""Subjects' levels, as far as they are not states of the filter.

That is all of them where signals are very many, since a state for each would swamp the filter. Otherwise it
is those that are outliers under the states' normal prior, which would hold a newcomer to what others showed.

The levels and the filter take turns (belief propagation). The filter says what the rest of the model makes
of each reading, and what it misses goes to the levels. In turn each reading enters the filter less the level
that the other readings imply, and with that level's variance as extra noise.
"""

import numpy as np

from idlfm_jax.auto.directions import principal
from idlfm_jax.auto.problem import Problem
from idlfm_jax.core.joint import link
from idlfm_jax.record import Levels
from idlfm_jax.tables.panel import Panel

_LEAST_INFORMATION = 0.1  # one over a variance. A series with less, such as a lone outlier, shapes no prior


def learned(problem: Problem) -> Problem:
    """With a prior for the levels that matches the moments of the series' means."""
    panel, (error, precision) = problem.panel, _evidence(problem)
    information = panel.sums(precision)
    means = panel.sums(precision * error) / information.clip(1e-12)
    seen, x = information > _LEAST_INFORMATION, _design(problem)
    ridge = np.diag(np.r_[1e-9, np.ones(x.shape[1] - 1)])
    gram = np.einsum("ij,ia,ib->jab", seen, x, x) + ridge
    coefficients = np.linalg.solve(gram, ((seen * means).T @ x)[..., None])[..., 0].T
    offsets = seen * (means - x @ coefficients)
    subject, signal = np.nonzero(seen)
    _, directions, n_strong = principal(subject, signal, offsets[seen], len(panel.signals))
    # A mean varies by its level and by its own error. Equal levels among few subjects are no guarantee.
    count, errors = seen.sum(0), seen / information.clip(_LEAST_INFORMATION)
    total = (offsets**2).sum(0) / (count - x.shape[1]).clip(1)
    own = total - (directions[:, :n_strong] ** 2).sum(1) - errors.sum(0) / count.clip(1)
    sd = np.sqrt(own.clip(0) + 1 / count.clip(1) ** 2)
    return problem.sharing(levels=Levels(coefficients, directions[:, :n_strong], sd))


def posterior(problem: Problem, at: Panel | None = None, seen: np.ndarray | bool = True) -> np.ndarray:
    """In rows, the level's mean and variance: at each reading, from the others `seen`, and then `at`."""
    panel, prior = problem.panel, problem.shared.levels
    at = panel.where(slice(0)) if at is None else at
    subject, signal = np.r_[panel.subject, at.subject], np.r_[panel.signal, at.signal]
    if (prior is None and problem.rest is None) or not len(subject):
        return np.zeros((2, len(subject)))
    design, size = _design(problem), len(panel.signals)
    coefficients, loadings, sd = prior or (np.zeros((design.shape[1], size)), np.zeros((size, 0)), 0)
    # Only a run's own subjects are solved.
    subjects, n = slice(subject.min(), subject.max() + 1), len(panel.time)
    expected, series = design[subjects] @ coefficients, (subject - subjects.start) * size + signal
    error, precision = _evidence(problem)
    precision = precision * seen
    score = precision * (error - expected.ravel()[series[:n]])
    information, scores = (
        np.bincount(series[:n], x, expected.size).reshape(expected.shape) for x in (precision, score)
    )
    # A mean that is an outlier loses the prior's pull, as an outlying reading loses its weight.
    error_variance = 1 / information.clip(1e-12)
    own = sd**2 + link.outlying(scores * error_variance, sd**2 + (loadings**2).sum(1) + error_variance)
    # First the directions that signals share, and then what is each signal's own.
    left, outer = 1 / (1 + information * own), np.einsum("ja,jb->jab", loadings, loadings)
    covariance = np.linalg.inv(np.eye(outer.shape[1]) + np.tensordot(left * information, outer, 1))
    shared = np.vecdot(covariance, ((left * scores) @ loadings)[:, None]) @ loadings.T
    mean = (left * (shared + own * scores)).ravel()[series]
    variance = (left * own + left**2 * np.tensordot(covariance, outer, ((1, 2), (1, 2)))).ravel()[series]
    if prior is None:  # the states hold a level's error
        return np.array([mean, 0 * variance])
    others = (1 - precision * variance[:n]).clip(1e-9)
    mean[:n], variance[:n] = (mean[:n] - variance[:n] * score) / others, variance[:n] / others
    return np.array([expected.ravel()[series] + mean, variance])


def _evidence(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """What each reading says its level is, and how precisely. Before any filtering, it goes by z-scores."""
    mean, variance = (0, 1) if problem.rest is None else problem.rest
    return problem.panel.value + problem.sites.shift - mean, 1 / (variance + problem.sites.extra)


def _design(problem: Problem) -> np.ndarray:
    return np.c_[np.ones(len(problem.record.design)), problem.record.design]
