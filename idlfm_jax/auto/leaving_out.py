"""Leave each reading of whole subjects out in turn, and let intervals' sites and misfits' weights settle."""

import functools
from collections.abc import Callable

import numpy as np

from idlfm_jax import tuning
from idlfm_jax.auto import arrays, subjects
from idlfm_jax.auto.problem import Problem, State, focused, groups
from idlfm_jax.core import intervals, joint, misfits
from idlfm_jax.core.intervals import Sites
from idlfm_jax.core.joint.learning import LeftOut, errors_of
from idlfm_jax.runtime.devices import each, fetch, on_device
from idlfm_jax.tables import outliers

_Errors = Callable[[np.ndarray, np.ndarray], LeftOut]  # of a batch, given its values and their slack
_whitened = subjects.mapped(joint.model.whitened)
_left_out = subjects.mapped(errors_of)


def settled(problem: Problem, state: State) -> tuple[State, LeftOut]:
    """The state with settled sites, and the left-out error of each reading."""
    sites, found = np.array(state.sites), np.zeros((2, len(problem.panel.time)))
    state = state._replace(sites=Sites(*sites))
    for signals in groups(problem, state):
        _settle(problem, focused(problem, state, signals), signals, sites, found)
    return state, LeftOut(*found)


def _settle(
    problem: Problem, state: State, signals: np.ndarray, sites: np.ndarray, found: np.ndarray
) -> None:
    """Write these signals' sites and errors. A subject stops by itself, so its batch has no say in them."""
    segments, inexact = problem.whole(), problem.inexact
    plan = subjects.plan(problem, state, segments, tuning.SWEEPS)

    def one(k: int) -> None:
        (data, rows, slots, *_), shape = arrays.batch(problem, state, segments, *plan[k]), plan[k][1]
        moving = np.isin(problem.panel.signal[rows], signals)
        method = _updated if shape.visits else _from_slopes if shape.lanes else _afresh
        errors, stated = method(state.params, data, k), problem.stated[rows]
        for _ in range(tuning.SWEEPS):
            value = slots.fill(problem.standardized.points.value[rows] + sites[0, rows], shape)
            error, variance = (x[slots] for x in errors(value, slots.fill(sites[1, rows] + stated, shape)))
            found[:, rows[moving]] = error[moving], (variance + stated)[moving]
            mine = rows[moving & inexact[rows]]
            old, left_out = Sites(*sites[:, mine]), LeftOut(*found[:, mine])
            sites[:, mine] = new = intervals.improved(problem.ends[:, mine], old, left_out)
            change = intervals.distance(old, new, left_out) - tuning.PROGRESS
            unsettled = np.bincount(slots.segment[moving & inexact[rows]], change, len(value)) > 0
            mine = rows[moving & ~inexact[rows]]
            old, left_out = Sites(*sites[:, mine]), LeftOut(*found[:, mine])
            slack = misfits.slack(left_out, problem.reach)
            sites[1, mine] = slack * outliers.are_few(problem.panel.where(mine), slack > 0)
            # Only a large change in a reading's weight alters what is made of its neighbours.
            change = intervals.distance(old, Sites(*sites[:, mine]), left_out) > problem.reach**2 / 2
            unsettled[slots.segment[moving & ~inexact[rows]][change]] = True
            moving &= unsettled[slots.segment]
            if not moving.any():
                break

    list(each(one, range(len(plan))))


def _afresh(params: joint.Params, data: joint.Data, k: int) -> _Errors:
    """From the posterior, whose compiled programs predictions then use too."""

    def errors(value: np.ndarray, slack: np.ndarray) -> LeftOut:
        given = on_device(data._replace(value=value, slack=slack), k)
        posterior = subjects.posteriors(params, given)
        mean, variance, noise = fetch(subjects.predictions(params, given, posterior, given.points))
        noise = noise / np.where(data.weight > 0, data.weight, 1)
        share = (1 - variance / (noise + slack)).clip(1e-12)  # one less the reading's leverage
        return LeftOut((value - mean) / share, noise + variance / share)

    return errors


def _from_slopes(params: joint.Params, data: joint.Data, k: int) -> _Errors:
    """From the likelihood's gradient, since the posterior does not hold a window's variance."""

    def errors(value: np.ndarray, slack: np.ndarray) -> LeftOut:
        return fetch(_left_out(params, on_device(data._replace(value=value, slack=slack), k)))

    return errors


def _updated(params: joint.Params, data: joint.Data, k: int) -> _Errors:
    """The covariance form is factored once. Only the sites then change, which Woodbury's identity follows."""
    root, residual = fetch(_whitened(params, on_device(data, k)))
    segment, is_site = np.arange(len(residual))[:, None], np.zeros(residual.shape, bool)
    first_score = (root @ residual[..., None]).mT @ root
    first_precision = np.einsum("lmn,lmn->ln", root, root)

    @functools.lru_cache(1)
    def inverse(_n_sites: int) -> tuple[np.ndarray, ...]:
        """The sites so far, their rows of the inverse covariance, and their block of it."""
        sites = np.argsort(~is_site, axis=1, kind="stable")[:, : is_site.sum(1).max()]
        rows = root[segment, :, sites] @ root
        return sites, rows, rows[segment, :, sites]

    def errors(value: np.ndarray, slack: np.ndarray) -> LeftOut:
        is_site[(value != data.value) | (slack != data.slack)] = True
        sites, rows, block = inverse(is_site.sum())
        moved, added = (value - data.value)[segment, sites, None], (slack - data.slack)[segment, sites, None]
        lost = np.linalg.solve(np.eye(sites.shape[1]) + added * block, added * rows)
        score = (first_score + moved.mT @ rows)[:, 0]
        score = score - (score[segment, sites][:, None] @ lost)[:, 0]
        precision = first_precision - (rows * lost).sum(1)
        return LeftOut(score / precision, 1 / precision - slack)

    return errors
