"""Find the column or columns that hold the time, and merge them into one."""

import re
from collections.abc import Sequence
from datetime import timedelta

from idlfm_jax.reader import dates, names
from idlfm_jax.reader.cells import Column, join, n_distinct
from idlfm_jax.reader.dates import kind_of
from idlfm_jax.reader.notes import Notes, NotReadings, some
from idlfm_jax.reader.numbers import is_missing, parse_number
from idlfm_jax.reader.options import option
from idlfm_jax.reader.roles.plausibility import time_across

Kinds = dict[str, list[Column]]  # the columns that hold each kind of time, the likeliest first

_ASK = f"Name it with {option('time', 'NAME')}, or several as in {option('time', 'Date,Hour')}."
_NO_TIMES = {"duration", "length", "pace", "total", "offset", "zone"}
_BIRTH = re.compile("birth|^dob$")
_STORING = re.compile("creat|updat|modif|export|import|store|upload|download|sync|receiv|insert|ingest|saved")
_EVENTS = {"bed", "bedtime", "sleep", "asleep", "wake", "wakeup", "waketime", "onset", "sunrise", "sunset"}


def find_time(columns: Sequence[Column], labels: Sequence[Column], notes: Notes) -> list[Column]:
    """Choose the time by name and content. Several columns come largest unit first.

    `labels` are those that the user named for the subject and the signal.
    """
    kinds: Kinds = {kind: [] for kind in ("stamp", "date", "clock", "number", "text")}
    held = {column: kind_of(column) for column in columns}
    for column, kind in sorted(held.items(), key=lambda pair: (_rank(pair[0]), _gaps(*pair))):
        if kind == "number" and names.hints_at_time(column.name) and dates.is_compact(column):
            kind = "date" if max(map(len, column.sample())) == 8 else "stamp"
        if not _NO_TIMES & set(names.words(column.name)) and not _BIRTH.search(names.key(column.name)):
            kinds[kind].append(column)
    dated = [*kinds["stamp"], *_epochs(kinds["number"]), *kinds["date"]]
    labels = [*labels, *filter(None, (names.usual(columns, x) for x in (names.SUBJECT, names.SIGNAL)))]
    unfit = _unfit(dated, kinds, labels)
    kinds = {kind: [column for column in found if column not in unfit] for kind, found in kinds.items()}
    chosen = _choose(columns, kinds, labels)
    if rivals := [column for column in dated if column not in chosen]:
        alike = (c for c in rivals if _rank(c) == _rank(chosen[0]) and kind_of(c) == kind_of(chosen[0]))
        is_tie = _rank(chosen[0])[1] and any(alike)
        (notes.warn if is_tie else notes.add)(
            f"took {some(c.name for c in chosen)} for the time, and not {some(c.name for c in rivals)}. "
            f"To choose another, say {option('time', rivals[0].name)}"
        )
    return chosen


def _epochs(columns: Sequence[Column]) -> list[Column]:
    return [column for column in columns if names.may_be_time(column.name) and dates.epoch_unit(column)]


def _unfit(dated: Sequence[Column], kinds: Kinds, labels: Sequence[Column]) -> list[Column]:
    """The times that are not a reading's, if another can stand in: incidental ones, and a subject's own."""
    if len(dated) < 2:
        return []
    n_series = n_distinct(labels) if labels else 1
    fixed = [column for column in dated if n_distinct([*labels, column]) == n_series]
    proper = [column for column in dated if not _is_incidental(column)]
    unfit = [c for c in fixed if not names.names_a_time(c.name)] if set(proper) - set(fixed) else []
    if any(_suffices(column, kinds, labels) for column in proper if column not in unfit):
        unfit += filter(_is_incidental, dated)
    return unfit


def _is_incidental(column: Column) -> bool:
    """Tell whether a time is that of storing the row or of an event that it reports, such as going to bed."""
    return bool(_STORING.search(names.key(column.name)) or _EVENTS & set(names.words(column.name)))


def _suffices(column: Column, kinds: Kinds, labels: Sequence[Column]) -> bool:
    """Tell whether a column gives the time in full. A date does beside a clock, or in a daily table."""
    has_clock = any(not _is_incidental(clock) and names.hints_at_time(clock.name) for clock in kinds["clock"])
    is_filled = column.where(is_missing).mean() < 0.5 and not _rank(column)[0]
    return is_filled and (column not in kinds["date"] or has_clock or _is_daily(column, labels))


def _is_daily(day: Column, labels: Sequence[Column]) -> bool:
    return n_distinct([day, *labels]) > 0.95 * len(day.codes)


