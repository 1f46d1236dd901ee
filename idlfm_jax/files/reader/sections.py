"""Tell the table of readings from the metadata and the other tables that a file holds around it."""

import csv
import re
from dataclasses import dataclass, field

from idlfm_jax.files.reader import names
from idlfm_jax.files.reader.notes import Notes, count, some
from idlfm_jax.files.reader.numbers import is_missing

_NUMBER = rb'[ "]*[-+(.]?\d'
_WORDS_ONLY = re.compile(rb"\n((?:(?!%s|[^\n]*?[\t;|,]%s)[^\n]*\n)++)" % (_NUMBER, _NUMBER))  # a run of lines
_DATED = re.compile(rb"\d:\d\d|\d[-/.]\d\d?[-/.]\d")
_BLANK = b' \t;|,"\n'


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


def main_table(data: bytes, notes: Notes) -> tuple[int, bytes]:
    """Return the number of lines above the longest table with a time, and its text.

    Where its column names come again, the lines are left empty.
    """
    sections = _sections(data)
    stops = [section.start for section in sections[1:]] + [len(data)]
    lengths = [data.count(b"\n", s.body, stop - 1) + 1 for s, stop in zip(sections, stops, strict=True)]
    chosen = max(range(len(sections)), key=lambda k: (sections[k].timed, lengths[k], k))
    section, stop = sections[chosen], stops[chosen]
    above = data.count(b"\n", 0, section.start)
    others = [
        other.titles[0]
        for k, other in enumerate(sections)
        if k > chosen or (k < chosen and other.timed and lengths[k] > 1)
    ]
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
    names_all = len(new.titles) >= len(after) and all(
        names.is_title(title) and not is_missing(title) for title in new.titles
    )
    another_width = len(new.titles) not in (len(before), len(current.titles))
    names_a_time = any(map(names.may_be_time, new.titles))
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
