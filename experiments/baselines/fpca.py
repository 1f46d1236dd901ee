"""Functional principal components of the target, pooled over subjects."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from .curves import gcv_curve
from .extra import require
from .records import Series, join, split


def functional_pca(
    train: pd.DataFrame,
    target: Hashable,
    at: pd.DataFrame,
    seed: int = 0,
    *,
    n_points: int = 1000,
    validation_share: float = 0.15,
) -> np.ndarray:
    """scikit-fda's FPCA of each subject's smoothing spline. The subjects must share a clock.

    The number of components, from none to all, is chosen on held-out readings. The splines are
    passed as their values at `n_points` times: scikit-fda takes over a minute to integrate
    the products of a few hundred B-splines.
    """
    records = split(train, target, at, alone=True)
    series = [record.target for record in records]
    start, end = min(s.times[0] for s in series), max(s.times[-1] for s in series)
    if len(records) < 2 or start == end:
        raise ValueError("Functional PCA needs at least two subjects and two times. Use a spline instead.")
    grid = np.linspace(start, end, n_points)

    rng = np.random.default_rng(seed)
    held = [rng.permutation(len(times)) < int(validation_share * len(times)) for times, _ in series]
    kept = [Series(s.times[~out], s.values[~out]) for s, out in zip(series, held, strict=True)]
    errors = sum(
        ((CubicSpline(grid, curves)(s.times[out]) - s.values[out, None]) ** 2).sum(axis=0)
        for curves, s, out in zip(_reconstructions(kept, grid), series, held, strict=True)
    )
    chosen = _reconstructions(series, grid)[..., np.argmin(errors)]
    answers = (
        CubicSpline(grid, curves)(record.query_times.clip(start, end))
        for curves, record in zip(chosen, records, strict=True)
    )
    return join(records, answers)


def _reconstructions(series: list[Series], grid: np.ndarray) -> np.ndarray:
    """The curves from their first 0, 1, 2, ... components, as (subjects, grid, components + 1)."""
    skfda = require("skfda")
    curves = np.array([gcv_curve(s)(grid) for s in series])
    fpca = skfda.preprocessing.dim_reduction.FPCA(min(len(series) - 1, len(grid)))
    scores = fpca.fit_transform(skfda.FDataGrid(curves, grid))
    terms = np.einsum("ik,kt->itk", scores, fpca.components_.data_matrix[..., 0])
    return curves.mean(axis=0)[:, None] + np.pad(terms, ((0, 0), (0, 0), (1, 0))).cumsum(axis=-1)
