"""Decide what each column is: subject, signal, time, value or none of them."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from idlfm_jax.files.reader import ends, limits, names, shapes, subjects
from idlfm_jax.files.reader.cells import Column, Sheet, join
from idlfm_jax.files.reader.notes import Notes, NotReadings, some
from idlfm_jax.files.reader.numbers import is_missing, is_numeric
from idlfm_jax.files.reader.options import Options, listed, option
from idlfm_jax.files.reader.time_columns import find_time, merge_time
from idlfm_jax.files.reader.times import epoch_unit, kind_of


class Roles(NamedTuple):
    """A long table has a signal column and one value column; a wide one has a value column per signal."""

    subject: Column | None
    signal: Column | None
    time: Column
    values: list[Column]
    guessed: bool = False  # whether the subject's column has none of the usual names
    end: Column | None = None
    sd: Column | None = None

    @property
    def labels(self) -> list[Column]:
        return [column for column in (self.subject, self.signal) if column]

    @property
    def keys(self) -> list[Column]:
        """What tells one subject's rows apart."""
        return [column for column in (self.signal, self.time) if column]


def check_named(sheets: Sequence[Sheet], options: Options) -> None:
    """Refuse a column name that no file has. A file that lacks it falls back on the usual names."""
    present = list(dict.fromkeys(column.name for sheet in sheets for column in sheet.columns))
    for role in "subject", "signal", "time", "value", "end", "sd":
        for name in names.expand(listed(_wanted(options, role)), present):
            if not names.match(name, present):
                raise ValueError(f"There is no column for {option(role, name)} among {some(present, 20)}.")


def find_keys(
    sheet: Sheet, options: Options, notes: Notes, *, queries: bool = False
) -> tuple[Roles, list[Column]]:
    """Find the subject, signal, time and a value column named as such, and return the rest as well."""
    free, layout = list(sheet.columns), sheet.layout

    def claim(columns: Iterable[Column | None]) -> list[Column]:
        found = [column for column in columns if column]
        free[:] = [column for column in free if column not in found]
        return found

    subject, signal, time, value = (
        claim(_named(free, getattr(options, role))) for role in ("subject", "signal", "time", "value")
    )
    # An end may share its date's column with the time.
    end = _named(sheet.columns, _wanted(options, "end"))
    end = claim([ends.usual(free)]) if options.end is True else end
    sd = claim(_named(free, options.sd))
    claim(end[-1:])
    kept = claim(column for name in _chosen(sheet, options) for column in _named(free, name))
    time = time or claim([names.fitting([column for column in free if any(column.texts)], layout.time)])
    time = time or claim(find_time(_heeded(free, sheet), [*subject, *signal], notes))
    # Rows numbered 1, 2, 3 under `id` are not subjects with one reading each, except in a query.
    counters = [] if queries else claim([column for column in free if _is_counter(column, sheet)])
    subject = subject or claim([subjects.named(free, layout)])
    claim(set(free) - set(_heeded(free, sheet)))
    if not value:
        numeric = [c for c in free if names.bare_key(c.name) in names.VALUE and is_numeric(c)]
        filled = [column for column in numeric if any(column.texts)] or numeric
        value = claim([names.usual(filled, names.VALUE) or names.usual(free, ["value"])])
        if (
            value
            and names.key(value[0].name) == "valuenum"
            and (text := claim([names.usual(free, ["value"])]))
        ):
            value = [_with_limits(*value, *text)]
    if not signal:
        labels = [c for c in free if value or queries or not is_numeric(c)]
        vague = [c for c in labels if names.bare_key(c.name) == "itemid" or not is_numeric(c)]
        by_name = names.usual(labels, names.SIGNAL)
        signal = claim([by_name or (names.usual(vague, names.VAGUE_SIGNAL) if value else None)])
    if signal and not value:
        value = claim([names.usual(free, names.VAGUE_VALUE)])
    roles = Roles(next(iter(subject), None), next(iter(signal), None), merge_time(time), value)
    roles = roles._replace(end=merge_time(end) if end else None, sd=next(iter(sd), None))
    if not subject and not layout.name:
        found = claim(subjects.candidates(free)[:1] if queries else [subjects.guess(free, roles.keys)])
        roles = roles._replace(subject=next(iter(found), None), guessed=bool(found))
    return roles, [column for column in sheet.columns if column in [*free, *kept] and column not in counters]


