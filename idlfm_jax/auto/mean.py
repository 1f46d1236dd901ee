"""The mean's coefficients, from the filter's whitened columns."""

from functools import partial

import numpy as np

from idlfm_jax.auto import filtering, sites, streams
from idlfm_jax.auto.problem import Problem
from idlfm_jax.core.joint import mean
from idlfm_jax.core.joint.link import Sites
from idlfm_jax.record import Mean
from idlfm_jax.runtime.batching import padded
from idlfm_jax.tables.panel import Panel, keyed_uniform

_BLOCK = 256  # coefficients that are solved together, of whole signals; a reading's cost grows with them
_LEAST_SHARE = 0.05  # of the variance, so that factors which explain nothing are not scaled up to matter
_READINGS = 2**14  # in a block, at most. Neighbours say much the same of a slow mean


def blocks(n_signals: int, n_columns: int) -> tuple[int, int]:
    """The number of blocks, and of signals in each."""
    n_blocks = -(-n_signals // max(_BLOCK // n_columns, 1))
    return n_blocks, -(-n_signals // n_blocks)


def solved(problem: Problem, seed: int) -> Problem:
    """With the mean that is best for the covariances as they stand."""
    shared, panel = problem.shared, problem.panel
    (n_signals, n_columns), (group, scale) = shared.mean.coefficients.shape, _priors(problem)
    n_blocks, size = blocks(n_signals, n_columns)
    coefficients = np.zeros((n_blocks * size, n_columns))
    coefficients[:n_signals] = shared.mean.coefficients
    coefficients[:n_signals, 0] += shared.params.intercept
    # On this scale, what the usual reading shows is as likely to come from the factors as to be its own.
    share = np.average((shared.params.loadings**2).sum(1), weights=panel.signal_sums())
    loadings = padded([shared.params.loadings], n_blocks * size) / np.sqrt(share + _LEAST_SHARE)
    loadings = loadings.reshape(n_blocks, size, -1)
    scale, counts, roots = np.tile(scale, size), panel.signal_sums(), []
    in_a_run = max(len(panel.time), _READINGS) // 4 + 1  # four runs, since most readings are not kept

    def gram(k: int, part: Problem, _: Panel) -> np.ndarray:
        rows = np.flatnonzero(part.panel.signal // size == k)
        mine = part.panel.where(rows)
        chance = keyed_uniform(mine.subjects, mine.subject, mine.time, seed)
        kept = rows[chance < _READINGS / size / counts[mine.signal]]
        if len(problem.record.history) and part.inexact[kept].any():  # a first site leans towards zero
            better = np.array(part.sites)
            better[:, kept] = sites.swept(part.where(kept))[:2]
            part = part._replace(sites=Sites(*better))
        laid = streams.lay(part, kept=kept)
        columns = np.eye(size)[laid.signal % size][:, :, None] * laid.columns.whole()[:, None]
        columns = laid.spread(columns.reshape(len(columns), len(scale)) * scale)
        return filtering.gram(shared.params, laid, columns)

    for k, block in enumerate(coefficients.reshape(n_blocks, -1)):
        found = np.sum(filtering.each_run(partial(gram, k), problem, size=in_a_run), axis=0)
        information, now = found[1:, 1:], block / np.where(scale > 0, scale, np.inf)
        score = found[0, 1:] + information @ now
        best, covariance = mean.solve(information, score, group, loadings[k] @ loadings[k].T)
        variances, directions = np.linalg.eigh(covariance * np.outer(scale, scale))
        block[:] = best * scale
        roots.append(directions * np.sqrt(variances.clip(0)))
    intercept, coefficients[:, 0] = coefficients[:n_signals, 0].copy(), 0
    found = Mean(shared.mean.terms, coefficients[:n_signals], np.array(roots))
    return problem.sharing(mean=found, params=shared.params._replace(intercept=intercept))


def errors(found: Mean, shocks: np.ndarray) -> np.ndarray:
    """(signal, column, draw) errors in the coefficients, from (block, direction, draw) standard shocks."""
    n_signals, n_columns = found.coefficients.shape
    return (found.root @ shocks).reshape(-1, n_columns, shocks.shape[2])[:n_signals]


def _priors(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Each column's group, and its sd where the group's is one. An sd of zero leaves the column out.

    For each covariate there is a group for the level, each cycle's waves, and each clock's line and bends.
    """
    terms, n_covariates = problem.shared.mean.terms, 1 + problem.record.design.shape[1]
    cycle, harmonic = terms.cycles()
    bends, n_others = np.ones(terms.n_bends, int), (terms.calendar is not None) * (1 + terms.n_bends)
    group = np.r_[0, 1, 5 + cycle.repeat(2), 2 * bends, np.r_[3, 4 * bends][:n_others]]
    has_line = "population" not in problem.shared.asked.without
    scale = np.r_[1, has_line, 1 / harmonic.repeat(2), np.ones(terms.n_bends + n_others)]
    group = (group + (group.max() + 1) * np.arange(n_covariates)[:, None]).ravel()
    return group, np.tile(scale, n_covariates)
