"""Put the readings of all files into one table on one clock."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from idlfm_jax.files.reader import limits
from idlfm_jax.files.reader.cells import Column
from idlfm_jax.files.reader.notes import Notes, count
from idlfm_jax.files.reader.numbers import parse_number
from idlfm_jax.files.reader.options import option
from idlfm_jax.files.reader.readings import Block
from idlfm_jax.files.reader.zones import ASK_ZONE

_KEY = ["subject", "signal", "time"]


def merge(files: Sequence[tuple[Path, Block]], notes: Notes) -> tuple[pd.DataFrame, limits.Limits]:
    """Return the long table, with categorical labels, and its signals' limits."""
    paths, blocks = [path for path, _ in files], [block for _, block in files]
    subject = _merge_labels([block.subject for block in blocks], paths, "subjects", notes)
    signal = _merge_labels([block.signal for block in blocks], paths, "signals", notes)
    time = _merge_times([block.time for block in blocks], paths)
    value, side = (
        np.concatenate(x) for x in zip(*((block.value, block.side) for block in blocks), strict=True)
    )
    found = limits.settle(signal, value, side, notes)
    table = pd.DataFrame({"subject": subject, "signal": signal, "time": time, "value": value})
    stated = pd.concat([block.stated for block in blocks], ignore_index=True)
    return _once(with_stated(table, stated), paths, blocks, notes), found


def with_stated(table: pd.DataFrame, stated: pd.DataFrame) -> pd.DataFrame:
    """The table with its rows' ends and errors."""
    if "end" in stated and stated["end"].dtype.kind == "m":
        stated = stated.assign(end=table["time"] + stated["end"])
    return table.assign(**stated)


def _once(table: pd.DataFrame, paths: Sequence[Path], blocks: Sequence[Block], notes: Notes) -> pd.DataFrame:
    """Keep once a reading that several files hold."""
    distinct = {path: i for i, path in enumerate(dict.fromkeys(paths))}
    if len(distinct) == 1:
        return table
    origin = pd.Series(np.repeat([distinct[path] for path in paths], [len(block.value) for block in blocks]))
    key = _KEY + ["end"] * ("end" in table)
    shared = table[table.duplicated(key, keep=False)]

    def from_later_file(rows: pd.DataFrame, keys: list[str]) -> pd.Index:
        own = origin[rows.index]
        return rows.index[
            own != own.groupby([rows[k] for k in keys], observed=True, dropna=False).transform("first")
        ]

    if len(copies := from_later_file(shared, [*key, "value"])):
        notes.add(f"skipped {count(len(copies), 'reading')} that an earlier file also holds")
    if len(clashes := from_later_file(shared.drop(copies), key)):
        subject, signal, time = table.loc[clashes[0], _KEY]
        notes.warn(
            f"files disagree on {count(len(clashes), 'reading')}, such as {signal!r} of {subject!r} "
            f"at {time} in {list(distinct)[origin[clashes[0]]]}; all are kept. If they are different "
            f"subjects or signals, say so, as in {option('pattern', '{subject}')}"
        )
    return table.drop(copies).reset_index(drop=True)


def _merge_labels(
    columns: Sequence[Column], paths: Sequence[Path], what: str, notes: Notes
) -> pd.Categorical:
    homes: dict[str, set[Path]] = {}
    for column, path in zip(columns, paths, strict=True):
        for text in column.texts:
            homes.setdefault(text, set()).add(path)
    spellings: dict[float | str, str] = {}
    for text in homes:
        number = parse_number(text)[0] if len(text) < 16 else np.nan
        first = spellings.setdefault(text.casefold() if np.isnan(number) else number, text)
        # Within one file, 007 and 7 are different on purpose.
        if first != text and (np.isnan(number) or homes[first].isdisjoint(homes[text])):
            notes.warn(f"the {what} {first!r} and {text!r} differ only in spelling, and are kept apart")
    position = {text: i for i, text in enumerate(homes)}
    codes = [
        np.array([position[text] for text in column.texts], np.int32)[column.codes] for column in columns
    ]
    return pd.Categorical.from_codes(np.concatenate(codes), list(homes))


def _merge_times(indexes: Sequence[pd.Index], paths: Sequence[Path]) -> pd.Index:
    kinds = {_kind(index): path for index, path in zip(indexes, paths, strict=True)}
    if len(kinds) > 1:
        found = ", ".join(f"{path} has {kind}" for kind, path in kinds.items())
        unit = f"Read them apart, or say what the numbers count since 1970, as in {option('time_unit', 's')}."
        raise ValueError(
            f"The files are on different clocks: {found}. {unit if 'numbers' in kinds else ASK_ZONE}"
        )
    if len({str(getattr(index, "tz", None)) for index in indexes}) > 1:
        indexes = [index.tz_convert("UTC") for index in indexes]
    return indexes[0].append(list(indexes[1:]))


def _kind(index: pd.Index) -> str:
    if not isinstance(index, pd.DatetimeIndex):
        return "numbers"
    return "local times" if index.tz is None else "times with a zone"
