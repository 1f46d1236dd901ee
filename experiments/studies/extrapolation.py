"""The supplement's forecasts past the last reading, in Setting 1.1."""

from functools import partial

import pandas as pd

import idlfm_jax as idlfm

from .. import fits
from ..study import REPLICATIONS, Job, Method, Row, Study

HORIZONS = (1, 3, 6, 10)


def forecast(
    train: pd.DataFrame, target: int, at: pd.DataFrame, n_times: int, seed: int, *, method: str, extend: bool
) -> pd.Series:
    """Fit on (0, T) and predict anywhere."""
    model = fits.fit(train, target, n_times, seed, method=method)
    return idlfm.predict(model, at, extend=extend)["mean"]


def forecast_within_knots(
    train: pd.DataFrame, target: int, at: pd.DataFrame, n_times: int, seed: int, *, method: str
) -> pd.Series:
    """A second reading: the knots reach the last forecast, and the ridge pulls unread splines to zero."""
    model = fits.fit(train, target, n_times, seed, method=method, time_range=(0, n_times + max(HORIZONS)))
    return idlfm.predict(model, at)["mean"]


def run(job: Job) -> list[Row]:
    """A row for each horizon. Horizon 0 holds the unobserved readings up to T."""
    end = job.options["n_times"]
    data = idlfm.simulate(job.setting, seed=job.seed, **{**job.options, "n_times": end + max(HORIZONS)})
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
        "als": Method(partial(forecast, method="als", extend=True), REPLICATIONS, revision=2),
        "als_wide": Method(partial(forecast_within_knots, method="als"), REPLICATIONS),
        "als_held": Method(partial(forecast, method="als", extend=False), REPLICATIONS, revision=2),
        "agd": Method(partial(forecast, method="agd", extend=True), REPLICATIONS),
        "agd_wide": Method(partial(forecast_within_knots, method="agd"), REPLICATIONS),
        "auto": Method(partial(forecast, method="auto", extend=False), REPLICATIONS, revision=4),
    },
    run=run,
    options={"n_subjects": 30, "n_times": 1000, "noise": None},
    quick={"n_subjects": 4, "n_times": 100},
    by=["horizon"],
)
