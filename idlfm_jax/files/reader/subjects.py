"""Decide which column, if any, says whose a row is."""

import re
from collections.abc import Sequence

from idlfm_jax.files.reader import names
from idlfm_jax.files.reader.cells import Column, row_codes
from idlfm_jax.files.reader.layouts import Layout
from idlfm_jax.files.reader.numbers import is_missing

_PHONE = re.compile(r"iphone|ipad|android|galaxy|pixel \d|apple watch|\bsm-[a-z]\d", re.IGNORECASE)


def named(columns: Sequence[Column], layout: Layout) -> Column | None:
    """The column that has one of the usual names."""
    usable = [column for column in columns if _can_label(column)]
    found = names.usual([c for c in usable if not names.fits(layout.ignored, c.name)], names.SUBJECT)
    return names.usual(usable, names.PERSON) or found or names.fitting(usable, layout.subject)


def candidates(columns: Sequence[Column]) -> list[Column]:
    """The other columns whose names might do, the likeliest first."""
    likely = [c for c in columns if names.is_id(c.name) or names.bare_key(c.name) in (*names.HOLDER, "name")]
    usable = [c for c in likely if _can_label(c) and c.where(is_missing).mean() < 0.5]
    ids = [c for c in usable if names.is_id(c.name) and len(c.texts) < len(c.codes)]
    return [*filter(None, [names.usual(usable, names.HOLDER), *ids, names.usual(usable, ["name"])])]


def guess(columns: Sequence[Column], keys: Sequence[Column]) -> Column | None:
    """A candidate. One that is named for a device or an occasion must prove itself on the rows' `keys`."""
    found = candidates(columns)
    proven = (column for column in found if not names.is_category(column.name) and separates(column, keys))
    return next((column for column in found if not names.is_context(column.name)), None) or next(proven, None)


def repeat(keys: Sequence[Column]) -> bool:
    """Whether many rows have the same keys."""
    return bool(row_codes(keys).max() + 1 <= 0.8 * len(keys[0].codes))


def separates(column: Column, keys: Sequence[Column]) -> bool:
    """Whether the keys repeat, and this column tells those rows apart."""
    if not (repeat(keys) and _can_label(column)):
        return False
    return bool(row_codes([*keys, column]).max() + 1 > 0.95 * len(column.codes))


def _can_label(column: Column) -> bool:
    texts = column.sample()
    is_phone = names.bare_key(column.name) not in names.PERSON and any(map(_PHONE.search, texts))
    return any(column.texts) and not is_phone
