"""The supplement's forecasts past the last reading, in Setting 1.1."""

from functools import partial

import pandas as pd

import idlfm_jax as idlfm
from experiments import fits
from experiments.study import Job, Method, Row, Study

HORIZONS = (1, 3, 6, 10)


def forecast(
    train: pd.DataFrame, target: int, at: pd.DataFrame, n_times: int, seed: int, *, method: str, extend: bool
) -> pd.Series:
    """Fit on (0, T) and predict anywhere."""
    model = fits.fit(train, target, n_times, seed, method=method)
    return idlfm.predict(model, at, extend=extend)["mean"]


def run(job: Job) -> list[Row]:
    """A row for each horizon. Horizon 0 holds the unobserved readings up to T."""
    end = job.options["n_times"]
    data = idlfm.simulate(
        job.setting, seed=job.seed, n_subjects=job.options["n_subjects"], n_times=end + max(HORIZONS)
    )
    truth = data.truth.assign(horizon=(data.truth.time - end).clip(lower=0))
    test = truth[truth.horizon.isin(HORIZONS) | ((truth.horizon == 0) & ~truth.observed)]
    at = test[["subject", "signal", "time"]]
    fitted = job.function(data.train[data.train.time <= end], data.target, at, end, job.seed)
    return [
        {
            "horizon": horizon,
            "target_mse": round(rows.error[rows.signal == data.target].mean(), 6),
            "all_mse": round(rows.error.mean(), 6),
        }
        for horizon, rows in test.assign(error=(fitted - test.value) ** 2).groupby("horizon")
    ]


STUDY = Study(
    summary="Forecasts 1, 3, 6 and 10 steps past the last reading",
    settings=["1.1"],
    methods={
        "als": Method(partial(forecast, method="als", extend=True), reps=20, revision=2),
        "als_held": Method(partial(forecast, method="als", extend=False), reps=20, revision=2),
        "auto": Method(partial(forecast, method="auto", extend=False), reps=5, revision=2),
    },
    run=run,
    options={"n_subjects": 30, "n_times": 1000},
    quick={"n_subjects": 4, "n_times": 100},
    by=["horizon"],
)
