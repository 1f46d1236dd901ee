"""The functions of time that population curves, and subjects' departures from them, are made of."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from idlfm_jax import tuning
from idlfm_jax.tables.panel import Panel

_LINE_SPANS = 10
_DAY = 86_400.0
_YEAR = 365.2425 * _DAY
_DAYS = (24.0, 1440.0, _DAY, 1000 * _DAY)  # plain numbers may be hours, minutes, s or ms


class Terms(NamedTuple):
    """In order: one, a line, a sine and a cosine for each of `periods`, and `n_bends` slow cosines.

    The line and the bends follow the time since a subject's entry. If subjects enter at different times, they
    come again on the table's own time axis, and the fit finds which of the two clocks matters.
    """

    span: float  # the line runs from -1 to 1, and the bends turn, while a subject's clock runs up to this
    periods: np.ndarray
    zone: str | None  # the waves follow the wall clock there
    n_bends: int
    calendar: np.ndarray | None = None  # the start and the span on the table's time axis
    margin: float = 0.0  # the bends begin this share of the span early, which leaves the first slope free

    @property
    def size(self) -> int:
        """The number of terms."""
        return 1 + 2 * len(self.periods) + (1 + self.n_bends) * (1 if self.calendar is None else 2)

    @property
    def waves(self) -> slice:
        """Where the waves stand among the terms."""
        return slice(2, 2 + 2 * len(self.periods))

    def cycles(self) -> tuple[np.ndarray, np.ndarray]:
        """For each period, the number of its cycle, and which harmonic of that it is."""
        cycle = np.cumsum(np.diff(self.periods, prepend=0) > 0) - 1
        return cycle, self.periods[np.searchsorted(cycle, cycle)] / self.periods

    def at(self, time: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
        """The (point, term) values at these times, which lie so long after their records' starts."""
        found, n = np.ones((len(time), self.size)), self.waves.stop + self.n_bends
        found[:, 1], found[:, self.waves.stop : n] = (
            line(elapsed / self.span),
            self._bends(elapsed / self.span),
        )
        found[:, self.waves] = waves(time, self.periods, self.zone)
        if self.calendar is not None:
            share = (time - self.calendar[0]) / self.calendar[1]
            found[:, n], found[:, n + 1 :] = line(share), self._bends(share)
        return found

    def _bends(self, share: np.ndarray) -> np.ndarray:
        """At shares of a span. They end level, so the line has the last slope, and carries that on."""
        codes, distinct = pd.factorize((share.clip(0, 1) + self.margin) / (1 + self.margin))
        orders = np.arange(1, self.n_bends + 1)
        return (np.cos(np.pi * orders * distinct[:, None]) / orders).take(codes, 0)


def line(share: np.ndarray) -> np.ndarray:
    """From -1 to 1 over a span. It holds its value a few spans further out."""
    return 2 * share.clip(-_LINE_SPANS, 1 + _LINE_SPANS) - 1


def waves(time: np.ndarray, periods: np.ndarray, zone: str | None) -> np.ndarray:
    """The (point, wave) sine and cosine for each period."""
    # Signals are often read together, and a cosine costs more than finding that out.
    codes, distinct = pd.factorize(time)
    turns = _wall_clock(distinct, zone)[:, None] / periods
    angles = 2 * np.pi * (turns - np.floor(turns))
    both = np.stack([np.sin(angles), np.cos(angles)], axis=2)
    return both.reshape(len(distinct), 2 * len(periods)).take(codes, 0)


def _wall_clock(time: np.ndarray, zone: str | None) -> np.ndarray:
    """Seconds since 1970 as the clocks of a time zone count them."""
    if zone is None:
        return time
    instants = pd.to_datetime(time.clip(0, 2**32).astype(np.int64), unit="s", utc=True)
    offsets = instants.tz_convert(zone).tz_localize(None) - instants.tz_localize(None)
    return time + offsets.total_seconds().to_numpy()


def cycles(panel: Panel, period: float, span: float, stated: np.ndarray | None) -> np.ndarray:
    """The periods of the waves: of the `stated` cycles, or else of a day, a week and a year.

    Each is tried if readings fall at different times of it. A `span` is the length of a usual record.
    """
    if stated is not None:
        return _harmonics(stated, period, np.zeros(0))
    if panel.timeline.kind == "numbers":
        days, longer = (
            [day for day in _DAYS if 6 * period <= day <= span / 1.5] + [1.0] * bool(span > 1.5),
            [],
        )
    else:
        has_weeks = period <= 1.5 * _DAY and span >= tuning.WEEKS * 7 * _DAY
        days, longer = [_DAY], [7 * _DAY] * bool(has_weeks) + [_YEAR] * bool(np.ptp(panel.time) >= _YEAR)
    times = _wall_clock(pd.unique(panel.time), panel.timeline.zone)

    def visited(lengths: list[float]) -> np.ndarray:
        return np.array([x for x in lengths if abs(np.exp(2j * np.pi * (times % x) / x).mean()) < 0.99])

    daily = visited(days)[:, None] / np.arange(1, tuning.HARMONICS + 1)
    return _harmonics(visited(longer), period, daily.ravel())


def _harmonics(lengths: np.ndarray, period: float, known: np.ndarray) -> np.ndarray:
    """The `known` periods, then these cycles' waves that are new, and that readings can tell apart."""
    for length in np.sort(lengths):
        # Beside a shorter cycle, a long one is often a square wave, as a weekend is, and that takes more.
        count = np.clip(length // (2 * period), 1, tuning.HARMONICS * (1 + bool(len(known))))
        new = length / np.arange(1, count + 1)
        known = np.r_[known, new[~np.isclose(new[:, None], known, atol=0).any(1)]]
    return known
