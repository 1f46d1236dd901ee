"""Windows among a batch's readings, as the linear functionals that `core.joint` takes."""

import numpy as np

from idlfm_jax.auto.problem import Problem
from idlfm_jax.core import joint
from idlfm_jax.core.joint.linear import Windows
from idlfm_jax.tables import pieces
from idlfm_jax.tables.segments import Segments


def covering(problem: Problem, segments: Segments) -> Segments:
    """The segments, lengthened at knots to hold the whole of their windows."""
    spacing, places = problem.splines.spacing, problem.places
    if places is None:
        return segments
    start, stop = segments.start.copy(), segments.start + segments.spans
    np.minimum.at(start, segments.segment, pieces.intervals(places[segments.rows])[0] * spacing)
    np.maximum.at(stop, segments.segment, places[segments.rows, 1] * spacing)
    return segments._replace(start=start, spans=stop - start)


def averaged(
    problem: Problem,
    at: joint.Points,
    rows: np.ndarray,
    slots: tuple[np.ndarray, np.ndarray],
    start: np.ndarray,
    size: tuple[int, int],
) -> joint.Points:
    """The points of these rows of the panel, with each window's mean in the place of its middle.

    `start` is each segment's, and `size` is the numbers of splines and of lanes.
    """
    assert problem.places is not None
    (first, values), terms, predictors = map(np.array, at.basis), np.array(at.terms), np.array(at.predictors)
    mine, spacing = problem.panel.where(rows).lengths > 0, problem.splines.spacing
    panel, places = problem.panel.where(rows[mine]), problem.places[rows[mine]]
    segment, point = (x[mine] for x in slots)
    cut, offset = pieces.cut(places), np.round(start / spacing).astype(int)[segment]
    time = panel.extent[cut.window, 0] + (cut.middle - places[cut.window, 0]) * spacing
    terms[segment, point] = cut.means(problem.terms.at(time, cut.middle * spacing, cut.length * spacing))
    if predictors.any():
        regressed = panel.signal == problem.target
        some = regressed[cut.window]
        found = problem.predictors_at(panel.subject[cut.window[some]], time[some])
        predictors[segment[regressed], point[regressed]] = pieces.Pieces(*(x[some] for x in cut)).means(found)

    (begin, last), integrals = pieces.intervals(places), cut.splines(problem.splines)
    is_last = cut.interval == last[cut.window]
    first[segment, point], values[segment, point] = last - offset, integrals[is_last]
    owner = np.full((len(start), *size), -1, np.int32)
    earlier = np.zeros((*owner.shape, values.shape[2]))
    window, lane = cut.window[~is_last], pieces.lanes(segment, begin, last)
    cells = segment[window], cut.interval[~is_last] - offset[window], lane[window]
    owner[cells], earlier[cells] = point[window], integrals[~is_last]
    return joint.Points(at.signal, Windows(first, values, owner, earlier), terms, predictors)
