"""Many candidates fitted and scored as one vmapped program."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from idlfm_jax.core import agd, als, extrapolation, loop
from idlfm_jax.core.moments import Moments
from idlfm_jax.core.objective import PenaltyFn, total_error
from idlfm_jax.core.penalties import ridge
from idlfm_jax.core.types import HostOrDevice


class Candidates(NamedTuple):
    """Hyperparameters, one entry per candidate."""

    jitter: Float[HostOrDevice, "candidate signal max_rank"]  # standard normal draws, as for `als.init`
    rank: Int[HostOrDevice, " candidate"]
    penalty: Float[HostOrDevice, " candidate"]
    step_size: Float[HostOrDevice, " candidate"] | None = None


class Scores(NamedTuple):
    """How each candidate did. One that diverged has an infinite validation error."""

    validation_mse: Float[HostOrDevice, " candidate"]
    loss: Float[HostOrDevice, " candidate"]
    status: Int[HostOrDevice, " candidate"]
    n_iter: Int[HostOrDevice, " candidate"]


def sweep(
    candidates: Candidates,
    train: Moments,
    validation: Moments,
    tol: ArrayLike = 1e-6,
    matrix: Array | None = None,
    penalty_fn: PenaltyFn = ridge,
    *,
    method: str = "als",
    max_iter: int = 100,
    chunk_size: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    alternate: bool = False,
) -> Scores:
    """Fit every candidate to `train` and score it on `validation`, `chunk_size` of them at a time.

    `matrix` goes to `als.step`; `penalty_fn`, `optimizer` and `alternate` go to `agd.step`. The
    keyword-only arguments are static under `jit`.
    """
    if method not in ("als", "agd"):
        raise ValueError(f"A sweep runs method 'als' or 'agd', not {method!r}.")

    how = {"penalty_fn": penalty_fn, "optimizer": optimizer, "alternate": alternate}

    def one(candidate: Candidates) -> Scores:
        state, trace = fit_candidate(candidate, train, tol, matrix, method, max_iter, **how)
        error = total_error(state.loadings, state.weights, validation)
        error = jnp.where(trace.status == loop.Status.DIVERGED.value, jnp.inf, jnp.maximum(error, 0))
        return Scores(error / validation.counts.sum(), trace.loss, trace.status, trace.n_iter)

    return (
        jax.vmap(one)(candidates) if chunk_size is None else lax.map(one, candidates, batch_size=chunk_size)
    )


def fit_candidate(
    candidate: Candidates,
    train: Moments,
    tol: ArrayLike,
    matrix: Array | None,
    method: str,
    max_iter: int,
    **how: Any,
) -> tuple[als.State | agd.State, loop.Trace]:
    """One candidate's whole run. `how` goes to `agd`."""
    jitter, rank, penalty, step_size = candidate
    jitter = jnp.where(jnp.arange(jitter.shape[1])[None] < rank, jitter, 0)
    if method == "agd":
        start = agd.init(train, jitter, **how)
        return loop.run(lambda s: agd.step(s, train, penalty, step_size, **how), start, tol, max_iter)
    # The optimum does not depend on the start, whose own derivative is infinite where eigenvalues tie.
    first = extrapolation.init(als.init(lax.stop_gradient(train), jitter))
    last, trace = loop.run(lambda s: extrapolation.step(s, train, penalty, matrix, tol), first, tol, max_iter)
    return last.fit, trace
