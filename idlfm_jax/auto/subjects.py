"""The joint model's pure functions, run over whole subjects in batches."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from idlfm_jax import tuning
from idlfm_jax.auto import arrays, shapes
from idlfm_jax.auto.arrays import Batch, Queries, Slots
from idlfm_jax.auto.problem import Problem, State, focused, groups
from idlfm_jax.auto.shapes import Shape
from idlfm_jax.core import joint
from idlfm_jax.core.joint.linear import Times
from idlfm_jax.runtime.devices import compiled, each, fetch, on_device
from idlfm_jax.tables import visits
from idlfm_jax.tables.panel import keyed_uniform
from idlfm_jax.tables.segments import Segments, rows_in

_DRAWS, _PLAIN_DRAWS = 10, 40  # at a time, which share a factorization: with changes, and without
Plan = list[tuple[np.ndarray, Shape]]


class Draws(NamedTuple):
    """(draw, query) z-scores, which add up with the posterior mean to curves without noise."""

    departures: np.ndarray  # from that mean
    shifts: np.ndarray  # of that mean, by each draw's change in the shared parameters


def mapped(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(params, data, ...)` for each segment of a batch, compiled. They share any keywords."""

    @functools.wraps(function)
    def batch(params: joint.Params, data: joint.Data, *rest: Any, **shared: Any) -> Any:
        # With `own` outside the map, what depends on the parameters alone is computed once.
        def one(segment: joint.Data, *rest: Any) -> Any:
            return function(params, segment._replace(own=data.own[0]), *rest, **shared)

        return jax.vmap(one)(data, *rest)

    return compiled(batch, one_core=True)


posteriors = mapped(joint.condition)
predictions = mapped(joint.predict)


@mapped
def _draw(
    params: joint.Params, data: joint.Data, keys: Array, mean: joint.Latent, *, changes: joint.Params | None
) -> tuple[joint.Latent, joint.Latent | None]:
    draws = jax.vmap(joint.draw, (0, None, None))(keys, params, data)
    return draws, changes and jax.vmap(joint.model.moved, (None, 0, None, None))(params, changes, data, mean)


@mapped
def _evaluate(
    params: joint.Params,
    data: joint.Data,
    mean: joint.Latent,
    drawn: tuple[joint.Latent, joint.Latent],
    at: joint.Points,
    *,
    changes: joint.Params | None,
) -> tuple[Array, Array]:
    def curve(params: joint.Params, latent: joint.Latent) -> Array:
        return joint.evaluate(params, data, latent, at)

    def one(draw: joint.Latent, moved: joint.Latent, change: joint.Params | None) -> tuple[Array, Array]:
        centre = curve(params, mean)
        shift = jax.jvp(curve, (params, mean), (change, moved))[1] if changes else 0 * centre
        return curve(params, draw) - centre, shift

    return jax.vmap(one)(*drawn, changes)


def sizes(problem: Problem, state: State, segments: Segments, asked: Queries | None = None) -> np.ndarray:
    """For each segment, its `Shape` but for the first size. It takes whole subjects to be `asked` about."""
    panel, rows, n_segments = problem.panel, segments.rows, len(segments.subject)
    regressed = (panel.signal[rows] == problem.target) & bool(len(state.params.regression))
    n_points, n_target = (np.bincount(segments.segment, x, n_segments).astype(int) for x in (None, regressed))
    found = np.array(
        [
            problem.splines.sizes(segments.spans),
            n_points,
            n_target,
            *np.outer([0, 0, problem.lanes], np.ones(n_segments, int)),
        ]
    )
    if problem.visit_limit:
        short = n_points <= problem.visit_limit
        position = arrays.positions(problem, segments, segments.segment, Queries(*panel.where(rows)[3:6]))
        mine = short[segments.segment]
        segment, time, position = segments.segment[mine], panel.time[rows][mine], position[mine]
        knots = (np.r_[segment, asked.subject], np.r_[time, asked.time]) if asked else (segment, time)
        counts = (
            visits.counts(*knots, n_segments),
            visits.counts(segment, time, n_segments),
            visits.lag_counts(segment, position, n_segments),
        )
        found[[0, 3, 4]] = np.where(short, counts, found[[0, 3, 4]])
    return found.T


def plan(problem: Problem, state: State, segments: Segments, n_passes: float = 1) -> Plan:
    """The segments in batches."""
    return shapes.plan(sizes(problem, state, segments), state.params, n_passes)


def seconds(state: State, batches: Plan) -> np.ndarray:
    """Roughly what each batch takes."""
    dimensions = shapes.dimensions(state.params)
    return np.array([shape.segments * shape.seconds(*dimensions) for _, shape in batches])


