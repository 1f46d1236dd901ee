"""Parse one date or clock time, and tell which kind of time a column holds.

pandas and dateutil guess the order of day and month cell by cell and fill in absent parts from today,
so the fields are split here and their order is settled over the whole column.
"""

# ruff: noqa: SIM905 (a list literal would take a line per word)
import re
from datetime import date
from typing import NamedTuple

import numpy as np

from idlfm_jax.reader import names
from idlfm_jax.reader.cells import Column
from idlfm_jax.reader.numbers import is_missing, parse_number

SECOND = 1_000_000
MINUTE = 60 * SECOND
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?")
MICROSECONDS = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}
_EPOCH_SECONDS = (6e8, 4.2e9)  # 1989 to 2103
EXCEL_DAYS_BEFORE_1970 = 25569

_MONTHS = "january february march april may june july august september october november december".split()
_ZONE = r"(?:\s*(?P<zone>UTC|GMT|(?:UTC|GMT)?(?:Z|[-+]\d\d?(?::?\d\d)?))(?:\s*\[.+\])?)?"
_CLOCK = re.compile(
    r"(?P<h>\d+)(?:(?P<mark>[:.h])(?P<m>\d\d?)(?:(?P=mark)(?P<s>\d\d?(?:[.,]\d+)?))?)?"
    r"(?:\s*(?P<half>[AP])\.?\s?M\.?)?" + _ZONE,
    re.IGNORECASE,
)
_STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
    r"(\d{8}|\d{4}\u5e74\d\d?\u6708\d\d?\u65e5|\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}\.?|\d{4}[-/]\d\d?$"
    r"|\d{1,4}[-/. ]*[a-z]{3,9}[-/., ]*\d{1,4}|[a-z]{3,9}[-/. ]+\d\d?(?:st|nd|rd|th)?[-/, ]+\d{2,4})"
    r"(?:(?:[T_:]|,?\s+(?:at |- )?)(\d.*))?",
    re.IGNORECASE,
)
_ELAPSED = re.compile(r"(-)?(?:(\d+)(?: days?,? |\.(?=\d\d:)))?(.+)")


class Clock(NamedTuple):
    microseconds: int
    offset: float  # minutes east of UTC, or NaN


def split_stamp(text: str) -> tuple[str, str] | None:
    """Split a timestamp into its date and its clock, which may be empty."""
    found = _STAMP.fullmatch(text)
    return (found[1], found[2] or "") if found else None


def parse_clock(text: str, *, max_hours: int = 24) -> Clock | None:
    """Parse 18:05, 18.05.00, 180500 or 6:05 PM, with an optional offset from UTC."""
    text = re.sub(r"^(\d\d)(\d\d)(\d\d)?(?![\d:])", lambda x: ":".join(filter(None, x.groups())), text)
    found = _CLOCK.fullmatch(text)
    if not found or not (found["m"] or found["half"]) or (found["mark"] == "." and len(found["m"]) < 2):
        return None
    hours, minutes = int(found["h"]), int(found["m"] or 0)
    seconds = float((found["s"] or "0").replace(",", "."))
    if found["half"]:
        if hours > 12:
            return None
        hours = hours % 12 + 12 * (found["half"] in "Pp")
    if hours > max_hours or minutes > 59 or seconds >= 61:
        return None
    offset = float("nan")
    if found["zone"]:
        shift = re.search(r"([-+])(\d\d??):?(\d\d)?$", found["zone"])
        offset = int(shift[1] + "1") * (60 * int(shift[2]) + int(shift[3] or 0)) if shift else 0
        if abs(offset) > 15 * 60:
            return None
    return Clock((60 * hours + minutes) * MINUTE + round(seconds * SECOND), offset)


def parse_elapsed(text: str) -> float:
    """Parse 47:37, 47:37:30 or `1 day 23:37` as minutes, or return NaN."""
    found = _ELAPSED.fullmatch(text)
    if not found or not re.search(r":|\d\.\d\d\.\d\d|[AaPp]\.?[Mm]", found[3]):
        return float("nan")
    clock = parse_clock(found[3], max_hours=10**7)
    if clock is None or (found[1] and found[2]):  # programs differ on what "-1 days 23:00" means
        return float("nan")
    return (-1 if found[1] else 1) * (1440 * int(found[2] or 0) + clock.microseconds / MINUTE)


def needs_order(text: str) -> bool:
    """Tell whether a date is all digits with the year last."""
    return bool(re.fullmatch(r"\d\d?\D+\d\d?\D+(\d\d|\d{4})\.?", text)) and not re.search("[A-Za-z]", text)


def parse_date(text: str, order: str = "dmy") -> date | None:
    """Parse a date, using `order` ('dmy', 'mdy' or 'ymd') only where the text does not show it."""
    fields = re.findall(r"\d+|[a-z]{3,}", text.lower())
    if len(fields) == 1:
        fields = [text[:4], text[4:6], text[6:]]
    if len(fields[0]) == 4 and fields[0].isdigit():
        order, fields = "ymd", [*fields, "1"][:3]
    elif not needs_order(text):
        order = "dmy" if fields[0].isdigit() else "mdy"
    try:
        year, month, day = (fields[order.index(part)] for part in "ymd")
        if not month.isdigit():
            month = str([name.startswith(month) for name in _MONTHS].index(True) + 1)
        century = {2: 2000 if int(year) < 69 else 1900, 4: 0}[len(year)]
        return date(century + int(year), int(month), int(day))
    except (ValueError, KeyError, IndexError):
        return None


def kind_of(column: Column) -> str:
    """Tell what most of a column is: 'stamp', 'date', 'clock', 'number' or 'text'."""
    texts = [text for text in column.sample(30) if not is_missing(text)]
    parts = [part for text in texts if (part := split_stamp(text)) and not text.isdigit()]
    valid = [clock for day, clock in parts if parse_date(day, "dmy") or parse_date(day, "mdy")]
    counts = {
        "date": len(valid),
        "clock": sum(not np.isnan(parse_elapsed(text)) for text in texts),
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
    return str(np.datetime64(int(number) - EXCEL_DAYS_BEFORE_1970, "D")) if abs(number) < 1e6 else f"{text}?"


def epoch_unit(column: Column) -> str | None:
    """Return the unit in which a column's numbers are recent times since 1970, if there is one."""
    numbers = _some_numbers(column)
    middle = sorted(numbers)[len(numbers) // 2] if numbers else 0.0
    low, high = _EPOCH_SECONDS
    return next((unit for unit, size in MICROSECONDS.items() if low <= middle * size / 1e6 <= high), None)


def _some_numbers(column: Column) -> list[float]:
    return [number for text in column.sample() if np.isfinite(number := parse_number(text)[0])]
