"""Predictions over windows, and inside the windows that were read.

A window's mean or total is that of the fine curve in the user's units, so it allows for transforms, bounds
and levels. Its sd comes from the filter's accumulators. The filter agrees with the windows that were read,
but for bounds and the cutting of cells, so each draw, and the mean, is then made to agree exactly.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaincinv, ndtri

from idlfm_jax import tuning
from idlfm_jax.auto import predictive
from idlfm_jax.auto.problem import Problem
from idlfm_jax.record import Record, Uncertainty
from idlfm_jax.tables import cells
from idlfm_jax.tables.cells import Cells
from idlfm_jax.tables.panel import Panel, joined
from idlfm_jax.tables.repeats import averaged

_DRAWN_VALUES = 2**24  # at a time, or 128 MB an array


class _Series(NamedTuple):
    """What is asked of one subject's signal. Each answer is `base + weight * the integral over its span`."""

    rows: np.ndarray  # of the queries
    spans: np.ndarray  # a running total's runs from a reading, which is its base
    base: np.ndarray
    top: np.ndarray  # a running total's next reading, or infinity
    weight: np.ndarray  # zero at a point, whose answer is the curve there
    cells: Cells
    read: Panel  # the windows to agree with
    floor: float
    ceiling: float


def summarize(
    problem: Problem,
    at: Panel,
    shares: list[float],
    *,
    noise: bool = True,
    unknown: Uncertainty | None = None,
) -> np.ndarray:
    """In rows, the mean, sd and quantiles for any queries. With no `shares`, a window has only its mean."""

    def fine(points: Panel) -> np.ndarray:
        return predictive.summarize(problem, points, shares, noise=noise, unknown=unknown)

    found, plans = _answers(problem.record, at, noise, fine)
    if not (shares and any(plan.weight.any() for plan in plans)):
        return found[:-1]
    rows, spans, base, top, weight = (
        np.concatenate([getattr(plan, name)[plan.weight != 0] for plan in plans])
        for name in ("rows", "spans", "base", "top", "weight")
    )
    limits = problem.record.support.bounds[:, at.signal[rows]]
    windows, sds = at.where(rows)._replace(time=spans.mean(1), span=spans), np.zeros(len(rows))
    if (lasts := windows.lengths > 0).any():
        sds[lasts] = predictive.window_sds(problem, windows.where(lasts), noise=noise)
    # The last row has added up how far the answer moves with the window's mean z-score.
    found[1, rows] = sds = sds * abs(found[-1, rows])
    low, high = base + np.sort(limits * np.where(lasts, weight * windows.lengths, 1e-300), axis=0)
    is_total = (kinds := problem.shared.kinds).summed[windows.signal]
    found[2:-1, rows] = _quantiles(found[0, rows], sds, low, is_total, shares).clip(
        low, np.minimum(high, top)
    )
    # A running total never falls, so neither may its quantiles from one time to the next.
    rows = np.flatnonzero(kinds.are("running")[kinds.source[at.signal]] & (at.lengths == 0))
    rows, bases = rows[np.argsort(at.time[rows], kind="stable")], np.zeros(len(at.time))
    for plan in plans:
        bases[plan.rows] = plan.spans[:, 0]
    found[2:-1, rows] = pd.DataFrame(found[2:-1, rows].T).groupby([at.series[rows], bases[rows]]).cummax().T
    return found[:-1]


def draw(
    problem: Problem, at: Panel, unknown: Uncertainty | None, n_draws: int, seed: int, *, noise: bool
) -> np.ndarray:
    """As `predictive.draw`, for any queries."""

    def fine(points: Panel) -> np.ndarray:
        return predictive.draw(problem, points, unknown, n_draws, seed, noise=noise)

    return _answers(problem.record, at, noise, fine, n_draws)[0]


def means(record: Record, at: Panel, curve: Callable[[Panel], np.ndarray]) -> np.ndarray:
    """Of any `curve` that is a function of points, over the queries' windows."""
    return _answers(record, at, False, lambda points: curve(points)[None])[0][0]


def _quantiles(
    mean: np.ndarray, sd: np.ndarray, floor: np.ndarray, is_total: np.ndarray, shares: list[float]
) -> np.ndarray:
    """Of a gamma distribution above the floor, which is normal if that is far away.

    A total's has a Tweedie distribution's skew, and so can reach the floor.
    """
    height = ((mean - floor) / np.where(is_total, tuning.TWEEDIE / 2, 1)).clip(1e-300, 1e4 * sd + 1e-300)
    shape = (height / (sd + 1e-300)).clip(1e-3) ** 2
    skewed = mean + height * (gammaincinv(shape, np.array(shares)[:, None]) / shape - 1)
    return np.where(np.isfinite(floor), skewed, mean + sd * ndtri(shares)[:, None])


