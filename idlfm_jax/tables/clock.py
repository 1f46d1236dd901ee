"""Each subject's own clock, which starts near its first reading and skips most of any very long gap.

So subjects recorded years apart, or one subject's distant visits, cost no more than continuous records.
"""

import warnings
from typing import NamedTuple

import numpy as np

from idlfm_jax import tuning
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.quantiles import quantile, quantiles


class ClockRule(NamedTuple):
    """What all clocks share. Subjects that start between `origin` and `latest_start` count from `origin`."""

    origin: float
    latest_start: float
    longest_gap: float
    fixed_span: float | None = None  # the length of the user's time_range
    beat: float = 0.0  # a clock starts so that readings this far apart fall at `phase` of a beat
    phase: float = 0.0
    open_ended: bool = False  # whether readings may lie outside the fixed span


class Clocks(NamedTuple):
    """Stretches of readings with no long gap, sorted by subject and time."""

    subject: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    shown: np.ndarray  # what the subject's clock shows at `start`
    spans: np.ndarray  # per subject, what it shows at the end
    entry: np.ndarray  # per subject, the time of its first reading, or the start of a fixed span

    def read(self, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
        """What each subject's clock shows at each time. It stands still in the middle of a long gap."""
        if len(self.subject) == len(self.spans):
            return time - self.start[subject]
        # Complex numbers sort by their real part first, which gives a search on two keys.
        found = np.searchsorted(self.subject + 1j * self.start, subject + 1j * time, "right") - 1
        this = np.maximum(found, np.searchsorted(self.subject, subject))
        after = np.minimum(this + 1, len(self.subject) - 1)
        forwards = self.shown[this] + (time - self.start[this])
        backwards = self.shown[after] + (time - self.start[after])
        middle = (self.shown[this] + (self.stop[this] - self.start[this]) + self.shown[after]) / 2
        followed = (after > this) & (self.subject[after] == subject)
        return np.where(followed, np.maximum(np.minimum(forwards, middle), backwards), forwards)

    def times(self, subject: int, shown: np.ndarray) -> np.ndarray:
        """Undo `read` for one subject."""
        mine = slice(*np.searchsorted(self.subject, [subject, subject + 1]))
        stretch = np.maximum(np.searchsorted(self.shown[mine], shown, "right") - 1, 0)
        return shown + (self.start[mine] - self.shown[mine])[stretch]


def sampling_periods(panel: Panel, share: float = 0.25) -> np.ndarray:
    """Each signal's usual time between readings, a low quantile as some go missing. NaN if it has none."""
    gaps = np.diff(panel.time, prepend=np.inf)
    repeats = (gaps > 0) & panel.follows
    return quantiles(panel.where(repeats).by_signal(gaps[repeats]), [share])[:, 0]


def window_lengths(panel: Panel) -> np.ndarray:
    """Each signal's usual length of a window, or zero."""
    if panel.span is None:
        return np.zeros(len(panel.signals))
    windows = panel.where(panel.lengths > 0)
    return np.nan_to_num(quantiles(windows.by_signal(windows.lengths), [0.5])[:, 0])


def base_period(panel: Panel, target: int | None) -> float:
    """The finest time scale worth resolving: the well-sampled signals', within reach of the target's.

    A target's windows are there to be resolved, so they ask for that scale or a finer one.
    """
    periods, counts, windows = sampling_periods(panel), panel.signal_sums(), window_lengths(panel)
    windows = np.fmax(windows, periods) * (windows > 0)  # brief ones far apart are as good as points
    counts = np.where(np.isnan(periods), 0, counts)
    period = periods[counts >= counts.max() / 4].min() if counts.any() else np.inf
    if window := windows.max() if target is None else windows[target]:
        return float(min(period, window / tuning.WINDOW_KNOTS))
    if not counts.any():
        return 1.0
    return float(period if target is None else np.fmin(np.fmax(period, periods[target] / 8), periods[target]))


def fixed_rule(panel: Panel, time_range: tuple) -> ClockRule:
    """One clock for all subjects, on the user's range."""
    if np.shape(time_range) != (2,):
        raise ValueError(f"time_range must be a pair (start, stop), not {time_range!r}.")
    start, stop = panel.timeline.encode(list(time_range), panel.timeline)[1]
    if start >= stop:
        raise ValueError(f"time_range must start before it stops; got {time_range!r}.")
    return ClockRule(float(start), np.inf, np.inf, float(stop - start))


def learn_rule(panel: Panel, period: float) -> ClockRule:
    """Let subjects that start at about the same time share an origin."""
    # Slow signals set the pace too: a gap that is ordinary for one of them is not long.
    repeats = np.maximum(panel.sums() - 1, 0).sum(0)
    slowest = sampling_periods(panel)[repeats >= 8].max(initial=0)
    longest_gap = float(max(tuning.GAP_PERIODS * period, 3 * slowest))
    clocks = set_clocks(ClockRule(np.inf, -np.inf, longest_gap), panel)
    _warn_of_strays(panel, clocks)
    present = np.isin(clocks.subject, panel.subject)
    starts = clocks.start[present & (clocks.shown == 0)]
    slack = quantile(clocks.spans[np.unique(clocks.subject[present])], 0.5) / 8
    typical = quantile(starts, 0.5)
    origin = quantile(starts[starts >= typical - slack], 0)
    return ClockRule(origin, typical + slack, longest_gap)


def in_step(rule: ClockRule, panel: Panel, beat: float, degree: int) -> ClockRule:
    """Start the clocks a little early, so that evenly spaced readings fall on the splines' peaks.

    Halfway between the peaks, weights of alternating sign cancel, and the curve may swing unseen.
    """
    rule = rule._replace(beat=beat, phase=0.0 if degree % 2 else 0.5)
    lead = _lead(rule, _phases(rule, panel.time - rule.origin))
    if rule.fixed_span is not None:
        rule = rule._replace(fixed_span=float(np.ceil((rule.fixed_span + lead) / beat) * beat))
    return rule._replace(origin=rule.origin - lead)


def _phases(rule: ClockRule, elapsed: np.ndarray) -> np.ndarray:
    angles = 2 * np.pi * (elapsed / rule.beat % 1)
    return np.array([np.cos(angles).sum(), np.sin(angles).sum()])


def _lead(rule: ClockRule, phases: np.ndarray) -> float:
    """How much earlier to start, to the nearest quarter beat, given the sum of the readings' phases."""
    turns = rule.phase - np.arctan2(phases[1], phases[0]) / (2 * np.pi)
    return float(np.round(4 * turns) % 4 / 4 * rule.beat)


def set_clocks(rule: ClockRule, panel: Panel) -> Clocks:
    """Every subject's clock. It depends on the rule and that subject's readings alone."""
    everyone = np.arange(len(panel.subjects))
    if rule.fixed_span is not None:
        elapsed = panel.extent - rule.origin
        if (outside := (elapsed[:, 0] < 0) | (elapsed[:, 1] > rule.fixed_span)).any() and not rule.open_ended:
            raise ValueError(
                f"{outside.sum()} reading(s) lie outside time_range, such as "
                f"{panel.describe(int(outside.argmax()))}. Widen time_range or leave it out."
            )
        start, spans = np.full(len(everyone), rule.origin), np.full(len(everyone), rule.fixed_span)
        return Clocks(everyone, start, start + spans, 0 * spans, spans, start)

    edges = np.searchsorted(panel.subject, np.arange(len(everyone) + 1))
    stretches, (spans, entry) = [], np.zeros((2, len(everyone)))
    for i in everyone:
        rows = slice(edges[i], edges[i + 1])
        times = starts = stops = np.sort(panel.time[rows]) if edges[i + 1] > edges[i] else np.zeros(1)
        if panel.span is not None and edges[i + 1] > edges[i]:  # a window leaves no gap
            starts, stops = np.sort(panel.span[rows], axis=0).T
        breaks = np.flatnonzero(starts[1:] - stops[:-1] > rule.longest_gap)
        start, stop = starts[np.r_[0, breaks + 1]], stops[np.r_[breaks, -1]]
        entry[i] = start[0] if edges[i + 1] > edges[i] else rule.origin
        if rule.origin <= start[0] <= rule.latest_start:
            start[0] = rule.origin
        elif rule.beat:
            start[0] -= _lead(rule, _phases(rule, times - start[0]))
        gaps = np.full(len(breaks), rule.longest_gap)
        if rule.beat:  # skip whole beats
            gaps += (start[1:] - stop[:-1] - gaps) % rule.beat
        shown = np.r_[0, np.cumsum((stop - start)[:-1] + gaps)]
        stretches.append((np.full(len(start), i), start, stop, shown))
        spans[i] = shown[-1] + (stop[-1] - start[-1])
    subject, start, stop, shown = map(np.concatenate, zip(*stretches, strict=True))
    return Clocks(subject, start, stop, shown, spans, entry)


def _warn_of_strays(panel: Panel, clocks: Clocks) -> None:
    """Name a few readings that lie much further from their subject's others than those last."""
    for i in np.flatnonzero(np.bincount(clocks.subject) > 1):
        rows = np.arange(*np.searchsorted(panel.subject, [i, i + 1]))
        low, high = np.quantile(panel.time[rows], [0.05, 0.95], method="nearest")
        distance = np.maximum(low - panel.time[rows], panel.time[rows] - high)
        if distance.max() > 10 * (high - low) > 0:
            warnings.warn(
                f"{panel.describe(rows[distance.argmax()])} lies far from that subject's other readings. "
                "It is kept, as a separate visit; correct its time if it is a mistake.",
                stacklevel=2,
            )
            return
