"""The default model as a stream for the Kalman filter: its parameters, its data, and the map between them.

    z_ij(t) = mean_ij(t) + f_j' theta_i(t) + g_j' theta_i'(t) + own_ij(t) + terms(t)' b_ij + inputs(t)' c_i
              + noise

z is a reading after its link. The factors theta, the own curves and the subject's coefficients b and c are
all states of one filter. A part is left out by giving it no columns.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from idlfm_jax.core import dense
from idlfm_jax.core.joint import kernels
from idlfm_jax.core.joint.kalman import Slots, Stream, Transition
from idlfm_jax.core.types import HostOrDevice

_GRAIN = 8  # a CPU's vector instructions make a state that is a multiple of this up to twice as fast
_LEAST_VARIANCE = 1e-9  # of a coefficient or the noise, so that nothing divides by zero


class Params(NamedTuple):
    """What all subjects share. Any real values make a valid model, so they can follow a gradient."""

    loadings: Float[HostOrDevice, "signal rank"]  # the paper's F
    leads: Float[HostOrDevice, "signal rank"]  # loadings on the factors' slopes: a signal can lead or lag
    dynamics: Float[HostOrDevice, "rank order"]  # as in `kernels`
    spread: Float[HostOrDevice, " rank"]  # the sd of a subject's factors about `Moment.common`
    own: Float[HostOrDevice, " own"]  # the sd of each own curve
    own_dynamics: Float[HostOrDevice, "own own_order"]
    intercept: Float[HostOrDevice, " signal"]
    levels: Float[HostOrDevice, "signal term"]  # the sd of what is a signal's alone in b
    level_loadings: Float[HostOrDevice, "signal term shared"]  # of what signals share in b
    factor_levels: Float[HostOrDevice, " rank"]  # the sd of a subject's level of each factor: also part of b
    input_sd: Float[HostOrDevice, " input"]  # of c
    log_noise: Float[HostOrDevice, " signal"]  # of the sd


class Moment(NamedTuple):
    """What holds for all signals of a subject at one time."""

    time: Float[HostOrDevice, "*step"]  # in sampling periods, from the start of the subject's record
    common: Float[HostOrDevice, "*step order rank"]  # the factors' prior mean, and their slopes'
    unknown: Float[HostOrDevice, "*step rank"]  # what is added to their variance, where that is not known


class Places(NamedTuple):
    """What is read, or asked for."""

    signal: Int[HostOrDevice, "*place"]
    mean: Float[HostOrDevice, "*place"]  # less the intercept
    scale: Float[HostOrDevice, "*place"]  # of the curves
    terms: Float[HostOrDevice, "*place term"]
    inputs: Float[HostOrDevice, "*place input"]
    # One state can also be read directly: a factor's value or slope, a windowed signal's noise, or an
    # accumulator, numbered in that order. A window is such a reading of its accumulator, at a scale of zero.
    state: Int[HostOrDevice, "*place"]
    gain: Float[HostOrDevice, "*place"]


class Points(NamedTuple):
    """Places at their moments. Readings have several slots to a moment, and queries one place each."""

    moment: Moment
    places: Places


class Windows(NamedTuple):
    """How accumulators sum the signals that are read over windows. With none, the axes are empty."""

    flows: Places  # (step, flow): each such signal at the middle of a short cell of time
    memory: Float[HostOrDevice, "*step flow"]  # the log of the time for which its noise lasts
    shares: Float[HostOrDevice, "*step flow accumulator"]  # the cell's length, for the windows that hold it
    held: Float[HostOrDevice, "*step accumulator"]  # zero where a new window starts, and otherwise one


class Data(NamedTuple):
    """Readings in time order, as steps with a few slots each. All arrays may have a leading subject axis."""

    points: Points
    windows: Windows
    gap: Float[HostOrDevice, "*subject step"]  # since the step before; `FOREVER` starts a subject
    value: Float[HostOrDevice, "*subject step slot"]
    weight: Float[HostOrDevice, "*subject step slot"]  # divides the noise variance; zero marks padding
    extra: Float[HostOrDevice, "*subject step slot"]  # is added to it, by a stated error or a site
    own: Int[HostOrDevice, "*subject own"]  # the signal of each own curve


def stream(params: Params, data: Data) -> Stream:
    """One stream's state-space model. Its values are the readings less their prior mean."""
    (moment, places), flows = data.points, data.windows.flows
    seen = data.weight > 0
    residual = jnp.where(seen, data.value, 0) - prior_mean(params, moment, places)
    noise = noise_variance(params, places) + data.weight * data.extra
    slots = Slots(_loadings(params, data, places), residual[..., None], data.weight / noise)

    (n_steps, n_flows, _n_sums), n_coefficients = data.windows.shares.shape, _n_coefficients(params)
    factors, own = (kernels.transitions(x, data.gap) for x in (params.dynamics, params.own_dynamics))
    noises = jnp.exp(-data.gap[:, None] / jnp.exp(data.windows.memory))[:, None]
    same = (data.gap < kernels.FOREVER)[:, None, None] * jnp.ones((1, 1, n_coefficients), data.gap.dtype)
    sums = ((data.gap < kernels.FOREVER)[:, None] * data.windows.held)[:, None]
    keep = [factors[0], own[0], same, noises, sums]
    mix = [factors[1], own[1], *map(jnp.zeros_like, keep[2:])]
    spread = jnp.broadcast_to((params.spread[None] ** 2 + moment.unknown)[:, None], keep[0].shape)
    variance = [spread, *map(jnp.ones_like, keep[1:4]), jnp.zeros_like(sums)]
    sinks = [jnp.zeros((n_steps, n_flows, *x.shape[1:]), x.dtype) for x in keep[:4]]
    sink = _state([*sinks, data.windows.shares[:, :, None]])
    source, offset = _loadings(params, data, flows), prior_mean(params, moment, flows)[..., None]
    return Stream(Transition(_state(keep), _state(mix), _state(variance), source, sink, offset), slots)


