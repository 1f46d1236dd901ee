"""Learning what subjects share: steps up the likelihood, under a prior that favours few parts.

Any subset of the readings has a valid likelihood. So `learn` takes each gradient from a few random stretches
of the stream, at a cost that does not grow with the data.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from idlfm_jax.core.joint import kalman, link, model
from idlfm_jax.core.joint.inference import log_likelihood
from idlfm_jax.core.joint.kernels import FOREVER
from idlfm_jax.core.joint.link import Link, Sites
from idlfm_jax.core.joint.model import Data, Params
from idlfm_jax.core.types import HostOrDevice

ADAM = optax.scale_by_adam(0.8, 0.95, eps_root=1e-16)  # short memories, for runs of a few hundred steps
ROUND = 20  # steps, after which progress is judged
_SIZE_SCALE = 0.03  # of the Cauchy prior on loadings, sds and short tails: one of 0.3 costs under five nats
_POWER_SCALE = 0.1  # likewise, about no transform: a logarithm must gain five nats
_DYNAMICS_VARIANCE = 50  # of a normal prior on logarithms, which only keeps them finite
_RINGING_VARIANCE = 10  # likewise, of a damping ratio below one
_FITTED_LOADINGS = 3  # the readings that loadings use up, which the prior gives back to a signal's noise
_LEAST_NOISE = 1e-3  # a sum of squares that is added to the errors', for a signal with none


class State(NamedTuple):
    """The parameters, and what Adam carries between steps."""

    params: Params
    memory: optax.OptState


class LeftOut(NamedTuple):
    """Each reading's error when it is predicted from all the others, and its variance, `extra` apart."""

    error: Float[HostOrDevice, "*subject step slot"]
    variance: Float[HostOrDevice, "*subject step slot"]


class Pool(NamedTuple):
    """Streams to learn from, laid end to end and padded. Thinned ones show slow curves at no more cost."""

    data: Data  # its values and extra variances are without the sites'
    link: Link  # that gave those values
    raw: Float[HostOrDevice, "step slot"]  # the values in their own units
    ends: Float[HostOrDevice, "step slot 2"]  # as in `link.updated`
    sites: Sites
    reach: Int[HostOrDevice, "step slot"]  # how many steps earlier a reading's window began
    first: Int[HostOrDevice, " stretch"]  # for each stretch of a batch, the stream that it is taken from
    size: Int[HostOrDevice, " stretch"]
    n_readings: Float[HostOrDevice, ""]  # of all the data, against which the prior is weighed


class Learned(NamedTuple):
    """How far `learn` came."""

    params: Params
    form: Float[HostOrDevice, "2 signal"]  # of the link
    losses: Float[HostOrDevice, " round"]  # the negative log posterior after each round, then padding
    n_rounds: Int[HostOrDevice, ""]
    converged: HostOrDevice


class _Run(NamedTuple):
    """`learn` between two rounds. The parameters and the link's form are one flat vector."""

    carry: tuple  # the last step's vector, the optimizer's state, and the sites
    mean: Array  # of the last round's later steps
    rate: Array
    losses: Array
    n_rounds: HostOrDevice
    converged: HostOrDevice


def log_prior(params: Params) -> Float[Array, ""]:
    """The default prior, up to a constant.

    Loadings and sds have narrow Cauchy priors. A part that the readings do not support falls to zero, while
    a real one costs a few nats and is hardly shrunk. That stands in for a search over structures. The noise
    has a gamma-like prior that keeps it off zero, where a scarce signal's loadings would put it.
    """
    sizes = (
        params.loadings,
        params.leads,
        params.own,
        params.input_sd,
        params.levels,
        params.level_loadings,
        params.factor_levels,
    )
    variance = jnp.exp(2 * params.log_noise)
    noise = _FITTED_LOADINGS * (2 * params.log_noise - variance) - _LEAST_NOISE / variance
    dynamics = ((params.dynamics**2).sum() + (params.own_dynamics**2).sum()) / _DYNAMICS_VARIANCE
    return jnp.stack([_log_cauchy(x, _SIZE_SCALE) for x in sizes]).sum() + (noise.sum() - dynamics) / 2


def init(params: Params) -> State:
    """Start from these parameters, such as a fitted model's."""
    params = jax.tree.map(jnp.asarray, params)
    return State(params, ADAM.init(params))


