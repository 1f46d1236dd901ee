"""Load each file as a sheet, by its format, and leave out the rows and columns that are no data."""

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from idlfm_jax.reader import layouts, names
from idlfm_jax.reader.cells import Column, Sheet
from idlfm_jax.reader.decoding.paths import STATISTICAL, File, Paths, find_files, is_archive, unpacked
from idlfm_jax.reader.decoding.text import load_text
from idlfm_jax.reader.notes import Notes, NotReadings, count, some
from idlfm_jax.reader.numbers import is_missing
from idlfm_jax.reader.options import Options
from idlfm_jax.reader.tables import devices, typed
from idlfm_jax.reader.tables.delimited import split_text

_BY_SUFFIX = {".parquet": typed.parquet, ".xlsx": typed.xlsx, ".xml": devices.apple}
_BY_SUFFIX |= dict.fromkeys(STATISTICAL, typed.statistical)
_BY_TEXT = (devices.actigraph, devices.empatica, devices.polar, devices.json_records)
_TOTAL = re.compile(r"(grand )?(totals?|sum|average|mean):?", re.IGNORECASE)


def load_sheets(paths: Paths, options: Options, notes: Notes) -> list[Sheet]:
    """Every table among these files, folders and archives that has rows."""
    files, others = find_files(paths)
    sheets, tried = [], []
    for file in _members(files, others, notes):
        tried.append(file.path)
        with notes.about(file.path, optional=not file.named):
            sheet = load_sheet(file, options, notes)
            if len(sheet.lines):
                sheets.append(sheet)
            else:
                notes.warn("skipped, as there are no rows of data")
    listing = some((file.name for file in others), 20)
    if not tried:
        raise ValueError(
            f"Found no table to read{f' among {listing}' if others else ''}. "
            "Give CSV, TSV, Parquet, xlsx, Stata, SPSS or SAS files, or a folder or zip archive of them."
        )
    if others:
        remedy = ". To read an archive, give its name" if any(map(is_archive, others)) else ""
        notes.add(f"passed over {listing}, as not tables or as likely copies{remedy}")
    if not sheets:
        raise notes.failure(f"There are no rows of data in {some(tried, quote=False)}.")
    return sheets


def load_sheet(file: File, options: Options, notes: Notes) -> Sheet:
    """Read a file's cells as text, without its title, empty rows and empty columns."""
    if load := _BY_SUFFIX.get(file.path.suffix.lower()):
        try:
            sheet = load(file, notes)
        except ModuleNotFoundError as error:
            if file.named or file.path.suffix.lower() not in STATISTICAL:
                raise
            raise NotReadings(str(error)) from None
    else:
        data = load_text(file, options.encoding, notes)
        adapted = (adapt(file.path, data, notes) for adapt in _BY_TEXT)
        sheet = next(filter(None, adapted), None) or split_text(file.path, data, notes)
    if not sheet.columns:
        return sheet
    keep = _filled_rows(sheet, notes)
    columns = [*sheet.columns, *_partitions(sheet, options)]
    columns = _named_once([c.take(keep) for c in columns if c.name or any(c.texts)], notes)
    first_cells = [sheet.title, *sheet.columns[0].take(keep).texts[:1]]
    layout = sheet.layout if sheet.layout.name else layouts.recognise([c.name for c in columns], *first_cells)
    sheet = replace(sheet, columns=columns, lines=sheet.lines[keep], layout=layout, named=file.named)
    return _without_copies(sheet, notes)


def _members(files: list[File], others: list[Path], notes: Notes) -> Iterator[File]:
    """The files, with each archive's tables in its place. The rest of an archive joins the `others`."""
    for file in files:
        if not is_archive(file.path):
            yield file
            continue
        with notes.about(file.path), unpacked(file.path) as (tables, rest):
            others += rest
            yield from tables


def _filled_rows(sheet: Sheet, notes: Notes) -> np.ndarray:
    keep, first = np.zeros(len(sheet.lines), bool), sheet.columns[0]
    for column in sheet.columns:
        keep |= column.where(bool)
    if empty := int((~keep).sum()):
        notes.add(f"skipped {count(empty, 'empty row')}")
    if keep.sum() > 2:
        last = np.flatnonzero(keep)[-1]
        if _TOTAL.fullmatch(first.at(last)) and (first.codes == first.codes[last]).sum() == 1:
            notes.warn(f"skipped line {sheet.lines[last]}, which looks like a row of totals")
            keep[last] = False
    return keep


def _without_copies(sheet: Sheet, notes: Notes) -> Sheet:
    """Leave out the rows that, by the layout, count other rows' readings again."""
    name, pattern = sheet.layout.copies
    for column in layouts.fitting(sheet, name):
        keep = ~column.where(lambda text: names.fits(pattern, text) and not is_missing(text))
        if keep.any() and not keep.all():
            n_rows, marks = count(int((~keep).sum()), "row"), some(column.take(~keep).texts, 3)
            notes.warn(f"skipped {n_rows} with {marks} in {column.name!r}, which repeat others' readings")
            return replace(sheet, columns=[c.take(keep) for c in sheet.columns], lines=sheet.lines[keep])
    return sheet


def _partitions(sheet: Sheet, options: Options) -> Iterator[Column]:
    """The labels and dates that a partitioned table keeps in its folders' names, such as subject=a."""
    present = {names.key(column.name) for column in sheet.columns}
    wanted = [*names.SUBJECT, *names.SIGNAL, "date"]
    wanted += map(names.key, filter(None, (options.subject, options.signal)))
    for folder in Path(os.path.abspath(sheet.path)).parents:
        name, is_pair, text = map(unquote, folder.name.partition("="))
        if not is_pair:
            return
        if (names.key(name) in wanted or names.is_id(name)) and names.key(name) not in present:
            label = "" if text == "__HIVE_DEFAULT_PARTITION__" else text
            yield Column.of(name, [label], np.zeros(len(sheet.lines), int))


def _named_once(columns: list[Column], notes: Notes) -> list[Column]:
    """Drop a column that repeats another, and number one that repeats only its name."""
    kept: list[Column] = []
    namesakes: dict[str, list[Column]] = {}
    for column in columns:
        earlier = namesakes.setdefault(column.name, []) if column.name else []
        if any(column.texts == c.texts and np.array_equal(column.codes, c.codes) for c in earlier):
            notes.warn(f"the column {column.name!r} comes twice, and is read once")
            continue
        earlier.append(column)
        kept.append(replace(column, name=f"{column.name} ({len(earlier)})") if earlier[1:] else column)
        if earlier[1:]:
            notes.warn(f"several columns are named {column.name!r}, so one is read as {kept[-1].name!r}")
    return kept
