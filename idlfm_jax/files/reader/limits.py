"""Cells such as <5 and High: readings at the limit of what a device can measure."""

import re

import numpy as np
import pandas as pd

from idlfm_jax.files.reader.notes import Notes, count
from idlfm_jax.files.reader.options import option

Limits = dict[str, tuple[float | None, float | None]]

_WORDS = {"low": -1, "lo": -1, "high": 1, "hi": 1}
_MARKED = re.compile(r"([<>]=?|[≤≥])\s*([-+.]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?)")


def split(text: str) -> tuple[int, str]:
    """Return -1 for a lower limit, 1 for an upper one or else 0, and what is left to read as a number."""
    if found := text[:1] in "<>≤≥" and _MARKED.fullmatch(text):
        return -1 if text[0] in "<≤" else 1, found[2]
    side = _WORDS.get(text.casefold(), 0)
    return side, "" if side else text


def settle(signal: pd.Categorical, value: np.ndarray, side: np.ndarray, notes: Notes) -> Limits:
    """Return each signal's limits. Values that are NaN, as no limit was stated, become its extreme."""
    limits = {}
    for code in np.unique(signal.codes[side != 0]):
        mine, name = signal.codes == code, signal.categories[code]
        low, high = (_limit(name, value, mine, side == sign, sign, notes) for sign in (-1, 1))
        if (low, high) != (None, None):
            limits[name] = low, high
    return limits


def _limit(
    name: str, value: np.ndarray, mine: np.ndarray, marked: np.ndarray, sign: int, notes: Notes
) -> float | None:
    marked, extreme = marked & mine, float(sign * np.nanmax(sign * value[mine]))
    word, end = ("Low", "lower") if sign < 0 else ("High", "upper")
    if (unstated := marked & np.isnan(value)).any():
        value[unstated] = extreme
        notes.warn(
            f"{name!r} does not say what {word} stands for, so its furthest reading, {extreme:g}, is taken "
            f"as the limit. Write the limit, as in {'<' if sign < 0 else '>'}{extreme:g}, "
            f"or drop those cells with {option('missing', word)}"
        )
    if inside := int((marked & (value != extreme)).sum()):
        notes.warn(
            f"{name!r} has {count(inside, 'reading')} at a limit that its other readings pass, such as "
            f"{value[marked & (value != extreme)][0]:g}. A fit takes those as exact"
        )
    if n_readings := int(marked.sum()) - inside:
        notes.add(f"{name!r} has {count(n_readings, 'reading')} at its {end} limit, {extreme:g}")
    return extreme if n_readings else None
