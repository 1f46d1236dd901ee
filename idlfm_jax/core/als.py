"""Alternating least squares: the paper's loss, with each block solved exactly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from idlfm_jax.core import banded, dense
from idlfm_jax.core.moments import (
    DenseMoments,
    Moments,
    Statistics,
    check,
    contract,
    normal_equations,
    residual_squares,
    weight_products,
)
from idlfm_jax.core.objective import Loadings, Weights
from idlfm_jax.core.spectral import signal_products, spectral_loadings, upright
from idlfm_jax.core.types import HostOrDevice

__all__ = ["State", "init", "step", "update_loadings", "update_weights"]

Square = Float[Array, "rank rank"]


class State(NamedTuple):
    """The paper's F and W."""

    loadings: Float[HostOrDevice, "signal rank"]
    weights: Float[HostOrDevice, "subject rank basis"]


def init(moments: Moments, jitter: Loadings) -> State:
    """Start from the signals' principal directions.

    `jitter` is a (signals, rank) array of standard normal draws: it sets the rank and is the only
    randomness. Factors whose column is zero stay off, which lets one program run several ranks.
    """
    check(moments, jitter)
    n_subjects, _, n_basis = moments.cross.shape
    loadings = spectral_loadings(signal_products(moments), jitter)
    return State(loadings, jnp.zeros((n_subjects, jitter.shape[1], n_basis), loadings.dtype))


def step(
    state: State, moments: Moments, penalty: ArrayLike, matrix: Array | None = None
) -> tuple[State, Float[Array, ""]]:
    """Solve for W, then F, then rebalance them. Returns the new state and its loss.

    `matrix` is a `roughness_matrix`, shared or one per subject, to use in place of the ridge on W. For a
    global basis it is a whole (basis, basis) matrix, as each G is.
    """
    check(moments, state.loadings)
    weights, sums = solve_subjects(state.loadings, moments, penalty, matrix)
    loadings, mixing, loss = solve_shared(*sums, penalty)
    return State(loadings, jnp.einsum("rs,ism->irm", mixing, weights)), loss


@jax.jit
def update_weights(
    loadings: Loadings, moments: Moments, penalty: ArrayLike, matrix: Float[Array, "basis band"] | None = None
) -> Float[Array, "rank basis"]:
    """The W_i that minimizes the loss given F, for one subject's moments."""
    check(moments, loadings, alone=True)
    matrix = _identity(moments) if matrix is None else matrix
    if isinstance(moments, DenseMoments):
        return _dense_weights(loadings, moments, matrix * penalty)
    return banded.solve(*normal_equations(loadings, moments, matrix * penalty)).T


@jax.jit
def update_loadings(weights: Weights, moments: Moments, penalty: ArrayLike) -> Loadings:
    """The F that minimizes the loss given W."""
    check(moments, weights=weights)
    return _ridge_regression(_sums(weights, moments, None)[0], penalty)


def solve_subjects(
    loadings: Loadings, moments: Moments, penalty: ArrayLike, matrix: Array | None
) -> tuple[Weights, tuple[Statistics, Square]]:
    """The half of a step that needs the data. Its sums add up over any split of the subjects."""
    if matrix is not None:
        matrix = jnp.broadcast_to(matrix, moments.gram[:, 0].shape)
    weights = jax.vmap(update_weights, (None, 0, None, 0))(loadings, moments, penalty, matrix)
    return weights, _sums(weights, moments, matrix)


def solve_shared(stats: Statistics, size: Square, penalty: ArrayLike) -> tuple[Loadings, Square, Array]:
    """The other half: new loadings, the matrix that rebalances the weights, and the loss."""
    loadings = _ridge_regression(stats, penalty)
    error = jnp.maximum(residual_squares(loadings, stats).sum(), 0)
    loadings, mixing = _rebalance(loadings, size)
    return loadings, mixing, error + penalty * ((loadings**2).sum() + jnp.trace(mixing @ size @ mixing.T))


