"""A user's table or array as sorted arrays of codes and floats, with the labels to turn them back."""

import contextlib
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from idlfm_jax.tables.columns import errors_of, spans_of
from idlfm_jax.tables.foreign import as_pandas, from_array
from idlfm_jax.tables.timeline import Timeline, typed

COLUMNS = ("subject", "signal", "time", "value")
_LARGEST_VALUE = 1e100  # squares, and sums of them, must stay finite


class Panel(NamedTuple):
    """Readings sorted by subject, signal and time. `subject` and `signal` index the labels."""

    subjects: pd.Index
    signals: pd.Index
    timeline: Timeline
    subject: np.ndarray
    signal: np.ndarray
    time: np.ndarray
    value: np.ndarray
    span: np.ndarray | None = None  # (reading, 2): a window's start and end, which for a point are the same
    sd: np.ndarray | None = None  # the stated error, or NaN

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of subjects and signals."""
        return len(self.subjects), len(self.signals)

    @property
    def series(self) -> np.ndarray:
        """One code per subject and signal."""
        return self.subject * len(self.signals) + self.signal

    @property
    def extent(self) -> np.ndarray:
        """`span`, even if all readings are points."""
        return np.c_[self.time, self.time] if self.span is None else self.span

    @property
    def lengths(self) -> np.ndarray:
        """Of the windows; zero for points."""
        return np.zeros(len(self.time)) if self.span is None else self.span[:, 1] - self.span[:, 0]

    @property
    def follows(self) -> np.ndarray:
        """Which readings are not the first of their series."""
        return np.diff(self.series, prepend=-1) == 0

    @property
    def changes(self) -> np.ndarray:
        """Of each value from the one before it in its series; zero for the first."""
        return self.follows * np.diff(self.value, prepend=0)

    def where(self, rows: np.ndarray | slice) -> "Panel":
        """Some of the readings, under the same labels."""
        return Panel(*self[:3], *(x if x is None else x[rows] for x in self[3:]))  # type: ignore[call-arg, arg-type]

    def only(self, chosen: np.ndarray) -> "Panel":
        """The subjects with these sorted codes, numbered afresh."""
        part = self.where(np.isin(self.subject, chosen))
        return part._replace(subjects=self.subjects[chosen], subject=np.searchsorted(chosen, part.subject))

    def edges(self) -> np.ndarray:
        """Subject i's readings of signal j are rows `edges[i, j]` to `edges[i, j + 1]`."""
        n_subjects, n_signals = self.shape
        firsts = np.arange(n_subjects)[:, None] * n_signals
        return np.searchsorted(self.series, firsts + np.arange(n_signals + 1))

    def moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct pairs of a subject and a time, sorted, and which of them each reading has."""
        codes, times = pd.factorize(self.time, sort=True)
        moment, keys = pd.factorize(self.subject * len(times) + codes, sort=True)
        return keys // max(len(times), 1), times[keys % max(len(times), 1)], moment

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """Per subject and signal, the first and the last time. With no readings they are inf and -inf."""
        edges = self.edges()
        read, time = np.diff(edges) > 0, np.r_[self.time, 0]
        return np.where(read, time[edges[:, :-1]], np.inf), np.where(read, time[edges[:, 1:] - 1], -np.inf)

    def sums(self, values: np.ndarray | None = None) -> np.ndarray:
        """Per subject and signal, the sum of `values`, or the number of readings."""
        edges = self.edges()
        counts = np.diff(edges)
        if values is None:
            return counts
        sums = np.zeros(self.shape)
        sums[counts > 0] = np.add.reduceat(values, edges[:, :-1][counts > 0], dtype=float)
        return sums

    def signal_sums(self, values: np.ndarray | None = None) -> np.ndarray:
        """Per signal, the sum of `values`, or the number of readings."""
        return np.bincount(self.signal, values, len(self.signals))

    def roughness(self) -> np.ndarray:
        """Per signal, the mean size of the `changes` of z-scores. It is one if there are none."""
        return (self.signal_sums(abs(self.changes)) + 0.1) / (self.signal_sums(self.follows) + 0.1)

    def by_signal(self, values: np.ndarray) -> list[np.ndarray]:
        """`values` split by signal."""
        ends = np.cumsum(np.bincount(self.signal, minlength=len(self.signals)))
        return np.split(values[np.argsort(self.signal, kind="stable")], ends[:-1])

    def table(self, sd: str | None = None) -> pd.DataFrame:
        """The long table, in the user's labels and times. `sd` names its column of stated errors."""
        time = self.timeline.decode(self.extent[:, 0])
        columns = self.subjects[self.subject], self.signals[self.signal], time, self.value
        table = pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))
        if self.span is not None:
            table["end"] = self.timeline.decode(self.span[:, 1])
        return table if sd is None else table.assign(**{sd: self.sd})

    def describe(self, row: int) -> str:
        """One reading in words, for a message."""
        subject, signal, time, value = self.where(np.array([row])).table().astype(object).iloc[0, :4]
        return f"{signal} = {value:g} for subject {subject} at time {time}"


