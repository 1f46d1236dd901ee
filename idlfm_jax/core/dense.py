"""Cholesky algebra for small dense matrices, safe to map over subjects on several threads.

A batched LAPACK call hands its matrices to XLA's thread pool and waits for them from inside that pool,
so as many such calls at once as there are cores wait for ever. Here they go one at a time under `vmap`.
That hides them from automatic differentiation, so each function states its derivative.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

Square = Float[Array, "n n"]


@jax.custom_jvp
@sequential_vmap
def root(matrix: Square) -> Square:
    """The lower triangular L for which `matrix` is LL'. Only the upper triangle is read."""
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


@jax.custom_jvp
@sequential_vmap
def whiten(lower: Square, columns: Float[Array, "n column"]) -> Float[Array, "n column"]:
    """inv(L) @ columns."""
    return solve_triangular(lower, columns, lower=True)


def solve(lower: Square, right: Float[Array, " n"]) -> Float[Array, " n"]:
    """inv(LL') @ right."""
    # With its rows and columns reversed, L' is lower triangular too.
    return whiten(lower.T[::-1, ::-1], whiten(lower, right[:, None])[::-1])[::-1, 0]


def inverse_root(matrix: Square) -> Square:
    """inv(L)."""
    return _inverse(root(matrix))


def _inverse(lower: Square) -> Square:
    return whiten(lower, jnp.eye(len(lower), dtype=lower.dtype))


@root.defjvp
def _root_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    lower, (change,) = root(*primals), tangents
    inverse = _inverse(lower)
    change = inverse @ (jnp.triu(change) + jnp.triu(change, 1).T) @ inverse.T
    return lower, lower @ (jnp.tril(change) + jnp.tril(change, -1)) / 2


@whiten.defjvp
def _whiten_jvp(primals: tuple[Square, Array], tangents: tuple[Square, Array]) -> tuple[Array, Array]:
    whitened = whiten(*primals)
    return whitened, _inverse(primals[0]) @ (tangents[1] - jnp.tril(tangents[0]) @ whitened)
