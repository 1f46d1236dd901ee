"""The one loop over batches: runs of whole subjects on threads, each filtered in chunks of one shape.

So a program that is compiled once serves records of any length, and any number of them.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from idlfm_jax.auto.problem import Problem
from idlfm_jax.auto.streams import Laid
from idlfm_jax.core.joint import inference, kalman, mean, model
from idlfm_jax.core.joint.kalman import Moments
from idlfm_jax.core.joint.model import Data, Params
from idlfm_jax.runtime import devices
from idlfm_jax.runtime.batching import padded
from idlfm_jax.runtime.devices import as_one_kernel, compiled, fetch
from idlfm_jax.tables.panel import Panel, checksums

Result = TypeVar("Result")
CHUNK = 1024  # steps: enough work to hide the cost of a call
_RUN = 2**14  # readings and queries
QUERIES = 2**19  # at a time, unless they are drawn together
_HELD = 32  # chunks that the smoother keeps from the filter. Earlier ones are filtered again, to save memory
_LONG = 2**18  # readings and queries of a subject, beyond which runs take turns, likewise


class Smoothed(NamedTuple):
    """At some points, the distribution of a z-score given all other readings."""

    mean: np.ndarray
    variance: np.ndarray  # of the curve
    noise: np.ndarray
    errors: np.ndarray  # (point, column): what the smoother misses of any further columns

    def where(self, rows: np.ndarray | slice) -> "Smoothed":
        """Some of the points."""
        return Smoothed(*(x[rows] for x in self))


def each_run(
    function: Callable[[Problem, Panel], Result], problem: Problem, at: Panel | None = None, size: int = _RUN
) -> list[Result]:
    """Call a function on whole subjects' readings and queries, `size` or so at a time. Both go by subject."""
    at = problem.panel.where(slice(0)) if at is None else at
    counts = np.bincount(np.r_[problem.panel.subject, at.subject], minlength=len(at.subjects))
    present, n_runs = np.flatnonzero(counts), -(-counts.sum() // size)
    run = (np.cumsum(counts) - counts / 2)[present] * n_runs // counts.sum()
    edges = np.r_[present[np.unique(run, return_index=True)[1]], len(at.subjects)]

    def one(k: int) -> Result:
        read, asked = (slice(*np.searchsorted(x.subject, edges[k : k + 2])) for x in (problem.panel, at))
        with devices.on_device(k):
            return function(problem.where(read), at.where(asked))

    return list(devices.each(one, range(len(edges) - 1), counts.max(initial=0) <= _LONG))


def in_parts(
    function: Callable[[Problem, Panel], np.ndarray], problem: Problem, at: Panel, size: int
) -> list[np.ndarray]:
    """`each_run` for the subjects that are asked about, with at most `size` of their queries at a time."""
    parts = (at.where(slice(first, first + size)) for first in range(0, len(at.time), size))
    return [
        x
        for some in parts
        for x in each_run(function, problem.where(np.isin(problem.panel.subject, some.subject)), some)
    ]


def smooth(params: Params, laid: Laid, columns: np.ndarray | None = None) -> Smoothed:
    """At the readings and then the queries. Further `columns` are values at all points, as `Laid.spread`."""
    columns = laid.spread(np.zeros((0, 0))) if columns is None else columns
    later, chunk = _blank(params, laid, 1 + columns.shape[2]), _chunks(laid, columns)
    firsts, states, passed = range(0, len(laid.subject), CHUNK), [later], deque[list](maxlen=_HELD)
    for first in firsts:
        state, *rest = _forward(params, *chunk(first), states[-1])
        states.append(jax.block_until_ready(state))
        passed.append(rest)
    n_points, n_slots = laid.asked.stop, laid.data.value.shape[1]
    found, point = np.empty((n_points, 2 + columns.shape[2])), laid.in_slots(np.arange(1, n_points + 1)) - 1
    for first, state in zip(firsts[::-1], states[-2::-1], strict=True):
        stream, innovations, prior = passed.pop() if passed else _forward(params, *chunk(first), state)[1:]
        later, left_out = _backward(stream, innovations, later)
        (means, variance), mine = fetch(left_out), point[first : first + CHUNK]
        used = np.nonzero(mine >= 0)
        errors = columns[first : first + CHUNK, :n_slots][used] - means[used][:, 1:]
        found[mine[used]] = np.c_[fetch(prior)[used] + means[used][:, 0], variance[used], errors]
    noise = np.exp(2 * params.log_noise)[laid.signal[:n_points]] / laid.weight[:n_points]
    return Smoothed(found[:, 0] + laid.level[0], found[:, 1] + laid.level[1], noise, found[:, 2:])


def gram(params: Params, laid: Laid, columns: np.ndarray) -> np.ndarray:
    """`mean.gram` of the readings' residuals and then of these columns."""
    state, total = _blank(params, laid, 1 + columns.shape[2]), np.zeros((1 + columns.shape[2],) * 2)
    for data, some in map(_chunks(laid, columns), range(0, len(laid.subject), CHUNK)):
        state, found = _gram(params, data, some, state)
        total += fetch(found)
    return total


def simulate(problem: Problem, laid: Laid, n_draws: int, seed: list[int]) -> np.ndarray:
    """Columns from the prior, about its mean, with noise at the readings. A subject's label fixes its own."""
    subjects, first, index = np.unique(laid.subject, return_index=True, return_inverse=True)
    labels = checksums(problem.panel.subjects[subjects])
    words = np.c_[labels[index], np.arange(len(index)) - first[index]].astype(np.uint32)
    params, key, found = problem.shared.params, devices.words_of(*seed), []
    state, n_flows = _blank(params, laid, n_draws).vector, laid.data.windows.shares.shape[1]
    for data, some in map(_chunks(laid, words), range(0, len(index), CHUNK)):
        state, values = _simulate(params, data, key, some, state)
        found.append(values)
    return np.pad(np.concatenate(found)[: len(index)], [(0, 0), (0, n_flows), (0, 0)])


def _chunks(laid: Laid, more: np.ndarray) -> Callable[[int], tuple[Data, np.ndarray]]:
    """A function that gives the chunk from a step on, of the stream and of some `more`."""
    leaves, structure = jax.tree.flatten((laid.data._replace(own=None), more))

    def chunk(first: int) -> tuple[Data, np.ndarray]:
        data, some = jax.tree.unflatten(
            structure, [padded([x[first : first + CHUNK]], CHUNK) for x in leaves]
        )
        return data._replace(own=laid.data.own), some

    return chunk


def _blank(params: Params, laid: Laid, n_columns: int) -> Moments:
    size = model.state_size(params, laid.data)
    return Moments(np.zeros((n_columns, size)), np.zeros((size, size)))


def _with_columns(params: Params, data: Data, columns: Array) -> kalman.Stream:
    transition, slots = model.stream(params, data)
    in_slots, in_flows = jnp.split(columns, [data.value.shape[1]], axis=1)
    transition = transition._replace(offset=jnp.concatenate([transition.offset, -in_flows], axis=2))
    return kalman.Stream(transition, slots._replace(value=jnp.concatenate([slots.value, in_slots], axis=2)))


@partial(compiled, one_core=True)
def _forward(params: Params, data: Data, columns: Array, state: Moments) -> tuple:
    stream = _with_columns(params, data, columns)
    state, innovations = as_one_kernel(kalman.forward)(stream, state)
    return state, stream, innovations, model.prior_mean(params, *data.points)


_backward = compiled(as_one_kernel(kalman.backward), one_core=True)


@partial(compiled, one_core=True)
def _gram(params: Params, data: Data, columns: Array, state: Moments) -> tuple[Moments, Array]:
    state, innovations = as_one_kernel(kalman.forward)(_with_columns(params, data, columns), state)
    return state, mean.gram(innovations)


@partial(compiled, one_core=True)
def _simulate(params: Params, data: Data, key: Array, words: Array, state: Array) -> tuple[Array, Array]:
    stream, (n_draws, size) = model.stream(params, data), state.shape

    def normal(pair: Array) -> Array:
        mine = jax.random.fold_in(jax.random.fold_in(devices.key_of(key), pair[0]), pair[1])
        return jax.random.normal(mine, (n_draws, size + data.value.shape[1]), jnp.float32).astype(state.dtype)

    of_states, of_noise = jnp.split(jax.vmap(normal)(words), [size], axis=2)
    state, curves = as_one_kernel(kalman.simulate)(stream, of_states, state)
    return state, inference.with_noise(stream, curves, of_noise.mT)
