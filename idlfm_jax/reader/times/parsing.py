"""Parse a column of times, whether numbers, epochs, elapsed times or dates."""

import re
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from idlfm_jax.reader import dates
from idlfm_jax.reader.cells import Column, Sheet
from idlfm_jax.reader.notes import Notes
from idlfm_jax.reader.numbers import parse_numbers
from idlfm_jax.reader.options import DAYFIRST, Options, option

_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?")
_RECENT_EXCEL_DAYS = (29_221, 54_789)  # 1980 to 2050
_AS_NUMBERS = f"to keep numbers, use {option('time_unit', 'number')}"
_WORDS = {"dmy": "day first", "mdy": "month first"}


class Evidence(NamedTuple):
    """What a file's dates say of whether 04/12/2016 is in April or in December."""

    style: tuple[str, bool]  # the date's punctuation, and whether the clock has AM and PM
    proofs: dict[str, str]  # for each order, a date that is valid only that way
    spans: dict[str, tuple[date, date]]  # for each order, the first and last date it gives
    example: str  # a date that the two orders read differently, if any


class Times(NamedTuple):
    """Each row's time, NaN or NaT where it cannot be read."""

    values: np.ndarray  # floats, or datetime64[us] as the clock on the wall showed
    offsets: np.ndarray | None = None  # minutes east of UTC, NaN where a row gives none
    elapsed: bool = False


def parse_column(
    column: Column, sheet: Sheet, siblings: Sequence[Evidence], options: Options, notes: Notes
) -> Times:
    """Parse every row as the kind of time that most rows are."""
    kind = dates.kind_of(column)
    if kind == "clock":
        notes.add("times such as 47:37 are hours and minutes, and come back as minutes")
        times = Times(np.array([dates.parse_elapsed(text) for text in column.texts]), elapsed=True)
    elif kind != "number":
        dayfirst = sheet.layout.dayfirst if options.dayfirst is None else options.dayfirst
        order = _order(order_evidence(column), siblings, dayfirst, notes)
        times = _parse_stamps(column.texts, order)
    elif options.time_unit is None and dates.is_compact(column):
        notes.add(f"times are dates without punctuation; {_AS_NUMBERS}")
        times = _parse_stamps([f"{text[:8]} {text[8:]:0<4}" for text in column.texts], "ymd")
    else:
        numbers = parse_numbers(column, options.decimal, sheet.columns, sheet.separator)
        times = _from_numbers(np.where(np.isfinite(numbers), numbers, np.nan), column, options, notes)
    offsets, rows = _offsets(times, sheet.layout.zone, options), column.codes
    return Times(times.values[rows], None if offsets is None else offsets[rows], times.elapsed)


def _offsets(times: Times, zone: str, options: Options) -> np.ndarray | None:
    """As written, or as the layout's `zone` says."""
    if not zone or times.values.dtype.kind != "M":
        return times.offsets
    # A day's total is stamped at midnight UTC wherever it was counted, and belongs to that date there.
    known = times.values[~np.isnat(times.values)]
    if zone == "local" or (options.timezone and (known == known.astype("M8[D]")).all()):
        return None
    if times.offsets is None and zone == "bare utc" and not options.timezone:
        return None
    return np.zeros(len(times.values)) if times.offsets is None else np.nan_to_num(times.offsets)


def _from_numbers(numbers: np.ndarray, column: Column, options: Options, notes: Notes) -> Times:
    unit = options.time_unit
    if unit is None:
        like_excel = dates.is_excel_date(column)
        unit = "excel" if like_excel else dates.epoch_unit(column)
        if unit:
            meaning = "Excel's day numbers" if like_excel else f"{unit} since 1970, UTC"
            notes.add(f"times are taken as {meaning}; {_AS_NUMBERS}")
        elif _RECENT_EXCEL_DAYS[0] < np.nanmin(numbers) <= np.nanmax(numbers) < _RECENT_EXCEL_DAYS[1]:
            notes.warn(
                f"times such as {np.nanmin(numbers):.10g} are kept as numbers. If they are Excel's dates, "
                f"say {option('time_unit', 'excel')}, and if not, {option('time_unit', 'number')}"
            )
    if unit in (None, "number"):
        return Times(numbers)
    if unit == "excel":  # its day numbers carry rounding error, and never more than milliseconds
        microseconds = np.round((numbers - dates.EXCEL_DAYS_BEFORE_1970) * 86_400_000) * 1000
    else:
        microseconds = np.round(numbers * dates.MICROSECONDS[str(unit)])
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


