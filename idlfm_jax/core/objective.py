"""The paper's penalized loss, from raw readings and from their moments."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from idlfm_jax.core.moments import DenseMoments, Moments, Readings, check, without_padding
from idlfm_jax.core.penalties import ridge
from idlfm_jax.core.splines import LocalBasis
from idlfm_jax.core.types import expect_shape

Loadings = Float[Array, "signal rank"]
Weights = Float[Array, "subject rank basis"]
PenaltyFn = Callable[[Weights], Float[Array, ""]]
ErrorFn = Callable[[Loadings, Weights], Float[Array, ""]]

_CACHED_FLOATS = 2**16  # of `gram`, so that a batch of subjects stays in a core's cache


def fitted_values(loadings: Loadings, weights: Weights, readings: Readings) -> Float[Array, " reading"]:
    """f_j' W_i B(t) for each reading."""
    expect_shape("loadings", loadings, (None, None), "(signals, rank)")
    expect_shape("weights", weights, (None, loadings.shape[1], None), "(subjects, rank, n_basis)")
    (subject, signal, basis, _), curves = readings, jnp.einsum("jr,irm->ijm", loadings, weights)
    if isinstance(basis, LocalBasis):
        return (curves[subject[:, None], signal[:, None], basis.indices] * basis.values).sum(1)
    expect_shape("readings.basis", basis, (None, weights.shape[2]), "(readings, n_basis)")
    return (curves[subject, signal] * basis).sum(1)


def squared_error(loadings: Loadings, weights: Float[Array, "rank basis"], moments: Moments) -> Array:
    """One subject's sum of squared residuals: y'y - 2 c'b + c'G c, for each signal's coefficients c."""
    curves, (n_basis, width) = loadings @ weights, moments.gram.shape[-2:]
    if isinstance(moments, DenseMoments):
        pulled = jnp.einsum("jmn,jn->jm", moments.gram, curves)
        return moments.squares.sum() + (curves * (pulled - 2 * moments.cross)).sum()
    # One diagonal of G at a time fuses into a single loop, whose cost does not grow with the rank.
    padded = jnp.pad(curves, ((0, 0), (0, width - 1)))
    above = sum(moments.gram[..., d] * padded[:, d : d + n_basis] for d in range(1, width))
    return (
        moments.squares.sum() + (curves * (moments.gram[..., 0] * curves + 2 * (above - moments.cross))).sum()
    )


@jax.jit
def total_error(loadings: Loadings, weights: Weights, moments: Moments) -> Float[Array, ""]:
    """The `squared_error` of all subjects.

    A batch's curves are computed again for the gradient, which costs less than fetching them from memory.
    """
    one = jax.checkpoint(lambda subject: squared_error(loadings, *subject), prevent_cse=False)
    batch_size = max(_CACHED_FLOATS // math.prod(moments.gram.shape[1:]), 1)
    return jax.lax.map(one, (weights, moments), batch_size=batch_size).sum()


def summed_loss(
    loss_fn: Callable[[Array, Array], Array], readings: Readings, loadings: Loadings, weights: Weights
) -> Float[Array, ""]:
    """The sum of `loss_fn(fitted, value)` over the readings."""
    real = readings.subject < len(weights)
    fitted = jnp.where(real, fitted_values(loadings, weights, readings), 0)
    return jnp.where(real, loss_fn(fitted, readings.value), 0).sum()


def loss(
    loadings: Loadings, weights: Weights, moments: Moments, penalty: ArrayLike, penalty_fn: PenaltyFn = ridge
) -> Float[Array, ""]:
    """L(F, W) = sum of squared residuals + lambda (|F|^2 + penalty_fn(W)).

    The squares are expanded, which cancels badly in float32 when the fit is close.
    """
    check(moments, loadings, weights)
    return total_error(loadings, weights, moments) + penalty * (ridge(loadings) + penalty_fn(weights))


def loss_from_readings(
    loadings: Loadings,
    weights: Weights,
    readings: Readings,
    penalty: ArrayLike,
    penalty_fn: PenaltyFn = ridge,
) -> Float[Array, ""]:
    """The same `loss`, reading by reading, as the paper writes it."""
    readings = without_padding(readings, len(weights))
    error = ((readings.value - fitted_values(loadings, jnp.asarray(weights), readings)) ** 2).sum()
    return error + penalty * (ridge(loadings) + penalty_fn(weights))