def _choose(columns: Sequence[Column], kinds: Kinds, labels: Sequence[Column]) -> list[Column]:
    vague = [column for column in kinds["number"] if names.bare_key(column.name) in names.VAGUE_TIME]
    numbers = [c for c in kinds["number"] if names.names_a_time(c.name) and c not in vague]
    plain = names.usual([*numbers, *kinds["clock"]], [*names.TIME, "zeit", "uhrzeit"])
    # A column called `time` outranks any other date, such as that of an export.
    stamps = [column for column in kinds["stamp"] if not plain or names.names_a_time(column.name)]
    days = [column for column in kinds["date"] if not plain or names.names_a_time(column.name)]
    if plain in kinds["clock"] and not days:
        days = [column for column in kinds["date"] if not _rank(column)[0]]
    clocks = [c for c in kinds["clock"] if names.hints_at_time(c.name)] or kinds["clock"]
    if days and len(days[0].texts) == len(days[0].codes):  # in a daily table, few clocks are the row's time
        clocks = [column for column in clocks if names.names_a_time(column.name)]
    elif days and _is_daily(days[0], labels):
        clocks = [column for column in clocks if not _is_incidental(column)]
    year, month, day, *hours = (names.usual(columns, [unit]) for unit in names.CALENDAR)
    parts = [part for part in hours if part] if hours[0] in kinds["number"] else []

    if stamps and not (days and stamps[0].texts[-1].startswith(("1899-12-3", "1900-01-01"))):
        return stamps[:1]
    if epochs := _epochs(kinds["number"]):
        return epochs[:1]
    clock = stamps[:1] or clocks[:1] or parts or ([plain] if plain else [])
    if days:
        return [days[0], *clock]
    if year and month and day:
        return [year, month, day, *clock]
    if day in kinds["number"] and day and (clocks or (parts and not plain)):
        return [day, *clock]
    if plain or clocks:
        return [plain or clocks[0]]
    if year and month and not parts:
        return [year, month]
    if len(numbers) == 1 or (vague and not numbers):
        return numbers or sorted(vague, key=lambda column: column.name.isupper())[:1]
    if unreadable := names.usual(kinds["text"], [*names.TIME, "date"]):
        return [unreadable]
    if numbers:
        raise ValueError(f"{some(column.name for column in numbers)} could each be the time. {_ASK}")
    listing = some((column.name for column in columns), 12)
    raise NotReadings(f"found no time column among {listing}. {_ASK} {time_across(columns)}".strip())


def _rank(column: Column) -> tuple[bool, bool, bool]:
    """Sort the likeliest names for the time of a reading first."""
    aside = _STORING.search(names.key(column.name)) or names.key(column.name).startswith("end")
    return bool(aside), not names.names_a_time(column.name), not names.hints_at_time(column.name)


def _gaps(column: Column, kind: str) -> int:
    """In how many twentieths of the rows a date is missing, as that of consent may be, or is 0, in 1970."""
    is_dated = kind in ("stamp", "date") or _epochs([column])
    return int(20 * column.where(lambda text: is_missing(text) or text == "0").mean()) if is_dated else 0


def merge_time(columns: Sequence[Column]) -> Column:
    """Spell a time that is spread over several columns as one text per row."""
    if len(columns) == 1:
        return columns[0]
    first = columns[0]
    counted = kind_of(first) == "number" and not dates.is_compact(first)
    like_years = any(re.fullmatch(r"(19|20)\d\d(\.0)?", text) for text in first.sample())
    has_year = counted and (names.bare_key(first.name) == "year" or like_years)
    serial = counted and dates.is_excel_date(first)
    n_date = 3 if has_year else 1
    # A lone clock column of whole numbers holds hours, or hours and minutes as in 1830.
    packed = len(columns) == n_date + 1 and any(t.isdigit() and int(t) > 24 for t in columns[-1].texts)

    def spell(*cells: str) -> str:
        cells = tuple(re.sub(r"^(\d+)\.0$", r"\1", cell) for cell in cells)
        if has_year:
            day = "-".join(["20" + cells[0] if len(cells[0]) == 2 else cells[0], *cells[1:3]])
        elif serial:
            day = dates.excel_day(cells[0])
            if len(cells) == 2 and 0 <= (share := parse_number(cells[1])[0]) < 1:  # of the day
                return f"{day} {timedelta(seconds=round(86400 * share))}"
        elif counted:
            day = f"{cells[0]} days"
        else:
            day = (dates.split_stamp(cells[0]) or (f"{cells[0]}?",))[0]
        return f"{day} {_spell_clock(cells[n_date:], packed)}" if cells[n_date:] else day

    return join(columns, spell)


def _spell_clock(cells: Sequence[str], packed: bool) -> str:
    if len(cells) > 1:
        return ":".join(cells)
    if cells[0].isdigit():
        return cells[0].zfill(4 if len(cells[0]) <= 4 else 6) if packed else f"{cells[0]}:00"
    stamp = dates.split_stamp(cells[0])  # spreadsheets put a dummy date before a time of day
    return stamp[1] if stamp and stamp[1] else cells[0] or "?"
