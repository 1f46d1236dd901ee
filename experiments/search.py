"""The paper's grid search on a validation set: the penalty first, then pairs of rank and step size."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

import idlfm_jax as idlfm

# The paper names no tolerance. This one is the default of its authors' R package.
STOPPING: dict[str, Any] = {"tol": 1e-4, "max_iter": 3000}

# Multiples of the units of `_units`. The paper gives only its ranks.
RANKS = (1, 2, 3, 4, 5, 6)
PENALTIES = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2, 4)
STEP_SIZES = (1 / 4, 1 / 2, 1)


def search(
    train: pd.DataFrame, target: Hashable, seed: int, *, ranks: Sequence[int] = RANKS, **setup: Any
) -> pd.DataFrame:
    """For each rank, the best `penalty` (and `step_size`) and its `validation_mse`, the best rank first.

    The penalty is tuned at the largest rank, which presumes nothing of the true one. A fifth of the
    target's readings validates. `setup` goes to `idlfm.sweep`, and names the method and n_basis.
    """
    penalty, step_size = _units(train, setup["n_basis"], standardize=setup.get("standardize") is not False)
    steps = [step_size * multiple for multiple in STEP_SIZES] if setup["method"] == "agd" else [None]

    def best_first(**grid: Any) -> pd.DataFrame:
        scores = idlfm.sweep(
            train, target=target, seed=seed, split_seed=seed, chunk_size=1, progress=False, **grid, **setup
        )
        return scores.sort_values("validation_mse", kind="stable")

    first = best_first(
        rank=max(ranks), penalty=penalty * np.array(PENALTIES), step_size=steps[len(steps) // 2]
    )
    second = best_first(rank=list(ranks), penalty=first.penalty.iloc[0], step_size=steps)
    return second.drop_duplicates("rank").filter(["rank", "penalty", "step_size", "validation_mse"])


def best(found: pd.DataFrame) -> dict[str, Any]:
    """The first row of a `search`, as arguments of `idlfm.fit`."""
    if not np.isfinite(found.validation_mse.iloc[0]):
        raise ValueError("Gradient descent diverged at every step size of the search.")
    return found.drop(columns="validation_mse").to_dict("records")[0]


def _units(train: pd.DataFrame, n_basis: int, *, standardize: bool) -> tuple[float, float]:
    """A penalty and a step size in proportion to the data, so that one grid serves every size.

    The penalty shrinks singular values, which grow as the root of the number of weights. The largest
    singular value bounds the loss's curvature, and the step is about the longest that is stable under it.
    """
    mean_square = 1.0 if standardize else float((train.value**2).mean())
    n_weights = train.subject.nunique() * n_basis
    per_spline = max(train.signal.value_counts().max() / n_weights, 1)
    return (mean_square * n_weights) ** 0.5 / 20, 0.5 / (per_spline * mean_square * len(train)) ** 0.5
