"""The posterior through the covariance of the readings.

Its cost is cubic in a subject's readings and nearly free in curves, so it suits visits and short stays.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from idlfm_jax.core import dense, priors
from idlfm_jax.core.joint.linear import Latent, Linear, Points, lengthened, pulls
from idlfm_jax.core.splines import LocalBasis


class Covariance(NamedTuple):
    """What gives any posterior covariance, and that of the coefficients."""

    lower: Float[Array, "point point"]  # the Cholesky factor of the readings' prior covariance
    coefficients: Float[Array, "coefficient coefficient"]


def log_likelihood(model: Linear, residual: Float[Array, " point"]) -> Float[Array, ""]:
    """The log density of the residuals."""
    seen = model.precision > 0
    constant = -seen.sum().astype(residual.dtype) * jnp.log(2 * jnp.pi) / 2
    return constant + _log_density(_half(model), _noise(model), jnp.where(seen, residual, 0))


def mean(model: Linear, residual: Float[Array, " point"]) -> Latent:
    """The posterior mean."""
    return _solve(model, dense.root(_covariance(model)), residual)


def posterior(model: Linear, residual: Float[Array, " point"]) -> tuple[Latent, Covariance]:
    """The posterior mean and covariance."""
    lower = dense.root(_covariance(model))
    whitened = dense.whiten(lower, _design(model, _readings(model)) @ model.prior)
    return _solve(model, lower, residual), Covariance(lower, model.prior - whitened.T @ whitened)


def whitening(model: Linear) -> Float[Array, "point point"]:
    """The triangular matrix that turns the residuals into independent standard normal numbers."""
    return dense.inverse_root(_covariance(model))


def variance(model: Linear, covariance: Covariance, at: Points) -> Float[Array, " at"]:
    """The posterior variance of the fitted values."""
    signal, values, design = at.signal, at.basis.values, _design(model, at)
    lags = abs(np.subtract.outer(*2 * [np.arange(values.shape[1])]))
    kernel = (model.loadings**2 @ _correlations(model))[:, lags]
    prior = (values[:, :, None] * values[:, None] * kernel[signal]).sum((1, 2))
    prior += (design @ model.prior * design).sum(1)
    return prior - (dense.whiten(covariance.lower, _with_readings(model, at)) ** 2).sum(0)


def _covariance(model: Linear) -> Float[Array, "point point"]:
    """Of the readings."""
    return _with_readings(model, _readings(model)) + jnp.diag(_noise(model))


def _solve(model: Linear, lower: Array, residual: Array) -> Latent:
    pull = pulls(model, jnp.where(model.precision > 0, dense.solve(lower, residual), 0))
    return Latent(_correlated(model, pull.weights.T), model.prior @ pull.coefficients)


def _correlations(model: Linear) -> Float[Array, "curve lag"]:
    return jax.vmap(priors.autocorrelations, (0, None))(model.dynamics, model.n_basis)


def _correlated(model: Linear, columns: Float[Array, "basis curve"]) -> Float[Array, "curve basis"]:
    """Each curve's correlation matrix times its column, without building those matrices."""
    size, forwards = model.n_basis, _correlations(model)
    both_ways = jnp.c_[forwards[:, :0:-1], forwards]

    def add(total: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
        start, pull = column
        return total + pull[:, None] * lax.dynamic_slice_in_dim(both_ways, start, size, axis=1), None

    return lax.scan(add, jnp.zeros_like(columns.T), (jnp.arange(size)[::-1], columns))[0]


def _curves(model: Linear, rows: Points, columns: Points) -> Callable[[int], Float[Array, "row column"]]:
    """The curves' prior covariance at two sets of points, in terms: of a row's spline a and a column's a - k.

    Each term is one look-up in a table by pair of signals and lag. One wide look-up would take more memory.
    """
    width, loadings = rows.basis.values.shape[1], model.loadings
    # With einsum the table comes out transposed, and XLA then undoes that anew in every look-up.
    pairs = (loadings[:, None] * loadings[None]).reshape(len(loadings) ** 2, -1)
    table = (pairs @ _correlations(model)).ravel()
    start = (rows.signal * len(loadings) * model.n_basis)[:, None] + (columns.signal * model.n_basis)[None]
    lag = rows.basis.first[:, None] - columns.basis.first[None]

    def term(k: int) -> Array:
        low, high = max(k, 0), min(width + k, width)
        weight = rows.basis.values[:, low:high] @ columns.basis.values[:, low - k : high - k].T
        return weight * jnp.take(table, start + abs(lag + k), mode="clip")

    return term


def _design(model: Linear, points: Points) -> Float[Array, "point coefficient"]:
    """What multiplies each coefficient in the fitted values."""
    mine = jax.nn.one_hot(points.signal, len(model.loadings), dtype=points.terms.dtype)
    terms = (mine[:, :, None] * points.terms[:, None]).reshape(len(mine), -1)
    return jnp.c_[terms, lengthened(points.predictors, points)]


def _readings(model: Linear) -> Points:
    """The points, of which padding has nothing to do with any weight or coefficient."""
    signal, (first, values), terms, predictors = model.points
    seen = model.precision > 0
    values, terms, predictors = (jnp.where(seen[: len(x), None], x, 0) for x in (values, terms, predictors))
    return Points(signal, LocalBasis(first, values), terms, predictors)


def _with_readings(model: Linear, at: Points) -> Float[Array, "point at"]:
    """The prior covariance of the readings with the fitted values at other points."""
    points, width = _readings(model), at.basis.values.shape[1]
    coefficients = _design(model, points) @ model.prior @ _design(model, at).T
    return sum(map(_curves(model, points, at), range(1 - width, width)), coefficients)


def _half(model: Linear) -> Float[Array, "point point"]:
    """With its transpose, the prior covariance of the readings' fitted values. That spares half the terms."""
    points = _readings(model)
    design, term = _design(model, points), _curves(model, points, points)
    symmetric = design @ model.prior @ design.T + term(0)
    return sum(map(term, range(1, points.basis.values.shape[1])), symmetric / 2)


def _noise(model: Linear) -> Float[Array, " point"]:
    """Padding has unit variance."""
    return 1 / jnp.where(model.precision > 0, model.precision, 1)


def _marginal(half: Array, noise: Array) -> Float[Array, "point point"]:
    """The covariance of the readings."""
    return half + half.T + jnp.diag(noise)


@jax.custom_jvp
def _log_density(half: Array, noise: Array, residual: Array) -> Array:
    root = dense.inverse_root(_marginal(half, noise))
    return jnp.log(jnp.diag(root)).sum() - ((root @ residual) ** 2).sum() / 2


@_log_density.defjvp
def _log_density_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The textbook derivative, which is several times cheaper than differentiating the factorization."""
    half, noise, residual = primals
    root = dense.inverse_root(_marginal(half, noise))
    score = root @ residual @ root
    slope = ((jnp.outer(score, score) - root.T @ root) * tangents[0]).sum()
    # The noise has a term of its own, so that left-out errors need no more of the inverse than its diagonal.
    slope += (score**2 - (root**2).sum(0)) @ tangents[1] / 2 - score @ tangents[2]
    return jnp.log(jnp.diag(root)).sum() - score @ residual / 2, slope
