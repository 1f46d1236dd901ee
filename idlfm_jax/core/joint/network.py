"""The correction's network: from a description of a query, a shift and a scale for its Gaussian prediction.

Two hidden layers serve all signals, and each signal has biases and an output layer of its own. That layer
starts at zero, with no shift, and with the first feature for the log of the scale. It works in float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from idlfm_jax.core.types import HostOrDevice

WIDTH, BATCH = 64, 256
_RATE = 6e-3
_DECAYED = 6e3  # over the number of examples, the weights' decay
_NOISY = 4e3  # likewise, the share of the features' variance that is added as noise
_EXACT = 3  # features that get none: too few to learn examples by heart, and the scale needs them sharp
_NOISES = 1024  # rows of noise that are drawn once, since fresh ones would cost more than a step
_LOG_SCALES = -3.0, 3.0


class Weights(NamedTuple):
    """Of one network."""

    first: Float[HostOrDevice, "feature width"]
    second: Float[HostOrDevice, "width width"]
    by_signal: Float[HostOrDevice, "signal 3 width"]  # the first layer's bias; the second's gain and bias
    last: Float[HostOrDevice, "signal outputs 2"]  # from the hidden layer, the features and a constant
    shared_last: Float[HostOrDevice, "outputs 2"]


class Examples(NamedTuple):
    """Readings that were hidden and then predicted."""

    features: Float[HostOrDevice, "example feature"]
    signal: Int[HostOrDevice, " example"]
    error: Float[HostOrDevice, " example"]  # in the prediction's sds; of an interval, its expected value
    variance: Float[HostOrDevice, " example"]  # of that error: zero for an exact reading


def apply(
    weights: Weights, features: Float[Array, "query feature"], signal: Int[Array, " query"]
) -> Float[Array, "2 query"]:
    """The shift, in sds, and the log of the scale."""
    which = jax.nn.one_hot(signal, len(weights.last), dtype=features.dtype)
    bias, gain, second_bias = (which @ x for x in weights.by_signal.swapaxes(0, 1))
    hidden = jax.nn.relu(features @ weights.first + bias)
    hidden += jax.nn.relu((hidden * (1 + gain)) @ weights.second + second_bias)
    outputs = jnp.concatenate([hidden, 0.3 * features, jnp.ones_like(features[:, :1])], axis=1)
    every = jnp.einsum("no,joc->njc", outputs, weights.last + weights.shared_last[None])
    shift, log_scale = (every * which[..., None]).sum(1).T
    return jnp.stack([shift, (features[:, 0] + log_scale).clip(*_LOG_SCALES)])


def train(
    key: PRNGKeyArray, examples: Examples, n_examples: ArrayLike, n_steps: ArrayLike, n_signals: int
) -> Weights:
    """By AdamW on the first `n_examples`, as a mean of its later steps.

    The fewer they are, the more the weights decay, and the more noise is added to the features.
    """
    size, (key, *starts) = examples.features.shape[1], jax.random.split(key, 3)
    first, second = (
        jax.random.normal(start, (n, WIDTH), jnp.float32) / n**0.5
        for start, n in zip(starts, (size, WIDTH), strict=True)
    )
    shapes = (n_signals, 3, WIDTH), (n_signals, WIDTH + size + 1, 2), (WIDTH + size + 1, 2)
    weights = Weights(first, second, *(jnp.zeros(shape, jnp.float32) for shape in shapes))
    adam, decay = optax.scale_by_adam(), jnp.float32(jnp.maximum(_DECAYED / n_examples, 0.05))

    mean, square = (x.sum(0) / n_examples for x in (examples.features, examples.features**2))
    sd = jnp.float32(jnp.sqrt((square - mean**2).clip(0) * jnp.minimum(_NOISY / n_examples, 0.3)))
    noise = sd.at[:_EXACT].set(0)[None] * jax.random.normal(key, (_NOISES, size), jnp.float32)

    def loss(weights: Weights, batch: Examples) -> Array:
        shift, log_scale = apply(weights, batch.features, batch.signal)
        # The scale is the uncorrected error's, since a shift does too well on its own examples.
        squares = batch.error**2 + batch.variance
        return ((batch.error - shift) ** 2 + log_scale + squares / 2 / jnp.exp(2 * log_scale)).mean()

    def step(k: Array, carry: tuple) -> tuple:
        weights, memory, average = carry
        rows = jax.random.randint(jax.random.fold_in(key, k), (BATCH,), 0, n_examples)
        batch = jax.tree.map(lambda x: x[rows], examples)
        batch = batch._replace(features=batch.features + noise[(rows + 37 * k) % _NOISES])
        update, memory = adam.update(jax.grad(loss)(weights, batch), memory)
        rate = jnp.float32(_RATE * jnp.minimum(1, 2 * (1 - k / n_steps)))
        weights = jax.tree.map(lambda w, u: w - rate * (u + decay * w), weights, update)
        return weights, memory, optax.incremental_update(weights, average, jnp.float32(5 / n_steps))

    return lax.fori_loop(0, n_steps, step, (weights, adam.init(weights), weights))[2]
