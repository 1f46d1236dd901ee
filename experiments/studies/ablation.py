"""What each part of `auto` contributes: the error with that part switched off.

The settings "random" and "gaps" take the options of `real_data`. In "own", twenty signals share two
factors and each has a slow curve of its own; there is no target, and every signal is scored.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import idlfm_jax as idlfm
from experiments import wearables
from experiments.studies import real_data
from experiments.study import Job, Method, Row, Study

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
    """The test error, in units of a subject's variance for real readings, and the coverage at 90%."""
    options = job.options
    target: object = None
    if job.setting in wearables.SPLITS:
        target, whole = str(options["target"]), wearables.load(options["table"], options["source"])
        table = wearables.window(
            whole, str(target), options["signals"], options["window"], options["min_readings"]
        )
        held = wearables.hidden(table, str(target), job.setting, job.seed)
        train, test = table[~held], table.join(wearables.scales(table, held))[held]
    elif job.setting == "own":
        train, test = _own_variation(job.seed, options["n_times"] // 4)
    else:
        data = idlfm.simulate(job.setting, seed=job.seed, n_times=options["n_times"])
        train, test, target = data.train, data.test, data.target
    out = idlfm.predict(job.function(train, target), test)
    errors = (out["mean"] - out.value) / out.get("scale", 1)
    return {
        "test_mse": round((errors**2).mean(), 6),
        "coverage": round(out.value.between(out.lower, out.upper).mean(), 6),
    }


def _own_variation(seed: int, n_times: int) -> list[pd.DataFrame]:
    rng = np.random.default_rng(seed)

    def wander(memory: float, n_curves: int) -> np.ndarray:
        return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=(8, n_curves, n_times)))

    values = rng.normal(size=(20, 2)) @ wander(0.8, 2) + wander(0.95, 20) + 0.3 * wander(0, 20)
    seen = rng.random(values.shape) < 0.7
    cells = map(np.nonzero, (seen, ~seen))
    return [
        pd.DataFrame({"subject": i, "signal": j, "time": t, "value": values[i, j, t]}) for i, j, t in cells
    ]


STUDY = Study(
    summary="The error of auto with each of its parts switched off",
    settings=["1.1", "2.1", "own", "random", "gaps"],
    methods={
        "auto": Method(fit_without, reps=1, revision=2),
        **{
            f"no_{part}": Method(partial(fit_without, part=part), reps=1, revision=2)
            for part in (*_PARTS, "transforms")
        },
    },
    run=run,
    options={name: value for name, value in real_data.STUDY.options.items() if name != "covariates"}
    | {"n_times": 1000},
    quick={**real_data.STUDY.quick, "n_times": 100},
    in_all=False,
)
