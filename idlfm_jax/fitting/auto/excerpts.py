"""The windows that shared parameters are learned from. Their one shape lets trials share compiled code."""

from typing import Any, NamedTuple

import jax
import numpy as np

from idlfm_jax.core import joint
from idlfm_jax.core.joint import learning
from idlfm_jax.core.joint.learning import LeftOut, Transform
from idlfm_jax.fitting import thresholds
from idlfm_jax.fitting.auto import shapes
from idlfm_jax.fitting.auto.cohort import Cohort, Slots
from idlfm_jax.fitting.auto.shapes import Shape
from idlfm_jax.fitting.devices import add_up, compiled, each, fetch, on_device
from idlfm_jax.tables import splits
from idlfm_jax.tables import windows as cutting
from idlfm_jax.tables.panel import lottery
from idlfm_jax.tables.windows import Windows, ranks

Values = tuple[joint.Params, np.ndarray]  # the parameters, and each signal's power
_HIDDEN_VARIANCE = 1e4  # a reading with this much noise is as good as hidden, yet its error can be read off

_misfit = compiled(learning.misfit)
_penalty = compiled(learning.penalty, light=True)


class Score(NamedTuple):
    """The excerpt's loss as some batches estimate it, and their readings' leave-one-out errors."""

    loss: float
    rows: np.ndarray  # of the cohort's panel
    left_out: LeftOut


