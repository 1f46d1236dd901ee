"""Parse a column of times: numbers, epochs, elapsed times or dates."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from idlfm_jax.files.reader import dates, day_order, names
from idlfm_jax.files.reader.cells import Column, Sheet
from idlfm_jax.files.reader.notes import Notes
from idlfm_jax.files.reader.numbers import is_missing, parse_number, parse_numbers
from idlfm_jax.files.reader.options import Options, option

_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?")
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?")
_MICROSECONDS = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}
_EPOCH_SECONDS = (6e8, 4.2e9)  # 1989 to 2103
_EXCEL_DAYS_BEFORE_1970 = 25569
_RECENT_EXCEL_DAYS = (29_221, 54_789)  # 1980 to 2050


class Times(NamedTuple):
    """Each row's time, NaN or NaT where it cannot be read."""

    values: np.ndarray  # floats, or datetime64[us] as the clock on the wall showed
    offsets: np.ndarray | None = None  # minutes east of UTC, NaN where a row gives none
    elapsed: bool = False


def kind_of(column: Column) -> str:
    """Tell what most of a column is: 'stamp', 'date', 'clock', 'number' or 'text'."""
    texts = [text for text in column.sample(30) if not is_missing(text)]
    parts = [part for text in texts if (part := dates.split_stamp(text)) and not text.isdigit()]
    valid = [clock for day, clock in parts if dates.parse_date(day, "dmy") or dates.parse_date(day, "mdy")]
    counts = {
        "date": len(valid),
        "clock": sum(not np.isnan(dates.parse_elapsed(text)) for text in texts),
        "number": sum(not np.isnan(parse_number(text)[0]) for text in texts),
    }
    kind = max(counts, key=lambda name: counts[name])
    if not texts or 3 * counts[kind] < len(texts):
        return "text"
    if kind == "date" and any(re.search("[1-9]", re.split("[-+]", clock)[0]) for clock in set(valid)):
        twelve_am = all(re.fullmatch(r"12:00(:00)?\s*AM", clock, re.IGNORECASE) for clock in valid)
        return "date" if twelve_am else "stamp"
    return kind


def is_compact(column: Column) -> bool:
    """Tell whether a column's numbers are all dates such as 20240131 or 202401311800."""
    digits = [text for text in column.texts if text[:1].isdigit()]
    return bool(digits) and all(map(_COMPACT.fullmatch, digits))


def is_excel_date(column: Column) -> bool:
    """Tell whether a column is named as a date and holds a spreadsheet's day numbers."""
    is_named = "date" in names.bare_key(column.name)
    return is_named and 20_000 < float(np.median(_some_numbers(column) or [0])) < 70_000


def excel_day(text: str) -> str:
    """Spell a spreadsheet's day number as a date."""
    number = parse_number(text)[0]
    return str(np.datetime64(int(number) - _EXCEL_DAYS_BEFORE_1970, "D")) if abs(number) < 1e6 else f"{text}?"


