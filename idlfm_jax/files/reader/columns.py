"""Decide what each column is: subject, signal, time, value or none of them."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from idlfm_jax.files.reader import names
from idlfm_jax.files.reader.cells import Column, Sheet, row_codes
from idlfm_jax.files.reader.notes import Notes, some
from idlfm_jax.files.reader.numbers import is_numeric
from idlfm_jax.files.reader.options import Options, listed, option
from idlfm_jax.files.reader.time_columns import find_time, merge_time
from idlfm_jax.files.reader.times import kind_of


class Roles(NamedTuple):
    """A long table has a signal column and one value column; a wide one has a value column per signal."""

    subject: Column | None
    signal: Column | None
    time: Column
    values: list[Column]

    @property
    def labels(self) -> list[Column]:
        return [column for column in (self.subject, self.signal) if column]


def check_named(sheets: Sequence[Sheet], options: Options) -> None:
    """Refuse a column name that no file has. A file that lacks it falls back on the usual names."""
    present = list(dict.fromkeys(column.name for sheet in sheets for column in sheet.columns))
    for role in "subject", "signal", "time", "value":
        for name in names.expand(listed(getattr(options, role)), present):
            if not names.match(name, present):
                raise ValueError(f"There is no column for {option(role, name)} among {some(present, 20)}.")


def find_keys(sheet: Sheet, options: Options, *, queries: bool = False) -> tuple[Roles, list[Column]]:
    """Find the subject, signal, time and a value column named as such, and return the rest as well."""
    free = list(sheet.columns)

    def claim(columns: Iterable[Column | None]) -> list[Column]:
        found = [column for column in columns if column]
        free[:] = [column for column in free if column not in found]
        return found

    subject, signal, time, value = (
        claim(_named(free, getattr(options, role))) for role in ("subject", "signal", "time", "value")
    )
    kept = claim(column for name in _chosen(sheet, options) for column in _named(free, name))
    time = time or claim(find_time(free))
    # Rows numbered 1, 2, 3 under `id` are not subjects with one reading each, except in a query.
    counters = [] if queries else claim([column for column in free if _is_counter(column, sheet)])
    subject = subject or claim([names.usual(free, names.SUBJECT)])
    if not value:
        numeric = [c for c in free if names.bare_key(c.name) in names.VALUE and is_numeric(c)]
        value = claim([names.usual(numeric, names.VALUE) or names.usual(free, names.VALUE[:1])])
    if not signal:
        labels = [c for c in free if value or queries or not is_numeric(c)]
        vague = [c for c in labels if names.bare_key(c.name) == "itemid" or not is_numeric(c)]
        by_name = names.usual(labels, names.SIGNAL)
        signal = claim([by_name or (names.usual(vague, names.VAGUE_SIGNAL) if value else None)])
    if signal and not value:
        value = claim([names.usual(free, names.VAGUE_VALUE)])
    if not subject:
        ids = [c for c in free if names.words(c.name)[-1:] == ["id"] and len(c.texts) < len(c.codes)]
        subject = claim(ids[:1] or [names.usual(free, ["name"])])
    roles = Roles(next(iter(subject), None), next(iter(signal), None), merge_time(time), value)
    return roles, [column for column in sheet.columns if column in [*free, *kept] and column not in counters]


def find_roles(sheet: Sheet, options: Options, notes: Notes) -> Roles:
    """Find every column's role, and say which columns are left out."""
    roles, rest = find_keys(sheet, options)
    chosen = [column for name in _chosen(sheet, options) for column in _named(rest, name)]
    numeric = [c for c in rest if c in chosen or (c.name and is_numeric(c) and not _is_bookkeeping(c))]
    if roles.signal and not roles.values:
        if len(numeric) != 1:
            raise ValueError(
                f"{roles.signal.name!r} names the signals, but no column is named as their values "
                f"(the others are {some(c.name for c in rest) or 'none'}). "
                f"Name it with {option('value', 'NAME')}."
            )
        roles = roles._replace(values=numeric)
    elif not roles.signal and not _named(roles.values, options.value):
        roles = roles._replace(values=[c for c in sheet.columns if c in [*roles.values, *numeric]])
    rest = [column for column in rest if column not in roles.values]
    if not roles.values:
        found = some(f"{c.name}: {c.texts[0]}" for c in rest) or "only labels and times"
        raise ValueError(f"no column holds numbers (found {found}). Name one with {option('value', 'NAME')}.")
    titles = [column.name for column in roles.values]
    if twice := {title for title in titles if titles.count(title) > 1}:
        raise ValueError(f"several columns are named {some(twice)}. Give each its own name.")
    roles = _explain_repeats(roles, rest, notes)
    _describe(roles, [column for column in rest if column is not roles.subject], options, notes)
    return roles


