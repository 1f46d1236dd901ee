"""Describe a table that has been read, and point out what looks wrong in it."""

from textwrap import indent

import numpy as np
import pandas as pd

from idlfm_jax.reader.notes import Notes, count, some
from idlfm_jax.reader.numbers import either_precision
from idlfm_jax.reader.options import option
from idlfm_jax.reader.roles.plausibility import MANY, MOST

_MAX_SIGNALS = 50
_SUMMARY = {"readings": ("value", "size"), "subjects": ("subject", "nunique"), "period": ("step", "median")}
_SUMMARY |= {"min": ("value", "min"), "max": ("value", "max")}
_SMALL_CODES = (-1, -2, -9)
_LARGE_CODES = -99, -99.9, -99.99, -200, -999, -999.9, -999.99, -9999, -99999, -32768, 999, 999.9, 9999, 99999


def describe(table: pd.DataFrame, n_files: int, n_missing: int, notes: Notes) -> str:
    """Write the report for a table with categorical labels."""
    ordered = table.sort_values(["signal", "subject", "time"])
    steps = ordered.groupby(["signal", "subject"], observed=True).time.diff()
    dated = steps.dtype.kind == "m"
    steps = steps.dt.total_seconds() if dated else steps
    summary = ordered.assign(step=steps.where(steps > 0)).groupby("signal", observed=True).agg(**_SUMMARY)
    summary["period"] = [spell_period(period, dated) for period in summary.period]
    shown = summary.head(_MAX_SIGNALS).rename_axis(index=None, columns="signal")
    counts = dict.fromkeys(shown.columns[:2], "{:,}".format)
    text = shown.to_string(float_format="{:.6g}".format, formatters=counts)
    subjects = table.subject.cat.categories
    n_repeats = table.duplicated(["subject", "signal", "time", "end"]) if "end" in table else steps == 0
    _warn_of_doubts(table, int(n_repeats.sum()), notes)
    first, last = (f"{t:.10g}" if isinstance(t, float) else t for t in (table.time.min(), table.time.max()))
    lines = [
        f"Read {count(len(table), 'reading')} of {count(len(summary), 'signal')} from "
        f"{count(n_files, 'file')}, leaving out {count(n_missing, 'missing value')}.",
        f"{count(len(subjects), 'subject')}: {some(subjects, quote=False)}",
        f"Time: {first} to {last}",
        indent(text, "  ") + f"\n  and {len(summary) - len(shown):,} more" * (len(summary) > len(shown)),
        *(f"Note: {line}" for line in notes.lines(serious=False)),
        *(f"Warning: {line}" for line in notes.lines(serious=True)),
    ]
    return "\n".join(lines)


def _warn_of_doubts(table: pd.DataFrame, n_repeats: int, notes: Notes) -> None:
    suspects: dict[float, list[str]] = {}
    for signal, values in table.groupby("signal", observed=True).value:
        for code in _suspect_codes(values.to_numpy()):
            suspects.setdefault(code, []).append(signal)
    for code, where in suspects.items():
        remedy = option("missing", f"{where[0]}={code:g}" if len(where) == 1 else f"{code:g}")
        notes.warn(f"{code:g} in {some(where)} is kept as a value. If it means missing, say {remedy}")
    repeats = f"kept {count(n_repeats, 'reading')} at a time that the same subject and signal already has"
    remedy = f"{option('subject', 'NAME')} or {option('time', 'Date,Hour')}"
    if n_repeats > (1 - MOST) * len(table):
        notes.warn(
            f"{repeats}. If a column tells them apart, name it with {option('signal', 'NAME')}, {remedy}"
        )
    elif n_repeats:
        notes.add(repeats)
    times = table.groupby("subject", observed=True).time
    if (n_single := (times.min() == times.max()).sum()) >= max(MANY, MOST * times.ngroups):
        notes.warn(
            f"{n_single:,} of {times.ngroups:,} subjects have one time only. If the wrong column was taken, "
            f"give {remedy}. If there is a column per visit, reshape the table to a row for each"
        )


def spell_period(period: float, in_seconds: bool) -> str:
    units = ((86400, " d"), (3600, " h"), (60, " min")) if in_seconds else ()
    size, unit = next((x for x in units if period >= x[0]), (1, " s" * in_seconds))
    return "-" if np.isnan(period) else f"{period / size:.4g}{unit}"


def _suspect_codes(values: np.ndarray) -> list[float]:
    """Find the customary codes for missing that stand apart from a signal's other values."""
    distinct, counts = np.unique(values, return_counts=True)
    large = np.isin(distinct, either_precision(*_LARGE_CODES))
    others = distinct[~large]
    found = [code for code in distinct[large] if (np.abs(others - code) > abs(code) / 2).all()]
    negative = (distinct < 0) & ~large
    if negative.any() and np.isin(distinct[negative], _SMALL_CODES).all():
        # In a signal that really goes below zero, the values just above zero are there too, and commoner.
        near_zero = counts[(distinct >= 0) & (distinct <= 1)]
        if not near_zero.size or (len(distinct) > 10 and counts[negative].max() > 2 * near_zero.sum()):
            found.extend(distinct[negative])
    return found
