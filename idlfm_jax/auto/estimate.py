"""Fit the default model: learn what subjects share, settle each subject's sites, and learn the correction."""

import numpy as np
from jax.tree_util import Partial

from idlfm_jax.auto import common, correction, learning, levels, mean, sites
from idlfm_jax.auto.learning import Job
from idlfm_jax.auto.problem import Problem
from idlfm_jax.core import joint
from idlfm_jax.core.joint.model import factor_loadings
from idlfm_jax.core.spectral import upright
from idlfm_jax.options import Options, traced_shape
from idlfm_jax.runtime import progress
from idlfm_jax.runtime.devices import has_slope, make_room, one_blas_thread, words_of

# A first run finds rough curves, from which the mean is solved. Each run goes until its rate is below these.
_FIRST_RATE, _ROUGH_RATE, _LAST_RATE = 0.1, 0.09, 0.01
_RESUMING_RATE = 0.025  # low enough to leave a fitted model where it is
_IDLE = 0.002  # a curve's variance over the noise's, below which it changes no prediction


@one_blas_thread()
def learned(problems: list[Problem], candidates: list[Options], *, resumed: bool = False) -> list[Problem]:
    """With their parameters and means learned. Several must differ in their seeds alone."""
    progress.stage("learning what subjects share")
    make_room()
    options, shared, seeds = candidates[0], problems[0].shared, [x.seed for x in candidates]
    prior = Partial(shared.prior or joint.log_prior)
    if shared.prior:
        _check(prior, shared.params)

    def run(problems: list[Problem], rates: tuple[float, float]) -> list[Problem]:
        jobs = []
        for problem, seed in zip(problems, seeds, strict=True):
            pool, length = learning.pooled(problem, seed)
            sizes = learning.step_sizes(problem, forms=options.transform is None and not resumed)
            words = words_of(seed, len(problem.record.history))
            jobs.append(Job(words, problem.shared.params, pool, sizes, rates, options.stopping))
        found = map(learning.updated, problems, learning.run(jobs, prior, length))
        return list(map(mean.solved, found, seeds))

    def levelled(problems: list[Problem]) -> list[Problem]:
        return [levels.learned(sites.settled(x)) for x in problems] if shared.levels else problems

    if resumed:
        return run(levelled(problems), (_RESUMING_RATE, _LAST_RATE))
    problems = levelled(run(list(map(mean.solved, problems, seeds)), (_FIRST_RATE, _ROUGH_RATE)))
    if options.has("population"):
        problems = list(map(common.solved, problems))
    problems = run(problems, (_FIRST_RATE / 2, _LAST_RATE))
    if shared.prior and options.rank:  # the prior may tell the curves apart by their places
        return problems
    return [_without_idle_curves(problem, keep_rank=options.rank is not None) for problem in problems]


@one_blas_thread()
def corrected(problem: Problem, seed: int) -> Problem:
    """With its sites settled, and with a correction if one wins."""
    progress.stage("solving for each subject")
    problem = sites.settled(problem)
    if "correction" in problem.shared.asked.without:
        return problem
    progress.stage("learning the correction")
    return problem.sharing(correction=correction.learn(problem, seed))


def _check(prior: Partial, params: joint.Params) -> None:
    """Raise unless learning can start from these parameters under a user's prior."""
    shape = traced_shape("prior", prior, params)
    if shape != ():
        raise ValueError(f"prior must give one number, the log density; it gave the shape {shape}.")
    if not has_slope(prior, params):
        raise ValueError(
            "The prior, or its gradient, is not finite where learning starts. Parameters take any real "
            "value, and many start at zero."
        )


def _without_idle_curves(problem: Problem, *, keep_rank: bool) -> Problem:
    """Less what the prior has shrunk to nothing, and with the factors upright and sorted by size."""
    shared, params = problem.shared, problem.shared.params
    signs = np.where((upright(params.loadings) == params.loadings).all(0), 1, -1)
    variance = params.spread**2 + (shared.common.mean[:, :, 0].var((0, 1)) if shared.common else 0)
    noise = np.exp(2 * params.log_noise)
    sizes = (factor_loadings(params) ** 2).sum(1) * variance + (params.loadings * params.factor_levels) ** 2
    order = np.argsort(-sizes.sum(0), kind="stable")
    factors = order[keep_rank | ((sizes / noise[:, None]).sum(0)[order] > _IDLE) | (order == order[0])]
    own = params.own**2 / noise[shared.own] > _IDLE
    slopes = ((params.levels**2 + (params.level_loadings**2).sum(2)) / noise[:, None])[:, 1:]
    n_terms = params.levels.shape[1] if (slopes > _IDLE).any() else 1
    params = params._replace(
        levels=params.levels[:, :n_terms],
        level_loadings=params.level_loadings[:, :n_terms],
        loadings=(params.loadings * signs)[:, factors],
        leads=(params.leads * signs)[:, factors],
        dynamics=params.dynamics[factors],
        spread=params.spread[factors],
        factor_levels=params.factor_levels[factors],
        own=params.own[own],
        own_dynamics=params.own_dynamics[own],
    )
    curves = shared.common and shared.common._replace(
        mean=(shared.common.mean * np.float32(signs))[..., factors],
        unknown=shared.common.unknown[..., factors],
    )
    return problem.sharing(params=params, own=shared.own[own], common=curves)
