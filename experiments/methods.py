"""Every interpolator by name, each called as `function(train, target, at, seed)`."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import idlfm_jax as idlfm
from experiments import baselines
from experiments.study import Method


def auto(train: pd.DataFrame, target: Hashable, at: pd.DataFrame, seed: int = 0) -> np.ndarray:
    """The package's default fit, with no option set."""
    return _mean(idlfm.fit(train, target=target), target, at)


def paper_estimator(
    train: pd.DataFrame,
    target: Hashable,
    at: pd.DataFrame,
    seed: int = 0,
    *,
    method: str,
    n_basis: int = 300,
    standardize: bool = False,
    **options: Any,
) -> np.ndarray:
    """The paper's setup for simulations, on (0, T). Rank and penalty are chosen on a validation split."""
    end = float(np.ceil(max(train.time.max(), at.time.max())))
    options = {"time_range": (0, end), **options}
    model = idlfm.fit(
        train, method=method, target=target, n_basis=n_basis, standardize=standardize, **options
    )
    return _mean(model, target, at)


def _mean(model: Any, target: Hashable, at: pd.DataFrame) -> np.ndarray:
    return idlfm.predict(model, at[["subject", "time"]].assign(signal=target))["mean"].to_numpy()


METHODS = {
    "linear": Method(baselines.linear, reps=50),
    "spline": Method(baselines.spline, reps=50),
    "spline_gcv": Method(baselines.gcv_spline, reps=50),
    "als": Method(partial(paper_estimator, method="als"), reps=50, revision=2),
    "auto": Method(auto, reps=50, revision=2),
    "fpca": Method(baselines.functional_pca, reps=5),
    "boosted": Method(baselines.boosted_trees, reps=5),
    "rnn": Method(baselines.rnn, reps=5),
    "dlm": Method(baselines.dynamic_linear_model, reps=5),
    "mts": Method(baselines.vector_autoregression, reps=5),
    "drnn": Method(baselines.deep_rnn, reps=5),
    "agd": Method(partial(paper_estimator, method="agd"), reps=5, revision=2),
    "dfmq": Method(baselines.dynamic_factor, reps=2),
}
