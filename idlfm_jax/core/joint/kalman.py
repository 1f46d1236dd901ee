"""The Kalman filter and smoother: exact inference for one stream of readings, in linear time.

The stream goes in steps. At each, the state moves on, and then a few slots read it. A slot with no
precision changes nothing, so it serves both as padding and as a query. The notation of the smoother, with
its score r and information N, is Durbin and Koopman's (2012, chapters 4 and 6).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from idlfm_jax.core.types import HostOrDevice


class Transition(NamedTuple):
    """How the state reaches a step from the one before.

    States come in pairs, the first half of the vector with the second, and move to
    `keep * x + mix * partner(x)`, plus the noise that holds their variance at `variance`. With neither
    `keep` nor `mix` all is forgotten, which starts a new subject. Then each flow adds
    `sink * (source @ x + offset)`, by which an accumulator sums a signal over a window.
    """

    keep: Float[Array, "*step state"]
    mix: Float[Array, "*step state"]
    variance: Float[Array, "*step state"]
    source: Float[Array, "*step flow state"]
    sink: Float[Array, "*step flow state"]
    offset: Float[Array, "*step flow column"]


class Slots(NamedTuple):
    """Readings `loading @ x + noise`. Columns of values share the covariances, so more cost little."""

    loading: Float[Array, "*step slot state"]
    value: Float[Array, "*step slot column"]
    precision: Float[Array, "*step slot"]  # of the noise


class Stream(NamedTuple):
    """A linear Gaussian state-space model, with its readings."""

    transition: Transition
    slots: Slots


class Moments(NamedTuple):
    """The filter's mean and covariance of the state, or the smoother's score r and information N."""

    vector: Float[HostOrDevice, "column state"]
    matrix: Float[HostOrDevice, "state state"]


class Innovations(NamedTuple):
    """Each slot, given those before it."""

    error: Float[Array, "*step slot column"]
    variance: Float[Array, "*step slot"]  # of the curve, without the noise
    weight: Float[Array, "*step slot"]  # one over the variance of the error
    covariance: Float[Array, "*step slot state"]  # of the state with the reading


class LeftOut(NamedTuple):
    """Each slot's curve, given all the other slots. For a query, that is its posterior."""

    mean: Float[Array, "*step slot column"]
    variance: Float[Array, "*step slot"]


def blank(stream: Stream) -> Moments:
    """Zeros: the state before a stream's first subject, and the score after its last."""
    loading, value, _ = stream.slots
    size = loading.shape[-1]
    return Moments(jnp.zeros((value.shape[-1], size), loading.dtype), jnp.zeros((size, size), loading.dtype))


def forward(stream: Stream, state: Moments) -> tuple[Moments, Innovations]:
    """Filter on from a state. A long stream can go in parts, each from the state that the last one left."""
    return _forward(stream, state)[:2]


def backward(stream: Stream, innovations: Innovations, later: Moments) -> tuple[Moments, LeftOut]:
    """Smooth back from what the `later` readings say. Parts of a stream go in reverse order."""

    def step(later: Moments, at: tuple) -> tuple[Moments, tuple]:
        transition, *slots = at
        later, (shift, shrinkage, _) = lax.scan(_unread, later, slots, reverse=True)
        return _moved_back(transition, later), (shift, shrinkage)

    steps = stream.transition, stream.slots.loading, innovations
    later, found = lax.scan(step, later, steps, reverse=True)
    return later, _left_out(stream.slots, innovations, *found)


def smooth(stream: Stream) -> LeftOut:
    """Filter and smooth a whole stream."""
    return backward(stream, forward(stream, blank(stream))[1], blank(stream))[1]


@jax.custom_jvp
def log_likelihood(stream: Stream) -> Float[Array, ""]:
    """The log density of a stream's one column of values. Every mode of differentiation works."""
    return _log_density(stream.slots, forward(stream, blank(stream))[1])


@log_likelihood.defjvp
def _log_likelihood_jvp(primals: tuple[Stream], tangents: tuple[Stream]) -> tuple[Array, Array]:
    value, gradient, _ = with_gradient(*primals)
    return value, jax.tree.reduce(jnp.add, jax.tree.map(jnp.vdot, gradient, *tangents))


