"""What the target is regressed on: other signals at and around each time.

Factors link signals linearly and at one instant. These predictors add lags, bends and interactions.
"""

from typing import NamedTuple

import numpy as np

from idlfm_jax import tuning
from idlfm_jax.tables import missingness
from idlfm_jax.tables.clock import sampling_periods, window_lengths
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.scales import ScaleRule, learn_rule, set_scales
from idlfm_jax.tables.terms import waves
from idlfm_jax.tables.warps import Warps


class _Plain(NamedTuple):
    """A signal's first predictors. Its lags follow, and then its averages."""

    now: np.ndarray
    size: np.ndarray
    excess: np.ndarray
    change: np.ndarray
    seen: np.ndarray
    seen_beside: np.ndarray


class Predictors(NamedTuple):
    """The signals to regress on, and how to read them."""

    signals: np.ndarray
    periods: np.ndarray  # the sampling period of each of those signals
    step: float  # the unit of lags and windows
    warps: Warps
    scaling: ScaleRule
    cycles: np.ndarray  # the periods of waves that come first among the predictors
    zone: str | None  # they follow the wall clock there
    lags: tuple[int, ...] = tuning.PREDICTOR_LAGS
    windows: tuple[int, ...] = tuning.PREDICTOR_REACH  # averages reach this far back or ahead
    interactions: bool = True
    centre: np.ndarray | None = None  # their usual values where the target is read, which are taken off
    kept: np.ndarray | None = None  # their numbers, if only some of them are used

    @property
    def size(self) -> int:
        """The number of predictors."""
        if self.kept is not None:
            return len(self.kept)
        n = len(self.signals)
        return 2 * len(self.cycles) + self.per_signal * n + self.interactions * n * (n + 5) // 2

    @property
    def per_signal(self) -> int:
        """The number of predictors that a signal gives, interactions apart."""
        return len(_Plain._fields) + len(self.lags) + len(self.windows)

    def standardize(self, panel: Panel, design: np.ndarray) -> np.ndarray:
        """The panel's readings as the z-scores that predictors are made of."""
        warped = panel._replace(value=self.warps.apply(panel.signal, panel.value))
        return set_scales(self.scaling, warped, design).standardize(warped).clip(-6, 6)

    def at(self, time: np.ndarray, edges: np.ndarray, times: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The (time, predictor) matrix of the subject whose series begin at `edges` in `times` and `z`."""
        blocks = np.zeros((len(self.signals), self.per_signal, len(time)))
        for block, j, period in zip(blocks, self.signals, self.periods, strict=True):
            if edges[j + 1] > edges[j]:
                rows = slice(edges[j], edges[j + 1])
                block[:] = _around(self, time, times[rows], z[rows], period)
        columns = [waves(time, self.cycles, self.zone).T, *blocks]
        if self.interactions:
            plain, middle = _Plain(*blocks.swapaxes(0, 1)[: len(_Plain._fields)]), len(self.lags) // 2
            now, change, lagged = plain.now, plain.change, blocks[:, len(plain) :]
            first, second = np.triu_indices(len(now), 1)
            columns += [np.tanh(now)[first] * np.tanh(now)[second], np.maximum(-now - 1, 0)]
            columns += [now * change.clip(0, 2), abs(lagged[:, middle - 1] - lagged[:, middle])]
        found = np.concatenate(columns).T
        return (found if self.kept is None else found[:, self.kept]) - (
            0 if self.centre is None else self.centre
        )


def choose(
    panel: Panel, design: np.ndarray, target: int, warps: Warps, spacing: float, cycles: np.ndarray
) -> Predictors | None:
    """Predictors from the signals that are most related to the target, if any is."""
    periods = np.nan_to_num(sampling_periods(panel, 0.1), nan=spacing)
    scaling = learn_rule(panel._replace(value=warps.apply(panel.signal, panel.value)), design, "centre")
    every = Predictors(
        np.arange(len(periods)),
        periods,
        float(min(periods[target], 3 * spacing)),
        warps,
        scaling,
        cycles,
        panel.timeline.zone,
    )
    z, sums = every.standardize(panel, design), np.zeros((2, 3, len(periods)))
    for edges in panel.edges()[:500]:
        rows = slice(*edges[target : target + 2])
        at, y = panel.time[rows], z[rows]
        for j in np.flatnonzero((np.diff(edges) > 0) & (len(y) > 1)):
            other = slice(*edges[j : j + 2])
            x = _near(at, panel.time[other], z[other], periods[j], every.step)
            for k, (a, b) in enumerate([(x, y), (np.diff(x), np.diff(y))]):
                sums[k, :, j] += a @ b, a @ a, b @ b
    related = (sums[:, 0] ** 2 / (sums[:, 1] * sums[:, 2] + 1e-6)).sum(0)
    # A signal that goes missing with the target would be leant on, and then fail where it is needed.
    related[missingness.lost_with(panel, target)] = related[target] = 0
    n_signals = min(tuning.PREDICTOR_SIGNALS, (related > 1e-9).sum())
    signals = np.sort(np.argsort(-related, kind="stable")[:n_signals])
    spec = every._replace(signals=signals, periods=periods[signals])
    if window_lengths(panel)[target]:
        # Over a window, lags and changes are much the same as the value, and yet differ inside it.
        plain = np.arange(len(signals) * spec.per_signal).reshape(-1, spec.per_signal)[:, :3].ravel()
        spec = spec._replace(kept=np.r_[: 2 * len(cycles), 2 * len(cycles) + plain])
    return _centred(spec, panel, target, z) if len(signals) else None


def _centred(spec: Predictors, panel: Panel, target: int, z: np.ndarray) -> Predictors:
    """The predictors about their means at the target's readings.

    Otherwise one that hardly varies there, such as `seen`, stands in for the level, and biases the gaps.
    """
    subjects, n = np.flatnonzero(panel.sums()[:, target]), tuning.CENTRING_SAMPLE
    found = []
    for edges in panel.edges()[subjects[:: len(subjects) // n + 1]]:
        times = panel.time[edges[target] : edges[target + 1]]
        found.append(spec.at(times[:: len(times) // n + 1], edges, panel.time, z))
    return spec._replace(centre=np.concatenate(found).mean(0))


def _distance(at: np.ndarray, times: np.ndarray) -> np.ndarray:
    after = np.searchsorted(times, at)
    return np.minimum(
        abs(at - times[np.maximum(after - 1, 0)]), abs(at - times[np.minimum(after, len(times) - 1)])
    )


def _near(at: np.ndarray, times: np.ndarray, z: np.ndarray, period: float, step: float) -> np.ndarray:
    """Straight lines between the readings, fading to the signal's mean far from them."""
    return np.interp(at, times, z) * np.exp(
        -np.maximum(_distance(at, times) - period, 0) / (12 * max(step, period))
    )


def _around(
    spec: Predictors, at: np.ndarray, times: np.ndarray, z: np.ndarray, period: float
) -> list[np.ndarray]:
    step, middle = spec.step, len(spec.lags) // 2
    now, *lagged = _near(at + step * np.array([0, *spec.lags])[:, None], times, z, period, step)
    sums, here = np.r_[0, np.cumsum(z)], np.searchsorted(times, at)
    ends = np.searchsorted(times, at + step * np.array(spec.windows)[:, None])
    averages = (sums[ends] - sums[here]) / (abs(ends - here) + 1)
    change = abs(lagged[middle - 1] - now) + abs(lagged[middle] - now)
    seen = _distance(at + step * np.array([-1, 0, 1])[:, None], times) < 0.75 * period
    bends = abs(now), np.maximum(now - 1, 0)
    plain = _Plain(now, *bends, change, 1.0 * seen[1], (1.0 * seen[0] + seen[2]) / 2)
    return [*plain, *lagged, *averages]
