"""Sweeps over whole subjects, which settle the sites of their intervals and outliers."""

import numpy as np

from idlfm_jax.auto import filtering, levels, streams
from idlfm_jax.auto.problem import Problem
from idlfm_jax.core.joint import link
from idlfm_jax.core.joint.link import Sites
from idlfm_jax.record import Individual
from idlfm_jax.runtime.devices import one_blas_thread
from idlfm_jax.tables import outliers

_SWEEPS = 4  # at most; each closes most of the distance that is left
_SETTLED = 3e-3  # nats a reading, by which a sweep may still move a subject's values


@one_blas_thread()
def settled(problem: Problem) -> Problem:
    """With better sites, and so levels. A subject's depend on its own readings alone."""
    found = np.hstack([np.zeros((4, 0)), *filtering.each_run(lambda part, _: swept(part), problem)])
    return problem._replace(sites=Sites(*found[:2]), rest=found[2:] if np.isfinite(found[3]).any() else None)


def individuals(problem: Problem) -> tuple[Individual, ...]:
    """Each subject with its sites, and with no weights yet."""
    sites, sizes = np.array(problem.sites), problem.standardized.sizes
    edges = np.searchsorted(problem.panel.subject, np.arange(len(sizes) + 1))

    def one(i: int) -> Individual:
        mine = sites[:, edges[i] : edges[i + 1]]
        rows = np.flatnonzero(mine[1])
        rest = np.zeros((2, 0)) if problem.rest is None else problem.rest[:, edges[i] : edges[i + 1]]
        kept = np.vstack([rows, mine[:, rows]]) if len(rows) else None
        return Individual(np.zeros((0, sizes[i])), kept, rest=rest if np.isfinite(rest[1]).any() else None)

    return tuple(map(one, range(len(sizes))))


def swept(problem: Problem) -> np.ndarray:
    """In rows, the sites of one run and then its `Problem.rest`."""
    moving, laid = np.ones(len(problem.raw), bool), None
    found = np.r_[problem.sites, _first_rest(problem) if problem.rest is None else problem.rest]
    for _ in range(_SWEEPS):
        part = problem._replace(sites=Sites(*found[:2]), rest=found[2:]).where(moving)
        laid = laid.reading(part) if laid and laid.n_readings == len(part.raw) else streams.lay(part)
        mean, variance, noise, _ = filtering.smooth(part.shared.params, laid)
        variance = variance + noise + part.stated
        rest, mean = np.array([mean, variance]) - laid.level, mean - part.panel.value
        new = link.updated(
            part.sites, part.ends.T, mean, variance, part.shared.link.leeway[part.panel.signal]
        )
        new.extra[:] *= part.inexact | outliers.are_few(part.panel, (new.extra > 0) & ~part.inexact)
        level, unknown = levels.posterior(part._replace(sites=new, rest=rest))
        rest[1, (level == 0) & (unknown == 0)] = np.inf
        found[:, moving] = np.r_[new, rest]
        before = (part.sites.shift - mean) / (part.sites.extra + variance)
        after = (new.shift - mean - level + laid.level[0]) / (new.extra + variance)
        moved = np.bincount(part.panel.subject, variance * (after - before) ** 2 / 2 - _SETTLED)
        moving[moving] = moved[part.panel.subject] > 0
        if not moving.any():
            break
    return found


def _first_rest(problem: Problem) -> np.ndarray:
    """From the mean alone. Beside levels in the state, a whole series counts as one z-score."""
    panel = problem.panel
    counts = np.where(problem.shared.levels is None, panel.sums().ravel()[panel.series], 1)
    return np.array([streams.usual(problem, panel), counts])
