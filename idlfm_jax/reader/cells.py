"""What the stages pass on: columns of text in which each distinct cell is parsed once, and their roles."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

NOTHING = "(?!)"  # a pattern that fits no text
MAX_COLUMNS = 10_000
MAX_CELLS = 200_000_000
_SPACES = re.compile("[\xa0\u2000-\u200a\u202f]")


@dataclass(frozen=True, eq=False)
class Column:
    """Row `i` holds `texts[codes[i]]`. The texts are distinct and all in use."""

    name: str
    texts: list[str]
    codes: np.ndarray

    @classmethod
    def of(cls, name: str, texts: Iterable[str], codes: np.ndarray) -> "Column":
        """Build a column from texts that may repeat, be unused or have stray spaces."""
        tidied = np.array([tidy(text) for text in texts], dtype=object)
        used = np.bincount(codes, minlength=len(tidied)) > 0
        merged, distinct = pd.factorize(tidied[used])
        lookup = np.zeros(len(tidied), np.int32)
        lookup[used] = merged
        return cls(name, list(distinct), lookup[codes])

    def take(self, rows: np.ndarray) -> "Column":
        """Keep the marked rows."""
        if rows.all():
            return self
        used = np.bincount(self.codes[rows], minlength=len(self.texts)) > 0
        renumbered = np.cumsum(used, dtype=np.int32) - 1
        return Column(self.name, list(compress(self.texts, used)), renumbered[self.codes[rows]])

    def where(self, test: Callable[[str], object]) -> np.ndarray:
        """Mark the rows whose text passes the test."""
        return np.array([bool(test(text)) for text in self.texts], dtype=bool)[self.codes]

    def map(self, parse: Callable[[str], float]) -> np.ndarray:
        """Return a number for each row."""
        return np.array([parse(text) for text in self.texts], dtype=float)[self.codes]

    def mixed(self, other: "Column", rows: np.ndarray) -> "Column":
        """Take the marked rows from another column."""
        codes = np.where(rows, len(self.texts) + other.codes, self.codes)
        return Column.of(self.name, [*self.texts, *other.texts], codes) if rows.any() else self

    def constant(self, text: str) -> "Column":
        """Return a column as long as this, with one text."""
        return Column(text, [text], np.zeros_like(self.codes))

    def sample(self, size: int = 200) -> list[str]:
        """Return distinct texts from all over the column."""
        return self.texts[:: max(1, len(self.texts) // size)]

    def at(self, row: int | np.integer) -> str:
        return self.texts[self.codes[row]]


class Layout(NamedTuple):
    """What `layouts.toml` says of one kind of table. The rest is found as usual, but no label is guessed."""

    name: str = ""
    marks: Sequence[str] = ()  # each must fit a column, or the first cell of the file or of its rows
    subject: Sequence[str] = ()  # the first of these that fits
    signal: Sequence[str] = ()  # likewise, and the later ones fill its blanks
    time: Sequence[str] = ()  # likewise
    value: Sequence[str] = ("valuenum", "value")  # the number, and then its text, which may mark a limit
    blank: str = NOTHING  # a cell of the signal or the time that says nothing
    clock: str = NOTHING  # what completes a time: the time of day, or the offset from UTC
    # Of times with no offset. "bare utc" gets its zone only beside another, and "local" holds for epochs too.
    zone: Literal["", "utc", "bare utc", "local"] = ""
    dayfirst: bool | None = None
    ignored: str = NOTHING  # columns that are no signals
    copies: Sequence[str] = (NOTHING, "")  # a column, and its cells in the rows that repeat other rows
    limits: Sequence[tuple[str, float, float]] = ()  # columns, and what Low and High stand for in them
    stock_name: str = NOTHING  # the parts of a file's path that say nothing of whose it is
    topic: str = NOTHING  # where its first cell, its name or its time's name says what the file is about


@dataclass(frozen=True, eq=False)
class Sheet:
    """The columns under a file's header, with each row's line number for messages."""

    path: Path
    columns: list[Column]
    lines: np.ndarray
    separator: str = ""
    title: str = ""  # the file's first cell
    layout: Layout = Layout()  # noqa: RUF009 (a tuple is immutable)
    named: bool = True  # by the user, and not merely found in a folder


class Roles(NamedTuple):
    """A long table has a signal column and one value column; a wide one has a value column per signal."""

    sheet: Sheet
    time: Column
    values: list[Column]
    subject: Column | None = None
    signal: Column | None = None
    spare: Sequence[Column] = ()  # those that neither an option, the layout nor a usual name accounts for
    end: Column | None = None
    sd: Column | None = None
    guessed: bool = False  # whether the subject's column has none of the usual names

    @property
    def labels(self) -> list[Column]:
        return [column for column in (self.subject, self.signal) if column]

    @property
    def keys(self) -> list[Column]:
        """What tells one subject's rows apart."""
        return [column for column in (self.signal, self.time) if column]

    @property
    def unused(self) -> list[Column]:
        used = {*self.labels, *self.values}
        return [column for column in self.spare if column not in used]


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table so large that it would exhaust memory."""
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise ValueError(
            f"{rows:,} rows of {columns:,} columns pass the limit of {MAX_COLUMNS:,} columns "
            f"or {MAX_CELLS:,} cells. Split the file."
        )


def tidy(text: str) -> str:
    """Trim spaces, and give one spelling to what prints alike: accented letters and the kinds of space."""
    if text.isascii():
        return text.strip()
    text = text.encode(errors="surrogateescape").decode(errors="replace")  # a path, under an ASCII locale
    return _SPACES.sub(" ", unicodedata.normalize("NFC", text)).strip("\ufeff\u200b").strip()


def row_codes(columns: Sequence[Column]) -> np.ndarray:
    """Number the distinct combinations of the columns' cells, in order of appearance."""
    codes = np.zeros(len(columns[0].codes), np.int64)
    for column in columns:
        codes = pd.factorize(codes * len(column.texts) + column.codes)[0]
    return codes


def n_distinct(columns: Sequence[Column]) -> int:
    return int(row_codes(columns).max()) + 1


def join(columns: Sequence[Column], combine: Callable[..., str], name: str = "") -> Column:
    """Merge several columns into one, calling `combine` once per distinct combination."""
    codes = row_codes(columns)
    first_rows = np.unique(codes, return_index=True)[1]
    cells = [np.array(column.texts, object)[column.codes[first_rows]] for column in columns]
    return Column.of(name or " + ".join(column.name for column in columns), map(combine, *cells), codes)
