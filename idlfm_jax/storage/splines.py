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


def with_solutions(record: Record, old: Any, *, only_curves: bool = False) -> Record:
    """Under the `old` parameters. With `only_curves`, levels and coefficients stay at their prior means."""
    rank = record.loadings.shape[1]
    precisions = 1 / ((old.own * old.spread[rank:]) ** 2 + 1 / _FIXED)

    def run(part: Problem, _: Panel) -> dict[int, np.ndarray]:
        panel, subjects = part.panel, np.unique(part.panel.subject)
        offset, columns, weight, owner = _regression(part, panel)
        sizes, own = part.standardized.sizes[subjects], zip(old.dynamics[rank:], precisions, strict=True)
        priors = [precision * autoregressions.precision(partial, sizes) for partial, precision in own]
        priors.append(
            sparse.eye_array(len(owner) - len(priors) * sizes.sum()) * (_FIXED if only_curves else 1)
        )
        noise = np.exp(2 * old.log_noise[panel.signal]) / weight + part.stated + part.sites.extra
        weighted = columns.T / noise
        information = (weighted @ columns + sparse.block_diag(priors)).tocsc()
        factored = splu(information, diag_pivot_thresh=0)  # a pivot on a dense row would fill the band
        solution = factored.solve(weighted @ (panel.value + part.sites.shift - offset))
        pieces = np.split(solution[np.argsort(owner, kind="stable")], np.cumsum(np.bincount(owner))[:-1])
        return dict(zip(subjects, pieces, strict=True))

    found = {i: x for some in filtering.each_run(run, prepare(record)) for i, x in some.items()}
    solved = (one._replace(solution=found.get(i)) for i, one in enumerate(record.individuals))
    return record._replace(individuals=tuple(solved))


def covered(problem: Problem, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Which points lie within the record of a subject that has a solution."""
    individuals, standardized = problem.record.individuals, problem.standardized
    solved = np.isin(subject, [i for i in np.unique(subject) if individuals[i].solution is not None])
    return solved & np.isclose(standardized.held(subject, time), standardized.position(subject, time), 0)


def factors(problem: Problem, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The (point, rank) factors at `covered` points."""
    record, (subjects, segment) = problem.record, np.unique(subject, return_inverse=True)
    weights = [record.individuals[i].weights for i in subjects]
    return curves.evaluate(
        weights, record.frame.splines, segment, problem.standardized.position(subject, time)
    )


def means(problem: Problem, at: Panel) -> np.ndarray:
    """The z-scores at `covered` points."""
    offset, columns, _, owner = _regression(problem, at)
    solutions: list = [problem.record.individuals[i].solution for i in np.unique(at.subject)]
    return offset + columns[:, np.argsort(owner, kind="stable")] @ np.hstack(solutions)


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
    sizes, blocks, owners = problem.standardized.sizes[subjects], [], []

    def add(values: np.ndarray, first: np.ndarray | int, widths: np.ndarray | int) -> None:
        """Give each subject so many columns. A point's row of values starts at its subject's `first`."""
        owners.append(np.arange(len(subjects)).repeat(widths))
        first, (point, k) = first + np.searchsorted(owners[-1], segment), np.nonzero(values)
        blocks.append(
            sparse.csr_array((values[point, k], (point, first[point] + k)), (len(row), len(owners[-1])))
        )

    first, values = splines.basis(problem.standardized.position(subject, time), sizes[segment])
    for j in problem.shared.own:
        add((values * places.scale * (signal == j)).T, first, sizes)
    add(places.terms * params.levels[signal], signal * places.terms.shape[1], params.levels.size)
    linked = np.vecdot(shared_levels(params)[signal].mT, places.terms[:, None])
    for values in (linked, places.inputs * params.input_sd):
        add(values, 0, values.shape[1])
    return averaging @ offset, averaging @ sparse.hstack(blocks, "csr"), averaging @ weight, np.hstack(owners)
