"""Judge a choice of roles by what it makes of the rows, and find the next if it mixes or splits series."""

import re
from collections import defaultdict
from collections.abc import Sequence

import pandas as pd

from idlfm_jax.reader import names
from idlfm_jax.reader.cells import Column, Roles, n_distinct
from idlfm_jax.reader.dates import kind_of
from idlfm_jax.reader.notes import Notes, NotReadings, some
from idlfm_jax.reader.numbers import is_missing, is_numeric, parse_number
from idlfm_jax.reader.options import option

MOST = 0.8  # of the rows: with fewer distinct keys than this, they repeat
MANY = 20  # labels. Fewer with a time each may well be subjects, with one new reading each


def separates(column: Column, keys: Sequence[Column]) -> bool:
    """Whether many rows have the same keys, and this column tells them apart."""
    rows = len(column.codes)
    return n_distinct(keys) <= MOST * rows and n_distinct([*keys, column]) > 0.95 * rows


def has_one_time_each(column: Column, time: Column) -> bool:
    """Whether its labels seldom come at two times, and so stand for rows or visits, and not for subjects."""
    return len(column.texts) >= MANY and len(column.texts) > MOST * n_distinct([column, time])


def groupings(columns: Sequence[Column]) -> list[Column]:
    """The columns that put most rows into groups, and so might label them."""
    groups = (c for c in columns if 1 < len(c.texts) < len(c.codes) and kind_of(c) in ("text", "number"))
    return [c for c in groups if c.where(is_missing).mean() < 0.5 and names.can_label(c)]


def with_hidden_signal(roles: Roles, notes: Notes) -> Roles:
    """Read a table as long if its values belong to several signals, which a column of no usual name tells."""
    unnamed = [column for column in roles.values if names.is_value(column.name)]
    values = sorted(unnamed, key=lambda column: "num" not in column.name.lower())[:1] or roles.values
    codes = [c for c in roles.values if unnamed and c not in unnamed and names.is_test(c.name)]
    labels = [c for c in roles.unused if names.is_test(c.name) or names.is_id(c.name) or not is_numeric(c)]
    labels = groupings([*labels, *codes])
    if not roles.subject and (keys := [c for c in labels if separates(c, roles.keys)]):
        labels = keys  # the others only group the subjects that one of these names
    signs = {label: _signs_of_signal(label, values, roles) for label in labels}
    if not any(signs.values()):
        return roles
    label = max(signs, key=lambda column: (signs[column], not is_numeric(column)))
    if len(values) > 1:
        raise ValueError(
            f"rows with the same time differ in {label.name!r}, and so do their numbers. If it names the "
            f"signals, give {option('signal', label.name)} and {option('value', 'NAME')}, one of "
            f"{some(c.name for c in values)}. If those are signals, list them in {option('signals', 'A,B')}."
        )
    notes.warn(
        f"took {label.name!r} for the signals and {values[0].name!r} for their values, which would otherwise "
        f"mix. Confirm that with {option('signal', label.name)} and {option('value', values[0].name)}"
    )
    return roles._replace(signal=label, values=values)


def _signs_of_signal(label: Column, values: Sequence[Column], roles: Roles) -> float:
    """How strongly a column seems to name the signals, or 0 if too little says so.

    It may split rows of one subject and time, be named like `test`, and sort the values into ranges.
    """
    keys, units = [*roles.labels, roles.time], names.units(roles.unused)
    named, unnamed_values = names.is_test(label.name), names.is_value(values[0].name)
    if label is units or (names.is_category(label.name) and not unnamed_values):
        return 0
    splits = n_distinct(keys) <= MOST * n_distinct([*keys, label])
    is_finer = not roles.signal or (splits and n_distinct([label, roles.signal]) == len(label.texts))
    if not is_finer or not (splits or (named and unnamed_values)):
        return 0
    is_key = separates(label, keys)
    if is_key and not (roles.subject or named or (units and len(units.texts) > 1)):
        return 0  # it may as well be the subject
    share = max(_explained(label, column) for column in values)
    if len(values) > 1:  # it would be refused, so the signs must be plain
        return share if share > 0.5 and (named or is_key) else 0
    on_one_scale = splits and (named or (unnamed_values and is_key))
    return splits + named + max(share, 0) if share > 0.5 or on_one_scale else 0


def _explained(label: Column, value: Column) -> float:
    """The share of the variance of the values' ranks that a label explains: its adjusted R²."""
    ranks = pd.Series(value.map(lambda text: parse_number(text)[0])).rank().dropna()
    groups = ranks.groupby(label.codes[ranks.index])
    freedom, within = len(ranks) - groups.ngroups, ((ranks - groups.transform("mean")) ** 2).sum()
    return 1 - within / freedom / ranks.var() if freedom and ranks.var() else 0


def time_across(columns: Sequence[Column], clocks_only: bool = False) -> str:
    """Say what to do, if columns seem to be times side by side: tol11 to tol15, or steps00 to steps59."""
    families = defaultdict(list)
    for column in columns:
        if found := re.fullmatch(r"(\D*)(\d+)(\D*|:00)", column.name):
            families[found[1], found[3]].append(found)
    for family in families.values():
        is_clock = len(family) in (24, 60) and all(f[2] == f"{k:02}" for k, f in enumerate(family))
        if is_clock or (len(family) > 1 and not clocks_only):
            unit = {24: "hour", 60: "minute"}[len(family)] if is_clock else "visit or time"
            return (
                f"It seems to have a column per {unit}, {family[0][0]!r} to {family[-1][0]!r}. "
                "If so, reshape it to a row for each time, as pandas.wide_to_long does."
            )
    return ""


def refuse_lists(columns: Sequence[Column]) -> None:
    for column in columns:
        cells = [text for text in column.sample() if text]
        if cells and all(re.fullmatch(r"\[[-+\d.,\s]*\]", text) for text in cells):
            raise NotReadings(
                f"the cells of {column.name!r} hold lists, such as {cells[-1][:40]}. "
                "Reshape it to a row for each time."
            )
