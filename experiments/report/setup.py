"""How the methods are configured, from their code."""

from collections.abc import Callable
from functools import partial
from typing import Any

from idlfm_jax.simulation import simulate

from .. import search
from ..methods import METHODS
from ..study import NOISE
from . import cells

_DESCRIPTIONS = {
    "auto": "This package's default: the joint model of [the method](method.md#auto)",
    "als": "The paper's loss, solved exactly, and tuned as `idlfm.fit` tunes it",
    "agd": "The paper's Algorithm 1, tuned by [its own search](reproduction.md#algorithm-1)",
    "linear": "Straight lines between the target's readings",
    "spline": "The paper's SS: SciPy's `UnivariateSpline` with its defaults",
    "spline_gcv": "A cubic smoothing spline, tuned by generalized cross-validation",
    "fpca": "scikit-fda's FPCA of each subject's `spline_gcv`; components by validation",
    "mts": "A vector autoregression per subject, by EM (statsmodels); order and steps by validation",
    "dlm": "A first-order autoregression seen through noise, fitted likewise",
    "dfmq": "statsmodels' `DynamicFactorMQ` per subject, given the true rank",
    "rnn": "An LSTM in Equinox, fed the other signals and the target's nearest readings on both sides",
    "drnn": "The same, deeper",
    "rnn_raw": "An LSTM fed the other signals as they are, with zeros for gaps, all subjects in one batch",
    "drnn_raw": "The same, deeper",
    "boosted": "scikit-learn's boosted trees on nearby readings of all signals, stopped early",
}


def methods() -> str:
    """Each method with the settings that its code declares."""
    lines = []
    for name, description in _DESCRIPTIONS.items():
        keywords = _keywords(METHODS[name].function).items()
        settings = ", ".join(f"`{key}={value}`" for key, value in keywords if key != "method")
        lines.append([f"`{name}`", description, settings])
    return cells.table(["Method", "What it is", "Settings"], lines)


def grid() -> str:
    """The size of Algorithm 1's search, and when its runs stop."""
    return (
        f"The search tries {len(search.PENALTIES)} penalties at rank {max(search.RANKS)}, and then ranks "
        f"{cells.span(search.RANKS, 'd')} by {len(search.STEP_SIZES)} step sizes. A run stops at "
        f"ε = {search.STOPPING['tol']:g}, or after {search.STOPPING['max_iter']:,} steps."
    )


def error_of_zero(setting: str) -> float:
    """The expected squared error of predicting zero: standard normal loadings pass on the factors' own."""
    data = simulate(setting, n_signals=1)
    return float((data.factors**2).sum(axis=1).mean() + NOISE**2)


def _keywords(function: Callable[..., Any]) -> dict[str, Any]:
    if isinstance(function, partial):
        return _keywords(function.func) | function.keywords
    return dict(function.__kwdefaults__ or {})
