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
    check,
    mirrored,
    normal_equations,
    residual_squares,
    statistics,
    weight_products,
)
from idlfm_jax.core.objective import Loadings
from idlfm_jax.core.spectral import signal_products, spectral_loadings
from idlfm_jax.core.types import HostOrDevice, expect_shape

__all__ = ["Posterior", "State", "init", "posterior", "step"]


Volatility = Float[Array, "rank basis"]


class State(NamedTuple):
    """What all subjects share. Factors have unit prior variance, so the loadings carry the scale."""

    loadings: Float[HostOrDevice, "signal rank"]
    noise: Float[HostOrDevice, " signal"]  # variances
    dynamics: Float[HostOrDevice, "rank degree"]  # partial autocorrelations of each factor's weights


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


def factorize(
    state: State, moments: Moments, size: ArrayLike, volatility: Volatility
) -> tuple[banded.Band, banded.Vector]:
    """The Cholesky factor of one subject's posterior precision, and the right side of its mean."""
    prior = jax.vmap(priors.precision, (0, None, 0))(state.dynamics, size, volatility)
    whitened = moments._replace(cross=moments.cross / jnp.sqrt(state.noise)[:, None])
    band, right = normal_equations(state.loadings / jnp.sqrt(state.noise)[:, None], whitened, prior)
    return banded.cholesky(band), right


def posterior(
    state: State, moments: Moments, size: ArrayLike | None = None, volatility: Volatility | None = None
) -> Posterior:
    """The exact posterior of one subject, whose first `size` splines are real (by default, all).

    `volatility` multiplies the variance of each innovation, and must be 1 for the first `degree`.
    """
    check(moments, state.loadings, alone=True)
    expect_shape("noise", state.noise, state.loadings.shape[:1])
    expect_shape(
        "dynamics", state.dynamics, (state.loadings.shape[1], moments.gram.shape[-1] - 1), "(rank, degree)"
    )
    n_basis, rank = moments.cross.shape[-1], state.loadings.shape[-1]
    size = n_basis if size is None else size
    volatility = jnp.ones((rank, n_basis), moments.cross.dtype) if volatility is None else volatility
    factor, right = factorize(state, moments, size, volatility)
    mean = banded.substitute(factor, right)
    covariance = banded.inverse_band(factor).reshape(n_basis, rank, -1, rank).swapaxes(1, 2)
    deviance = (moments.squares / state.noise + moments.counts * jnp.log(2 * jnp.pi * state.noise)).sum()
    deviance += banded.log_determinant(factor) - (mean * right).sum()
    deviance -= jax.vmap(priors.log_determinant, (0, None, 0))(state.dynamics, size, volatility).sum()
    return Posterior(mean.T, covariance, -deviance / 2)


def expect(posteriors: Posterior, moments: Moments, sizes: Int[Array, " subject"]) -> Expectations:
    """The E step, from every subject's posterior."""
    *_, n_basis, width = moments.gram.shape

    def one(posterior: Posterior, moments: Moments, size: Array) -> Expectations:
        mean, covariance, log_likelihood = posterior
        products = covariance + weight_products(mean, width)
        reach = priors.reach(n_basis, width, size).astype(mean.dtype)
        lags = jnp.einsum("mkd,mdrs->dkrs", mirrored(reach.mT), products)
        counts = size.astype(mean.dtype), (size > 0).astype(mean.dtype)
        return Expectations(statistics(mean, products, moments), lags, *counts, log_likelihood)

    return jax.tree.map(lambda x: x.sum(0), jax.vmap(one)(posteriors, moments, sizes))


