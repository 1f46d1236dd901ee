"""Run `descent` on a problem: stack its batches, take rounds until they converge, and unpack the result."""

from collections import defaultdict
from functools import partial
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.tree_util import Partial

from idlfm_jax import tuning
from idlfm_jax.auto import arrays, descent, sampling
from idlfm_jax.auto.descent import Batches, Run, Schedule, Values
from idlfm_jax.auto.problem import Problem, State, focused, groups
from idlfm_jax.core import joint
from idlfm_jax.core.intervals import Sites
from idlfm_jax.core.joint.learning import LeftOut
from idlfm_jax.core.loop import Status
from idlfm_jax.runtime import progress
from idlfm_jax.runtime.devices import add_up, compiled, each, fetch, put

_HIDDEN_VARIANCE = 1e4  # a reading with this much noise is as good as hidden, yet its error can be read off
_begin, _advance = compiled(descent.begin, light=True), compiled(descent.advance, one_core=True)
_advance_all = compiled(jax.vmap(descent.advance), one_core=True)
Tree = TypeVar("Tree")


class Job(NamedTuple):
    """What one run of learning starts from."""

    problem: Problem
    state: State
    units: Values  # as in `Schedule`
    seed: int


class Sample(NamedTuple):
    """The batches that are learned from, and where their readings came from."""

    batches: Batches
    schedule: Schedule
    rows: np.ndarray  # (batch, segment, point): of the problem's panel, or -1 for padding


def stack(problem: Problem, state: State, seed: int, most: int | None = None) -> Sample:
    """The batches that a run can use, or the first `most` of them."""
    state = state._replace(params=_alike(state.params))
    segments, jobs = sampling.batches(problem, state, seed)
    read = problem.panel.where(segments.rows).signal_sums()
    n_steps = int(np.clip(tuning.ROUND_READINGS * len(jobs) / read[read > 0].min(), *tuning.ROUND_STEPS))
    # A power of two, so that similar tables share a program.
    size = 2 ** int(np.ceil(np.log2(np.clip(len(jobs), 8, tuning.ROUNDS * n_steps))))
    used, has_intervals = jobs[:size][:most], problem.inexact.any()

    def one(job: tuple) -> tuple[Batches, np.ndarray]:
        batch = arrays.batch(problem, state, segments, *job)
        fill = partial(batch.slots.fill, shape=batch.shape)
        ends = np.array([fill(end[batch.rows]) for end in problem.ends]) if has_intervals else None
        return Batches(*_untransformed(problem, state, batch), ends), fill(batch.rows + 1)

    def stacked(*parts: np.ndarray) -> np.ndarray:
        whole = np.zeros((size, *parts[0].shape), parts[0].dtype)
        np.stack(parts, out=whole[: len(parts)])
        return whole

    batches, rows = jax.tree.map(stacked, *each(one, used))
    transform, scored = problem.standardized.frame.transform, (0, min(len(used), tuning.SCORED_BATCHES))
    values = state.params, state.power
    schedule = Schedule(
        transform, values, 1 / len(jobs), len(used), n_steps, scored, problem.reach, Partial(problem.prior)
    )
    return Sample(put(batches), schedule, rows - 1)


def learn(jobs: list[Job], tol: float, max_iter: int) -> list[State]:
    """Each job's state after a run of rounds for each group of signals. All must have the same curves.

    Signals of other groups keep their own curves and their noise.
    """
    states = [job.state for job in jobs]
    for signals in groups(jobs[0].problem, states[0]):
        mine = np.isin(states[0].own, signals)
        curves, parts = np.r_[np.ones(states[0].rank, bool), mine], []
        for (problem, first, (unit, power_unit), seed), state in zip(jobs, states, strict=True):
            unit = unit._replace(
                own=unit.own[mine], dynamics=unit.dynamics[curves], spread=unit.spread[curves]
            )
            part = focused(problem, state, signals)._replace(rate=first.rate)
            parts.append(Job(problem, part, (_alike(unit), power_unit), seed))
        states = [_merged(*pair, curves) for pair in zip(states, _run(parts, tol, max_iter), strict=True)]
    return states


def left_out(sample: Sample, state: State, hidden: np.ndarray) -> LeftOut:
    """The errors of the sample's readings, each given the others that are not `hidden`. Zeros elsewhere."""
    shift, slack = state.sites
    run = _begun(sample, state._replace(sites=Sites(shift, slack + _HIDDEN_VARIANCE * hidden)))
    middle, last = sample.schedule.n_batches // 2, sample.schedule.n_batches

    def half(scored: tuple[int, int]) -> LeftOut:
        return fetch(_advance(run, sample.batches, sample.schedule._replace(n_steps=0, scored=scored))[1])

    found = add_up(each(half, [(0, middle), (middle, last)]))
    return LeftOut(*_unstacked(sample, found, np.zeros((2, len(hidden)))))


