"""ActiGraph's CSV: ten lines that give the start and the epoch, then rows that may lack names and times."""

import re
from pathlib import Path

import numpy as np

from idlfm_jax.files.reader import dates, names
from idlfm_jax.files.reader.adapters.regular import time_column
from idlfm_jax.files.reader.cells import Sheet
from idlfm_jax.files.reader.layouts import Layout
from idlfm_jax.files.reader.notes import Notes
from idlfm_jax.files.reader.text import split_rows

_HEAD = re.compile(rb'"?-+ Data File Created By ActiGraph.*\n(?:.*\n){1,12}?"?-{10}.*\n+', re.IGNORECASE)
# The columns that each bit of the mode adds after axis1, in their order.
_MODE_BITS = {4: "axis2", 8: "axis3", 1: "steps", 2: "heart_rate", 16: "lux", 32: "inclinometer"}
_POSTURES = ("off", "standing", "sitting", "lying")


def load(path: Path, data: bytes, notes: Notes) -> Sheet | None:
    if not (found := _HEAD.match(data)):
        return None
    head, body = found[0].decode(), data[found.end() :]
    body = re.sub(rb"(?m)^[ \t,;]*\n", b"", body)  # an empty line takes no time
    first, _, rest = body.partition(b"\n")
    separator = chr(max(b",;\t", key=first.count))
    cells = [cell.strip(' "') for cell in first.decode().rstrip(separator).split(separator)]
    has_titles = all(map(names.is_title, cells))
    titles = cells if has_titles else _titles(cells, head, notes)
    first_line = head.count("\n") + 1 + has_titles
    columns = split_rows(rest if has_titles else body, titles, separator, first_line, notes)
    order = "".join(dict.fromkeys(re.findall("[dmy]", _field(head, r"date format (\S+)").lower())))
    rows = np.arange(len(columns[0].codes))
    if not any(names.bare_key(title) in ("date", "time", "timestamp", "datetime") for title in titles):
        columns.insert(0, time_column(_start(head, order), rows * _step(head)))
    layout = Layout("ActiGraph", ignored="epoch", dayfirst={"dmy": True, "mdy": False}.get(order))
    return Sheet(path, columns, first_line + rows, separator, layout=layout)


def _titles(cells: list[str], head: str, notes: Notes) -> list[str]:
    n_times = sum(bool(re.search(r"\d:\d|\d[-/.]\d+[-/.]\d", cell)) for cell in cells[:2])
    mode, width = int(_field(head, r"Mode = (\d+)") or 0), len(cells) - n_times
    titles = ["axis1", *(name for bit, name in _MODE_BITS.items() if mode & bit)]
    if titles[-1] == "inclinometer" and width == len(titles) + 3:
        titles[-1:] = [f"inclinometer_{posture}" for posture in _POSTURES]
    if width != len(titles):
        notes.warn(f"mode {mode} does not explain {width} columns, so they are numbered. Export their names")
        titles = [f"column_{k + 1}" for k in range(width)]
    return [*["date", "time"][:n_times], *titles]


def _start(head: str, order: str) -> np.datetime64:
    day = (
        dates.parse_date(text, order) if order and (text := _field(head, r"Start Date ([-\d/.]+)")) else None
    )
    clock = dates.parse_clock(_field(head, r"Start Time ([\d:.]+( [AP]M)?)"))
    if not (day and clock):
        raise ValueError("its start or its date format is not readable. Export it with timestamps.")
    return np.datetime64(day, "us") + np.timedelta64(clock.microseconds, "us")


def _step(head: str) -> float:
    """In seconds. Raw samples have an epoch of zero, and a rate instead."""
    epoch, rate = 60 * dates.parse_elapsed(_field(head, r"ss\) ([\d:]+)")), _field(head, r"at ([1-9]\d*) Hz")
    if not (epoch > 0 or (epoch == 0 and rate)):
        raise ValueError("its epoch period is not readable. Export it with timestamps.")
    return epoch or 1 / float(rate)


def _field(head: str, pattern: str) -> str:
    found = re.search(pattern, head)
    return found[1] if found else ""
