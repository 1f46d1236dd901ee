"""The reader's entry points."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from idlfm_jax.files.reader import names
from idlfm_jax.files.reader.cells import Sheet
from idlfm_jax.files.reader.columns import Roles, check_named, find_keys, find_roles
from idlfm_jax.files.reader.filenames import label_files
from idlfm_jax.files.reader.files import PathLike, find_files
from idlfm_jax.files.reader.layout import load_sheet, typed_column
from idlfm_jax.files.reader.merging import merge
from idlfm_jax.files.reader.notes import Notes, some
from idlfm_jax.files.reader.numbers import is_numeric
from idlfm_jax.files.reader.options import Missing, Options, listed
from idlfm_jax.files.reader.readings import Block, Rows, find_blocks, find_rows
from idlfm_jax.files.reader.report import describe
from idlfm_jax.files.reader.times import order_evidence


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
) -> pd.DataFrame:
    """Read long or wide tables into one long table: subject, signal, time, value.

    Labels are strings as typed, times are floats or datetimes, and a missing value is an absent row.
    `table.attrs["report"]` says what was understood, guessed and skipped. Options are needed only where
    the files cannot say, and the error then names the one to give.

    Args:
        paths: CSV, TSV, gzip, Parquet or xlsx files, folders of them, or lists of either.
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
    )
    notes = Notes()
    sheets = _load_sheets(paths, options, notes)
    blocks = _read_blocks(_read_rows(sheets, options, notes), options, notes)
    filled = [(path, block) for path, block in blocks if len(block.value)]
    if not filled:
        reasons = "".join(f"\n{line}" for line in notes.lines(serious=True))
        raise ValueError(
            f"Every value in {some(s.path.name for s in sheets)} is missing or unreadable.{reasons}"
        )
    table = merge(filled, notes)
    report = describe(table, len(sheets), sum(block.n_missing for _, block in blocks), notes)
    for role in "subject", "signal":
        table[role] = table[role].cat.categories.take(table[role].cat.codes)
    table.attrs["report"] = report
    notes.emit()
    return table


def read_queries(path: PathLike, **keywords: Any) -> pd.DataFrame:
    """Read the rows to predict at: time, with subject and signal if the file has those columns.

    Takes the options of `read`. Every row is kept, in order, or an error names the line.
    """
    options, notes = Options(**{**keywords, "signals": None}), Notes()
    sheet, *others = _load_sheets([path], options, notes)
    if others:
        raise ValueError(f"{path} holds several tables. Give the one file of times to predict at.")
    with notes.about(sheet.path):
        roles, rest = find_keys(sheet, options, queries=True)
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
    table = pd.DataFrame({**columns, "time": rows.times})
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


def _load_sheets(
    paths: Iterable[PathLike | Iterable[PathLike]], options: Options, notes: Notes
) -> list[Sheet]:
    files, others = find_files(paths)
    if not files:
        raise ValueError("Found no table to read. Give CSV, TSV, Parquet or xlsx files, or a folder of them.")
    if others:
        notes.add(f"passed over {some(file.name for file in others)}, not named as tables")
    sheets = []
    for file in files:
        with notes.about(file):
            sheet = load_sheet(file, options.encoding, notes)
            if len(sheet.lines):
                sheets.append(sheet)
            else:
                notes.warn("skipped, as there are no rows of data")
    if not sheets:
        raise ValueError(f"There are no rows of data in {some(files, quote=False)}. Check the export.")
    return sheets


def _read_rows(sheets: Sequence[Sheet], options: Options, notes: Notes) -> list[Rows]:
    check_named(sheets, options)
    roles = []
    for sheet in sheets:
        with notes.about(sheet.path):
            roles.append(find_roles(sheet, options, notes))
    siblings = [found for own in roles if (found := order_evidence(own.time))] if sheets[1:] else []
    rows = []
    for sheet, own in zip(sheets, roles, strict=True):
        with notes.about(sheet.path):
            rows.append(find_rows(sheet, own, siblings, options, notes, strict=False))
    counted = {
        names.key(own.roles.time.name): own.roles.time.name for own in rows if own.times.dtype.kind == "f"
    }
    if len(counted) > 1:
        notes.warn(f"the time columns {some(counted.values())} are taken to have the same unit and origin")
    return rows


def _read_blocks(files: Sequence[Rows], options: Options, notes: Notes) -> list[tuple[Path, Block]]:
    labels = label_files([rows.source for rows in files], options.pattern, notes)
    present = sorted(
        {name or own[1] for rows, own in zip(files, labels, strict=True) for name in rows.source.signals}
    )

    def resolve(name: str, keyword: str) -> list[str]:
        if found := names.match(name, present):
            return found
        raise ValueError(
            f"There is no signal {name!r} for {keyword}= / --{keyword} among {some(present, 40)}."
        )

    wanted = names.expand(listed(options.signals), present)
    chosen = {found for name in wanted for found in resolve(name, "signals")} or set(present)
    codes: list[tuple[str | None, str]] = []
    for name, code in options.missing_codes():
        codes += [(None, code)] if name is None else [(found, code) for found in resolve(name, "missing")]
    blocks = []
    for rows, own in zip(files, labels, strict=True):
        with notes.about(rows.sheet.path):
            blocks += [
                (rows.sheet.path, block) for block in find_blocks(rows, own, chosen, codes, options, notes)
            ]
    if empty := chosen.difference(*(block.signal.texts for _, block in blocks)):
        notes.warn(f"left out {some(sorted(empty))}, with no values at all")
    return blocks
