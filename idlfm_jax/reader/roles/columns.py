"""Give columns their roles: by the options, then the known layout, then the usual names, last by a guess."""

from collections.abc import Sequence

import pandas as pd

from idlfm_jax.reader import layouts, names
from idlfm_jax.reader.cells import Column, Roles, Sheet
from idlfm_jax.reader.dates import epoch_unit, kind_of
from idlfm_jax.reader.notes import Notes, NotReadings, some
from idlfm_jax.reader.numbers import is_missing, is_numeric
from idlfm_jax.reader.options import Options, option
from idlfm_jax.reader.roles import plausibility, subjects
from idlfm_jax.reader.roles.time_columns import find_time, merge_time


def assign_roles(sheet: Sheet, options: Options, notes: Notes, distrusted: set[str]) -> Roles:
    """Find every column's role, and say so. No subject is guessed from the `distrusted` columns."""
    chosen = names.chosen(sheet.columns, options.signals)
    roles = _with_values(find_keys(sheet, options, notes), chosen, options, notes)
    if not (sheet.layout.name or chosen or names.named(sheet.columns, options.signal)):
        roles = plausibility.with_hidden_signal(roles, notes)
    if roles.sd and len(roles.values) > 1:
        raise ValueError(
            f"{roles.sd.name!r} could be the error of any of {some(c.name for c in roles.values)}. "
            f"Choose one with {option('value', 'NAME')}, or make the table long."
        )
    roles = subjects.settle(roles, options, notes, distrusted)
    _describe(roles, options, notes)
    return roles


def find_keys(sheet: Sheet, options: Options, notes: Notes, *, queries: bool = False) -> Roles:
    """Find the subject, the signal, the time, and a value column that is named as such."""
    free, chosen = list(sheet.columns), names.chosen(sheet.columns, options.signals)

    def claim(*columns: Column | None) -> Column | None:
        free[:] = [column for column in free if column not in columns]
        return next(iter(columns), None)

    def prescribed(role: str) -> Column | None:
        column, sources = layouts.prescribed(sheet, role, free)
        return claim(column, *sources)

    wanted = options.subject, options.signal, options.value, options.sd
    subject, signal, value, sd = (claim(*names.named(free, name)) for name in wanted)
    claim(*(times := names.named(free, options.time)))
    # An end may share its date's column with the time.
    ends = _usual_ends(free)[:1] if options.end is True else names.named(sheet.columns, options.end)
    claim(*ends[-1:], *chosen)

    subject, time = subject or prescribed("subject"), merge_time(times) if times else prescribed("time")
    if not chosen:  # or else the user reads the table as wide
        signal, value = signal or prescribed("signal"), value or prescribed("value")
    claim(*(c for c in layouts.fitting(sheet, sheet.layout.ignored) if not names.is_person(c.name)))

    if not time:
        claim(*(times := find_time(free, [*filter(None, (subject, signal))], notes)))
        time = merge_time(times)
    # In a query, rows numbered 1, 2, 3 under `id` may well be subjects with one time each.
    claim(*(column for column in free if not queries and subjects.counts_rows(column, sheet)))
    subject = subject or claim(names.usual(filter(names.can_label, free), names.SUBJECT))
    value = value or claim(_usual_value(free))
    signal = signal or claim(_usual_signal(free, beside_value=bool(value), queries=queries))
    value = value or (claim(names.usual(free, names.VAGUE_VALUE)) if signal else None)
    guess = None if subject or sheet.layout.name else subjects.guess(free, None if queries else time)

    # An export has columns for all that any device might record.
    filled = [column for column in free if any(column.texts) or not sheet.layout.name]
    spare, end = [c for c in sheet.columns if c in [*filled, *chosen]], merge_time(ends) if ends else None
    return Roles(sheet, time, [value] if value else [], subject or guess, signal, spare, end, sd, bool(guess))


def _usual_ends(columns: Sequence[Column]) -> list[Column]:
    return [column for column in columns if names.fits(names.END, column.name) and kind_of(column) != "text"]


def _usual_value(columns: Sequence[Column]) -> Column | None:
    numeric = [c for c in columns if names.bare_key(c.name) in names.VALUE and is_numeric(c)]
    filled = [column for column in numeric if any(column.texts)] or numeric
    return names.usual(filled, names.VALUE) or names.usual(columns, ["value"])


