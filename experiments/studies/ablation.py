"""What each part of `auto` contributes: the error with that part switched off.

docs/results.md describes the settings. "random" and "gaps" take the options of `real_data`.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import idlfm_jax as idlfm
from idlfm_jax.simulation import SETTINGS

from .. import cohorts, wearables
from ..study import Job, Method, Row, Study
from . import real_data

_Draw = tuple[np.ndarray, np.ndarray, int | None]  # values by subject, signal and time; the seen; the target
_DRAWS = 5
_HIDDEN_TESTS = 0.3
# Settings that hide gaps in another signal than the options name.
_OTHER_TARGETS = {"glucose": ("multisensor", "glucose"), "stress": ("garmin", "stress")}
_PARTS = (
    "regression",
    "factors",
    "own",
    "levels",
    "slopes",
    "cycles",
    "population",
    "leads",
    "correction",
)


def fit_without(train: pd.DataFrame, target: object, *, part: str | None = None) -> idlfm.Model:
    """The default fit, less one part."""
    switch: dict = {"transform": False} if part == "transforms" else {"without": part}
    return idlfm.fit(train, target=target, progress=False, **switch)


def run(job: Job) -> Row:
    """The test error, and how good the 90% intervals are. Real readings are scaled by their training sd.

    The interval score is the width plus twenty times the distance of a reading outside it. Lower is better.
    """
    train, test, target = split(job)
    out = idlfm.predict(job.function(train, target), test)
    errors = (out["mean"] - out.value) / out.get("scale", 1)
    missed = abs(out.value - out.value.clip(out.lower, out.upper))
    return {
        "test_mse": round((errors**2).mean(), 6),
        "coverage": round(out.value.between(out.lower, out.upper).mean(), 6),
        "interval_score": round(((out.upper - out.lower + 20 * missed) / out.get("scale", 1)).mean(), 6),
    }


def split(job: Job) -> tuple[pd.DataFrame, pd.DataFrame, object]:
    """The training readings, the test readings with any `scale`, and the target."""
    options, rng = job.options, np.random.default_rng(job.seed)
    if job.setting in _DRAWN:
        values, seen, drawn_target = _DRAWN[job.setting](rng, options["n_times"] // 4)
        return _table(values, seen), _table(values, ~seen), drawn_target
    if job.setting in SETTINGS:
        data = idlfm.simulate(job.setting, seed=job.seed, n_times=options["n_times"])
        return data.train, data.test, data.target
    if job.setting == "liver":
        table = (
            cohorts.simulated().readings
            if options["table"] == "simulated"
            else cohorts.liver_tests(options["source"])
        )
        held = (rng.random(len(table)) < _HIDDEN_TESTS) & table.subject.duplicated()
        scale = table.value.mask(held).groupby(table.signal).transform("std")
        return table[~held], table.assign(scale=scale)[held], None
    name, target, pattern = options["table"], str(options["target"]), job.setting
    if job.setting in _OTHER_TARGETS:
        pattern = "gaps"
        if name != "simulated":
            name, target = _OTHER_TARGETS[job.setting]
    whole = wearables.load(name, options["source"])
    table = wearables.window(whole, target, options["signals"], options["window"], options["min_readings"])
    held = wearables.hidden(table, target, pattern, job.seed)
    return table[~held], table.join(wearables.scales(table, held))[held], target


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
    settings=["1.1", "2.1", "own", "rare", "trend", "liver", "random", "gaps", *_OTHER_TARGETS],
    methods={
        "auto": Method(fit_without, _DRAWS, revision=4),
        **{
            f"no_{part}": Method(partial(fit_without, part=part), _DRAWS, revision=4)
            for part in (*_PARTS, "transforms")
        },
    },
    run=run,
    options={name: value for name, value in real_data.STUDY.options.items() if name != "covariates"}
    | {"n_times": 1000},
    quick={**real_data.STUDY.quick, "n_times": 100},
)