def _dense_weights(loadings: Loadings, moments: Moments, prior: Array) -> Float[Array, "rank basis"]:
    """Solve (sum_j f_j f_j' (x) G_ij + I (x) prior) vec(W_i) = sum_j f_j (x) b_ij."""
    right, rank = loadings.T @ moments.cross, loadings.shape[1]
    outer = jnp.r_[loadings[:, :, None] * loadings[:, None], jnp.eye(rank, dtype=right.dtype)[None]]
    matrix = jnp.einsum("jrs,jmn->rmsn", outer, jnp.r_[moments.gram, prior[None]]).reshape(right.size, -1)
    # The derivative then takes one more solve with the same factor.
    lower = dense.root(lax.stop_gradient(matrix))
    solved = lax.custom_linear_solve(
        matrix.dot, right.ravel(), lambda _, x: dense.solve(lower, x), symmetric=True
    )
    return solved.reshape(right.shape)


def _identity(moments: Moments) -> Float[Array, "basis band"]:
    if isinstance(moments, DenseMoments):
        return jnp.eye(moments.gram.shape[-1], dtype=moments.gram.dtype)
    return jnp.zeros(moments.gram.shape[-2:], moments.gram.dtype).at[:, 0].set(1)


def _sums(weights: Weights, moments: Moments, matrix: Array | None) -> tuple[Statistics, Square]:
    def one(weights: Array, moments: Moments, matrix: Array | None) -> tuple[Statistics, Square]:
        def both_sides(inner: Array) -> Array:
            if isinstance(moments, DenseMoments):
                return jnp.einsum("rm,...mn,sn->...rs", weights, inner, weights)
            return contract(inner, weight_products(weights, inner.shape[-1]))

        stats = Statistics(both_sides(moments.gram), moments.cross @ weights.T, *moments[2:])
        return stats, weights @ weights.T if matrix is None else both_sides(matrix)

    return jax.tree.map(lambda x: x.sum(0), jax.vmap(one)(weights, moments, matrix))


def _ridge_regression(stats: Statistics, penalty: ArrayLike) -> Loadings:
    gram = stats.gram + penalty * jnp.eye(stats.cross.shape[1], dtype=stats.gram.dtype)[None]
    return jnp.linalg.solve(gram, stats.cross[..., None])[..., 0]


def _rebalance(loadings: Loadings, size: Square) -> tuple[Loadings, Square]:
    """Split the product FW evenly between F and W, by its SVD: the same fit at the least penalty."""
    directions, singular = _singular(loadings, size)
    root = jnp.sqrt(jnp.where(singular > 0, singular, 1))[None]
    return directions * root, (directions / root).T @ loadings


@jax.custom_jvp
def _singular(loadings: Loadings, size: Square) -> tuple[Loadings, Float[Array, " rank"]]:
    """The left singular vectors and singular values of FW, where WW' is `size`. Dead factors get zeros."""
    n_signals, rank = loadings.shape
    variances, axes = jnp.linalg.eigh(size)
    product = loadings @ axes * jnp.sqrt(jnp.maximum(variances, 0))[None]
    product = jnp.pad(product, ((0, max(rank - n_signals, 0)), (0, 0)))
    directions, singular, _ = jnp.linalg.svd(product, full_matrices=False)
    # Rounding must not bring a factor that is switched off to life.
    alive = jnp.arange(rank) < jnp.any(loadings != 0, axis=0).sum()
    alive &= singular > 100 * jnp.finfo(singular.dtype).eps * singular[0]
    return jnp.where(alive[None], upright(directions[:n_signals]), 0), jnp.where(alive, singular, 0)


@_singular.defjvp
def _singular_jvp(primals: tuple[Loadings, Square], tangents: tuple[Loadings, Square]) -> tuple[tuple, tuple]:
    """Perturb the eigenproblem of F size F'. The SVD's own derivative divides by zero for dead factors."""
    directions, singular = _singular(*primals)
    change = jax.jvp(lambda f, size: f @ ((size + size.T) / 2 @ (f.T @ directions)), primals, tangents)[1]
    inside, squares = directions.T @ change, singular**2

    def inverse(x: Array) -> Array:
        return jnp.where(x == 0, 0, 1 / jnp.where(x == 0, 1, x))

    # As a difference of squares, a fused multiply-add would leave rounding where there must be zeros.
    gaps = (singular[None] - singular[:, None]) * (singular[None] + singular[:, None])
    turn = directions @ (inside * inverse(gaps))
    turn += (change - directions @ inside) * inverse(squares)[None]
    return (directions, singular), (turn, jnp.diag(inside) * inverse(2 * singular))
