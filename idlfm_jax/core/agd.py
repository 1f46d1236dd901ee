"""Alternating gradient descent: the paper's Algorithm 1, with any optax optimizer, penalty and loss."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from idlfm_jax.core.moments import Moments, check, mass
from idlfm_jax.core.objective import ErrorFn, Loadings, PenaltyFn, Weights, total_error
from idlfm_jax.core.penalties import ridge
from idlfm_jax.core.spectral import signal_products, spectral_loadings

__all__ = ["State", "init", "step"]

_PLAIN_DESCENT = optax.sgd(1.0)


class State(NamedTuple):
    """The paper's F and W, and what the optimizer carries between steps."""

    loadings: Loadings
    weights: Weights
    memory: optax.OptState
    stiffness: Float[Array, ""]  # the largest curvature of the penalty function


def init(
    moments: Moments,
    jitter: Loadings,
    *,
    penalty_fn: PenaltyFn = ridge,
    optimizer: optax.GradientTransformation | None = None,
    alternate: bool = False,
    error_fn: ErrorFn | None = None,
) -> State:
    """Start from the loadings of `als.init`, with each spline's weight set by its own readings.

    The weights are zero if `error_fn` is lower there, as when the curves are on the scale of a link.
    """
    check(moments, jitter)
    loadings = spectral_loadings(signal_products(moments), jitter)
    curvature = jnp.einsum("ijm,jr->irm", mass(moments), loadings**2).sum(1, keepdims=True)
    weights = jnp.einsum("ijm,jr->irm", moments.cross, loadings) / (curvature + 1)
    if error_fn:
        at_zero = jnp.nan_to_num(error_fn(loadings, 0 * weights), nan=jnp.inf)
        weights = jnp.where(error_fn(loadings, weights) < at_zero, weights, 0)
    return restart(loadings, weights, penalty_fn=penalty_fn, optimizer=optimizer, alternate=alternate)


def restart(
    loadings: Loadings,
    weights: Weights,
    *,
    penalty_fn: PenaltyFn,
    optimizer: optax.GradientTransformation | None,
    alternate: bool,
) -> State:
    """The state at given loadings and weights, with a fresh optimizer."""
    begin = (optimizer or _PLAIN_DESCENT).init
    memory = (begin(loadings), begin(weights)) if alternate else begin((loadings, weights))
    return State(loadings, weights, memory, _stiffness(penalty_fn, weights))


def step(
    state: State,
    moments: Moments,
    penalty: ArrayLike,
    step_size: ArrayLike | None = None,
    *,
    penalty_fn: PenaltyFn = ridge,
    optimizer: optax.GradientTransformation | None = None,
    alternate: bool = False,
    error_fn: ErrorFn | None = None,
    hold: bool = False,
) -> tuple[State, Float[Array, ""]]:
    """Move F and every W_i down their gradients. Returns the new state and its loss.

    As in Algorithm 1, both gradients are taken at the old state; with `alternate`, W's is taken at
    the new F, as in the paper's text. `step_size` (alpha) multiplies the optimizer's update. Left
    out, it is 1 with an optimizer, and otherwise follows the curvature of the squared error.

    `error_fn(loadings, weights)` takes the place of that error. With `hold`, F gets no gradient.
    """
    check(moments, state.loadings, state.weights)
    if step_size is None:
        step_size = 1.0 if optimizer else _safe_step(state, moments, penalty)
    update = optax.with_extra_args_support(optimizer or _PLAIN_DESCENT).update

    def objective(loadings: Loadings, weights: Weights) -> Array:
        loadings = lax.stop_gradient(loadings) if hold else loadings
        error = error_fn(loadings, weights) if error_fn else total_error(loadings, weights, moments)
        return error + penalty * (ridge(loadings) + penalty_fn(weights))

    def descend(function: Callable[[Any], Array], block: Any, memory: optax.OptState) -> tuple[Any, Any]:
        value, grad = jax.value_and_grad(function)(block)
        change, memory = update(grad, memory, block, value=value, grad=grad, value_fn=function)
        return optax.apply_updates(block, optax.tree.scale(step_size, change)), memory

    loadings, weights, memory, stiffness = state
    if alternate:
        loadings, first = descend(lambda f: objective(f, weights), loadings, memory[0])
        weights, second = descend(lambda w: objective(loadings, w), weights, memory[1])
        memory = first, second
    else:
        (loadings, weights), memory = descend(lambda both: objective(*both), (loadings, weights), memory)
    return State(loadings, weights, memory, stiffness), objective(loadings, weights)


def _safe_step(state: State, moments: Moments, penalty: ArrayLike) -> Array:
    """A step inside the stable range, 2 / curvature, from bounds on the curvature in F and in W."""
    masses = mass(moments)
    in_loadings = jnp.einsum("ijm,im->j", masses, (state.weights**2).sum(1)).max()
    in_weights = (masses * (state.loadings**2).sum(1)[None, :, None]).sum(1).max()
    return 1.5 / (2 * in_loadings + 2 * in_weights + penalty * jnp.maximum(state.stiffness, 2) + 1e-12)


def _stiffness(penalty_fn: PenaltyFn, weights: Weights) -> Array:
    """The penalty's largest curvature next to zero, by power iteration."""
    # It changes sign along time and across subjects, so that a penalty on either kind of difference feels it.
    subject, _, spline = jnp.indices(weights.shape, weights.dtype)
    ripple = jnp.cos(3 * (subject + spline))

    def multiply(_: Array, vector: Array) -> Array:
        unit = vector / (jnp.linalg.norm(vector) + 1e-30)
        return jax.jvp(jax.grad(penalty_fn), (1e-3 * ripple,), (unit,))[1]

    return jnp.linalg.norm(lax.fori_loop(0, 10, multiply, ripple))
