"""`features`: each subject's curves as a row of numbers."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from idlfm_jax.analysis import past
from idlfm_jax.api.model import Model, record_of
from idlfm_jax.auto import predictive
from idlfm_jax.auto.problem import prepare
from idlfm_jax.record import Record
from idlfm_jax.tables.clock import set_clocks
from idlfm_jax.tables.panel import Panel

NAMES = (
    "level",
    "first",
    "latest",
    "low",
    "high",
    "trend",
    "deviation",
    "variability",
    "uncertainty",
    "frequency",
)
_STEPS = 10, 100  # of a grid: at least, and at most unless the record has more times
_QUERIES = 10_000_000  # at a time


def features(model: Model, until: Any = None) -> pd.DataFrame:
    """A row for each subject, with the columns `<signal>_level`, `<signal>_trend` and so on.

    They describe the posterior median curves from the subject's first reading of any signal to its last, in
    the signals' own units. A unit of time is a day for datetimes and durations. None is ever NaN.

    ===========  ==========================================================================
    level        The curve's mean
    first        Its value at the start of the record
    latest       Its value at the end
    low, high    The values that it lies below, and above, for a tenth of the time
    trend        Its least-squares slope, per unit of time
    deviation    Its root mean square distance from the cohort's mean, in the cohort's sds
    variability  The sd of a new reading about the trend line
    uncertainty  The sd of the curve's own error: how little is known of it
    frequency    Readings per unit of time
    ===========  ==========================================================================

    Args:
        model: A model of the method "auto".
        until: Leave out each subject's readings after this time. It may be a Series or a dict by subject,
            or for datetimes a length such as "48h", which counts from each subject's first reading. If the
            fit saw later readings, it is made again without them. A subject with no reading by then gets
            the population's values at the start of a record, with a warning.
    """
    record = record_of(model)
    if record.method != "auto":
        raise ValueError(f"Method {record.method!r} has no posterior to summarize; fit with method='auto'.")
    return of_record(record if until is None else past.record_until(record, until))


def of_record(record: Record) -> pd.DataFrame:
    """`features` of all the readings that a record holds."""
    panel, kinds = record.panel, record.kinds
    if len(empty := panel.subjects[panel.sums().sum(1) == 0]):
        warnings.warn(
            f"{len(empty)} subject(s) have no reading to use, such as {empty[:8].tolist()}. "
            "They get the population's features, and a frequency of zero.",
            stacklevel=3,
        )
    day, per_day = units(record)
    grids, n_signals = list(_grids(record)), len(kinds.source)
    sizes = n_signals * np.array([len(grid) for grid in grids])
    turns, rows, problem = np.cumsum(sizes) // _QUERIES, [], prepare(record)
    for turn in np.unique(turns):
        chosen = np.flatnonzero(turns == turn)
        signal = np.concatenate([np.arange(n_signals).repeat(len(grids[i])) for i in chosen])
        time = np.concatenate([np.tile(grids[i], n_signals) for i in chosen])
        at = Panel(*problem.panel[:3], chosen.repeat(sizes[chosen]), signal, time, 0 * time)
        outline = predictive.outline(problem, at)
        outline[:-1] *= per_day[at.signal]  # the last row has no unit
        for i, own in zip(chosen, np.hsplit(outline, np.cumsum(sizes[chosen])[:-1]), strict=True):
            rows.append(_summaries(grids[i] / day, own.reshape(len(own), n_signals, -1)))
    lengths = np.array([grid[-1] - grid[0] + record.period for grid in grids]) / day
    values = np.dstack([rows, panel.sums()[:, kinds.source] / lengths[:, None]])
    return pd.DataFrame(values.reshape(len(rows), -1), panel.subjects.rename("subject"), columns(record))


def columns(record: Record) -> list[str]:
    """The features' names."""
    return [f"{label}_{name}" for label in labels(record) for name in NAMES]


def units(record: Record) -> tuple[int, np.ndarray]:
    """The unit of time, and for each of the model's signals what puts a total's rate in that unit."""
    day = 1 if record.panel.timeline.kind == "numbers" else 86_400
    return day, np.where(record.kinds.summed, day, 1)


def _grids(record: Record) -> Iterator[np.ndarray]:
    """For each subject, even times over its record, and then the time of its last reading.

    They are even on its clock, which skips most of a very long gap. A single visit has no length, so its
    grid reaches on for one sampling period.
    """
    panel, spacing = record.panel, record.period
    clocks, edges = set_clocks(record.frame.clock, record.kinds.encode(panel)), panel.edges()[:, [0, -1]]
    for i, rows in enumerate(edges):
        times = np.unique(panel.where(slice(*rows)).extent)
        ends = times[[0, -1]] if len(times) else clocks.entry[[i, i]]
        first, last = clocks.read(np.full(2, i), ends)
        last = max(last, first + spacing)
        n_steps = np.clip(round((last - first) / spacing), _STEPS[0], max(len(times), _STEPS[1]))
        yield np.r_[clocks.times(i, np.linspace(first, last, n_steps + 1)), ends[1]]


def _summaries(time: np.ndarray, outline: np.ndarray) -> np.ndarray:
    """The (signal, name) features but the last, from a (row, signal, time) outline on one of the `_grids`."""
    latest, time, (curve, error, sd, score) = outline[0, :, -1], time[:-1], outline[..., :-1]
    time, level = time - time.mean(), curve.mean(1)
    trend = curve @ time / (time @ time)
    strays = curve - level[:, None] - np.outer(trend, time)
    spreads = np.sqrt(np.mean([score**2, strays**2 + sd**2, error**2], axis=2))
    return np.c_[level, curve[:, 0], latest, np.quantile(curve, [0.1, 0.9], axis=1).T, trend, spreads.T]


def labels(record: Record) -> list[str]:
    """Of the model's signals. An angle's are the sine and the cosine of its departure from the usual."""
    signals, turn = record.panel.signals, record.kinds.turn
    plain = [f"{label}_sine" if turn[j] else str(label) for j, label in enumerate(signals)]
    return plain + [f"{label}_cosine" for label in signals[turn > 0]]
