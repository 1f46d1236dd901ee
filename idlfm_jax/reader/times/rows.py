"""Keep a file's rows that have a time and their labels, with their windows' ends and stated errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from idlfm_jax.reader import names
from idlfm_jax.reader.cells import Column, Roles, Sheet
from idlfm_jax.reader.dates import epoch_unit
from idlfm_jax.reader.notes import Notes, NotReadings, count, some
from idlfm_jax.reader.numbers import is_missing, is_numeric, parse_number, parse_numbers
from idlfm_jax.reader.options import Options, option
from idlfm_jax.reader.times import zones
from idlfm_jax.reader.times.parsing import Evidence, Times, order_evidence, parse_column

_ANOTHER = f"name another column with {option('time', 'NAME')}."


class Rows(NamedTuple):
    """A file's usable rows."""

    roles: Roles
    kept: np.ndarray
    times: pd.Index
    stated: pd.DataFrame  # the ends and errors of those rows, as far as the file has them
    signals: list[str]  # a long table's, or else each value column's. "" is a column called only `value`

    @property
    def sheet(self) -> Sheet:
        return self.roles.sheet

    @property
    def subjects(self) -> list[str]:
        return list(filter(None, self.roles.subject.texts)) if self.roles.subject else []


def find_rows(roles: Roles, siblings: Sequence[Evidence], options: Options, notes: Notes) -> Rows:
    """Skip the rows that lack a time or a label, or refuse them if there are no values, as in a query.

    Many readings with a time that cannot be read are an error too, as that is no accident.
    """
    sheet, time = roles.sheet, roles.time
    times, kept = parse_column(time, sheet, siblings, options, notes), np.ones(len(sheet.lines), bool)
    forms = f"Write times as numbers, 47:37 or 2024-01-31 18:00, or {_ANOTHER}"
    checks = [(time, pd.isna(times.values), "no readable time", forms)]
    if roles.values and times.values.dtype.kind == "M":
        unset = _unset(times.values, time, options, notes)
        checks += [(time, unset, "a time in 1970, far from the rest,", f"Remove those rows, or {_ANOTHER}")]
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
        if not (roles.values and kept.any()) or garbled.sum() > max(3, 0.05 * len(bad)):
            raise (ValueError if garbled.any() else NotReadings)(f"found {text}. {remedy}")
        notes.warn(f"skipped {text}")

    chosen = names.chosen(roles.values, options.signals)
    signals = [
        c.name if c in chosen or names.bare_key(c.name) not in names.VALUE else "" for c in roles.values
    ]
    if roles.signal and roles.values:
        if ids := [x for x in roles.signal.texts if names.key(x) in ("recordid", "subjectid", "patientid")]:
            kept &= ~roles.signal.where(ids.__contains__)
            notes.add(f"left out the rows of {some(ids)}, which is an id and not a signal")
        signals = [text for text in roles.signal.texts if text and text not in ids]
    index = zones.place(times, kept, roles.labels, options.timezone, notes)
    stated = pd.DataFrame(index=range(len(index)))
    if roles.end:
        evidence = [*siblings, *filter(None, [order_evidence(time)])]
        ends = parse_column(roles.end, sheet, evidence, options, Notes())  # the starts have had their notes
        stated["end"] = _ends(roles.end, ends, index, kept, sheet, options.timezone)
    if roles.sd:
        errors = parse_numbers(roles.sd, options.decimal, sheet.columns, sheet.separator)[roles.sd.codes]
        is_sound = (np.isfinite(errors) & (errors >= 0)) | roles.sd.where(is_missing)
        _refuse(kept & ~is_sound, roles.sd, sheet, "is no standard deviation")
        stated[options.sd] = errors[kept]
    return Rows(roles, kept, index, stated, signals)


def _unset(times: np.ndarray, column: Column, options: Options, notes: Notes) -> np.ndarray:
    """Mark the numbers that fall at the start of 1970, far from the rest. Other such times only warn."""
    since = (times - np.datetime64("1970-01-01")) / np.timedelta64(365, "D")
    early, rest = abs(since) < 0.15, since[abs(since) >= 0.15]  # seconds taken for milliseconds stay early
    if rest.size:
        early &= rest.min() > max(np.ptp(rest), 15)
    elif options.time_unit and not epoch_unit(column):  # small numbers, which the user said to count so
        early[:] = False
    is_unset = bool(rest.size and early.any()) and is_numeric(column)
    if early.any() and not is_unset:
        notes.warn(
            f"kept {count(int(early.sum()), 'time')} at the start of 1970, where a zero or a wrong unit puts "
            f"them. Check them and time_unit= / --time-unit, or {_ANOTHER}"
        )
    return early & is_unset


def _with_numbers(rows: np.ndarray, columns: Sequence[Column]) -> np.ndarray:
    """Those of the marked rows that have a number in any of the columns."""
    found = np.zeros(len(rows), bool)
    for column in columns:
        found[rows] |= column.take(rows).where(lambda text: not np.isnan(parse_number(text)[0]))
    return found


def _ends(
    column: Column, times: Times, starts: pd.Index, kept: np.ndarray, sheet: Sheet, zone: str | None
) -> pd.Series:
    """Of the kept rows: numbers, or else durations from their `starts`, which hold in any zone."""
    given, dated = kept & ~column.where(is_missing), starts.dtype.kind == "M"
    found = pd.Series(np.full(len(starts), np.timedelta64("NaT", "us") if dated else np.nan))
    if not given.any():
        return found
    _refuse(given & pd.isna(times.values), column, sheet, "is no readable time")
    starts, ends = starts[given[kept]], zones.place(times, given, [], zone, Notes())
    if sheet.layout.zone == "bare utc" and getattr(ends, "tz", True) is None:
        ends = ends.tz_localize(getattr(starts, "tz", None))
    if zones.kind(ends) != zones.kind(starts):
        raise ValueError(f"the ends in {column.name!r} are not the same kind of time as the rows' starts.")
    found[given[kept]] = (ends - starts if dated else ends).to_numpy()
    early = given.copy()
    early[given] = ends < starts
    _refuse(early, column, sheet, "lies before the row's time")
    return found


def _refuse(bad: np.ndarray, column: Column, sheet: Sheet, problem: str) -> None:
    if bad.any():
        row = bad.argmax()
        raise ValueError(f"on line {sheet.lines[row]}, {column.at(row)!r} in {column.name!r} {problem}.")
