"""A table of text, stored so that each distinct cell is parsed once."""

import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd

from idlfm_jax.files.reader.layouts import UNKNOWN, Layout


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

    def sample(self, size: int = 200) -> list[str]:
        """Return distinct texts from all over the column."""
        return self.texts[:: max(1, len(self.texts) // size)]

    def at(self, row: int | np.integer) -> str:
        return self.texts[self.codes[row]]


@dataclass(frozen=True, eq=False)
class Sheet:
    """The columns under a file's header, with each row's line number for messages."""

    path: Path
    columns: list[Column]
    lines: np.ndarray
    separator: str = ""
    title: str = ""  # the file's first cell
    layout: Layout = UNKNOWN
    named: bool = True  # by the user, and not merely found in a folder


def tidy(text: str) -> str:
    """Trim spaces and give each accented letter one spelling."""
    return (text if text.isascii() else unicodedata.normalize("NFC", text).strip("\ufeff\u200b")).strip()


def row_codes(columns: Sequence[Column]) -> np.ndarray:
    """Number the distinct combinations of the columns' cells, in order of appearance."""
    codes = np.zeros(len(columns[0].codes), np.int64)
    for column in columns:
        codes = pd.factorize(codes * len(column.texts) + column.codes)[0]
    return codes


def join(columns: Sequence[Column], combine: Callable[..., str]) -> Column:
    """Merge several columns into one, calling `combine` once per distinct combination."""
    codes = row_codes(columns)
    first_rows = np.unique(codes, return_index=True)[1]
    cells = [np.array(column.texts, dtype=object)[column.codes[first_rows]] for column in columns]
    return Column.of(" + ".join(column.name for column in columns), map(combine, *cells), codes)
