"""The data, summed once: all that the loss and its gradients need to know of the readings."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from idlfm_jax.core.splines import LocalBasis
from idlfm_jax.core.types import HostOrDevice, expect_shape


class Readings(NamedTuple):
    """One entry per reading y_ij(t). A subject index past the last subject marks padding."""

    subject: Int[HostOrDevice, " reading"]
    signal: Int[HostOrDevice, " reading"]
    basis: LocalBasis | Float[HostOrDevice, "reading basis"]  # B(t) of splines, or of a global basis in full
    value: Float[HostOrDevice, " reading"]


class Moments(NamedTuple):
    """Sums over the readings of each subject and signal. Under `vmap` the subject axis is absent."""

    gram: Float[HostOrDevice, "*subject signal basis band"]  # G[m, d] = sum of B_m B_(m+d)
    cross: Float[HostOrDevice, "*subject signal basis"]  # b = sum of y B
    squares: Float[HostOrDevice, "*subject signal"]  # sum of y^2
    counts: Float[HostOrDevice, "*subject signal"]


class DenseMoments(Moments):
    """The same for a global basis. `gram` holds each series' whole (basis, basis) G, in place of its band."""

    __slots__ = ()


class Statistics(NamedTuple):
    """Sums over each signal's readings, given the factors: the normal equations of the loadings."""

    gram: Float[Array, "signal rank rank"]  # sum of theta theta'
    cross: Float[Array, "signal rank"]  # sum of y theta
    squares: Float[Array, " signal"]
    counts: Float[Array, " signal"]


def compute_moments(readings: Readings, n_subjects: int, n_signals: int, n_basis: int) -> Moments:
    """Sum the readings into `Moments`, in one pass. Readings that are all NumPy arrays stay on the host."""
    xp = np if all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(readings)) else jnp
    subject, signal, basis, value = without_padding(readings, n_subjects, xp)
    series, shape = subject * n_signals + signal, (n_subjects, n_signals, n_basis)
    if not isinstance(basis, LocalBasis):
        expect_shape("readings.basis", basis, (None, n_basis), "(readings, n_basis)")
        columns = xp.concatenate([basis, value[:, None], xp.ones_like(value)[:, None]], axis=1)
        products = series_products(columns, series, n_subjects * n_signals)
        products = products.reshape(*shape[:2], *products.shape[1:])
        gram, cross = products[..., :n_basis, :n_basis], products[..., :n_basis, -2]
        return DenseMoments(gram, cross, squares=products[..., -2, -2], counts=products[..., -1, -1])
    splines, cell = basis.values.T, series * n_basis + basis.first

    def sums(index: Any, values: Any, size: int) -> Any:
        if xp is np:  # on the host a new number of readings compiles nothing, and this is the faster scatter
            return np.bincount(index, values, size)[:size].astype(values.dtype, copy=False)
        return jax.ops.segment_sum(values, index, size)

    def by_spline(products: Iterable[Any]) -> Any:
        """Product k belongs to the spline k places after a reading's first."""
        return sum(sums(cell + k, x, math.prod(shape)) for k, x in enumerate(products)).reshape(shape)  # type: ignore[union-attr]

    gram = [by_spline(a * b for a, b in zip(splines, splines[d:], strict=False)) for d in range(len(splines))]
    squares, counts = (
        sums(series, x, n_subjects * n_signals).reshape(shape[:2]) for x in (value**2, xp.ones_like(value))
    )
    return Moments(xp.stack(gram, axis=-1), by_spline(spline * value for spline in splines), squares, counts)