class Excerpt:
    """Windows of a cohort in batches of one shape, each built when it is first needed."""

    def __init__(self, cohort: Cohort, values: np.ndarray, windows: Windows, shape: Shape, seed: int) -> None:
        self.cohort, self.values, self.windows, self.shape = cohort, values, windows, shape
        self.seed = seed
        place = ranks(windows.subject, windows.start)
        order = np.argsort(lottery(cohort.panel.subjects, windows.subject, place, seed, 1), kind="stable")
        self.lanes = np.split(order, range(shape.lanes, len(order), shape.lanes))
        counts = np.bincount(windows.lane, minlength=len(order))
        self.counts = np.array([counts[lanes].sum() for lanes in self.lanes])
        # What a batch counts as: one of very many signals is as costly, and as telling, as a longer one.
        self.splines = max(
            shape.lanes * shape.basis,
            thresholds.BATCH_SPLINES * shape.lanes * shape.points // thresholds.BATCH_READINGS,
        )
        self._built: dict[int, tuple[joint.Data, np.ndarray, Slots]] = {}

    def batch(self, k: int) -> tuple[joint.Data, np.ndarray, Slots]:
        """Batch k's data, and which of the cohort's readings lie where in it."""
        if k not in self._built:
            data, rows, slots = self.cohort.data(self.windows, self.lanes[k], self.shape)
            self._built[k] = data._replace(value=slots.fill(self.values[rows], data.value.shape)), rows, slots
        return self._built[k]

    def current(self, transform: Transform) -> Values:
        """The values that the cohort and this transform hold."""
        return self.cohort.record.joint.params, np.asarray(transform.power)

    def gradient(self, values: Values, transform: Transform, batches: list[int]) -> Values:
        """Of the whole excerpt's misfit, as these batches estimate it."""
        scale = self.counts.sum() / self.counts[batches].sum()
        gradients = each(lambda k: fetch(self._misfit(values, transform, k)[1]), batches)
        return jax.tree.map(lambda x: scale * x, add_up(gradients))

    def score(
        self, values: Values, transform: Transform, n_splines: int, weights: np.ndarray | None = None
    ) -> Score:
        """How well the model does on the first batches, whose readings count by the cohort's `weights`."""
        batches = range(len(self.lanes))[: max(n_splines // self.splines, 2)]

        def one(k: int) -> tuple[np.ndarray, ...]:
            (misfit, _, left_out), (_, rows, slots) = (
                fetch(self._misfit(values, transform, k, weights)),
                self.batch(k),
            )
            return misfit[None], rows, left_out.error[slots], left_out.variance[slots]

        misfits, rows, errors, variances = map(np.concatenate, zip(*each(one, batches), strict=True))
        loss = misfits.sum() * self.counts.sum() / len(rows) + fetch(_penalty(*values))
        order = np.argsort(rows)
        return Score(float(loss), rows[order], LeftOut(errors[order], variances[order]))

    def blocks(self, share: np.ndarray | float) -> np.ndarray:
        """Which readings lie in blocks that hold this share of all, or of each reading's signal."""
        return splits.tickets(self.cohort.panel, None, self.seed + 1, blocks=True) < share

    def gaps(self, values: Values, transform: Transform, n_splines: int, hidden: np.ndarray) -> Score:
        """The errors of some readings when all of them are hidden together."""
        panel = self.cohort.panel
        weights = np.where(hidden, np.exp(2 * values[0].log_noise)[panel.signal] / _HIDDEN_VARIANCE, 1)
        loss, rows, (errors, variances) = self.score(values, transform, n_splines, weights)
        return Score(loss, rows[hidden[rows]], LeftOut(errors[hidden[rows]], variances[hidden[rows]]))

    def _misfit(self, values: Values, transform: Transform, k: int, weights: np.ndarray | None = None) -> Any:
        data, rows, slots = self.batch(k)
        if weights is not None:
            data = data._replace(weight=slots.fill(weights[rows], data.weight.shape))
        return _misfit(values[0], transform._replace(power=values[1]), on_device(data, k))


def cut(cohort: Cohort, n_splines: int, seed: int) -> Windows:
    """Random windows of bounded total size, with readings of the target if there is one."""
    (spacing, degree, _), placed, panel = cohort.placed.frame.splines, cohort.placed, cohort.panel
    longest = (n_splines - degree) * spacing
    windows = cutting.cut(
        panel.subject, placed.points.position * spacing, placed.clocks.spans, longest, spacing
    )
    in_all = min(
        thresholds.EXCERPT_SPLINES, thresholds.EXCERPT_READINGS * placed.sizes.sum() / len(panel.time)
    )
    wanted = panel.signal == cohort.record.target
    # Windows without the target still teach the rest, so they count unless that would crowd out the others.
    wanted |= cohort.record.target is None or placed.sizes.sum() <= thresholds.MONITORED_SPLINES
    return cutting.excerpt(windows, panel.subjects, wanted, in_all * spacing, seed)


def batched(cohort: Cohort, n_splines: int, seed: int) -> tuple[Windows, Shape]:
    """Windows of at most `n_splines`, and their shape, to which the fullest are thinned."""
    shared, panel, windows = cohort.focused().record.joint, cohort.panel, cut(cohort, n_splines, seed)
    counts, dimensions = np.bincount(windows.lane), shapes.dimensions(shared.params)
    n_basis = cohort.placed.frame.splines.sizes(windows.spans).max()
    shape = shapes.holding(n_basis, int(np.quantile(counts, 0.9, method="higher")), 0, *dimensions)
    # For the same cost, many thin lanes teach more than a few full ones, which may miss a rare event.
    most = thresholds.THIN_DENSITY * n_splines
    if shape.dense:
        most = max(thresholds.THIN_READINGS, thresholds.DENSE_READINGS // len(counts))
    shape = shape._replace(points=min(shape.points, shapes.rounded(most)))
    room = min(thresholds.BATCH_SPLINES / shape.basis, thresholds.BATCH_READINGS / shape.points)
    room = min(room, (len(counts) + 1) / 2, shapes.BATCH_PAIRS / shape.points**2 if shape.dense else room)
    windows = _thinned(cohort, windows, shape, seed)
    n_target = np.bincount(windows.lane, panel.signal[windows.rows] == cohort.record.target).max()
    n_target = min(shapes.rounded(int(n_target)), shape.points) if shared.predictors else 0
    return windows, shape._replace(lanes=2 ** int(np.log2(max(room, 1))), target_points=n_target)


def lengthened(cohort: Cohort, windows: Windows, shape: Shape, seed: int) -> Windows:
    """After coarsening, longer windows in the same shape, each with a share of its readings.

    In a short window a subject's level and slope stand in for slow curves, which then seem idle.
    """
    longer = cut(cohort, min(shape.basis, thresholds.WINDOW), seed)
    n_hands = max(round(longer.spans.max() / windows.spans.max()), 1)
    shown = cohort.placed.points.position * cohort.placed.frame.splines.spacing
    return _thinned(cohort, cutting.dealt(longer, shown, n_hands, thresholds.STRETCHES), shape, seed)


def _thinned(cohort: Cohort, windows: Windows, shape: Shape, seed: int) -> Windows:
    """At most `shape.points` readings a lane. Rare signals keep all theirs, and frequent ones a stretch.

    In a short record the stretches coincide, to show what signals share. In a long one they cover it.
    """
    if np.bincount(windows.lane).max() <= shape.points:
        return windows
    lane, signal, n_signals = windows.lane, cohort.panel.signal[windows.rows], len(cohort.panel.signals)
    lanes, signals = np.indices((len(windows.start), n_signals))
    keys = windows.subject[lanes], windows.start[lanes], seed, 2, 0 * signals if shape.dense else signals
    middle = windows.start[:, None] + windows.spans[:, None] * lottery(cohort.panel.subjects, *keys)
    shown = cohort.placed.points.position[windows.rows] * cohort.placed.frame.splines.spacing
    nearness = ranks(lane * n_signals + signal, abs(shown - middle[lane, signal]))
    kept = ranks(lane, nearness) < shape.points
    return windows._replace(rows=windows.rows[kept], lane=lane[kept])
