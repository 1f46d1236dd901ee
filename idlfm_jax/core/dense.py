"""Cholesky algebra for small dense matrices, safe to map over subjects on several threads.

A batched LAPACK call hands its matrices to XLA's thread pool and waits for them from inside that pool,
so as many such calls at once as there are cores wait for ever. Here they go one at a time under `vmap`.
That hides them from automatic differentiation, so each function states its derivative.
LAPACK stores matrices by column, so that loop is handed their transposes, which it need not copy.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

Square = Float[Array, "n n"]


def _in_turn(function: Callable[..., Array]) -> Callable[..., Array]:
    """A function of matrices, which `vmap` calls in a loop."""
    looped = sequential_vmap(lambda *transposes: function(*(x.T for x in transposes)).T)
    return lambda *matrices: looped(*(x.T for x in matrices)).T


_cholesky = _in_turn(partial(lax.linalg.cholesky, symmetrize_input=False))
_forward = _in_turn(partial(solve_triangular, lower=True))
_backward = _in_turn(partial(solve_triangular, lower=True, trans="T"))


@jax.custom_jvp
def root(matrix: Square) -> Square:
    """The lower triangular L for which `matrix` is LL'. Only the upper triangle is read."""
    return _cholesky(matrix.T)


@jax.custom_jvp
def solve(lower: Square, right: Float[Array, " n"]) -> Float[Array, " n"]:
    """inv(LL') @ right."""
    return _backward(lower, _forward(lower, right[:, None]))[:, 0]


def inverse_root(matrix: Square) -> Square:
    """inv(L)."""
    return _inverse(root(matrix))


@jax.custom_jvp
def _inverse(lower: Square) -> Square:
    return _forward(lower, jnp.eye(len(lower), dtype=lower.dtype))


@root.defjvp
def _root_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    lower, (change,) = root(*primals), tangents
    inverse = _inverse(lower)
    change = inverse @ (jnp.triu(change) + jnp.triu(change, 1).T) @ inverse.T
    return lower, lower @ (jnp.tril(change) + jnp.tril(change, -1)) / 2


@solve.defjvp
def _solve_jvp(primals: tuple[Square, Array], tangents: tuple[Square, Array]) -> tuple[Array, Array]:
    lower, change, solved, inverse = primals[0], jnp.tril(tangents[0]), solve(*primals), _inverse(primals[0])
    missed = tangents[1] - change @ (solved @ lower) - lower @ (solved @ change)
    return solved, inverse @ missed @ inverse


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    inverse = _inverse(*primals)
    return inverse, -inverse @ jnp.tril(tangents[0]) @ inverse
