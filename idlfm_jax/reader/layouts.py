"""Recognise a known layout by its header, and find the columns that it prescribes."""

import tomllib
from collections.abc import Sequence
from importlib.resources import files

from idlfm_jax.reader.cells import Column, Layout, Sheet, join
from idlfm_jax.reader.names import fits
from idlfm_jax.reader.numbers import is_missing, is_numeric, split_limit

_ENTRIES = tomllib.loads(files(__package__).joinpath("layouts.toml").read_text(encoding="utf-8"))
LAYOUTS = {name: Layout(name, **entry) for name, entry in _ENTRIES.items()}


def recognise(titles: Sequence[str], *first_cells: str) -> Layout:
    titles = [*titles, *first_cells, *(f"#{k + 1}" for k in range(len(titles)))]
    known = (x for x in LAYOUTS.values() if x.marks and all(any(fits(m, t) for t in titles) for m in x.marks))
    return next(known, Layout())


def fitting(sheet: Sheet, *patterns: str) -> list[Column]:
    """The columns that fit, by name or by place, in the order of the patterns."""
    places = list(enumerate(sheet.columns, 1))
    return [c for x in patterns for k, c in places if fits(x, c.name) or fits(x, f"#{k}")]


def prescribed(sheet: Sheet, role: str, free: Sequence[Column]) -> tuple[Column | None, list[Column]]:
    """A role's column, with what its gaps are filled by, and the `free` columns that went into it."""
    layout = sheet.layout
    is_fixed = role == "value" and layout.signal  # no other column may stand in, even for an empty one
    sources = [c for c in fitting(sheet, *getattr(layout, role)) if c in free and (is_fixed or any(c.texts))]
    if not sources or (role == "value" and not fits(layout.value[0], sources[0].name)):
        return None, []
    column, *others = sources = sources[:1] if role == "subject" else sources
    for other in others:
        if role == "value":  # the text has the limits: <5, or High where there is no number
            marked = other.where(lambda text: split_limit(text)[0]) & column.where(is_missing)
            column = column.mixed(other, marked | other.where(lambda text: all(split_limit(text))))
        elif role == "signal" or is_numeric(other) == is_numeric(column):
            column = column.mixed(other, column.where(lambda x: is_missing(x) or fits(layout.blank, x)))
    if role == "time" and (clocks := fitting(sheet, layout.clock)) and not is_numeric(column):
        column = join([column, clocks[0]], _completed, column.name)
    return column, sources


def _completed(time: str, clock: str) -> str:
    """With an offset such as UTC-04:00, or with the time of day where there is only a date."""
    is_needed = time and not is_missing(clock) and clock[0].isdigit() != (":" in time)
    return f"{time} {clock}" if is_needed else time
