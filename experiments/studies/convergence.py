"""The error of the theorems, as subjects (I), signals (J) or readings per series (K) are added."""

from functools import partial

import numpy as np
import pandas as pd

import idlfm_jax as idlfm

from .. import fits
from ..study import REPLICATIONS, Job, Method, Row, Study, noise_of

_N_TIMES = 100

# A second reading of growth in I: the error of a target so rare that one subject cannot find its loadings.
RARE = "I-rare"
_RARE_SUBJECTS, _RARE_SIGNALS, _RARE_READINGS = (1, 4, 16, 64), 10, 3


def root_integrated_error(job: Job, sizes: dict[str, int]) -> float:
    """Read each series at K uniform draws of t = 1, ..., T, and compare the fit with the true curves.

    In Setting 2.1 all subjects have the same curves, so adding subjects does not change the difficulty.
    """
    data = idlfm.simulate("2.1", seed=job.seed, n_subjects=sizes["I"], n_signals=sizes["J"], n_times=_N_TIMES)
    curves = data.truth[["subject", "signal", "time"]].assign(value=data.truth["mean"])
    rng, n_series = np.random.default_rng(job.seed), sizes["I"] * sizes["J"]
    rows = _N_TIMES * np.arange(n_series)[:, None] + rng.integers(_N_TIMES, size=(n_series, sizes["K"]))
    train: pd.DataFrame = curves.iloc[rows.ravel()]
    train = train.assign(value=train.value + noise_of(job) * rng.standard_normal(len(train)))
    if job.setting == RARE:
        train = train[(train.signal != data.target) | (np.arange(len(train)) % sizes["K"] < _RARE_READINGS)]
        curves = curves[curves.signal == data.target]
    return round(fits.mse(job.function(train, None, _N_TIMES, job.seed), curves) ** 0.5, 6)


def run(job: Job) -> list[Row]:
    """A row for each value of the size that the setting names. The other two stay as they start."""
    start, growth, name = {name: job.options[name] for name in "IJK"}, job.options["growth"], job.setting[0]
    sizes = [start[name] * factor for factor in growth]
    if job.setting == RARE:
        start, sizes = start | {"J": _RARE_SIGNALS}, list(_RARE_SUBJECTS[: len(growth)])
    return [{"size": size, "error": root_integrated_error(job, start | {name: size})} for size in sizes]


STUDY = Study(
    summary="Integrated error as I, J and K grow, beside the rate in the theorems",
    settings=["I", RARE, "J", "K"],
    methods={
        "als": Method(partial(fits.fit, method="als", rank=3), REPLICATIONS, revision=2),
        "als_fixed": Method(partial(fits.fit, method="als", rank=3, penalty=1.0), REPLICATIONS),
        "agd": Method(partial(fits.fit, method="agd", rank=3), REPLICATIONS),
        "auto": Method(partial(fits.fit, method="auto"), REPLICATIONS, revision=2),
    },
    run=run,
    options={"I": 4, "J": 5, "K": 50, "growth": [1, 2, 4, 8, 16], "noise": None},
    quick={"growth": [1, 2]},
    by=["size"],
)