def _answers(
    record: Record, at: Panel, noise: bool, fine: Callable[[Panel], np.ndarray], n_draws: int = 0
) -> tuple[np.ndarray, list[_Series]]:
    """From `fine` values at points, whose rows are draws or else begin with a mean. Also gives the plans."""
    if not (at.lengths.any() or record.kinds.windowed[at.signal].any()):
        return fine(at), []
    plans, found = _plans(record, at, noise), []
    sizes = np.array([len(plan.rows) + plan.cells.used.sum() for plan in plans])
    owners = np.array([at.subject[plan.rows[0]] for plan in plans])
    # A few subjects at a time, since draws of every cell could fill the memory.
    turns = (np.cumsum(sizes) - sizes)[np.searchsorted(owners, owners)] * max(n_draws, 1) // _DRAWN_VALUES
    for turn in np.unique(turns):
        some = [plans[k] for k in np.flatnonzero(turns == turn)]
        parts = [part for plan in some for part in _points(at, plan)]
        values = np.split(fine(joined(parts)), np.cumsum([len(part.time) for part in parts])[:-1], axis=1)
        for plan, *pair in zip(some, values[::2], values[1::2], strict=True):
            found.append(_combined(plan, *pair, drawn=n_draws > 0))
    return np.hstack(found)[:, np.argsort(np.concatenate([plan.rows for plan in plans]))], plans


def _plans(record: Record, at: Panel, noise: bool) -> list[_Series]:
    """One for each series that is asked about, in order."""
    kinds, order, plans = record.kinds, np.argsort(at.series, kind="stable"), []
    readings, given = averaged(kinds.encode(record.panel)), averaged(record.panel)
    edges, given_edges, extent = readings.edges(), given.edges(), at.extent
    for rows in np.split(order, np.flatnonzero(np.diff(at.series[order])) + 1):
        i, j, spans = at.subject[rows[0]], at.signal[rows[0]], extent[rows]
        kind, read = kinds.windows[kinds.source[j]], readings.where(slice(*edges[i, j : j + 2]))
        lengths, base, top = np.diff(spans)[:, 0], np.zeros(len(rows)), np.full(len(rows), np.inf)
        weight = (lengths > 0) / np.where((lengths > 0) & (kind not in ("total", "running")), lengths, 1)
        if kind == "running":
            points, levels = lengths == 0, given.where(slice(*given_edges[i, j : j + 2]))
            spans[points, 0], base[points], top[points] = _latest(levels, spans[points, 1], at.where(rows))
            weight, spans = np.where(spans[:, 0] <= spans[:, 1], 1.0, -1.0), np.sort(spans)
        # Only a running total must agree with readings that state an error, and without noise too.
        exact = noise & (np.ones(len(read.time), bool) if read.sd is None else read.sd == 0)
        read = read.where((read.lengths > 0) & (exact | (kind == "running")))
        grid = cells.covering(np.r_[spans[weight != 0], read.extent], record.period)
        plans.append(_Series(rows, spans, base, top, weight, grid, read, *record.support.bounds[:, j]))
    return plans


def _latest(levels: Panel, time: np.ndarray, at: Panel) -> tuple[np.ndarray, ...]:
    """The time and value of a running total's last reading up to each time, or else of its first.

    Also the next reading, unless there is none or it is a restart.
    """
    if len(levels.time):
        last = (np.searchsorted(levels.time, time, "right") - 1).clip(0)
        later = np.r_[levels.value, np.inf][np.searchsorted(levels.time, time)]
        return levels.time[last], levels.value[last], np.where(later < levels.value[last], np.inf, later)
    if len(time):
        warnings.warn(
            f"Subject {at.subjects[at.subject[0]]} has no reading of the running total "
            f"{at.signals[at.signal[0]]}, so that counts from zero at the first time that is asked for.",
            stacklevel=2,
        )
    return 0 * time + time.min(initial=np.inf), 0 * time, time + np.inf


def _points(at: Panel, plan: _Series) -> tuple[Panel, Panel]:
    """The middles of a series' cells, and the points asked for. One in a window that was read is its cell."""
    middles = plan.cells.middles
    first = at.where(plan.rows[:1].repeat(len(middles)))
    first = first._replace(time=middles, span=None, sd=None if at.sd is None else 0 * middles)
    points = at.where(plan.rows[plan.weight == 0])._replace(span=None)
    middle = np.r_[middles, 0][plan.cells.holding(points.time)]
    is_inside = cells.within(plan.read.extent, points.time)
    return first, points._replace(time=np.where(is_inside, middle, points.time))


def _combined(plan: _Series, on_cells: np.ndarray, at_points: np.ndarray, *, drawn: bool) -> np.ndarray:
    """The answers. Unless they are `drawn`, a window has only its mean, and the integral of the last row."""
    is_point, read = plan.weight == 0, plan.read
    values = slice(None) if drawn else np.r_[0, 2 : len(on_cells) - 1]  # the other rows are sds
    if len(read.time):
        curves = on_cells if drawn else on_cells[:1]
        gain, offset = plan.cells.agreeing(curves, read.extent, read.value, plan.floor)
        cell = plan.cells.holding(plan.spans[is_point, 0])
        scale, shift = np.where(cell < 0, 1, gain[:, cell]), np.where(cell < 0, 0, offset[:, cell])
        if not drawn:
            on_cells[-1], at_points[1] = gain[0] * on_cells[-1], scale[0] * at_points[1]
        on_cells[values] = (gain * on_cells[values] + offset).clip(plan.floor, plan.ceiling)
        at_points[values] = (scale * at_points[values] + shift).clip(plan.floor, plan.ceiling)
    found = np.empty((len(on_cells), len(plan.rows)))
    found[:, is_point] = at_points
    found[:, ~is_point] = plan.weight[~is_point] * plan.cells.totals(on_cells, plan.spans[~is_point])
    found[values] += plan.base
    return found
