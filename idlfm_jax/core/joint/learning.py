"""Learning what subjects share: Adam's steps up the log likelihood, plus a prior that favours few parts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float

from idlfm_jax.core.joint.model import Data, Params, log_likelihood
from idlfm_jax.core.transforms import bend
from idlfm_jax.core.types import HostOrDevice

ADAM = optax.scale_by_adam(b1=0.8, b2=0.95, eps_root=1e-16)  # short memories, for runs of a hundred steps
_FITTED = 3


class State(NamedTuple):
    """The parameters, and what Adam carries between steps."""

    params: Params
    memory: optax.OptState


class Transform(NamedTuple):
    """z = (bend(x, power) - bend(pivot, power)) / (scale * the slope at the pivot), for each signal.

    Near the pivot z does not depend on the power, so the other parameters hold while that is learned.
    """

    power: Float[HostOrDevice, " signal"]
    pivot: Float[HostOrDevice, " signal"]
    scale: Float[HostOrDevice, " signal"]

    @property
    def slope(self) -> Float[Array, " signal"]:
        """Of `bend` at the pivot."""
        return (1 + self.pivot) ** (self.power - 1)


class LeftOut(NamedTuple):
    """Each reading's error when it is predicted from all the others, and its variance, slack apart."""

    error: Float[HostOrDevice, "subject point"]
    variance: Float[HostOrDevice, "subject point"]


def log_prior(params: Params) -> Float[Array, ""]:
    """The default prior, up to a constant.

    Sizes and effects have narrow Cauchy priors. A part that the readings do not support falls to zero,
    while a real one costs a few nats and is hardly shrunk. That stands in for a search over structures.
    """
    sizes = (
        params.loadings,
        params.own,
        params.individual,
        params.linked,
        params.factor_levels,
        params.scaling,
    )
    lines, bends = params.population.at[:, 0, 0].set(0)[..., :2], params.population[..., 2:]
    sparse = [_log_cauchy(x, 0.03) for x in (*sizes, lines)]
    sparse += [_log_cauchy(bends, 0.005), _log_cauchy(jnp.r_[params.regression, params.regression_sd], 0.05)]
    # Fitted loadings use up a few of a scarce signal's readings, and would leave it no noise. This gives them
    # back. The last term keeps the noise of a noiseless signal off zero.
    variance = jnp.exp(2 * params.log_noise)
    noise = (_FITTED * (2 * params.log_noise - variance) - 1e-3 / variance).sum() / 2
    return jnp.stack(sparse).sum() + noise - (params.dynamics**2).sum() / 100


def init(params: Params) -> State:
    """Start from these parameters, such as a fitted model's."""
    params = jax.tree.map(jnp.asarray, params)
    return State(params, ADAM.init(params))


def step(
    state: State, data: Data, rate: ArrayLike = 0.01, prior: Callable[[Params], Array] = log_prior
) -> tuple[State, Float[Array, ""]]:
    """One step of Adam. Returns the new state and the old one's loss, -log_likelihood - prior."""
    loss, gradient = jax.value_and_grad(lambda p: -log_likelihood(p, data) - prior(p))(state.params)
    params, memory = descend(state.params, state.memory, gradient, jax.tree.map(lambda _: rate, gradient))
    return State(params, memory), loss


def descend(
    values: optax.Params, memory: optax.OptState, gradient: optax.Params, rates: optax.Params
) -> tuple:
    """Move any pytree down its gradient, each number by about its own rate. Returns it and Adam's memory."""
    direction, memory = ADAM.update(gradient, memory)
    return jax.tree.map(lambda x, d, rate: x - rate * d, values, direction, rates), memory


def penalty(params: Params, power: Float[Array, " signal"]) -> Float[Array, ""]:
    """Minus the log prior of the parameters and of the powers, which favours no transform."""
    return -log_prior(params) - _log_cauchy(1 - power, 0.1)


def misfit(
    params: Params, transform: Transform, data: Data, shift: Float[Array, "subject point"]
) -> tuple[Float[Array, ""], tuple[Params, Float[Array, " signal"]], LeftOut]:
    """Minus the log likelihood of untransformed readings, and its gradient in the parameters and powers.

    `shift` is added after the transform. The `left_out` errors come at no further cost.
    A reading with slack has a probability and not a density, so it has no Jacobian.
    """
    signal, seen = data.points.signal, data.weight > 0

    def loss(params: Params, power: Array, shift: Array, slack: Array) -> Array:
        slope, pivot = transform._replace(power=power).slope, bend(transform.pivot, power)
        z = (bend(data.value, power[signal]) - pivot[signal]) / (slope * transform.scale)[signal]
        jacobian = (power[signal] - 1) * jnp.log1p(abs(data.value)) - jnp.log(slope)[signal]
        transformed = data._replace(value=z + shift, slack=slack)
        return -log_likelihood(params, transformed) - jnp.where(seen & (data.slack == 0), jacobian, 0).sum()

    value, (*gradient, score, in_slack) = jax.value_and_grad(loss, (0, 1, 2, 3))(
        params, transform.power, shift, data.slack
    )
    return value, tuple(gradient), _left_out(data, score, in_slack)


def left_out(params: Params, data: Data) -> LeftOut:
    """The leave-one-out errors, from the likelihood's slopes in the values and in their slack."""

    def loss(value: Array, slack: Array) -> Array:
        return -log_likelihood(params, data._replace(value=value, slack=slack))

    return _left_out(data, *jax.grad(loss, (0, 1))(data.value, data.slack))


def _left_out(data: Data, score: Array, in_slack: Array) -> LeftOut:
    precision = jnp.where(data.weight > 0, score**2 + 2 * in_slack, 1)
    return LeftOut(score / precision, 1 / precision - data.slack)


def _log_cauchy(x: Array, scale: float) -> Array:
    return -jnp.log1p((x / scale) ** 2).sum()