def to_panel(
    data: Any,
    times: Any = None,
    like: Panel | None = None,
    parse: Callable[[pd.Series], pd.Series] = typed,
    windows: Mapping | None = None,
    sd: str | None = None,
) -> Panel:
    """Check and encode a long table or an (I, J, T) array. NaN values are missing readings.

    With `like`, the signals and the kind of time must be that panel's. Times that are text need a `parse`.
    `windows` and `sd` are as in `fit`.
    """
    table = _long_table(as_pandas(data), times)
    require_columns(table, COLUMNS, "table")
    value = _values(table["value"])
    subject, subjects = _encode(table, "subject")
    signal, signals = _encode(table, "signal")
    seen = ~np.isnan(value)
    if not seen.any():
        raise ValueError("The table has no readings: it is empty, or every value is missing.")
    rows = slice(None) if seen.all() else seen
    timeline, time = Timeline.encode(parse(table["time"][rows]), like.timeline if like else None)
    panel = Panel(subjects, signals, timeline, subject[rows], signal[rows], time, value[rows])
    if windows:
        lookup(like.signals if like else signals, list(windows), "signal in windows")
        kinds = np.array([windows.get(label, "") for label in signals])[panel.signal]
        panel = panel._replace(span=spans_of(table[rows], timeline, time, kinds, parse))
    if sd:
        require_columns(table, [sd], "table")
        panel = panel._replace(sd=errors_of(table[sd][rows]))
    return relabel(panel, subjects, like.signals if like else signals)


def relabel(panel: Panel, subjects: pd.Index, signals: pd.Index) -> Panel:
    """The same readings among more labels, or labels in another order."""
    if subjects is not panel.subjects:
        panel = panel._replace(subject=lookup(subjects, panel.subjects, "subject")[panel.subject])
    if signals is not panel.signals:
        panel = panel._replace(signal=lookup(signals, panel.signals, "signal")[panel.signal])
    return in_order(panel._replace(subjects=subjects, signals=signals))


def panel_of(model: Any) -> Panel:
    """A fitted model's readings, under its labels."""
    if not hasattr(model, "readings"):
        raise TypeError(f"Expected a model from fit or load, not {type(model).__name__}.")
    panel = to_panel(model.readings, windows=model.windows, sd=model.sd)
    return relabel(panel, model.subjects, model.signals)


def union(labels: Iterable[pd.Index]) -> pd.Index:
    """All these labels, each once, and sorted if they can be."""
    every = [label for some in labels for label in some.tolist()]
    return _sorted(pd.Index(every, tupleize_cols=False).unique())


def concatenate(panels: list[Panel], subjects: pd.Index, signals: pd.Index) -> Panel:
    """The readings of several panels, under these labels."""
    return in_order(joined([relabel(panel, subjects, signals) for panel in panels]))


def joined(panels: list[Panel]) -> Panel:
    """One panel's rows after another's, unsorted, under the first's labels."""
    if any(panel.span is not None for panel in panels):
        panels = [panel._replace(span=panel.extent) for panel in panels]
    columns = zip(*(panel[3:] for panel in panels), strict=True)
    return Panel(*panels[0][:3], *(None if x[0] is None else np.concatenate(x) for x in columns))  # type: ignore[call-arg, arg-type]


def merge(old: Panel, new: Panel, *, replace: bool = False) -> Panel:
    """Both panels' readings. New subjects come last, and a reading that `old` has already counts once.

    With `replace`, the last new reading of a subject's signal at one time is the only one kept there.
    """
    subjects = old.subjects.append(new.subjects[~new.subjects.isin(old.subjects)])
    new = new._replace(subject=subjects.get_indexer(new.subjects)[new.subject])
    keys = ([part.subject, part.signal, part.time, part.lengths, part.value] for part in (old, new))
    known, added = (pd.MultiIndex.from_arrays(columns[: 5 - replace]) for columns in keys)
    if replace:
        old, new = old.where(~known.isin(added)), new.where(~added.duplicated("last"))
    else:
        new = new.where(~added.isin(known))
    return in_order(joined([old._replace(subjects=subjects), new]))


