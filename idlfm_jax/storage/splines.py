"""The posterior means of formats 1 to 3, whose curves were splines.

No oscillator bends just as a spline does, and for a signal with little noise that shows. But a file has each
subject's factors. Given those, the rest of its posterior mean is one sparse regression, on the splines of its
own curves and on its terms and inputs. The regression's coefficients are the subject's `solution`.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from idlfm_jax.auto import filtering, streams
from idlfm_jax.auto.problem import Problem, prepare
from idlfm_jax.core.joint.model import shared_levels
from idlfm_jax.record import Record
from idlfm_jax.storage import autoregressions
from idlfm_jax.tables import curves
from idlfm_jax.tables.panel import Panel

_FIXED = 1e20  # the prior precision of what may not move
_MARGIN = 16  # knots beyond a record's ends, after which the filter's forecast is near theirs


def with_solutions(record: Record, old: Any, *, only_curves: bool = False) -> Record:
    """Given the `old` shared parts. With `only_curves`, levels and coefficients stay at their prior means."""
    problem, params, rank = prepare(record), old.params, record.loadings.shape[1]
    individuals = [
        one._replace(known={**(one.known or {}), "factors": _with_margins(problem, i, old)})
        for i, one in enumerate(record.individuals)
    ]
    problem = problem._replace(record=record._replace(individuals=tuple(individuals)))
    own = params.dynamics[rank:], (params.own * params.spread[rank:]) ** 2 + 1 / _FIXED

    def run(part: Problem, _: Panel) -> dict[int, np.ndarray]:
        panel, subjects = part.panel, np.unique(part.panel.subject)
        offset, columns, weight, owner = _regression(part, panel)
        sizes = part.standardized.sizes[subjects] + 2 * _MARGIN
        priors = [autoregressions.precision(x, sizes) / variance for x, variance in zip(*own, strict=True)]
        n_others = len(owner) - len(priors) * sizes.sum()
        priors.append(sparse.eye_array(n_others) * (_FIXED if only_curves else 1))
        noise = np.exp(2 * params.log_noise[panel.signal]) / weight + part.stated + part.sites.extra
        weighted = columns.T / noise
        information = (weighted @ columns + sparse.block_diag(priors)).tocsc()
        factored = splu(information, diag_pivot_thresh=0)  # a pivot on a dense row would fill the band
        solution = factored.solve(weighted @ (panel.value + part.sites.shift - offset))
        pieces = np.split(solution[np.argsort(owner, kind="stable")], np.cumsum(np.bincount(owner))[:-1])
        return dict(zip(subjects, pieces, strict=True))

    for found in filtering.each_run(run, problem):
        for i, solution in found.items():
            individuals[i] = individuals[i]._replace(solution=solution)
    return record._replace(individuals=tuple(individuals))


def covered(problem: Problem, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Which points lie in or near the record of a subject that has a solution."""
    individuals, standardized = problem.record.individuals, problem.standardized
    solved = np.isin(subject, [i for i in np.unique(subject) if individuals[i].solution is not None])
    return solved & (abs(standardized.held(subject, time) - standardized.position(subject, time)) < _MARGIN)


def factors(problem: Problem, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The (point, rank) factors at `covered` points."""
    record, (subjects, segment) = problem.record, np.unique(subject, return_inverse=True)
    weights = [(record.individuals[i].known or {})["factors"] for i in subjects]
    position = problem.standardized.position(subject, time) + _MARGIN
    return curves.evaluate(weights, record.frame.splines, segment, position)


def means(problem: Problem, at: Panel) -> np.ndarray:
    """The z-scores at `covered` points."""
    offset, columns, _, owner = _regression(problem, at)
    solutions: list = [problem.record.individuals[i].solution for i in np.unique(at.subject)]
    return offset + columns[:, np.argsort(owner, kind="stable")] @ np.hstack(solutions)


def _with_margins(problem: Problem, subject: int, old: Any) -> np.ndarray:
    """A subject's factors' weights, and beyond both ends their forecasts, which fade to any common curves."""
    weights, (spacing, degree, _) = problem.record.individuals[subject].weights, problem.record.frame.splines
    peak, index = (degree - 1) / 2, np.arange(-_MARGIN, weights.shape[1] + _MARGIN)
    found = np.zeros((len(weights), len(index)))
    if old.common:
        times = problem.standardized.clocks.times(subject, (index - peak) * spacing)
        place = (times - old.common.start) / spacing + peak
        found += [np.interp(place, np.arange(len(x)), x) for x in old.common.mean]
    pairs = zip(weights - found[:, _MARGIN:-_MARGIN], old.params.dynamics, strict=False)
    return found + [autoregressions.continued(x, partial, _MARGIN) for x, partial in pairs]


def _regression(problem: Problem, at: Panel) -> tuple[np.ndarray, sparse.csr_array, np.ndarray, np.ndarray]:
    """Its offset, columns and weights at some points, and which of their subjects each column belongs to.

    The columns are each own curve's splines, and then coefficients of unit prior variance.
    """
    params, splines = problem.shared.params, problem.record.frame.splines
    # A window is the mean of points that lie half a knot apart.
    counts = np.ceil(2 * at.lengths / splines.spacing).astype(int).clip(1)
    row = np.arange(len(counts)).repeat(counts)
    share = (np.arange(len(row)) - np.searchsorted(row, row) + 0.5) / counts[row]
    averaging = sparse.csr_array((1 / counts[row], (row, np.arange(len(row)))))
    points = at.where(row)._replace(time=at.extent[row, 0] + share * at.lengths[row], span=None)
    subject, signal, time = points.subject, points.signal, points.time

    places, _, weight = streams.described(problem, points)
    offset = places.mean + places.scale * np.vecdot(factors(problem, subject, time), params.loadings[signal])

    subjects, segment = np.unique(subject, return_inverse=True)
    sizes, blocks, owners = problem.standardized.sizes[subjects] + 2 * _MARGIN, [], []

    def add(values: np.ndarray, first: np.ndarray | int, widths: np.ndarray | int) -> None:
        """Give each subject so many columns. A point's row of values starts at its subject's `first`."""
        owners.append(np.arange(len(subjects)).repeat(widths))
        first, (point, k) = first + np.searchsorted(owners[-1], segment), np.nonzero(values)
        shape = len(row), len(owners[-1])
        blocks.append(sparse.csr_array((values[point, k], (point, first[point] + k)), shape))

    first, values = splines.basis(problem.standardized.position(subject, time) + _MARGIN, sizes[segment])
    for j in problem.shared.own:
        add((values * places.scale * (signal == j)).T, first, sizes)
    add(places.terms * params.levels[signal], signal * places.terms.shape[1], params.levels.size)
    linked = np.vecdot(shared_levels(params)[signal].mT, places.terms[:, None])
    for values in (linked, places.inputs * params.input_sd):
        add(values, 0, values.shape[1])
    return averaging @ offset, averaging @ sparse.hstack(blocks, "csr"), averaging @ weight, np.hstack(owners)
