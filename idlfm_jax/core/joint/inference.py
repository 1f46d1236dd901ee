"""What can be asked of the model: the likelihood, one subject's posterior, predictions and draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from idlfm_jax.core.joint import kalman, model
from idlfm_jax.core.joint.kernels import FOREVER
from idlfm_jax.core.joint.model import Data, Params, Points
from idlfm_jax.core.types import expect_shape


class Latent(NamedTuple):
    """One subject's signals without noise: their values at the readings, and what lies between those."""

    curves: Float[Array, "step slot"]
    key: PRNGKeyArray | None  # that draws the curves between readings; without one they are at their mean


class Posterior(NamedTuple):
    """One subject, given its readings."""

    mean: Latent
    variance: Float[Array, "step slot"]  # of its curves at the readings


class Prediction(NamedTuple):
    """A normal distribution for each point. A new reading has the variance `variance + noise`."""

    mean: Float[Array, " point"]
    variance: Float[Array, " point"]
    noise: Float[Array, " point"]


def log_likelihood(params: Params, data: Data) -> Float[Array, ""]:
    """The log density of one or many subjects' readings, with curves and coefficients integrated out."""
    _check(params, data)

    def one(subject: Data) -> Array:
        return kalman.log_likelihood(model.stream(params, subject))

    return one(data) if data.gap.ndim == 1 else lax.map(one, data).sum()


def condition(params: Params, data: Data) -> Posterior:
    """The posterior of one subject."""
    _check(params, data, alone=True)
    stream = model.stream(params, data)
    mean, variance = _given_all(stream)
    return Posterior(Latent(model.prior_mean(params, *data.points) + mean, None), variance)


def predict(params: Params, data: Data, posterior: Posterior, at: Points) -> Prediction:
    """The distribution of one subject's signals at any points."""
    merged, steps = _merged(data, at)
    variance = kalman.smooth(model.stream(params, merged)).variance[steps, 0]
    mean = evaluate(params, data, posterior.mean, at)
    return Prediction(mean, variance, model.noise_variance(params, at.places))


def draw(key: PRNGKeyArray, params: Params, data: Data) -> Latent:
    """A draw from one subject's posterior, to `evaluate`.

    It is a draw from the prior, moved by the posterior mean of what that draw misses (Matheron's rule).
    """
    _check(params, data, alone=True)
    here, between = jax.random.split(key)
    stream = model.stream(params, data)
    curves, readings = simulated(here, stream)
    missed = _given_all(with_values(stream, stream.slots.value - readings))[0]
    return Latent(model.prior_mean(params, *data.points) + curves[..., 0] + missed, between)


def evaluate(params: Params, data: Data, latent: Latent, at: Points) -> Float[Array, " point"]:
    """One subject's signals without noise, at any points. Points of a draw belong together in one call."""
    precise = jnp.finfo(latent.curves.dtype).eps ** -0.5
    exact = data._replace(value=latent.curves, weight=precise * (data.weight > 0), extra=0 * data.extra)
    merged, steps = _merged(exact, at)
    stream = model.stream(params, merged)
    prior = jnp.zeros_like(stream.slots.value) if latent.key is None else simulated(latent.key, stream)[0]
    curves = prior + kalman.smooth(with_values(stream, stream.slots.value - prior)).mean
    return (model.prior_mean(params, *merged.points) + curves[..., 0])[steps, 0]


def simulated(key: PRNGKeyArray, stream: kalman.Stream) -> tuple[Array, Array]:
    """One column of curves about their prior mean, and their noisy readings."""
    (n_steps, _, size), precision = stream.slots.loading.shape, stream.slots.precision
    of_states, of_noise = jax.random.split(key)
    shocks = jax.random.normal(of_states, (n_steps, 1, size), precision.dtype)
    curves = kalman.simulate(stream, shocks, jnp.zeros_like(shocks[0]))[1]
    return curves, with_noise(stream, curves, jax.random.normal(of_noise, curves.shape, curves.dtype))


def with_noise(stream: kalman.Stream, curves: Array, shocks: Array) -> Float[Array, "step slot column"]:
    """Readings of these curves, given standard normal shocks."""
    precision = stream.slots.precision[..., None]
    return curves + shocks * lax.rsqrt(jnp.where(precision > 0, precision, jnp.inf))


def with_values(stream: kalman.Stream, value: Float[Array, "step slot column"]) -> kalman.Stream:
    """The same stream with other readings."""
    return stream._replace(slots=stream.slots._replace(value=value))


def _given_all(stream: kalman.Stream) -> tuple[Array, Array]:
    """The curves' mean and variance at the slots, each given its own reading too."""
    (mean, variance), (_, value, precision) = kalman.smooth(stream), stream.slots
    gain = variance * precision / (1 + variance * precision)
    return mean[..., 0] + gain * (value - mean)[..., 0], variance * (1 - gain)


def _merged(data: Data, at: Points) -> tuple[Data, Array]:
    """The data with a step for each point, whose slots have no weight, and the numbers of those steps."""
    n_points, n_slots = len(at.moment.time), data.value.shape[1]
    steps = data._replace(own=None)
    asked = jax.tree.map(lambda x: jnp.zeros((n_points, *x.shape[1:]), x.dtype), steps)
    places = jax.tree.map(lambda x: jnp.repeat(x[:, None], n_slots, axis=1), at.places)
    asked = asked._replace(
        points=Points(at.moment, places),
        windows=asked.windows._replace(
            held=asked.windows.held + 1, memory=asked.windows.memory + data.windows.memory[:1]
        ),
    )
    order = jnp.argsort(jnp.r_[data.points.moment.time, at.moment.time], stable=True)
    merged = jax.tree.map(lambda x, y: jnp.concatenate([x, y])[order], steps, asked)
    gap = jnp.diff(merged.points.moment.time, prepend=-jnp.inf).clip(max=FOREVER)
    return merged._replace(gap=gap, own=data.own), jnp.argsort(order)[-n_points:]


def _check(params: Params, data: Data, *, alone: bool = False) -> None:
    """Name an array whose shape does not fit the others'."""
    advice = "use vmap for several subjects" if alone else ""
    expect_shape("data.gap", data.gap, (None,) * (1 if alone else min(data.gap.ndim, 2)), advice)
    expect_shape("params.loadings", params.loadings, (None, data.points.moment.common.shape[-1]))
    (n_signals, rank), places = params.loadings.shape, data.points.places
    for name, shape in {
        "leads": (n_signals, rank),
        "dynamics": (rank, data.points.moment.common.shape[-2]),
        "spread": (rank,),
        "own": data.own.shape[-1:],
        "own_dynamics": (data.own.shape[-1], {1, 2}),
        "intercept": (n_signals,),
        "levels": (n_signals, places.terms.shape[-1]),
        "level_loadings": (n_signals, places.terms.shape[-1], None),
        "factor_levels": (rank,),
        "input_sd": places.inputs.shape[-1:],
        "log_noise": (n_signals,),
    }.items():
        expect_shape(f"params.{name}", getattr(params, name), shape)
    for name in ("value", "weight", "extra"):
        expect_shape(f"data.{name}", getattr(data, name), places.signal.shape)