def find_roles(sheet: Sheet, options: Options, notes: Notes) -> tuple[Roles, list[Column]]:
    """Find every column's role, and return the columns that have none as well."""
    roles, rest = find_keys(sheet, options, notes)
    chosen = [column for name in _chosen(sheet, options) for column in _named(rest, name)]
    if sheet.layout.name:  # an export has columns for all that any device might record
        rest = [column for column in rest if column in chosen or any(column.texts)]
    numeric = [c for c in rest if c in chosen or (c.name and is_numeric(c) and not _is_bookkeeping(c))]
    if roles.signal and not roles.values:
        if len(numeric) != 1:
            raise (ValueError if numeric else NotReadings)(
                f"{roles.signal.name!r} names the signals, but no column is named as their values "
                f"(the others are {some(c.name for c in rest) or 'none'}). "
                f"Name it with {option('value', 'NAME')}."
            )
        roles = roles._replace(values=numeric)
    elif not roles.signal and not _named(roles.values, options.value):
        order = {column.name: k for k, column in enumerate(sheet.columns)}
        roles = roles._replace(values=sorted([*roles.values, *numeric], key=lambda c: order[c.name]))
    rest = [column for column in rest if column not in roles.values]
    shapes.refuse_lists(roles.values or rest)
    if not roles.values:
        found = some(f"{c.name}: {c.texts[0]}" for c in rest) or "only labels and times"
        remedy = f" To read a code or a counter, use {option('signals', 'A,B')}." * any(map(is_numeric, rest))
        raise NotReadings(f"no column holds numbers that could be readings (found {found}).{remedy}")
    if not chosen:
        shapes.refuse_time_across(roles.values)
    if roles.sd and len(roles.values) > 1:
        raise ValueError(
            f"{roles.sd.name!r} could be the error of any of {some(c.name for c in roles.values)}. "
            f"Choose one with {option('value', 'NAME')}, or make the table long."
        )
    roles = roles if sheet.layout.name else _explain_repeats(roles, rest)
    return roles, [column for column in rest if column is not roles.subject]


def describe(sheet: Sheet, roles: Roles, unused: Sequence[Column], options: Options, notes: Notes) -> None:
    """Say which column has which role, and which are left out."""
    found = {"subject": roles.subject, "signal": roles.signal, "time": roles.time, "end": roles.end}
    parts = [f"{role} is {column.name!r}" for role, column in found.items() if column]
    known = f"read as {sheet.layout.name}: " if sheet.layout.name else ""
    notes.add(f"{known}{', '.join(parts)}, values are in {some(column.name for column in roles.values)}")
    end = not options.end and ends.usual([c for c in sheet.columns if c is not roles.time])
    if end and end.texts != roles.time.texts:
        notes.add(
            f"{end.name!r} seems to say when readings end, and is not used for that. For means or totals "
            "over windows, give end=True and fit with windows=, or give --windows"
        )
    if sheet.layout.remark:
        notes.add(sheet.layout.remark)
    if unused:
        text = f"left out the columns {some((column.name or '(no name)' for column in unused), 8)}"
        lost = [c for c in unused if not _is_bookkeeping(c) and kind_of(c) not in ("stamp", "date")]
        if roles.signal and not options.value and any(is_numeric(c) and any(c.texts) for c in lost):
            notes.warn(f"{text}; to read one of them instead, use {option('value', 'NAME')}")
        elif lost and not (roles.signal or options.signals or options.value or sheet.layout.name):
            notes.warn(
                f"{text}, as text, codes or times" if unused != lost else f"{text}, as text or unnamed"
            )
        elif not roles.signal and any(c.name and is_numeric(c) for c in unused):
            notes.add(
                f"{text}; to read numbers among them, list all that you want in {option('signals', 'A,B')}"
            )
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


