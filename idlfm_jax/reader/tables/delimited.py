"""Find the table in delimited text, among titles, metadata and other tables, and split it into columns."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from idlfm_jax.reader import names
from idlfm_jax.reader.cells import Column, Sheet, check_shape, tidy
from idlfm_jax.reader.notes import Notes, NotReadings, count, some
from idlfm_jax.reader.numbers import is_missing

ESCAPED = re.compile(r"^'(?='*[-=+@\t\r])")
_HEAD = 300  # the rows in which the header is sought
_DATUM = re.compile(r"[-+(.]?\d[-+\d.,:/\sTZeE)]*([AaPp][Mm])?")
_NUMBER = rb'[ "]*[-+(.]?\d'
_WORDS_ONLY = re.compile(rb"\n((?:(?!%s|[^\n]*?[\t;|,]%s)[^\n]*\n)++)" % (_NUMBER, _NUMBER))  # a run of lines
_DATED = re.compile(rb"\d:\d\d|\d[-/.]\d\d?[-/.]\d")
_BLANK = b' \t;|,"\n'


def split_text(path: Path, data: bytes, notes: Notes, separators: str = "\t;|, ") -> Sheet:
    """Find the table in a file's text, its separator and its header."""
    if not data.strip():
        return Sheet(path, [], np.arange(0))
    title = re.split(r"[\t\n;|,]", data[:200].decode(errors="replace"))[0].strip('" ')
    above, data = _main_table(data, notes)
    stream = io.BytesIO(data)
    lines = [line for _ in range(_HEAD) if (line := stream.readline())]
    separator, rows, ends, header = _find_separator([line.decode() for line in lines], separators)
    _note_title(rows, header, notes)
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
    check_shape(data.count(b"\n"), width)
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
        if swallowed := [x for x in column.texts if "\n" in x and x.count(separator) >= width - 1]:
            notes.warn(f"the quoted cell {some(swallowed, 1)} spans lines: a stray quote may be hiding rows")
        columns.append(column)
    return columns


def _unescape(text: str) -> str:
    """Remove the apostrophe that keeps a spreadsheet from running a label as a formula."""
    return ESCAPED.sub("", text) if text.startswith("'") else text


def _too_wide(line: int, separator: str) -> ValueError:
    return ValueError(
        f"line {line} has more cells than there are column names. "
        f"Name every column, and put quotes around a cell that contains {separator!r}."
    )


def _find_separator(lines: list[str], separators: str) -> tuple[str, list[list[str]], list[int], int]:
    """Choose the separator under which most rows are as wide as the header.

    Returns it with the rows it gives, the line on which each ends and the header's position.
    """
    best, best_score = None, (False, -1)
    for separator in separators:  # on a tie the comma loses, as it may be a decimal mark
        if separator == " " and best is not None and best_score[0]:
            break
        if separator not in (",", separators) and not any(separator in line for line in lines):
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
        fitting = sum(len(row) >= width and not any(row[width:]) for row in rows[header:])
        score = (width > 1, fitting)
        if score > best_score and (separator != " " or fitting > len(rows[header:]) / 2):
            best, best_score = (separator, rows, [end for _, end in parsed], header), score
    if best is None or (not best_score[0] and re.search("[,;]", best[1][best[3]][0])):
        raise NotReadings(
            "found no row of column names. Add one, such as time,hr,steps, above a row per time. "
            "If there is a column per time, reshape the table."
        )
    return best


def _find_header(rows: list[list[str]]) -> int | None:
    """Return the position of the row of column names, if there is one."""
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
    is_unit = names.key(title) in ("min", "sec")
    return names.hints_at_time(title) and not is_unit


def _note_title(rows: list[list[str]], header: int, notes: Notes) -> None:
    above = [row for row in rows[:header] if any(row)]
    width = sum(map(bool, rows[header]))
    like_data = any(sum(map(bool, row)) >= width and _DATUM.fullmatch(row[0]) for row in above)
    if above:
        (notes.warn if like_data else notes.add)(f"skipped {count(len(above), 'row')} above the column names")


