"""Readings and queries, laid out in time order as the arrays that `core.joint` takes."""

from typing import NamedTuple

import jax
import numpy as np

from idlfm_jax.auto import levels, windows
from idlfm_jax.auto.problem import Problem
from idlfm_jax.core.joint.kernels import FOREVER
from idlfm_jax.core.joint.model import Data, Moment, Places, Points, Windows
from idlfm_jax.runtime.batching import rounded
from idlfm_jax.tables.panel import Panel, joined, keyed_uniform

_EXACT = 1e4  # the weight of a reading whose noise is a state of the filter
_AT_ONCE = 2**16  # points, whose mean is worked out together
_FAR = 1e15  # sampling periods; later and earlier times are all alike


class Columns(NamedTuple):
    """The mean's columns at some points: its terms, times one and then times each covariate."""

    terms: np.ndarray  # (point, term)
    design: np.ndarray  # (subject, 1 + covariate)
    subject: np.ndarray
    signal: np.ndarray

    def whole(self) -> np.ndarray:
        """The (point, column) matrix."""
        return np.hstack([x[self.subject, None] * self.terms for x in self.design.T])

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """The (point, draw) product with (signal, column, draw) coefficients, without forming the matrix."""
        found = np.zeros((len(self.signal), coefficients.shape[2]))
        for j in np.unique(self.signal):
            rows, parts = np.flatnonzero(self.signal == j), np.split(coefficients[j], self.design.shape[1])
            terms, subject = self.terms[rows], self.subject[rows]
            found[rows] = sum(
                x[subject, None] * (terms @ y) for x, y in zip(self.design.T, parts, strict=True)
            )
        return found


class Laid(NamedTuple):
    """One stream. A point is a reading, a query or a cell of a window, in that order."""

    data: Data
    subject: np.ndarray  # of each step
    step: np.ndarray  # these are of each point
    slot: np.ndarray  # a cell's is the number of slots plus its flow
    columns: Columns
    signal: np.ndarray
    weight: np.ndarray  # that a reading there has or would have
    reach: np.ndarray  # how many steps earlier its window began
    level: np.ndarray  # (2, reading or query): `levels.posterior`, which the stream's values are without
    n_readings: int
    n_queries: int

    @property
    def readings(self) -> tuple[np.ndarray, np.ndarray]:
        """Their steps and slots."""
        return self.step[: self.n_readings], self.slot[: self.n_readings]

    @property
    def asked(self) -> slice:
        """The queries among the points."""
        return slice(self.n_readings, self.n_readings + self.n_queries)

    @property
    def queries(self) -> tuple[np.ndarray, np.ndarray]:
        """Their steps and slots."""
        return self.step[self.asked], self.slot[self.asked]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """The first points' values, in an array of steps by slots and then flows, with zeros elsewhere."""
        n_places = self.data.value.shape[1] + self.data.windows.shares.shape[1]
        laid = np.zeros((len(self.subject), n_places, *values.shape[1:]), values.dtype)
        laid[self.step[: len(values)], self.slot[: len(values)]] = values
        return laid

    def in_slots(self, values: np.ndarray) -> np.ndarray:
        """`spread`, less the flows."""
        return self.spread(values)[:, : self.data.value.shape[1]]

    def reading(self, problem: Problem, seen: np.ndarray | bool = True) -> "Laid":
        """With its readings' values, sites and levels from this problem. Those not `seen` become queries."""
        return self._replace(level=levels.posterior(problem, seen=seen)).valued(problem, seen)

    def valued(self, problem: Problem, seen: np.ndarray | bool = True) -> "Laid":
        """As `reading`, with the levels as they are."""
        (level, unknown), weight = self.level[:, : self.n_readings], self.weight[: self.n_readings] * seen
        value, extra = problem.panel.value + problem.sites.shift, problem.stated + problem.sites.extra
        value, weight, extra = map(self.in_slots, (value - level, weight, extra + unknown))
        return self._replace(data=self.data._replace(value=value, weight=weight, extra=extra))


