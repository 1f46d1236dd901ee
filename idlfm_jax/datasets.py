"""Public wearable data to try the model on."""

import io
import os
from collections.abc import Callable, Iterator

import pandas as pd

from idlfm_jax.files import published

__all__ = ["garmin", "multisensor"]

_MULTISENSOR = published.Source(
    "multisensor", "naef-lab/MultiSensor", "1fe9f1737cf1e3a63963ffe5ae3a9e4ce8c31d8d"
)
_GARMIN = published.Source(
    "garmin", "sharpic/ManchesterCSCoordinatedDiabetesStudy", "c4726b26bea2f182e53f5d6501b8cec55296dc93"
)
_MIN_HRV_QUALITY = 0.8


def multisensor(
    source: str | os.PathLike[str] | None = None, *, cache: str | os.PathLike[str] | None = None
) -> pd.DataFrame:
    """Return about two weeks of wearable readings from each of 25 adults, as a long table.

    `activity`, `heart_rate` and `hrv_rmssd` come every 5 minutes, `glucose` and `glucose_sensor2` every
    15. Time is minutes since the midnight before a subject's first day. Please cite Phillips, Collet and
    Naef (2023), Cell Reports Methods 3, 100545, doi:10.1016/j.crmeth.2023.100545.

    Args:
        source: A folder or tarball holding the files of github.com/naef-lab/MultiSensor. Without it they
            are downloaded once (11 MB). Either way each file must match its checksum.
        cache: The folder for downloads. By default, `idlfm-jax` in the system's cache folder.
    """
    return _table(published.contents(_MULTISENSOR, source, cache), _multisensor_readings)


def garmin(
    source: str | os.PathLike[str] | None = None, *, cache: str | os.PathLike[str] | None = None
) -> pd.DataFrame:
    """Return about three months of smartwatch readings from each of 17 people, as a long table.

    `stress` comes every 5 minutes, and `steps`, `active_kcal` and `motion_intensity_max` every 15, stamped
    at the start of their quarter of an hour. Heart rate is left out: the watch derives stress from the
    heartbeat, yet in the published files the two are out of step, with a correlation of 0.03. Please cite
    Alsuhaymi et al. (2025), T1D-UOM, doi:10.5281/zenodo.15169263 (CC BY 4.0).

    Args:
        source: A folder or tarball holding the files of
            github.com/sharpic/ManchesterCSCoordinatedDiabetesStudy. Without it they are downloaded once
            (29 MB). Either way each file must match its checksum.
        cache: The folder for downloads. By default, `idlfm-jax` in the system's cache folder.
    """
    return _table(published.contents(_GARMIN, source, cache), _garmin_readings)


def _table(
    contents: dict[str, bytes], readings: Callable[[str, pd.DataFrame], Iterator[pd.DataFrame]]
) -> pd.DataFrame:
    parts = [
        part for name, data in contents.items() for part in readings(name, pd.read_csv(io.BytesIO(data)))
    ]
    return pd.concat(parts).sort_values(["subject", "signal", "time"], ignore_index=True)


def _garmin_readings(name: str, raw: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Yield a long table for each signal of `UoMsleep<subject>.csv` or `UoMActivity<subject>.csv`."""
    if "sleep_ts" in raw:
        raw = raw[raw.stress_level_value >= 0].drop_duplicates(["sleep_ts", "stress_level_value"])
        times = pd.to_datetime(raw.sleep_ts, format="%d/%m/%Y %H:%M")
        wide = raw.stress_level_value.set_axis(times).to_frame("stress")
    else:
        # An epoch has a row for each type of activity, sent again as it fills up or the time zone changes.
        by_length = raw.sort_values("duration_s", kind="stable")
        epochs = by_length.drop_duplicates(["start_time_s", "activity_type"], keep="last")
        wide = epochs.groupby(pd.to_datetime(epochs.start_time_s, unit="s")).agg(
            steps=("step_count", "sum"),
            active_kcal=("active_Kcal", "sum"),
            motion_intensity_max=("motion_intensity_max", "max"),
        )
    subject, times = name.removesuffix(".csv")[-4:], pd.DatetimeIndex(wide.index).as_unit("us")
    for signal, values in wide.items():
        yield pd.DataFrame(
            {"subject": subject, "signal": signal, "time": times, "value": values.to_numpy(float)}
        )


def _multisensor_readings(name: str, raw: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Yield a long table for each signal of `actiheart_<subject>.csv` or `glucose_<subject>-<sensor>.csv`."""
    device, _, label = name.removesuffix(".csv").partition("_")
    subject, _, sensor = label.partition("-")
    if device == "glucose":
        signals = {"glucose" if sensor == "1" else "glucose_sensor2": raw["Historic Glucose (mmol/L)"]}
    else:
        worn = raw["BPM"] != 0
        valid = worn & (raw["Comments"] != "Invalid data")
        signals = {
            "activity": raw["Activity"][worn],
            "heart_rate": raw["BPM"][valid],
            "hrv_rmssd": raw["RMSSD"][valid & (raw["Quality"] >= _MIN_HRV_QUALITY)],
        }
    for signal, values in signals.items():
        values = values.dropna().astype(float)
        if len(values):
            minutes = (raw["abs_time_hours"][values.index] * 60.0).round()
            yield pd.DataFrame({"subject": subject, "signal": signal, "time": minutes, "value": values})
