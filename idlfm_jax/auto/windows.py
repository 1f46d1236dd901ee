"""Windows, as the cells that flow into the filter's accumulators, and the accumulator that each one reads."""

import heapq
from typing import NamedTuple

import numpy as np

from idlfm_jax.tables import cells, sizes
from idlfm_jax.tables.panel import Panel

MOST_CELLS = 512  # of a usual window, and about as many times that are learned from in one
MAX_OPEN = 128  # windows that were read and overlap; a step's cost is quadratic in them


class Plan(NamedTuple):
    """Windows of one flow and subject that start together share a sum, which they read as it grows."""

    accumulator: np.ndarray  # of each window
    cells: Panel  # their middles. `signal` holds the flow, and `value` the length
    cell: np.ndarray  # these three have an entry for each cell of each sum
    into: np.ndarray  # the accumulator
    opens: np.ndarray  # whether it is the sum's first cell


def plan(windows: Panel, period: float) -> Plan:
    """For windows whose `signal` holds their flow. Cells are cut at their ends and at each `period`."""
    keys = np.c_[windows.subject, windows.signal, windows.extent[:, 0]]
    starts, sums = np.unique(keys, axis=0, return_inverse=True)
    subject, flow, stops = *starts[:, :2].T.astype(int), np.full(len(starts), -np.inf)
    np.maximum.at(stops, sums, windows.extent[:, 1])
    spans = np.c_[starts[:, 2], stops]
    accumulator = _assigned(subject, spans)

    series = np.cumsum(np.diff(subject, prepend=-1) | np.diff(flow, prepend=-1) != 0)
    found, ranges, n_cells = [np.zeros((4, 0))], np.zeros((len(spans), 2), int), 0
    for k in range(1, series.max(initial=0) + 1):
        mine, read = (slice(*np.searchsorted(series, [k, k + 1])), series[sums] == k)
        grid = cells.covering(windows.extent[read], period)
        ranges[mine] = n_cells + grid.before(spans[mine])
        owner = np.broadcast_arrays(subject[mine][0], flow[mine][0], grid.middles)
        found.append(np.array([*owner, np.diff(grid.edges)[grid.used]]))
        n_cells += len(grid.middles)
    owner, signal, middle, length = np.hstack(found)
    counts = np.diff(ranges)[:, 0]
    offsets = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    middles = Panel(*windows[:3], owner.astype(int), signal.astype(int), middle, length)
    cell = ranges[:, 0].repeat(counts) + offsets
    return Plan(accumulator[sums], middles, cell, accumulator.repeat(counts), offsets == 0)


def depths(windows: Panel) -> np.ndarray:
    """For each window, about how many of its subject's that started at other times are open as it starts."""
    keys = np.c_[windows.subject, windows.signal, windows.extent[:, 0]]
    _, first, sums = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return _assigned(windows.subject[first], windows.extent[first])[sums]


def check(readings: Panel, period: float) -> None:
    """Refuse readings of which too many overlap, or which would make too long a stream."""
    sizes.check_points(readings, period)
    windows = readings.where(readings.lengths > 0)
    if (depth := depths(windows)).max(initial=0) >= MAX_OPEN:
        raise ValueError(
            f"More than {MAX_OPEN} windows overlap, as at {windows.describe(int(depth.argmax()))}. "
            "Keep only every so many of a rolling window's readings: its neighbours say much the same."
        )


def _assigned(subject: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """For each span the lowest number that no open span of its subject has."""
    found, last = np.zeros(len(subject), int), -1
    busy: list[tuple[float, int]] = []
    free: list[int] = []
    order = np.lexsort((spans[:, 0], subject))
    for k, owner, (start, stop) in zip(order, subject[order].tolist(), spans[order].tolist(), strict=True):
        if owner != last:
            busy, free, last = [], [], owner
        while busy and busy[0][0] <= start:
            heapq.heappush(free, heapq.heappop(busy)[1])
        found[k] = number = heapq.heappop(free) if free else len(busy)
        heapq.heappush(busy, (stop, number))
    return found