def require_columns(table: Any, names: Iterable[str], what: str) -> None:
    """Raise unless `table` is a DataFrame with each of these columns once."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"The {what} must be a pandas or polars DataFrame, not {type(table).__name__}.")
    for name in names:
        if (found := list(table.columns).count(name)) != 1:
            raise ValueError(
                f"The {what} needs one column named {name!r} and has {found or 'none'}; "
                f"its columns are {_some(table.columns)}. idlfm.read turns other layouts into long tables."
            )


def lookup(known: pd.Index, labels: Any, what: str) -> np.ndarray:
    """The codes of `labels`, all of which must be known."""
    labels = pd.Index(labels, tupleize_cols=False)
    codes = known.get_indexer(labels)
    if (codes < 0).any():
        hint = " Add new subjects with fold_in." if what == "subject" else ""
        raise ValueError(f"Unknown {what} {_some(labels[codes < 0].unique())}; known: {_some(known)}.{hint}")
    return codes


@dataclass(frozen=True)
class Alias:
    """Stands for a subject of another process, and gives the random numbers that its label would."""

    checksum: int
    digest: bytes  # which tells subjects apart

    def __str__(self) -> str:
        return "of another process"


def checksums(labels: pd.Index) -> np.ndarray:
    """The number that seeds each subject's random choices."""
    sums = [x.checksum if isinstance(x, Alias) else zlib.crc32(str(x).encode()) for x in labels]
    return np.array(sums, np.uint64)


def shuffled(labels: pd.Index) -> pd.Index:
    """In an order that their aliases have too."""
    return labels[np.argsort(checksums(labels), kind="stable")]


def keyed_uniform(labels: pd.Index, codes: np.ndarray, *keys: np.ndarray | int) -> np.ndarray:
    """Uniform numbers fixed by a label and keys, whatever the order of rows or the other rows."""
    state = checksums(labels)[codes]
    for key in (*keys, 0):
        state += (np.asarray(key, float) + 0.0).view(np.uint64) ^ np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):  # SplitMix64
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return (state >> np.uint64(11)) / 2.0**53


def _some(labels: pd.Index) -> str:
    return ", ".join(map(repr, labels[:8].tolist())) + (", ..." if len(labels) > 8 else "")


def _long_table(data: Any, times: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        if times is not None:
            raise ValueError("times= goes with an array; a table has its own time column.")
        return data
    if np.ndim(data) != 3:
        raise ValueError(
            "Expected a long DataFrame (subject, signal, time, value) or an array of shape "
            f"(subjects, signals, times); got {type(data).__name__} of shape {np.shape(data)}. "
            "For a file, call idlfm.read first."
        )
    n_subjects, n_signals, n_times = np.shape(data)
    times = pd.Index(np.arange(n_times) if times is None else times)
    if len(times) != n_times:
        raise ValueError(f"times has {len(times)} entries, but the array has {n_times} times.")
    return from_array(data, pd.RangeIndex(n_subjects), pd.RangeIndex(n_signals), times)


def _values(column: pd.Series) -> np.ndarray:
    try:
        value = pd.to_numeric(column).to_numpy(float, na_value=np.nan, copy=True)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The value column must hold numbers: {error}.") from None
    if (wild := abs(value) > _LARGEST_VALUE).any():
        raise ValueError(
            f"The value in row {column.index[wild][0]} is {value[wild][0]}: infinite values, and those "
            f"beyond {_LARGEST_VALUE:g}, cannot be fitted. Remove them, or mark them missing with NaN."
        )
    return value


def _sorted(labels: pd.Index) -> pd.Index:
    with contextlib.suppress(TypeError):
        return labels.sort_values()
    return labels


def _encode(table: pd.DataFrame, name: str) -> tuple[np.ndarray, pd.Index]:
    codes, found = pd.factorize(table[name])
    if (codes < 0).any():
        raise ValueError(f"Row {table.index[codes < 0][0]} has no {name}.")
    found = pd.Index(found.tolist(), tupleize_cols=False)
    labels = _sorted(found)
    return labels.get_indexer(found)[codes], labels


def in_order(panel: Panel) -> Panel:
    """Sorted, as a panel must be."""
    if panel.span is not None:
        return panel.where(np.lexsort((panel.lengths, panel.time, panel.series)))
    series = panel.series
    step = np.diff(series)
    if ((step > 0) | ((step == 0) & (np.diff(panel.time) >= 0))).all():
        return panel
    return panel.where(np.lexsort((panel.time, series)))
