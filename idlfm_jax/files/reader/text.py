"""Split delimited text into columns."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from idlfm_jax.files.reader import names, sizes
from idlfm_jax.files.reader.cells import Column, Sheet, tidy
from idlfm_jax.files.reader.headers import HEAD, NO_HEADER, find_header, note_title
from idlfm_jax.files.reader.notes import Notes, NotReadings, some
from idlfm_jax.files.reader.sections import main_table

_ESCAPED = re.compile(r"^'(?='*[-=+@\t\r])")


def split_text(path: Path, data: bytes, notes: Notes) -> Sheet:
    """Find the table in a file's text, its separator and its header."""
    if not data.strip():
        return Sheet(path, [], np.arange(0))
    title = re.split(r"[\t\n;|,]", data[:200].decode(errors="replace"))[0].strip('" ')
    above, data = main_table(data, notes)
    stream = io.BytesIO(data)
    lines = [line for _ in range(HEAD) if (line := stream.readline())]
    separator, rows, ends, header = _find_separator([line.decode() for line in lines])
    note_title(rows, header, notes)
    titles = [rows[header][0].removeprefix("#").strip(), *rows[header][1:]]
    # R's write.table puts a quoted row number before each row and gives it no name.
    below = zip(rows[header + 1 :], lines[ends[header] :], strict=False)
    if all(
        len(row) == len(titles) + 1 and row[-1] and re.match(rb'"\d+"', line) for row, line in below if row
    ):
        titles.insert(0, "")
    start, body = above + ends[header] + 1, data[sum(map(len, lines[: ends[header]])) :]
    try:
        columns = split_rows(body, titles, separator, start, notes, max(map(len, rows[header:])))
    except ValueError as error:
        # Prose has commas and quotes in any number.
        raise error if any(map(names.may_be_time, titles)) else NotReadings(str(error)) from None
    return Sheet(path, columns, start + np.arange(len(columns[0].codes)), separator, title)


def split_rows(
    data: bytes, titles: list[str], separator: str, start: int, notes: Notes, width: int = 0
) -> list[Column]:
    """Split rows that begin on line `start`. Empty cells past the titles may fill them to `width`."""
    width = max(width, len(titles))
    sizes.check_shape(data.count(b"\n"), width)
    # A first row of the full width keeps pandas from guessing the width, or an index, from the data.
    body = separator.join(["-"] * (width + 1)).encode() + b"\n" + data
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
    columns, arrays = [], {i: column.to_numpy() for i, column in cells.items()}
    del cells  # so that each array is freed once it is used
    for i, title in enumerate(titles + [""] * (width + 1 - len(titles))):
        codes, texts = pd.factorize(arrays.pop(i))
        column = Column.of(_unescape(title), ["", *map(_unescape, texts)], codes + 1)
        if i >= len(titles) and any(column.texts):
            raise _too_wide(start + int(column.where(bool).argmax()), separator)
        if swallowed := [
            text for text in column.texts if "\n" in text and text.count(separator) >= width - 1
        ]:
            notes.warn(f"the quoted cell {some(swallowed, 1)} spans lines: a stray quote may be hiding rows")
        columns.append(column)
    return columns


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
        header = find_header(rows)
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
        raise NotReadings(NO_HEADER)
    return best