def step(
    state: State,
    data: Data,
    rate: ArrayLike | Params = 0.01,
    prior: Callable[[Params], Array] = log_prior,
    *,
    errors: bool = False,
) -> tuple:
    """One step of Adam on all the data. Returns the new state and the old one's -log_likelihood - prior.

    Each number moves by about `rate`, which may be `Params` that hold a rate for each. With `errors`, a third
    result is each reading's leave-one-out error and its variance.
    """

    def left_out(subject: Data) -> LeftOut:
        stream = model.stream(state.params, subject)
        return _errors(state.params, subject, stream, kalman.smooth(stream))

    loss, gradient = jax.value_and_grad(lambda x: -log_likelihood(x, data) - prior(x))(state.params)
    direction, memory = ADAM.update(gradient, state.memory)
    rates = rate if isinstance(rate, Params) else [rate] * len(direction)
    params = Params(*(x - r * d for x, r, d in zip(state.params, rates, direction, strict=True)))
    found = [left_out(data) if data.gap.ndim == 1 else lax.map(left_out, data)] if errors else []
    return State(params, memory), loss, *found


def learn(
    key: PRNGKeyArray,
    params: Params,
    pool: Pool,
    step_sizes: tuple[Params, ArrayLike],
    rates: tuple[ArrayLike, ArrayLike],
    stopping: tuple[ArrayLike, ArrayLike],
    prior: Callable[[Params], Array] = log_prior,
    *,
    length: int,
    max_rounds: int,
    optimizer: optax.GradientTransformation = ADAM,
    each: Callable[[Callable], Callable] = jax.vmap,
) -> Learned:
    """The parameters and the link's form of highest posterior density, from stretches of `length` steps.

    A round of steps ends at the mean of its later half, and is judged on stretches that stay the same. With
    `stopping` as (tol, rounds), the rate halves whenever a round gains under tol nats a reading. It starts at
    the first of `rates`, and learning has converged once it is below the second.
    `step_sizes` say how far each number of those two moves at rate 1, and zero holds one still.
    `each` maps a function of the filter over a batch's stretches.
    """
    (first_rate, last_rate), (tol, n_rounds) = rates, stopping
    # One flat vector compiles much faster than a tree of small arrays.
    start, shaped = ravel_pytree((params, pool.link.form))
    sizes, n_form = ravel_pytree(step_sizes)[0], pool.link.form.size

    def penalty(flat: Array) -> Array:
        params, form = shaped(flat)
        # A thinned stream shows the same few long gaps again and again, and a slow curve could ring in tune
        # with them. So the prior against light damping is weighed against the shortest stream alone.
        ringing = sum((x[:, 1:].clip(max=0) ** 2).sum() for x in (params.dynamics, params.own_dynamics))
        ringing /= 2 * _RINGING_VARIANCE * pool.size.min()
        of_link = _log_cauchy(1 - form[0], _POWER_SCALE) + _log_cauchy(1 - form[1], _SIZE_SCALE)
        return ringing - (prior(params) + of_link) / pool.n_readings

    def descend(carry: tuple, key: PRNGKeyArray, rate: Array) -> tuple[tuple, Array]:
        flat, memory, sites = carry
        rows = stretches(key, pool, length)
        gradient, found = _gradient(shaped(flat), taken(pool._replace(sites=sites), rows), each)
        direction, memory = optimizer.update(
            ravel_pytree(gradient)[0] + jax.grad(penalty)(flat), memory, flat
        )
        flat = flat - rate * sizes * direction
        flat = flat.at[-n_form:].set(flat[-n_form:].clip(0, 1))
        return (flat, memory, jax.tree.map(lambda x, y: x.at[rows].set(y), sites, found)), flat

    def one_round(run: _Run) -> _Run:
        keys = jax.random.split(jax.random.fold_in(key, run.n_rounds), ROUND)
        carry, path = lax.scan(lambda carry, key: descend(carry, key, run.rate), run.carry, keys)
        mean = path[ROUND // 2 :].mean(0)
        # The sites have moved, so the last round's parameters are judged again with them.
        judge = taken(pool._replace(sites=carry[2]), stretches(jax.random.key(0), pool, length))
        old, new = lax.map(lambda x: _loss(shaped(x), judge, each) + penalty(x), jnp.stack([run.mean, mean]))
        rate = jnp.where(old - new < tol, run.rate / 2, run.rate)
        losses = run.losses.at[run.n_rounds].set(new * pool.n_readings)
        return _Run(carry, mean, rate, losses, run.n_rounds + 1, rate < last_rate)

    carry, rate = (start, optimizer.init(start), pool.sites), jnp.asarray(first_rate, start.dtype)
    run = _Run(carry, start, rate, jnp.zeros(max_rounds, start.dtype), 0, False)
    run = lax.while_loop(lambda run: ~run.converged & (run.n_rounds < n_rounds), one_round, run)
    params, form = shaped(run.mean)
    return Learned(params, form, run.losses, run.n_rounds, run.converged)


def stretches(key: PRNGKeyArray, pool: Pool, length: int) -> Int[Array, "stretch step"]:
    """The steps of a random batch. A stretch that reaches its stream's end goes on from the start."""
    starts = jax.random.randint(key, pool.size.shape, 0, pool.size)
    return pool.first[:, None] + (starts[:, None] + jnp.arange(length)[None]) % pool.size[:, None]


def taken(pool: Pool, rows: Int[Array, "stretch step"]) -> Pool:
    """These steps, each stretch as a stream of its own. A window that began before it has no weight."""
    steps = pool.data._replace(own=None), pool.raw, pool.ends, pool.sites, pool.reach
    data, raw, ends, sites, reach = jax.tree.map(lambda x: jnp.asarray(x)[rows], steps)
    data = data._replace(
        gap=data.gap.at[:, 0].set(FOREVER),
        weight=data.weight * (reach <= jnp.arange(rows.shape[1])[None, :, None]),
        own=jnp.tile(pool.data.own, (len(rows), 1)),
    )
    return pool._replace(data=data, raw=raw, ends=ends, sites=sites, reach=reach)


def _streams(both: tuple[Params, Array], batch: Pool) -> tuple[kalman.Stream, Array]:
    """The batch under these parameters and this form of the link, and the log of the link's Jacobian."""
    (params, form), data, signal = both, batch.data, batch.data.points.places.signal
    fixed = jax.tree.map(jnp.asarray, batch.link)
    moved, is_exact = fixed.formed(form), batch.ends[..., 0] == batch.ends[..., 1]
    # An outlier says nothing of its signal's shape, and yet would have the most say in the link.
    heeded = (data.weight > 0) & ~(is_exact & (batch.sites.extra > 1))
    change = moved.scores(signal, batch.raw) - fixed.scores(signal, batch.raw)
    value = data.value + batch.sites.shift + jnp.where(heeded, change, lax.stop_gradient(change))
    data = data._replace(
        value=value.clip(-link.FARTHEST, link.FARTHEST), extra=data.extra + batch.sites.extra
    )
    jacobian = jnp.where(
        heeded & is_exact,
        jnp.log(moved.derivative(signal, batch.raw) * (fixed.unit * fixed.spread)[signal]),
        0,
    ).sum()
    return jax.vmap(model.stream, (None, 0))(params, data), jacobian


def _loss(both: tuple[Params, Array], batch: Pool, each: Callable) -> Array:
    streams, jacobian = _streams(both, batch)
    return -(each(kalman.log_likelihood)(streams).sum() + jacobian) / _count(batch)


def _gradient(both: tuple[Params, Array], batch: Pool, each: Callable) -> tuple[tuple[Params, Array], Sites]:
    """Of `_loss`. The same pass of the smoother gives the left-out errors, and so better sites."""
    (streams, jacobian), back = jax.vjp(lambda both: _streams(both, batch), both)
    _, in_streams, left_out = each(kalman.with_gradient)(streams)
    gradient = jax.tree.map(lambda x: -x / _count(batch), back((in_streams, jnp.ones_like(jacobian)))[0])
    error, variance = _errors(both[0], batch.data, streams, left_out)
    ends = jnp.moveaxis(batch.ends, -1, 0)
    leeway = jnp.asarray(batch.link.leeway)[batch.data.points.places.signal]
    sites = link.updated(batch.sites, ends, batch.sites.shift - error, variance + batch.data.extra, leeway)
    return gradient, jax.tree.map(lambda x, y: jnp.where(batch.data.weight > 0, x, y), sites, batch.sites)


def _errors(params: Params, data: Data, stream: kalman.Stream, left_out: kalman.LeftOut) -> LeftOut:
    noise = model.noise_variance(params, data.points.places) / jnp.where(data.weight > 0, data.weight, 1)
    return LeftOut(
        (data.weight > 0) * (stream.slots.value - left_out.mean)[..., 0], left_out.variance + noise
    )


def _count(batch: Pool) -> Array:
    return jnp.maximum((batch.data.weight > 0).sum(), 1)


def _log_cauchy(x: Array, scale: float) -> Array:
    """The log density of independent Cauchy numbers about zero, up to a constant."""
    return -jnp.log1p((x / scale) ** 2).sum()
