"""Intervals from the errors that the model really makes, next to readings and far from them."""

import numpy as np
from scipy.special import ndtr

from idlfm_jax.auto.excerpts import affordable
from idlfm_jax.fitting import processes
from idlfm_jax.record import Calibration
from idlfm_jax.tables import splits
from idlfm_jax.tables.frame import Placed
from idlfm_jax.tables.panel import Panel, lottery

SCORES = np.linspace(-3, 3, 25)  # the normal scores at which the errors' quantiles are kept
_SUBJECT_SPLINES = 2560
_SPLINES = 60_000


def rehearsal(panel: Panel, placed: Placed, target: int | None, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A bounded number of readings to fit afresh, and single readings and blocks to hold out."""
    everyone = np.arange(len(panel.subjects))
    sizes = np.minimum(placed.sizes, _SUBJECT_SPLINES)
    start = lottery(panel.subjects, everyone, seed) * (placed.sizes - sizes)
    tickets = lottery(panel.subjects, everyone, seed, 1)
    chosen = tickets <= processes.quantile(
        tickets, min(affordable(placed, _SPLINES) / processes.total(sizes.sum()), 1)
    )
    position = placed.points.position - start[panel.subject]
    inside = (
        chosen[panel.subject] & (position >= 0) & (position <= _SUBJECT_SPLINES - placed.frame.splines.degree)
    )
    share = 0.15 if target is None else np.where(panel.signal == target, 0.15, 0.02)
    held = np.minimum(*(splits.tickets(panel, None, seed + 1, blocks=b) for b in (False, True))) < share
    return inside & ~held, inside & held


def learn(held: Panel, errors: np.ndarray, sd: np.ndarray) -> Calibration:
    """Per signal, the errors' quantiles where the model's sd is below its median, and where it is above."""
    middle = processes.quantiles(held.by_signal(sd), [0.5])[:, 0]
    anchors, tables = [], []
    for rows in (sd <= middle[held.signal], sd > middle[held.signal]):
        part = held.where(rows)
        count, sums = part.signal_sums(), part.signal_sums(sd[rows])
        found = processes.quantiles(part.by_signal(errors[rows] / sd[rows]), ndtr(SCORES).tolist())
        anchors.append(np.where(count > 0, sums, 1) / np.maximum(count, 1))
        tables.append(_shrunk(np.nan_to_num(found), count[:, None]))
    return Calibration(np.array(anchors), np.array(tables))


def error(
    calibration: Calibration, signal: np.ndarray, sd: np.ndarray, score: np.ndarray | float
) -> np.ndarray:
    """The error at a normal score, where the model's sd is `sd`. Its size never falls as `sd` grows."""
    index = (np.clip(score, SCORES[0], SCORES[-1]) - SCORES[0]) / (SCORES[1] - SCORES[0])
    left = np.minimum(index.astype(int), len(SCORES) - 2)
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
    return mixed * sd / between * np.maximum(np.abs(score) / SCORES[-1], 1)


def _shrunk(quantiles: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Keep only as much of the departure from the normal's quantiles as chance cannot explain."""
    precision = count * np.exp(-(SCORES**2)) / (2 * np.pi) / (ndtr(SCORES) * ndtr(-SCORES))
    in_tail = count * ndtr(-abs(SCORES))
    departure = (quantiles - SCORES) * in_tail / (in_tail + 2)
    surprise = (precision * departure**2).mean(1, keepdims=True)
    trust = 0.99 * np.maximum(1 - 3 / (surprise + 1e-9), 0)
    return np.sort(SCORES + trust * departure, axis=1)