def order_evidence(column: Column) -> Evidence | None:
    """Read a column's distinct dates both ways. Returns None if none of them has its year last."""
    if not any(re.search(r"(?<![-\d/.:])\d\d?[-/.] ?\d\d?[-/.] ?\d\d", text) for text in column.sample()):
        return None
    parts = list(filter(None, map(dates.split_stamp, column.texts)))
    texts = list(filter(dates.needs_order, dict.fromkeys(day for day, _ in parts)))
    read = {order: [dates.parse_date(text, order) for text in texts] for order in (*_WORDS, "ymd")}
    spans = {order: (min(days), max(days)) for order in read if (days := list(filter(None, read[order])))}
    if not spans.keys() & _WORDS:
        return None
    proofs, example = {}, ""
    for text, day_first, month_first in zip(texts, read["dmy"], read["mdy"], strict=False):
        if bool(day_first) != bool(month_first):
            proofs["dmy" if day_first else "mdy"] = text
        elif day_first != month_first:
            example = example or text
    lengths = {order: (last - first).days for order, (first, last) in spans.items()}
    if all(read["ymd"]) and 10 * lengths["ymd"] < min(lengths[order] for order in spans if order != "ymd"):
        proofs["ymd"] = texts[0]
    style = re.sub(r"\d", "", texts[0]), any("m" in clock.lower() for _, clock in parts[:50])
    return Evidence(style, proofs, spans, example)


def _order(own: Evidence | None, siblings: Sequence[Evidence], dayfirst: bool | None, notes: Notes) -> str:
    """Return 'dmy' or 'mdy', from the option, the file or like files, and refuse to guess otherwise."""
    if own is None:
        return "dmy"
    proofs = dict(own.proofs)
    if (year_first := proofs.pop("ymd", None)) and dayfirst is None:
        raise ValueError(
            f"dates such as {year_first!r} may begin with the year. "
            f"If they do, write it with four digits; if not, give {DAYFIRST}."
        )
    if len(proofs) == 2:
        raise ValueError(
            f"the dates mix day first ({proofs['dmy']!r}) and month first ({proofs['mdy']!r}). "
            "Export them again in one form, best as 2024-01-31."
        )
    if dayfirst is not None:
        order = "dmy" if dayfirst else "mdy"
        if proofs and order not in proofs:
            raise ValueError(f"{proofs.popitem()[1]!r} cannot be {_WORDS[order]}. Correct {DAYFIRST}.")
        return order
    if proofs:
        order = next(iter(proofs))
        notes.add(f"dates are {_WORDS[order]}")
        return order
    if not own.example:
        return "dmy"
    if borrowed := _borrow(own, siblings):
        notes.add(f"dates are taken as {_WORDS[borrowed]}, as in the other files")
        return borrowed
    readings = "; ".join(f"{word}, {own.spans[o][0]} to {own.spans[o][1]}" for o, word in _WORDS.items())
    raise ValueError(f"dates such as {own.example!r} can be read two ways ({readings}). Give {DAYFIRST}.")


def _borrow(own: Evidence, siblings: Sequence[Evidence]) -> str | None:
    """Take the order that files of the same style prove, unless the other brings this file nearer them."""
    alike = [other for other in siblings if other.style == own.style and other.proofs]
    orders = {order for other in alike for order in other.proofs}
    if orders not in ({"dmy"}, {"mdy"}):
        return None
    order = orders.pop()
    first, last = min(other.spans[order][0] for other in alike), max(other.spans[order][1] for other in alike)
    reach = {o: max(last, own.spans[o][1]) - min(first, own.spans[o][0]) for o in _WORDS}
    return order if reach[order] == min(reach.values()) else None
