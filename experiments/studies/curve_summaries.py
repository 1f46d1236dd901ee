"""How often intervals from draws hold a day's mean, time above a threshold, sd and maximum.

Four in five readings of a signal are hidden, and the summaries are of those. The simulations have a signal
beside a frequent one. In "normal" they are as the model assumes, and each other one breaks one assumption.

Options:
    source: A local copy of the published files of the chosen settings' data set, in place of the download.
"""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import idlfm_jax as idlfm

from .. import wearables
from ..study import Job, Method, Row, Study

_DAY, _PERIOD, _FEWEST = 1440, 5, 30  # the last: hidden readings in a day that is scored
_SIMULATED = "normal", "changing variance", "two humps"
_REAL = {
    "heart rate": ("multisensor", "heart_rate"),
    "heart-rate variability": ("multisensor", "hrv_rmssd"),
    "glucose": ("multisensor", "glucose"),
    "stress": ("garmin", "stress"),
    "stress, as discrete": ("garmin", "stress"),
}


def simulate(setting: str, n_subjects: int, days: int, seed: int) -> pd.DataFrame:
    """The target "y" shares a slow factor with "x", and has a faster curve of its own."""
    rng, shape = np.random.default_rng([seed, 3]), (n_subjects, days * _DAY // _PERIOD)

    def curve(memory: float, scale: np.ndarray | float = 1.0) -> np.ndarray:
        return lfilter([np.sqrt(1 - memory**2)], [1, -memory], scale * rng.normal(size=shape))

    scale = np.exp(0.5 * curve(0.98)) if setting == "changing variance" else 1.0
    factor = curve(0.95)
    y, x = 0.7 * factor + 0.5 * curve(0.8, scale) + 0.4 * curve(0, scale), factor + 0.3 * curve(0)
    values = np.stack([np.tanh(2 * y) + 0.2 * y if setting == "two humps" else y, x], axis=1)
    subject, signal, step = np.indices(values.shape).reshape(3, -1)
    columns = {"subject": subject, "signal": np.array(["y", "x"])[signal], "time": _PERIOD * step}
    return pd.DataFrame(columns | {"value": values.ravel()})


def auto(table: pd.DataFrame, at: pd.DataFrame, n_draws: int, seed: int, **options: object) -> np.ndarray:
    """The default's (draw, row) values."""
    model = idlfm.fit(table, seed=seed, progress=False, **options)  # type: ignore[arg-type]
    return idlfm.sample(model, at, n_draws, seed=seed).value.to_numpy().reshape(n_draws, -1)


def run(job: Job) -> Row:
    """The share of subjects' days on which each summary lies in its 90% interval."""
    options, (name, target) = job.options, _REAL.get(job.setting, ("", "y"))
    if name:
        table = wearables.load(name, options["source"])
        table = wearables.window(table, target, None, options["days"] * _DAY, options["days"] * _FEWEST)
    else:
        table = simulate(job.setting, options["n_subjects"], options["days"], job.seed)
    test = wearables.hidden(table, target, "thinned", job.seed)
    hidden, stated = table[test], {"discrete": [target]} if job.setting.endswith("discrete") else {}
    at = hidden.drop(columns="value")
    draws = job.function(table[~test], at, options["n_draws"], job.seed, target=target, **stated)
    values, days = pd.DataFrame(np.c_[hidden.value, draws.T], hidden.index), [at.subject, at.time // _DAY]
    threshold = at.subject.map(table[~test & (table.signal == target)].groupby("subject").value.quantile(0.8))
    daily = values.groupby(days)
    summaries = {
        "mean": daily.mean(),
        "above": values.gt(threshold, axis=0).groupby(days).mean(),
        "sd": daily.std(),
        "maximum": daily.max(),
    }
    scored = daily.size() >= _FEWEST
    row = {"days": int(scored.sum()), "reading": _coverage(values)}
    return row | {name: _coverage(found[scored]) for name, found in summaries.items()}


def _coverage(table: pd.DataFrame) -> float:
    """Of the first column, by the others' 5% and 95% quantiles."""
    lower, upper = np.quantile(table.iloc[:, 1:], [0.05, 0.95], axis=1, method="weibull")
    return round(float(table[0].between(lower, upper).mean()), 6)


STUDY = Study(
    summary="Coverage of daily means, times above a threshold, sds and maxima, from draws",
    settings=[*_SIMULATED, *_REAL],
    methods={"auto": Method(auto, reps=5)},
    run=run,
    options={"source": None, "n_subjects": 12, "days": 10, "n_draws": 100},
    quick={"n_subjects": 4, "days": 1, "n_draws": 20},
)
