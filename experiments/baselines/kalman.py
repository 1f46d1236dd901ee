"""EM for a vector autoregression with missing values, seen exactly or through noise.

statsmodels supplies the E step. Its `VARMAX` maximizes the same likelihood by numerical
gradients, at one pass of the filter for each parameter, where EM needs one for them all.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .extra import require

# Keeps the M step well posed for collinear signals. The signals have unit variance.
_VARIANCE_FLOOR = 1e-6


class Autoregression(NamedTuple):
    """x_t = dynamics [x_(t-1), ..., x_(t-p)] + N(0, shocks), read as y_t = x_t + N(0, diag(noise))."""

    dynamics: np.ndarray
    shocks: np.ndarray
    noise: np.ndarray


def smooth(parameters: Autoregression, values: np.ndarray) -> Any:
    """statsmodels' smoother results for standardized values of shape (times, signals)."""
    kalman = require("statsmodels.tsa.statespace.kalman_smoother")
    n_signals, n_states = parameters.dynamics.shape
    model = kalman.KalmanSmoother(n_signals, n_states, n_signals)
    model.bind(np.ascontiguousarray(values))
    model.initialize_known(np.zeros(n_states), np.eye(n_states))
    model["transition"] = np.vstack([parameters.dynamics, np.eye(n_states - n_signals, n_states)])
    model["selection"], model["state_cov"] = np.eye(n_states, n_signals), parameters.shocks
    model["design"], model["obs_cov"] = np.eye(n_signals, n_states), np.diag(parameters.noise)
    wanted = kalman.SMOOTHER_STATE | kalman.SMOOTHER_STATE_COV | kalman.SMOOTHER_STATE_AUTOCOV
    # Collecting the filter's own output would take three times as long as the smoothing.
    return model.smooth(smoother_output=wanted, update_filter=False)


def iterates(values: np.ndarray, *, order: int, noisy: bool) -> Iterator[tuple[Autoregression, np.ndarray]]:
    """Yield each EM iterate without end, with the first signal as smoothed under it."""
    n_times, n = values.shape
    # The start keeps the signals' correlations, which EM learns slowly when most values are missing.
    memory, noise = (0.9, np.full(n, 0.2)) if noisy else (0.5, np.zeros(n))
    dynamics, shocks = memory * np.eye(n, n * order), (1 - memory**2) * _correlation(values)
    while True:
        parameters = Autoregression(dynamics, shocks, noise)
        result = smooth(parameters, values)
        state, cov = result.smoothed_state, result.smoothed_state_cov
        yield parameters, state[0]

        now, past = state[:n, 1:], state[:, :-1]
        now_now = now @ now.T + cov[:n, :n, 1:].sum(axis=-1)
        now_past = now @ past.T + result.smoothed_state_autocov[:n, :, :-1].sum(axis=-1)
        past_past = past @ past.T + cov[..., :-1].sum(axis=-1)
        dynamics = np.linalg.solve(past_past, now_past.T).T
        shocks = (now_now - dynamics @ now_past.T) / (n_times - 1)
        shocks = (shocks + shocks.T) / 2 + _VARIANCE_FLOOR * np.eye(n)
        if noisy:
            squares = (values - state[:n].T) ** 2 + np.diagonal(cov)[:, :n]
            noise = np.nanmean(squares, axis=0) + _VARIANCE_FLOOR


def _correlation(values: np.ndarray) -> np.ndarray:
    """Pairwise correlations of standardized columns with gaps, made positive definite."""
    seen, filled = np.isfinite(values).astype(float), np.nan_to_num(values)
    sizes, directions = np.linalg.eigh(filled.T @ filled / np.maximum(seen.T @ seen, 1))
    return directions * sizes.clip(0.05) @ directions.T
