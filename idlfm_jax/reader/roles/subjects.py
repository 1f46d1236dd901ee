"""Decide which column, if any, says whose a row is, when none has a usual name or a pattern is given."""

from collections.abc import Sequence

import numpy as np

from idlfm_jax.reader import names
from idlfm_jax.reader.cells import Column, Roles, Sheet
from idlfm_jax.reader.decoding.paths import fit_pattern
from idlfm_jax.reader.notes import Notes, some
from idlfm_jax.reader.options import Options, option
from idlfm_jax.reader.roles.plausibility import MANY, groupings, has_one_time_each, separates

_BY_NAME = option("pattern", "{subject}")


def counts_rows(column: Column, sheet: Sheet) -> bool:
    """Whether a column only numbers the rows. A database's keys need not be consecutive."""
    rows, is_first, key = len(column.codes), column is sheet.columns[0], names.key(column.name)
    if key == "id" and len(column.texts) >= max(MANY, 0.95 * rows):
        return True
    if not (key in names.COUNTER or is_first) or (column.name and rows < 3) or len(column.texts) < rows:
        return False
    if not all(text.isdecimal() for text in column.texts):
        return column.name == "_id"
    steps = np.diff(numbers := column.map(float))
    if key in names.COUNTER:
        rising = key in ("index", "row") and (steps > 0).all()  # as after a filter
        return bool((steps == 1).all() or (is_first and (rising or not column.name)))
    from_one = numbers[0] == 1 and (steps == 1).all()
    return bool(from_one and rows >= 10 and len(sheet.columns) > 2 and key not in names.SUBJECT)


def guess(columns: Sequence[Column], time: Column | None) -> Column | None:
    """A column named like an id. With a `time` to judge it by, not one of a visit, a test or an occasion."""
    for column in _candidates(columns):
        is_other = names.is_context(column.name) or (names.is_id(column.name) and names.is_test(column.name))
        if not (time and (is_other or has_one_time_each(column, time))):
            return column
    return None


def _candidates(columns: Sequence[Column]) -> list[Column]:
    usable = list(filter(names.can_label, columns))
    ids = [c for c in usable if names.is_id(c.name) and len(c.texts) < len(c.codes)]
    found = filter(None, [names.usual(usable, names.HOLDER), *ids, names.usual(usable, ["name"])])
    return [column for column in found if column.where(bool).mean() > 0.5]


def settle(roles: Roles, options: Options, notes: Notes, distrusted: set[str]) -> Roles:
    """Choose between a column and the file's name, and say so where that is in doubt."""
    roles = roles if roles.sheet.layout.name else _explain_repeats(roles)
    column, pattern = roles.subject, options.pattern or ""
    if column is None:
        ids = filter(None, [names.usual(roles.sheet.columns, ["id"]), *_candidates(roles.unused)])
        passed = next((c for c in ids if len(c.texts) > 1 and c not in roles.keys), None)
        if passed and not (roles.sheet.layout.name or "{subject}" in pattern):
            notes.warn(
                f"did not take {passed.name!r} ({some(passed.texts, 2)}) for the subject. "
                f"If it is, say {option('subject', passed.name)}, and if not, {_BY_NAME}"
            )
    if column is None or names.named([column], options.subject) or not (roles.guessed or pattern):
        return roles
    name, by_column = column.name, option("subject", column.name)
    proven = separates(column, roles.keys) and not names.is_context(name)
    if "{subject}" in pattern:
        if (proven or names.is_person(name)) and len(list(filter(None, column.texts))) > 1:
            reason = f"it holds several subjects; to silence this, give {by_column}"
        elif fit_pattern(pattern, roles.sheet.path) is None and not roles.guessed:
            reason = "its name does not fit"
        else:
            return roles._replace(subject=None, guessed=False)
        notes.warn(f"the subject is {name!r} and not what {option('pattern', pattern)} says, as {reason}")
    if roles.guessed and name in distrusted:
        notes.warn(
            f"{name!r} would join different files into one subject, so their names are used instead. "
            f"If it is the subject, say {by_column}"
        )
        return roles._replace(subject=None, guessed=False)
    if roles.guessed:
        may_be_signal = not roles.signal and any(names.is_value(value.name) for value in roles.values)
        (notes.add if proven and not may_be_signal else notes.warn)(
            f"took {name!r} for the subject{', as it tells rows with the same time apart' * proven}. "
            f"Confirm that with {by_column}, or use the files' names with {_BY_NAME}"
            + (f". If it names signals, say {option('signal', name)}" if may_be_signal else "")
        )
    return roles


def _explain_repeats(roles: Roles) -> Roles:
    """Take for the subject a column that alone tells rows with the same time apart, or ask what it is."""
    labels = (c for c in groupings(roles.unused) if separates(c, [*roles.labels, roles.time]))
    label = min(labels, key=lambda column: has_one_time_each(column, roles.time), default=None)
    may_be_subject = label and not roles.subject and not names.is_category(label.name)
    is_unclear = not roles.signal and len(roles.values) == 1
    if label and is_unclear and not (may_be_subject and names.is_id(label.name)):
        raise ValueError(
            f"rows with the same time differ in {label.name!r}. Say what it is: "
            + " or ".join(option(role, label.name) for role in ("subject", "signal", "time"))
        )
    return roles._replace(subject=label, guessed=True) if may_be_subject else roles
