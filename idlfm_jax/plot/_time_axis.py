"""A time axis in the user's kind of time, on which very long gaps are drawn short."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes

from idlfm_jax.api import arguments
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.timeline import Timeline

_MOST_CUTS, _CURVE_POINTS = 5, 2000


class View(NamedTuple):
    """The stretches of time to show, as rows (start, stop). The gaps between them are drawn short."""

    timeline: Timeline
    stretches: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        """Each stretch's part of the width. Even a lone reading gets enough for a label."""
        lengths = np.diff(self.stretches)[:, 0]
        widths = np.maximum(lengths / lengths.sum(), 0.1)
        return widths / widths.sum()

    def meets(self, spans: np.ndarray) -> np.ndarray:
        return (spans[:, 1] >= self.stretches[0, 0]) & (spans[:, 0] <= self.stretches[-1, 1])

    def grid(self) -> np.ndarray:
        sizes = np.round(self.shares * _CURVE_POINTS).astype(int)
        return np.concatenate([np.linspace(a, b, n) for (a, b), n in zip(self.stretches, sizes, strict=True)])

    def x(self, times: np.ndarray) -> np.ndarray:
        """Times in Matplotlib's units; durations in hours."""
        if self.timeline.kind.startswith("datetimes"):
            return times / 86400 + dates.date2num(np.datetime64(0, "s"))
        return times / 3600 if self.timeline.kind == "durations" else times

    def broken(self, times: np.ndarray, *curves: Any) -> list[np.ndarray]:
        """x and the curves, with the pen lifted between stretches."""
        cuts = np.searchsorted(times, self.stretches[1:, 0])
        return [np.insert(np.asarray(values, float), cuts, np.nan) for values in (self.x(times), *curves)]

    def dress(self, ax: Axes) -> None:
        """Set the limits, scale and ticks of the time axis."""
        edges, dated = self.x(self.stretches), self.timeline.kind.startswith("datetimes")
        ax.spines[["top", "right"]].set_visible(False)
        if dated:
            ax.xaxis_date(self.timeline.zone)
            locator = dates.AutoDateLocator(self.timeline.zone)
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, self.timeline.zone))
        else:
            ax.set_xlabel("hours" if self.timeline.kind == "durations" else "time")
        if len(edges) > 1:
            self._shorten_gaps(ax, edges, dated)
        ax.set_xlim(edges[0, 0], edges[-1, 1])

    def _shorten_gaps(self, ax: Axes, edges: np.ndarray, dated: bool) -> None:
        ends = np.cumsum(self.shares + 0.02)
        real, drawn = edges.ravel(), np.c_[ends - self.shares, ends].ravel()
        ax.set_xscale(
            "function", functions=(lambda x: np.interp(x, real, drawn), lambda x: np.interp(x, drawn, real))
        )
        for start, stop in real[1:-1].reshape(-1, 2):
            ax.axvspan(start, stop, fc="white", ec="0.7", hatch="////", lw=0, zorder=2.5)
        # Evenly spread inside each stretch, so that labels on either side of a gap cannot collide.
        counts = np.maximum(np.round(7 * self.shares), 1)
        spots = [
            a + (b - a) * (np.arange(n) + 0.5) / n for (a, b), n in zip(self.stretches, counts, strict=True)
        ]
        step = np.diff(self.stretches)[:, 0] / counts / 2
        units = np.array([1e-3, 1, 60, 3600, 86400]) if dated else 10.0 ** np.arange(-9, 19)
        unit = units[np.maximum(np.searchsorted(units, step) - 1, 0)]
        ticks = np.concatenate([np.round(t / u) * u for t, u in zip(spots, unit, strict=True)])
        style = "%Y-%m-%d\n%H:%M" + ":%S" * bool((ticks % 60).any())
        labels = (
            self.timeline.decode(ticks).strftime(style) if dated else [f"{t:.10g}" for t in self.x(ticks)]
        )
        ax.set_xticks(self.x(ticks), list(labels))


def view(own: Panel, between: tuple | None) -> View:
    if between is not None and (isinstance(between, str) or np.shape(between) != (2,)):
        raise ValueError(f"between must be a pair (start, stop), not {between!r}.")
    start, stop = (None if end is None else _instant(end, own.timeline) for end in between or (None, None))
    times = np.unique(np.r_[own.extent.ravel(), [end for end in (start, stop) if end is not None]])
    if not len(times):
        raise ValueError(f"Subject {own.subjects[0]} has no readings. Give a range with between=.")
    times = times[
        (times >= (-np.inf if start is None else start)) & (times <= (np.inf if stop is None else stop))
    ]
    if between is not None and len(times) < 2:
        raise ValueError(f"between={between!r} is empty: it must start before it stops.")
    gaps = np.diff(times)
    margin = np.median(gaps) / 2 if len(gaps) else 1.0
    stretches = stretches_of(times) + np.array([-margin, margin])
    return View(own.timeline, stretches.clip(start, np.inf if stop is None else stop))


def stretches_of(times: np.ndarray) -> np.ndarray:
    """Sorted, distinct times as rows (start, stop), cut at the few gaps that would dwarf the rest."""
    gaps = np.diff(times)
    longest = np.argsort(-gaps)[:_MOST_CUTS]
    rest = times[-1] - times[0] - np.cumsum(gaps[longest])
    dwarfs = gaps[longest] > np.maximum(rest / 2, 50 * np.median(gaps) if len(gaps) else 0)
    cuts = np.sort(longest[: np.flatnonzero(dwarfs).max(initial=-1) + 1])
    return np.c_[times[np.r_[0, cuts + 1]], times[np.r_[cuts, -1]]]


def _instant(time: Any, timeline: Timeline) -> float:
    """One end of a range. A datetime without a zone is taken to be in the data's."""
    if isinstance(time, str) and timeline.kind == "durations":
        time = pd.Timedelta(time)
    elif timeline.kind.startswith("datetimes") and not pd.api.types.is_number(time):
        time = pd.Timestamp(time)
        time = time if time.tz else time.tz_localize(timeline.zone, True, "shift_forward")
    return float(timeline.encode(arguments.parsed([time]), timeline)[1][0])
