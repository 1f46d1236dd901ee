"""Formats whose cells have types. Those are spelled out, so that every format goes through one parser."""

import re
import struct
import zipfile
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from idlfm_jax.files.reader import foreign, names, sizes
from idlfm_jax.files.reader.cells import Column, Sheet, tidy
from idlfm_jax.files.reader.files import File, require
from idlfm_jax.files.reader.headers import HEAD, NO_HEADER, find_header, note_title
from idlfm_jax.files.reader.notes import Notes, NotReadings, some
from idlfm_jax.files.reader.sections import main_table

_READSTAT = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}


def typed_column(name: str, series: pd.Series) -> Column:
    """A column in which numbers and dates can be read only one way."""
    codes, cells = pd.factorize(series)
    return Column.of(name, ["", *map(_spell, cells)], codes + 1)


def typed_sheet(path: Path, table: pd.DataFrame, first_line: int = 1, **more: Any) -> Sheet:
    """A sheet of such columns."""
    columns = [typed_column(tidy(str(name)), series) for name, series in table.items()]
    return Sheet(path, columns, first_line + np.arange(len(table)), **more)


def parquet(file: File, _: Notes) -> Sheet:
    require(".parquet")
    import pyarrow.parquet

    try:
        with file.on_disk() as path, pyarrow.parquet.ParquetFile(path) as source:
            sizes.check_shape(source.metadata.num_rows, source.metadata.num_columns)
            flat = [field.name for field in source.schema_arrow if not pyarrow.types.is_nested(field.type)]
            # Long integer ids would be rounded if one null turned their column into floats.
            body = source.read(flat).to_pandas(integer_object_nulls=True)
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"cannot read it as Parquet ({error}). Export it again.") from None
    if any(body.index.names) or isinstance(body.index, pd.DatetimeIndex):
        body = body.reset_index()
    return typed_sheet(file.path, body)


def xlsx(file: File, notes: Notes) -> Sheet:
    """The largest sheet of a workbook."""
    require(".xlsx")
    with file.on_disk() as path:
        try:
            with zipfile.ZipFile(path) as archive:
                sizes.check_bytes(sum(entry.file_size for entry in archive.infolist()))
            book = pd.read_excel(path, None, header=None, dtype=object, na_filter=False, engine="openpyxl")
        except (zipfile.BadZipFile, KeyError, SyntaxError, OSError) as error:
            with file.open() as stream:
                foreign.refuse(path, stream.read(512).removeprefix(b"PK"))
            raise ValueError(f"cannot read it as xlsx ({error}). Save it again as xlsx or CSV.") from None
    filled = sorted((name for name in book if book[name].size), key=lambda name: -book[name].size)
    if not filled:
        return Sheet(file.path, [], np.arange(0))
    if filled[1:]:
        notes.warn(f"read the largest sheet, {filled[0]!r}, and not {some(filled[1:])}: save those as files")
    cells = book[filled[0]]
    lines = ("\t".join(re.sub(r'[\s"]', " ", str(cell)) for cell in row) for row in cells.to_numpy())
    above, text = main_table("".join(f"{line}\n" for line in lines).encode(errors="replace"), notes)
    title, kept = str(cells.iat[0, 0]), np.array([bool(line) for line in text.split(b"\n")[:-1]])
    cells = cells.iloc[above : above + len(kept)].copy()
    cells.iloc[~kept] = ""
    rows = [[tidy(_spell(cell)) for cell in row] for row in cells.head(HEAD).itertuples(index=False)]
    header = find_header(rows)
    if header is None:
        raise NotReadings(NO_HEADER)
    note_title(rows, header, notes)
    body = cells.iloc[header + 1 :].set_axis(rows[header], axis=1)
    return typed_sheet(file.path, body, above + header + 2, title=title)


def statistical(file: File, _: Notes) -> Sheet:
    """A Stata, SPSS or SAS file. Labelled values stay numbers, except in a column of signals."""
    suffix = file.path.suffix.lower()
    require(suffix)
    with file.on_disk() as path:
        sizes.check_bytes(path.stat().st_size)
        table, labels = _stata(path) if suffix == ".dta" else _readstat(path, _READSTAT[suffix])
    sizes.check_shape(*table.shape)
    for name in labels:
        if names.bare_key(name) in names.SIGNAL:
            table[name] = table[name].astype(object).replace(labels[name])
    return typed_sheet(file.path, table)


def _stata(path: Path) -> tuple[pd.DataFrame, dict[str, dict]]:
    try:
        table = pd.read_stata(path, convert_categoricals=False)
        coded = [name for name in table if names.bare_key(name) in names.SIGNAL]
        worded = pd.read_stata(path, columns=coded) if coded else {}
    except (ValueError, struct.error, LookupError, OSError) as error:
        raise ValueError(f"cannot read it as a Stata file ({error}). Save it again, or as CSV.") from None
    return table, {name: dict(zip(table[name], worded[name], strict=True)) for name in coded}


def _readstat(path: Path, function: str) -> tuple[pd.DataFrame, dict[str, dict]]:
    import pyreadstat

    try:
        table, metadata = getattr(pyreadstat, function)(str(path))
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise ValueError(f"cannot read it as an SPSS or SAS file ({error}). Save it as CSV.") from None
    return table, metadata.variable_value_labels


def _spell(cell: Any) -> str:
    if isinstance(cell, float | np.floating):
        text = repr(float(cell)).removesuffix(".0")
        return text + "0" if re.search(r"\.\d{3}$", text) else text  # 1.234 could pass for thousands
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(abs(cell.total_seconds()), 60)
        return f"{'-' * (cell < timedelta(0))}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return cell.isoformat() if isinstance(cell, date | time) else str(cell)
