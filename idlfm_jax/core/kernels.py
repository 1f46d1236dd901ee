"""Stationary curves of unit variance in continuous time: damped oscillators driven by white noise.

    x'' + 2 damping x' + frequency^2 x = noise

Heavy damping gives the exponential kernel, critical damping Matern's 3/2, and light damping a cycle. The
same `dynamics` give nearly the same curve here as the autoregression of `priors` does on even knots, whose
spacing is the unit of time. But here a curve may be as fast as it likes, down to having no memory at all.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from idlfm_jax.core import dense

Dynamics = Float[Array, "curve order"]
_EXTREME = 15.0  # beyond it, a curve is constant, memoryless or exponential to many digits
_NEAR_CRITICAL = 1e-3  # the closed forms divide by the distance from critical damping


def rates(dynamics: Dynamics) -> tuple[Float[Array, " curve"], Float[Array, " curve"]]:
    """The damping and the frequency. The dynamics are the logs of a time scale and of a roughness.

    Those are matched to the autoregression by central differences. A cycle of under about six knots is
    always damped, since evenly spaced readings could not tell a very fast one from a slow one.
    """
    if dynamics.shape[1] == 1:  # the exponential kernel is the roughest, which would decay a quarter as fast
        dynamics = jnp.c_[dynamics - jnp.log(4.0), jnp.full_like(dynamics, _EXTREME)]
    dynamics = dynamics.clip(-_EXTREME, _EXTREME)
    speed = 1.1 * jnp.exp(-dynamics[:, 0])
    friction = 1.6 * jnp.exp(dynamics[:, 1]) + speed**4 / (1 + speed**2)
    return friction / 2, jnp.sqrt(speed * (2 + friction / 4))


def correlation(dynamics: Dynamics, lags: Float[Array, " lag"]) -> Float[Array, "lag curve"]:
    """Of each curve with itself, after lags that are not negative."""
    return _response(dynamics, lags)[0]


def partial_autocorrelations(dynamics: Dynamics) -> Float[Array, "curve order"]:
    """Of the autoregression on the knots that has the curves' own correlations at lags 1 and 2."""
    first, second = correlation(dynamics, jnp.array([1, 2], dynamics.dtype))
    partials = jnp.c_[first, (second - first**2) / jnp.maximum(1 - first**2, 1e-12), jnp.zeros_like(dynamics)]
    return partials[:, : dynamics.shape[1]]


def covariance_times(
    dynamics: Dynamics, times: Float[Array, " time"], vectors: Float[Array, "curve time"]
) -> Float[Array, "curve time"]:
    """Each curve's `correlation` at sorted times, times its vector. It takes linear time."""
    inputs = jnp.stack([vectors.T, jnp.zeros_like(vectors.T)], axis=1)
    earlier = _propagate(_transitions(dynamics, times), inputs)
    later = _propagate(_transitions(dynamics, -times[::-1]), inputs[::-1])
    return earlier + later[:, ::-1] - vectors


def interpolate(
    dynamics: Dynamics,
    times: Float[Array, " time"],
    curves: Float[Array, "curve time"],
    at: Float[Array, " at"],
) -> Float[Array, "curve at"]:
    """The curves' expected values at any times, given their values at some, which may be repeated."""

    def one(dynamics: Array, curve: Array) -> Array:
        lags = abs(jnp.r_[times, at][:, None] - times[None])
        among, across = jnp.split(correlation(dynamics[None], lags.ravel()).reshape(lags.shape), [len(times)])
        rounding = 10 * len(times) * jnp.finfo(among.dtype).eps * jnp.eye(len(times), dtype=among.dtype)
        return across @ dense.solve(dense.root(among + rounding), curve)

    return lax.map(lambda pair: one(*pair), (dynamics, curves))


def simulate(
    dynamics: Dynamics, times: Float[Array, " time"], shocks: Float[Array, "time 2 curve"]
) -> Float[Array, "curve time"]:
    """The curves at sorted times, given standard normal shocks."""
    transitions = _transitions(dynamics, times)
    (a, b), (c, d) = jnp.moveaxis(transitions, 0, 2)
    # The Cholesky factor of the innovations' covariance, I - TT', from the slope's corner, which is larger.
    least = 16 * jnp.finfo(a.dtype).eps
    slope = jnp.sqrt(jnp.maximum(1 - c**2 - d**2, least))
    both = -(a * c + b * d) / slope
    value = jnp.sqrt(jnp.maximum(1 - a**2 - b**2 - both**2, least))
    inputs = jnp.stack([value * shocks[:, 0] + both * shocks[:, 1], slope * shocks[:, 1]], axis=1)
    return _propagate(transitions, inputs)


def _response(dynamics: Dynamics, lags: Array) -> tuple[Float[Array, "lag curve"], Float[Array, "lag curve"]]:
    """Where a curve has gone after each lag, from a unit value, and from a unit slope."""
    (damping, frequency), lags = (x[None] for x in rates(dynamics)), lags[:, None]
    gap = damping * jnp.sqrt(jnp.maximum(abs(1 - (frequency / damping) ** 2), _NEAR_CRITICAL**2))
    creeps = damping > frequency
    slow = jnp.exp(-jnp.where(creeps, frequency**2 / (damping + gap), damping) * lags)
    fast, angle = jnp.exp(-(damping + gap) * lags), jnp.where(creeps, 0, gap) * lags
    even = jnp.where(creeps, (slow + fast) / 2, slow * jnp.cos(angle))
    odd = jnp.where(creeps, (slow - fast) / 2, slow * jnp.sin(angle)) / gap
    return even + damping * odd, odd


def _transitions(dynamics: Dynamics, times: Array) -> Float[Array, "time 2 2 curve"]:
    """To each time from the one before, of (x, x' / frequency), whose covariance is the identity."""
    (damping, frequency), (value, slope) = rates(dynamics), _response(dynamics, jnp.diff(times))
    rows = [value, frequency[None] * slope], [-frequency[None] * slope, value - 2 * damping[None] * slope]
    steps = jnp.stack([jnp.stack(row, axis=1) for row in rows], axis=1)
    return jnp.concatenate([jnp.zeros((1, *steps.shape[1:]), steps.dtype), steps])


def _propagate(transitions: Array, inputs: Float[Array, "time 2 curve"]) -> Float[Array, "curve time"]:
    def advance(state: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        transition, added = step
        state = transition[:, 0] * state[:1] + transition[:, 1] * state[1:] + added
        return state, state[0]

    return lax.scan(advance, jnp.zeros_like(inputs[0]), (transitions, inputs))[1].T
