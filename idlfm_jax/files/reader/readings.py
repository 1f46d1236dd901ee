"""Turn one file's columns into readings, accounting for every cell that gives none."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from idlfm_jax.files.reader import ends, limits, names, zones
from idlfm_jax.files.reader.cells import Column, Sheet
from idlfm_jax.files.reader.columns import Roles
from idlfm_jax.files.reader.day_order import Evidence
from idlfm_jax.files.reader.filenames import Labels, Source
from idlfm_jax.files.reader.notes import Notes, NotReadings, count, some
from idlfm_jax.files.reader.numbers import either_precision, is_missing, parse_number, parse_numbers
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
    stated: pd.DataFrame  # the ends and errors of those rows, as far as the file has them


@dataclass(frozen=True, eq=False)
class Series:
    """One column of values, with the labels of its cells."""

    rows: Rows
    subject: Column
    signal: Column
    cells: Column
    topic: str  # what its file is about, if that is known

    def renaming(self, signals: dict[str, str]) -> "Series":
        texts = [signals.get(text, text) for text in self.signal.texts]
        return replace(self, signal=replace(self.signal, texts=texts))


class Block(NamedTuple):
    """The readings of one value column, and how many of its cells were missing."""

    subject: Column
    signal: Column
    time: pd.Index
    value: np.ndarray  # NaN at a limit that is not stated
    side: np.ndarray  # -1 at a lower limit, 1 at an upper one, and else 0
    n_missing: int
    stated: pd.DataFrame


def find_rows(
    sheet: Sheet, roles: Roles, siblings: Sequence[Evidence], options: Options, notes: Notes, *, strict: bool
) -> Rows:
    """Keep the rows that have a time and their labels. Unless `strict`, the others are skipped.

    Many readings with a time that cannot be read are an error, as that is no accident.
    """
    times = parse_column(roles.time, sheet, siblings, options, notes)
    kept = np.ones(len(sheet.lines), bool)
    checks = [(roles.time, pd.isna(times.values), "no readable time", _TIME_FORMS)]
    checks += [(label, ~label.where(bool), "no label", "Fill in every row.") for label in roles.labels]
    for column, bad, problem, remedy in checks:
        if not (bad := bad & kept).any():
            continue
        kept &= ~bad
        garbled = _with_numbers(bad & ~column.where(is_missing), roles.values)
        first = (garbled if garbled.any() else bad).argmax()
        text = (
            f"{count(int(bad.sum()), 'row')} with {problem} in {column.name!r}, "
            f"such as {column.at(first)[:60]!r} on line {sheet.lines[first]}"
        )
        if strict or not kept.any() or garbled.sum() > max(3, 0.05 * len(bad)):
            raise (ValueError if garbled.any() else NotReadings)(f"found {text}. {remedy}")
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
    if sheet.layout.in_utc and options.timezone and times.values.dtype.kind == "M" and times.offsets is None:
        times = times._replace(offsets=np.zeros(len(kept)))
    index = zones.place(times, kept, roles.labels, options.timezone, notes)
    dated = isinstance(index, pd.DatetimeIndex) and len(index)
    years = range(index.min().year, index.max().year + 1) if dated else range(0)
    source = Source(
        sheet.path, [text for text in subjects if text], frozenset(signals), years, sheet.layout.stock_name
    )
    stated = pd.DataFrame(index=range(len(index)))
    if roles.end:
        stated["end"] = ends.parse_ends(roles.end, roles.time, index, kept, sheet, siblings, options)
    if roles.sd:
        stated[options.sd] = ends.parse_errors(roles.sd, kept, sheet, options)
    return Rows(sheet, roles, kept, index, source, stated)


def find_series(rows: Rows, labels: Labels, options: Options) -> Iterator[Series]:
    """A file's columns of values. The `labels` from its name stand in for columns that it lacks."""
    sheet, roles, same = rows.sheet, rows.roles, np.zeros(len(rows.kept), np.int32)
    subject = roles.subject or Column("subject", [labels.subject], same)
    named = re.search(sheet.layout.topic, sheet.title) or re.search(sheet.layout.topic, sheet.path.name)
    topic = labels.topic or (named[0] if named else "")
    for column in roles.values:
        signal = roles.signal or Column("signal", [_signal_name(column, options) or labels.signal], same)
        yield Series(rows, subject, signal, column, topic)


def find_block(
    series: Series, chosen: set[str], codes: Sequence[tuple[str | None, str]], options: Options, notes: Notes
) -> Block | None:
    """Parse the values of the chosen signals, if the series has any."""
    rows, sheet = series.rows, series.rows.sheet
    wanted = rows.kept & series.signal.where(chosen.__contains__)
    if not wanted.any():
        return None
    cells, signal = series.cells.take(wanted), series.signal.take(wanted)
    sides, numbers = _parse(cells, rows, options)
    side, values, missing = sides[cells.codes], numbers[cells.codes], cells.where(is_missing)
    for name, code in codes:
        equal = (sides == 0) & np.isin(numbers, either_precision(parse_number(code)[0]))
        hits = equal[cells.codes] | cells.where(_equals(code))
        missing |= hits if name is None else hits & signal.where(name.__eq__)
    # Low and High are limits only in a signal that has numbers.
    side = side * np.isin(signal.codes, signal.codes[~missing & ~np.isnan(values)]) if sides.any() else side
    _account(cells, np.where(side, 0, values), missing, sheet.lines[wanted], notes)
    good = ~missing & (~np.isnan(values) | (side != 0))
    times, subject = rows.times[wanted[rows.kept]][good], series.subject.take(wanted).take(good)
    stated = rows.stated[wanted[rows.kept]][good]
    return Block(subject, signal.take(good), times, values[good], side[good], int(missing.sum()), stated)


def _parse(cells: Column, rows: Rows, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """For each distinct text, on which side it is a limit, and its number."""
    sides, texts = zip(*map(limits.split, cells.texts), strict=True)
    plain, side = replace(cells, texts=list(texts)), np.array(sides, np.int8)
    numbers = parse_numbers(plain, options.decimal, rows.roles.values, rows.sheet.separator)
    for pattern, low, high in rows.sheet.layout.limits:
        if names.fits(pattern, cells.name):
            numbers = np.where(np.isnan(numbers), np.choose(side + 1, [low, np.nan, high]), numbers)
    return side, numbers


def _with_numbers(rows: np.ndarray, columns: Sequence[Column]) -> np.ndarray:
    """Those of the marked rows that have a number in any of the columns."""
    found = np.zeros(len(rows), bool)
    for column in columns:
        found[rows] |= column.take(rows).where(lambda text: not np.isnan(parse_number(text)[0]))
    return found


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
        code = f"={shortest}" if "=" in (shortest := min(texts, key=len)) else shortest
        notes.warn(
            f"skipped {count(int(unreadable.sum()), 'cell')} of {cells.name!r} with no number "
            f"({some(texts, 3)}), first on line {lines[unreadable.argmax()]}. "
            f"If that means missing, say {option('missing', code)}"
        )
