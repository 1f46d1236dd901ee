"""Warnings that name the readings, and the subjects, that the model cannot square with the rest.

A subject's own left-out errors would not show it: the model gives it a level or a slow curve that
nobody else needs, and its errors look usual. So each series is judged by what serves the other subjects.
"""

import warnings

import numpy as np

from idlfm_jax.auto.problem import Problem
from idlfm_jax.tables import outliers
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.quantiles import quantiles

_TIMES = 4  # the ninth decile of how far subjects stray; for normal levels that is over six sds
_LEAST_STRAYING = 0.05  # in z-scores: four times so little harms no prediction
_STRETCHES = 16  # of a record, in which a series is set against the others: enough to see a change midway
_STEADYING = 3  # steps that the usual size of a step counts as, so that a short series keeps near it
_FEWEST_PEERS, PEERS = 6, 64  # that can show what is usual, and that a folded-in subject is set against


def warn(problem: Problem, named: np.ndarray) -> None:
    """Of the subjects that are `named`, who are set against all in the problem."""
    _of_readings(problem, named)
    record, panel = problem.record, problem.panel.where(problem.heeded & ~problem.inexact)
    ratio = excess(panel, record.design) * named[:, None]
    if len(worst := np.flatnonzero(ratio.max(1) > _TIMES)):
        worst, labels = worst[np.argsort(-ratio.max(1)[worst])], record.panel.signals[record.kinds.source]
        times, label = ratio.max(1), labels[ratio.argmax(1)]
        cases = [f"{panel.subjects[i]} in {label[i]} ({times[i]:.0f} times)" for i in worst]
        warnings.warn(
            f"{len(worst)} subject(s) fit far worse than the rest: {'; '.join(cases[:20])}. Check their "
            "units and sensors. They are fitted as they are, and may widen the others' intervals.",
            stacklevel=4,
        )


def excess(panel: Panel, design: np.ndarray) -> np.ndarray:
    """How many times further each series of z-scores strays than nine subjects' in ten do.

    It may stray from what the covariates and the other signals imply, or from one reading to the next.
    """
    counts, found = panel.sums(panel.follows), np.zeros(panel.shape)
    steps = (panel.sums(abs(panel.changes)) + _STEADYING * panel.roughness()) / (counts + _STEADYING)
    for sizes in _departures(panel, design), np.where(counts > 0, steps, np.nan):
        samples = [column[~np.isnan(column)] for column in sizes.T]
        samples = [x if len(x) >= _FEWEST_PEERS else x[:0] for x in samples]
        usual, high = quantiles(samples, [0.5, 0.9]).T.clip(_LEAST_STRAYING)
        # Where the others differ much among themselves, a long tail is to be expected.
        found = np.fmax(found, np.where(sizes > high**3 / usual**2, sizes / high, 0))
    return found


def _departures(panel: Panel, design: np.ndarray) -> np.ndarray:
    """The root mean square error of each series' means over stretches, when regressed on the others'."""
    (n_subjects, n_signals), (first, last), n = panel.shape, panel.ends(), _STRETCHES
    start, stop = first.min(1)[panel.subject], last.max(1)[panel.subject]
    elapsed = (panel.time - start) / np.maximum(stop - start, 1e-300)
    stretch = panel.subject * n + np.minimum(n * elapsed, n - 1).astype(int)
    cell, size = stretch * n_signals + panel.signal, n_subjects * n * n_signals
    sums, counts = (np.bincount(cell, x, size).reshape(-1, n_signals) for x in (panel.value, None))
    seen, means = counts > 0, sums / np.maximum(counts, 1)
    samples = [column[rows] for column, rows in zip(means.T, seen.T, strict=True)]
    low, middle, high = np.nan_to_num(quantiles(samples, [0.1, 0.5, 0.9])).T
    means = seen * (means - middle)
    # Held within the bulk, a stray series neither shapes the regressions nor drags other series with it.
    x = np.c_[means.clip(2 * (low - middle), 2 * (high - middle)), design.repeat(n, axis=0)]
    inverse = np.linalg.inv(x.T @ x + np.eye(x.shape[1]) * (1 + (x**2).sum(0) / 100))
    errors = means - (x - x @ inverse / np.diag(inverse))[:, :n_signals]
    squares, counts = (y.reshape(n_subjects, n, n_signals).sum(1) for y in (seen * errors**2, seen))
    return np.sqrt(squares / np.where(counts > 0, counts, np.nan))


def _of_readings(problem: Problem, named: np.ndarray) -> None:
    """Those that have next to no weight, with the values that the user gave."""
    kinds, panel = problem.shared.kinds, problem.shared.kinds.encode(problem.record.panel)
    if problem.heeded.all() and len(panel.time) == len(problem.raw):
        return
    given, read = (x.series + 1j * x.time for x in (panel, problem.panel))
    ignored = ~np.isin(given, read) | np.isin(given, read[~problem.heeded])
    # An angle cannot be wild, and a running total's glitch is named as a fall.
    plain = ((kinds.turn == 0) & ~kinds.are("running"))[kinds.source]
    per = np.where(kinds.are("total")[kinds.source][panel.signal], panel.lengths, 1)
    rows = ignored & named[panel.subject] & plain[panel.signal]
    outliers.warn(panel._replace(value=panel.value * per), rows, "are given next to no weight")
