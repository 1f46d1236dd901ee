"""Predictions over windows, and inside the windows that were read.

A window's mean or total is that of the fine curve in the user's units, so it allows for transforms, bounds
and levels. Its interval comes from draws of that curve. A window that was read is the mean of the fine
signal, noise and all, so each draw, and the mean, is made to agree with it.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from idlfm_jax import tuning
from idlfm_jax.auto import predictive
from idlfm_jax.auto.uncertainty import Uncertainty
from idlfm_jax.record import Record
from idlfm_jax.tables import cells
from idlfm_jax.tables.cells import Cells
from idlfm_jax.tables.panel import Panel, joined
from idlfm_jax.tables.repeats import averaged


class _Series(NamedTuple):
    """What is asked of one subject's signal. Each answer is `base + weight * the integral over its span`."""

    rows: np.ndarray  # of the queries
    spans: np.ndarray  # a running total's runs from a reading, which is its base
    base: np.ndarray
    weight: np.ndarray  # zero at a point, whose answer is the curve there
    cells: Cells
    read: Panel  # the windows to agree with
    floor: float
    ceiling: float


def summarize(
    record: Record, at: Panel, shares: list[float], unknown: Uncertainty | None = None
) -> np.ndarray:
    """As `predictive.summarize`, for any queries."""

    def fine(record: Record, points: Panel, _inside: np.ndarray, pinned: np.ndarray) -> np.ndarray:
        return predictive.summarize(record, points, shares, unknown, pinned)

    found = _answers(record, at, not unknown, fine)
    rows = np.flatnonzero((at.lengths > 0) | record.kinds.are("running")[record.kinds.source[at.signal]])
    if len(rows) and shares:
        draws = draw(record, at.where(rows), unknown, tuning.WINDOW_DRAWS, 0, not unknown)
        found[1:, rows] = draws.std(0, ddof=1), *np.quantile(draws, shares, axis=0, method="weibull")
    return found


def draw(
    record: Record, at: Panel, unknown: Uncertainty | None, n_draws: int, seed: int, noise: bool
) -> np.ndarray:
    """As `predictive.draw`, for any queries."""

    def fine(record: Record, points: Panel, inside: np.ndarray, _pinned: np.ndarray) -> np.ndarray:
        return predictive.draw(record, points, unknown, n_draws, seed, noise, inside)

    return _answers(record, at, noise, fine, n_draws)


def means(record: Record, at: Panel, curve: Callable[[Record, Panel], np.ndarray]) -> np.ndarray:
    """Of any `curve` that is a function of points, over the queries' windows."""
    return _answers(record, at, False, lambda part, points, *_: curve(part, points)[None])[0]