def affordable(problem: Problem, state: State, subjects: np.ndarray, budget: float) -> np.ndarray:
    """The first of these subjects, as many as can be solved within a budget of `seconds`."""
    state = focused(problem, state)
    batches = [batch for batch in plan(problem, state, problem.whole()) if np.isin(batch[0], subjects).any()]
    batches = batches[: (np.cumsum(seconds(state, batches)) < budget).sum()]
    return subjects[np.isin(subjects, [i for chosen, _ in batches for i in chosen])]


def everyone(problem: Problem, state: State) -> joint.Data:
    """All subjects as one batch, which takes splines if any of them does."""
    segments = problem.whole()
    if not sizes(problem, state, segments)[:, 3].all():
        problem = problem._replace(visit_limit=0)
    shape = Shape(len(segments.subject), *sizes(problem, state, segments).max(0))
    return arrays.batch(problem, state, segments, segments.subject, shape).data


def points(problem: Problem, state: State, at: Queries) -> joint.Points:
    """The queries of a problem's only subject, in order, to go with its part of `everyone`."""
    segments, n = _reaching(problem, at), len(at.time)
    if not problem.visit_limit:
        if segments.spans > problem.whole().spans:
            message = "Some times lie beyond this subject's splines, and are held at their ends."
            warnings.warn(f"{message} To go further, call predict on with_params.", stacklevel=3)
        segments = problem.whole()
    shape = Shape(1, *sizes(problem, state, segments, at)[0])
    batch = arrays.batch(problem, state, segments, segments.subject, shape, at)
    batch = batch._replace(
        slots=Slots(at.subject, np.arange(n)), shape=shape._replace(points=n, target_points=n)
    )
    found = jax.tree.map(lambda x: x[0], arrays.points(problem, state, batch, at))
    if batch.knots is None:
        return found
    (visit, values), start = found.basis, batch.start / problem.splines.spacing
    return found._replace(
        basis=Times(batch.knots[0, visit] + start, values, batch.data.centre.weights[0][:, visit])
    )


def weights(problem: Problem, state: State, subjects: np.ndarray | None = None) -> dict[int, np.ndarray]:
    """The posterior mean of the factors' (rank, size) weights, for all subjects or for some.

    A spline's weight stands for the curve at its peak, so that is where it is read off for visits.
    """
    subjects = np.arange(len(problem.panel.subjects)) if subjects is None else np.sort(subjects)
    (spacing, degree, _), counts = problem.splines, problem.standardized.sizes[subjects]
    if problem.visit_limit:
        peaks = [(np.arange(count) - (degree - 1) / 2) * spacing for count in counts]
        time = np.concatenate(list(map(problem.standardized.clocks.times, subjects.tolist(), peaks)))
        found = factors(problem, state, subjects.repeat(counts), time)
        return dict(zip(subjects, np.hsplit(found.T, np.cumsum(counts)[:-1]), strict=True))
    state, segments = focused(problem, state), problem.whole()
    batches = [batch for batch in plan(problem, state, segments) if np.isin(batch[0], subjects).any()]

    def one(k: int) -> list[tuple[int, np.ndarray]]:
        data = arrays.batch(problem, state, segments, *batches[k]).data
        found = zip(batches[k][0], _weights(state, on_device(data, k)), data.size, strict=False)
        return [(i, w[:, :size].copy()) for i, w, size in found if i in subjects]

    return dict(pair for pairs in each(one, range(len(batches))) for pair in pairs)


