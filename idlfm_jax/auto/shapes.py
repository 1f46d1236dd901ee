"""The padded shapes in which segments run, and what each costs."""

from typing import NamedTuple

import numpy as np

from idlfm_jax import tuning
from idlfm_jax.core import joint
from idlfm_jax.runtime import batching


class Shape(NamedTuple):
    """A batch's sizes. All but the first are of one segment."""

    segments: int
    basis: int  # weights of a curve
    points: int
    target_points: int  # that are regressed
    visits: int  # distinct times, in the covariance form; zero for splines
    lags: int  # distinct lags between those
    lanes: int = 0  # of windows, each of which costs as much as a curve

    def seconds(self, n_curves: int, n_coefficients: int) -> float:
        """Roughly what conditioning one segment takes on one core. Only its order of magnitude matters."""
        n_curves += self.lanes
        placing = 1e-6 * self.points + 6e-8 * self.target_points * n_coefficients
        if self.visits:
            pairs = self.points**2 * (1 + self.points / 700) + n_curves * self.lags * (2 + n_curves / 10)
            return placing + 1e-6 * self.basis + 2.5e-8 * pairs
        per_knot = 4e-6 + 1.5e-7 * n_curves**2 + 7e-8 * n_curves * n_coefficients * (1 + n_coefficients / 500)
        return placing + self.basis * per_knot


def dimensions(params: joint.Params) -> tuple[int, int]:
    """The numbers of curves, and of coefficients in which subjects differ."""
    return len(params.dynamics), params.individual.size + len(params.regression_sd)


def holding(sizes: np.ndarray, params: joint.Params, n_uses: float = np.inf) -> Shape:
    """The shape for segments of these (basis, points, target points, visits, lags, lanes).

    Each new shape costs a compilation, so sizes are rounded up: to three significant bits, or to a power of
    two or four where that wastes next to nothing in so many uses.
    """
    sizes, lanes = sizes[:5], int(sizes[5])
    tight = Shape(1, *map(batching.rounded, np.maximum(sizes, [0, 16, 0, 0, 0])))._replace(lanes=lanes)
    for base, least in ((4, 256), (4, 64), (2, 32)):
        powers = np.ceil(np.log2(np.maximum(sizes, least)) / np.log2(base))
        basis, points, _, *visits = (int(base**power) for power in powers)
        regressed, visits = points * bool(len(params.regression)), [x * bool(tight.visits) for x in visits]
        loose = Shape(1, basis, points, regressed, *visits)._replace(lanes=lanes)
        waste = loose.seconds(*dimensions(params)) - tight.seconds(*dimensions(params))
        if waste < tuning.PADDING_SECONDS / n_uses:
            return loose
    return tight


def filled(shape: Shape, params: joint.Params, most: float) -> Shape:
    """With as many segments as make enough work to hide the cost of a call, up to `most`."""
    room = min(tuning.BATCH_SECONDS / shape.seconds(*dimensions(params)), most, 64)
    return shape._replace(segments=2 ** int(np.log2(max(room, 1))))


def plan(sizes: np.ndarray, params: joint.Params, n_passes: float = 1) -> list[tuple[np.ndarray, Shape]]:
    """Deal segments into batches of few shapes. `sizes` has a row for each, as `holding` takes it."""
    n_curves, n_coefficients = dimensions(params)

    def seconds(size: np.ndarray) -> float:
        return Shape(1, *size).seconds(n_curves, n_coefficients)

    def alike(order: np.ndarray) -> list[np.ndarray]:
        """Segments in order of cost, cut wherever a smaller shape saves more than it takes to compile."""
        largest = np.maximum.accumulate(sizes[order])
        cuts = np.unique(np.linspace(1, len(order), 32).astype(int))
        savings = [cut * (seconds(largest[-1]) - seconds(largest[cut - 1])) for cut in cuts]
        if max(savings) <= tuning.COMPILE_SECONDS:
            return [np.sort(order)]
        cheap, costly = np.split(order, [cuts[np.argmax(savings)]])
        return alike(costly) + alike(cheap)

    batches, order = [], np.argsort([seconds(size) for size in sizes], kind="stable")
    forms = order[sizes[order, 3] > 0], order[sizes[order, 3] == 0]
    for group in (group for form in forms if len(form) for group in alike(form)):
        shape = holding(sizes[group].max(0), params, len(group) * n_passes)
        if not shape.visits:
            width, block = params.dynamics.shape[1] + 1, n_curves + shape.lanes
            batching.check_size(np.array([shape.basis]), block * (block * width + n_coefficients), 0)
        batches += divided(group, filled(shape, params, len(group) / 2))
    return batches


def divided(segments: np.ndarray, shape: Shape, n_copies: int = 1) -> list[tuple[np.ndarray, Shape]]:
    """Segments in batches that are as large as `shape` once they hold so many copies of each."""
    width = max(shape.segments // n_copies, 1)
    parts = np.split(segments, range(width, len(segments), width))
    return [(part, shape._replace(segments=width)) for part in parts]
