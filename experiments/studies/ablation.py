"""What each part of `auto` contributes: the error with that part switched off.

The settings "random" and "gaps" take the options of `real_data`. In "own", twenty signals share two
factors and each has a slow curve of its own; there is no target, and every signal is scored.
"""

from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import idlfm_jax as idlfm
from experiments import wearables
from experiments.studies import real_data
from experiments.study import Job, Method, Row, Study

# The parts are not options of `fit`, so each is replaced by a function that adds nothing.
_SWITCHES = {
    "regression": ("idlfm_jax.auto.estimate._with_regression", lambda record, *_: record),
    "population": ("idlfm_jax.auto.population.learn", lambda *_: None),
    "bursts": ("idlfm_jax.auto.bursts.choose", lambda state, *_: np.zeros(len(state.dynamics), bool)),
    "own": ("idlfm_jax.auto.own.learn_curves", lambda *_: ()),
    "calibration": ("idlfm_jax.auto.estimate._with_calibration", lambda record, *_: record),
}


def fit_without(train: pd.DataFrame, target: object, *, part: str | None = None) -> idlfm.Model:
    """The default fit, less one part."""
    with patch(*_SWITCHES[part]) if part in _SWITCHES else nullcontext():
        return idlfm.fit(
            train, target=target, transform=False if part == "transforms" else None, progress=False
        )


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
        "auto": Method(fit_without, reps=1),
        **{
            f"no_{part}": Method(partial(fit_without, part=part), reps=1)
            for part in (*_SWITCHES, "transforms")
        },
    },
    run=run,
    options={name: value for name, value in real_data.STUDY.options.items() if name != "covariates"}
    | {"n_times": 1000},
    quick={**real_data.STUDY.quick, "n_times": 100},
    in_all=False,
)