def with_gradient(stream: Stream) -> tuple[Float[Array, ""], Stream, LeftOut]:
    """The log likelihood, its gradient and the left-out curves, all from one pass of the smoother.

    The gradient in a step's predicted mean is r, and in its covariance (r r' - N) / 2. That is several times
    faster than differentiating the filter's own operations.
    """
    last, innovations, states = _forward(stream, blank(stream))

    def step(carry: tuple[Moments, Moments], at: tuple) -> tuple[tuple[Moments, Moments], tuple]:
        (later, after), (transition, loading, mine, before) = carry, at
        later, (shift, shrinkage, in_covariance) = lax.scan(_unread, later, (loading, mine), reverse=True)
        # The state that a slot read is the step's last one, less what it and the later slots added.
        score = mine.weight[:, None] * (mine.error - shift)
        undone = np.triu(np.ones((len(score),) * 2, bool)) * mine.weight[None]
        undone *= _inner(in_covariance, mine.covariance) - score * mine.error.T
        in_loading = score * after.vector + _inner(in_covariance, after.matrix)
        in_loading += _product(undone, mine.covariance)
        found = _in_transition(transition, before, later), in_loading, shift, shrinkage
        return (_moved_back(transition, later), before), found

    steps = stream.transition, stream.slots.loading, innovations, states
    _, (in_transition, in_loading, shift, shrinkage) = lax.scan(
        step, (blank(stream), last), steps, reverse=True
    )
    weight, precision = innovations.weight, stream.slots.precision
    score = weight[..., None] * (innovations.error - shift)
    in_noise = (score[..., 0] ** 2 - weight * (1 + weight * shrinkage)) / 2
    in_slots = Slots(in_loading, -score, -in_noise / jnp.where(precision > 0, precision, 1) ** 2)
    left_out = _left_out(stream.slots, innovations, shift, shrinkage)
    return _log_density(stream.slots, innovations), Stream(in_transition, in_slots), left_out


def simulate(
    stream: Stream, shocks: Float[Array, "step column state"], state: Float[Array, "column state"]
) -> tuple[Float[Array, "column state"], Float[Array, "step slot column"]]:
    """The last state and every slot's curve about its prior mean, given standard normal shocks."""

    def step(state: Array, at: tuple) -> tuple[Array, Array]:
        (keep, mix, variance, source, sink, _), loading, shock = at
        # A Cholesky factor of each pair's noise, from the second state's corner, which is larger.
        own, shared = _noise(keep, mix, 1)
        own = own.clip(0)
        is_first = jnp.arange(len(keep)) < len(keep) // 2
        across = jnp.where(is_first, shared * lax.rsqrt(_partner(own) + jnp.finfo(keep.dtype).eps), 0)
        noise = jnp.sqrt((own - across**2).clip(0))[None] * shock + across[None] * _partner(shock)
        state = keep[None] * state + mix[None] * _partner(state) + jnp.sqrt(variance)[None] * noise
        state = _flowed(source, sink, state)
        return state, _inner(loading, state)

    return lax.scan(step, state, (stream.transition, stream.slots.loading, shocks))


def _forward(stream: Stream, state: Moments) -> tuple[Moments, Innovations, Moments]:
    """Also gives the state before each step."""

    def read(state: Moments, slot: Slots) -> tuple[Moments, Innovations]:
        covariance = _dots(state.matrix, slot.loading)
        variance, error = (slot.loading * covariance).sum(), slot.value - _dots(state.vector, slot.loading)
        weight = slot.precision / (1 + slot.precision * variance)
        gain = weight * covariance
        state = Moments(state.vector + jnp.outer(error, gain), state.matrix - jnp.outer(gain, covariance))
        return state, Innovations(error, variance, weight, covariance)

    def step(before: Moments, at: Stream) -> tuple[Moments, Any]:
        after, innovations = lax.scan(read, _moved(at.transition, before), at.slots)
        return after, (innovations, before)

    last, (innovations, states) = lax.scan(step, state, stream)
    return last, innovations, states


def _unread(later: Moments, slot: Sequence) -> tuple[Moments, Any]:
    """Take one reading into r and N.

    Also gives how far the later readings shift its curve and shrink its variance, and the gradient in its
    covariance with the state.
    """
    (score, information), (loading, (error, _, weight, covariance)) = later, slot
    informed = _dots(information, covariance)
    shift, shrinkage = _dots(score, covariance), (covariance * informed).sum()
    own, curvature = weight * (error - shift), weight * (1 + weight * shrinkage)
    score, half = score + jnp.outer(own, loading), loading * (curvature / 2) - informed * weight
    in_covariance = own[0] * score[0] - loading * curvature + informed * weight
    information += jnp.outer(loading, half) + jnp.outer(half, loading)
    return Moments(score, information), (shift, shrinkage, in_covariance)