def _run(jobs: list[Job], tol: float, max_iter: int) -> list[State]:
    """Jobs whose samples have one shape take their rounds together."""
    samples, alike, found = [], defaultdict(list), dict[int, State]()
    for k, (problem, state, units, seed) in enumerate(jobs):
        sample = stack(problem, state, seed)
        samples.append(sample._replace(schedule=sample.schedule._replace(units=units, tol=tol)))
        alike[tuple(x.shape for x in jax.tree.leaves(sample.batches))].append(k)
    for ks in alike.values():
        found.update(
            zip(ks, _rounds([samples[k] for k in ks], [jobs[k].state for k in ks], max_iter), strict=True)
        )
    return [found[k] for k in range(len(jobs))]


def _rounds(samples: list[Sample], states: list[State], max_iter: int) -> list[State]:
    """The rounds are pure, but are called one by one, to show progress and to heed Ctrl-C."""
    batches, schedules = put(_joined([x.batches for x in samples])), [x.schedule for x in samples]

    def advanced(runs: list[Run], schedules: list[Schedule]) -> list[Run]:
        if len(runs) == 1:
            return [fetch(_advance(runs[0], batches, schedules[0])[0])]
        together = fetch(_advance_all(_joined(runs), batches, _joined(schedules))[0])
        return [jax.tree.map(itemgetter(k), together) for k in range(len(runs))]

    runs = advanced(list(map(_begun, samples, states)), [x._replace(n_steps=0) for x in schedules])
    histories: list[list[float]] = [[] for _ in runs]
    for _ in range(max_iter):
        if not (going := [k for k, run in enumerate(runs) if np.isfinite(run.loss) and not run.converged]):
            break
        moved = advanced(runs, schedules)
        for k in going:
            runs[k] = moved[k]
            histories[k].append(float(moved[k].loss))
        progress.tick()
    return list(map(_ended, samples, states, runs, histories))


def _joined(trees: list[Tree]) -> Tree:
    """Along a new first axis, unless there is only one."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees) if len(trees) > 1 else trees[0]


def _ended(sample: Sample, state: State, run: Run, history: list[float]) -> State:
    n_readings = (sample.rows >= 0).sum() / sample.schedule.n_batches / sample.schedule.share
    return state._replace(
        params=run.best[0],
        power=run.best[1],
        sites=Sites(*_unstacked(sample, run.sites, np.array(state.sites))),
        rate=float(run.rate),
        history=n_readings * np.array(history or [np.inf]),
        status=Status(int(run.converged) if history else Status.DIVERGED).label,
    )


def _merged(state: State, part: State, curves: np.ndarray) -> State:
    """A state with what was learned of some of its curves."""
    old, new, mine = state.params, part.params, curves[state.rank :]
    params = new._replace(
        own=_updated(old.own, mine, new.own),
        dynamics=_updated(old.dynamics, curves, new.dynamics),
        spread=_updated(old.spread, curves, new.spread),
        log_noise=_updated(new.log_noise, state.own[~mine], old.log_noise[state.own[~mine]]),
        regression_sd=old.regression_sd,
    )
    return part._replace(params=params, own=state.own)


def _alike(params: joint.Params) -> joint.Params:
    """With one regression for all. Solving for each subject's would triple the cost of a step."""
    return params._replace(regression_sd=params.regression_sd[:0])


def _untransformed(problem: Problem, state: State, batch: arrays.Batch) -> tuple[joint.Data, np.ndarray]:
    """A batch's data, with its subjects' departures held, and the readings that each step transforms anew."""
    frame, rows, fill = problem.standardized.frame, batch.rows, partial(batch.slots.fill, shape=batch.shape)
    signal, centre = problem.panel.signal[rows], batch.data.centre
    x = frame.warps.measure(signal, problem.panel.value[rows])
    # This is zero, but for the subjects' own centres and scales in models of version 1.
    added = problem.standardized.points.value[rows] - frame.transform.scores(signal, x)[0]
    departures = np.pad(state.departures[batch.subject], ((0, 0), (state.params.population[:, 0].size, 0)))
    centre = centre._replace(coefficients=centre.coefficients + departures)
    return batch.data._replace(value=fill(added), slack=fill(problem.stated[rows]), centre=centre), fill(x)


def _begun(sample: Sample, state: State) -> Run:
    sites = Sites(*(np.r_[x, 0][sample.rows] for x in state.sites))
    return fetch(_begin((_alike(state.params), state.power), sites, state.rate))


def _unstacked(sample: Sample, stacks: tuple, columns: np.ndarray) -> np.ndarray:
    """The (2, reading) `columns`, with the stacks' values for the sample's readings."""
    real = sample.rows >= 0
    columns[:, sample.rows[real]] = [x[real] for x in stacks]
    return columns


def _updated(array: np.ndarray, where: np.ndarray, values: np.ndarray) -> np.ndarray:
    array = np.array(array)
    array[where] = values
    return array
