"""A signal's own variation: a slow and a fast curve, fitted to what the shared factors leave of it.

Each signal is a small problem of its own, which keeps the cost linear in the number of signals.
"""

import numpy as np

from idlfm_jax.auto.excerpts import as_lanes, excerpt
from idlfm_jax.auto.factors import initial_dynamics
from idlfm_jax.auto.learning import Lanes, learn
from idlfm_jax.core import em
from idlfm_jax.fitting import processes
from idlfm_jax.record import OwnCurve
from idlfm_jax.tables.frame import Placed
from idlfm_jax.tables.panel import Panel

_SPLINES = 6000


def learn_curves(panel: Panel, placed: Placed, residuals: np.ndarray, seed: int) -> tuple[OwnCurve, ...]:
    """Curves for the signals whose successive residuals are clearly correlated."""
    pairs = np.diff(panel.series) == 0
    before, after = residuals[:-1][pairs], residuals[1:][pairs]
    sums = [
        np.bincount(panel.signal[1:][pairs], x, len(panel.signals))
        for x in (before * after, before**2, after**2, None)
    ]
    products, first, second, count = processes.total(sums)
    correlation = 2 * products / (first + second + 1e-6 * count + 1e-30)
    curves = []
    for signal in np.flatnonzero(correlation > 0.05 + 3 / np.sqrt(count + 1)).tolist():
        rows = panel.signal == signal
        alone = placed._replace(points=placed.points.where(rows))
        windows = excerpt(panel.where(rows), alone, signal, _SPLINES, seed)
        data = only(as_lanes(alone, windows, residuals[rows][windows.rows]), signal)
        variance, lags = (
            first[signal] / count[signal],
            initial_dynamics(np.array([0.99, 0.7]), data.splines.degree),
        )
        start = em.State(np.sqrt(variance * np.array([[0.4, 0.3]])), np.array([0.3 * variance]), lags)
        curves.append(OwnCurve(signal, *learn(data, start, np.ones((1, 2), bool), 1e-3, 15).state))
    return tuple(curves)


def only(data: Lanes, signal: int) -> Lanes:
    """The same lanes with one signal's readings."""
    points = data.points.where(data.points.signal == signal)
    return data._replace(points=points._replace(signal=0 * points.signal), n_signals=1, volatility=None)


def state_of(curve: OwnCurve) -> em.State:
    """The curve's parameters as those of a model with one signal."""
    return em.State(*curve[1:])
