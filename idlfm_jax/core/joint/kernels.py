"""Stationary curves of unit variance in continuous time, as states that a filter can carry.

A curve's `dynamics` are logarithms. With one number, a time scale, it has the exponential kernel and one
state. With a damping ratio as well, it is an oscillator driven by white noise,

    x'' + 2 ratio frequency x' + frequency^2 x = noise,    frequency = (1 + 2 ratio) / time scale,

with two states: x, and its slope over the frequency. A large ratio gives the exponential kernel again, a
ratio of one Matern's 3/2, and a small one a cycle.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

Dynamics = Float[Array, "curve order"]
FOREVER = 1e30  # a gap after which nothing is remembered
_EXTREME = 25.0  # beyond it, a curve is constant, memoryless or exponential to many digits
_NEAR_CRITICAL = 1e-10  # the closed forms divide by the distance from critical damping


def transitions(
    dynamics: Dynamics, gaps: Float[Array, " gap"]
) -> tuple[Float[Array, "gap order curve"], Float[Array, "gap order curve"]]:
    """After each gap, how much of itself each state keeps, and how much of its partner it mixes in."""
    dynamics = dynamics.clip(-_EXTREME, _EXTREME)
    remembers = (gaps < FOREVER)[:, None, None]
    time = jnp.where(gaps < FOREVER, gaps, 0)[:, None] * jnp.exp(-dynamics[None, :, 0])
    if dynamics.shape[1] == 1:
        keep = remembers * jnp.exp(-time)[:, None]
        return keep, jnp.zeros_like(keep)
    ratio = jnp.exp(dynamics[None, :, 1].clip(-8, 8))
    phase, creeps = (1 + 2 * ratio) * time, ratio > 1
    root = jnp.sqrt(jnp.maximum(abs(ratio**2 - 1), _NEAR_CRITICAL))
    slow = jnp.exp(-jnp.where(creeps, 1 / (ratio + root), ratio) * phase)
    fast, angle = jnp.exp(-(ratio + root) * phase), jnp.where(creeps, 0, root) * phase
    even = jnp.where(creeps, (slow + fast) / 2, slow * jnp.cos(angle))
    odd = jnp.where(creeps, (slow - fast) / 2, slow * jnp.sin(angle)) / root
    keep, mix = jnp.stack([even + ratio * odd, even - ratio * odd], 1), jnp.stack([odd, -odd], 1)
    return remembers * keep, remembers * mix


def correlation(dynamics: Dynamics, lags: Float[Array, " lag"]) -> Float[Array, "lag curve"]:
    """Of each curve with itself, after lags that are not negative."""
    return transitions(dynamics, lags)[0][:, 0]