def _answers(
    record: Record,
    at: Panel,
    noise: bool,
    fine: Callable[[Record, Panel, np.ndarray, np.ndarray], np.ndarray],
    n_draws: int = 0,
) -> np.ndarray:
    """From `fine` values at points. Their rows are draws, or else a mean, an sd and quantiles.

    It is told which points lie inside any window, and which in one that was read.
    """
    windowed = record.kinds.are("mean", "total", "running")[record.kinds.source]
    if not (at.lengths.any() or windowed[at.signal].any()):
        return fine(record, at, *np.zeros((2, len(at.time)), bool))
    plans, found = _plans(record, at, noise), []
    sizes = np.array([len(plan.rows) + plan.cells.used.sum() for plan in plans])
    owners = np.array([at.subject[plan.rows[0]] for plan in plans])
    # A few subjects at a time, since draws of every cell could fill the memory.
    earlier = (np.cumsum(sizes) - sizes)[np.searchsorted(owners, owners)]
    turns = earlier * max(n_draws, 1) // tuning.DRAWN_VALUES
    for turn in np.unique(turns):
        some, chosen = [plans[k] for k in np.flatnonzero(turns == turn)], np.unique(owners[turns == turn])
        parts = [part for plan in some for part in _points(at, plan)]
        points, counts = joined(parts).only(chosen), [len(part.time) for part in parts]
        inside = windowed[points.signal] | np.repeat(np.arange(len(parts)) % 2 == 0, counts)
        pinned = np.concatenate([cells.within(some[k // 2].read.extent, x.time) for k, x in enumerate(parts)])
        values = np.split(fine(record.only(chosen), points, inside, pinned), np.cumsum(counts)[:-1], axis=1)
        for plan, *pair in zip(some, values[::2], values[1::2], strict=True):
            found.append(_combined(plan, *pair, drawn=n_draws > 0))
    return np.hstack(found)[:, np.argsort(np.concatenate([plan.rows for plan in plans]))]


def _plans(record: Record, at: Panel, noise: bool) -> list[_Series]:
    """One for each series that is asked about, in order."""
    kinds, order, plans = record.kinds, np.argsort(at.series, kind="stable"), []
    readings, given = averaged(kinds.encode(record.panel)), averaged(record.panel)
    edges, given_edges, extent = readings.edges(), given.edges(), at.extent
    for rows in np.split(order, np.flatnonzero(np.diff(at.series[order])) + 1):
        i, j, spans = at.subject[rows[0]], at.signal[rows[0]], extent[rows]
        kind, read = kinds.windows[kinds.source[j]], readings.where(slice(*edges[i, j : j + 2]))
        lengths, base = np.diff(spans)[:, 0], np.zeros(len(rows))
        weight = (lengths > 0) / np.where((lengths > 0) & (kind not in ("total", "running")), lengths, 1)
        if kind == "running":
            points, levels = lengths == 0, given.where(slice(*given_edges[i, j : j + 2]))
            spans[points, 0], base[points] = _latest(levels, spans[points, 1], at.where(rows))
            weight, spans = np.where(spans[:, 0] <= spans[:, 1], 1.0, -1.0), np.sort(spans)
        # Only a running total must agree with readings that state an error, and without noise too.
        exact = noise & (np.ones(len(read.time), bool) if read.sd is None else read.sd == 0)
        read = read.where((read.lengths > 0) & (exact | (kind == "running")))
        grid = cells.covering(np.r_[spans[weight != 0], read.extent], record.frame.basis.spacing)
        plans.append(_Series(rows, spans, base, weight, grid, read, *record.support.bounds[:, j]))
    return plans


def _latest(levels: Panel, time: np.ndarray, at: Panel) -> tuple[np.ndarray, np.ndarray]:
    """The time and value of a running total's last reading up to each time, or else of its first."""
    if len(levels.time):
        last = (np.searchsorted(levels.time, time, "right") - 1).clip(0)
        return levels.time[last], levels.value[last]
    if len(time):
        warnings.warn(
            f"Subject {at.subjects[at.subject[0]]} has no reading of the running total "
            f"{at.signals[at.signal[0]]}, so that counts from zero at the first time that is asked for.",
            stacklevel=2,
        )
    return 0 * time + time.min(initial=np.inf), 0 * time


def _points(at: Panel, plan: _Series) -> tuple[Panel, Panel]:
    """The middles of a series' cells, and the points that are asked for."""
    middles = plan.cells.middles
    first = at.where(plan.rows[:1].repeat(len(middles)))
    first = first._replace(time=middles, span=None, sd=None if at.sd is None else 0 * middles)
    return first, at.where(plan.rows[plan.weight == 0])._replace(span=None)


def _combined(plan: _Series, on_cells: np.ndarray, at_points: np.ndarray, *, drawn: bool) -> np.ndarray:
    """The answers. Unless they are `drawn`, only the first row, the mean, is right for a window."""
    is_point, read = plan.weight == 0, plan.read
    if len(read.time):
        gain, offset = plan.cells.agreeing(
            on_cells if drawn else on_cells[:1], read.extent, read.value, plan.floor
        )
        cell, sd = plan.cells.holding(plan.spans[is_point, 0]), at_points[1:2]
        scale, shift = np.where(cell < 0, 1, gain[:, cell]), np.where(cell < 0, 0, offset[:, cell])
        on_cells, at_points = (
            x.clip(plan.floor, plan.ceiling) for x in (gain * on_cells + offset, scale * at_points + shift)
        )
        if not drawn:
            at_points[1:2] = scale * sd
    found = np.empty((len(on_cells), len(plan.rows)))
    found[:, is_point] = at_points
    found[:, ~is_point] = plan.weight[~is_point] * plan.cells.totals(on_cells, plan.spans[~is_point])
    return plan.base + found