def factors(problem: Problem, state: State, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The (point, rank) posterior mean of the factors, for sorted subjects."""
    found, first = np.zeros((len(time), state.rank)), groups(problem, state)[0][0]

    def one(state: State, batch: Batch, pieces: Iterator) -> None:
        total = _weights(state, batch.data).mT
        for rows, slots, at in pieces:
            for k, values in enumerate(at.basis.values[slots].T):
                found[rows] += values[:, None] * total[slots.segment, at.basis.first[slots] + k]

    _visit(problem, state, Queries(subject, np.full(len(time), first), time), one)
    return found


def predict(problem: Problem, state: State, queries: Queries) -> np.ndarray:
    """The (3, query) mean, variance and noise variance, as z-scores."""
    found = np.zeros((3, len(queries.time)))

    def one(state: State, batch: Batch, pieces: Iterator) -> None:
        posterior = posteriors(state.params, batch.data)
        for rows, slots, at in pieces:
            data = arrays.facing(batch, slots, at, min(at.signal.shape[1], batch.shape.basis))
            found[:, rows] = [x[slots] for x in fetch(predictions(state.params, data, posterior, at))]

    _visit(problem, state, queries, one)
    return found


def draw(
    problem: Problem, state: State, queries: Queries, n_draws: int, changes: joint.Params | None, seed: int
) -> Draws:
    """Draws, each with one of any stacked `changes`. A subject's label and the seed fix its departures."""
    labels, at_once = problem.panel.subjects, _DRAWS if changes else _PLAIN_DRAWS
    found = np.zeros((2, n_draws, len(queries.time)))

    def one(state: State, batch: Batch, pieces: Iterator) -> None:
        params, data = state.params, batch.data
        built, mean = list(pieces), posteriors(params, data).mean
        for first in range(0, n_draws, at_once):
            index, number, half = np.indices((len(batch.subject), at_once, 2))
            uniforms = keyed_uniform(labels[batch.subject], index, *divmod(seed, 2**32), first + number, half)
            keys = jax.random.wrap_key_data((2**32 * uniforms).astype(np.uint32), impl="threefry2x32")
            some = changes and _fitting(changes, np.arange(first, first + at_once) % n_draws, params)
            drawn = _draw(params, data, keys, mean, changes=some)
            for rows, (index, point), at in built:
                values = np.array(_evaluate(params, data, mean, drawn, at, changes=some))[:, index, :, point]
                found[:, first : first + at_once, rows] = np.moveaxis(values, 0, 2)[:, : n_draws - first]

    _visit(problem, state, queries, one)
    return Draws(*found)


def _weights(state: State, data: joint.Data) -> np.ndarray:
    # The covariances go unused. But `predict` shares this program, so one compilation serves both.
    mean = np.asarray(posteriors(state.params, data).mean.weights)
    return (np.asarray(data.centre.weights) + state.params.spread[:, None] * mean)[:, : state.rank]


def _fitting(changes: joint.Params, chosen: np.ndarray, params: joint.Params) -> joint.Params:
    """The chosen changes, for one group's parameters. The own curves of a group among several stay put."""
    return joint.Params(
        *(
            change[chosen] if change.shape[1:] == x.shape else np.zeros((len(chosen), *x.shape))
            for change, x in zip(changes, params, strict=True)
        )
    )


def _visit(
    problem: Problem, state: State, queries: Queries, function: Callable[[State, Batch, Iterator], None]
) -> None:
    """Call `function` on each batch that is asked about, with its queries in pieces, group by group."""
    segments = _reaching(problem, queries)
    usual = 4 ** int(np.ceil(np.log2(max(len(queries.time) / len(segments.subject), 64)) / 2))

    def one(job: tuple[State, np.ndarray, np.ndarray, Shape, int]) -> None:
        part, rows, chosen, shape, k = job
        picked, segment = rows_in(queries.subject[rows], chosen)
        asked = queries.where(rows[picked])
        batch = arrays.batch(problem, part, segments, chosen, shape, asked)
        # Each query of a visit is set against every reading, so those pieces are no larger than they must be.
        width = min(shape.points, usual) if shape.visits else tuning.BATCH_QUERIES // shape.segments
        shape = shape._replace(points=width, target_points=width)
        piece, point = np.divmod(arrays.slots_of(problem, segment, asked.signal).point, width)

        def pieces() -> Iterator[tuple[np.ndarray, Slots, joint.Points]]:
            order = np.argsort(piece, kind="stable")
            for some in np.split(order, np.flatnonzero(np.diff(piece[order])) + 1):
                at = batch._replace(slots=Slots(segment[some], point[some]), shape=shape)
                yield rows[picked[some]], at.slots, arrays.points(problem, part, at, asked.where(some))

        function(part, batch._replace(data=on_device(batch.data, k)), pieces())

    for signals in groups(problem, state):
        part, rows = focused(problem, state, signals), np.flatnonzero(np.isin(queries.signal, signals))
        counts = np.bincount(queries.subject[rows], minlength=len(segments.subject))
        batches = shapes.plan(sizes(problem, part, segments, queries.where(rows)), part.params)
        jobs = [(part, rows, *batch, k) for k, batch in enumerate(batches) if counts[batch[0]].any()]
        list(each(one, jobs))


def _reaching(problem: Problem, queries: Queries) -> Segments:
    """Whole subjects, lengthened to cover the queries as far as the horizon."""
    standardized, subject = problem.standardized, queries.subject
    intervals = standardized.sizes - problem.splines.degree
    position = standardized.position(subject, queries.time)
    position = position.clip(-problem.horizon, intervals[subject] + problem.horizon)
    low, high = np.zeros(len(intervals)), intervals.astype(float)
    np.minimum.at(low, subject, np.floor(position + 1e-9))
    np.maximum.at(high, subject, np.ceil(position - 1e-9))
    return problem.whole(-low, high - intervals)
