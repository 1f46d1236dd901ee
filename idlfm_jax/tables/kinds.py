"""Readings that are not plain points, and how each becomes what the model takes: a mean over a window.

A total is its window's mean rate. A running total is the totals between its readings. An angle is two
signals: the sine of its departure from the usual direction, and the cosine, which comes after all others.
"""

import numbers
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from idlfm_jax.tables.clock import window_lengths
from idlfm_jax.tables.panel import Panel, in_order, joined, lookup
from idlfm_jax.tables.quantiles import quantile
from idlfm_jax.tables.repeats import averaged

WINDOWS = ("mean", "total", "running")


class Kinds(NamedTuple):
    """Of each of the user's signals."""

    windows: tuple[str, ...]  # one of `WINDOWS`, or empty for points
    length: np.ndarray  # of a usual window, or zero
    turn: np.ndarray  # an angle's full circle, or zero
    heading: np.ndarray  # an angle's usual direction
    lowest: np.ndarray  # from which an angle's values run
    sd: np.ndarray  # the usual stated error, or zero
    column: str | None  # of the stated errors

    def are(self, *windows: str) -> np.ndarray:
        """Which signals have one of these `WINDOWS`."""
        return np.isin(self.windows, windows)

    @property
    def source(self) -> np.ndarray:
        """The user's signal behind each of the model's."""
        return np.r_[np.arange(len(self.turn)), np.flatnonzero(self.turn)]

    @property
    def windowed(self) -> np.ndarray:
        """Which of the model's signals are read over windows."""
        return self.are(*WINDOWS)[self.source]

    @property
    def summed(self) -> np.ndarray:
        """Which of the model's signals are the rates of totals."""
        return self.are("total", "running")[self.source]

    @property
    def linear(self) -> np.ndarray:
        """Which of the model's signals must keep their scale, since a transform would not commute."""
        return self.windowed | (self.turn > 0)[self.source]

    def encode(self, panel: Panel) -> Panel:
        """The readings as the model takes them. A window's `time` is its middle."""
        if self.column:
            panel = panel._replace(sd=self.errors(panel))
        if self.are("running").any():
            panel = _differences(panel, self.are("running"))
        if panel.span is not None:
            per = np.where(self.are("total", "running")[panel.signal], panel.lengths, 1)
            sd = None if panel.sd is None else panel.sd / per
            panel = in_order(panel._replace(time=panel.span.mean(1), value=panel.value / per, sd=sd))
        return in_order(self.components(panel)) if self.turn.any() else panel

    def errors(self, panel: Panel) -> np.ndarray:
        """Each row's stated error, or else its signal's usual one."""
        usual = self.sd[panel.signal]
        return usual if panel.sd is None else np.where(np.isnan(panel.sd), usual, panel.sd)

    def components(self, panel: Panel) -> Panel:
        """With a sine in the place of each angle, and the cosines as further rows of further signals."""
        rows, angles = np.flatnonzero(self.turn[panel.signal]), np.flatnonzero(self.turn)
        mine, signal = panel.where(rows), panel.signal[rows]
        angle = 2 * np.pi * (mine.value - self.heading[signal]) / self.turn[signal]
        cosines = mine._replace(signal=len(self.turn) + np.searchsorted(angles, signal), value=np.cos(angle))
        labels = [*panel.signals, *(f"the cosine of {label}" for label in panel.signals[angles])]
        both = joined([panel, cosines])._replace(signals=pd.Index(labels, tupleize_cols=False))
        both.value[rows] = np.sin(angle)
        if both.sd is not None:
            slopes = abs(np.array([np.cos(angle), np.sin(angle)])) * 2 * np.pi / self.turn[signal]
            both.sd[np.r_[rows, len(panel.time) + np.arange(len(rows))]] *= slopes.ravel()
        return both


def plain(n_signals: int) -> Kinds:
    """Of signals that are all read at points."""
    zeros = np.zeros(n_signals)
    return Kinds(("",) * n_signals, zeros, zeros, zeros, zeros, zeros, None)


def learn(panel: Panel, windows: Mapping | None, circular: Mapping | None, column: str | None) -> Kinds:
    """What the arguments of `fit` state, with the usual directions and errors of these readings."""
    named, turn = [""] * len(panel.signals), np.zeros(len(panel.signals))
    for label, kind in (windows or {}).items():
        named[lookup(panel.signals, [label], "signal in windows")[0]] = kind
    for label, size in (circular or {}).items():
        turn[j := lookup(panel.signals, [label], "signal in circular")[0]] = size
        if named[j] in ("total", "running"):
            raise ValueError(f"{label!r} is in circular, so its windows can be means but not totals.")
    heading, lowest, sd = np.zeros((3, len(turn)))
    for j in np.flatnonzero(turn):
        angles = panel.value[panel.signal == j]
        heading[j] = np.angle(np.exp(2j * np.pi * angles / turn[j]).sum()) * turn[j] / (2 * np.pi)
        lowest[j] = -turn[j] / 2 * (angles < 0).any()
    for j, errors in enumerate([] if panel.sd is None else panel.by_signal(panel.sd)):
        if len(errors := errors[errors >= 0]):  # a few huge ones may only mean "ignore this"
            sd[j] = np.sqrt(np.mean(errors.clip(0, quantile(errors, 0.75)) ** 2))
    kinds = Kinds(tuple(named), 0 * turn, turn, heading, lowest, sd, column)
    return kinds._replace(length=window_lengths(kinds.encode(panel))[: len(turn)])


def check_options(windows: Any, circular: Any, sd: Any) -> None:
    """Raise unless these arguments of `fit` have the right form."""
    if windows is not None and not (
        isinstance(windows, Mapping) and all(isinstance(x, str) and x in WINDOWS for x in windows.values())
    ):
        raise ValueError(
            f"windows must map signals to one of {WINDOWS}, as in {{'steps': 'total'}}; got {windows!r}."
        )
    if circular is not None and not (
        isinstance(circular, Mapping)
        and all(
            isinstance(x, numbers.Real) and 0 < float(x) < np.inf and x is not True for x in circular.values()
        )
    ):
        raise ValueError(
            f"circular must map signals to a full turn, as in {{'wind': 360}}; got {circular!r}."
        )
    if sd is not None and (not isinstance(sd, str) or sd in ("subject", "signal", "time", "end", "value")):
        raise ValueError(f"sd must name the table's column of stated errors, as in sd='error'; got {sd!r}.")


def warn_of_restarts(panel: Panel, kinds: Kinds) -> None:
    """Name a running total that falls."""
    running = averaged(panel.where(kinds.are("running")[panel.signal]))
    if len(falls := np.flatnonzero(running.changes < 0)):
        warnings.warn(
            f"A running total falls {len(falls)} time(s), first to {running.describe(falls[0])}. "
            "Each fall is taken for a restart, so what was added since the reading before is unknown.",
            stacklevel=2,
        )


def _differences(panel: Panel, running: np.ndarray) -> Panel:
    """With running totals as the totals between their readings. A fall is a restart, and gives none."""
    levels = averaged(panel.where(running[panel.signal]))
    rows = np.flatnonzero(levels.follows & (levels.changes >= 0))
    before, after = levels.where(rows - 1), levels.where(rows)
    totals = before._replace(value=after.value - before.value, span=np.c_[before.time, after.time])
    if before.sd is not None and after.sd is not None:
        totals = totals._replace(sd=np.hypot(before.sd, after.sd))
    return joined([panel.where(~running[panel.signal]), totals])
