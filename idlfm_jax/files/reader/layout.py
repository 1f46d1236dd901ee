"""Find the table in a file: its separator, its header and its rows."""

import csv
import io
import re
import zipfile
from collections import Counter
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from idlfm_jax.files.reader import names
from idlfm_jax.files.reader.cells import Column, Sheet, tidy
from idlfm_jax.files.reader.decoding import check_size, load_text
from idlfm_jax.files.reader.files import require
from idlfm_jax.files.reader.notes import Notes, count, some

MAX_COLUMNS = 10_000
MAX_CELLS = 200_000_000

_HEAD = 300
_DATUM = re.compile(r"[-+(.]?\d[-+\d.,:/\sTZeE)]*([AaPp][Mm])?")
_TOTAL = re.compile(r"(grand )?(totals?|sum|average|mean):?", re.IGNORECASE)
_ESCAPED = re.compile(r"^'(?='*[-=+@\t\r])")
_NO_HEADER = "found no row of column names. Add one, such as time,hr,steps, above a row per time."


def load_sheet(path: Path, encoding: str | None, notes: Notes) -> Sheet:
    """Read a file's cells as text, without its title, empty rows and empty columns."""
    suffix = path.suffix.lower()
    require(suffix)
    separator = ""
    if suffix in (".parquet", ".xlsx"):
        header, body, start = _load_parquet(path) if suffix == ".parquet" else _load_xlsx(path, notes)
        columns = [typed_column(name, body.iloc[:, i]) for i, name in enumerate(header)]
    else:
        columns, start, separator = _split_text(load_text(path, encoding, notes), notes)
    if not columns:
        return Sheet(path, [], np.arange(0))
    keep = np.zeros(len(columns[0].codes), bool)
    for column in columns:
        keep |= column.where(bool)
    if empty := int((~keep).sum()):
        notes.add(f"skipped {count(empty, 'empty row')}")
    if keep.sum() > 2 and _is_total(columns[0], last := np.flatnonzero(keep)[-1]):
        notes.warn(f"skipped line {start + last}, which looks like a row of totals")
        keep[last] = False
    columns = [c.take(keep) for c in columns if c.name or any(c.texts)]
    return Sheet(path, columns, start + np.flatnonzero(keep), separator)


def typed_column(name: str, series: pd.Series) -> Column:
    """Spell out numbers and dates unambiguously, so that every format goes through one parser."""
    codes, cells = pd.factorize(series)
    return Column.of(name, ["", *map(_spell, cells)], codes + 1)


def _spell(cell: Any) -> str:
    if isinstance(cell, float | np.floating):
        text = repr(float(cell)).removesuffix(".0")
        return text + "0" if re.search(r"\.\d{3}$", text) else text  # 1.234 could pass for thousands
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(abs(cell.total_seconds()), 60)
        return f"{'-' * (cell < timedelta(0))}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return cell.isoformat() if isinstance(cell, date | time) else str(cell)


def _is_total(first: Column, row: np.integer) -> bool:
    return bool(_TOTAL.fullmatch(first.at(row))) and (first.codes == first.codes[row]).sum() == 1


def _check_shape(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise ValueError(
            f"{rows:,} rows of {columns:,} columns pass the limit of {MAX_COLUMNS:,} columns "
            f"or {MAX_CELLS:,} cells. Split the file."
        )


def _load_parquet(path: Path) -> tuple[list[str], pd.DataFrame, int]:
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            _check_shape(file.metadata.num_rows, file.metadata.num_columns)
            flat = [field.name for field in file.schema_arrow if not pyarrow.types.is_nested(field.type)]
            # Long integer ids would be rounded if one null turned their column into floats.
            body = file.read(flat).to_pandas(integer_object_nulls=True)
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"cannot read it as Parquet ({error}). Export it again.") from None
    if any(body.index.names) or isinstance(body.index, pd.DatetimeIndex):
        body = body.reset_index()
    return [tidy(str(name)) for name in body.columns], body, 1


def _load_xlsx(path: Path, notes: Notes) -> tuple[list[str], pd.DataFrame, int]:
    try:
        with zipfile.ZipFile(path) as archive:
            check_size(sum(entry.file_size for entry in archive.infolist()))
        book = pd.read_excel(path, None, header=None, dtype=object, na_filter=False, engine="openpyxl")
    except (zipfile.BadZipFile, KeyError, SyntaxError, OSError) as error:
        raise ValueError(f"cannot read it as xlsx ({error}). Save it again as xlsx or CSV.") from None
    filled = sorted((name for name in book if book[name].size), key=lambda name: -book[name].size)
    if not filled:
        return [], pd.DataFrame(), 1
    if filled[1:]:
        notes.warn(f"read the largest sheet, {filled[0]!r}, and not {some(filled[1:])}: save those as files")
    cells = book[filled[0]]
    rows = [[tidy(_spell(cell)) for cell in row] for row in cells.head(_HEAD).itertuples(index=False)]
    header = _find_header(rows)
    if header is None:
        raise ValueError(_NO_HEADER)
    _note_title(rows, header, notes)
    return rows[header], cells.iloc[header + 1 :], header + 2


