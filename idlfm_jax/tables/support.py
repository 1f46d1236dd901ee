"""The values that each signal can take, and the readings that only say in which interval a value lies.

A reading at a bound stands for anything beyond it. A discrete signal is a normal score that is cut into
levels, at the points that give each level its share of the readings.
"""

import numbers
import warnings
from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from idlfm_jax import tuning
from idlfm_jax.tables.kinds import Kinds, plain
from idlfm_jax.tables.panel import Panel, lookup

_CUTS = 64  # in an expected level; closer ones are merged
_SCORE_RANGE = 4  # about, from the lowest level's score to the highest's
_SHARES = (np.arange(200) + 0.5) / 200  # at whose quantiles a normal distribution is taken


class Support(NamedTuple):
    """Per signal."""

    bounds: np.ndarray  # (2, signal); infinite where there is none
    stated: np.ndarray  # (signal,): whether the user gave them, so that a reading outside is a mistake
    levels: tuple[np.ndarray, ...]  # empty unless the signal is discrete
    cuts: tuple[np.ndarray, ...]  # the normal scores between its levels
    counts: np.ndarray | None = None  # (signal,): whether it is read in whole numbers from zero, with no top

    @property
    def discrete(self) -> np.ndarray:
        """Which signals are."""
        return np.array([len(levels) > 0 for levels in self.levels], bool)

    @property
    def is_open(self) -> np.ndarray:
        """Which discrete signals are counts, and so can pass their highest level."""
        return self.discrete & (self.counts is not None and self.counts)

    def piled(self, panel: Panel) -> np.ndarray:
        """Which readings of continuous signals are at the lower bound, and which at the upper."""
        at_bound = np.array([panel.value == bound[panel.signal] for bound in self.bounds])
        return at_bound & ~self.discrete[panel.signal]

    def shown(self, panel: Panel) -> np.ndarray:
        """Per signal, the sd of encoded readings inside the bounds, if a standard normal lies behind them."""
        count = np.maximum(panel.signal_sums(), 1)
        low, high = (panel.signal_sums(rows) / count for rows in self.piled(panel))
        shares = (low[:, None] + np.outer(1 - low - high, _SHARES)).clip(1e-9, 1 - 1e-9)
        inside = ndtri(shares).std(1) / ndtri(_SHARES).std()
        scores = np.sqrt(panel.signal_sums(panel.value**2) / count)
        return np.where(self.discrete, scores, inside).clip(0.1, 1)

    def encode(self, panel: Panel) -> tuple[Panel, np.ndarray]:
        """The panel with scores for levels, and the (reading, 2) ends of intervals, less their values."""
        value, ends = panel.value.copy(), np.where(self.piled(panel).T, [-np.inf, np.inf], 0)
        for j in np.flatnonzero(self.discrete):
            mine, levels, edges = panel.signal == j, self.levels[j], np.r_[-np.inf, self.cuts[j], np.inf]
            # A value between two levels, such as the mean of repeated readings, may be either.
            place = np.interp(value[mine], levels, np.arange(len(levels)))
            found = edges[np.array([np.floor(place), np.ceil(place) + 1], int)]
            score, beyond = ndtri(ndtr(found).mean(0)), value[mine] - value[mine].clip(*levels[[0, -1]])
            # One beyond them all is an exact reading, with a score that far out, and may prove an outlier.
            value[mine] = score + beyond * _SCORE_RANGE / (np.ptp(levels) or 1)
            ends[mine] = np.where(beyond == 0, found - score, 0).T
        return panel._replace(value=value), ends

    def decode(self, signal: np.ndarray, values: np.ndarray, beyond: np.ndarray) -> np.ndarray:
        """Values along the last axis, with levels for scores.

        Where they may lie `beyond` the lowest level, or the highest, the levels go on in even steps.
        """
        values = values.copy()
        for j in np.flatnonzero(self.discrete):
            mine, levels, scores = signal == j, self.levels[j], values[..., signal == j]
            shares = ndtr(np.r_[-np.inf, self.cuts[j], np.inf])
            ends = np.where(
                beyond[:, mine], ndtri([[shares[1] / 2], [(1 + shares[-2]) / 2]]), [[-np.inf], [np.inf]]
            )
            extent, step = np.ptp(levels) or 1, min(np.diff(levels), default=1)
            n_steps = np.round((scores - scores.clip(*ends)) * extent / _SCORE_RANGE / step)
            values[..., mine] = levels[np.searchsorted(self.cuts[j], scores)] + step * n_steps
        return values

    def rounded(self, signal: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Values along the last axis, with whole numbers for counts."""
        return values if self.counts is None else np.where(self.counts[signal], values.round(), values)

    def moments(self, signal: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The mean and sd of discrete signals' levels, where their scores along the last axis are normal."""
        found = np.zeros((2, *mean.shape))
        for j in np.unique(signal):
            mine, cuts, heights = signal == j, self.cuts[j], self.levels[j] - self.levels[j][0]
            first = np.arange(len(cuts))
            if len(cuts) > _CUTS:
                first = np.unique(np.searchsorted(cuts, np.linspace(cuts[0], cuts[-1], _CUTS)))
            rises = np.diff(heights[np.r_[first, -1]] ** [[1], [2]])
            middles = np.add.reduceat(cuts * np.diff(heights), first) / rises[0]
            for middle, rise in zip(middles, rises.T, strict=True):
                found[..., mine] += np.multiply.outer(rise, ndtr((mean[..., mine] - middle) / sd[mine]))
            centre, square = found[..., mine]
            found[0][..., mine] = self.levels[j][0] + centre.clip(0, heights[-1])
            found[1][..., mine] = np.sqrt((square - centre**2).clip(0))
        return found

    def check(self, panel: Panel) -> None:
        """Refuse a reading outside a stated bound, and name one that is none of its signal's levels."""
        low, high = np.where(self.stated, self.bounds, [[-np.inf], [np.inf]])
        if len(
            rows := np.flatnonzero((panel.value < low[panel.signal]) | (panel.value > high[panel.signal]))
        ):
            j = panel.signal[rows[0]]
            raise ValueError(
                f"{len(rows)} reading(s) lie outside their signal's bounds. The first is "
                f"{panel.describe(rows[0])}, where the bounds are {low[j]:g} and {high[j]:g}. "
                "Correct or remove them, or widen the bounds."
            )
        for j in np.flatnonzero(self.discrete):
            mine = panel.where(panel.signal == j)
            if len(rows := np.flatnonzero(~np.isin(mine.value, self.levels[j]))):
                warnings.warn(
                    f"{len(rows)} reading(s) of a discrete signal are none of its levels. The first is "
                    f"{mine.describe(rows[0])}. Correct them if they are mistakes, or else fit again.",
                    stacklevel=2,
                )


def unlimited(n_signals: int) -> Support:
    """Of signals that can take any value."""
    none = (np.zeros(0),) * n_signals
    return Support(np.tile([[-np.inf], [np.inf]], n_signals), np.zeros(n_signals, bool), none, none)


def learn(
    panel: Panel,
    bounds: Mapping[Hashable, Any] | None,
    discrete: Collection | None,
    limits: Mapping[Hashable, Any] | None = None,
    kinds: Kinds | None = None,
) -> Support:
    """What the arguments of `fit` state, and for the rest what the readings clearly show.

    One of the reader's `limits` counts only if the readings still end there: their units may have changed.
    """
    support, levels, cuts = unlimited(len(panel.signals)), [], []
    support.stated[:], whole = bounds == {}, np.zeros(len(panel.signals), bool)
    for label, ends in (bounds or {}).items():
        j = lookup(panel.signals, [label], "signal in bounds")[0]
        support.bounds[:, j], support.stated[j] = _pair(label, ends), True
    named = lookup(panel.signals, list(discrete if discrete is not None else []), "discrete signal")
    kinds = kinds or plain(len(panel.signals))
    angles = kinds.turn[kinds.source] > 0
    if len(
        clash := np.union1d(
            named[kinds.linear[named]], np.flatnonzero(angles & np.isfinite(support.bounds).any(0))
        )
    ):
        raise ValueError(
            f"{panel.signals.tolist()[clash[0]]!r} is in windows or circular, so it cannot be discrete. "
            "Nor can an angle have bounds."
        )
    support.stated[angles] = True
    begins = ~panel.follows | (panel.changes != 0)
    for j, (values, is_first) in enumerate(zip(*map(panel.by_signal, (panel.value, begins)), strict=True)):
        (distinct, counts), runs = np.unique(values, return_counts=True), values[is_first]
        is_discrete = j in named
        if discrete is None:
            is_discrete = not kinds.linear[j] and _looks_discrete(distinct, counts, runs)
        levels.append(distinct if is_discrete else np.zeros(0))
        cuts.append(ndtri(np.cumsum(counts)[:-1] / len(values)) if is_discrete else np.zeros(0))
        if not (is_discrete or support.stated[j]):
            marked = np.array((limits or {}).get(panel.signals[j], (None, None)), float)
            reached = marked == (distinct[[0, -1]] if len(distinct) > 1 else np.nan)
            support.bounds[:, j] = np.where(reached, marked, _apparent_bounds(distinct, counts, runs))
        from_zero = support.bounds[0, j] == 0 and 0 in distinct[:1]
        if is_discrete and discrete is None:  # a rating's top recurs, where a small count thins out
            from_zero = (
                distinct[0] == 0 < distinct[-1] - 1 and (runs == distinct[-1]).sum() < tuning.PILE_RUNS
            )
        whole[j] = from_zero and not (distinct % 1).any() and not kinds.linear[j]
    running = np.flatnonzero(kinds.are("running"))
    support.bounds[0, running] = support.bounds[0, running].clip(0)
    return support._replace(levels=tuple(levels), cuts=tuple(cuts), counts=whole)


def _pair(label: Hashable, ends: Any) -> tuple[float, float]:
    if np.shape(ends) == (2,) and all(end is None or isinstance(end, numbers.Real) for end in ends):
        low, high = (
            float(-np.inf if ends[0] is None else ends[0]),
            float(np.inf if ends[1] is None else ends[1]),
        )
        if low < high:
            return low, high
    raise ValueError(
        f"The bounds of {label!r} must be a pair (low, high) with low below high, and None for an open end; "
        f"got {ends!r}."
    )


def _looks_discrete(distinct: np.ndarray, counts: np.ndarray, runs: np.ndarray) -> bool:
    """Whether a signal is a yes or no, or a short scale."""
    if distinct.tolist() == [0, 1]:
        return counts.sum() >= tuning.SIGN_READINGS
    if len(distinct) < 2 or len(runs) < tuning.SCALE_RUNS:
        return False
    steps = (distinct - distinct[0]) / np.diff(distinct).min()
    is_scale = steps[-1] < tuning.SCALE_STEPS + 0.5 and np.allclose(steps, steps.round(), atol=1e-3)
    return is_scale and len(runs) >= 3 * len(distinct)


def _apparent_bounds(distinct: np.ndarray, counts: np.ndarray, runs: np.ndarray) -> tuple[float, float]:
    if len(distinct) < 2:
        return -np.inf, np.inf
    floor = 0 if distinct[0] >= 0 and counts.sum() >= tuning.SIGN_READINGS else -np.inf
    return (
        distinct[0] if _is_pile(distinct, counts, runs) else floor,
        distinct[-1] if _is_pile(distinct[::-1], counts[::-1], runs) else np.inf,
    )


def _is_pile(distinct: np.ndarray, counts: np.ndarray, runs: np.ndarray) -> bool:
    """Whether readings come to the first value again and again, and stop there too abruptly for a tail.

    A tail of rounded readings has ties too. So a pile must hold a fair share of all readings, or else tower
    over the next few values.
    """
    recurs, beside = (runs == distinct[0]).sum() >= tuning.PILE_RUNS, counts[1:4].max()
    stands_out = counts[0] >= min(tuning.PILE_SHARE * counts.sum(), tuning.PILE_HEIGHT * beside)
    return recurs and stands_out and counts[0] ** 2 / beside >= tuning.PILE_MISSING
