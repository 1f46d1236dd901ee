"""The main ways in which subjects' courses differ, and what each subject's readings say of its place on them.

A place shifts the subject's mean curves. Its likelihood is exactly normal, with all the subject's other
variation integrated out, so a slope and a curvature sum it up.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from idlfm_jax.auto import filtering, predictive, streams
from idlfm_jax.auto.problem import Problem, prepare
from idlfm_jax.record import Record
from idlfm_jax.runtime.devices import one_blas_thread
from idlfm_jax.tables.panel import Panel, keyed_uniform

_STRETCHES = 16  # of a course, over each of which it is averaged
_MOST_POINTS = 100  # in a stretch
MOST_SUBJECTS = 500  # whose curves are worked out
_OVERLAP = 1.5  # records overlap if together they last at most so many times as long as a long one


class Alignment(NamedTuple):
    """The time axis on which courses are compared."""

    starts: np.ndarray  # each subject's time at its zero
    length: float
    shared: bool  # whether that is the same for all

    @property
    def middles(self) -> np.ndarray:
        """Of its stretches."""
        return (np.arange(_STRETCHES) + 0.5) * self.length / _STRETCHES


class Evidence(NamedTuple):
    """A subject's log likelihood of a place u is `slope @ u - u @ information @ u / 2`."""

    slope: np.ndarray  # (subject, axis)
    information: np.ndarray  # (subject, axis, axis)

    def on(self, axes: slice) -> "Evidence":
        """Of places that are zero on all other axes."""
        return Evidence(self.slope[:, axes], self.information[:, axes, axes])


def alignment(record: Record) -> Alignment:
    """The table's own times if records overlap or the fit had a `time_range`, or else time in the record."""
    (firsts, lasts), rule = record.panel.ends(), record.frame.clock
    first, last, read = firsts.min(1), lasts.max(1), np.isfinite(firsts).any(1)
    if rule.fixed_span is not None:
        return Alignment(np.full(len(first), rule.origin), rule.fixed_span, True)
    start, stop = np.quantile(first[read], 0.05), np.quantile(last[read], 0.95)
    length = max(np.quantile((last - first)[read], 0.95), record.period)
    if stop - start <= _OVERLAP * length:
        return Alignment(np.full(len(first), start), max(stop - start, length), True)
    return Alignment(np.where(read, first, start), length, False)


def fitted(record: Record, axis: Alignment, chosen: np.ndarray) -> np.ndarray:
    """The chosen subjects' (subject, signal, stretch) curves in the user's units."""
    return _stretches(prepare(record.only(chosen)), axis.starts[chosen], axis, np.arange(len(chosen)))[0]


@one_blas_thread()
def evidence(record: Record, n_axes: int) -> list[Evidence]:
    """On each of two sets of so many axes. The first axis of each differs most between subjects."""
    problem, axis = prepare(record), alignment(record)
    axes = np.concatenate(_axes(problem, axis, n_axes))
    shapes = make_interp_spline(axis.middles, np.eye(_STRETCHES), k=1)
    found = np.zeros((len(record.panel.subjects), 1 + len(axes), len(axes)))

    def run(part: Problem, _: Panel) -> None:
        """The readings' precision matrix, times a column, is its left-out errors over their variances."""
        mine, laid = part.panel, streams.lay(part)
        weights = shapes((mine.time - axis.starts[mine.subject]).clip(*axis.middles[[0, -1]]))
        shifts = np.vecdot(axes[:, mine.signal], weights).T
        mean, variance, noise, errors = filtering.smooth(part.shared.params, laid, laid.spread(shifts))
        errors = np.c_[laid.data.value[laid.readings] - mean, errors]
        errors /= (variance + noise + laid.data.extra[laid.readings])[:, None]
        np.add.at(found, mine.subject, errors[:, :, None] * shifts[:, None])

    filtering.each_run(run, problem)
    both = Evidence(found[:, 0], (found[:, 1:] + found[:, 1:].mT) / 2)
    return [both.on(slice(n_axes)), both.on(slice(n_axes, None))]


def _axes(problem: Problem, axis: Alignment, n_axes: int) -> np.ndarray:
    """Two (axis, signal, stretch) sets of axes for the fitted curves, in which every signal counts alike."""
    labels = problem.panel.subjects
    chosen = np.sort(np.argsort(keyed_uniform(labels, np.arange(len(labels))))[:MOST_SUBJECTS])
    heeded = problem.panel.where(problem.heeded)
    sds = np.array([x.std() if len(x) else 0 for x in heeded.by_signal(heeded.value)]).clip(1e-3)[:, None]
    curves = _stretches(problem, axis.starts, axis, chosen)[1] / sds
    curves = (curves - curves.mean(0)) / np.sqrt(len(curves))
    sets = np.zeros((2, n_axes, *curves.shape[1:]))
    for axes, found in zip(sets, (_principal(curves), _separable(curves)), strict=True):
        axes[: len(found)] = found[:n_axes] * sds
    return sets


def _principal(curves: np.ndarray) -> np.ndarray:
    """The principal components of (subject, signal, stretch) curves, in which signals may differ in shape."""
    _, sizes, axes = np.linalg.svd(curves.reshape(len(curves), -1), full_matrices=False)
    return (sizes[:, None] * axes).reshape(-1, *curves.shape[1:])


def _separable(curves: np.ndarray) -> np.ndarray:
    """Axes that are one mix of signals times one shape, with those of the strongest mixes first.

    Principal components of like size blend, so among many signals the idle ones blur them. These stay clean.
    """
    levels = curves.mean(2, keepdims=True)
    grams = [np.einsum("ijt,ikt->jk", x, x) for x in (levels, curves - levels)]
    strengths, mixes = np.linalg.eigh(sum(x / (np.linalg.norm(x, 2) + 1e-6) for x in grams))
    _, sizes, shapes = np.linalg.svd(np.einsum("ijt,jr->rit", curves, mixes), full_matrices=False)
    mix, shape = np.divmod(np.argsort(-sizes * strengths[:, None], axis=None), sizes.shape[1])
    return mixes.T[mix, :, None] * (sizes[..., None] * shapes)[mix, shape, None]


def _stretches(problem: Problem, starts: np.ndarray, axis: Alignment, chosen: np.ndarray) -> np.ndarray:
    """The (subject, signal, stretch) means of fitted curves, in the user's units and then as z-scores.

    They come from about as many points as were read.
    """
    panel = problem.panel
    shape = len(chosen), len(panel.signals)
    fine = int(np.clip(panel.sums().max(1).mean() / _STRETCHES, 1, _MOST_POINTS))
    subject, signal, point = np.indices((*shape, _STRETCHES * fine)).reshape(3, -1)
    time = starts[chosen][subject] + (point + 0.5) * axis.length / (_STRETCHES * fine)
    curves = predictive.outline(problem, Panel(*panel[:3], chosen[subject], signal, time, 0 * time))[[0, -1]]
    return curves.reshape(2, *shape, _STRETCHES, fine).mean(4)
