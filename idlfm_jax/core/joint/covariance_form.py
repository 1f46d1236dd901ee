"""The posterior through the covariance of the readings.

Its cost is cubic in a subject's readings and nearly free in curves, so it suits visits and short stays.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from idlfm_jax.core import dense, priors
from idlfm_jax.core.joint.linear import Latent, Linear, Points, lengthened, split
from idlfm_jax.core.moments import lagged, spline_sums


class Covariance(NamedTuple):
    """What gives any posterior covariance, and that of the coefficients."""

    lower: Float[Array, "point point"]  # the Cholesky factor of the readings' prior covariance
    coefficients: Float[Array, "coefficient coefficient"]


def log_likelihood(model: Linear, residual: Float[Array, " point"]) -> Float[Array, ""]:
    """The log density of the residuals."""
    seen = model.precision > 0
    constant = -seen.sum().astype(residual.dtype) * jnp.log(2 * jnp.pi) / 2
    return constant + _log_density(_marginal(model), jnp.where(seen, residual, 0))


def mean(model: Linear, residual: Float[Array, " point"]) -> Latent:
    """The posterior mean."""
    (signal, basis, *_), lower = model.points, dense.root(_marginal(model))
    score = jnp.where(model.precision > 0, dense.solve(lower, residual), 0)
    rows = (score[:, None] * basis.values)[..., None]
    cross = spline_sums(rows, signal, basis.first, len(model.loadings), model.n_basis)[..., 0]
    lags = abs(jnp.arange(model.n_basis)[:, None] - jnp.arange(model.n_basis)[None])
    weights = jnp.einsum("rm,rmk->rk", model.loadings.T @ cross, _correlations(model)[:, lags])
    return Latent(weights, score @ _with_coefficients(model, model.points))


def covariance(model: Linear) -> Covariance:
    """The posterior covariance."""
    lower, seen = dense.root(_marginal(model)), model.precision[:, None] > 0
    whitened = dense.whiten(lower, jnp.where(seen, _with_coefficients(model, model.points), 0))
    return Covariance(lower, model.prior - whitened.T @ whitened)


def variance(model: Linear, covariance: Covariance, at: Points) -> Float[Array, " at"]:
    """The posterior variance of the fitted values."""
    with_readings = jnp.where(model.precision[:, None] > 0, _between(model, model.points, at), 0)
    (signal, (_, values), terms, predictors), kernel = at, jnp.einsum("jjl->jl", _kernel(model))
    lags = np.subtract.outer(*2 * [np.arange(values.shape[1])]) + model.n_basis - 1
    b, c = split(_with_coefficients(model, at).T, len(model.loadings), terms.shape[1])
    prior = (values[:, :, None] * values[:, None] * kernel[:, lags][signal]).sum((1, 2))
    prior += (terms * b[signal, :, jnp.arange(len(signal))]).sum(1)
    prior += lengthened((predictors * c.T[: len(predictors)]).sum(1), at)
    return prior - (dense.whiten(covariance.lower, with_readings) ** 2).sum(0)


def _correlations(model: Linear) -> Float[Array, "curve lag"]:
    return jax.vmap(priors.autocorrelations, (0, None))(model.dynamics, model.n_basis)


def _kernel(model: Linear) -> Float[Array, "signal signal lag"]:
    """The covariance of two signals' curves' weights, at lags from 1 - n_basis to n_basis - 1."""
    forwards = (model.loadings[:, None] * model.loadings[None]) @ _correlations(model)
    return jnp.concatenate([forwards[..., :0:-1], forwards], axis=2)


def _with_coefficients(model: Linear, points: Points) -> Float[Array, "point coefficient"]:
    """The prior covariance of the fitted values with the coefficients."""
    b, c = split(model.prior, len(model.loadings), points.terms.shape[1])
    return (points.terms[..., None] * b[points.signal]).sum(1) + lengthened(points.predictors @ c, points)


def _between(model: Linear, rows: Points, columns: Points) -> Float[Array, "row column"]:
    """The prior covariance of the fitted values at two sets of points."""
    kernel, width = _kernel(model), rows.basis.values.shape[1]
    n_signals, _, n_lags = kernel.shape
    # Two points' splines meet at 2 * width - 1 lags, which one wide look-up fetches.
    row = rows.signal * n_signals * n_lags + rows.basis.first + model.n_basis - width
    column = columns.signal * n_lags - columns.basis.first
    nearby = lagged(kernel.ravel(), 2 * width - 1)[row[:, None] + column[None]]
    curves = sum(
        jnp.outer(first, second) * nearby[..., a - b + width - 1]
        for a, first in enumerate(rows.basis.values.T)
        for b, second in enumerate(columns.basis.values.T)
    )
    b, c = split(_with_coefficients(model, columns).T, n_signals, rows.terms.shape[1])
    return curves + (rows.terms[..., None] * b[rows.signal]).sum(1) + lengthened(rows.predictors @ c, rows)


def _marginal(model: Linear) -> Float[Array, "point point"]:
    """The covariance of the readings. Padding is independent, with unit variance."""
    seen = model.precision > 0
    fitted = jnp.where(seen[:, None] & seen[None], _between(model, model.points, model.points), 0)
    return fitted + jnp.diag(1 / jnp.where(seen, model.precision, 1))


@jax.custom_jvp
def _log_density(marginal: Array, residual: Array) -> Array:
    root = dense.inverse_root(marginal)
    return jnp.log(jnp.diag(root)).sum() - ((root @ residual) ** 2).sum() / 2


@_log_density.defjvp
def _log_density_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The textbook derivative, which is several times cheaper than differentiating the factorization."""
    marginal, residual = primals
    root = dense.inverse_root(marginal)
    inverse = root.T @ root
    score = inverse @ residual
    slope = ((jnp.outer(score, score) - inverse) * tangents[0]).sum() / 2 - score @ tangents[1]
    return jnp.log(jnp.diag(root)).sum() - score @ residual / 2, slope
