"""A problem's readings as a pool of streams, and runs of the learner on it."""

from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from idlfm_jax.auto import filtering, streams
from idlfm_jax.auto.problem import Problem, linked
from idlfm_jax.auto.windows import MOST_CELLS
from idlfm_jax.core import joint
from idlfm_jax.core.joint import learning
from idlfm_jax.core.joint.learning import Learned, Pool
from idlfm_jax.core.joint.link import Sites
from idlfm_jax.runtime.batching import rounded
from idlfm_jax.runtime.devices import as_one_kernel, compiled, fetch
from idlfm_jax.tables.panel import keyed_uniform

_STRETCHES, _LENGTH = 8, 64  # in a batch, and the steps of each: enough, once steps are averaged
_TIMES, _WINDOWS = 24, 6  # at least, in a stretch, to show how they follow one another
_THINNING = 4  # from each stream of the pool to the next
_STREAM_STEPS = 2**14  # about, at most: as many as a run's stretches can visit
_NO_TRANSFORM = 0.98  # a power above it is 1, which the noise of the steps never quite lets it be


class Job(NamedTuple):
    """The arguments of `learning.learn` that are arrays."""

    seed: np.ndarray
    params: joint.Params
    pool: Pool
    step_sizes: tuple[joint.Params, np.ndarray]
    rates: tuple[float, float]
    stopping: tuple[float, int]


