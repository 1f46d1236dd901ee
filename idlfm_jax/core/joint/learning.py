"""Learning what subjects share: Adam's steps up the log likelihood, plus a prior that favours few parts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float

from idlfm_jax import tuning
from idlfm_jax.core.joint.model import Data, Params, log_likelihood
from idlfm_jax.core.types import HostOrDevice

ADAM = optax.scale_by_adam(*tuning.ADAM_DECAYS, eps_root=1e-16)


class State(NamedTuple):
    """The parameters, and what Adam carries between steps."""

    params: Params
    memory: optax.OptState


class LeftOut(NamedTuple):
    """Each reading's error when it is predicted from all the others, and its variance, slack apart."""

    error: Float[HostOrDevice, "subject point"]
    variance: Float[HostOrDevice, "subject point"]


def log_prior(params: Params) -> Float[Array, ""]:
    """The default prior, up to a constant.

    Sizes and effects have narrow Cauchy priors. A part that the readings do not support falls to zero,
    while a real one costs a few nats and is hardly shrunk. That stands in for a search over structures.
    The noise has a gamma-like prior that keeps it off zero, where a scarce signal's loadings would put it.
    """
    sizes = (
        params.loadings,
        params.own,
        params.individual,
        params.linked,
        params.factor_levels,
        params.scaling,
    )
    lines, bends = jnp.asarray(params.population).at[:, 0, 0].set(0)[..., :2], params.population[..., 2:]
    sparse = [log_cauchy(x, tuning.SIZE_SCALE) for x in (*sizes, lines)]
    regression = jnp.r_[params.regression, params.regression_sd]
    sparse += [log_cauchy(bends, tuning.BEND_SCALE), log_cauchy(regression, tuning.REGRESSION_SCALE)]
    variance = jnp.exp(2 * params.log_noise)
    noise = tuning.FITTED_LOADINGS * (2 * params.log_noise - variance) - tuning.LEAST_NOISE / variance
    return jnp.stack(sparse).sum() + (noise.sum() - (params.dynamics**2).sum() / tuning.DYNAMICS_VARIANCE) / 2


def init(params: Params) -> State:
    """Start from these parameters, such as a fitted model's."""
    params = jax.tree.map(jnp.asarray, params)
    return State(params, ADAM.init(params))


def step(
    state: State,
    data: Data,
    rate: ArrayLike | Params = 0.01,
    prior: Callable[[Params], Array] = log_prior,
    *,
    errors: bool = False,
) -> tuple:
    """One step of Adam. Returns the new state and the old one's loss, -log_likelihood - prior.

    Each number moves by about `rate`, which may be `Params` that hold a rate for each. With `errors`, a third
    result is each reading's leave-one-out error and its variance, which the gradient yields for free.
    """

    def loss(params: Params, added: Array) -> Array:
        return _nudged(added, params, data) - prior(params)

    nothing = jnp.zeros((2, *data.value.shape), state.params.log_noise.dtype)
    value, (gradient, slopes) = jax.value_and_grad(loss, (0, 1))(state.params, nothing)
    direction, memory = ADAM.update(gradient, state.memory)
    rates = rate if isinstance(rate, Params) else [rate] * len(direction)
    params = Params(*(x - r * d for x, r, d in zip(state.params, rates, direction, strict=True)))
    return State(params, memory), value, *([_left_out(data, *slopes)] if errors else [])


def errors_of(params: Params, data: Data) -> LeftOut:
    """The left-out errors that `step` yields, without the step."""
    nothing = jnp.zeros((2, *data.value.shape), params.log_noise.dtype)
    return _left_out(data, *jax.grad(_nudged)(nothing, params, data))


def _nudged(added: Array, params: Params, data: Data) -> Array:
    """The negative log likelihood, with something added to the values and to their slack."""
    return -log_likelihood(params, data._replace(value=data.value + added[0], slack=data.slack + added[1]))


def _left_out(data: Data, score: Array, in_slack: Array) -> LeftOut:
    """From the slopes of the loss in the values and in their slack."""
    precision = jnp.where(data.weight > 0, score**2 + 2 * in_slack, 1)
    return LeftOut(score / precision, 1 / precision - data.slack)


def log_cauchy(x: Array, scale: float) -> Array:
    """The log density of independent Cauchy numbers about zero, up to a constant."""
    return -jnp.log1p((x / scale) ** 2).sum()
