"""Label each column of values, and tell apart signals that only share a name: daily and hourly calories."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from idlfm_jax.reader.cells import NOTHING, Column
from idlfm_jax.reader.merging.file_names import name_files
from idlfm_jax.reader.merging.report import spell_period
from idlfm_jax.reader.notes import Notes, some
from idlfm_jax.reader.numbers import is_missing
from idlfm_jax.reader.times.rows import Rows

_JITTER = 0.1  # the share by which a regular step may be off
_COARSER = 1.9  # the ratio of periods from which they are different resolutions


@dataclass(frozen=True, eq=False)
class Series:
    """One column of values, with the labels of its cells."""

    rows: Rows
    subject: Column
    signal: Column
    cells: Column
    topic: str  # what its file is about, if that is known
    names: dict[str, str]  # for each of its signals, the name in the result


def find_series(files: Sequence[Rows], pattern: str | None, notes: Notes) -> list[Series]:
    """Labels from the files' names stand in for the columns that they lack."""
    found = []
    for rows, labels in zip(files, name_files(files, pattern, notes), strict=True):
        roles, sheet = rows.roles, rows.sheet
        subject = roles.subject or roles.time.constant(labels.subject)
        known = (re.search(sheet.layout.topic, x) for x in (sheet.title, sheet.path.name, roles.time.name))
        topic = labels.topic or next((match[0] for match in known if match), "")
        for column, name in zip(roles.values, rows.signals, strict=False):
            signal = roles.signal or column.constant(name or labels.signal)
            own = rows.signals if roles.signal else signal.texts
            found.append(Series(rows, subject, signal, column, topic, {text: text for text in own}))
    return _told_apart(found, notes)


def _told_apart(everything: Sequence[Series], notes: Notes) -> list[Series]:
    """Rename a signal after its files' topics or resolutions, if one subject has it in two of them."""
    spans = {series: (time.min(), time.max()) for series in everything if len(time := _seconds(series))}
    holders, renamed = defaultdict(list), {series: dict(series.names) for series in everything}
    for series in spans:
        for name in series.names:
            holders[name].append(series)
    for name, group in holders.items():
        if suffixes := _by_topic(group) or (_meet(group, spans) and _by_resolution(name, group)):
            for series, suffix in suffixes.items():
                renamed[series][name] = f"{name} ({suffix})" if suffix else name
            shown = some(dict.fromkeys(renamed[series][name] for series in suffixes))
            notes.warn(f"{name!r} is not the same in all files, so it is read as {shown}")
    return [replace(series, names=names) for series, names in renamed.items()]


def _by_topic(group: Sequence[Series]) -> dict[Series, str]:
    known = {s: s.topic for s in group if s.topic or s.rows.sheet.layout.topic != NOTHING}
    pairs = {(subject, topic) for series, topic in known.items() for subject in series.subject.texts}
    return known if len(pairs) > len({subject for subject, _ in pairs}) else {}


def _meet(group: Sequence[Series], spans: dict[Series, tuple[float, float]]) -> bool:
    """Whether two of the files hold one subject at the same time. It is far quicker than what it spares."""
    reached: dict[str, float] = {}
    for series in sorted(group, key=spans.__getitem__):
        start, stop = spans[series]
        if any(reached.get(subject, -np.inf) > start for subject in series.subject.texts):
            return True
        reached |= dict.fromkeys(series.subject.texts, stop)
    return False


def _by_resolution(name: str, group: Sequence[Series]) -> dict[Series, str]:
    tables = {series: _table(name, series) for series in group}
    periods = {series: period for series in group if (period := _period(tables[series]))}
    classes: list[list[Series]] = []
    for series in sorted(periods, key=periods.__getitem__):
        if not classes or periods[series] >= _COARSER * periods[classes[-1][0]]:
            classes.append([])
        classes[-1].append(series)
    joined = [pd.concat([tables[series] for series in members]) for members in classes]
    if not any(_differ(fine, coarse) for fine, coarse in combinations(joined, 2)):
        return {}
    dated = group[0].rows.times.dtype.kind == "M"
    return {
        s: spell_period(periods[members[len(members) // 2]], dated) for members in classes for s in members
    }


def _table(name: str, series: Series) -> pd.DataFrame:
    """One signal's cells, with times as numbers."""
    kept = series.rows.kept
    chosen = (series.signal.where(name.__eq__) & ~series.cells.where(is_missing))[kept]
    subject, cell = (np.array(c.texts, object)[c.codes[kept][chosen]] for c in (series.subject, series.cells))
    return pd.DataFrame({"subject": subject, "time": _seconds(series)[chosen], "cell": cell})


def _seconds(series: Series) -> np.ndarray:
    times = series.rows.times
    return times.as_unit("us").asi8 / 1e6 if isinstance(times, pd.DatetimeIndex) else times.to_numpy()


def _period(table: pd.DataFrame) -> float | None:
    """The step that most readings keep, if there is one."""
    steps = table.sort_values("time").groupby("subject").time.diff()
    steps = steps[steps > 0]
    regular = len(steps) > 1 and (abs(steps / steps.median() - 1) < _JITTER).mean() > 0.5
    return steps.median() if regular else None


def _differ(fine: pd.DataFrame, coarse: pd.DataFrame) -> bool:
    """Whether they cover the same time with other values, unlike a change of device or a thinned copy."""
    spans = fine.groupby("subject").time.agg(["min", "max"]).reindex(coarse.subject)
    inside = coarse[(spans["min"].to_numpy() <= coarse.time) & (coarse.time < spans["max"].to_numpy())]
    return len(inside.merge(fine.drop_duplicates())) < len(inside)
