"""A problem's readings as a pool of streams, and runs of the learner on it."""

from collections.abc import Iterator
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from idlfm_jax.auto import streams
from idlfm_jax.auto.problem import Problem, relinked
from idlfm_jax.auto.windows import MOST_CELLS, depths
from idlfm_jax.core import joint
from idlfm_jax.core.joint import learning
from idlfm_jax.core.joint.learning import Learned, Pool
from idlfm_jax.core.joint.link import LEEWAY, Sites
from idlfm_jax.runtime.batching import padded, rounded
from idlfm_jax.runtime.devices import compiled, each, fetch, in_turn, key_of
from idlfm_jax.tables.panel import keyed_uniform

_STRETCHES, _LENGTH = 8, 64  # in a batch, and the steps of each: enough, once steps are averaged
_TIMES, _WINDOWS = 24, 6  # at least, in a stretch, to show how they follow one another
_THINNING = 4  # from each stream of the pool to the next
_STREAM_TIMES = 2**14  # about, at most: as many as a run's stretches can visit
_NO_TRANSFORM = 0.98  # a link's form above it is 1, which the noise of the steps never quite lets it be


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
    bare = problem._replace(sites=Sites(0 * sites.shift, 0 * sites.extra))  # the learner adds the sites

    def stream(kept: np.ndarray) -> tuple:
        laid = streams.lay(problem, kept=kept).valued(bare.where(kept))
        raw, ends, shift, extra = (laid.in_slots(x[kept]) for x in (problem.raw, problem.ends, *sites))
        return laid.data._replace(own=None), raw, ends, Sites(shift, extra), laid.in_slots(laid.reach)

    parts = list(each(stream, list(_thinned(problem, seed))))
    sizes = np.array([len(part[1]) for part in parts])
    n_steps = max(rounded(sizes.sum()), 3 * _STREAM_TIMES)
    data, raw, ends, sites, reach = jax.tree.map(lambda *x: padded(x, n_steps), *parts)

    # A stretch must hold enough times, and enough windows. The longer it is, the fewer there are.
    whole, reaches = parts[0][0], parts[0][-1][parts[0][-1] > 0]
    needed = _TIMES / (whole.gap > 0).mean(), _WINDOWS * np.quantile(reaches, 0.9) if len(reaches) else 0
    length = _LENGTH * rounded(int(np.ceil(max(needed) / _LENGTH)))
    which = np.r_[np.arange(_STRETCHES // 2 + 1) % len(parts), np.zeros(_STRETCHES // 2 - 1, int)]
    which = which[: max(3 * _STRETCHES * _LENGTH // length, 2)]
    data, first, count = data._replace(own=shared.own), np.cumsum(sizes) - sizes, float(len(problem.raw))
    return Pool(data, shared.link, raw, ends, sites, reach, first[which], sizes[which], count), length


def _thinned(problem: Problem, seed: int) -> Iterator[np.ndarray]:
    """Which readings each stream has. Of a large table, random pieces stand for the whole."""
    panel, shared = problem.panel, problem.shared
    owner, time, moment = panel.moments()
    n_steps = np.bincount(owner, -(-np.bincount(moment) // shared.n_slots))
    place = np.arange(len(owner)) - np.searchsorted(owner, owner)
    chance = keyed_uniform(panel.subjects, owner, time, seed)
    # Points that are very dense beside long windows would make a stretch endless.
    in_window = shared.kinds.length.max() / np.median(np.r_[np.diff(time)[place[1:] > 0], np.inf])
    chance *= np.where(np.bincount(moment, panel.lengths) > 0, 1, max(in_window / MOST_CELLS, 1))
    usual = np.average(n_steps, weights=n_steps)
    for thinning in (_THINNING**k for k in range(_STRETCHES // 2)):
        if thinning == 1 or 2 * usual >= _LENGTH * thinning:
            room = 8 * max(_LENGTH, _WINDOWS * in_window) * thinning
            piece = keyed_uniform(panel.subjects, owner, place // room, thinning, seed)
            is_inside = piece <= max(_STREAM_TIMES * thinning / len(owner), piece.min())
            kept = (is_inside & (chance <= max(1 / thinning, chance[is_inside].min())))[moment]
            # A step's cost is quadratic in the open windows. So of a series' rolling ones, only those
            # numbered 0, 1, 2, 4, 8 and so on stay, among which there are small overlaps and large ones.
            rows = kept & (panel.lengths > 0)
            kept[rows] = np.bitwise_count(depths(panel._replace(subject=panel.series).where(rows))) <= 1
            yield kept


def run(jobs: list[Job], prior: Partial, length: int) -> list[Learned]:
    """Several jobs of one shape run as one vmapped program."""
    static = {"length": length, "max_rounds": max(128, jobs[0].stopping[1])}
    if len(jobs) == 1:
        return [fetch(_learn(jobs[0], prior, **static))]
    found = fetch(_learn(jax.tree.map(lambda *x: np.stack(x), *jobs), prior, **static))
    return [jax.tree.map(itemgetter(k), found) for k in range(len(jobs))]


def updated(problem: Problem, learned: Learned) -> Problem:
    """With the learned parameters, and with its z-scores under the learned link."""
    link, form = problem.shared.link, np.where(learned.form > _NO_TRANSFORM, 1, learned.form)
    record = problem.record.sharing(params=learned.params, link=link.formed(form))
    history = np.r_[record.history, learned.losses[: learned.n_rounds]]
    status = "converged" if learned.converged else "out of iterations"
    record = record._replace(history=history, status=status)
    return problem._replace(record=record) if (form == link.form).all() else relinked(problem, record)


def step_sizes(problem: Problem, *, forms: bool) -> tuple[joint.Params, np.ndarray]:
    """How far the parameters and the link's form may move in a step at rate 1. A part at zero stays there."""
    shared, params = problem.shared, problem.shared.params
    # A smooth signal's parameters must move finely, since its noise is small.
    rough = 0.4 * np.sqrt(np.minimum(problem.where(problem.heeded).panel.roughness(), 1))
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
    # Pulses would pass for skew, so a signal that has them keeps the link that it starts with.
    is_kept = shared.support.discrete | shared.kinds.linear | (shared.link.leeway > LEEWAY)
    return sizes, np.outer([0.4, 0.16], forms & ~is_kept)  # for the powers, and for the tails


def _learned(jobs: Job, prior: Partial, length: int, max_rounds: int) -> Learned:
    def one(job: Job) -> Learned:
        key = key_of(job.seed)
        return learning.learn(key, *job[1:], prior, length=length, max_rounds=max_rounds, each=in_turn)

    return one(jobs) if jobs.seed.ndim == 1 else jax.vmap(one)(jobs)


_learn = compiled(_learned, "length", "max_rounds", one_core=True)