def maximize(
    state: State, expected: Expectations, free: Bool[Array, "signal rank"]
) -> tuple[State, Float[Array, ""]]:
    """The M step, and the loss of the state that it leaves.

    Loadings outside `free` stay zero.
    """
    stats = expected.stats
    eye = jnp.eye(free.shape[1], dtype=stats.gram.dtype)[None]
    free &= stats.squares[:, None] > 0
    gram = jnp.where(free[:, :, None] & free[:, None, :], stats.gram * (1 + 1e-12 * eye), eye)
    loadings = jnp.linalg.solve(gram, jnp.where(free, stats.cross, 0)[..., None])[..., 0]

    # One imagined residual per signal keeps the noise of scarce or noiseless signals off zero.
    imagined = 0.02 * jnp.where(stats.squares > 0, stats.squares, 1) / jnp.maximum(stats.counts, 1)
    noise = (jnp.maximum(residual_squares(loadings, stats), 0) + imagined) / (stats.counts + 1)
    loss = (imagined / state.noise + jnp.log(state.noise)).sum() / 2 - expected.log_likelihood

    length = expected.n_weights / expected.n_subjects
    own_lags = jnp.einsum("dkrr->rdk", expected.lags)
    dynamics = jax.vmap(priors.refit, (0, 0, None))(state.dynamics, own_lags, length)
    # Factor r may take in factor s only if that leaves the zeros of the loadings in place.
    allowed = jnp.all(free[:, None, :] | ~free[:, :, None], axis=0) & jnp.any(free, axis=0)[:, None]
    return State(loadings @ _separate(dynamics, expected, allowed | (eye[0] > 0)), noise, dynamics), loss


def init(moments: Moments, jitter: Loadings) -> State:
    """Start the factors on the signals' principal directions, each at its own time scale."""
    check(moments, jitter)
    squares = moments.squares.sum(0) / jnp.maximum(moments.counts.sum(0), 1)
    variances = jnp.where(squares > 0, squares, 1)
    loadings = spectral_loadings(signal_products(moments), jitter)
    loadings *= jnp.sqrt(variances / ((loadings**2).sum(1) + 1e-30) / 2)[:, None]
    dynamics = jnp.zeros((jitter.shape[1], moments.gram.shape[-1] - 1), loadings.dtype)
    first_lag = 1 - jnp.geomspace(0.02, 0.7, len(dynamics), dtype=loadings.dtype)
    return State(loadings, variances / 2, dynamics.at[:, 0].set(first_lag))


def step(state: State, moments: Moments) -> tuple[State, Float[Array, ""]]:
    """One EM step. Returns the new state and the old state's loss, which never rises.

    The loss is the negative marginal log likelihood, with a weak prior on the noise.
    """
    check(moments, state.loadings)
    sizes = jnp.full(len(moments.cross), moments.cross.shape[-1])
    posteriors = jax.vmap(posterior, (None, 0, 0))(state, moments, sizes)
    free = jnp.broadcast_to(jnp.any(state.loadings != 0, axis=0), state.loadings.shape)
    return maximize(state, expect(posteriors, moments, sizes), free)


def _separate(dynamics: Array, expected: Expectations, allowed: Array) -> Float[Array, "rank rank"]:
    """The mixing of the factors under which each best follows its own prior.

    This is parameter expansion. Plain EM barely turns the loadings when the noise is small.
    """
    rank = len(dynamics)
    energies = jnp.einsum("fdk,dkrs->frs", jax.vmap(priors.tap_products)(dynamics), expected.lags)
    energies = (energies + energies.mT) / (2 * expected.n_weights)
    eye = jnp.eye(rank, dtype=dynamics.dtype)

    def one_factor(r: Array, mixing: Array) -> Array:
        energy = jnp.where(allowed[r][:, None] & allowed[r][None], energies[r], eye)
        row = jnp.linalg.solve(energy, jnp.where(allowed[r], mixing[:, r], 0))
        row /= jnp.sqrt(row @ energy @ row)
        change = row @ mixing  # Sherman-Morrison, as row r of the inverse becomes `row`
        return mixing - jnp.outer(mixing[:, r], change - eye[r]) / change[r]

    return jnp.where(allowed, lax.fori_loop(0, rank, one_factor, eye), 0)
