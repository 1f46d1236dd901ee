"""Parse numbers with either decimal mark, and know the spellings of a missing value and of a limit."""

# ruff: noqa: SIM905 (a list literal would take a line per word)
import re
from collections.abc import Iterable

import numpy as np

from idlfm_jax.reader.cells import Column
from idlfm_jax.reader.options import option

_NA = {"", *"na n/a n.a. #n/a #na <na> nan -nan nat null \\n none nil missing".split()}
_NA |= {"-", "--", "---", ".", "?", "\N{EN DASH}", "\N{EM DASH}"}
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[-+]?(?i:inf|infinity)")
_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([.,'\u2019\s])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d+))?")
_NEGATIVE = re.compile(r"\(([\d.,\s]+)\)|([\d.,\s]+)-")
_MARKED = re.compile(r"([<>]=?|[≤≥])\s*([-+.]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?)")
_SIDES = dict.fromkeys("low lo niedrig bas faible bajo basso baixo laag låg lav".split(), -1)
_SIDES |= dict.fromkeys("high hi hoch haut élevé alto hoog hög høj høy".split(), 1)


def is_missing(text: str) -> bool:
    return text.casefold() in _NA


def parse_number(text: str) -> tuple[float, str]:
    """Return the number, or NaN, and the decimal mark it proves: '.', ',', none, or '?' for 1,234."""
    if _EITHER.fullmatch(text):
        return float(text.replace(",", ".")), "?"
    if _PLAIN.fullmatch(text):
        return float(text), "." * ("." in text)
    if _COMMA.fullmatch(text):
        return float(text.replace(",", ".")), ","
    if found := _GROUPED.fullmatch(text):
        whole, grouping, mark, fraction = found.groups()
        value = float(f"{whole.replace(grouping, '')}.{fraction or 0}")
        return value, mark or {".": ",", ",": "."}.get(grouping, "")
    if "\N{MINUS SIGN}" in text:
        return parse_number(text.replace("\N{MINUS SIGN}", "-"))
    if found := _NEGATIVE.fullmatch(text):
        return parse_number("-" + (found[1] or found[2]).strip())
    return np.nan, ""


def split_limit(text: str) -> tuple[int, str]:
    """Return -1 for a lower limit, as in <5 or Low, 1 for an upper one or else 0, and the number's text."""
    if found := text[:1] in "<>≤≥" and _MARKED.fullmatch(text):
        return -1 if text[0] in "<≤" else 1, found[2]
    side = _SIDES.get(text.casefold(), 0)
    return side, "" if side else text


def either_precision(*numbers: float) -> np.ndarray:
    """The numbers, and what single precision makes of their fractions: -99.9 is -99.90000153 there."""
    return np.r_[numbers, [np.float32(number) for number in numbers if number % 1 > 0]]


def is_numeric(column: Column) -> bool:
    """Tell whether at least half the cells that hold anything, limits apart, are numbers."""
    rows = column.codes[:: max(1, len(column.codes) // 100)]
    for texts in [column.texts[code] for code in rows], column.sample(50):
        plain = (text for text in texts if not (is_missing(text) or split_limit(text)[0]))
        numbers = [not np.isnan(parse_number(text)[0]) for text in plain]
        if numbers and np.mean(numbers) >= 0.5:
            return True
    return all(map(is_missing, column.texts))


def decimal_marks(columns: Iterable[Column]) -> set[str]:
    """Return the decimal marks that a sample of the columns proves."""
    return {parse_number(text)[1] for column in columns for text in column.sample()} & {".", ","}


def parse_numbers(
    column: Column, decimal: str | None, others: Iterable[Column], separator: str
) -> np.ndarray:
    """Return a float for each distinct text, NaN where it is no number.

    Only a cell such as 1,234 or 1.234 has two readings. `decimal` settles it, or else the rest of its
    column, or else the other columns.
    """
    parsed = [parse_number(text) for text in column.texts]
    values = np.array([value for value, _ in parsed], dtype=float)
    doubtful = {i: column.texts[i] for i, (_, mark) in enumerate(parsed) if mark == "?"}
    if not doubtful:
        return values
    if decimal is None:
        marks = {mark for _, mark in parsed} & {".", ","} or decimal_marks(others)
        has_integers = any(not mark and value > 0 for value, mark in parsed)
        # Beside 12 and 873, a 1.234 may be a grouped count: in earnest if the file is Continental or
        # no number among many has dropped a trailing zero.
        like_counts = has_integers and (separator == ";" or len(doubtful) >= 30)
        if not marks and not like_counts and not any("," in text for text in doubtful.values()):
            marks = {"."}
        if len(marks) != 1:
            raise ValueError(
                f"{next(iter(doubtful.values()))!r} in column {column.name!r} may hold a decimal mark or a "
                "thousands mark. Name the decimal mark with "
                f"{option('decimal', '.')} or {option('decimal', ',')}."
            )
        decimal = marks.pop()
    for i, text in doubtful.items():
        if decimal not in text:
            values[i] = np.round(values[i] * 1000)
    return values
