"""The one loop that drives every estimator, with the paper's stopping rule."""

import enum
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

State = TypeVar("State")
_BLOW_UP = 1e3  # a loss this many times the first one will not come back


class Status(enum.IntEnum):
    """How a run ended. It is an array inside JAX, so one failure does not sink a batch."""

    OUT_OF_ITERATIONS = 0
    CONVERGED = 1
    DIVERGED = 2

    @property
    def label(self) -> str:
        """The status in words."""
        return self.name.lower().replace("_", " ")


class Trace(NamedTuple):
    """A run's diagnostics. `history[:n_iter]` is the loss after each step taken."""

    history: Float[Array, " max_iter"]
    n_iter: Int[Array, ""]
    status: Int[Array, ""]

    @property
    def loss(self) -> Float[Array, ""]:
        """The loss of the final state."""
        return self.history[self.n_iter - 1]


def start(max_iter: int, dtype: jnp.dtype | type = float) -> Trace:
    """The trace of a run that has taken no step."""
    return Trace(jnp.full(max_iter, jnp.inf, dtype), jnp.int32(0), jnp.int32(Status.OUT_OF_ITERATIONS))


def record(trace: Trace, loss: Array, tol: ArrayLike, paused: ArrayLike = False) -> Trace:
    """Log a step. A run has converged once |L_new - L| / L < tol, unless it only `paused`.

    One that stalls clearly above its lowest loss is at the turn of a swing. A diverged step is not logged.
    """
    first = trace.history[0]
    diverged = ~jnp.isfinite(loss) | (loss - first > _BLOW_UP * abs(first))
    still = (abs(loss - trace.loss) < tol * abs(trace.loss)) & ~jnp.asarray(paused)
    lowest = loss - trace.history.min() <= 100 * tol * abs(loss)
    converged = (still & lowest) | ((loss == 0) & (trace.loss == 0))
    status = jnp.where(diverged, Status.DIVERGED.value, converged.astype(jnp.int32))
    # A run that ends above its first loss is bouncing, not descending.
    bouncing = (trace.n_iter + 1 == len(trace.history)) & (loss - first > 0.01 * abs(first))
    history = trace.history.at[trace.n_iter].set(jnp.where(diverged, jnp.inf, loss))
    n_iter = trace.n_iter + (~diverged).astype(jnp.int32)
    return Trace(history, n_iter, jnp.where(bouncing, Status.DIVERGED.value, status))


def resume(
    step: Callable[[State], tuple[State, Array]], state: State, trace: Trace, tol: ArrayLike, until: ArrayLike
) -> tuple[State, Trace]:
    """Step until the run ends or reaches iteration `until`. A diverged run keeps its last finite state."""

    def running(carry: tuple[State, Trace]) -> Array:
        return (carry[1].status == Status.OUT_OF_ITERATIONS.value) & (carry[1].n_iter < until)

    def advance(carry: tuple[State, Trace]) -> tuple[State, Trace]:
        state, trace = carry
        proposal, loss = step(state)
        # An optimizer that gathers gradients over several steps changes its memory, but not yet the loss.
        same = [jnp.array_equal(*pair) for pair in zip(*map(jax.tree.leaves, (proposal, state)), strict=True)]
        logged = record(trace, loss, tol, paused=(loss == trace.loss) & same[0] & ~jnp.stack(same).all())
        taken = logged.n_iter > trace.n_iter
        return jax.tree.map(lambda new, old: jnp.where(taken, new, old), proposal, state), logged

    return lax.while_loop(running, advance, (state, trace))


def run(
    step: Callable[[State], tuple[State, Array]], state: State, tol: ArrayLike = 1e-6, max_iter: int = 100
) -> tuple[State, Trace]:
    """Repeat `state, loss = step(state)` in one compiled loop, until the loss settles.

    Reverse-mode `grad` cannot pass a loop of unknown length: `lax.scan` the step for that.
    """
    dtype = jax.tree.leaves(state)[0].dtype
    return resume(step, state, start(max_iter, dtype), tol, max_iter)
