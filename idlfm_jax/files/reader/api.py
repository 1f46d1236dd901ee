"""The reader's entry points."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from idlfm_jax.files.reader import gathering
from idlfm_jax.files.reader.cells import Sheet
from idlfm_jax.files.reader.columns import Roles, find_keys
from idlfm_jax.files.reader.files import PathLike
from idlfm_jax.files.reader.merging import merge, with_stated
from idlfm_jax.files.reader.notes import Notes, some
from idlfm_jax.files.reader.numbers import is_numeric
from idlfm_jax.files.reader.options import Missing, Options, option
from idlfm_jax.files.reader.readings import find_rows
from idlfm_jax.files.reader.report import describe
from idlfm_jax.files.reader.sheets import load_sheets
from idlfm_jax.files.reader.typed import typed_column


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
    options = Options(
        subject=subject,
        signal=signal,
        time=time,
        value=value,
        signals=signals,
        missing=missing,
        pattern=pattern,
        dayfirst=dayfirst,
        time_unit=time_unit,
        timezone=timezone,
        encoding=encoding,
        decimal=decimal,
        end=end,
        sd=sd,
    )
    notes = Notes()
    files = gathering.usable_rows(load_sheets(paths, options, notes), options, notes)
    blocks = gathering.blocks(files, options, notes)
    filled = [(path, block) for path, block in blocks if len(block.value)]
    if not filled:
        listing = some(rows.sheet.path.name for rows in files)
        raise notes.failure(f"Every value in {listing} is missing or unreadable.")
    table, limits = merge(filled, notes)
    if end and "end" not in table:
        notes.add(f"no file says when its readings end. Name such a column with {option('end', 'NAME')}")
    report = describe(table, len(files), sum(block.n_missing for _, block in blocks), notes)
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
        roles, rest = find_keys(sheet, options, notes, queries=True)
        rows = find_rows(sheet, roles._replace(values=[]), [], options, notes, strict=True)
        texts = [column.name for column in rest if not is_numeric(column)]
        if texts and not (roles.subject and roles.signal):
            notes.warn(
                f"left out {some(texts)}. Name labels with subject= / --subject and signal= / --signal"
            )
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
        rows = find_rows(sheet, Roles(None, None, column, []), [], options, notes, strict=True)
    notes.emit()
    return pd.Series(rows.times, index=series.index, name=series.name)