def _named(columns: Sequence[Column], wanted: str | Iterable[str] | None) -> list[Column]:
    """Return the columns that the user named, or nothing unless all are here."""
    titles = [column.name for column in columns]
    found = [names.match(name, titles) for name in names.expand(listed(wanted), titles)]
    return [columns[titles.index(matches[0])] for matches in found] if all(found) else []


def _wanted(options: Options, role: str) -> str | Iterable[str] | None:
    return None if isinstance(name := getattr(options, role), bool) else name


def _chosen(sheet: Sheet, options: Options) -> list[str]:
    return names.expand(listed(options.signals), (column.name for column in sheet.columns))


def _heeded(columns: Sequence[Column], sheet: Sheet) -> list[Column]:
    return [column for column in columns if not names.fits(sheet.layout.ignored, column.name)]


def _with_limits(numbers: Column, texts: Column) -> Column:
    """`valuenum`, and where that is empty or drops a mark, the limits that `value` has."""

    def choose(number: str, text: str) -> str:
        side, stated = limits.split(text)
        return text if side and (stated or is_missing(number)) else number

    both = join([numbers, texts], choose)
    return Column(numbers.name, both.texts, both.codes)


def _is_counter(column: Column, sheet: Sheet) -> bool:
    rows, is_first, key = len(column.codes), column is sheet.columns[0], names.key(column.name)
    if not (key in names.COUNTER or is_first) or (column.name and rows < 3) or len(column.texts) < rows:
        return False
    if column.name.casefold() == "id" and rows >= 20:  # a database's keys need not be consecutive
        return True
    if not all(text.isdecimal() for text in column.texts):
        return False
    numbers = np.array(column.texts, dtype=float)[column.codes]
    consecutive = bool((np.diff(numbers) == 1).all())
    if key in names.COUNTER:
        rising = key in ("index", "row") and bool((np.diff(numbers) > 0).all())  # as after a filter
        return consecutive or (is_first and (rising or not column.name))
    return (
        consecutive and numbers[0] == 1 and rows >= 10 and len(sheet.columns) > 2 and key not in names.SUBJECT
    )


def _is_bookkeeping(column: Column) -> bool:
    """Tell whether a column of numbers is a code, or one more id or form of the time, and so no signal."""
    usual = [*names.SUBJECT, *names.HOLDER, *names.TIME, *names.CALENDAR, "date", "weekday", "dayofweek"]
    is_instant = names.hints_at_time(column.name) and epoch_unit(column)
    return names.bare_key(column.name) in usual or names.is_code(column.name) or bool(is_instant)


def _explain_repeats(roles: Roles, rest: Sequence[Column]) -> Roles:
    """Look for an unrecognised label column when many rows share a time, lest series be mixed."""
    keys = [*roles.labels, roles.time]
    if not subjects.repeat(keys):
        return roles
    labels = (c for c in rest if 1 < len(c.texts) < len(c.codes) and kind_of(c) in ("text", "number"))
    splitting = next((c for c in labels if subjects.separates(c, keys)), None)
    if splitting and not roles.subject and (roles.signal or len(roles.values) > 1):
        return roles if names.is_category(splitting.name) else roles._replace(subject=splitting, guessed=True)
    if splitting and not roles.signal and len(roles.values) == 1:
        raise ValueError(
            f"rows with the same time differ in {splitting.name!r}. "
            f"Say what it is: {option('subject', splitting.name)} or {option('signal', splitting.name)}."
        )
    return roles
