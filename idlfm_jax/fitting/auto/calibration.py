"""Intervals from the errors that the model really makes, next to readings and far from them."""

from collections.abc import Iterable

import numpy as np
from scipy.special import ndtr

from idlfm_jax.core.joint.learning import LeftOut
from idlfm_jax.fitting import thresholds
from idlfm_jax.fitting.auto.excerpts import Excerpt, Score
from idlfm_jax.record import Calibration
from idlfm_jax.tables import missingness
from idlfm_jax.tables.panel import lottery
from idlfm_jax.tables.quantiles import quantiles

_SCORES = np.linspace(-3, 3, 25)
_DENSITY = np.exp(-(_SCORES**2) / 2)
_FITTED = 5  # about the number of parameters that a scarce signal keeps


def learn(excerpts: Iterable[Excerpt]) -> Calibration:
    """Per signal, the quantiles of its errors when one reading is left out, and when many are at once.

    There is an excerpt for each group of signals.
    """
    found = None
    for excerpt in excerpts:
        panel, record = excerpt.cohort.panel, excerpt.cohort.record
        leads = (
            missingness.one_at_each_time(panel, excerpt.seed)
            if record.target is None
            else panel.signal == record.target
        )
        halves = [_table(excerpt, errors(excerpt, leads)) for errors in (_near, _far)]
        sd, tables = map(np.array, zip(*halves, strict=True))
        # A discrete signal's cuts already give it its shape, so it takes only their scale.
        slopes = tables @ (_SCORES * _DENSITY) / (_SCORES**2 @ _DENSITY)
        tables = np.where(record.support.discrete[:, None], slopes[..., None] * _SCORES, tables)
        # The parameters were fitted to these very readings, which flatters a scarce signal's errors.
        tables *= np.sqrt(1 + _FITTED / np.maximum(panel.signal_sums(), 1))[:, None]
        if found:
            mine = np.isin(np.arange(len(panel.signals)), record.joint.own)
            sd, tables = np.where(mine, sd, found.sd), np.where(mine[:, None], tables, found.quantiles)
        found = Calibration(sd, tables, _SCORES, np.zeros(len(panel.signals)))
    assert found
    return found


def _near(excerpt: Excerpt, leads: np.ndarray) -> Score:
    """Errors when one reading is left out, with whatever goes missing along with it in the records.

    That is hidden for some `leads` only, to keep the rest much as it is. The others then show nothing.
    """
    panel, seed = excerpt.cohort.panel, excerpt.seed
    tried = lottery(panel.subjects, panel.subject, panel.time, seed, 3) < thresholds.HIDDEN_TARGET
    hidden, accompanied = missingness.companions(panel, leads, seed)
    loss, rows, left_out = excerpt.score(excerpt.current, thresholds.CALIBRATION_SPLINES, hidden & tried)
    kept = (tried | ~accompanied)[rows]
    return Score(loss, rows[kept], LeftOut(*(x[kept] for x in left_out)))


def _far(excerpt: Excerpt, leads: np.ndarray) -> Score:
    """Errors in blocks, and without a target at single times too. Again, companions are hidden as well."""
    panel, seed = excerpt.cohort.panel, excerpt.seed
    if excerpt.cohort.record.target is None:
        times = lottery(panel.subjects, panel.subject, panel.time, seed, 3) < thresholds.HIDDEN_ANY
        hidden = excerpt.blocks(thresholds.HIDDEN_ANY) | (leads & times)
    else:
        hidden = excerpt.blocks(np.where(leads, thresholds.HIDDEN_TARGET, thresholds.HIDDEN_BESIDE))
    hidden |= missingness.companions(panel, leads & hidden, seed)[0]
    return excerpt.gaps(thresholds.CALIBRATION_SPLINES, hidden)


def _table(excerpt: Excerpt, score: Score) -> tuple[np.ndarray, np.ndarray]:
    """Each signal's mean sd, and the quantiles of its errors over their sd."""
    sound = score.left_out.variance > 0
    rows, left_out = score.rows[sound], LeftOut(*(x[sound] for x in score.left_out))
    held, sd = excerpt.cohort.panel.where(rows), np.sqrt(left_out.variance)
    lots = lottery(held.subjects, held.subject, held.signal, held.time, excerpt.seed, 4)
    errors = excerpt.sites.drawn_errors(rows, left_out, lots)
    count = held.signal_sums()
    found = quantiles(held.by_signal(errors / sd), ndtr(_SCORES).tolist())
    return np.where(count > 0, held.signal_sums(sd), 1) / np.maximum(count, 1), _shrunk(
        np.nan_to_num(found), count[:, None]
    )


def error(
    calibration: Calibration, signal: np.ndarray, sd: np.ndarray, score: np.ndarray | float
) -> np.ndarray:
    """The error at a normal score, where the model's sd is `sd`. Its size never falls as `sd` grows."""
    scores, sd = calibration.scores, np.sqrt(sd**2 + calibration.extra[signal])
    index = (np.clip(score, scores[0], scores[-1]) - scores[0]) / (scores[1] - scores[0])
    left = np.minimum(index.astype(int), len(scores) - 2)
    # One score for all points needs only one look-up per signal.
    looked_up, spread = (signal, np.s_[:]) if np.ndim(score) else (np.s_[:], signal)
    low, high = calibration.sd[0, looked_up], calibration.sd.max(0)[looked_up]
    near, far = (
        anchor * (table[looked_up, left] * (left + 1 - index) + table[looked_up, left + 1] * (index - left))
        for anchor, table in zip((low, high), calibration.quantiles, strict=True)
    )
    far = np.where(score < 0, np.minimum(far, near), np.maximum(far, near))
    slope = (far - near) / np.maximum(high - low, 1e-9 * high)
    between = sd.clip(low[spread], high[spread])
    mixed = near[spread] + slope[spread] * (between - low[spread])
    return mixed * sd / between * np.maximum(np.abs(score) / scores[-1], 1)


def _shrunk(quantiles: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Keep only as much of the departure from the normal's quantiles as chance cannot explain."""
    precision = count * _DENSITY**2 / (2 * np.pi) / (ndtr(_SCORES) * ndtr(-_SCORES))
    in_tail = count * ndtr(-abs(_SCORES))
    departure = (quantiles - _SCORES) * in_tail / (in_tail + 2)
    surprise = (precision * departure**2).mean(1, keepdims=True)
    trust = 0.99 * np.maximum(1 - 3 / (surprise + 1e-9), 0)
    return np.sort(_SCORES + trust * departure, axis=1)
