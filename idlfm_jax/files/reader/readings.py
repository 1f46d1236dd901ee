"""Turn one file's columns into readings, accounting for every cell that gives none."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from idlfm_jax.files.reader import names, zones
from idlfm_jax.files.reader.cells import Column, Sheet
from idlfm_jax.files.reader.columns import Roles
from idlfm_jax.files.reader.day_order import Evidence
from idlfm_jax.files.reader.filenames import Source
from idlfm_jax.files.reader.notes import Notes, count, some
from idlfm_jax.files.reader.numbers import is_missing, parse_number, parse_numbers
from idlfm_jax.files.reader.options import Options, listed, option
from idlfm_jax.files.reader.times import parse_column

_TIME_FORMS = (
    "Write times as numbers, 47:37 or 2024-01-31 18:00, "
    f"or name another column with {option('time', 'NAME')}."
)


class Rows(NamedTuple):
    """A file's usable rows."""

    sheet: Sheet
    roles: Roles
    kept: np.ndarray
    times: pd.Index
    source: Source


class Block(NamedTuple):
    """The readings of one value column, and how many of its cells were missing."""

    subject: Column
    signal: Column
    time: pd.Index
    value: np.ndarray
    n_missing: int


def find_rows(
    sheet: Sheet, roles: Roles, siblings: Sequence[Evidence], options: Options, notes: Notes, *, strict: bool
) -> Rows:
    """Keep the rows that have a time and their labels. A few may be skipped, unless `strict`."""
    times = parse_column(roles.time, sheet, siblings, options, notes)
    kept = np.ones(len(sheet.lines), bool)
    checks = [(roles.time, pd.isna(times.values), "no readable time", _TIME_FORMS)]
    checks += [(label, ~label.where(bool), "no label", "Fill in every row.") for label in roles.labels]
    for column, bad, problem, remedy in checks:
        if not (bad := bad & kept).any():
            continue
        kept &= ~bad
        first = bad.argmax()
        text = (
            f"{count(int(bad.sum()), 'row')} with {problem} in {column.name!r}, "
            f"such as {column.at(first)[:60]!r} on line {sheet.lines[first]}"
        )
        if strict or not kept.any() or bad.sum() > max(3, 0.05 * len(bad)):
            raise ValueError(f"found {text}. {remedy}")
        notes.warn(f"skipped {text}")
    subjects = roles.subject.texts if roles.subject else []
    signals = {_signal_name(column, options) for column in roles.values}
    if roles.signal and roles.values:
        ids = [
            text for text in roles.signal.texts if names.key(text) in ("recordid", "subjectid", "patientid")
        ]
        if ids:
            kept &= ~roles.signal.where(ids.__contains__)
            notes.add(f"left out the rows of {some(ids)}, which is an id and not a signal")
        signals = set(roles.signal.texts) - {"", *ids}
    index = zones.place(times, kept, roles.labels, options.timezone, notes)
    dated = isinstance(index, pd.DatetimeIndex) and len(index)
    years = range(index.min().year, index.max().year + 1) if dated else range(0)
    source = Source(sheet.path, [text for text in subjects if text], frozenset(signals), years)
    return Rows(sheet, roles, kept, index, source)


def find_blocks(
    rows: Rows,
    labels: tuple[str, str],
    chosen: set[str],
    codes: Sequence[tuple[str | None, str]],
    options: Options,
    notes: Notes,
) -> Iterator[Block]:
    """Parse the values of the chosen signals. `labels` stand in for absent subject and signal columns."""
    sheet, roles = rows.sheet, rows.roles
    same = np.zeros(len(sheet.lines), np.int32)
    subject = roles.subject or Column("subject", [labels[0]], same)
    for column in roles.values:
        signal = roles.signal or Column("signal", [_signal_name(column, options) or labels[1]], same)
        wanted = rows.kept & signal.where(chosen.__contains__)
        if not wanted.any():
            continue
        cells, signal = column.take(wanted), signal.take(wanted)
        numbers = parse_numbers(cells, options.decimal, roles.values, sheet.separator)
        values = numbers[cells.codes]
        missing = cells.where(is_missing)
        for name, code in codes:
            hits = (numbers == parse_number(code)[0])[cells.codes] | cells.where(_equals(code))
            missing |= hits if name is None else hits & signal.where(name.__eq__)
        _account(cells, values, missing, sheet.lines[wanted], notes)
        good = ~missing & ~np.isnan(values)
        times = rows.times[wanted[rows.kept]][good]
        yield Block(
            subject.take(wanted).take(good), signal.take(good), times, values[good], int(missing.sum())
        )


def _equals(code: str) -> Callable[[str], bool]:
    return lambda text: text.casefold() == code.strip().casefold()


def _signal_name(column: Column, options: Options) -> str:
    """Return a wide column's signal, or "" if its name says nothing."""
    chosen = any(names.match(name, [column.name]) for name in names.expand(listed(options.signals), []))
    return "" if names.bare_key(column.name) in names.VALUE and not chosen else column.name


def _account(cells: Column, values: np.ndarray, missing: np.ndarray, lines: np.ndarray, notes: Notes) -> None:
    if (infinite := np.isinf(values) & ~missing).any():
        text = cells.at(first := infinite.argmax())
        raise ValueError(
            f"line {lines[first]} has the infinite value {text!r} in {cells.name!r}. "
            f"Correct it, or declare it missing with {option('missing', text)}."
        )
    if (unreadable := np.isnan(values) & ~missing).any():
        texts = cells.take(unreadable).texts
        notes.warn(
            f"skipped {count(int(unreadable.sum()), 'cell')} of {cells.name!r} with no number "
            f"({some(texts, 3)}), first on line {lines[unreadable.argmax()]}. "
            f"If that means missing, say {option('missing', texts[0][:60])}"
        )