def _named(columns: Sequence[Column], wanted: str | Iterable[str] | None) -> list[Column]:
    """Return the columns that the user named, or nothing unless all are here."""
    titles = [column.name for column in columns]
    found = [names.match(name, titles) for name in names.expand(listed(wanted), titles)]
    return [columns[titles.index(matches[0])] for matches in found] if all(found) else []


def _chosen(sheet: Sheet, options: Options) -> list[str]:
    return names.expand(listed(options.signals), (column.name for column in sheet.columns))


def _is_counter(column: Column, sheet: Sheet) -> bool:
    rows = len(column.codes)
    if names.key(column.name) not in names.COUNTER or (column.name and rows < 3) or len(column.texts) < rows:
        return False
    if column.name.casefold() == "id" and rows >= 20:  # a database's keys need not be consecutive
        return True
    if not all(text.isdecimal() for text in column.texts):
        return False
    steps = np.diff(np.array(column.texts, dtype=float)[column.codes])
    return bool((steps == 1).all()) or (column is sheet.columns[0] and not column.name)


def _is_bookkeeping(column: Column) -> bool:
    """Tell whether a column of numbers is one more id or form of the time, rather than a signal."""
    name = names.bare_key(column.name)
    is_id = name in names.SUBJECT or names.words(column.name)[-1:] == ["id"]
    return is_id or name in [*names.TIME, *names.CALENDAR, "date", "weekday", "dayofweek"]


def _explain_repeats(roles: Roles, rest: Sequence[Column], notes: Notes) -> Roles:
    """Look for an unrecognised label column when many rows share a time, lest series be mixed."""
    keys = row_codes([*roles.labels, roles.time])
    n_rows, n_keys = len(keys), keys.max() + 1
    if n_keys > 0.8 * n_rows:
        return roles
    labels = [c for c in rest if 1 < len(c.texts) < n_rows and kind_of(c) in ("text", "number")]
    splitting = [c for c in labels if row_codes([*roles.labels, roles.time, c]).max() + 1 > 0.95 * n_rows]
    if splitting and not roles.subject and (roles.signal or len(roles.values) > 1):
        notes.add(f"took {splitting[0].name!r} for the subject, as it tells rows with the same time apart")
        return roles._replace(subject=splitting[0])
    if splitting and not roles.signal and len(roles.values) == 1:
        name = splitting[0].name
        raise ValueError(
            f"rows with the same time differ in {name!r}. "
            f"Say what it is: {option('subject', name)} or {option('signal', name)}."
        )
    return roles


def _describe(roles: Roles, unused: Sequence[Column], options: Options, notes: Notes) -> None:
    found = {"subject": roles.subject, "signal": roles.signal, "time": roles.time}
    parts = [f"{role} is {column.name!r}" for role, column in found.items() if column]
    notes.add(f"{', '.join(parts)}, values are in {some(column.name for column in roles.values)}")
    if unused:
        text = f"left out the columns {some((column.name or '(no name)' for column in unused), 8)}"
        lost = [c for c in unused if not _is_bookkeeping(c) and kind_of(c) not in ("stamp", "date")]
        if roles.signal and not options.value and any(is_numeric(c) and any(c.texts) for c in lost):
            notes.warn(f"{text}; to read one of them instead, use {option('value', 'NAME')}")
        elif lost and not (roles.signal or options.signals or options.value):
            notes.warn(f"{text}, which hold text or have no name; choose with {option('signals', 'A,B')}")
        else:
            notes.add(text)
    units = names.usual(unused, ["unit", "units", "uom", "valueuom"])
    if units and len(units.texts) > 1 and len(roles.values) == 1:
        given = units.where(bool)
        signals = roles.signal.codes[given] if roles.signal else np.zeros(given.sum(), int)
        pairs = np.unique(signals.astype(np.int64) * len(units.texts) + units.codes[given])
        if mixed := np.flatnonzero(np.bincount(pairs // len(units.texts)) > 1).tolist():
            titles = roles.signal.texts if roles.signal else [roles.values[0].name]
            notes.warn(f"{some(titles[i] for i in mixed)} comes in several units, which are not converted")
