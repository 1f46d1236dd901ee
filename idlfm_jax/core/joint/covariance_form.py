"""The posterior through the covariance of the readings, at their own times.

Its cost is cubic in a subject's readings, and free in the time between them. So it suits visits and stays.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from idlfm_jax.core import dense, kernels
from idlfm_jax.core.joint.linear import Latent, Linear, Points, Times, Visits, design, pulls
from idlfm_jax.core.types import expect_shape


class Covariance(NamedTuple):
    """What gives any posterior covariance, and that of the coefficients."""

    lower: Float[Array, "point point"]  # the Cholesky factor of the readings' prior covariance
    coefficients: Float[Array, "coefficient coefficient"]


def log_likelihood(model: Linear, residual: Float[Array, " point"]) -> Float[Array, ""]:
    """The log density of the residuals."""
    seen = model.precision > 0
    constant = -seen.sum().astype(residual.dtype) * jnp.log(2 * jnp.pi) / 2
    return constant + _log_density(
        _between(model, _readings(model)), _noise(model), jnp.where(seen, residual, 0)
    )


def mean(model: Linear, residual: Float[Array, " point"]) -> Latent:
    """The posterior mean."""
    return _solve(model, dense.root(_covariance(model)), residual)


def posterior(model: Linear, residual: Float[Array, " point"]) -> tuple[Latent, Covariance]:
    """The posterior mean and covariance."""
    lower = dense.root(_covariance(model))
    whitened = dense.whiten(lower, design(model, _readings(model)) @ model.prior)
    return _solve(model, lower, residual), Covariance(lower, model.prior - whitened.T @ whitened)


def whitening(model: Linear) -> Float[Array, "point point"]:
    """The triangular matrix that turns the residuals into independent standard normal numbers."""
    return dense.inverse_root(_covariance(model))


def variance(model: Linear, covariance: Covariance, at: Points) -> Float[Array, " at"]:
    """The posterior variance of the fitted values."""
    on_coefficients = design(model, at)
    prior = (model.loadings**2).sum(1)[at.signal] * at.basis.values[:, 0] ** 2
    prior += (on_coefficients @ model.prior * on_coefficients).sum(1)
    return prior - (dense.whiten(covariance.lower, _between(model, at)) ** 2).sum(0)


def correlated(model: Linear, vectors: Float[Array, "curve basis"]) -> Float[Array, "curve basis"]:
    """Each curve's prior covariance times its vector."""
    return kernels.covariance_times(model.dynamics, _visits(model).times, vectors)


def simulate(key: PRNGKeyArray, model: Linear) -> Float[Array, "curve basis"]:
    """Weights drawn from the prior."""
    shocks = jax.random.normal(key, (model.n_basis, 2, len(model.dynamics)), model.precision.dtype)
    return kernels.simulate(model.dynamics, _visits(model).times, shocks)


def _covariance(model: Linear) -> Float[Array, "point point"]:
    """Of the readings."""
    return _between(model, _readings(model)) + jnp.diag(_noise(model))


def _solve(model: Linear, lower: Array, residual: Array) -> Latent:
    pull = pulls(model, jnp.where(model.precision > 0, dense.solve(lower, residual), 0))
    return Latent(correlated(model, pull.weights), model.prior @ pull.coefficients)


def _between(model: Linear, at: Points) -> Float[Array, "point at"]:
    """The prior covariance of the readings' fitted values with those at any points."""
    expect_shape("basis.values", at.basis.values, (None, 1), "a point sees one visit; n_basis= gives splines")
    points, visits, loadings = _readings(model), _visits(model), model.loadings
    if isinstance(at.basis, Times):
        lags = abs(visits.times[:, None] - at.basis.times[None])
        lag = jnp.arange(lags.size).reshape(lags.shape)[points.basis.first]
    else:
        lags = visits.lags
        lag = visits.pairs[visits.row[points.basis.first]][:, visits.column[at.basis.first]]
    kernel, (n_signals, n_curves) = kernels.correlation(model.dynamics, lags.ravel()), loadings.shape
    if len(kernel) * n_signals**2 < lag.size * n_curves:  # as when signals are read together
        table = kernel @ (loadings[:, None] * loadings[None]).reshape(-1, n_curves).T
        index = (lag * n_signals + points.signal[:, None]) * n_signals + at.signal[None]
        curves = jnp.take(table.ravel(), index, mode="clip")
    else:
        curves = (kernel[lag] * loadings[points.signal][:, None] * loadings[at.signal][None]).sum(2)
    curves *= points.basis.values * at.basis.values.T
    return curves + design(model, points) @ model.prior @ design(model, at).T


def _visits(model: Linear) -> Visits:
    assert model.visits is not None
    return jax.tree.map(jnp.asarray, model.visits)


def _readings(model: Linear) -> Points:
    """The points, of which padding has nothing to do with any weight or coefficient."""
    signal, basis, terms, predictors = model.points
    seen = model.precision > 0
    values, terms, predictors = (
        jnp.where(seen[: len(x), None], x, 0) for x in (basis.values, terms, predictors)
    )
    return Points(signal, basis._replace(values=values), terms, predictors)


def _noise(model: Linear) -> Float[Array, " point"]:
    """Padding has unit variance."""
    return 1 / jnp.where(model.precision > 0, model.precision, 1)


@jax.custom_jvp
def _log_density(fitted: Array, noise: Array, residual: Array) -> Array:
    root = dense.inverse_root(fitted + jnp.diag(noise))
    return jnp.log(jnp.diag(root)).sum() - ((root @ residual) ** 2).sum() / 2


@_log_density.defjvp
def _log_density_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The textbook derivative, which is several times cheaper than differentiating the factorization."""
    fitted, noise, residual = primals
    root = dense.inverse_root(fitted + jnp.diag(noise))
    score = root @ residual @ root
    slope = ((jnp.outer(score, score) - root.T @ root) * tangents[0]).sum() / 2
    # The noise has a term of its own, so that left-out errors need no more of the inverse than its diagonal.
    slope += (score**2 - (root**2).sum(0)) @ tangents[1] / 2 - score @ tangents[2]
    return jnp.log(jnp.diag(root)).sum() - score @ residual / 2, slope
