"""Warnings that name the readings, and the subjects, that the model cannot square with the rest.

A subject's own left-out errors would not show it: the model gives it a level, a scale or a slow curve that
nobody else needs, and its errors look usual. So each series is judged by what serves the other subjects.
"""

import warnings

import numpy as np

from idlfm_jax import tuning
from idlfm_jax.auto.problem import Problem, State, prepare
from idlfm_jax.record import Record
from idlfm_jax.tables import activity, outliers
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.quantiles import quantiles


def warn(record: Record, changed: np.ndarray) -> None:
    """Of the subjects with these codes, who are set against one another and some of the fitted ones."""
    chosen = np.union1d(changed, np.arange(min(len(record.panel.subjects), tuning.PEERS)))
    record, named = record.only(chosen), np.isin(chosen, changed)
    problem, state = prepare(record)
    _of_readings(record, problem, state, named)
    kept = ~problem.wild & ~problem.inexact & ~_ignored(problem, state)
    panel = problem.panel._replace(value=problem.standardized.points.value).where(kept)
    ratio = excess(panel, record.design) * named[:, None]
    if len(worst := np.flatnonzero(ratio.max(1) > tuning.UNRULY)):
        worst, labels = worst[np.argsort(-ratio.max(1)[worst])], record.panel.signals[record.kinds.source]
        cases = [
            f"{panel.subjects[i]} in {labels[ratio[i].argmax()]} ({ratio[i].max():.0f} times)" for i in worst
        ]
        warnings.warn(
            f"{len(worst)} subject(s) fit far worse than the rest: {'; '.join(cases[:20])}. Check their "
            "units and sensors. They are fitted as they are, and may widen the others' intervals.",
            stacklevel=4,
        )


def excess(panel: Panel, design: np.ndarray) -> np.ndarray:
    """How many times further each series of z-scores strays than nine subjects' in ten do.

    It may stray from what the covariates and the other signals imply, or from one reading to the next.
    """
    sums, counts = activity.steps(panel, panel.value)
    found, steadying = np.zeros(panel.shape), tuning.LEAST_STEADYING
    steps = (sums + steadying * sums.sum(0) / counts.sum(0).clip(1)) / (counts + steadying)
    for sizes in _departures(panel, design), np.where(counts > 0, steps, np.nan):
        samples = [column[~np.isnan(column)] for column in sizes.T]
        samples = [x if len(x) >= tuning.FEWEST_PEERS else x[:0] for x in samples]
        usual, high = quantiles(samples, [0.5, 0.9]).T.clip(tuning.LEAST_STRAYING)
        # Where the others differ much among themselves, a long tail is to be expected.
        found = np.fmax(found, np.where(sizes > high**3 / usual**2, sizes / high, 0))
    return found


def _departures(panel: Panel, design: np.ndarray) -> np.ndarray:
    """The root mean square error of each series' means over stretches, when regressed on the others'."""
    (n_subjects, n_signals), (first, last), n = panel.shape, panel.ends(), tuning.STRETCHES
    start, stop = first.min(1)[panel.subject], last.max(1)[panel.subject]
    elapsed = (panel.time - start) / np.maximum(stop - start, 1e-300)
    stretch = panel.subject * n + np.minimum(n * elapsed, n - 1).astype(int)
    sums, counts = (
        np.bincount(stretch * n_signals + panel.signal, x, n_subjects * n * n_signals).reshape(-1, n_signals)
        for x in (panel.value, None)
    )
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


def _ignored(problem: Problem, state: State) -> np.ndarray:
    return (state.sites.slack > tuning.IGNORED) & ~problem.inexact


def _of_readings(record: Record, problem: Problem, state: State, named: np.ndarray) -> None:
    """Those that have next to no weight, or that were left out, with the values that the user gave."""
    kinds = record.kinds
    # A signal that keeps its scale may be skewed, and then it has such readings by nature.
    ignored = _ignored(problem, state) & (problem.wild | ~kinds.linear[problem.panel.signal])
    panel = kinds.encode(record.panel)
    wild = outliers.wild(panel, record.joint.fences)
    if ignored.any() or wild.any():
        given, heeded = (
            2 * part.series + flag + 1j * part.time
            for part, flag in ((panel, wild), (problem.panel, problem.wild))
        )
        # An angle cannot be wild, and a running total's glitch is named as a fall.
        plain = ((kinds.turn == 0) & ~kinds.are("running"))[kinds.source]
        rows = ~np.isin(given, heeded[~ignored]) & named[panel.subject] & plain[panel.signal]
        per = np.where(kinds.are("total")[kinds.source][panel.signal], panel.lengths, 1)
        outliers.warn(panel._replace(value=panel.value * per), rows, "are given next to no weight")
