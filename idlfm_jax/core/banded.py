"""Cholesky algebra for symmetric positive definite block-banded matrices, linear in their length.

A matrix A with R x R blocks is stored by block row, from the diagonal rightwards:
`band[m, r, k] = A[m R + r, m R + k]`, with zeros past the end. Its factor A = U'U is stored the
same way, except that each diagonal block holds the inverse of its transpose, so that every later
pass is made of plain products. Each function handles one matrix; `vmap` it over subjects.
Each pass can also take the matrix a stretch of rows at a time, carrying what the next stretch needs.
"""

import chex
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from idlfm_jax.core.dense import inverse_root
from idlfm_jax.core.types import expect_shape

__all__ = ["cholesky", "inverse_band", "log_determinant", "solve"]

Band = Float[Array, "block rank width"]
Vector = Float[Array, "block rank"]
Columns = Float[Array, "block rank column"]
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
    _, rank, width = band.shape
    return cholesky_after(no_rows(rank, width, band.dtype), band)[1]


def cholesky_after(above: Float[Array, "reach width"], band: Band) -> tuple[Array, Band]:
    """Factor a stretch. `above` holds the last rows of U, cut to start at the stretch's first column."""
    n_blocks, rank, width = band.shape

    def step(above: Array, block: Array) -> tuple[Array, Array]:
        # Indexing spares the transposed copy of the band that a scan over it makes under vmap.
        row = lax.dynamic_index_in_dim(band, block, keepdims=False, allow_negative_indices=False)
        row = _eliminate(row - _product(above[:, :rank], above) if width > rank else row)
        above = jnp.concatenate([row, above])[: width - rank, rank:]
        return jnp.pad(above, ((0, 0), (0, rank))), row

    return lax.scan(step, above, jnp.arange(n_blocks))


def forward(factor: Band, right: Columns) -> Columns:
    """Solve U'z = right, for several columns at once."""
    _, rank, width = factor.shape
    return forward_after(no_blocks(rank, width, right.shape[2], right.dtype), factor, right)[1]


def forward_after(pending: Blocks, factor: Band, right: Columns) -> tuple[Blocks, Columns]:
    """`forward` on a stretch. `pending` is what earlier rows take from its first blocks of `right`."""

    def step(pending: Blocks, inputs: tuple[Array, Array]) -> tuple[Blocks, Array]:
        (inverse, *blocks), (first, *rest) = _blocks(inputs[0]), [*pending, 0]
        z = _product(inverse.T, inputs[1] - first)
        return [earlier + _product(block, z) for earlier, block in zip(rest, blocks, strict=True)], z

    return lax.scan(step, pending, (factor, right))


def backward(factor: Band, z: Columns) -> Columns:
    """Solve Ux = z. With standard normal z, each column of x is a draw from N(0, inv(A))."""
    _, rank, width = factor.shape
    return backward_before(no_blocks(rank, width, z.shape[2], z.dtype), factor, z)[1]


def backward_before(later: Blocks, factor: Band, z: Columns) -> tuple[Blocks, Columns]:
    """`backward` on a stretch. `later` holds the blocks of x that follow it."""

    def step(later: Blocks, inputs: tuple[Array, Array]) -> tuple[Blocks, Array]:
        (inverse, *blocks), z = _blocks(inputs[0]), inputs[1]
        x = _product(inverse, z - sum(_product(block.T, x) for block, x in zip(blocks, later, strict=True)))
        return [x, *later][:-1], x

    return lax.scan(step, later, (factor, z), reverse=True)


def no_rows(rank: int, width: int, dtype: DTypeLike) -> Float[Array, "reach width"]:
    """What `cholesky_after` starts from."""
    return jnp.zeros((width - rank, width), dtype)


def no_blocks(rank: int, width: int, n_columns: int, dtype: DTypeLike) -> Blocks:
    """What `forward_after` and `backward_before` start from."""
    return [jnp.zeros((rank, n_columns), dtype)] * (width // rank - 1)


def no_corner(rank: int, width: int, dtype: DTypeLike) -> Float[Array, "reach reach"]:
    """What `inverse_before` starts from."""
    return jnp.zeros((width - rank, width - rank), dtype)


def _blocks(row: Float[Array, "rank width"]) -> Blocks:
    return jnp.split(row, row.shape[1] // len(row), axis=1)


def substitute(factor: Band, right: Vector) -> Vector:
    """Solve Ax = right, given the factor of A."""
    expect_shape("right", right, factor.shape[:2], "(blocks, rank)")
    return backward(factor, forward(factor, right[..., None]))[..., 0]


def solve(band: Band, right: Vector) -> Vector:
    """Solve Ax = right."""
    return substitute(cholesky(band), right)


def log_determinant(factor: Band) -> Float[Array, ""]:
    """log det A, given the factor of A."""
    _check(factor)
    return -2 * jnp.log(jnp.diagonal(factor, axis1=1, axis2=2)).sum()


def inverse_band(factor: Band) -> Band:
    """The entries of inv(A) inside the band, by Takahashi's recursion."""
    _check(factor)
    _, rank, width = factor.shape
    return inverse_before(no_corner(rank, width, factor.dtype), factor)[1]


def inverse_before(later: Float[Array, "reach reach"], factor: Band) -> tuple[Array, Band]:
    """`inverse_band` on a stretch. `later` is the dense corner of inv(A) for the blocks that follow it."""
    rank, size = factor.shape[1], len(later)

    def step(later: Array, row: Array) -> tuple[Array, Array]:
        solved = _product(row[:, :rank], row)
        corner, gain = solved[:, :rank], solved[:, rank:]
        if not size:
            return later, corner
        side = -gain @ later
        corner -= gain @ side.T if rank > _THIN else (gain[:, None] * side[None]).sum(-1)
        top = jnp.concatenate([(corner + corner.T) / 2, side], axis=1)
        rest = jnp.concatenate([side.T[: size - rank], later[: size - rank, : size - rank]], axis=1)
        return jnp.concatenate([top[:, :size], rest]), top

    return lax.scan(step, later, factor, reverse=True)


def _check(band: Band) -> None:
    expect_shape("band", band, (None, None, None), "(blocks, rank, width)")
    message = "a band's width must be a multiple of its rank"
    chex.assert_is_divisible(band.shape[2], band.shape[1], custom_message=message, exception_type=ValueError)
