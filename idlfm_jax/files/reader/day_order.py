"""Settle whether 04/12/2016 is in April or December."""

import re
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

from idlfm_jax.files.reader.dates import needs_order, parse_date
from idlfm_jax.files.reader.notes import Notes
from idlfm_jax.files.reader.options import DAYFIRST

_WORDS = {"dmy": "day first", "mdy": "month first"}


class Evidence(NamedTuple):
    """What a file's dates say about their order."""

    style: tuple[str, bool]  # the date's punctuation, and whether the clock has AM and PM
    proofs: dict[str, str]  # for each order, a date that is valid only that way
    spans: dict[str, tuple[date, date]]  # for each order, the first and last date it gives
    example: str  # a date that the two orders read differently, if any


def gather(dates: Sequence[str], clocks: Sequence[str]) -> Evidence | None:
    """Read the distinct dates both ways. Returns None if none of them has its year last."""
    texts = [text for text in dates if needs_order(text)]
    read = {order: [parse_date(text, order) for text in texts] for order in (*_WORDS, "ymd")}
    spans = {order: (min(days), max(days)) for order in read if (days := list(filter(None, read[order])))}
    if not spans.keys() & _WORDS:
        return None
    proofs, example = {}, ""
    for text, day_first, month_first in zip(texts, read["dmy"], read["mdy"], strict=False):
        if bool(day_first) != bool(month_first):
            proofs["dmy" if day_first else "mdy"] = text
        elif day_first != month_first:
            example = example or text
    lengths = {order: (last - first).days for order, (first, last) in spans.items()}
    if all(read["ymd"]) and 10 * lengths["ymd"] < min(lengths[order] for order in spans if order != "ymd"):
        proofs["ymd"] = texts[0]
    style = re.sub(r"\d", "", texts[0]), any("m" in clock.lower() for clock in clocks)
    return Evidence(style, proofs, spans, example)


def settle(own: Evidence | None, siblings: Sequence[Evidence], dayfirst: bool | None, notes: Notes) -> str:
    """Return 'dmy' or 'mdy', from the option, the file or like files, and refuse to guess otherwise."""
    if own is None:
        return "dmy"
    proofs = dict(own.proofs)
    if (year_first := proofs.pop("ymd", None)) and dayfirst is None:
        raise ValueError(
            f"dates such as {year_first!r} may begin with the year. "
            f"If they do, write it with four digits; if not, give {DAYFIRST}."
        )
    if len(proofs) == 2:
        raise ValueError(
            f"the dates mix day first ({proofs['dmy']!r}) and month first ({proofs['mdy']!r}). "
            "Export them again in one form, best as 2024-01-31."
        )
    if dayfirst is not None:
        order = "dmy" if dayfirst else "mdy"
        if proofs and order not in proofs:
            raise ValueError(
                f"{proofs.popitem()[1]!r} cannot be {_WORDS[order]}. Correct or leave out {DAYFIRST}."
            )
        return order
    if proofs:
        order = next(iter(proofs))
        notes.add(f"dates are {_WORDS[order]}")
        return order
    if not own.example:
        return "dmy"
    if borrowed := _borrow(own, siblings):
        notes.add(f"dates are taken as {_WORDS[borrowed]}, as in the other files")
        return borrowed
    readings = "; ".join(f"{word}, {own.spans[o][0]} to {own.spans[o][1]}" for o, word in _WORDS.items())
    raise ValueError(
        f"dates such as {own.example!r} can be read two ways ({readings}). Choose with {DAYFIRST}."
    )


def _borrow(own: Evidence, siblings: Sequence[Evidence]) -> str | None:
    """Take the order that files of the same style prove, unless the other brings this file nearer them."""
    alike = [other for other in siblings if other.style == own.style and other.proofs]
    orders = {order for other in alike for order in other.proofs}
    if orders not in ({"dmy"}, {"mdy"}):
        return None
    order = orders.pop()
    first, last = min(other.spans[order][0] for other in alike), max(other.spans[order][1] for other in alike)
    reach = {o: max(last, own.spans[o][1]) - min(first, own.spans[o][0]) for o in _WORDS}
    return order if reach[order] == min(reach.values()) else None
