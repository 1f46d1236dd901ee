"""Learning as two pure functions: `begin` a run, and `advance` it by a round of `joint.step`.

The left-out errors that a step returns also move the transforms' powers, the sites of intervals, and
the weights of misfits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from idlfm_jax import tuning
from idlfm_jax.core import intervals, joint, misfits
from idlfm_jax.core.intervals import Sites
from idlfm_jax.core.joint.learning import ADAM, LeftOut, log_cauchy
from idlfm_jax.core.transforms import Transform
from idlfm_jax.core.types import HostOrDevice

Values = tuple[joint.Params, Float[HostOrDevice, " signal"]]  # the parameters, and each signal's power
_where = optax.tree.where


class Batches(NamedTuple):
    """The readings that are learned from, stacked by batch."""

    data: joint.Data  # whose values are added to the transformed `x`, and whose slack is to the sites'
    x: Float[HostOrDevice, "*batch segment point"]
    ends: Float[HostOrDevice, "*batch 2 segment point"] | None  # if any reading is an interval


class Schedule(NamedTuple):
    """What stays the same from round to round."""

    transform: Transform
    units: Values  # how far each number may move in a step at rate 1
    share: float  # of the prior, that each batch bears
    n_batches: int  # the rest of the stack is padding
    n_steps: int
    scored: tuple[int, int]  # the range of batches on which a round is judged
    reach: float  # as in `misfits`
    prior: Partial  # the log density of `joint.Params`
    tol: float = 0.0


class Position(NamedTuple):
    """What is being learned, with Adam's memory of it."""

    state: joint.State
    power: Float[Array, " signal"]
    power_memory: optax.OptState


class Run(NamedTuple):
    """What a round hands to the next."""

    position: Position
    best: Values
    loss: Float[Array, ""]  # of the best, for each reading that is scored
    sites: Sites  # stacked by batch
    rate: Float[Array, ""]
    next_batch: Array
    converged: Array


def begin(values: Values, sites: Sites, rate: ArrayLike) -> Run:
    """A run that has no loss yet. A round of no steps gives it one."""
    return Run(_at(values), values, jnp.float64(jnp.inf), sites, jnp.float64(rate), jnp.int64(0), jnp.bool(0))


def advance(run: Run, batches: Batches, schedule: Schedule) -> tuple[Run, LeftOut]:
    """Step on the batches in turn, and score the mean of the later steps, which is less noisy than the last.

    A round that gains little halves the rate, and one that clearly loses is undone. The left-out errors are
    those of each batch's latest visit.
    """
    n_steps, (first, stop) = schedule.n_steps, schedule.scored

    # Steps and scores share a loop, so that the likelihood is compiled once.
    @jax.jit  # without it, jaxlib 0.10 can lose the type of a LAPACK call in the loop, and fails to compile
    def visit(k: Array, carry: tuple) -> tuple:
        (position, mean, totals, *stacked), stepping = carry, k < n_steps
        index = jnp.where(stepping, (run.next_batch + k) % schedule.n_batches, first + k - n_steps)
        batch, sites = jax.tree.map(lambda x: x[index], (batches, stacked[0]))
        start = _where(stepping, position, _at(mean))
        moved, loss, settled, left_out = _step(start, batch, sites, schedule, run.rate)
        count, values = jnp.maximum(k - n_steps // 3, 0) + 1, (moved.state.params, moved.power)
        averaged = jax.tree.map(lambda mean, x: mean + (x - mean) / count, mean, values)
        scored = totals + jnp.stack([loss, batch.data.weight.sum()])
        found = [_where(jnp.isfinite(loss), settled, sites), left_out]
        stacked = jax.tree.map(lambda x, new: x.at[index].set(new), stacked, found)
        return *_where(stepping, (moved, averaged, totals), (position, mean, scored)), *stacked

    carry = run.position, run.best, jnp.zeros(2), run.sites, LeftOut(*2 * [jnp.zeros_like(batches.x)])
    position, mean, totals, sites, left_out = lax.fori_loop(0, n_steps + stop - first, visit, carry)
    loss = totals[0] / totals[1]
    gain = run.loss - loss
    kept = gain > -tuning.PROGRESS  # which NaN is not
    # A small gain shows that the run has settled only if the steps are short enough to tell.
    telling = (run.rate <= tuning.RESUMING_RATE) | (schedule.tol >= tuning.PROGRESS)
    position, best, loss = _where(kept, (position, mean, loss), (_at(run.best), run.best, run.loss))
    rate = jnp.where(gain > tuning.PROGRESS, run.rate, run.rate / 2)
    converged = kept & telling & (gain < schedule.tol)
    return Run(position, best, loss, sites, rate, run.next_batch + n_steps, converged), left_out


def _at(values: Values) -> Position:
    return Position(joint.init(values[0]), values[1], ADAM.init(values[1]))  # type: ignore[arg-type]


def _step(
    position: Position, batch: Batches, sites: Sites, schedule: Schedule, rate: Array
) -> tuple[Position, Array, Sites, LeftOut]:
    (state, power, memory), (data, x, ends), (transform, units, share) = position, batch, schedule[:3]

    def transformed(power: Array) -> tuple[Array, Array]:
        """The z-scores, and the log of the exact readings' Jacobian and of the powers' prior."""
        z, steepness = transform._replace(power=power).scores(data.points.signal, x)
        exact = (data.weight > 0) & (sites.slack == 0)
        return z, jnp.where(exact, steepness, 0).sum() + share * log_cauchy(1 - power, tuning.POWER_SCALE)

    (z, bonus), pull_back = jax.vjp(transformed, power)
    # Sizes and effects may span orders of magnitude, so their steps grow with them.
    sizes = jax.tree.map(abs, state.params)._replace(dynamics=0.0, log_noise=0.0, scaling=0.0)
    rates = jax.tree.map(lambda unit, size: jnp.where(unit > 0, rate * (unit + size), 0), units[0], sizes)
    given = data._replace(value=data.value + z + sites.shift, slack=data.slack + sites.slack)
    state, loss, left_out = joint.step(state, given, rates, lambda x: share * schedule.prior(x), errors=True)
    left_out = left_out._replace(variance=left_out.variance + data.slack)
    state = state._replace(params=state.params._replace(scaling=state.params.scaling.clip(0, 1)))

    (slope,) = pull_back((left_out.error / (left_out.variance + sites.slack), -jnp.ones_like(bonus)))
    direction, memory = ADAM.update(slope, memory)
    exact = True if ends is None else ends[0] == ends[1]
    if ends is not None:
        bonus += intervals.log_ratios(ends, sites, left_out).sum()
        sites = intervals.improved(ends, sites, left_out)
    sites = sites._replace(slack=jnp.where(exact, misfits.slack(left_out, schedule.reach), sites.slack))
    power = (power - rate * units[1] * direction).clip(0, 1)
    return Position(state, power, memory), loss - bonus, sites, left_out
