"""The error of the theorems, as subjects (I), signals (J) or readings per series (K) are added."""

from functools import partial

import numpy as np
import pandas as pd

import idlfm_jax as idlfm
from experiments import fits
from experiments.study import Job, Method, Row, Study

_N_TIMES = 100
_NOISE = 0.5


def root_integrated_error(job: Job, sizes: dict[str, int]) -> float:
    """Read each series at K uniform draws of t = 1, ..., T, and compare the fit with the true curves.

    In Setting 2.1 all subjects have the same curves, so adding subjects does not change the difficulty.
    """
    truth = idlfm.simulate(
        "2.1", seed=job.seed, n_subjects=sizes["I"], n_signals=sizes["J"], n_times=_N_TIMES
    ).truth
    curves = truth[["subject", "signal", "time"]].assign(value=truth["mean"])
    rng, n_series = np.random.default_rng(job.seed), sizes["I"] * sizes["J"]
    rows = _N_TIMES * np.arange(n_series)[:, None] + rng.integers(_N_TIMES, size=(n_series, sizes["K"]))
    train: pd.DataFrame = curves.iloc[rows.ravel()]
    train = train.assign(value=train.value + _NOISE * rng.standard_normal(len(train)))
    return round(fits.mse(job.function(train, None, _N_TIMES, job.seed), curves) ** 0.5, 6)


def run(job: Job) -> list[Row]:
    """A row for each value of the size that the setting names. The other two stay as they start."""
    start = {name: job.options[name] for name in "IJK"}
    sizes = [start[job.setting] * factor for factor in job.options["growth"]]
    return [
        {"size": size, "error": root_integrated_error(job, start | {job.setting: size})} for size in sizes
    ]


STUDY = Study(
    summary="Integrated error as I, J and K grow, beside the rate in the theorems",
    settings=["I", "J", "K"],
    methods={"als": Method(partial(fits.fit, method="als", rank=3), reps=10, revision=2)},
    run=run,
    options={"I": 4, "J": 5, "K": 50, "growth": [1, 2, 4, 8, 16]},
    quick={"growth": [1, 2]},
    by=["size"],
)
