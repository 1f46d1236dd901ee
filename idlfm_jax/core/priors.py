"""Stationary autoregressive priors on a factor's spline weights, with unit variance.

A prior is given by its partial autocorrelations, each in (-1, 1). Its order is at most the spline
degree, so its precision has the band of the data's moments.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from idlfm_jax.core import banded
from idlfm_jax.core.moments import lagged, mirrored
from idlfm_jax.core.splines import cox_de_boor
from idlfm_jax.core.types import float64

Dynamics = Float[Array, " order"]
_LIMIT = 1 - 1e-6  # how near a unit root a partial autocorrelation may come
_SMOOTHEST = 1e-10  # the least innovation variance that float64 can still factor


def bounds(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The range of each partial autocorrelation.

    It rules out priors under which the weights alternate in sign. Those nearly cancel at evenly
    spaced readings, so the likelihood cannot object, and the curve would swing between the readings.
    """
    lag = np.arange(1, order + 1)
    return np.where(lag % 2, np.where(lag == 1, -0.1, -0.6), -_LIMIT), np.where(lag % 2, _LIMIT, 0.6)


def constrained(free: Any) -> Any:
    """(curve, order) partial autocorrelations within their `bounds`, from any real numbers."""
    xp = free.__array_namespace__()
    low, high = (xp.asarray(end[None], dtype=free.dtype) for end in bounds(free.shape[1]))
    return low + (high - low) * (1 + xp.tanh(free / 2)) / 2


def unconstrained(dynamics: np.ndarray) -> np.ndarray:
    """Undo `constrained`."""
    low, high = bounds(dynamics.shape[1])
    return np.log(np.maximum(dynamics - low, 1e-15) / np.maximum(high - dynamics, 1e-15))


def polynomial(dynamics: Any) -> Any:
    """The filter that turns the weights into white innovations, by Levinson's recursion. Takes NumPy too."""
    xp = dynamics.__array_namespace__()
    taps = xp.ones(1, dynamics.dtype)
    for partial in dynamics:
        taps = xp.pad(taps, (0, 1))
        taps = taps - partial * taps[::-1]
    return taps


def innovation(dynamics: Dynamics) -> Float[Array, ""]:
    """The variance of those innovations."""
    return jnp.prod(1 - dynamics**2)


def autocorrelations(dynamics: Dynamics, n_lags: int) -> Float[Array, " lag"]:
    """The correlation of weights 0, 1, 2, ... apart."""
    recent = jnp.ones(1, dynamics.dtype)  # the latest first
    for order in range(1, len(dynamics) + 1):
        recent = jnp.r_[-polynomial(dynamics[:order])[1:] @ recent, recent]
    taps, stride = -polynomial(dynamics)[1:], math.isqrt(n_lags) + 1

    def step(recent: Array, _: None) -> tuple[Array, Array]:
        return jnp.r_[(taps[:, None] * recent[:-1]).sum(0)[None], recent[:-1]], recent[-1]

    # The recursion is linear, so a stride of it is one matrix. Two short loops are faster than a long one.
    leap, within = lax.scan(step, jnp.eye(len(recent), dtype=recent.dtype), length=stride)
    starts = lax.scan(lambda x, _: ((leap * x[None]).sum(1), x), recent, length=stride)[1]
    return (starts[:, None] * within[None]).sum(2).ravel()[:n_lags]


def correlogram(dynamics: np.ndarray, n_lags: int) -> np.ndarray:
    """`autocorrelations` of each of several curves, for the host."""
    with float64():
        return np.asarray(_correlogram(dynamics, n_lags))


def spline_variance(dynamics: np.ndarray, degree: int) -> np.ndarray:
    """The mean variance of each curve. It is below 1, since splines average neighbouring weights."""
    lags = np.arange(-degree, degree + 1)
    # Two splines overlap by the value, at their lag, of one of twice the order.
    overlaps = np.array(cox_de_boor(0.0, list(range(-2 * degree, 2 * degree + 2)))[:-1])
    return correlogram(dynamics, degree + 1)[:, abs(lags)] @ overlaps


_correlogram = jax.jit(jax.vmap(autocorrelations, (0, None)), static_argnums=1)


def tap_products(dynamics: Dynamics) -> Float[Array, "band tap"]:
    """Entry [d, k] is the product of taps k and k + d, over the innovation variance."""
    taps = polynomial(dynamics)
    return taps[None] * lagged(taps, len(taps)).T / innovation(dynamics)


def reach(n_basis: int, width: int, size: ArrayLike) -> Float[Array, "basis band tap"]:
    """Which `tap_products` enter precision[m, m + d] of the first `size` weights (Gohberg-Semencul)."""
    m, d, k = np.ogrid[:n_basis, :width, :width]
    return jnp.where(m + d < size, (m >= k).astype(np.int32) - (m + d + k >= size).astype(np.int32), 0)


