"""Penalties on the spline weights. Each is a plain function from weights to one number."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float

from idlfm_jax.core.moments import lagged, mirrored
from idlfm_jax.core.splines import band_rows, bspline_basis
from idlfm_jax.core.types import expect_shape

_SMOOTHING = 0.01


def ridge(weights: Float[Array, "... rank basis"]) -> Float[Array, ""]:
    """The paper's penalty, |W|^2."""
    return (weights**2).sum()


def total_variation(
    weights: Float[Array, "... rank basis"], smoothing: float = _SMOOTHING
) -> Float[Array, ""]:
    """The sum of |w_(m+1) - w_m|, which bounds the total variation of the curves.

    The corner of the absolute value is rounded over `smoothing`, so that gradient descent settles.
    """
    return linked_variation(weights, True, smoothing)


def linked_variation(weights: Array, linked: ArrayLike, smoothing: float = _SMOOTHING) -> Float[Array, ""]:
    """`total_variation` over only the neighbours that are `linked`, where a row holds several subjects."""
    steps = jnp.where(linked, jnp.diff(weights), 0)
    return (jnp.sqrt(steps**2 + smoothing**2) - smoothing).sum()


def fused_lasso(weights: Float[Array, "subject rank basis"]) -> Float[Array, ""]:
    """The sum of |W_i - W_k| over pairs of subjects, divided by I - 1, which draws their curves together.

    Within 0.01 of its corner the absolute value is a parabola (Huber's), so that gradient descent settles.
    Time is quadratic in the number of subjects, and memory linear.
    """
    expect_shape("weights", weights, (None, None, None), "(subjects, rank, n_basis)")
    return fused_where(weights, jnp.ones((len(weights), 1, 1), bool))


def fused_where(weights: Array, present: Array) -> Float[Array, ""]:
    """`fused_lasso` over only the splines that are `present` in both subjects, whose records may differ."""
    n = len(weights)
    twice = jnp.concatenate([weights, weights]), jnp.concatenate([present, present])

    @jax.checkpoint
    def apart_by(shift: Array) -> Array:
        """The pairs this far apart in a ring of subjects. Halfway round, each of them is met twice."""
        other, other_present = (jax.lax.dynamic_slice_in_dim(array, shift, n) for array in twice)
        gaps = jnp.where(present & other_present, weights - other, 0)
        return optax.losses.huber_loss(gaps, delta=_SMOOTHING).sum() * jnp.where(2 * shift == n, 0.5, 1)

    return jax.lax.map(apart_by, jnp.arange(1, n // 2 + 1)).sum() / (_SMOOTHING * max(n - 1, 1))


def roughness(
    weights: Float[Array, "... rank basis"], matrix: Float[Array, "... basis band"]
) -> Float[Array, ""]:
    """The sum of w' P w over curves: their integrated squared derivative, if P is a `roughness_matrix`."""
    expect_shape("matrix", matrix, (..., weights.shape[-1], None), "(n_basis, degree + 1)")
    products = (weights[..., None] * lagged(weights, matrix.shape[-1])).sum(-3)
    return (products * jnp.broadcast_to(mirrored(matrix), products.shape)).sum()


def quadratic(weights: Float[Array, "subject rank basis"], matrix: Array) -> Float[Array, ""]:
    """`roughness` for a global basis, whose P is a whole (subject, basis, basis) matrix."""
    return (weights @ matrix * weights).sum()


def roughness_matrix(
    knots: Float[Array, " knot"], degree: int = 3, derivative: int = 2, stop: ArrayLike = np.inf
) -> Float[Array, "basis band"]:
    """The band of P, the integral of B^(derivative)(t) times its transpose, over knots up to `stop`."""
    n_basis = len(knots) - degree - 1
    nodes, masses = (jnp.asarray(x, knots.dtype)[None] for x in np.polynomial.legendre.leggauss(degree + 1))
    left, lengths = knots[degree:n_basis, None], jnp.diff(knots[degree : n_basis + 1])[:, None]
    basis = bspline_basis((left + lengths * (nodes + 1) / 2).ravel(), knots, degree, derivative)
    masses = jnp.where(left < stop, lengths, 0) * masses / 2
    rows = band_rows(basis.values) * masses.reshape(-1, 1, 1)
    return jnp.zeros((n_basis, degree + 1), knots.dtype).at[basis.indices].add(rows)