def epoch_unit(column: Column) -> str | None:
    """Return the unit in which a column's numbers are recent times since 1970, if there is one."""
    numbers = _some_numbers(column)
    middle = sorted(numbers)[len(numbers) // 2] if numbers else 0.0
    low, high = _EPOCH_SECONDS
    return next((unit for unit, size in _MICROSECONDS.items() if low <= middle * size / 1e6 <= high), None)


def order_evidence(column: Column) -> day_order.Evidence | None:
    """Gather what a column says about the order of day and month."""
    if not any(re.search(r"(?<![-\d/.:])\d\d?[-/.] ?\d\d?[-/.] ?\d\d", text) for text in column.sample()):
        return None
    parts = list(filter(None, map(dates.split_stamp, column.texts)))
    return day_order.gather(list(dict.fromkeys(day for day, _ in parts)), [clock for _, clock in parts[:50]])


def parse_column(
    column: Column, sheet: Sheet, siblings: Sequence[day_order.Evidence], options: Options, notes: Notes
) -> Times:
    """Parse every row as the kind of time that most rows are."""
    kind = kind_of(column)
    if kind == "clock":
        notes.add("times such as 47:37 are hours and minutes, and come back as minutes")
        times = Times(np.array([dates.parse_elapsed(text) for text in column.texts]), elapsed=True)
    elif kind != "number":
        dayfirst = sheet.layout.dayfirst if options.dayfirst is None else options.dayfirst
        order = day_order.settle(order_evidence(column), siblings, dayfirst, notes)
        times = _parse_stamps(column.texts, order)
    elif options.time_unit is None and is_compact(column):
        notes.add(
            f"times are dates without punctuation; to keep numbers, use {option('time_unit', 'number')}"
        )
        times = _parse_stamps([f"{text[:8]} {text[8:]:0<4}" for text in column.texts], "ymd")
    else:
        numbers = parse_numbers(column, options.decimal, sheet.columns, sheet.separator)
        times = _from_numbers(np.where(np.isfinite(numbers), numbers, np.nan), column, options, notes)
    offsets = None if times.offsets is None else times.offsets[column.codes]
    return Times(times.values[column.codes], offsets, times.elapsed)


def _some_numbers(column: Column) -> list[float]:
    return [number for text in column.sample() if np.isfinite(number := parse_number(text)[0])]


def _from_numbers(numbers: np.ndarray, column: Column, options: Options, notes: Notes) -> Times:
    unit = options.time_unit
    if unit is None:
        like_excel = is_excel_date(column)
        unit = "excel" if like_excel else epoch_unit(column)
        if unit:
            meaning = "Excel's day numbers" if like_excel else f"{unit} since 1970, UTC"
            notes.add(f"times are taken as {meaning}; to keep numbers, use {option('time_unit', 'number')}")
        elif _RECENT_EXCEL_DAYS[0] < np.nanmin(numbers) <= np.nanmax(numbers) < _RECENT_EXCEL_DAYS[1]:
            notes.warn(
                f"times such as {np.nanmin(numbers):.10g} are kept as numbers. If they are Excel's dates, "
                f"say {option('time_unit', 'excel')}, and if not, {option('time_unit', 'number')}"
            )
    if unit in (None, "number"):
        return Times(numbers)
    if unit == "excel":  # its day numbers carry rounding error, and never more than milliseconds
        microseconds = np.round((numbers - _EXCEL_DAYS_BEFORE_1970) * 86_400_000) * 1000
    else:
        microseconds = np.round(numbers * _MICROSECONDS[str(unit)])
    valid = np.abs(microseconds) < 9e15  # the years 1685 to 2255
    values = np.where(valid, microseconds, 0).astype("int64").astype("datetime64[us]")
    values[~valid] = np.datetime64("NaT", "us")
    return Times(values, None if unit == "excel" else np.zeros(len(values)))


def _parse_stamps(texts: list[str], order: str) -> Times:
    in_utc = all(text.endswith("Z") for text in texts)
    if all(map(_ISO.fullmatch, plain := [text[:-1] for text in texts] if in_utc else texts)):
        parsed = pd.to_datetime(plain, format="ISO8601", errors="coerce")
        if not parsed.hasnans:
            return Times(parsed.to_numpy("datetime64[us]"), np.zeros(len(texts)) if in_utc else None)
    parts = [dates.split_stamp(text) or ("", "") for text in texts]
    day_codes, day_texts = pd.factorize(np.array([day for day, _ in parts], dtype=object))
    clock_codes, clock_texts = pd.factorize(np.array([clock for _, clock in parts], dtype=object))
    days = np.array([dates.parse_date(text, order) if text else None for text in day_texts], "datetime64[us]")
    clocks = [dates.parse_clock(text or "0:00") for text in clock_texts]
    since_midnight = np.array([clock and clock.microseconds for clock in clocks], "timedelta64[us]")
    offsets = np.array([clock.offset if clock else np.nan for clock in clocks], dtype=float)
    values = days[day_codes] + since_midnight[clock_codes]
    return Times(values, None if np.isnan(offsets).all() else offsets[clock_codes])
