"""What a row may state besides its reading: when its window ends, and the size of its error."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from idlfm_jax.files.reader import names, zones
from idlfm_jax.files.reader.cells import Column, Sheet
from idlfm_jax.files.reader.day_order import Evidence
from idlfm_jax.files.reader.notes import Notes
from idlfm_jax.files.reader.numbers import is_missing, parse_numbers
from idlfm_jax.files.reader.options import Options
from idlfm_jax.files.reader.times import kind_of, order_evidence, parse_column

_END = r"(.*\.)?(window|period|interval)?[ _]?(end|stop)[ _]?(date|time|datetime|timestamp|at)?( ?\(.*\))?"


def usual(columns: Sequence[Column]) -> Column | None:
    """The column that is named as an end, and could hold times."""
    return next((c for c in columns if names.fits(_END, c.name) and kind_of(c) != "text"), None)


def parse_ends(
    column: Column,
    time: Column,
    starts: pd.Index,
    kept: np.ndarray,
    sheet: Sheet,
    siblings: Sequence[Evidence],
    options: Options,
) -> pd.Series:
    """Of the kept rows: numbers, or else durations from their `starts`, which hold in any zone."""
    given, quiet = kept & ~column.where(is_missing), Notes()  # the starts have had their notes
    starts = starts[given[kept]]
    found = pd.Series(index=range(kept.sum()), dtype="m8[us]" if starts.dtype.kind == "M" else float)
    if not given.any():
        return found
    times = parse_column(column, sheet, [*siblings, *filter(None, [order_evidence(time)])], options, quiet)
    _refuse(given & pd.isna(times.values), column, sheet, "is no readable time")
    if sheet.layout.in_utc and getattr(starts, "tz", None) and times.offsets is None:
        times = times._replace(offsets=np.zeros(len(kept)))
    ends = zones.place(times, given, [], options.timezone, quiet)
    if ends.dtype.kind != starts.dtype.kind or bool(getattr(ends, "tz", 0)) != bool(getattr(starts, "tz", 0)):
        raise ValueError(f"the ends in {column.name!r} are not the same kind of time as {time.name!r}.")
    early = given.copy()
    early[given] = ends < starts
    _refuse(early, column, sheet, "lies before the row's time")
    found[given[kept]] = (ends - starts if ends.dtype.kind == "M" else ends).to_numpy()
    return found


def parse_errors(column: Column, kept: np.ndarray, sheet: Sheet, options: Options) -> np.ndarray:
    """Of the kept rows, with NaN where a row states none."""
    errors = parse_numbers(column, options.decimal, sheet.columns, sheet.separator)[column.codes]
    is_sound = np.isfinite(errors) & (errors >= 0)
    _refuse(kept & ~is_sound & ~column.where(is_missing), column, sheet, "is no standard deviation")
    return errors[kept]


def _refuse(bad: np.ndarray, column: Column, sheet: Sheet, problem: str) -> None:
    if bad.any():
        row = bad.argmax()
        raise ValueError(f"on line {sheet.lines[row]}, {column.at(row)!r} in {column.name!r} {problem}.")
