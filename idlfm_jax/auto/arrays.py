"""Segments of a problem as the padded arrays that `core.joint` takes."""

from functools import partial
from typing import NamedTuple

import numpy as np

from idlfm_jax.auto import legacy, windows
from idlfm_jax.auto.problem import Problem, State
from idlfm_jax.auto.shapes import Shape
from idlfm_jax.core import LocalBasis, joint
from idlfm_jax.core.joint.linear import Visits
from idlfm_jax.tables import curves, visits
from idlfm_jax.tables.segments import Segments, ranks, rows_in


class Queries(NamedTuple):
    """Points, sorted by subject."""

    subject: np.ndarray
    signal: np.ndarray
    time: np.ndarray

    def where(self, rows: np.ndarray | slice) -> "Queries":
        """Some of them."""
        return Queries(*(column[rows] for column in self))


class Slots(NamedTuple):
    """Where each of some points lies in a batch's (segment, point) arrays."""

    segment: np.ndarray
    point: np.ndarray

    def fill(self, values: np.ndarray, shape: Shape) -> np.ndarray:
        """The padded array that holds these values."""
        padded = np.zeros((shape.segments, shape.points, *values.shape[1:]), values.dtype)
        padded[self] = values
        return padded


class Batch(NamedTuple):
    """Some segments, padded to one shape by repeating the last with no readings."""

    data: joint.Data
    rows: np.ndarray  # of the problem's panel
    slots: Slots  # where those lie
    subject: np.ndarray  # these three are of each segment, as in `Segments`
    start: np.ndarray
    spans: np.ndarray
    shape: Shape
    knots: np.ndarray | None = None  # the times of the weights, for visits


def batch(
    problem: Problem,
    state: State,
    segments: Segments,
    chosen: np.ndarray,
    shape: Shape,
    asked: Queries | None = None,
) -> Batch:
    """The chosen segments. Visits get knots where they are `asked` about too, which takes whole subjects."""
    (picked, segment), panel = rows_in(segments.segment, chosen), problem.panel
    rows, padded = segments.rows[picked], np.pad(chosen, (0, shape.segments - len(chosen)), mode="edge")
    (subject, start, spans), read = (x[padded] for x in segments[2:]), Queries(*(x[rows] for x in panel[3:6]))
    found = Batch(None, rows, slots_of(problem, segment, read.signal), subject, start, spans, shape)  # type: ignore[arg-type]
    size = problem.splines.sizes(spans)
    if shape.visits:
        position = positions(problem, found, segment, read)
        if asked:
            asking = np.searchsorted(chosen, asked.subject)
            segment = np.r_[segment, asking]
            position = np.r_[position, positions(problem, found, asking, asked)]
        knots = visits.distinct(segment, position, shape.segments, shape.basis)
        found, size = found._replace(knots=knots), 1 + (np.diff(knots) > 0).sum(1)
    centre, volatility = _priors(problem, state, found)
    at = points(problem, state, found, read)
    if shape.lanes:
        at = windows.averaged(problem, at, rows, found.slots, start, (shape.basis, shape.lanes))
    data = joint.Data(
        at,
        found.slots.fill(problem.standardized.points.value[rows] + state.sites.shift[rows], shape),
        found.slots.fill(np.ones(len(rows)), shape),
        found.slots.fill(state.sites.slack[rows] + problem.stated[rows], shape),
        size,
        np.c_[np.ones(shape.segments), problem.design[subject]],
        problem.activity[subject],
        np.tile(state.own, (shape.segments, 1)),
        np.full(shape.segments, problem.target or 0),
        centre,
        volatility,
    )
    found = found._replace(data=data)
    return found._replace(data=facing(found, found.slots, data.points, shape.visits))