def _left_out(slots: Slots, innovations: Innovations, shift: Array, shrinkage: Array) -> LeftOut:
    error, variance, weight, _ = innovations
    share = 1 + weight * shrinkage
    variance = (variance - shrinkage * (1 - weight * variance)) / share
    return LeftOut(slots.value - (error - shift) / share[..., None], jnp.maximum(variance, 0))


def _log_density(slots: Slots, innovations: Innovations) -> Array:
    weight = jnp.where(slots.precision > 0, innovations.weight, 2 * jnp.pi)
    return (jnp.log(weight / (2 * jnp.pi)) - innovations.weight * innovations.error[..., 0] ** 2).sum() / 2


def _noise(keep: Array, mix: Array, variance: Array | int) -> tuple[Array, Array]:
    """Of each state's noise, the variance and the covariance with its partner's: those of I - TT', scaled."""
    return variance * (1 - keep**2 - mix**2), -variance * (keep * _partner(mix) + mix * _partner(keep))


def _moved(transition: Transition, state: Moments) -> Moments:
    keep, mix, variance, source, sink, offset = transition
    (vector, matrix), (own, shared) = _paired(keep, mix, state), _noise(keep, mix, variance)
    states = np.arange(len(keep))
    entries = np.r_[states, states], np.r_[states, np.roll(states, len(keep) // 2)]
    matrix = matrix.at[entries].add(jnp.r_[own, shared], mode="promise_in_bounds", unique_indices=True)
    vector, matrix = _both_flowed(source, sink, Moments(vector, matrix))
    return Moments(vector + _product(offset.T, sink) if len(sink) else vector, matrix)


def _in_transition(transition: Transition, before: Moments, later: Moments) -> Transition:
    """The gradient in a transition, given the state before it and r and N after it."""
    keep, mix, variance, source, sink, _ = transition
    in_moved = Moments(later.vector, (later.vector.T * later.vector - later.matrix) / 2)
    flows = jax.vjp(lambda *x: _moved(Transition(keep, mix, variance, *x), before), *transition[3:])[1](
        in_moved
    )
    # The pairs' share is written out, as sums along rows. Automatic differentiation's take thrice as long.
    score, information = _both_flowed(sink, source, later)
    twice = score.T * score - information
    half_moved = keep[None] * before.matrix + mix[None] * _partner(before.matrix)
    in_noise = tuple(x.ravel()[:: len(keep) + 1] / 2 for x in (twice, _partner(twice)))
    in_keep, in_mix, in_variance = jax.vjp(_noise, keep, mix, variance)[1](in_noise)
    in_keep += (score * before.vector)[0] + (twice * half_moved).sum(1)
    in_mix += (score * _partner(before.vector))[0] + (twice * _partner(half_moved, 0)).sum(1)
    return Transition(in_keep, in_mix, in_variance, *flows)


def _moved_back(transition: Transition, later: Moments) -> Moments:
    keep, mix, _, source, sink, _ = transition
    return _paired(keep, _partner(mix), _both_flowed(sink, source, later))


def _paired(keep: Array, mix: Array, moments: Moments) -> Moments:
    """T v and T M T'."""
    vector, matrix = moments
    matrix = keep[:, None] * matrix + mix[:, None] * _partner(matrix, 0)
    return Moments(*(keep[None] * x + mix[None] * _partner(x) for x in (vector, matrix)))


def _both_flowed(source: Array, sink: Array, moments: Moments) -> Moments:
    if not len(source):
        return moments
    vector, matrix = (_flowed(source, sink, x) for x in moments)
    return Moments(vector, _flowed(source, sink, matrix.T))


def _flowed(source: Array, sink: Array, rows: Array) -> Array:
    return rows + _product(_inner(rows, source), sink) if len(source) else rows


def _partner(x: Array, axis: int = -1) -> Array:
    """With the two halves of an axis swapped."""
    axis %= x.ndim
    return jnp.flip(x.reshape(*x.shape[:axis], 2, -1, *x.shape[axis + 1 :]), axis).reshape(x.shape)


# Products are written as sums, which XLA fuses with their neighbours. At these sizes `dot` costs more.
def _dots(rows: Array, vector: Array) -> Array:
    return (rows * vector[None]).sum(1)


def _inner(left: Array, right: Array) -> Array:
    """left @ right.T, whose sums along rows are vectorized."""
    return (left[:, None] * right[None]).sum(2)


def _product(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right[None]).sum(1)