def prior_mean(params: Params, moment: Moment, places: Places) -> Float[Array, "step slot"]:
    """Of a subject like this one, before its readings are seen. A window's lies in its accumulator."""
    common = jnp.einsum("sor,jor->sj", moment.common, factor_loadings(params))
    common = jnp.take_along_axis(common, places.signal, axis=1)
    intercept = jnp.where(places.scale > 0, jnp.asarray(params.intercept)[places.signal], 0)
    return intercept + places.mean + places.scale * common


def noise_variance(params: Params, places: Places) -> Float[Array, "*place"]:
    """Of a reading of weight one."""
    return jnp.exp(2 * params.log_noise)[places.signal] + _LEAST_VARIANCE


def factor_loadings(params: Params) -> Float[Array, "signal order rank"]:
    """On the factors' values, and on their slopes.

    A rough curve's slope is white noise, which would pass for a further factor. So leads fade with damping.
    """
    xp = jnp if any(isinstance(x, jax.Array) for x in params) else np
    ratio = xp.exp(params.dynamics[:, -1].clip(-8, 8))
    return xp.stack(
        [params.loadings, params.leads * 2 / (1 + ratio[None] ** 2)][: params.dynamics.shape[1]], axis=1
    )


def shared_levels(params: Params) -> Float[Array, "signal term shared"]:
    """The low-rank part of b. Through the factors' levels, a rare signal's follows from its loadings."""
    is_level = (np.arange(params.levels.shape[1]) == 0)[None, :, None]
    of_factors = is_level * (params.loadings * params.factor_levels[None])[:, None]
    return of_factors.__array_namespace__().concatenate([params.level_loadings, of_factors], axis=2)


def state_size(params: Params, data: Data) -> int:
    """The number of states, with those that pad it."""
    size = params.dynamics.size + params.own_dynamics.size + _n_coefficients(params)
    size += sum(data.windows.shares.shape[-2:])
    return size + -size % _GRAIN


def _loadings(params: Params, data: Data, places: Places) -> Float[Array, "step slot state"]:
    (n_signals, n_terms), dtype = params.levels.shape, data.gap.dtype
    # A product with indicators has a faster gradient than indexing has.
    signal = jax.nn.one_hot(places.signal, n_signals, dtype=dtype)
    scaled = signal * places.scale[..., None]
    factors = jnp.einsum("skj,jor->skor", scaled, factor_loadings(params))
    own = scaled @ (jax.nn.one_hot(data.own, n_signals, dtype=dtype).T * params.own[None])
    own = jnp.stack([own, jnp.zeros_like(own)][: params.own_dynamics.shape[1]], axis=2)
    terms = (signal[..., None] * places.terms[:, :, None]).reshape(*signal.shape[:2], n_signals * n_terms)
    coefficients = [terms @ _level_root(params), places.inputs * params.input_sd[None, None]]

    n_factors, (n_flows, n_sums) = params.dynamics.size, data.windows.shares.shape[1:]
    direct = jax.nn.one_hot(places.state, n_factors + n_flows + n_sums, dtype=dtype) * places.gain[..., None]
    of_factors, noises, sums = jnp.split(direct, [n_factors, n_factors + n_flows], axis=2)
    noises *= jnp.sqrt(noise_variance(params, places))[..., None]
    lone = jnp.concatenate(coefficients, axis=2), noises, sums
    return _state([factors + of_factors.reshape(factors.shape), own, *(x[:, :, None] for x in lone)])


def _level_root(params: Params) -> Float[Array, "coefficient coefficient"]:
    """A root of b's covariance over subjects, which is low rank plus diagonal."""
    if not params.levels.size:
        return jnp.zeros((0, 0), params.levels.dtype)
    shared = shared_levels(params).reshape(params.levels.size, -1)
    rounding = 100 * jnp.finfo(shared.dtype).eps * (shared**2).sum(1)  # so that float32 can factor it too
    return dense.root(shared @ shared.T + jnp.diag(params.levels.ravel() ** 2 + rounding + _LEAST_VARIANCE))


def _n_coefficients(params: Params) -> int:
    return params.levels.size + params.input_sd.size


def _state(parts: list[Array]) -> Float[Array, "*leading state"]:
    """(..., order, curve) parts in the filter's order, in which a value and its slope are half a state apart.

    States that have no partner fill the rest of both halves.
    """
    leading = parts[0].shape[:-2]
    lone = jnp.concatenate([x[..., 0, :] for x in parts if x.shape[-2] == 1], axis=-1)
    lone = jnp.pad(
        lone, [(0, 0)] * len(leading) + [(0, -sum(x.shape[-2] * x.shape[-1] for x in parts) % _GRAIN)]
    )
    pairs = [x for x in parts if x.shape[-2] == 2] + [lone.reshape(*leading, 2, lone.shape[-1] // 2)]
    both = jnp.concatenate(pairs, axis=-1)
    return both.reshape(*leading, 2 * both.shape[-1])
