"""Made-up readings at the size of real ones, so that the benchmarks need no download."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

_MISSING = {"movement": 0.18, "activity": 0.37, "heart_rate": 0.64, "stress": 0.80, "steps": 0.97}


def smartwatch_study(n_subjects: int = 33, n_minutes: int = 23_000) -> pd.DataFrame:
    """The missing rates of the paper's study, and by default its size, from three autoregressive factors."""
    rng, shape = np.random.default_rng(0), (n_subjects, n_minutes)
    factors = [lfilter([np.sqrt(1 - a**2)], [1, -a], rng.normal(size=shape)) for a in (0.998, 0.98, 0.9)]
    tables = []
    for signal, missing in _MISSING.items():
        values = np.tensordot(rng.normal(size=3), factors, 1) + 0.5 * rng.normal(size=shape)
        subject, minute = np.nonzero(rng.random(shape) > missing)
        columns = {
            "subject": subject,
            "signal": signal,
            "time": minute,
            "value": values[subject, minute].round(3),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def daily_totals(n_days: int, n_subjects: int = 2) -> pd.DataFrame:
    """Heart rate every five minutes, and each day's total of the steps that go with it."""
    rng, shape = np.random.default_rng(0), (n_subjects, 288 * n_days)
    drive = lfilter([0.2], [1, -0.98], rng.normal(size=shape))
    rate = 70 + 8 * drive + 2 * rng.normal(size=shape)
    steps = (30 + 10 * drive + 10 * rng.normal(size=shape)).reshape(n_subjects, n_days, -1).sum(2)
    (wearer, tick), (walker, day) = (np.indices(x.shape).reshape(2, -1) for x in (rate, steps))
    points = {"subject": wearer, "signal": "heart_rate", "time": 5 * tick, "value": rate.ravel()}
    totals = {
        "subject": walker,
        "signal": "steps",
        "time": 1440 * day,
        "end": 1440 * (day + 1),
        "value": steps.ravel(),
    }
    return pd.concat([pd.DataFrame(points), pd.DataFrame(totals)], ignore_index=True)


def rolling_means(width: int, n_steps: int, n_subjects: int = 2) -> pd.DataFrame:
    """A noisy sensor at every step, and its curve's mean over the `width` steps from each."""
    rng = np.random.default_rng(0)
    curve = lfilter([0.44], [1, -0.9], rng.normal(size=(n_subjects, n_steps)))
    means = np.lib.stride_tricks.sliding_window_view(curve, width, 1).mean(2)
    tables = []
    for signal, values in ("sensor", curve + 0.2 * rng.normal(size=curve.shape)), ("mean", means):
        subject, time = np.indices(values.shape).reshape(2, -1)
        columns = {"subject": subject, "signal": signal, "time": time, "value": values.ravel()}
        tables.append(pd.DataFrame(columns | {"end": time + width if signal == "mean" else np.nan}))
    return pd.concat(tables, ignore_index=True)


def hospital_stays(n_subjects: int = 4000) -> pd.DataFrame:
    """48 hours of 7 vital signs, read in most hours, and 28 tests, read in few, from five factors."""
    rng, chances = np.random.default_rng(0), np.repeat([0.75, 0.06], [7, 28])
    factors = lfilter([0.3], [1, -0.95], rng.normal(size=(n_subjects, 5, 100)))[..., -48:]
    values = rng.normal(size=(35, 5)) @ factors + rng.normal(size=(n_subjects, 35, 1))
    values += 0.5 * rng.normal(size=values.shape)
    watched = rng.uniform(0.7, 1.3, (n_subjects, 1, 1))
    subject, signal, hour = where = np.nonzero(rng.random(values.shape) < watched * chances[:, None])
    return pd.DataFrame({"subject": subject, "signal": signal, "time": hour, "value": values[where].round(3)})
