"""Expectation-maximization for the same model with a learned Gaussian prior on W."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from idlfm_jax.core import banded, priors
from idlfm_jax.core.moments import (
    Moments,
    Statistics,
    mirrored,
    normal_equations,
    residual_squares,
    statistics,
    weight_products,
)
from idlfm_jax.core.objective import Loadings
from idlfm_jax.core.spectral import signal_products, spectral_loadings

__all__ = ["Posterior", "State", "init", "posterior", "step"]

NOISE_FLOOR = 1e-5  # of a signal's mean square: keeps noiseless data well conditioned


class State(NamedTuple):
    """What all subjects share. Factors have unit prior variance, so the loadings carry the scale."""

    loadings: Loadings
    noise: Float[Array, " signal"]  # variances
    dynamics: Float[Array, "rank degree"]  # partial autocorrelations of each factor's weights


class Posterior(NamedTuple):
    """One subject's weights given its readings."""

    mean: Float[Array, "rank basis"]
    covariance: Float[Array, "basis band rank rank"]  # [m, d] is Cov(W[:, m], W[:, m + d])
    log_likelihood: Float[Array, ""]  # of the readings, with the weights integrated out


class Expectations(NamedTuple):
    """All that the M step needs. It adds up over any split of the subjects."""

    stats: Statistics
    lags: Float[Array, "band tap rank rank"]
    n_weights: Array
    n_subjects: Array
    log_likelihood: Array


def factorize(state: State, moments: Moments, size: ArrayLike) -> tuple[banded.Band, banded.Vector]:
    """The Cholesky factor of one subject's posterior precision, and the right side of its mean."""
    prior = jax.vmap(priors.precision, (0, None, None))(state.dynamics, moments.cross.shape[-1], size)
    whitened = moments._replace(cross=moments.cross / jnp.sqrt(state.noise)[:, None])
    band, right = normal_equations(state.loadings / jnp.sqrt(state.noise)[:, None], whitened, prior)
    return banded.cholesky(band), right


def posterior(state: State, moments: Moments, size: ArrayLike | None = None) -> Posterior:
    """The exact posterior of one subject, whose first `size` splines are real (by default, all)."""
    n_basis, rank = moments.cross.shape[-1], state.loadings.shape[-1]
    size = n_basis if size is None else size
    factor, right = factorize(state, moments, size)
    mean = banded.substitute(factor, right)
    covariance = banded.inverse_band(factor).reshape(n_basis, rank, -1, rank).swapaxes(1, 2)
    deviance = (moments.squares / state.noise + moments.count * jnp.log(2 * jnp.pi * state.noise)).sum()
    deviance += banded.log_determinant(factor) - (mean * right).sum()
    deviance -= jax.vmap(priors.log_determinant, (0, None))(state.dynamics, size).sum()
    return Posterior(mean.T, covariance, -deviance / 2)


def expect(state: State, moments: Moments, sizes: Int[Array, " subject"]) -> Expectations:
    """The E step."""
    *_, n_basis, width = moments.gram.shape

    def one(moments: Moments, size: Array) -> Expectations:
        mean, covariance, log_likelihood = posterior(state, moments, size)
        products = covariance + weight_products(mean, width)
        reach = priors.reach(n_basis, width, size).astype(mean.dtype)
        lags = jnp.einsum("mkd,mdrs->dkrs", mirrored(reach.mT), products)
        counts = size.astype(mean.dtype), (size > 0).astype(mean.dtype)
        return Expectations(statistics(mean, products, moments), lags, *counts, log_likelihood)

    return jax.tree.map(lambda x: x.sum(0), jax.vmap(one)(moments, sizes))


def maximize(state: State, expected: Expectations, free: Bool[Array, "signal rank"]) -> State:
    """The M step. Loadings outside `free` stay zero."""
    stats, rank = expected.stats, free.shape[1]
    eye = jnp.eye(rank, dtype=stats.gram.dtype)[None]
    free &= stats.count[:, None] > 0
    gram = jnp.where(free[:, :, None] & free[:, None, :], stats.gram * (1 + 1e-12 * eye), eye)
    loadings = jnp.linalg.solve(gram, jnp.where(free, stats.cross, 0)[..., None])[..., 0]
    count = jnp.maximum(stats.count, 1)
    floor = NOISE_FLOOR * jnp.where(stats.squares > 0, stats.squares / count, 1)
    noise = jnp.maximum(residual_squares(loadings, stats) / count, floor)
    own_lags = jnp.einsum("dkrr->rdk", expected.lags)
    length = expected.n_weights / expected.n_subjects
    dynamics = jax.vmap(priors.refit, (0, 0, None))(state.dynamics, own_lags, length)
    loadings = loadings @ _separate(dynamics, expected, free)
    return State(loadings, jnp.where(stats.count > 0, noise, state.noise), dynamics)


def _separate(dynamics: Array, expected: Expectations, free: Array) -> Float[Array, "rank rank"]:
    """The mixing of the factors under which each best follows its own prior.

    This is parameter expansion. Plain EM barely turns the loadings when the noise is small.
    """
    rank = len(dynamics)
    energies = jnp.einsum("fdk,dkrs->frs", jax.vmap(priors.tap_products)(dynamics), expected.lags)
    energies = (energies + energies.mT) / (2 * expected.n_weights)
    # Factor r may take in factor s only if that leaves the zeros of the loadings in place.
    allowed = jnp.all(free[:, None, :] | ~free[:, :, None], axis=0)
    eye = jnp.eye(rank, dtype=dynamics.dtype)

    def one_factor(r: Array, mixing: Array) -> Array:
        energy = jnp.where(allowed[r][:, None] & allowed[r][None], energies[r], eye)
        row = jnp.linalg.solve(energy, jnp.where(allowed[r], mixing[:, r], 0))
        row /= jnp.sqrt(row @ energy @ row)
        change = row @ mixing  # Sherman-Morrison, as row r of the inverse becomes `row`
        return mixing - jnp.outer(mixing[:, r], change - eye[r]) / change[r]

    return jnp.where(allowed, lax.fori_loop(0, rank, one_factor, eye), 0)