def pooled(problem: Problem, seed: int) -> tuple[Pool, int]:
    """The pool, and the length of its stretches. Its streams hold ever fewer of each subject's times."""
    shared, sites = problem.shared, problem.sites
    bare, parts, n_sums = problem._replace(sites=Sites(0 * sites.shift, 0 * sites.extra)), [], 0
    for kept in _thinned(problem, seed):
        laid = streams.lay(bare, kept=kept, least_sums=n_sums)
        raw, ends, shift, extra = (laid.in_slots(x[kept]) for x in (problem.raw, problem.ends, *sites))
        parts.append(
            (laid.data._replace(own=None), raw, ends, Sites(shift, extra), laid.in_slots(laid.reach))
        )
        n_sums = laid.data.windows.held.shape[1]
    sizes, steps = (
        np.array([len(part[1]) for part in parts]),
        jax.tree.map(lambda *x: np.concatenate(x), *parts),
    )
    data, raw, ends, sites, reach = filtering.padded(steps, max(rounded(sizes.sum()), 3 * _STREAM_STEPS))

    # A stretch must hold enough times, and enough windows. The longer it is, the fewer there are.
    whole, reaches = parts[0][0], parts[0][-1][parts[0][-1] > 0]
    needed = _TIMES / (whole.gap > 0).mean(), _WINDOWS * np.quantile(reaches, 0.9) if len(reaches) else 0
    length = _LENGTH * rounded(int(np.ceil(max(needed) / _LENGTH)))
    which = np.r_[np.arange(_STRETCHES // 2 + 1) % len(parts), np.zeros(_STRETCHES // 2 - 1, int)]
    which = which[: max(3 * _STRETCHES * _LENGTH // length, 2)]
    first, data = (np.cumsum(sizes) - sizes)[which], data._replace(own=shared.own)
    return Pool(
        data, shared.link, raw, ends, sites, reach, first, sizes[which], float(len(problem.raw))
    ), length


def _thinned(problem: Problem, seed: int) -> Iterator[np.ndarray]:
    """Which readings each stream has. Of a large table, random pieces stand for the whole."""
    panel, shared = problem.panel, problem.shared
    owner, time, moment = panel.moments()
    n_steps = np.bincount(owner, -(-np.bincount(moment) // shared.n_slots))
    place, chance = (
        np.arange(len(owner)) - np.searchsorted(owner, owner),
        keyed_uniform(panel.subjects, owner, time, seed),
    )
    # Points that are very dense beside long windows would make a stretch endless.
    in_window = shared.kinds.length.max() / np.median(np.r_[np.diff(time)[place[1:] > 0], np.inf])
    chance *= np.where(np.bincount(moment, panel.lengths) > 0, 1, max(in_window / MOST_CELLS, 1))
    usual = np.average(n_steps, weights=n_steps)
    for thinning in (_THINNING**k for k in range(_STRETCHES // 2)):
        if thinning == 1 or 2 * usual >= _LENGTH * thinning:
            room = 8 * max(_LENGTH, _WINDOWS * in_window) * thinning
            piece = keyed_uniform(panel.subjects, owner, place // room, thinning, seed)
            is_inside = piece <= max(_STREAM_STEPS * thinning / n_steps.sum(), piece.min())
            yield (is_inside & (chance <= max(1 / thinning, chance[is_inside].min())))[moment]


def run(jobs: list[Job], prior: Partial, length: int) -> list[Learned]:
    """Several jobs of one shape run as one vmapped program."""
    max_rounds = max(128, *(job.stopping[1] for job in jobs))
    if len(jobs) == 1:
        return [fetch(_learn(jobs[0], prior, length=length, max_rounds=max_rounds))]
    found = fetch(
        _learn_many(jax.tree.map(lambda *x: np.stack(x), *jobs), prior, length=length, max_rounds=max_rounds)
    )
    return [jax.tree.map(itemgetter(k), found) for k in range(len(jobs))]


def updated(problem: Problem, learned: Learned) -> Problem:
    """With the learned parameters, and with its z-scores under the learned powers."""
    link, power = problem.shared.link, np.where(learned.power > _NO_TRANSFORM, 1, learned.power)
    record = problem.record.sharing(params=learned.params, link=link._replace(power=power))
    history = np.r_[record.history, learned.losses[: learned.n_rounds]]
    record = record._replace(
        history=history, status="converged" if learned.converged else "out of iterations"
    )
    if (power == link.power).all():
        return problem._replace(record=record)
    steepness = problem.steepness(problem.panel, problem.raw)
    panel = problem.panel._replace(
        value=problem.raw, sd=None if problem.panel.sd is None else problem.panel.sd / steepness
    )
    return linked(record, panel, problem.ends / steepness[:, None], problem.wild)


def step_sizes(problem: Problem, *, powers: bool) -> tuple[joint.Params, np.ndarray]:
    """How far each parameter and power may move in a step at rate 1. A part that is at zero stays there."""
    shared, params = problem.shared, problem.shared.params
    panel = problem.where(problem.heeded).panel
    follows = np.diff(panel.series, prepend=-1) == 0
    changes = panel.signal_sums(follows * abs(np.diff(panel.value, prepend=0)))
    # A smooth signal's parameters must move finely, since its noise is small.
    rough = 0.4 * np.sqrt(np.minimum((changes + 0.1) / (panel.signal_sums(follows) + 0.1), 1))
    sizes = joint.Params(
        loadings=rough[:, None] * params.loadings.any(0),
        leads=rough[:, None] * params.leads.any(0) * 0.7,
        dynamics=np.full(params.dynamics.shape, 2.5),
        spread=params.spread * (shared.common is not None),
        own=rough[shared.own],
        own_dynamics=np.full(params.own_dynamics.shape, 2.5),
        intercept=np.full(len(rough), 0.1),
        levels=0.3 * (params.levels != 0),
        level_loadings=0.3 * (params.level_loadings != 0),
        factor_levels=0.3 * (params.factor_levels != 0),
        input_sd=np.full(len(params.input_sd), 0.3),
        log_noise=np.full(len(rough), 1.2),
    )
    return sizes, 0.4 * powers * ~(shared.support.discrete | shared.kinds.linear)


def _one(job: Job, prior: Partial, length: int, max_rounds: int) -> Learned:
    return learning.learn(
        key_of(job.seed), *job[1:], prior, length=length, max_rounds=max_rounds, each=in_turn
    )


def in_turn(function: Callable) -> Callable:
    """Map a function of the filter over stretches. A CPU is faster taking one at a time, in one kernel."""
    return (
        as_one_kernel(partial(jax.lax.map, function))
        if jax.default_backend() == "cpu"
        else jax.vmap(function)
    )


def key_of(words: Array | np.ndarray) -> Array:
    """The JAX key of `words_of`."""
    return jax.random.wrap_key_data(jax.numpy.asarray(words), impl="threefry2x32")


def words_of(*seeds: int) -> np.ndarray:
    """Two random words that these numbers fix."""
    return np.random.SeedSequence(list(map(int, seeds))).generate_state(2)


def _many(jobs: Job, prior: Partial, length: int, max_rounds: int) -> Learned:
    return jax.vmap(partial(_one, prior=prior, length=length, max_rounds=max_rounds))(jobs)


_learn, _learn_many = (
    compiled(function, "length", "max_rounds", one_core=True) for function in (_one, _many)
)
