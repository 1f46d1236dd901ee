"""The package's estimators as the studies set them up."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

import idlfm_jax as idlfm

from . import search

# The paper has 300 splines for 1000 times.
_SPLINES_PER_TIME = 0.3
ESTIMATORS = ("als", "agd", "auto")


def basis(n_times: int) -> dict[str, Any]:
    """The paper's splines for simulations, on (0, T), with the signals as they are."""
    n_basis = max(round(_SPLINES_PER_TIME * n_times), 4)
    return {"n_basis": n_basis, "time_range": (0, n_times), "standardize": False}


def fit(
    train: pd.DataFrame, target: Hashable, n_times: int, seed: int, *, method: str, **options: Any
) -> idlfm.Model:
    """`tuned`, on the paper's `basis` unless the method is `auto`."""
    return tuned(train, target, seed, method=method, **({} if method == "auto" else basis(n_times)) | options)


def tuned(
    train: pd.DataFrame,
    target: Hashable,
    seed: int,
    *,
    method: str,
    covariates: pd.DataFrame | None = None,
    **options: Any,
) -> idlfm.Model:
    """Algorithm 1 after the paper's search. Anything else chooses its settings as `idlfm.fit` does."""
    if method == "agd" and "penalty_kind" not in options:
        ranks = [options.pop("rank")] if "rank" in options else search.RANKS
        options = search.STOPPING | options
        options |= search.best(search.search(train, target, seed, ranks=ranks, method=method, **options))
    return idlfm.fit(
        train, target=target, method=method, covariates=covariates, seed=seed, progress=False, **options
    )


def interpolate(
    train: pd.DataFrame, target: Hashable, at: pd.DataFrame, seed: int = 0, **options: Any
) -> pd.DataFrame:
    """`fit` with the signature of the baselines. What it chose is in the `attrs` of the predictions."""
    model = fit(train, target, int(np.ceil(max(train.time.max(), at.time.max()))), seed, **options)
    predicted = idlfm.predict(model, at[["subject", "time"]])
    predicted.attrs = choices(model)
    return predicted


def choices(model: idlfm.Model) -> dict[str, float]:
    """The settings of a fit, as cells of a row of results."""
    names = ("rank",) if model.method == "auto" else ("rank", "penalty", "n_basis")
    return {name: round(getattr(model, name), 6) for name in names}


def mse(model: idlfm.Model, readings: pd.DataFrame) -> float:
    """The mean squared error on a long table."""
    return round(float(((idlfm.predict(model, readings)["mean"] - readings.value) ** 2).mean()), 6)
