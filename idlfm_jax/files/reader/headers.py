"""Tell the row of column names from a title, export details, group names and units."""

import re
from collections import Counter

from idlfm_jax.files.reader import names
from idlfm_jax.files.reader.notes import Notes, count

HEAD = 300  # the rows in which it is sought
NO_HEADER = "found no row of column names. Add one, such as time,hr,steps, above a row per time."
_DATUM = re.compile(r"[-+(.]?\d[-+\d.,:/\sTZeE)]*([AaPp][Mm])?")


def find_header(rows: list[list[str]]) -> int | None:
    """Return its position, if there is one."""
    filled = {i: [cell for cell in row if cell] for i, row in enumerate(rows) if any(row)}
    is_data = {i: any(map(_DATUM.fullmatch, cells)) for i, cells in filled.items()}
    widths = Counter(len(cells) for i, cells in list(filled.items())[-50:] if is_data[i])
    width = widths.most_common(1)[0][0] if widths else 1
    following = dict(zip(filled, list(filled)[1:], strict=False))

    def score(i: int) -> tuple[int, int, bool]:
        titles = {cell for cell in filled[i] if not _DATUM.fullmatch(cell)}
        timing = max(map(_rank_as_time, titles), default=0)
        return timing, len(titles), is_data.get(following.get(i, -1), False)

    candidates = [
        i
        for i, cells in filled.items()
        if 2 * len(cells) >= width + (len(rows[i]) < width)
        and (not is_data[i] or any(cell.casefold() in ("time", "timestamp", "date") for cell in cells))
    ]
    return max(candidates, key=score, default=None)


def _rank_as_time(title: str) -> int:
    if names.bare_key(title) in [*names.TIME, *names.VAGUE_TIME, "date"]:
        return 2
    is_unit = names.key(title) in ("min", "sec")
    return names.hints_at_time(title) and not is_unit


def note_title(rows: list[list[str]], header: int, notes: Notes) -> None:
    above = [row for row in rows[:header] if any(row)]
    width = sum(map(bool, rows[header]))
    like_data = any(sum(map(bool, row)) >= width and _DATUM.fullmatch(row[0]) for row in above)
    if above:
        (notes.warn if like_data else notes.add)(f"skipped {count(len(above), 'row')} above the column names")
