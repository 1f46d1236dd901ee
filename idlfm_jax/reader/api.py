"""The reader's entry points, which run its stages in order."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from idlfm_jax.reader import names
from idlfm_jax.reader.cells import Roles, Sheet
from idlfm_jax.reader.dates import kind_of
from idlfm_jax.reader.decoding.paths import PathLike
from idlfm_jax.reader.merging.file_names import joining_columns
from idlfm_jax.reader.merging.long_table import merge, with_stated
from idlfm_jax.reader.merging.report import describe
from idlfm_jax.reader.merging.series import find_series
from idlfm_jax.reader.merging.values import parse_values
from idlfm_jax.reader.notes import Notes, some
from idlfm_jax.reader.numbers import is_numeric
from idlfm_jax.reader.options import Missing, Options, option
from idlfm_jax.reader.roles.columns import assign_roles, find_keys
from idlfm_jax.reader.tables.sheets import load_sheets
from idlfm_jax.reader.tables.typed import typed_column
from idlfm_jax.reader.times.parsing import order_evidence
from idlfm_jax.reader.times.rows import Rows, find_rows


def read(
    *paths: PathLike | Iterable[PathLike],
    subject: str | None = None,
    signal: str | None = None,
    time: str | Sequence[str] | None = None,
    value: str | None = None,
    signals: str | Sequence[str] | None = None,
    missing: Missing | None = None,
    pattern: str | None = None,
    dayfirst: bool | None = None,
    time_unit: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    end: str | Sequence[str] | bool | None = None,
    sd: str | None = None,
) -> pd.DataFrame:
    """Read long or wide tables into one long table: subject, signal, time, value.

    Labels are strings as typed, times are floats or datetimes, and a missing value is an absent row.
    `table.attrs["report"]` says what was understood, guessed and skipped. Options are needed only where
    the files cannot say, and the error then names the one to give. If cells such as <5 or High mark
    readings at a limit, `table.attrs["limits"]` has those limits, and `fit` uses them.

    Args:
        paths: Tables or devices' exports, folders or zip archives of them, or lists of any of those.
        subject, signal, value: The columns with these roles, if their names are unusual.
        time: The time column, or several from the largest unit down, such as `["Date", "Hour"]`.
        signals: The signals to keep.
        missing: Codes for a missing value: `-200`, `[-1, "error"]`, or per signal as `{"hr": 0}` or `"hr=0"`.
        pattern: What file names mean, such as `"{subject}_{signal}"` or `"{subject}/*"`.
        dayfirst: Whether 04/12/2016 is 4 December.
        time_unit: What numeric times count: "s", "ms", "us" or "ns" since 1970, "excel" days, or "number".
        timezone: The zone of times that have no offset, and of the result, such as "Europe/London".
        encoding: The code page of text that is not Unicode, such as "cp1251".
        decimal: The decimal mark, "." or ",", for numbers such as 1,234.
        end: Keep a column `end` for `fit(windows=)`: True for the ends that files state under a usual name,
            or else their column.
        sd: A column of stated errors to keep under this name, for `fit(sd=)`.
    """
    options = Options(**{name: given for name, given in locals().items() if name != "paths"})
    notes = Notes()
    sheets = load_sheets(paths, options, notes)
    _check_named(sheets, options)
    before, files = deepcopy(notes), _usable_rows(sheets, options, notes, set())
    if distrusted := joining_columns(files):  # so try the next reading
        notes, files = before, _usable_rows(sheets, options, before, distrusted)
    files = _on_one_clock(files, options, notes)
    blocks = parse_values(find_series(files, options.pattern, notes), options, notes)
    if not any(len(block.value) for block in blocks):
        listing = some(rows.sheet.path.name for rows in files)
        raise notes.failure(f"Every value in {listing} is missing or unreadable.")
    table, limits = merge([block for block in blocks if len(block.value)], notes)
    if end and "end" not in table:
        notes.add(f"no file says when its readings end. Name such a column with {option('end', 'NAME')}")
    report = describe(table, len(files), sum(block.n_missing for block in blocks), notes)
    for role in "subject", "signal":
        table[role] = table[role].cat.categories.take(table[role].cat.codes)
    table.attrs = {"report": report} | ({"limits": limits} if limits else {})
    notes.emit()
    return table


def read_queries(path: PathLike, **keywords: Any) -> pd.DataFrame:
    """Read the rows to predict at: time, with subject, signal and end if the file has those columns.

    Takes the options of `read`. Every row is kept, in order, or an error names the line.
    """
    options, notes = Options(**{**keywords, "signals": None, "end": keywords.get("end") or True}), Notes()
    sheet, *others = load_sheets([path], options, notes)
    if others:
        raise ValueError(f"{path} holds several tables. Give the one file of times to predict at.")
    with notes.about(sheet.path):
        roles = find_keys(sheet, options, notes, queries=True)
        rows, rest = find_rows(roles._replace(values=[]), [], options, notes), roles.unused
        texts = [column.name for column in rest if not is_numeric(column)]
        if texts and not (roles.subject and roles.signal):
            notes.warn(f"left out {some(texts)}. Name labels by subject= / --subject or signal= / --signal")
        elif rest:
            notes.add(f"left out the columns {some(column.name for column in rest)}")
    labels = {"subject": roles.subject, "signal": roles.signal}
    columns = {role: pd.Index(column.texts).take(column.codes) for role, column in labels.items() if column}
    table = with_stated(pd.DataFrame({**columns, "time": rows.times}), rows.stated)
    table.attrs["report"] = "\n".join(f"Note: {line}" for line in notes.lines(serious=False))
    notes.emit()
    return table


def parse_times(
    series: pd.Series,
    *,
    dayfirst: bool | None = None,
    time_unit: str | None = None,
    timezone: str | None = None,
) -> pd.Series:
    """Parse a column of times as `read` would, keeping its index. Any unreadable time is an error."""
    options, notes = Options(dayfirst=dayfirst, time_unit=time_unit, timezone=timezone), Notes()
    if series.empty:
        return series.astype(float)
    column = typed_column(str(series.name or "time"), series)
    sheet = Sheet(Path(), [column], np.arange(1, len(series) + 1))
    with notes.about("The table"):
        rows = find_rows(Roles(sheet, column, []), [], options, notes)
    notes.emit()
    return pd.Series(rows.times, index=series.index, name=series.name)


def _check_named(sheets: Sequence[Sheet], options: Options) -> None:
    """Refuse a column name that no file has. A file that lacks it falls back on the usual names."""
    present = list(dict.fromkeys(column.name for sheet in sheets for column in sheet.columns))
    for role in "subject", "signal", "time", "value", "end", "sd":
        for name in names.expand(getattr(options, role), present):
            if not names.match(name, present):
                raise ValueError(f"There is no column for {option(role, name)} among {some(present, 20)}.")


def _usable_rows(sheets: Sequence[Sheet], options: Options, notes: Notes, distrusted: set[str]) -> list[Rows]:
    """Assign roles and parse times, in each file that holds readings."""
    assigned, files = [], []
    for sheet in sheets:
        with notes.about(sheet.path, optional=not sheet.named):
            assigned.append(assign_roles(sheet, options, notes, distrusted))
    siblings = list(filter(None, (order_evidence(roles.time) for roles in assigned))) if assigned[1:] else []
    for roles in assigned:
        with notes.about(roles.sheet.path, optional=not roles.sheet.named):
            files.append(find_rows(roles, siblings, options, notes))
    if not files:
        raise notes.failure("None of the files holds readings.")
    return files


def _on_one_clock(files: list[Rows], options: Options, notes: Notes) -> list[Rows]:
    """Give bare times in UTC their zone if other times have one, and say what the options cannot do."""
    files, is_zoned = list(files), any(getattr(rows.times, "tz", None) for rows in files)
    for k, rows in enumerate(files):
        if rows.sheet.layout.zone == "bare utc" and getattr(rows.times, "tz", True) is None:
            files[k] = rows._replace(times=rows.times.tz_localize("UTC")) if is_zoned else rows
            notes.add(f"{rows.sheet.layout.name} is in UTC; for local times, give timezone= / --timezone")
    counted = {names.key(x.roles.time.name): x.roles.time.name for x in files if x.times.dtype.kind == "f"}
    if len(counted) > 1:
        notes.warn(f"the time columns {some(counted.values())} are taken to have the same unit and origin")
    if options.timezone and all(rows.times.dtype.kind == "f" for rows in files):
        notes.warn(f"{option('timezone', options.timezone)} has no effect, as the times are plain numbers")
    if options.time_unit and not any(kind_of(rows.roles.time) == "number" for rows in files):
        notes.warn(f"{option('time_unit', options.time_unit)} has no effect, as no time is a number")
    return files
