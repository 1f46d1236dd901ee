"""`explain`: what a fitted default model found."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from idlfm_jax.api.model import Model, record_of
from idlfm_jax.auto.problem import Problem, prepare
from idlfm_jax.core import kernels, priors
from idlfm_jax.record import Record
from idlfm_jax.runtime.devices import compiled, fetch
from idlfm_jax.tables.panel import keyed_uniform
from idlfm_jax.tables.segments import ranks

_READINGS = 5000  # of each signal
_LAGS = 2**14  # knots; a curve with a longer memory is given this one
_LAG_GRID = np.r_[0, np.geomspace(1 / _LAGS, _LAGS, 1000)]
_correlation = compiled(kernels.correlation, light=True)

Part = tuple[str, np.ndarray, np.ndarray | float]  # a name, the variance at each reading, and a time scale


def explain(model: Model) -> pd.DataFrame:
    """How much of each signal's variance each part of an `auto` model explains, and over what time.

    Returns a row per signal and part, with the columns `signal`, `part`, `share` and `time_scale`. The
    parts are "population", "cycles", "levels" (subjects' levels and slopes), "regression", "factor_1",
    "factor_2", ..., "own" and "noise". A signal's shares add up to 1. They are of the variances that the
    model gives its parts, on the transformed scale, where the signal was read.

    `time_scale` is in the units of `knot_spacing`. For a curve, it is the time in which its correlation
    with itself first falls to 1/e. For the cycles it is the main one's period, for the population the
    length of the longest record, and for the regression the unit of its lags. A level's is infinite.
    """
    record = record_of(model)
    if record.method != "auto":
        raise ValueError(f"Method {record.method!r} has only factors to show; fit with method='auto'.")
    (problem, _), signals = prepare(record), record.panel.signals
    panel = problem.panel
    rows = np.flatnonzero(
        ranks(panel.signal, keyed_uniform(panel.subjects, panel.subject, panel.time)) < _READINGS
    )
    names, variances, time_scales = zip(*_parts(problem, record, rows), strict=True)
    sums = np.array([panel.where(rows).signal_sums(variance) for variance in variances]).T[: len(signals)]
    sums[sums.sum(1) == 0, -1] = 1  # a signal with no reading is all noise
    columns = {
        "signal": signals.repeat(len(names)),
        "part": np.tile(names, len(signals)),
        "share": (sums / sums.sum(1, keepdims=True)).ravel(),
        "time_scale": np.array(
            [np.broadcast_to(scale, len(panel.signals))[: len(signals)] for scale in time_scales], float
        ).T.ravel(),
    }
    return pd.DataFrame(columns)


def _parts(problem: Problem, record: Record, rows: np.ndarray) -> Iterator[Part]:
    shared, panel = record.joint, problem.panel.where(rows)
    spacing, degree, _ = record.frame.splines
    params, signal, waves = shared.params, panel.signal, shared.terms.waves
    curve_scale, noise_scale = np.exp(2 * params.scaling[:, signal] * problem.activity[panel.subject, signal])

    def scatter(values: np.ndarray) -> np.ndarray:
        return (values - (panel.signal_sums(values) / np.maximum(panel.signal_sums(), 1))[signal]) ** 2

    terms = shared.terms.at(panel.time, problem.standardized.points.position[rows] * spacing)
    covariates = np.c_[np.ones(len(rows)), record.design[panel.subject]]
    typical = terms * sum(x[:, None] * params.population[signal, c] for c, x in enumerate(covariates.T))
    varying = terms[:, : params.individual.shape[1]]
    alone = (varying * params.individual[signal]) ** 2
    linked = ((varying[..., None] * params.linked[signal]).sum(1) ** 2).sum(1)
    linked += ((params.loadings * params.factor_levels) ** 2).sum(1)[signal]
    daily = typical[:, waves].sum(1)
    yield "population", scatter(typical.sum(1) - daily), shared.terms.span
    yield (
        "cycles",
        scatter(daily) + alone[:, waves].sum(1),
        _strongest(shared.terms.periods, params.population[:, 0, waves]),
    )
    level_variance = problem.standardized.scales.centre_variance[panel.subject, signal]
    yield "levels", alone[:, : waves.start].sum(1) + linked + level_variance, np.inf

    regression, spec = np.zeros(len(rows)), shared.predictors
    if spec:
        mine = np.flatnonzero(signal == record.target)
        x = problem.predictors_at(panel.subject[mine], panel.time[mine])
        departures = (x[:, : len(params.regression_sd)] * params.regression_sd) ** 2
        regression[mine] = (x @ params.regression).var() + departures.sum(1)
    yield "regression", regression * curve_scale, spec.step if spec else 0.0

    dynamics, rank = priors.constrained(params.dynamics), params.loadings.shape[1]
    variances = params.spread**2 * (1 if record.has_visits else priors.spline_variance(dynamics, degree))
    if record.has_visits:
        time_scales = spacing * _memory(_LAG_GRID, fetch(_correlation(params.dynamics, _LAG_GRID)).T)
    else:
        time_scales = spacing * _memory(np.arange(_LAGS), priors.correlogram(dynamics, _LAGS))
    if shared.common:
        variances[:rank] += shared.common.mean[:, shared.horizon : -shared.horizon].var(1)
    for r in range(rank):
        yield f"factor_{r + 1}", params.loadings[signal, r] ** 2 * variances[r] * curve_scale, time_scales[r]
    own, weighted = (
        np.bincount(shared.own, params.own**2 * variances[rank:] * x, len(panel.signals))
        for x in (1, time_scales[rank:])
    )
    yield "own", own[signal] * curve_scale, weighted / np.maximum(own, 1e-300)
    yield "noise", np.exp(2 * params.log_noise[signal]) * noise_scale, 0.0


def _strongest(periods: np.ndarray, sizes: np.ndarray) -> np.ndarray | float:
    """For each signal, the first cycle's period, or the longest if the longer waves outweigh the rest."""
    if not len(periods):
        return 0.0
    longer = sizes**2 @ np.where(periods > periods[0], 1, -1).repeat(2) > 0
    return np.where(longer, periods.max(), periods[0])


def _memory(lags: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """The lag at which each curve's row of correlations first falls to 1/e."""
    lags, correlations = np.r_[lags, lags[-1] + 1], np.c_[correlations, np.zeros(len(correlations))]
    first, curves = (correlations <= 1 / np.e).argmax(1), np.arange(len(correlations))
    above, below = correlations[curves, first - 1], correlations[curves, first]
    return lags[first] - (lags[first] - lags[first - 1]) * (1 / np.e - below) / (above - below)
