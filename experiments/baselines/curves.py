"""Curves through each subject's own readings of the target, blind to the other signals."""

import warnings
from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.interpolate import CubicSpline, UnivariateSpline
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded

from .records import Series, join, split

Curve = Callable[[np.ndarray], np.ndarray]

# For times in units of their mean spacing, this runs from interpolation to a near straight line.
_PENALTIES = np.logspace(-3, 8, 34)


def linear(train: pd.DataFrame, target: Hashable, at: pd.DataFrame, seed: int = 0) -> np.ndarray:
    """Straight lines between readings, level beyond the first and the last."""
    return _each_subject(_lines, train, target, at)


def spline(train: pd.DataFrame, target: Hashable, at: pd.DataFrame, seed: int = 0) -> np.ndarray:
    """The paper's smoothing spline: SciPy's cubic `UnivariateSpline` with its defaults.

    The default smoothing assumes noise of variance 1 and the end polynomials are extended,
    so the result depends on the units and can be wild at the edges. `gcv_spline` has neither fault.
    """
    return _each_subject(_default_spline, train, target, at)


def gcv_spline(train: pd.DataFrame, target: Hashable, at: pd.DataFrame, seed: int = 0) -> np.ndarray:
    """A cubic smoothing spline whose penalty minimizes generalized cross-validation, level at the edges.

    Like any cubic spline, it can swing far from the data across a long gap in a rough signal.
    """
    return _each_subject(gcv_curve, train, target, at)


def gcv_curve(series: Series) -> Curve:
    """Fit one series in Reinsch's form: (R + penalty Q'Q) c = Q'y, fitted = y - penalty Q c.

    `scipy.interpolate.make_smoothing_spline` fits the same curve, but searches only
    penalties below the number of readings, in the units of time, and is far slower.
    """
    times, values = series
    if len(times) < 4:
        return _lines(series)
    gaps = np.diff(times) / np.diff(times).mean()
    left, right = 1 / gaps[:-1], 1 / gaps[1:]
    q = sparse.diags_array([left, -left - right, right], offsets=[0, -1, -2], shape=(len(times), len(left)))
    r = _band([(gaps[:-1] + gaps[1:]) / 3, gaps[1:-1] / 6, np.zeros(len(left) - 2)])
    gram = q.T @ q
    qq, qy = _band([gram.diagonal(k) for k in range(3)]), q.T @ values

    best_score, fitted = np.inf, values
    for penalty in _PENALTIES:
        try:
            factor, nudged = (cholesky_banded(r + p * qq, lower=True) for p in (penalty, 1.001 * penalty))
        except LinAlgError:
            break  # Nearly repeated times make this and every larger penalty singular to rounding.
        # tr(I - hat matrix) is the slope of the log determinant in log(penalty), so no inverse is needed.
        freedom = 2 * np.log(nudged[0] / factor[0]).sum() / np.log(1.001)
        residual = penalty * (q @ cho_solve_banded((factor, True), qy))
        score = residual @ residual / freedom**2
        if score < best_score:
            best_score, fitted = score, values - residual
    curve = CubicSpline(times, fitted, bc_type="natural")
    return lambda at: curve(at.clip(times[0], times[-1]))


def _band(diagonals: list[np.ndarray]) -> np.ndarray:
    return np.array([np.append(diagonal, np.zeros(k)) for k, diagonal in enumerate(diagonals)])


def _lines(series: Series) -> Curve:
    return lambda at: np.interp(at, *series)


def _default_spline(series: Series) -> Curve:
    if len(series.times) < 4:
        return _lines(series)
    with warnings.catch_warnings():
        # FITPACK warns when it stops short of the exact smoothing condition, but its spline is usable.
        warnings.simplefilter("ignore", UserWarning)
        return UnivariateSpline(*series, k=3)


def _each_subject(
    fit: Callable[[Series], Curve], train: pd.DataFrame, target: Hashable, at: pd.DataFrame
) -> np.ndarray:
    records = split(train, target, at, alone=True)
    return join(records, (fit(record.target)(record.query_times) for record in records))