def _split_text(data: bytes, notes: Notes) -> tuple[list[Column], int, str]:
    """Return the columns, the line number of their first row and the separator."""
    stream = io.BytesIO(data)
    lines = [line for _ in range(_HEAD) if (line := stream.readline())]
    if not data.strip():
        return [], 1, ""
    separator, rows, ends, header = _find_separator([line.decode() for line in lines])
    _note_title(rows, header, notes)
    titles = [rows[header][0].removeprefix("#").strip(), *rows[header][1:]]
    # R's write.table puts a quoted row number before each row and gives it no name.
    below = zip(rows[header + 1 :], lines[ends[header] :], strict=False)
    if all(
        len(row) == len(titles) + 1 and row[-1] and re.match(rb'"\d+"', line) for row, line in below if row
    ):
        titles.insert(0, "")
    start, width = ends[header] + 1, max(map(len, rows[header:]))
    _check_shape(data.count(b"\n"), width)
    # A first row of the full width keeps pandas from guessing the width, or an index, from the data.
    body = separator.join(["-"] * (width + 1)).encode() + b"\n" + data[sum(map(len, lines[: ends[header]])) :]
    try:
        cells = pd.read_csv(
            io.BytesIO(body),
            sep=r"\s+" if separator == " " else separator,
            header=0,
            names=range(width + 1),
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )
    except pd.errors.ParserError as error:
        if found := re.search(r"Expected \d+ fields in line (\d+)", str(error)):
            raise _too_wide(start + int(found[1]) - 2, separator) from None
        raise ValueError("a quotation mark is never closed. Close or remove it.") from None
    if not isinstance(cells.index, pd.RangeIndex):
        raise _too_wide(start, separator)
    columns = []
    for i, title in enumerate(titles + [""] * (width + 1 - len(titles))):
        codes, texts = pd.factorize(cells.pop(i).to_numpy())
        column = Column.of(_unescape(title), ["", *map(_unescape, texts)], codes + 1)
        if i >= len(titles) and any(column.texts):
            raise _too_wide(start + int(column.where(bool).argmax()), separator)
        if swallowed := [
            text for text in column.texts if "\n" in text and text.count(separator) >= width - 1
        ]:
            notes.warn(f"the quoted cell {some(swallowed, 1)} spans lines: a stray quote may be hiding rows")
        columns.append(column)
    return columns, start, separator


def _unescape(text: str) -> str:
    """Remove the apostrophe that keeps a spreadsheet from running a label as a formula."""
    return _ESCAPED.sub("", text) if text.startswith("'") else text


def _too_wide(line: int, separator: str) -> ValueError:
    return ValueError(
        f"line {line} has more cells than there are column names. "
        f"Name every column, and put quotes around a cell that contains {separator!r}."
    )


def _find_separator(lines: list[str]) -> tuple[str, list[list[str]], list[int], int]:
    """Choose the separator under which most rows are as wide as the header.

    Returns it with the rows it gives, the line on which each ends and the header's position.
    """
    best, best_score = None, (False, -1)
    for separator in "\t;|, ":  # on a tie the comma loses, as it may be a decimal mark
        if separator == " " and best is not None and best_score[0]:
            break
        if separator != "," and not any(separator in line for line in lines):
            continue
        source = [line.strip() + "\n" for line in lines] if separator == " " else lines
        reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
        try:
            parsed = [([tidy(cell) for cell in row], reader.line_num) for row in reader]
        except csv.Error:
            continue
        rows = [row for row, _ in parsed]
        header = _find_header(rows)
        if header is None:
            continue
        width = len(rows[header])
        fitting = sum(
            len(row) == width or (len(row) > width and not any(row[width:])) for row in rows[header:]
        )
        score = (width > 1, fitting)
        if score > best_score and (separator != " " or fitting > len(rows[header:]) / 2):
            best, best_score = (separator, rows, [end for _, end in parsed], header), score
    if best is None or (not best_score[0] and re.search("[,;]", best[1][best[3]][0])):
        raise ValueError(_NO_HEADER)
    return best


def _find_header(rows: list[list[str]]) -> int | None:
    """Tell the column names from a title, export details, group names and units."""
    filled = {i: [cell for cell in row if cell] for i, row in enumerate(rows) if any(row)}
    is_data = {i: any(map(_DATUM.fullmatch, cells)) for i, cells in filled.items()}
    widths = Counter(len(cells) for i, cells in list(filled.items())[-50:] if is_data[i])
    width = widths.most_common(1)[0][0] if widths else 1
    following = dict(zip(filled, list(filled)[1:], strict=False))

    def score(i: int) -> tuple[int, int, bool]:
        titles = {cell for cell in filled[i] if not _DATUM.fullmatch(cell)}
        timing = max(map(_rank_as_time, titles), default=0)
        return timing, len(titles), is_data.get(following.get(i, -1), False)

    candidates = [
        i
        for i, cells in filled.items()
        if 2 * len(cells) >= width + (len(rows[i]) < width)
        and (not is_data[i] or any(cell.casefold() in ("time", "timestamp", "date") for cell in cells))
    ]
    return max(candidates, key=score, default=None)


def _rank_as_time(title: str) -> int:
    if names.bare_key(title) in [*names.TIME, *names.VAGUE_TIME, "date"]:
        return 2
    return names.hints_at_time(title) and names.key(title) not in (
        "min",
        "sec",
    )  # more often in a row of units


def _note_title(rows: list[list[str]], header: int, notes: Notes) -> None:
    above = [row for row in rows[:header] if any(row)]
    width = sum(map(bool, rows[header]))
    like_data = any(sum(map(bool, row)) >= width and _DATUM.fullmatch(row[0]) for row in above)
    if above:
        (notes.warn if like_data else notes.add)(f"skipped {count(len(above), 'row')} above the column names")
