"""What each part of `auto` contributes: the error with that part switched off.

The settings "random" and "gaps" take the options of `real_data`. In "own", twenty signals share two
factors and each has a slow curve of its own; there is no target, and every signal is scored. In "rare",
subjects differ in level, and each has two readings of the target or none. In "trend", the last quarter of
each subject's straight line is forecast.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import idlfm_jax as idlfm

from .. import wearables
from ..study import Job, Method, Row, Study
from . import real_data

_Draw = tuple[np.ndarray, np.ndarray, int | None]  # values by subject, signal and time; the seen; the target
_PARTS = (
    "regression",
    "factors",
    "own",
    "levels",
    "slopes",
    "cycles",
    "population",
    "scales",
    "bursts",
    "calibration",
)


def fit_without(train: pd.DataFrame, target: object, *, part: str | None = None) -> idlfm.Model:
    """The default fit, less one part."""
    switch: dict = {"transform": False} if part == "transforms" else {"without": part}
    return idlfm.fit(train, target=target, progress=False, **switch)


def run(job: Job) -> Row:
    """The test error, in units of a subject's variance for real readings, and how good the 90% intervals are.

    The interval score is the width plus twenty times the distance of a reading outside it. Lower is better.
    """
    options = job.options
    target: object = None
    if job.setting in wearables.SPLITS:
        target, whole = str(options["target"]), wearables.load(options["table"], options["source"])
        table = wearables.window(
            whole, str(target), options["signals"], options["window"], options["min_readings"]
        )
        held = wearables.hidden(table, str(target), job.setting, job.seed)
        train, test = table[~held], table.join(wearables.scales(table, held))[held]
    elif job.setting in _DRAWN:
        values, seen, target = _DRAWN[job.setting](np.random.default_rng(job.seed), options["n_times"] // 4)
        train, test = (_table(values, cells) for cells in (seen, ~seen))
    else:
        data = idlfm.simulate(job.setting, seed=job.seed, n_times=options["n_times"])
        train, test, target = data.train, data.test, data.target
    out = idlfm.predict(job.function(train, target), test)
    errors = (out["mean"] - out.value) / out.get("scale", 1)
    missed = abs(out.value - out.value.clip(out.lower, out.upper))
    return {
        "test_mse": round((errors**2).mean(), 6),
        "coverage": round(out.value.between(out.lower, out.upper).mean(), 6),
        "interval_score": round(((out.upper - out.lower + 20 * missed) / out.get("scale", 1)).mean(), 6),
    }


def _wander(rng: np.random.Generator, memory: float, *shape: int) -> np.ndarray:
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=shape))


def _own(rng: np.random.Generator, n_times: int) -> _Draw:
    values = rng.normal(size=(20, 2)) @ _wander(rng, 0.8, 8, 2, n_times) + _wander(rng, 0.95, 8, 20, n_times)
    values += 0.3 * rng.normal(size=values.shape)
    return values, rng.random(values.shape) < 0.7, None


def _rare(rng: np.random.Generator, n_times: int) -> _Draw:
    shared = _wander(rng, 0.9, 40, 1, n_times) + 2 * rng.normal(size=(40, 1, 1))
    values = shared + rng.normal(size=(40, 1, 1)) * [[0], [0.5]] + 0.3 * rng.normal(size=(40, 2, n_times))
    seen = np.ones(values.shape, bool)
    seen[:, 1] = rng.random((40, n_times)).argsort(1) < np.repeat([2, 0], [30, 10])[:, None]
    return values, seen, 1


def _trend(rng: np.random.Generator, n_times: int) -> _Draw:
    time = np.linspace(0, 1, n_times)
    values = rng.normal(10, 5, (20, 1, 1)) * time + 0.5 * rng.normal(size=(20, 1, n_times))
    return values, np.broadcast_to(time < 0.75, values.shape), 0


def _table(values: np.ndarray, cells: np.ndarray) -> pd.DataFrame:
    subject, signal, time = np.nonzero(cells)
    return pd.DataFrame({"subject": subject, "signal": signal, "time": time, "value": values[cells]})


_DRAWN = {"own": _own, "rare": _rare, "trend": _trend}

STUDY = Study(
    summary="The error of auto with each of its parts switched off",
    settings=["1.1", "2.1", "own", "rare", "trend", "random", "gaps"],
    methods={
        "auto": Method(fit_without, reps=1, revision=3),
        **{
            f"no_{part}": Method(partial(fit_without, part=part), reps=1, revision=3)
            for part in (*_PARTS, "transforms")
        },
    },
    run=run,
    options={name: value for name, value in real_data.STUDY.options.items() if name != "covariates"}
    | {"n_times": 1000},
    quick={**real_data.STUDY.quick, "n_times": 100},
    in_all=False,
)