@dataclass
class _Section:
    start: int
    body: int  # where its rows begin
    titles: list[str]
    first_row: bytes
    repeats: list[tuple[int, int]] = field(default_factory=list)  # the spans where its titles come again

    @property
    def timed(self) -> bool:
        has_time = any(map(names.may_be_time, self.titles)) or _DATED.search(self.first_row)
        return len(self.titles) > 1 and bool(has_time)


def _main_table(data: bytes, notes: Notes) -> tuple[int, bytes]:
    """Return the number of lines above the longest table with a time, and its text.

    Where its column names come again, the lines are left empty.
    """
    sections = _sections(data)
    stops = [section.start for section in sections[1:]] + [len(data)]
    lengths = [data.count(b"\n", s.body, stop - 1) + 1 for s, stop in zip(sections, stops, strict=True)]
    chosen = max(range(len(sections)), key=lambda k: (sections[k].timed, lengths[k], k))
    section, stop = sections[chosen], stops[chosen]
    above = data.count(b"\n", 0, section.start)
    rivals = (x for k, x in enumerate(sections) if k > chosen or (k < chosen and x.timed and lengths[k] > 1))
    others = [other.titles[0] for other in rivals]
    if others:
        notes.warn(
            f"holds several tables: read the longest, from line {above + 1}, and not the one that begins "
            f"with {some(others)}. To read another, save it as a file of its own"
        )
    elif above:
        notes.add(f"skipped {count(above, 'line')} above the table")
    pieces, start = [], section.start
    for first, last in section.repeats:
        pieces += [data[start:first], b"\n" * data.count(b"\n", first, last)]
        start = last
    if section.repeats:
        line = data.count(b"\n", 0, section.repeats[0][1])
        notes.warn(
            f"the column names come again on line {line}, and what follows is read as the same table. "
            "If it is another subject's, save it as a file of its own"
        )
    return above, b"".join([*pieces, data[start:stop]])


def _sections(data: bytes) -> list[_Section]:
    opening = [cell for cell in _cells(_line_at(data, 0)) if names.is_title(cell)]
    sections, quotes, counted = [_Section(0, 0, opening, _line_at(data, data.find(b"\n") + 1))], 0, 0
    for run in _WORDS_ONLY.finditer(b"\n" + data):
        start, stop, current = run.start(1) - 1, run.end(1) - 1, sections[-1]
        if not run[1].strip(_BLANK) or stop == len(data):
            continue
        quotes, counted = quotes + data.count(b'"', counted, start), start
        lines = run[1].splitlines()[-20:]
        header = max(lines, key=lambda line: _rank(_cells(line)))
        found = _Section(start, stop, _cells(header), _line_at(data, stop))
        if not start:
            sections[0] = found
        elif quotes % 2 or len(found.titles) < 2:
            continue
        elif found.titles == current.titles:
            current.repeats.append((start, stop))
        elif _begins_a_table(found, current, header, len(lines), data):
            sections.append(found)
    return sections


def _begins_a_table(new: _Section, current: _Section, header: bytes, n_lines: int, data: bytes) -> bool:
    """Whether a line of words is set apart and names the cells below it, unlike a row that has no numbers."""
    before, after = (_cells(line, header) for line in (_line_at(data, new.start - 1), new.first_row))
    are_titles = all(names.is_title(title) and not is_missing(title) for title in new.titles)
    width, names_a_time = len(new.titles), any(map(names.may_be_time, new.titles))
    names_all = are_titles and width >= len(after)
    another_width = width != len(current.titles) and (names_a_time or width != len(before))
    return names_all and (another_width or (n_lines > 1 and (names_a_time or not current.timed)))


def _rank(cells: list[str]) -> tuple[bool, int]:
    return len(cells) > 1 and any(map(names.may_be_time, cells)), len(cells)


def _line_at(data: bytes, position: int) -> bytes:
    start = data.rfind(b"\n", 0, position) + 1
    return data[start : start + 2**16].partition(b"\n")[0]


def _cells(line: bytes, like: bytes = b"") -> list[str]:
    """The cells that hold anything, split at the commonest separator of this line or of one `like` it."""
    separator = chr(max(b"\t;|,", key=(like or line).count))
    text = line[: 2**16].decode(errors="replace")
    return [cell.strip() for cell in next(csv.reader([text], delimiter=separator), []) if cell.strip()]
