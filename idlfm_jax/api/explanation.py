"""`explain`: what a fitted default model found."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from idlfm_jax.api.model import Model, record_of
from idlfm_jax.auto import factors, streams
from idlfm_jax.auto.problem import Problem, prepare
from idlfm_jax.core.joint.model import factor_loadings, shared_levels
from idlfm_jax.tables.panel import keyed_uniform
from idlfm_jax.tables.segments import ranks

_READINGS = 5000  # of each signal
_LAGS = np.r_[0, np.geomspace(1e-4, 1e8, 2000)]  # sampling periods; a longer memory is given the last

Part = tuple[str, np.ndarray, np.ndarray | float]  # a name, the variance at each reading, and a time scale


def explain(model: Model) -> pd.DataFrame:
    """How much of each signal's variance each part of an `auto` model explains, and over what time.

    Returns a row per signal and part, with the columns `signal`, `part`, `share` and `time_scale`. The
    parts are "population", "cycles", "levels" (subjects' levels and slopes), "regression" (subjects' own
    links to other signals, and own cycles), "factor_1", "factor_2", ..., "own" and "noise". A signal's shares
    add up to 1. They are of the variances that the model gives its parts, on the transformed scale, where
    the signal was read.

    `time_scale` is in the units of `knot_spacing`. For a curve, it is the time in which its correlation
    with itself first falls to 1/e. For the cycles it is the main one's period, for the population the
    length of the longest record, and for the regression the usual time between readings. A level's is
    infinite.
    """
    record = record_of(model)
    if record.method != "auto":
        raise ValueError(f"Method {record.method!r} has only factors to show; fit with method='auto'.")
    problem, signals = prepare(record), record.panel.signals
    panel = problem.panel
    chance = keyed_uniform(panel.subjects, panel.subject, panel.time)
    rows = np.flatnonzero(ranks(panel.signal, chance) < _READINGS)
    names, variances, time_scales = zip(*_parts(problem, rows), strict=True)
    sums = np.array([panel.where(rows).signal_sums(variance) for variance in variances]).T[: len(signals)]
    sums[sums.sum(1) == 0, -1] = 1  # a signal with no reading is all noise
    scales = np.array([np.broadcast_to(scale, len(panel.signals)) for scale in time_scales], float)
    columns = {
        "signal": signals.repeat(len(names)),
        "part": np.tile(names, len(signals)),
        "share": (sums / sums.sum(1, keepdims=True)).ravel(),
        "time_scale": scales.T[: len(signals)].ravel(),
    }
    return pd.DataFrame(columns)


def _parts(problem: Problem, rows: np.ndarray) -> Iterator[Part]:
    shared, panel = problem.shared, problem.panel.where(rows)
    params, signal, terms, n_signals = shared.params, panel.signal, shared.mean.terms, len(panel.signals)
    places, columns, weight = streams.described(problem, panel)

    def scatter(values: np.ndarray) -> np.ndarray:
        return (values - (panel.signal_sums(values) / np.maximum(panel.signal_sums(), 1))[signal]) ** 2

    typical = (columns.whole() * shared.mean.coefficients[signal]).reshape(len(rows), -1, terms.size).sum(1)
    daily = typical[:, terms.waves].sum(1)
    yield "population", scatter(typical.sum(1) - daily), terms.span
    yield "cycles", scatter(daily), _strongest(terms.periods, shared.mean.coefficients[:, terms.waves])
    levels = ((places.terms * params.levels[signal]) ** 2).sum(1)
    levels += ((places.terms[..., None] * shared_levels(params)[signal]).sum(1) ** 2).sum(1)
    if prior := shared.levels:
        expected = scatter((columns.design @ prior.coefficients)[panel.subject, signal])
        levels += expected + (prior.sd**2 + (prior.loadings**2).sum(1))[signal]
    yield "levels", levels + problem.standardized.scales.centre_variance[panel.subject, signal], np.inf
    regression = scatter(places.mean - typical.sum(1)) + ((places.inputs * params.input_sd) ** 2).sum(1)
    yield "regression", regression, shared.period

    common = streams.moments(problem, panel.subject, panel.time).common[:, 0]
    sizes = (factor_loadings(params) ** 2).sum(1) * (params.spread**2 + common.var(0))
    for r, time_scale in enumerate(shared.period * _memory(params.dynamics)):
        yield f"factor_{r + 1}", sizes[signal, r] * places.scale**2, time_scale
    own = np.bincount(shared.own, params.own**2, n_signals)
    weighted = np.bincount(shared.own, params.own**2 * _memory(params.own_dynamics), n_signals)
    yield "own", own[signal] * places.scale**2, shared.period * weighted / np.maximum(own, 1e-300)
    yield "noise", np.exp(2 * params.log_noise[signal]) / weight, 0.0


def _strongest(periods: np.ndarray, sizes: np.ndarray) -> np.ndarray | float:
    """For each signal, the first cycle's period, or the longest if the longer waves outweigh the rest."""
    if not len(periods):
        return 0.0
    longer = sizes**2 @ np.where(periods > periods[0], 1, -1).repeat(2) > 0
    return np.where(longer, periods.max(), periods[0])


def _memory(dynamics: np.ndarray) -> np.ndarray:
    """The lag at which each curve's correlation with itself first falls to 1/e."""
    lags = np.r_[_LAGS, _LAGS[-1]]
    correlations = np.c_[factors.correlations(dynamics, _LAGS).T, np.zeros(len(dynamics))]
    first, curves = (correlations <= 1 / np.e).argmax(1), np.arange(len(correlations))
    above, below = correlations[curves, first - 1], correlations[curves, first]
    return lags[first] - (lags[first] - lags[first - 1]) * (1 / np.e - below) / (above - below)