def series_products(columns: Any, series: Any, n_series: int) -> Float[HostOrDevice, "series n n"]:
    """X'X for each series' rows of X. Rows of a later series are left out."""
    order, (n_rows, width) = series.argsort(stable=True), columns.shape
    edges = series[order].searchsorted(np.arange(n_series + 1))
    if isinstance(columns, np.ndarray):
        return np.array([(x := columns[rows]).T @ x for rows in np.split(order, edges)[1:-1]])
    # Shapes must be static, so each series is cut into blocks of one length, of which its last is not full.
    length = int(np.clip(n_rows // n_series // 4, width, 4 * width))
    firsts = jnp.r_[0, jnp.cumsum(-(-jnp.diff(edges) // length))]
    blocks = jnp.arange(n_rows // length + n_series)
    owner = firsts.searchsorted(blocks, "right") - 1
    rows = (edges[owner] + (blocks - firsts[owner]) * length)[:, None] + jnp.arange(length)[None]
    x = jnp.where((rows < edges[owner + 1][:, None])[..., None], columns[order[rows]], 0)
    return jax.ops.segment_sum(x.mT @ x, owner, n_series, indices_are_sorted=True)


def without_padding(readings: Readings, n_subjects: int, xp: Any = jnp) -> Readings:
    """The readings with zeros for the numbers of their padding, where a NaN would spoil gradients."""
    subject, signal, basis, value = readings
    first, values = basis if isinstance(basis, tuple) else (subject, basis)
    expect_shape("readings.basis", values, (None, None), "give a LocalBasis, or (readings, n_basis) values")
    for name, column in {"subject": subject, "signal": signal, "basis.first": first, "value": value}.items():
        expect_shape(f"readings.{name}", column, values.shape[:1])
    real = subject < n_subjects
    if xp is np and real.all():
        return readings._replace(value=value.astype(np.result_type(value, values), copy=False))
    values = xp.where(real[:, None], values, 0)
    basis = LocalBasis(first, values) if isinstance(basis, tuple) else values
    return Readings(subject, signal, basis, xp.where(real, value, xp.zeros((), values.dtype)))


def check(moments: Moments, loadings: Any = None, weights: Any = None, *, alone: bool = False) -> None:
    """Name an array whose shape does not fit the moments of several subjects, or of one `alone`."""
    advice = "give one subject's, and vmap over subjects" if alone else "give all subjects'"
    expect_shape("moments.cross", moments.cross, (None,) * (3 - alone), advice)
    *subjects, n_signals, n_basis = moments.cross.shape
    expect_shape("moments.gram", moments.gram, (*moments.cross.shape, None))
    if loadings is not None:
        expect_shape("loadings", loadings, (n_signals, None), "(signals, rank)")
    if weights is not None:
        rank = None if loadings is None else loadings.shape[1]
        expect_shape("weights", weights, (*subjects, rank, n_basis), "(subjects, rank, n_basis)")


def lagged(weights: Float[Array, "... basis"], width: int) -> Float[Array, "... basis band"]:
    """Entry [..., m, d] is weights[..., m + d], or zero past the end."""
    size = weights.shape[-1]
    padded = jnp.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(0, width - 1)])
    return jnp.stack([padded[..., d : d + size] for d in range(width)], axis=-1)


def mirrored(band: Float[Array, "... band"]) -> Float[Array, "... band"]:
    """Double the off-diagonals of a symmetric band, each of which stands for two entries."""
    return jnp.where(np.broadcast_to(np.arange(band.shape[-1]) > 0, band.shape), 2 * band, band)


def mass(moments: Moments) -> Float[Array, "... basis"]:
    """The row sums of |G|, which bound its eigenvalues. For splines, the readings that fall on each."""
    gram = moments.gram
    if isinstance(moments, DenseMoments):
        return abs(gram).sum(-1)
    return gram.sum(-1) + sum(jnp.roll(gram[..., d], d, axis=-1) for d in range(1, gram.shape[-1]))


def weight_products(weights: Float[Array, "rank basis"], width: int) -> Float[Array, "basis band rank rank"]:
    """Entry [m, d] is the outer product of the weights of splines m and m + d."""
    return weights.T[:, None, :, None] * jnp.moveaxis(lagged(weights, width), 0, -1)[:, :, None, :]


def contract(
    band: Float[Array, "... basis band"], products: Float[Array, "basis band rank rank"]
) -> Float[Array, "... rank rank"]:
    """W A W' for a symmetric banded A, from the `weight_products`."""
    half = jnp.einsum("...md,mdrs->...rs", mirrored(band), products)
    return (half + half.mT) / 2


def residual_squares(loadings: Float[Array, "signal rank"], stats: Statistics) -> Float[Array, " signal"]:
    """Each signal's sum of squared residuals."""
    fitted = jnp.einsum("jr,jrs,js->j", loadings, stats.gram, loadings)
    return stats.squares - 2 * (loadings * stats.cross).sum(-1) + fitted


def normal_equations(
    loadings: Float[Array, "signal rank"], moments: Moments, prior: Float[Array, "basis band"]
) -> tuple[Float[Array, "basis rank width"], Float[Array, "basis rank"]]:
    """The equations for W_i: the band of sum_j G_ij (x) f_j f_j' + prior, and sum_j b_ij (x) f_j."""
    n_basis, rank = len(prior), loadings.shape[1]
    band = jnp.einsum("jmd,jrs->mrds", moments.gram, loadings[:, :, None] * loadings[:, None, :])
    band += prior[:, None, :, None] * jnp.eye(rank, dtype=band.dtype)[None, :, None, :]
    return band.reshape(n_basis, rank, -1), moments.cross.T @ loadings
