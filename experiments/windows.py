"""Sum real fine readings into windows, recover them, and set that beside spreading each window evenly."""

import argparse

import numpy as np
import pandas as pd

import idlfm_jax as idlfm

from . import wearables

# The table, the days of it, the signal, its sampling period, its kind and window, and the signal beside it.
CASES = (
    ("multisensor", 7, "heart_rate", 5, "mean", 60, "activity"),
    ("multisensor", 7, "activity", 5, "total", 60, "heart_rate"),
    ("multisensor", 7, "activity", 5, "total", 360, "heart_rate"),
    ("garmin", 21, "steps", 15, "total", 60, "stress"),
    ("garmin", 21, "steps", 15, "total", 1440, "stress"),
)


def main(argv: list[str]) -> int:
    """Print a row for each case."""
    parser = argparse.ArgumentParser(prog="python -m experiments windows", description=__doc__)
    for name in "multisensor", "garmin":
        parser.add_argument(f"--{name}", metavar="PATH", help="a local copy, in place of the download")
    sources = vars(parser.parse_args(argv))
    for name, days, signal, period, kind, length, beside in CASES:
        table = wearables.window(wearables.load(name, sources[name]), signal, [beside], 1440 * days, 300)
        error, coverage = scores(table, signal, period, kind, length)
        print(
            f"{signal}, {kind}s of {length} min, beside {beside}: error {error:.2f}, coverage {coverage:.2f}",
            flush=True,
        )
    return 0


def scores(table: pd.DataFrame, signal: str, period: int, kind: str, length: int) -> tuple[float, float]:
    """Over the fine readings of whole windows: the ratio of squared errors, and 90% intervals' coverage."""
    table = table.assign(time=table.time // 5 * 5).drop_duplicates(["subject", "signal", "time"])
    fine = table[table.signal == signal].assign(start=lambda rows: rows.time // length * length)
    fine = fine[fine.groupby(["subject", "start"]).value.transform("size") == length // period]
    grouped = fine.groupby(["subject", "signal", "start"]).value
    windows = grouped.agg("mean" if kind == "mean" else "sum").reset_index().rename(columns={"start": "time"})
    others = table[table.signal != signal].assign(time=lambda rows: rows.time + 2.5)
    readings = pd.concat([windows.assign(end=windows.time + length), others])
    model = idlfm.fit(readings, target=signal, windows={signal: kind})
    out = idlfm.predict(model, fine.assign(end=fine.time + period))
    ours, even = (np.mean((guess - fine.value) ** 2) for guess in (out["mean"], grouped.transform("mean")))
    return ours / even, out.value.between(out["lower"] - 1e-9, out["upper"] + 1e-9).mean()
