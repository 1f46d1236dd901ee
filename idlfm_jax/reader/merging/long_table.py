"""Put the readings of all files into one table on one clock, and find its limits."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from idlfm_jax.reader.cells import Column
from idlfm_jax.reader.merging.values import Block
from idlfm_jax.reader.notes import Notes, count
from idlfm_jax.reader.numbers import parse_number
from idlfm_jax.reader.options import option
from idlfm_jax.reader.times import zones

Limits = dict[str, tuple[float | None, float | None]]


def merge(blocks: Sequence[Block], notes: Notes) -> tuple[pd.DataFrame, Limits]:
    """Return the long table, with categorical labels, and its signals' limits."""
    paths = [block.path for block in blocks]
    subject = _merge_labels([block.subject for block in blocks], paths, "subjects", notes)
    signal = _merge_labels([block.signal for block in blocks], paths, "signals", notes)
    time = _merge_times([block.time for block in blocks], paths)
    value, side = np.concatenate([b.value for b in blocks]), np.concatenate([b.side for b in blocks])
    limits = _limits(signal, value, side, notes)
    table = pd.DataFrame({"subject": subject, "signal": signal, "time": time, "value": value})
    table = with_stated(table, pd.concat([block.stated for block in blocks], ignore_index=True))
    file = pd.Categorical(paths).repeat([len(block.value) for block in blocks])
    return _once(table, file, notes) if len(file.categories) > 1 else table, limits


def with_stated(table: pd.DataFrame, stated: pd.DataFrame) -> pd.DataFrame:
    """The table with its rows' ends and errors."""
    if "end" in stated and stated["end"].dtype.kind == "m":
        stated = stated.assign(end=table["time"] + stated["end"])
    return table.assign(**stated)


def _once(table: pd.DataFrame, file: pd.Categorical, notes: Notes) -> pd.DataFrame:
    """Keep once a reading that several files hold."""
    key = ["subject", "signal", "time", *["end"] * ("end" in table)]
    shared = table[[*key, "value"]].assign(file=file.codes)[table.duplicated(key, keep=False)]

    def from_later_file(rows: pd.DataFrame, keys: list[str]) -> pd.Index:
        return rows.index[
            rows.file != rows.groupby(keys, observed=True, dropna=False).file.transform("first")
        ]

    if len(copies := from_later_file(shared, [*key, "value"])):
        notes.add(f"skipped {count(len(copies), 'reading')} that an earlier file also holds")
    if len(clashes := from_later_file(shared.drop(copies), key)):
        first = table.loc[clashes[0]]
        notes.warn(
            f"files disagree on {count(len(clashes), 'reading')}, such as {first.signal!r} of "
            f"{first.subject!r} at {first.time} in {file[clashes[0]]}; all are kept. If they are different "
            f"subjects or signals, say so, as in {option('pattern', '{subject}')}"
        )
    return table.drop(copies).reset_index(drop=True)


def _merge_labels(columns: list[Column], paths: list[Path], what: str, notes: Notes) -> pd.Categorical:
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
    labels = pd.Index(list(homes))
    codes = [labels.get_indexer(column.texts).astype(np.int32)[column.codes] for column in columns]
    return pd.Categorical.from_codes(np.concatenate(codes), labels)


def _merge_times(indexes: Sequence[pd.Index], paths: Sequence[Path]) -> pd.Index:
    kinds = {zones.kind(index): path for index, path in zip(indexes, paths, strict=True)}
    if len(kinds) > 1:
        found = ", ".join(f"{path} has {kind}" for kind, path in kinds.items())
        unit = f"Read them apart, or say what the numbers count since 1970, as in {option('time_unit', 's')}."
        raise ValueError(
            f"The files are on different clocks: {found}. {unit if 'numbers' in kinds else zones.ASK_ZONE}"
        )
    if len({str(getattr(index, "tz", None)) for index in indexes}) > 1:
        indexes = [index.tz_convert("UTC") for index in indexes]
    return indexes[0].append(list(indexes[1:]))


def _limits(signal: pd.Categorical, value: np.ndarray, side: np.ndarray, notes: Notes) -> Limits:
    """Return each signal's limits. Values that are NaN, as no limit was stated, become its extreme."""
    found: dict[str, dict[int, float]] = {}
    for code, sign in np.unique(np.c_[signal.codes[side != 0], side[side != 0]], axis=0).tolist():
        name, mine = signal.categories[code], signal.codes == code
        marked, extreme = mine & (side == sign), float(sign * np.nanmax(sign * value[mine]))
        word, mark, end = ("Low", "<", "lower") if sign < 0 else ("High", ">", "upper")
        if (unstated := marked & np.isnan(value)).any():
            value[unstated] = extreme
            notes.warn(
                f"{name!r} does not say what {word} stands for, so its furthest reading is the limit. "
                f"Write another, as in {mark}{extreme:g}, or drop those cells with {option('missing', word)}"
            )
        if len(passed := value[marked & (value != extreme)]):
            notes.warn(
                f"{name!r} has {count(len(passed), 'reading')} at a limit that its other readings pass, "
                f"such as {passed[0]:g}. A fit takes those as exact"
            )
        if n_readings := int(marked.sum()) - len(passed):
            notes.add(f"{name!r} has {count(n_readings, 'reading')} at its {end} limit, {extreme:g}")
            found.setdefault(name, {})[sign] = extreme
    return {name: (ends.get(-1), ends.get(1)) for name, ends in found.items()}
