"""Formats whose cells have types. Those are spelled out, so that every format goes through one parser."""

import re
import struct
import zipfile
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from idlfm_jax.reader import names
from idlfm_jax.reader.cells import Column, Sheet, check_shape, tidy
from idlfm_jax.reader.decoding.paths import File, check_bytes, require
from idlfm_jax.reader.decoding.text import refuse_format
from idlfm_jax.reader.notes import Notes, some
from idlfm_jax.reader.tables.delimited import ESCAPED, split_text

_DURATION = r"([DM]?TIME|HHMM|TOD|(E|B|IS)8601TM)[\d.]*"  # among the formats of SPSS and SAS


def typed_column(name: str, series: pd.Series) -> Column:
    """A column in which numbers and dates can be read only one way."""
    codes, cells = pd.factorize(series)
    return Column.of(name, ["", *map(_spell, cells)], codes + 1)


def typed_sheet(path: Path, table: pd.DataFrame) -> Sheet:
    """A sheet of such columns."""
    columns = [typed_column(tidy(str(name)), series) for name, series in table.items()]
    return Sheet(path, columns, 1 + np.arange(len(table)))


def parquet(file: File, _: Notes) -> Sheet:
    require(".parquet")
    import pyarrow.parquet

    try:
        with file.on_disk() as path, pyarrow.parquet.ParquetFile(path) as source:
            check_shape(source.metadata.num_rows, source.metadata.num_columns)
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
                check_bytes(sum(entry.file_size for entry in archive.infolist()))
            book = pd.read_excel(path, None, header=None, dtype=object, na_filter=False, engine="openpyxl")
        except (zipfile.BadZipFile, KeyError, SyntaxError, OSError) as error:
            with file.open() as stream:
                refuse_format(path, stream.read(512).removeprefix(b"PK"))
            raise ValueError(f"cannot read it as xlsx ({error}). Save it again as xlsx or CSV.") from None
    filled = sorted((name for name in book if book[name].size), key=lambda name: -book[name].size)
    if not filled:
        return Sheet(file.path, [], np.arange(0))
    if filled[1:]:
        notes.warn(f"read the largest sheet, {filled[0]!r}, and not {some(filled[1:])}: save those as files")
    cells = book[filled[0]].map(lambda cell: ESCAPED.sub("''", re.sub(r"\s", " ", _spell(cell))))
    text = cells.to_csv(sep="\t", header=False, index=False, lineterminator="\n")
    return split_text(file.path, text.encode(errors="replace"), notes, "\t")


def statistical(file: File, _: Notes) -> Sheet:
    """A Stata, SPSS or SAS file. Labelled values stay numbers, except in a column of signals."""
    suffix = file.path.suffix.lower()
    require(suffix)
    with file.on_disk() as path:
        check_bytes(path.stat().st_size)
        table, labels = _stata(path) if suffix == ".dta" else _readstat(path, suffix[1:])
    check_shape(*table.shape)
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


def _readstat(path: Path, suffix: str) -> tuple[pd.DataFrame, dict[str, dict]]:
    import pyreadstat

    read = getattr(pyreadstat, "read_" + {"zsav": "sav", "xpt": "xport"}.get(suffix, suffix))
    try:
        table, metadata = read(str(path))
        # It makes a time of day of a duration, so that 30:00 would be 06:00.
        formats = metadata.original_variable_types.items()
        if clocks := [name for name, form in formats if names.fits(_DURATION, str(form))]:
            seconds = read(str(path), usecols=clocks, disable_datetime_conversion=True)[0]
            table[clocks] = seconds[clocks].apply(pd.to_timedelta, unit="s")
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
