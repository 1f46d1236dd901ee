"""Parse the values of the chosen signals, accounting for every cell that gives none."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from idlfm_jax.reader import names, numbers
from idlfm_jax.reader.cells import Column
from idlfm_jax.reader.merging.series import Series
from idlfm_jax.reader.notes import Notes, count, some
from idlfm_jax.reader.options import Options, option

Codes = list[tuple[str | None, str]]  # for missing, each with its signal, or None for all


class Block(NamedTuple):
    """The readings of one value column, and how many of its cells were missing."""

    path: Path
    subject: Column
    signal: Column
    time: pd.Index
    value: np.ndarray  # NaN at a limit that is not stated
    side: np.ndarray  # -1 at a lower limit, 1 at an upper one, and else 0
    stated: pd.DataFrame
    n_missing: int


def parse_values(everything: Sequence[Series], options: Options, notes: Notes) -> list[Block]:
    """The readings of the chosen signals, a column at a time."""
    meanings = defaultdict(set)  # a name that was split stands for all its parts
    for series in everything:
        for old, new in series.names.items():
            meanings[old].add(new)
            meanings[new].add(new)
    present = sorted(set[str]().union(*meanings.values()))
    listing = some(present, 40)

    def resolve(name: str, keyword: str) -> set[str]:
        if matches := names.match(name, meanings):
            return set[str]().union(*map(meanings.__getitem__, matches))
        raise ValueError(f"There is no signal {name!r} for {keyword}= / --{keyword} among {listing}.")

    wanted = names.expand(options.signals, meanings)
    chosen = {signal for name in wanted for signal in resolve(name, "signals")} or set(present)
    codes: Codes = []
    for name, code in options.missing_codes():
        codes += [(None, code)] if name is None else [(signal, code) for signal in resolve(name, "missing")]
    blocks = []
    for series in everything:
        signal = replace(series.signal, texts=[series.names.get(text, "") for text in series.signal.texts])
        if (rows := series.rows.kept & signal.where(chosen.__contains__)).any():
            with notes.about(series.rows.sheet.path):
                blocks.append(_block(series, signal.take(rows), rows, codes, options, notes))
    if empty := chosen.difference(*(block.signal.texts for block in blocks)):
        notes.warn(f"left out {some(sorted(empty))}, with no values at all")
    return blocks


def _block(
    series: Series, signal: Column, wanted: np.ndarray, codes: Codes, options: Options, notes: Notes
) -> Block:
    rows, sheet, cells = series.rows, series.rows.sheet, series.cells.take(wanted)
    marks, texts = zip(*map(numbers.split_limit, cells.texts), strict=True)
    sides, plain = np.array(marks, np.int8), replace(cells, texts=list(texts))
    parsed = numbers.parse_numbers(plain, options.decimal, rows.roles.values, sheet.separator)
    for pattern, low, high in sheet.layout.limits:
        if names.fits(pattern, cells.name):
            parsed = np.where(np.isnan(parsed), np.choose(sides + 1, [low, np.nan, high]), parsed)
    side, values, missing = sides[cells.codes], parsed[cells.codes], cells.where(numbers.is_missing)
    for name, code in codes:
        equal = (sides == 0) & np.isin(parsed, numbers.either_precision(numbers.parse_number(code)[0]))
        hits = (equal | [text.casefold() == code.strip().casefold() for text in cells.texts])[cells.codes]
        missing |= hits if name is None else hits & signal.where(name.__eq__)
    # Low and High are limits only in a signal that has numbers.
    side = side * np.isin(signal.codes, signal.codes[~missing & ~np.isnan(values)]) if sides.any() else side
    _account(cells, np.where(side, 0, values), missing, sheet.lines[wanted], notes)
    good = ~missing & (~np.isnan(values) | (side != 0))
    times, stated = (x[wanted[rows.kept]][good] for x in (rows.times, rows.stated))
    labels = series.subject.take(wanted).take(good), signal.take(good)
    return Block(sheet.path, *labels, times, values[good], side[good], stated, int(missing.sum()))


def _account(cells: Column, values: np.ndarray, missing: np.ndarray, lines: np.ndarray, notes: Notes) -> None:
    if (infinite := np.isinf(values) & ~missing).any():
        text = cells.at(first := infinite.argmax())
        raise ValueError(
            f"line {lines[first]} has the infinite value {text!r} in {cells.name!r}. "
            f"Correct it, or declare it missing with {option('missing', text)}."
        )
    if (unreadable := np.isnan(values) & ~missing).any():
        texts = cells.take(unreadable).texts
        code = f"={shortest}" if "=" in (shortest := min(texts, key=len)) else shortest
        notes.warn(
            f"skipped {count(int(unreadable.sum()), 'cell')} of {cells.name!r} with no number "
            f"({some(texts, 3)}), first on line {lines[unreadable.argmax()]}. "
            f"If that means missing, say {option('missing', code)}"
        )