def _usual_signal(columns: Sequence[Column], *, beside_value: bool, queries: bool) -> Column | None:
    """Numbers under a name such as `signal` are readings, unless values stand beside them."""
    labels = [column for column in columns if beside_value or queries or not is_numeric(column)]
    vague = [c for c in labels if beside_value and (names.bare_key(c.name) == "itemid" or not is_numeric(c))]
    return names.usual(labels, names.SIGNAL) or names.usual(vague, names.VAGUE_SIGNAL)


def _with_values(roles: Roles, chosen: Sequence[Column], options: Options, notes: Notes) -> Roles:
    """Take the other columns of numbers: all of a wide table's, or a long table's only one."""
    rest, values = roles.unused, roles.values
    numeric = [c for c in rest if c in chosen or (c.name and is_numeric(c) and not _is_bookkeeping(c))]
    if roles.signal and not values:
        values = [column for column in numeric if names.is_value(column.name)] or numeric
        if len(values) != 1:
            raise (ValueError if values else NotReadings)(
                f"{roles.signal.name!r} names the signals, but no column is named as their values (there are "
                f"{some(c.name for c in numeric or rest)}). Name it with {option('value', 'NAME')}."
            )
    elif not roles.signal and not names.named(values, options.value):
        order = [column.name for column in roles.sheet.columns]
        values = sorted([*values, *numeric], key=lambda column: order.index(column.name))
    plausibility.refuse_lists(values or rest)
    if not values or not (roles.sheet.named or any(any(column.texts) for column in values)):
        found = some(f"{c.name}: {c.texts[0]}" for c in rest) or "only labels and times"
        remedy = f" To read a code or a counter, use {option('signals', 'A,B')}." * any(map(is_numeric, rest))
        raise NotReadings(f"no column holds numbers that could be readings (found {found}).{remedy}")
    as_signals = f"To read its numbered columns as signals, list them in {option('signals', 'A,B')}."
    if not chosen and (advice := plausibility.time_across(values, clocks_only=True)):
        raise NotReadings(f"{advice} {as_signals}")
    one_row_each = roles.subject and len(roles.subject.texts) == len(roles.subject.codes) > 2
    if one_row_each and not chosen and (advice := plausibility.time_across(values)):
        notes.warn(f"each subject has one row. {advice} {as_signals}")
    return roles._replace(values=values)


def _is_bookkeeping(column: Column) -> bool:
    """Tell whether a column of numbers is a code, or one more id or form of the time."""
    is_instant = names.hints_at_time(column.name) and bool(epoch_unit(column))
    return names.is_code(column.name) or is_instant


def _describe(roles: Roles, options: Options, notes: Notes) -> None:
    """Say which column has which role, and which are left out."""
    layout, unused = roles.sheet.layout, roles.unused
    found = {"subject": roles.subject, "signal": roles.signal, "time": roles.time, "end": roles.end}
    parts = [f"{role} is {column.name!r}" for role, column in found.items() if column]
    known = f"read as {layout.name}: " if layout.name else ""
    notes.add(f"{known}{', '.join(parts)}, values are in {some(column.name for column in roles.values)}")
    ends = [] if options.end else _usual_ends([c for c in roles.sheet.columns if c is not roles.time])
    if ends and ends[0].texts != roles.time.texts:
        notes.add(
            f"{ends[0].name!r} seems to say when readings end, and is not used for that. For means or totals "
            "over windows, give end=True and fit with windows=, or give --windows"
        )
    if unused:
        lost = [c for c in unused if not _is_bookkeeping(c) and kind_of(c) not in ("stamp", "date")]
        if roles.signal:
            lost = [column for column in lost if is_numeric(column) and any(column.texts)]
        elif any(names.is_value(column.name) for column in roles.values):  # a code may say of what
            lost += plausibility.groupings(unused)
        is_settled = layout.name or options.value or (options.signals and not roles.signal)
        flag = option("value", "NAME") if roles.signal else option("signals", "A,B")
        (notes.warn if lost and not is_settled else notes.add)(
            f"left out the columns {some((column.name or '(no name)' for column in unused), 8)}"
            + f"; to read numbers among them, use {flag}" * any(c.name and is_numeric(c) for c in unused)
        )
    if (units := names.units(unused)) and len(roles.values) == 1:
        signal, given = roles.signal or units.constant(roles.values[0].name), ~units.where(is_missing)
        n_units = pd.Series(units.codes[given]).groupby(signal.codes[given]).nunique()
        if mixed := [signal.texts[j] for j in n_units.index[n_units > 1]]:
            notes.warn(f"{some(mixed)} comes in several units, which are not converted")
