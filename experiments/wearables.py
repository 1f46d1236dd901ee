"""A window of real readings, and the ways to hide part of its target."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

import idlfm_jax as idlfm
from idlfm_jax.datasets import garmin, multisensor

# The share of the target that is hidden, and the length of a hidden block in sampling periods.
SPLITS = {"random": (0.3, 0), "thinned": (0.8, 0), "gaps": (0.3, 24)}


@lru_cache(maxsize=1)
def load(table: str, source: str | None) -> pd.DataFrame:
    """The long table "multisensor", "garmin", "simulated" or of a file, with labels as text."""
    if table == "simulated":
        readings = idlfm.simulate("1.3", n_subjects=4, n_times=100).train
        return readings.astype({"subject": str, "signal": str})
    if table == "multisensor":
        # Only some subjects wore the second glucose sensor, and some began days later.
        return multisensor(source).query("signal != 'glucose_sensor2'")
    return garmin(source) if table == "garmin" else idlfm.read(table)


def window(
    table: pd.DataFrame, target: str, signals: Sequence[str] | None, length: float, min_readings: int
) -> pd.DataFrame:
    """Each subject's first `length` of time after all of its signals have begun.

    Datetimes become minutes since the midnight before. Subjects with fewer than `min_readings` of
    the target in their window are left out.
    """
    offered = sorted(table.signal.unique())
    if unknown := [name for name in (target, *(signals or ())) if name not in offered]:
        raise ValueError(
            f"The table has no signal {unknown[0]!r}. Set `target` and `signals` from {offered}."
        )
    table = table[table.signal.isin([target, *(signals or offered)])]
    start = table.groupby(["subject", "signal"]).time.transform("min").groupby(table.subject).transform("max")
    if table.time.dtype.kind == "M":
        midnight, minute = start.dt.normalize(), pd.Timedelta(minutes=1)
        table, start = table.assign(time=(table.time - midnight) / minute), (start - midnight) / minute
    table = table[(table.time >= start) & (table.time < start + length)]
    enough = (table.signal == target).groupby(table.subject).transform("sum") >= min_readings
    if not enough.any():
        raise ValueError(
            f"No subject has {min_readings} readings of {target!r} in the window. "
            "Raise `window`, lower `min_readings`, or leave signals that begin late out of `signals`."
        )
    return table[enough].sort_values(["subject", "signal", "time"], ignore_index=True)


def hidden(table: pd.DataFrame, target: str, split: str, seed: int) -> pd.Series:
    """Mark the test rows of a sorted table."""
    share, periods = SPLITS[split]
    rows = table[table.signal == target]
    block = rows.time
    if periods:
        steps = rows.groupby("subject").time.diff()
        block = rows.time // (periods * steps[steps > 0].median())
    unit = rows.groupby([rows.subject, block]).ngroup()
    lots = np.random.default_rng(seed).random(unit.max() + 1)
    return pd.Series(lots[unit] < share, rows.index).reindex(table.index, fill_value=False)


def scales(table: pd.DataFrame, test: pd.Series) -> pd.DataFrame:
    """For each row, the `centre` and `scale` of its series, from the training rows alone."""
    series = table.value.mask(test).groupby([table.subject, table.signal])
    centre, scale = series.transform("mean"), series.transform("std", ddof=0)
    if centre.isna().any():
        raise ValueError("The split hides all of a subject's target. Raise `min_readings`.")
    return pd.DataFrame({"centre": centre, "scale": scale.replace(0.0, 1.0)})
