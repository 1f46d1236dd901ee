"""The package's estimators as the supplementary simulations set them up, at any length of record."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

import idlfm_jax as idlfm

# The paper has 300 splines for 1000 times.
_SPLINES_PER_TIME = 0.3


def fit(
    train: pd.DataFrame, target: Hashable, n_times: int, seed: int, *, method: str, **options: Any
) -> idlfm.Model:
    """`auto` with no option set, or the paper's estimator on (0, T), tuned on a validation split."""
    if method != "auto":
        n_basis = round(_SPLINES_PER_TIME * n_times)
        setup = {"n_basis": n_basis, "time_range": (0, n_times), "standardize": False, "seed": seed}
        options = setup | options
    return idlfm.fit(train, target=target, method=method, progress=False, **options)


def interpolate(
    train: pd.DataFrame, target: Hashable, at: pd.DataFrame, seed: int = 0, **options: Any
) -> np.ndarray:
    """`fit` with the signature of the baselines."""
    model = fit(train, target, int(max(train.time.max(), at.time.max())), seed, **options)
    return idlfm.predict(model, at[["subject", "time"]])["mean"].to_numpy()


def mse(model: idlfm.Model, readings: pd.DataFrame) -> float:
    """The mean squared error on a long table."""
    return round(float(((idlfm.predict(model, readings)["mean"] - readings.value) ** 2).mean()), 6)
