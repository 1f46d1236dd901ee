"""Describe a table that has been read, and point out values that look like codes for missing."""

import numpy as np
import pandas as pd

from idlfm_jax.files.reader.notes import Notes, count, some
from idlfm_jax.files.reader.numbers import either_precision
from idlfm_jax.files.reader.options import option

_MAX_SIGNALS = 50
_SMALL_CODES = (-1, -2, -9)
_LARGE_CODES = -99, -99.9, -99.99, -200, -999, -999.9, -999.99, -9999, -99999, -32768, 999, 999.9, 9999, 99999


def describe(table: pd.DataFrame, n_files: int, n_missing: int, notes: Notes) -> str:
    """Write the report for a table with categorical labels."""
    subjects, signals = (list(table[role].cat.categories) for role in ("subject", "signal"))
    periods, n_repeats = _periods(table)
    rows = [("signal", "readings", "subjects", "period", "min", "max")]
    suspects: dict[float, list[str]] = {}
    for signal, group in table.groupby("signal", observed=True):
        values = group["value"].to_numpy()
        period = spell_period(periods.get(signals.index(signal)), table["time"].dtype.kind == "M")
        sizes = f"{len(values):,}", f"{group['subject'].nunique():,}"
        rows.append((signal, *sizes, period, f"{values.min():.6g}", f"{values.max():.6g}"))
        for code in _suspect_codes(values):
            suspects.setdefault(code, []).append(signal)
    for code, where in suspects.items():
        remedy = option("missing", f"{where[0]}={code:g}" if len(where) == 1 else f"{code:g}")
        notes.warn(f"{code:g} in {some(where)} is kept as a value. If it means missing, say {remedy}")
    repeats = f"kept {count(n_repeats, 'reading')} at a time that the same subject and signal already has"
    if n_repeats > len(table) / 5:
        notes.warn(
            f"{repeats}. If a column tells them apart, name it with {option('subject', 'NAME')}, "
            f"{option('signal', 'NAME')} or {option('time', 'Date,Hour')}"
        )
    elif n_repeats:
        notes.add(repeats)
    shown = rows[: _MAX_SIGNALS + 1]
    widths = [max(map(len, cells)) for cells in zip(*shown, strict=True)]
    first, last = (
        f"{t:.10g}" if isinstance(t, float) else t for t in (table["time"].min(), table["time"].max())
    )
    return "\n".join(
        [
            f"Read {count(len(table), 'reading')} of {count(len(signals), 'signal')} from "
            f"{count(n_files, 'file')}, leaving out {count(n_missing, 'missing value')}.",
            f"{count(len(subjects), 'subject')}: {some(subjects, quote=False)}",
            f"Time: {first} to {last}",
            *(f"  {row[0]:<{widths[0]}}  " + "  ".join(map(str.rjust, row[1:], widths[1:])) for row in shown),
            *([f"  and {len(rows) - len(shown):,} more"] if len(rows) > len(shown) else []),
            *(f"Note: {line}" for line in notes.lines(serious=False)),
            *(f"Warning: {line}" for line in notes.lines(serious=True)),
        ]
    )


def _periods(table: pd.DataFrame) -> tuple[pd.Series, int]:
    """Return each signal's median step within a subject (in seconds for dates) and the repeats' number."""
    time = table["time"] - table["time"].min()
    time = (time.dt.total_seconds() if time.dtype.kind == "m" else time).to_numpy()
    subject, signal = (table[role].cat.codes.to_numpy() for role in ("subject", "signal"))
    order = np.lexsort((time, subject, signal))
    same = (np.diff(subject[order]) == 0) & (np.diff(signal[order]) == 0)
    steps, owners = np.diff(time[order])[same], signal[order][1:][same]
    n_repeats = (
        table.duplicated(["subject", "signal", "time", "end"]).sum() if "end" in table else (steps == 0).sum()
    )
    return pd.Series(steps[steps > 0]).groupby(owners[steps > 0]).median(), int(n_repeats)


def spell_period(period: float | None, in_seconds: bool) -> str:
    if period is None:
        return "-"
    if not in_seconds:
        return f"{period:.4g}"
    size, unit = next(
        u for u in ((86400, "d"), (3600, "h"), (60, "min"), (1, "s")) if period >= u[0] or u[0] == 1
    )
    return f"{period / size:.4g} {unit}"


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
