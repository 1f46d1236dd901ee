"""One series' time, cut into short cells, over which a fine curve adds up to windows."""

from typing import NamedTuple

import numpy as np

from idlfm_jax import tuning
from idlfm_jax.tables.sizes import check_rows


class Cells(NamedTuple):
    """They lie between sorted `edges`. A curve is taken to be constant on each; values have them last."""

    edges: np.ndarray
    used: np.ndarray  # which lie in a window. Only those have values

    @property
    def middles(self) -> np.ndarray:
        """Of those in use."""
        return ((self.edges[:-1] + self.edges[1:]) / 2)[self.used]

    def totals(self, values: np.ndarray, spans: np.ndarray) -> np.ndarray:
        """The integrals over (window, 2) spans whose ends are edges."""
        sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
        np.cumsum(values * np.diff(self.edges)[self.used], axis=-1, out=sums[..., 1:])
        first, stop = self.before(spans).T
        return sums[..., stop] - sums[..., first]

    def agreeing(
        self, values: np.ndarray, spans: np.ndarray, means: np.ndarray, floor: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gain and the offset of each cell, with which its windows have these means.

        What a window misses is spread evenly over it, or above a `floor` in proportion, so that no value
        falls below that. Where windows overlap, a cell takes the mean of what they ask, and they ask again.
        """
        (first, stop), gain, offset = self.before(spans).T, np.ones(values.shape), np.zeros(values.shape)

        def spread(of_windows: np.ndarray) -> np.ndarray:
            steps = np.zeros((values.shape[-1] + 1, *of_windows.shape[:-1]))
            np.add.at(steps, first, of_windows.T)
            np.subtract.at(steps, stop, of_windows.T)
            return steps.cumsum(0)[:-1].T

        depth = spread(np.ones(len(means)))
        for _ in range(1 if depth.max(initial=0) < 2 else tuning.AGREEING_ROUNDS):
            found = self.totals(gain * values + offset, spans) / np.diff(spans)[:, 0]
            ratio = np.ones(found.shape)
            if np.isfinite(floor):  # a curve that lies on the floor has no shape to scale
                height = found - floor + (means - found).clip(0) / 100
                np.divide(means - floor, height, out=ratio, where=height > 0)
            scale, shift = (
                spread(x) / depth.clip(1) * (depth > 0) for x in (ratio - 1, means - ratio * found)
            )
            gain, offset = gain * (1 + scale).clip(0), offset * (1 + scale).clip(0) + shift
        return gain, offset

    def holding(self, time: np.ndarray) -> np.ndarray:
        """Which of the cells in use holds each time, or -1."""
        places = np.where(self.used, np.cumsum(self.used) - 1, -1)
        return np.r_[-1, places, -1][np.searchsorted(self.edges, time, "right")]

    def before(self, time: np.ndarray) -> np.ndarray:
        """How many cells in use lie before these edges."""
        return np.r_[0, np.cumsum(self.used)][np.searchsorted(self.edges, time)]


def covering(spans: np.ndarray, step: float) -> Cells:
    """Cells for (window, 2) spans, cut at their ends and at the multiples of `step`."""
    stretches = merged(spans) / step
    check_rows(np.diff(stretches).sum())
    grid = [np.arange(np.ceil(start + 1e-6), stop - 1e-6) * step for start, stop in stretches]
    edges = np.unique(np.concatenate([spans.ravel(), *grid]))
    return Cells(edges, within(spans, edges[:-1]))


def merged(spans: np.ndarray, gap: float = 0) -> np.ndarray:
    """The runs of (window, 2) spans with no longer break than `gap`, as rows (start, stop)."""
    starts, stops = np.sort(spans, axis=0).T
    apart = np.r_[starts, np.inf] - np.r_[-np.inf, stops] > gap
    return np.c_[starts[apart[:-1]], stops[apart[1:]]]


def within(spans: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Which times lie in any of the (window, 2) spans, each of which holds its start and not its end."""
    starts, stops = np.sort(spans, axis=0).T
    return np.searchsorted(starts, time, "right") > np.searchsorted(stops, time, "right")
