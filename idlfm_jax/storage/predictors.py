"""What formats 1 to 3 regressed the target on: other signals at and around each time."""

from typing import NamedTuple

import numpy as np

from idlfm_jax.core.joint.link import LEEWAY, Link
from idlfm_jax.storage import schema
from idlfm_jax.storage.schema import ARRAY, FLAG, NUMBER, TEXT, WHOLE, arrays_named, fields, optional, several
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.scales import ScaleRule, set_scales
from idlfm_jax.tables.terms import waves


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
    warps: Link
    scaling: ScaleRule
    cycles: np.ndarray  # the periods of waves that come first among the predictors
    zone: str | None  # they follow the wall clock there
    lags: tuple[int, ...] = -3, -2, -1, 1, 2, 3
    windows: tuple[int, ...] = -36, -9, 9, 36  # averages reach this far back or ahead
    interactions: bool = True
    centre: np.ndarray | None = None  # their usual values where the target is read, which are taken off
    kept: np.ndarray | None = None  # their numbers, if only some of them are used

    @property
    def per_signal(self) -> int:
        """The number of predictors that a signal gives, interactions apart."""
        return len(_Plain._fields) + len(self.lags) + len(self.windows)

    def standardize(self, panel: Panel, design: np.ndarray) -> np.ndarray:
        """The panel's readings as the z-scores that predictors are made of."""
        warped = panel._replace(value=self.warps.scores(panel.signal, panel.value))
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
        found = found if self.kept is None else found[:, self.kept]
        return found if self.centre is None else found - self.centre


def _link(power: np.ndarray, origin: np.ndarray, unit: np.ndarray) -> Link:
    """Those formats' transform, which left values as they were at a power of one."""
    origin, unit = np.where(power == 1, 0, origin), np.where(power == 1, 1, unit)
    ones = np.ones(len(power))
    return Link(power, origin, unit, 0 * ones, ones, LEEWAY * ones, ones, ones)


WARPS = fields(_link, **arrays_named("power origin unit"))
PREDICTORS = fields(
    Predictors,
    **arrays_named("signals periods cycles"),
    step=NUMBER,
    warps=WARPS,
    scaling=schema.SCALING,
    zone=optional(TEXT),
    lags=several(WHOLE),
    windows=several(WHOLE),
    interactions=FLAG,
    centre=optional(ARRAY),
    kept=optional(ARRAY),
)


def _distance(at: np.ndarray, times: np.ndarray) -> np.ndarray:
    after = np.searchsorted(times, at)
    return abs(at - times[np.array([after - 1, after]).clip(0, len(times) - 1)]).min(0)


def _near(at: np.ndarray, times: np.ndarray, z: np.ndarray, period: float, step: float) -> np.ndarray:
    """Straight lines between the readings, fading to the signal's mean far from them."""
    beyond = np.maximum(_distance(at, times) - period, 0)
    return np.interp(at, times, z) * np.exp(-beyond / (12 * max(step, period)))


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
