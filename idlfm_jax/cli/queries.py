"""The rows that `interpolate` predicts: subject, signal and time."""

import math
import re
from argparse import Namespace
from fractions import Fraction
from warnings import warn

import numpy as np
import pandas as pd

from idlfm_jax.cli.arguments import reading_options
from idlfm_jax.cli.inputs import relabel
from idlfm_jax.cli.outputs import say
from idlfm_jax.files.reader import read_queries
from idlfm_jax.files.reader.notes import count, some
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.timeline import Timeline

MAX_ROWS = 20_000_000
_GAP_STEPS, _GAP_SPACINGS = 1000, 100  # a grid skips a gap that is longer than both
_SECONDS = {
    unit: seconds
    for units, seconds in (
        ("ms", 0.001),
        ("s sec second seconds", 1),
        ("m min minute minutes", 60),
        ("h H hr hour hours", 3600),
        ("d D day days", 86400),
        ("w W week weeks", 604800),
    )
    for unit in units.split()
}


def build(args: Namespace, panel: Panel, subjects: pd.Index, signals: pd.Index) -> pd.DataFrame:
    """The rows asked for. `subjects` and `signals` stand in wherever the user names none."""
    if args.at is not None:
        rows = _from_file(args, panel)
    else:
        own = panel.only(np.flatnonzero(panel.subjects.isin(subjects)))
        pairs = pd.DataFrame({"subject": own.subject, "time": own.time}).drop_duplicates()
        subject, time = (column.to_numpy() for _, column in pairs.sort_values(["subject", "time"]).items())
        if args.every is not None:
            step = _step(args.every, panel.timeline)
            subject, time = _grid(subject, time, step, panel.timeline, len(signals))
        rows = pd.DataFrame({"subject": own.subjects[subject], "time": panel.timeline.decode(time)})
    absent = {
        name: labels for name, labels in (("signal", signals), ("subject", subjects)) if name not in rows
    }
    _check_size(len(rows) * math.prod(map(len, absent.values())))
    for name, labels in absent.items():
        rows = pd.DataFrame({name: labels}).merge(rows, how="cross")
    return rows[["subject", "signal", "time"]]


def measured(panel: Panel, rows: pd.DataFrame) -> np.ndarray:
    """The reading at exactly each row's time (the mean, if there are several), or NaN."""
    signal = panel.signals.get_indexer(rows["signal"])
    series = panel.subjects.get_indexer(rows["subject"]) * len(panel.signals) + signal
    own = panel.where(np.isin(panel.signal, signal))
    means = pd.Series(own.value).groupby([own.series, own.time]).mean()
    time = panel.timeline.encode(rows["time"], panel.timeline)[1]
    return means.reindex(pd.MultiIndex.from_arrays([series, time])).to_numpy()


def _from_file(args: Namespace, panel: Panel) -> pd.DataFrame:
    rows = read_queries(args.at, **reading_options(args))
    say(args, rows.attrs.pop("report"))
    for name, known in ("subject", panel.subjects), ("signal", panel.signals):
        if name in rows:
            rows[name] = relabel(rows[name], known)
            if len(unknown := rows[name][~rows[name].isin(known)].unique()):
                raise ValueError(
                    f"{args.at} asks for the {name} {some(unknown)}; the data has {some(known)}."
                )
    if (kind := Timeline.encode(rows["time"])[0].kind) != panel.timeline.kind:
        raise ValueError(
            f"The times in {args.at} are {kind}, but the readings' are {panel.timeline.kind}. "
            "Write both the same way, or give --timezone or --time-unit."
        )
    return rows


def _step(text: str, timeline: Timeline) -> float:
    """The step of --every, in the timeline's numbers."""
    found = re.fullmatch(r"(\d*\.?\d+(?:e[-+]?\d+)?)\s*([a-z]*)", text.strip(), re.IGNORECASE)
    size, unit = (float(found[1]), found[2]) if found else (0.0, "")
    if timeline.kind == "numbers":
        if unit or not 0 < size < np.inf:
            raise ValueError(
                f"The times are plain numbers, so --every takes a positive number in their unit, such as 5; "
                f"got {text!r}. Elapsed times such as 47:37 count minutes."
            )
        return size
    seconds = _SECONDS.get(unit, 0)
    if not 1e-6 <= size * seconds < 1e10:
        raise ValueError(
            f"The times are {timeline.kind}, so --every takes a length with a unit, "
            f"such as 100ms, 30s, 5min, 1h, 1d or 2w; got {text!r}."
        )
    return size * seconds


def _grid(
    subject: np.ndarray, time: np.ndarray, step: float, timeline: Timeline, n_signals: int
) -> tuple[np.ndarray, np.ndarray]:
    """Multiples of `step` over each subject's sorted times, leaving out very long gaps."""
    gaps, same = np.diff(time), np.diff(subject) == 0
    usual = np.quantile(gaps[same], 0.5, method="lower") if same.any() else 0.0
    skipped = same & (gaps > max(_GAP_STEPS * step, _GAP_SPACINGS * usual))
    first = np.flatnonzero(np.r_[True, skipped | ~same])
    start, stop = time[first], time[np.r_[first[1:] - 1, -1]]
    # Count from local midnight, so that hours and days fall where the user's clock has them.
    shift = np.zeros(len(start))
    if timeline.zone:
        shift = np.array([stamp.utcoffset().total_seconds() for stamp in timeline.decode(start)])
    low, high = (np.floor(np.nextafter((end + shift) / step, np.inf) + 1e-9) for end in (start, stop))
    _check_size((high - low + 1).sum() * n_signals)
    if skipped.any():
        longest = int(np.argmax(gaps * skipped))
        since, until = timeline.decode(time[longest : longest + 2])
        warn(
            f"--every skips {count(int(skipped.sum()), 'long gap')} with no reading of any signal, "
            f"the longest from {since} to {until}. Use --at for times in there.",
            stacklevel=1,
        )
    sizes = (high - low + 1).astype(int)
    multiple = np.repeat(low - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
    # Through the exact decimal, so that the third step of 0.1 is the 0.3 that a file holds.
    top, bottom = Fraction(f"{step:.12g}").as_integer_ratio()
    return np.repeat(subject[first], sizes), multiple * float(top) / float(bottom) - np.repeat(shift, sizes)


def _check_size(n_rows: float) -> None:
    if not n_rows <= MAX_ROWS:
        raise ValueError(
            f"That asks for {n_rows:,.0f} rows, and the limit is {MAX_ROWS:,}. "
            "Choose one --target, a longer step for --every or fewer times with --at."
        )
