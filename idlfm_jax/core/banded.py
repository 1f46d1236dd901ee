"""Cholesky algebra for symmetric positive definite block-banded matrices, linear in their length.

A matrix A with R x R blocks is stored by block row, from the diagonal rightwards:
`band[m, r, k] = A[m R + r, m R + k]`, with zeros past the end. Its factor A = U'U is stored the
same way, except that each diagonal block holds the inverse of its transpose, so that every later
pass is made of plain products. Each function handles one matrix; `vmap` it over subjects.
"""

import chex
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from idlfm_jax.core.dense import inverse_root
from idlfm_jax.core.types import expect_shape

__all__ = ["cholesky", "inverse_band", "log_determinant", "solve"]

Band = Float[Array, "block rank width"]
Vector = Float[Array, "block rank"]
# Loops carry blocks apart, since joining and cutting them costs more than their products.
Blocks = list[Array]

_THIN = 12  # up to this many rows, a block is faster in fused loops than in calls to BLAS and LAPACK
_FEW_PRODUCTS = 4500  # and so is a matrix product of up to this many


def _product(a: Array, b: Array) -> Array:
    """a'b."""
    if a.shape[1] > _THIN or a.size * b.shape[1] > _FEW_PRODUCTS:
        return a.T @ b
    return sum((a[k][:, None] * b[k][None] for k in range(1, len(a))), a[0][:, None] * b[0][None])


def _eliminate(row: Float[Array, "rank width"]) -> Float[Array, "rank width"]:
    """Turn [D, C] into [inv(L), inv(L) C], where D = LL'."""
    rank, width = row.shape
    if rank > _THIN:
        inverse = inverse_root(row[:, :rank])
        return jnp.concatenate([inverse, inverse @ row[:, rank:]], axis=1)
    rows, columns = jnp.arange(rank)[:, None], jnp.arange(width)[None]

    def pivot(k: Array, row: Array) -> Array:
        line = lax.dynamic_index_in_dim(row, k, allow_negative_indices=False)
        scale = 1 / jnp.sqrt(lax.dynamic_index_in_dim(line, k, 1, allow_negative_indices=False))
        column = lax.dynamic_index_in_dim(row, k, 1, allow_negative_indices=False) * scale
        line = jnp.where(columns == k, 1, line) * scale
        below = jnp.where(columns == k, 0, row) - column * line
        return jnp.where(rows > k, below, jnp.where(rows == k, line, row))

    row = lax.fori_loop(0, rank, pivot, row)
    return jnp.where((columns > rows) & (columns < rank), 0, row)


def cholesky(band: Band) -> Band:
    """Factor A. A matrix that is not positive definite gives NaN, as in `jnp.linalg.cholesky`."""
    _check(band)
    n_blocks, rank, width = band.shape

    def step(above: Array, block: Array) -> tuple[Array, Array]:
        """`above` holds the last rows of U, cut to start at this block's column."""
        # Indexing spares the transposed copy of the band that a scan over it makes under vmap.
        row = lax.dynamic_index_in_dim(band, block, keepdims=False, allow_negative_indices=False)
        row = _eliminate(row - _product(above[:, :rank], above) if width > rank else row)
        above = jnp.concatenate([row, above])[: width - rank, rank:]
        return jnp.pad(above, ((0, 0), (0, rank))), row

    return lax.scan(step, jnp.zeros((width - rank, width), band.dtype), jnp.arange(n_blocks))[1]


def solve(band: Band, right: Vector) -> Vector:
    """Solve Ax = right: first U'z = right, and then Ux = z."""
    factor = cholesky(band)
    expect_shape("right", right, factor.shape[:2], "(blocks, rank)")
    _, rank, width = factor.shape

    def forward(pending: Blocks, row: tuple[Array, Array]) -> tuple[Blocks, Array]:
        """`pending` is what earlier rows take from the next blocks of `right`."""
        (inverse, *blocks), (first, *rest) = jnp.split(row[0], width // rank, axis=1), [*pending, 0]
        z = _product(inverse.T, row[1] - first)
        return [earlier + _product(block, z) for earlier, block in zip(rest, blocks, strict=True)], z

    def backward(later: Blocks, row: tuple[Array, Array]) -> tuple[Blocks, Array]:
        (inverse, *blocks), z = jnp.split(row[0], width // rank, axis=1), row[1]
        x = _product(inverse, z - sum(_product(block.T, x) for block, x in zip(blocks, later, strict=True)))
        return [x, *later][:-1], x

    zeros = [jnp.zeros((rank, 1), right.dtype)] * (width // rank - 1)
    z = lax.scan(forward, zeros, (factor, right[..., None]))[1]
    return lax.scan(backward, zeros, (factor, z), reverse=True)[1][..., 0]


def log_determinant(factor: Band) -> Float[Array, ""]:
    """log det A, given the factor of A."""
    _check(factor)
    return -2 * jnp.log(jnp.diagonal(factor, axis1=1, axis2=2)).sum()


def inverse_band(factor: Band) -> Band:
    """The entries of inv(A) inside the band, by Takahashi's recursion."""
    _check(factor)
    rank, size = factor.shape[1], factor.shape[2] - factor.shape[1]

    def step(later: Array, row: Array) -> tuple[Array, Array]:
        """`later` is the dense corner of inv(A) for the blocks that follow."""
        solved = _product(row[:, :rank], row)
        corner, gain = solved[:, :rank], solved[:, rank:]
        if not size:
            return later, corner
        side = -gain @ later
        corner -= gain @ side.T if rank > _THIN else (gain[:, None] * side[None]).sum(-1)
        top = jnp.concatenate([(corner + corner.T) / 2, side], axis=1)
        rest = jnp.concatenate([side.T[: size - rank], later[: size - rank, : size - rank]], axis=1)
        return jnp.concatenate([top[:, :size], rest]), top

    return lax.scan(step, jnp.zeros((size, size), factor.dtype), factor, reverse=True)[1]


def _check(band: Band) -> None:
    expect_shape("band", band, (None, None, None), "(blocks, rank, width)")
    message = "a band's width must be a multiple of its rank"
    chex.assert_is_divisible(band.shape[2], band.shape[1], custom_message=message, exception_type=ValueError)