def lay(
    problem: Problem,
    at: Panel | None = None,
    *,
    noise: bool = True,
    states: np.ndarray | None = None,
    kept: np.ndarray | slice = slice(None),
) -> Laid:
    """The stream of a problem's readings, and of any queries.

    Args:
        problem: Of some subjects.
        at: The queries.
        noise: Whether queries hold the noise that is a state: that of windows, and of signals read over them.
        states: For each query the state of a factor, if they ask for those and not for signals.
        kept: The readings to lay out. Inputs and levels still come from all.
    """
    shared, read = problem.shared, problem.where(kept)
    at = read.panel.where(slice(0)) if at is None else at
    rows, n_read = joined([read.panel._replace(sd=None), at._replace(sd=None)]), len(read.raw)

    # A flow is a signal with or without its noise.
    is_windowed, is_window = shared.kinds.windowed, rows.lengths > 0
    is_noisy = (np.arange(len(rows.time)) < n_read) | noise
    kind = 2 * rows.signal + ~is_noisy
    flows = np.union1d(2 * np.flatnonzero(is_windowed), kind[is_window])
    flow = np.searchsorted(flows, kind)
    plan = windows.plan(rows._replace(signal=flow).where(is_window), shared.period)
    cell_flow, n_sums = plan.cells.signal, rounded(plan.accumulator.max(initial=-1) + 1)
    ends = rows._replace(time=rows.extent[:, 1], span=None)
    points = joined([ends, plan.cells._replace(signal=flows[cell_flow] // 2)])

    step, slot, subject, time = _steps(points, len(rows.time), shared.n_slots)
    slot[len(rows.time) :] = shared.n_slots + cell_flow
    places, columns, weight = described(problem, points)
    n_factors, of_windows = shared.params.dynamics.size, np.flatnonzero(is_window)
    in_state = np.r_[is_windowed[rows.signal] & is_noisy & (states is None), flows[cell_flow] % 2 == 0]
    places.state[:] = n_factors + np.r_[flow, cell_flow]
    # No reading shows how long the noise lasts inside a window. Between one sampling period and the whole
    # window, this takes the geometric mean: the mean of n cells has about 1 / sqrt(n) of their variance.
    # That smaller variance is the one in the parameters, since it is the one that readings show.
    n_cells = shared.kinds.length[shared.kinds.source] / shared.period
    places.gain[:] = in_state * n_cells.clip(1)[points.signal] ** 0.25 / np.sqrt(weight)
    places.state[of_windows] = n_factors + len(flows) + plan.accumulator
    places.gain[of_windows] = shared.period / rows.lengths[of_windows]
    direct, n_all = of_windows, len(problem.raw)
    level = levels.posterior(problem, at)[:, np.r_[np.arange(n_all)[kept], n_all : n_all + len(at.time)]]
    if states is not None:
        asked = n_read + np.arange(len(states))
        places.state[asked], places.gain[asked], direct = states, 1, np.r_[direct, asked]
        level[:, asked] = 0
    for array in (places.mean, places.scale, places.terms, places.inputs, columns.terms):
        array[direct] = 0
    weight[in_state], weight[of_windows] = _EXACT, _EXACT

    cell_step = step[len(rows.time) :][plan.cell]
    shares, held = np.zeros((len(subject), len(flows), n_sums)), np.ones((len(subject), n_sums))
    shares[cell_step, cell_flow[plan.cell], plan.into] = plan.cells.value[plan.cell] / shared.period
    held[cell_step[plan.opens], plan.into[plan.opens]] = 0
    reach, starts = np.zeros(len(step), int), rows.subject[of_windows] + 1j * rows.extent[of_windows, 0]
    reach[of_windows] = step[of_windows] - np.searchsorted(subject + 1j * time, starts)

    memory = np.tile(np.log(np.maximum(0.62 * np.sqrt(n_cells[flows // 2]), 0.25)), (len(subject), 1))

    when = moments(problem, subject, time)
    gap = np.where(np.diff(subject, prepend=-1) != 0, FOREVER, np.diff(when.time, prepend=0))
    nowhere = np.zeros((len(subject), shared.n_slots))
    data = Data(None, Windows(None, memory, shares, held), gap, nowhere, nowhere, nowhere, shared.own)  # type: ignore[arg-type]
    laid = Laid(data, subject, step, slot, columns, points.signal, weight, reach, level, n_read, len(at.time))
    slots, cells = zip(*(np.split(laid.spread(x), [shared.n_slots], axis=1) for x in places), strict=True)
    data = data._replace(points=Points(when, Places(*slots)))
    data = data._replace(windows=Windows(Places(*cells), memory, shares, held))
    return laid._replace(data=data).valued(read)


def by_subject(problem: Problem) -> Data:
    """A stream for each subject, along a leading axis. A shorter one repeats its last step, unread."""
    laid, n_subjects = lay(problem), len(problem.panel.subjects)
    edges = np.searchsorted(laid.subject, np.arange(n_subjects + 1))[:, None]
    steps = edges[:-1] + np.arange(np.diff(edges[:, 0]).max())
    data = jax.tree.map(lambda x: x[np.minimum(steps, edges[1:] - 1)], laid.data._replace(own=None))
    for array in (data.gap, data.weight, data.windows.shares):
        array[steps >= edges[1:]] = 0
    data.gap[:, 0] = FOREVER
    return data._replace(own=np.tile(laid.data.own, (n_subjects, 1)))


def described(problem: Problem, at: Panel) -> tuple[Places, Columns, np.ndarray]:
    """The places of plain points, the mean's columns there, and the weights that readings would have."""
    shared, ones = problem.shared, np.ones(len(at.time))
    columns, known = mean_columns(problem, at), shared.context.known(problem, at)
    mean = columns.times(shared.mean.coefficients[..., None])[:, 0] + known.offset
    terms, state = columns.terms[:, : shared.params.levels.shape[1]].copy(), np.zeros(len(ones), int)
    places = Places(at.signal, mean, known.scale * ones, terms, known.inputs, state, 0 * ones)
    return places, columns, known.weight * ones


def mean_columns(problem: Problem, at: Panel) -> Columns:
    """At some points."""
    shared, design = problem.shared, problem.record.design
    terms = shared.mean.terms.at(at.time, shared.context.elapsed(problem, at.subject, at.time))
    return Columns(terms, np.c_[np.ones(len(design)), design], at.subject, at.signal)


def usual(problem: Problem, at: Panel) -> np.ndarray:
    """The population's mean at some points."""
    shared, found = problem.shared, np.zeros(len(at.time))
    for rows in (slice(k, k + _AT_ONCE) for k in range(0, len(found), _AT_ONCE)):
        found[rows] = mean_columns(problem, at.where(rows)).times(shared.mean.coefficients[..., None])[:, 0]
    return found + shared.params.intercept[at.signal]


def moments(problem: Problem, subject: np.ndarray, time: np.ndarray) -> Moment:
    """What holds at these times."""
    shared, curves = problem.shared, problem.shared.common
    mean = np.zeros((len(time), *shared.params.dynamics.T.shape))
    unknown = np.zeros((len(time), len(shared.params.spread)))
    if curves:
        size = curves.mean.shape[1]
        place = ((time - curves.start) / curves.spacing).clip(0, size - 1)
        left = np.minimum(place.astype(int), size - 2)
        group = groups(problem.panel, len(curves.mean), curves.salt)[subject]
        for index, share in (left, left + 1 - place), (left + 1, place - left):
            mean += share[:, None, None] * curves.mean[group, index]
            unknown += share[:, None] * curves.unknown[group, index]
    elapsed = shared.context.elapsed(problem, subject, time).clip(-_FAR * shared.period, _FAR * shared.period)
    return Moment(elapsed / shared.period, mean, unknown + shared.context.bursts(problem, subject, time))


def groups(panel: Panel, n_groups: int, salt: int) -> np.ndarray:
    """Each subject's group among the common curves."""
    return (n_groups * keyed_uniform(panel.subjects, np.arange(len(panel.subjects)), salt)).astype(int)


def best_slots(panel: Panel) -> int:
    """The slots in a step that make these readings cheapest. A step costs about as much as a slot or two."""
    counts = np.bincount(panel._replace(time=panel.extent[:, 1]).moments()[2])
    return min(range(1, 13), key=lambda n: (-(-counts // n)).sum() * (n + 1.5))


def _steps(points: Panel, n_rows: int, n_slots: int) -> tuple[np.ndarray, ...]:
    """Each point's step and slot, and each step's subject and time. Points after `n_rows` take no slot."""
    order = np.lexsort((points.time, points.subject))
    subject, time = points.subject[order], points.time[order]
    is_first = np.r_[True, (subject[1:] != subject[:-1]) | (time[1:] != time[:-1])][: len(order)]
    moment, firsts, has_slot = np.cumsum(is_first) - 1, np.flatnonzero(is_first), order < n_rows
    rank = has_slot * (np.arange(len(order)) - firsts[moment])
    n_steps = np.maximum(-(-np.bincount(moment, has_slot).astype(int) // n_slots), 1)
    step, slot = np.empty((2, len(order)), int)
    step[order], slot[order] = (np.cumsum(n_steps) - n_steps)[moment] + rank // n_slots, rank % n_slots
    return step, slot, subject[firsts].repeat(n_steps), time[firsts].repeat(n_steps)