def precision(
    dynamics: Dynamics, size: ArrayLike, volatility: Float[Array, " basis"]
) -> Float[Array, "basis band"]:
    """The band of the prior precision. Weights from `size` on are padding, and independent.

    `volatility` multiplies each innovation's variance. It is 1 for the first `order` and for padding.
    """
    n_basis, width = len(volatility), len(dynamics) + 1
    extra = lagged(lagged(1 / volatility - 1, width).T, width).swapaxes(0, 1)
    band = ((reach(n_basis, width, size).astype(extra.dtype) + extra) * tap_products(dynamics)[None]).sum(-1)
    return jnp.where((np.arange(n_basis)[:, None] >= size) & (np.arange(width)[None] == 0), 1, band)


def log_determinant(
    dynamics: Dynamics, size: ArrayLike, volatility: Float[Array, " basis"]
) -> Float[Array, ""]:
    """The log determinant of that precision."""
    lags = jnp.arange(1, len(dynamics) + 1, dtype=dynamics.dtype)
    return -(jnp.maximum(size - lags, 0) * jnp.log1p(-(dynamics**2))).sum() - jnp.log(volatility).sum()


def simulate(
    dynamics: Dynamics, size: ArrayLike, volatility: Float[Array, " basis"], shocks: Float[Array, " basis"]
) -> Float[Array, " basis"]:
    """Weights drawn from the prior, given standard normal shocks."""
    factor = banded.cholesky(precision(dynamics, size, volatility)[:, None])
    return banded.backward(factor, shocks[:, None, None])[:, 0, 0]


def covariance_times(
    dynamics: Dynamics, size: ArrayLike, volatility: Float[Array, " basis"], vector: Float[Array, " basis"]
) -> Float[Array, " basis"]:
    """The prior covariance times a vector."""
    return banded.solve(precision(dynamics, size, volatility)[:, None], vector[:, None])[:, 0]


def innovations(
    dynamics: Dynamics, mean: Float[Array, " basis"], covariance: Float[Array, "basis band"]
) -> tuple[Float[Array, " basis"], Float[Array, " basis"]]:
    """The squared mean and the variance of each standardized innovation after the first `order`."""
    taps, products = polynomial(dynamics), mirrored(tap_products(dynamics).T).T
    centre = sum(tap * jnp.roll(mean, k) for k, tap in enumerate(taps))
    lags = [(d, k) for d in range(len(taps)) for k in range(len(taps) - d)]
    variance = jnp.stack([products[d, k] * jnp.roll(covariance[:, d], d + k) for d, k in lags]).sum(0)
    return centre**2 / innovation(dynamics), variance


def refit(dynamics: Dynamics, sums: Float[Array, "band tap"], length: Array) -> Dynamics:
    """Raise the expected log prior, with its scale left free, by one pass over the lags.

    `sums` are the expected lagged products of the weights, gathered by `reach`, off-diagonals
    doubled. `length` is the mean number of weights per subject.
    """

    def one_lag(lag: Array, dynamics: Dynamics) -> Dynamics:
        def energy(partial: float) -> Array:
            taps = polynomial(dynamics.at[lag].set(partial))
            return (lagged(taps, len(taps)).T * taps[None] * sums).sum()

        # The taps are linear in one partial autocorrelation, so their energy is a parabola in it.
        low, middle, high = energy(-1), energy(0), energy(1)
        slope, bend = (high - low) / 2, (high + low) / 2 - middle

        def rise(x: Array) -> Array:
            edge = 2 * (lag + 1).astype(x.dtype) * x * (middle + slope * x + bend * x**2)
            return length * (slope + 2 * bend * x) * (1 - x**2) + edge

        others = innovation(dynamics.at[lag].set(0))
        limit = jnp.maximum(jnp.sqrt(jnp.maximum(1 - _SMOOTHEST / others, 1e-30)), abs(dynamics[lag]))
        low, high = (jnp.asarray(end, dynamics.dtype)[lag] for end in bounds(len(dynamics)))
        return dynamics.at[lag].set(_root(rise, jnp.maximum(low, -limit), jnp.minimum(high, limit)))

    return lax.fori_loop(0, len(dynamics), one_lag, dynamics)


def _root(rise: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where `rise` turns positive between `low` and `high`, or else the nearer of them.

    Bisection has no derivative, so the root's comes from the equation that it solves.
    """

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        rising = rise(middle) > 0
        return jnp.where(rising, ends[0], middle), jnp.where(rising, middle, ends[1])

    left, right = lax.fori_loop(0, 50, halve, lax.stop_gradient((low, high)))

    def equation(x: Array) -> Array:
        return jnp.where(left == low, x - low, jnp.where(right == high, x - high, rise(x)))

    return lax.custom_root(
        equation, lax.stop_gradient(left), lambda _, x: x, lambda slope, y: y / slope(jnp.ones_like(y))
    )
