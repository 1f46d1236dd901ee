"""State-space models of one subject's signals, with unobserved times as missing values.

Each is fitted to standardized signals by EM and predicts by the Kalman smoother, so it uses
readings on both sides of a gap. The cost is cubic in the number of signals, so a table with more
than `max_signals` keeps the target and the signals most correlated with it.
"""

import warnings
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

from . import kalman
from .extra import require
from .records import join, split, to_grids

# A signal with fewer readings cannot support a model. A target with fewer gets straight lines.
_MIN_READINGS = 5
_VALIDATION_SHARE = 0.2


def vector_autoregression(
    train: pd.DataFrame,
    target: Hashable,
    at: pd.DataFrame,
    seed: int = 0,
    *,
    orders: Sequence[int] = (1, 2),
    max_signals: int = 6,
    max_iter: int = 30,
    patience: int = 4,
) -> np.ndarray:
    """The paper's multivariate time series: y_t = A_1 y_(t-1) + ... + A_p y_(t-p) + e_t.

    It has no measurement noise, so it passes through the readings and its training error is zero.
    """
    rng = np.random.default_rng(seed)
    smooth = partial(
        _autoregression, orders=orders, noisy=False, max_iter=max_iter, patience=patience, rng=rng
    )
    return _each_subject(smooth, train, target, at, max_signals)


def dynamic_linear_model(
    train: pd.DataFrame,
    target: Hashable,
    at: pd.DataFrame,
    seed: int = 0,
    *,
    max_signals: int = 6,
    max_iter: int = 30,
    patience: int = 4,
) -> np.ndarray:
    """y_t = x_t + v_t and x_t = G x_(t-1) + w_t, learning G, Cov(w) and the diagonal Cov(v)."""
    rng = np.random.default_rng(seed)
    smooth = partial(_autoregression, orders=[1], noisy=True, max_iter=max_iter, patience=patience, rng=rng)
    return _each_subject(smooth, train, target, at, max_signals)


def dynamic_factor(
    train: pd.DataFrame,
    target: Hashable,
    at: pd.DataFrame,
    seed: int = 0,
    *,
    factors: int = 3,
    order: int = 2,
    idiosyncratic_ar1: bool = False,
    max_signals: int = 6,
    max_iter: int = 100,
    tolerance: float = 1e-4,
) -> np.ndarray:
    """statsmodels' `DynamicFactorMQ`. The defaults grant it the simulations' true rank and white noise."""
    model_class = require("statsmodels.tsa.statespace.dynamic_factor_mq").DynamicFactorMQ
    model_warning = require("statsmodels.tools.sm_exceptions").ModelWarning

    def smooth(values: np.ndarray) -> np.ndarray:
        model = model_class(
            values,
            factors=1,
            factor_multiplicities=min(factors, values.shape[1]),
            factor_orders=order,
            idiosyncratic_ar1=idiosyncratic_ar1,
            standardize=False,
        )
        with warnings.catch_warnings():
            # Stopping at max_iter is part of the configuration, and would warn for every subject.
            warnings.simplefilter("ignore", model_warning)
            result = model.fit(maxiter=max_iter, tolerance=tolerance, disp=False)
        return result.smoother_results.smoothed_forecasts[0]

    return _each_subject(smooth, train, target, at, max_signals)


def _autoregression(
    values: np.ndarray,
    *,
    orders: Sequence[int],
    noisy: bool,
    max_iter: int,
    patience: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Smooth the first signal under the order and EM iterate that best predict its held-out readings.

    Run to convergence, EM spends a rarely read target's state on explaining the other signals,
    which raises the likelihood and can double the target's error.
    """
    read = np.flatnonzero(~np.isnan(values[:, 0]))
    held = rng.permutation(read)[: round(_VALIDATION_SHARE * len(read))]
    kept = values.copy()
    kept[held, 0] = np.nan
    errors, candidates = [], []
    for order in orders:
        path = []
        for parameters, curve in islice(kalman.iterates(kept, order=order, noisy=noisy), max_iter):
            path.append(np.mean((curve[held] - values[held, 0]) ** 2))
            candidates.append(parameters)
            if len(path) - 1 - np.argmin(path) >= patience:
                break
        errors += path
    return kalman.smooth(candidates[np.argmin(errors)], values).smoothed_state[0]


def _each_subject(
    smooth: Callable[[np.ndarray], np.ndarray],
    train: pd.DataFrame,
    target: Hashable,
    at: pd.DataFrame,
    max_signals: int,
) -> np.ndarray:
    records = split(train, target, at)
    answers = []
    for record, grid in zip(records, to_grids(records), strict=True):
        table = pd.DataFrame(grid.values)
        table = table.loc[:, (table.count() >= _MIN_READINGS) & (table.max() > table.min())]
        if 0 not in table or not len(record.query_rows):
            answers.append(np.interp(record.query_times, *record.target))
            continue
        centre, scale = table.mean(), table.std(ddof=0)
        scores = ((table - centre) / scale).to_numpy()
        # A sum, not a mean, over the shared times: a signal is of more use the more often it is read.
        relevance = np.abs(np.nan_to_num(scores[:, 0]) @ np.nan_to_num(scores[:, 1:]))
        columns = [0, *(1 + np.argsort(-relevance)[: max_signals - 1])]
        curve = centre[0] + scale[0] * smooth(scores[:, columns])
        answers.append(np.interp(record.query_times, grid.times, curve))
    return join(records, answers)
