"""The subjects' factors: at any times, and as weights of splines."""

import numpy as np

from idlfm_jax.auto import filtering, streams
from idlfm_jax.auto.problem import Problem, prepare
from idlfm_jax.core.joint import kernels
from idlfm_jax.record import Record
from idlfm_jax.runtime.devices import compiled, fetch, one_blas_thread
from idlfm_jax.tables.panel import Panel


def states(problem: Problem, subject: np.ndarray, time: np.ndarray, order: int = 1) -> np.ndarray:
    """The (point, order, rank) mean and variance of the factors, and of their slopes. Subjects are sorted."""
    rank = len(problem.shared.params.spread)
    size = order * rank

    def run(part: Problem, at: Panel) -> np.ndarray:
        laid = streams.lay(part, at, states=np.arange(len(at.time)) % size)
        found = np.reshape(
            filtering.smooth(part.shared.params, laid).where(laid.asked)[:2], (2, -1, order, rank)
        )
        found[0] += laid.data.points.moment.common[laid.queries[0][::size], :order]
        return found

    subject, time = subject.repeat(size), time.repeat(size)
    at = Panel(*problem.panel[:3], subject, 0 * subject, time, 0 * time)
    return np.concatenate(filtering.in_parts(run, problem, at, filtering.QUERIES // size * size), axis=1)


@one_blas_thread()
def at_times(record: Record, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The (point, rank) factors. Past a record's ends they hold their edge values."""
    problem, order = prepare(record), np.argsort(subject, kind="stable")
    clocks = problem.standardized.clocks
    first, stop = (np.searchsorted(clocks.subject, subject, side) for side in ("left", "right"))
    held = time.clip(clocks.start[first], clocks.stop[stop - 1])
    found = states(problem, subject[order], held[order])[0, np.argsort(order), 0]
    return record.joint.context.latent(problem, subject, held, found)


@one_blas_thread()
def with_weights(record: Record) -> Record:
    """The record with every subject's weights: its factors at the splines' peaks. No prediction uses them."""
    lacking = np.flatnonzero([not len(weights) for weights in record.weights])
    if not len(lacking):
        return record
    problem, solved = prepare(record.only(lacking)), list(record.individuals)
    (spacing, degree, _), clocks = record.frame.splines, problem.standardized.clocks
    sizes = problem.standardized.sizes
    peaks = [clocks.times(i, (np.arange(size) - (degree - 1) / 2) * spacing) for i, size in enumerate(sizes)]
    found = states(problem, np.arange(len(sizes)).repeat(sizes), np.concatenate(peaks))[0, :, 0]
    for i, weights in zip(lacking, np.split(found, np.cumsum(sizes)[:-1]), strict=True):
        solved[i] = solved[i]._replace(weights=weights.T)
    return record._replace(individuals=tuple(solved))


def partial_autocorrelations(record: Record) -> np.ndarray:
    """Of each factor at the knots, as (rank, degree). Those beyond the second are taken as zero."""
    spacing, degree, _ = record.frame.splines
    first, second = correlations(record.joint.params.dynamics, spacing / record.period * np.arange(1.0, 3.0))
    partials = np.c_[first, (second - first**2) / np.maximum(1 - first**2, 1e-12), np.zeros((len(first), 3))]
    return partials[:, :degree]


def correlations(dynamics: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """`kernels.correlation`, for the host."""
    return fetch(_correlation(dynamics, lags))


_correlation = compiled(kernels.correlation, light=True)
