"""Parse one date or clock time.

pandas and dateutil guess the order of day and month cell by cell and fill in absent parts from today,
so the fields are split here and their order is settled over the whole column.
"""

# ruff: noqa: SIM905 (a list literal would take a line per word)
import re
from datetime import date
from typing import NamedTuple

SECOND = 1_000_000
MINUTE = 60 * SECOND
DAY = 1440 * MINUTE

_MONTHS = "january february march april may june july august september october november december".split()
_ZONE = r"(?:\s*(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?))?"
_CLOCK = re.compile(
    r"(?P<h>\d+)(?:(?P<mark>[:.h])(?P<m>\d\d?)(?:(?P=mark)(?P<s>\d\d?(?:[.,]\d+)?))?)?"
    r"(?:\s*(?P<half>[AP])\.?\s?M\.?)?" + _ZONE,
    re.IGNORECASE,
)
_STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
    r"(\d{8}|\d{4}\u5e74\d\d?\u6708\d\d?\u65e5|\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}\.?|\d{4}[-/]\d\d?$"
    r"|\d{1,4}[-/. ]*[a-z]{3,9}[-/., ]*\d{1,4}|[a-z]{3,9}[-/. ]+\d\d?(?:st|nd|rd|th)?[-/, ]+\d{2,4})"
    r"(?:(?:T|_|,?\s+(?:at |- )?)(\d.*))?",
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
    found = _CLOCK.fullmatch(re.sub(r"^(\d\d)(\d\d)(\d\d)?(?![\d:])", _colons, text))
    if not found or not (found["m"] or found["half"]) or (found["mark"] == "." and len(found["m"]) < 2):
        return None
    hours, minutes, seconds = (
        int(found["h"]),
        int(found["m"] or 0),
        float((found["s"] or "0").replace(",", ".")),
    )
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
    if clock is None or (
        found[1] and found[2]
    ):  # "-1 days 23:00" means different things to different programs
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


def _colons(found: re.Match[str]) -> str:
    return ":".join(filter(None, found.groups()))
