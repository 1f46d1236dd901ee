"""Ways to hold readings out: at random, in gaps, and ahead of all that is known."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from idlfm_jax.tables.panel import Panel, keyed_uniform
from idlfm_jax.tables.segments import rows_in
from idlfm_jax.tables.splits import uniforms

_HIDDEN = 0.2
_REFITS = 0.4, 0.6, 0.8  # shares of the scored signals' readings that precede each fit for forecasts
_FORECASTS = 200, 2000  # at each horizon: at least and at most, if there are so many to make
_FORECAST_READINGS = 2_000_000  # that they condition on together, which sets their number between those


class Trial(NamedTuple):
    """A model learns from `train`, and is then to predict `held` from `known`.

    For forecasts, each origin is a subject of its own in those two: a copy of a real one, cut short.
    """

    train: np.ndarray  # which of the panel's readings
    known: Panel
    held: Panel
    subject: np.ndarray  # the real subject behind each of theirs
    block: np.ndarray  # of each held reading: a stretch of time within which errors go together


def hide(panel: Panel, target: int | None, seed: int, blocks: bool) -> np.ndarray:
    """Mark a fifth of the target's readings, or of all, but never a whole series: the rivals need some."""
    mask = uniforms(panel, target, seed, blocks=blocks) < _HIDDEN
    return mask & np.isin(panel.series, panel.series[~mask])


def interpolation(panel: Panel, target: int | None, seed: int, blocks: bool) -> Trial:
    """With single readings hidden, or `blocks` of them."""
    mask, block = hide(panel, target, seed, blocks), uniforms(panel, target, seed, blocks=True)
    return Trial(~mask, panel.where(~mask), panel.where(mask), np.arange(len(panel.subjects)), block[mask])


def forecasts(panel: Panel, target: int | None, seed: int, horizon: float) -> list[Trial]:
    """Readings, each with what was complete at its origin, `horizon` before it starts.

    There is a trial for each of a few fits. A fit sees all subjects' readings up to one time, and serves the
    origins from then until the next fit. A series with no reading yet has no last value, and is not scored.
    """
    scored = np.ones(len(panel.time), bool) if target is None else panel.signal == target
    ends = panel.extent[:, 1]
    origin = panel.time - horizon + 4 * np.spacing(abs(panel.time) + horizon)  # whatever the rounding
    fits = np.unique(np.quantile(ends[scored], _REFITS, method="lower"))
    fit = np.searchsorted(fits, origin, "right") - 1
    begun, learned = (
        pd.Series(ends).groupby(x).transform("min").to_numpy() for x in (panel.series, panel.signal)
    )
    scored &= (fit >= 0) & (begun <= origin) & (learned <= fits[fit])
    lot = keyed_uniform(panel.subjects, panel.subject, panel.time, seed)
    affordable = _FORECAST_READINGS * len(panel.subjects) // len(panel.time)
    n_forecasts = min(np.clip(affordable, *_FORECASTS), 4 * affordable + 1)  # which keeps to the size limits
    scored &= lot <= np.unique(lot[scored])[:n_forecasts].max(initial=0)
    block = uniforms(panel, target, seed, blocks=True)

    def trial(k: int) -> Trial:
        rows = np.flatnonzero(scored & (fit == k))
        keys, copy = np.unique(panel.subject[rows] + 1j * origin[rows], return_inverse=True)
        subject, order = keys.real.astype(int), np.argsort(copy, kind="stable")
        (theirs, owner), copies = rows_in(panel.subject, subject), pd.RangeIndex(len(keys))
        past = ends[theirs] <= keys.imag[owner]
        known = panel.where(theirs[past])._replace(subjects=copies, subject=owner[past])
        held = panel.where(rows[order])._replace(subjects=copies, subject=copy[order])
        return Trial(ends <= fits[k], known, held, subject, block[rows[order]])

    return [trial(k) for k in np.unique(fit[scored])]
