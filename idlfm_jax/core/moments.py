"""The data, summed once: all that the loss and its gradients need to know of the readings."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from idlfm_jax.core.splines import LocalBasis, band_rows
from idlfm_jax.core.types import HostOrDevice


class Readings(NamedTuple):
    """One entry per reading y_ij(t). A subject index past the last subject marks padding."""

    subject: Int[Array, " reading"]
    signal: Int[Array, " reading"]
    basis: LocalBasis
    value: Float[Array, " reading"]


class Moments(NamedTuple):
    """Sums over the readings of each subject and signal. Under `vmap` the subject axis is absent."""

    gram: Float[HostOrDevice, "*subject signal basis band"]  # G[m, d] = sum of B_m B_(m+d)
    cross: Float[HostOrDevice, "*subject signal basis"]  # b = sum of y B
    squares: Float[HostOrDevice, "*subject signal"]  # sum of y^2
    counts: Float[HostOrDevice, "*subject signal"]


class Statistics(NamedTuple):
    """Sums over each signal's readings, given the factors: the normal equations of the loadings."""

    gram: Float[Array, "signal rank rank"]  # sum of theta theta'
    cross: Float[Array, "signal rank"]  # sum of y theta
    squares: Float[Array, " signal"]
    counts: Float[Array, " signal"]


def compute_moments(readings: Readings, n_subjects: int, n_signals: int, n_basis: int) -> Moments:
    """Sum the readings into `Moments`, in one pass."""
    subject, signal, basis, value = readings
    width = basis.values.shape[-1]
    series = subject * n_signals + signal
    # One wide row per reading, summed by knot interval, scatters far faster than a row per spline.
    rows = jnp.concatenate([band_rows(basis.values), (basis.values * value[:, None])[..., None]], axis=-1)
    sums = jnp.zeros((n_subjects * n_signals * n_basis, width, width + 1), rows.dtype)
    sums = sums.at[series * n_basis + basis.first].add(rows, mode="drop")
    sums = sums.reshape(n_subjects, n_signals, n_basis, width, width + 1)
    by_spline = sum(jnp.roll(sums[..., k, :], k, axis=2) for k in range(width))
    totals = jnp.zeros((n_subjects * n_signals, 2), rows.dtype)
    totals = totals.at[series].add(jnp.stack([value**2, jnp.ones_like(value)], axis=-1), mode="drop")
    squares, count = totals.T.reshape(2, n_subjects, n_signals)
    return Moments(by_spline[..., :width], by_spline[..., width], squares, count)  # type: ignore[index]


def lagged(weights: Float[Array, "... basis"], width: int) -> Float[Array, "... basis band"]:
    """Entry [..., m, d] is weights[..., m + d], or zero past the end."""
    size = weights.shape[-1]
    padded = jnp.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(0, width - 1)])
    return jnp.stack([padded[..., d : d + size] for d in range(width)], axis=-1)


def mirrored(band: Float[Array, "... band"]) -> Float[Array, "... band"]:
    """Double the off-diagonals of a symmetric band, each of which stands for two entries."""
    return jnp.where(np.broadcast_to(np.arange(band.shape[-1]) > 0, band.shape), 2 * band, band)


def mass(gram: Float[Array, "... basis band"]) -> Float[Array, "... basis"]:
    """The row sums of G: how many readings fall on each spline, since splines sum to one."""
    return gram.sum(-1) + sum(jnp.roll(gram[..., d], d, axis=-1) for d in range(1, gram.shape[-1]))


def weight_products(weights: Float[Array, "rank basis"], width: int) -> Float[Array, "basis band rank rank"]:
    """Entry [m, d] is the outer product of the weights of splines m and m + d."""
    return weights.T[:, None, :, None] * jnp.moveaxis(lagged(weights, width), 0, -1)[:, :, None, :]


def contract(
    band: Float[Array, "... basis band"], products: Float[Array, "basis band rank rank"]
) -> Float[Array, "... rank rank"]:
    """W A W' for a symmetric banded A, from the `weight_products` or their expectation."""
    half = jnp.einsum("...md,mdrs->...rs", mirrored(band), products)
    return (half + half.mT) / 2


def statistics(
    weights: Float[Array, "rank basis"], products: Float[Array, "basis band rank rank"], moments: Moments
) -> Statistics:
    """One subject's share of the `Statistics`."""
    return Statistics(
        contract(moments.gram, products), moments.cross @ weights.T, moments.squares, moments.counts
    )


def residual_squares(loadings: Float[Array, "signal rank"], stats: Statistics) -> Float[Array, " signal"]:
    """Each signal's sum of squared residuals."""
    fitted = jnp.einsum("jr,jrs,js->j", loadings, stats.gram, loadings)
    return stats.squares - 2 * (loadings * stats.cross).sum(-1) + fitted


def normal_equations(
    loadings: Float[Array, "signal rank"], moments: Moments, prior: Float[Array, "#rank basis band"]
) -> tuple[Float[Array, "basis rank width"], Float[Array, "basis rank"]]:
    """One subject's banded system for W_i: sum_j G_ij (x) f_j f_j' + prior, and sum_j b_ij (x) f_j."""
    n_basis, rank = moments.cross.shape[-1], loadings.shape[-1]
    band = jnp.einsum("jmd,jrs->mrds", moments.gram, loadings[:, :, None] * loadings[:, None, :])
    band += prior.swapaxes(0, 1)[..., None] * jnp.eye(rank, dtype=band.dtype)[None, :, None, :]
    return band.reshape(n_basis, rank, -1), moments.cross.T @ loadings
