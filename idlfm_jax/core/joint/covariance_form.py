"""The posterior through the covariance of the readings.

Its cost is cubic in a subject's readings and nearly free in curves, so it suits visits and short stays.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from idlfm_jax.core import dense, priors
from idlfm_jax.core.joint.linear import Latent, Linear, Points, lengthened, pulls, split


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
    return _solve(model, dense.root(_marginal(model)), residual)


def posterior(model: Linear, residual: Float[Array, " point"]) -> tuple[Latent, Covariance]:
    """The posterior mean and covariance."""
    lower, seen = dense.root(_marginal(model)), model.precision[:, None] > 0
    whitened = dense.whiten(lower, jnp.where(seen, _with_coefficients(model, model.points), 0))
    return _solve(model, lower, residual), Covariance(lower, model.prior - whitened.T @ whitened)


def variance(model: Linear, covariance: Covariance, at: Points) -> Float[Array, " at"]:
    """The posterior variance of the fitted values."""
    with_readings = jnp.where(model.precision[:, None] > 0, _between(model, model.points, at), 0)
    signal, (_, values), terms, predictors = at
    lags = abs(np.subtract.outer(*2 * [np.arange(values.shape[1])]))
    kernel = (model.loadings**2 @ _correlations(model))[:, lags]
    b, c = split(_with_coefficients(model, at).T, len(model.loadings), terms.shape[1])
    prior = (values[:, :, None] * values[:, None] * kernel[signal]).sum((1, 2))
    prior += (terms * b[signal, :, jnp.arange(len(signal))]).sum(1)
    prior += lengthened((predictors * c.T[: len(predictors)]).sum(1), at)
    return prior - (dense.whiten(covariance.lower, with_readings) ** 2).sum(0)


def _solve(model: Linear, lower: Array, residual: Array) -> Latent:
    pull = pulls(model, jnp.where(model.precision > 0, dense.solve(lower, residual), 0))
    return Latent(_correlated(model, pull.weights.T), model.prior @ pull.coefficients)


def _correlations(model: Linear) -> Float[Array, "curve lag"]:
    return jax.vmap(priors.autocorrelations, (0, None))(model.dynamics, model.n_basis)


def _both_ways(model: Linear) -> Float[Array, "curve lag"]:
    """The correlations at lags from 1 - n_basis to n_basis - 1."""
    forwards = _correlations(model)
    return jnp.c_[forwards[:, :0:-1], forwards]


def _correlated(model: Linear, columns: Float[Array, "basis curve"]) -> Float[Array, "curve basis"]:
    """Each curve's correlation matrix times its column, without building those matrices."""
    size, both_ways = model.n_basis, _both_ways(model)

    def add(total: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
        start, pull = column
        return total + pull[:, None] * lax.dynamic_slice_in_dim(both_ways, start, size, axis=1), None

    return lax.scan(add, jnp.zeros_like(columns.T), (jnp.arange(size)[::-1], columns))[0]


def _kernel(model: Linear, rows: Points, columns: Points) -> Float[Array, "row column lag"]:
    """The covariance of two points' curves' weights, at the 2 * width - 1 lags at which their splines meet.

    One wide look-up fetches them, from a table with a row for each unordered pair of signals.
    """
    width, (high, low) = rows.basis.values.shape[1], np.tril_indices(len(model.loadings))
    table = (model.loadings[high] * model.loadings[low]) @ _both_ways(model)
    j, k = (f(rows.signal[:, None], columns.signal[None]) for f in (jnp.maximum, jnp.minimum))
    lag = rows.basis.first[:, None] - columns.basis.first[None]
    start = (j * (j + 1) // 2 + k) * table.shape[1] + lag + model.n_basis - width
    axes = lax.GatherDimensionNumbers(offset_dims=(2,), collapsed_slice_dims=(), start_index_map=(0,))
    return lax.gather(table.ravel(), start[..., None], axes, (2 * width - 1,))


def _with_coefficients(model: Linear, points: Points) -> Float[Array, "point coefficient"]:
    """The prior covariance of the fitted values with the coefficients."""
    b, c = split(model.prior, len(model.loadings), points.terms.shape[1])
    return (points.terms[..., None] * b[points.signal]).sum(1) + lengthened(points.predictors @ c, points)


def _between(model: Linear, rows: Points, columns: Points) -> Float[Array, "row column"]:
    """The prior covariance of the fitted values at two sets of points."""
    width = rows.basis.values.shape[1]
    # Entry [a, column, lag] is the column's spline that lies at that lag from a row's spline a.
    shifted = jnp.stack(
        [jnp.pad(columns.basis.values[:, ::-1], ((0, 0), (a, width - 1 - a))) for a in range(width)]
    )
    curves = (jnp.tensordot(rows.basis.values, shifted, 1) * _kernel(model, rows, columns)).sum(2)
    b, c = split(_with_coefficients(model, columns).T, len(model.loadings), rows.terms.shape[1])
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
