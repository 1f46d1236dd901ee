"""The curves of formats 1 to 3 as today's oscillators.

On splines, a curve's weights were an autoregression of unit variance, given by partial autocorrelations. At
visits, a curve was an oscillator already, with other parameters. Times count knot spacings.
"""

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.optimize import minimize
from scipy.signal import lfilter, lfiltic

from idlfm_jax.auto.factors import correlations

_LIMIT = 1 - 1e-6  # how near a unit root a partial autocorrelation could come
_BETWEEN = 0.008  # the variance that a match may miss between readings, where no oscillator is so smooth
# At which curves are compared.
_TIMES = np.r_[np.arange(24.0), 23 + np.cumsum(2 ** (np.arange(2, 20) / 2)).round()]


def partials(stored: np.ndarray) -> np.ndarray:
    """The partial autocorrelations that formats 2 and 3 meant by their (curve, order) dynamics."""
    lag = np.arange(1, stored.shape[1] + 1)
    low, high = np.where(lag % 2, np.where(lag == 1, -0.1, -0.6), -_LIMIT), np.where(lag % 2, _LIMIT, 0.6)
    return low + (high - low) * (1 + np.tanh(stored / 2)) / 2


def of_visits(stored: np.ndarray) -> np.ndarray:
    """Today's dynamics for the same oscillators."""
    if stored.shape[1] == 1:
        stored = np.c_[stored - np.log(4), np.full(stored.shape, 15)]
    speed, roughness = np.exp(stored[:, :2].clip(-15, 15) * [-1, 1]).T * [[1.1], [1.6]]
    friction = roughness + speed**4 / (1 + speed**2)
    frequency = np.sqrt(speed * (2 + friction / 4))
    ratio = friction / 2 / frequency
    return np.log(np.c_[(1 + 2 * ratio) / frequency, ratio])


def of_splines(partial: np.ndarray, degree: int, step: float, noise: float) -> np.ndarray:
    """The dynamics, and then the log variance, of the oscillator that is nearest to one curve.

    That is by Kullback-Leibler divergence, at times `step` apart. Every other one is read, with this noise.
    """
    lags, where = np.unique(step * abs(_TIMES[:, None] - _TIMES), return_inverse=True)
    # Two splines overlap by the value, at their lag, of one of twice the order.
    overlap = BSpline.basis_element(np.arange(-degree - 1, degree + 2), extrapolate=False)
    near = lags.astype(int)[:, None] + np.arange(-degree - 1, degree + 2)
    of_weights = _autocorrelations(partial, near.max() + 1)[abs(near)]
    old = np.vecdot(np.nan_to_num(overlap(lags[:, None] - near)), of_weights)
    nugget = np.diag(noise + _BETWEEN * (_TIMES % 2))

    def divergence(x: np.ndarray) -> float:
        new = np.exp(x[2]) * correlations(x[None, :2], lags)[where, 0] + nugget
        return np.trace(np.linalg.solve(new, old[where] + nugget)) + np.linalg.slogdet(new)[1]

    memory = np.log(lags[np.argmax(np.r_[old[:-1], 0] < old[0] / np.e)])
    starts = [np.r_[memory - shorter, ratio, np.log(old[0])] for shorter in (0, 1) for ratio in (-3, 0, 2)]
    bounds = (-8, 15), (-8, 8), (-8, 2)
    return minimize(divergence, min(starts, key=divergence), method="Nelder-Mead", bounds=bounds).x


def _polynomial(partial: np.ndarray) -> np.ndarray:
    """The filter that turns the weights into white innovations, by Levinson's recursion."""
    taps = np.ones(1)
    for x in partial:
        taps = np.pad(taps, (0, 1))
        taps = taps - x * taps[::-1]
    return taps


def precision(partial: np.ndarray, sizes: np.ndarray) -> sparse.csc_array:
    """Of one curve's weights, for subjects with so many. A subject's first weights have shorter filters."""
    order = np.minimum(np.concatenate([np.arange(size) for size in sizes]), len(partial))
    lags = range(len(partial) + 1)
    taps = np.array([np.pad(_polynomial(partial[:k]), (0, lags[-1] - k)) for k in lags])
    whitening = sparse.diags_array([taps[order[lag:], lag] for lag in lags], offsets=[-lag for lag in lags])
    variances = np.r_[1, np.cumprod(1 - partial**2)][order]
    return (whitening.T @ sparse.diags_array(1 / variances) @ whitening).tocsc()


def continued(weights: np.ndarray, partial: np.ndarray, n: int) -> np.ndarray:
    """With `n` forecasts before and after them."""
    taps = _polynomial(partial)
    before, after = (
        lfilter([1], taps, np.zeros(n), zi=lfiltic([1], taps, x))[0] for x in (weights, weights[::-1])
    )
    return np.r_[before[::-1], weights, after]


def _autocorrelations(partial: np.ndarray, n_lags: int) -> np.ndarray:
    recent = np.ones(1)  # the latest first
    for order in range(1, len(partial) + 1):
        recent = np.r_[-_polynomial(partial[:order])[1:] @ recent, recent]
    return continued(recent[::-1], partial, n_lags)[n_lags:]
