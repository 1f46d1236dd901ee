"""Sweeps over whole subjects, which settle the sites of their intervals and outliers."""

import numpy as np

from idlfm_jax.auto import filtering, streams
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
    """With better sites. A subject's depend on its own readings alone."""
    found = filtering.each_run(lambda part, _: swept(part), problem)
    return problem._replace(sites=Sites(*np.hstack([np.zeros((2, 0)), *found])))


def individuals(problem: Problem) -> tuple[Individual, ...]:
    """Each subject with its sites, and with no weights yet."""
    sites, sizes = np.array(problem.sites), problem.standardized.sizes
    edges = np.searchsorted(problem.panel.subject, np.arange(len(sizes) + 1))

    def one(i: int) -> Individual:
        mine = sites[:, edges[i] : edges[i + 1]]
        rows = np.flatnonzero(mine[1])
        return Individual(np.zeros((0, sizes[i])), np.vstack([rows, mine[:, rows]]) if len(rows) else None)

    return tuple(map(one, range(len(sizes))))


def swept(problem: Problem) -> np.ndarray:
    """The (2, reading) sites of one run."""
    sites, moving, laid = np.array(problem.sites), np.ones(len(problem.raw), bool), None
    for _ in range(_SWEEPS):
        part = problem._replace(sites=Sites(*sites)).where(moving)
        laid = laid.reading(part) if laid and laid.n_readings == len(part.raw) else streams.lay(part)
        mean, variance, noise, _ = filtering.smooth(part.shared.params, laid)
        mean, variance = mean - part.panel.value, variance + noise + part.stated
        new = link.updated(
            part.sites, part.ends.T, mean, variance, part.shared.link.leeway[part.panel.signal]
        )
        new.extra[:] *= part.inexact | outliers.are_few(part.panel, (new.extra > 0) & ~part.inexact)
        sites[:, moving] = new
        before, after = ((x.shift - mean) / (x.extra + variance) for x in (part.sites, new))
        moved = np.bincount(part.panel.subject, variance * (after - before) ** 2 / 2 - _SETTLED)
        moving[moving] = moved[part.panel.subject] > 0
        if not moving.any():
            break
    return sites