def facing(batch: Batch, slots: Slots, at: joint.Points, n_visits: int) -> joint.Data:
    """The batch's data. For visits, it has the lags to some points, which have at most so many visits."""
    if batch.knots is None:
        return batch.data
    read = np.asarray(batch.data.points.basis.first)[batch.slots]
    rows, row = visits.among(batch.knots, batch.slots.segment, read, batch.shape.visits)
    columns, column = visits.among(batch.knots, slots.segment, at.basis.first[slots], n_visits)
    lags = visits.between(rows, columns, batch.shape.lags)
    return batch.data._replace(volatility=Visits(batch.knots, row, column, *lags))


def slots_of(problem: Problem, segment: np.ndarray, signal: np.ndarray) -> Slots:
    """A place in its segment for each point, with the target's first."""
    return Slots(segment, ranks(segment, signal != problem.target))


def points(problem: Problem, state: State, batch: Batch, at: Queries) -> joint.Points:
    """The points that have the batch's slots."""
    slots, shape, splines = batch.slots, batch.shape, problem.splines
    position, fill = positions(problem, batch, slots.segment, at), partial(slots.fill, shape=shape)
    if batch.knots is None:
        first, values = splines.basis(position, splines.sizes(batch.spans)[slots.segment])
    else:
        first, values = visits.find(batch.knots, slots.segment, position), np.ones((1, len(position)))
    basis = LocalBasis(fill(first.astype(np.int32)), fill(values.T))
    predictors = np.zeros((shape.segments, shape.target_points, len(state.params.regression)))
    if state.params.regression.any() or len(state.params.regression_sd):
        mine = np.flatnonzero(at.signal == problem.target)
        found = problem.predictors_at(at.subject[mine], at.time[mine])
        predictors[slots.segment[mine], slots.point[mine]] = found
    terms = problem.terms.at(at.time, batch.start[slots.segment] + position * splines.spacing)
    return joint.Points(fill(at.signal.astype(np.int32)), basis, fill(terms), predictors)


def centre(problem: Problem, state: State, subject: int, first: int, size: int) -> np.ndarray:
    """The (rank, size) prior mean of a subject's spline weights, from its spline `first` on."""
    (spacing, degree, _), mean = problem.splines, np.zeros((state.rank, size))
    if state.common:
        peak = (degree - 1) / 2
        time = problem.standardized.clocks.times(subject, (first + np.arange(size) - peak) * spacing)
        index = (time - state.common.start) / spacing + peak
        mean += [np.interp(index, np.arange(len(curve)), curve) for curve in state.common.mean]
    if problem.individuals and (own := problem.individuals[subject].prior_weights) is not None:
        mean += legacy.continued(own, state.params.dynamics, -first, size)
    return mean


def _priors(problem: Problem, state: State, batch: Batch) -> tuple[joint.Latent, np.ndarray]:
    """The segments' prior means and volatilities."""
    params, shape, splines = state.params, batch.shape, problem.splines
    weights = np.zeros((shape.segments, len(params.dynamics), shape.basis))
    coefficients = np.zeros((shape.segments, params.population[:, 0].size + len(params.regression)))
    volatility = np.ones(weights.shape)
    for k, (i, start) in enumerate(zip(batch.subject, batch.start, strict=True)):
        first = round(start / splines.spacing)
        if batch.knots is None:
            weights[k, : state.rank] = centre(problem, state, i, first, shape.basis)
        elif state.common:
            mean = centre(problem, state, i, first, int(splines.sizes(batch.spans[k])))
            knots = batch.knots[k]
            weights[k, : state.rank] = curves.evaluate([mean], splines, np.zeros(len(knots), int), knots).T
        if problem.individuals and (own := problem.individuals[i].prior_coefficients) is not None:
            coefficients[k] = own
        if problem.individuals and (own := problem.individuals[i].volatility) is not None:
            volatility[k, : state.rank, -first : own.shape[1] - first] = own
    return joint.Latent(weights, coefficients), volatility


def positions(problem: Problem, segments: Segments | Batch, segment: np.ndarray, at: Queries) -> np.ndarray:
    """In knot spacings from each point's segment's start. Points beyond its ends are held there."""
    shown = problem.standardized.clocks.read(at.subject, at.time)
    return (shown - segments.start[segment]).clip(0, segments.spans[segment]) / problem.splines.spacing
