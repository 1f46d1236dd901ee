"""What belongs to single subjects, solved with everything that they share held fixed."""

import numpy as np

from idlfm_jax.auto import bursts, features, layers, population, regression
from idlfm_jax.auto.excerpts import as_lanes, windows_of
from idlfm_jax.auto.layers import Prepared, learned
from idlfm_jax.auto.smoothing import residuals
from idlfm_jax.record import Individuals, Record, Regression
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.windows import Windows


def solve(record: Record, panel: Panel, design: np.ndarray) -> Individuals:
    """The coefficients, offsets and weights of these subjects."""
    record = record._replace(panel=panel, design=design, individuals=Individuals(()))
    prepared = layers.prepare(record)
    if spec := learned(record).regression:
        record = with_coefficients(
            record, spec, equations(record, prepared, spec, windows_of(prepared.placed))
        )
    return with_weights(with_offsets(record, prepared)[0], prepared)[0].individuals


def equations(record: Record, prepared: Prepared, spec: Regression, windows: Windows) -> regression.Equations:
    """Each subject's normal equations for the target's regression, from these windows."""
    assert record.target is not None
    panel, placed = prepared
    rows = windows.rows[panel.signal[windows.rows] == record.target]
    x = features.build(spec, panel, placed.points.value, panel.subject[rows], panel.time[rows])
    data = as_lanes(
        placed,
        windows,
        layers.remainder(record._replace(individuals=Individuals(())), prepared, windows.rows),
    )
    state = layers.state_of(record)
    return regression.equations(state, data, windows.subject, len(panel.subjects), record.target, x)


def with_coefficients(record: Record, spec: Regression, equations: regression.Equations) -> Record:
    """The record with each subject's regression coefficients, shrunk towards the population's."""
    coefficients, doubts = regression.individual(equations, spec.mean, spec.variance)
    return record._replace(individuals=Individuals((), coefficients=coefficients, doubts=doubts))


def with_offsets(record: Record, prepared: Prepared) -> tuple[Record, np.ndarray, tuple[np.ndarray, ...]]:
    """Move each series' mean residual into its offset: a plain mean over a gappy signal is biased.

    Also returns the readings less the offsets, and the factors' weights.
    """
    panel, values = prepared.panel, layers.remainder(record, prepared)
    left, weights = residuals(layers.state_of(record), prepared.lanes(values))
    centred = np.diag(record.frame.scaling.between) > 0
    offsets = centred * panel.sums(left) / (panel.sums() + 10)
    record = record._replace(individuals=record.individuals._replace(offsets=offsets))
    return record, values - offsets[panel.subject, panel.signal], weights


def with_weights(record: Record, prepared: Prepared) -> tuple[Record, np.ndarray]:
    """The record with its posterior mean weights, and the factors' residuals at the readings."""
    shared, state, values = learned(record), layers.state_of(record), layers.remainder(record, prepared)
    data = bursts.adapt(state, prepared.lanes(values), shared.bursty)
    left, departures = residuals(state, data)
    weights = [shared.spread[:, None] * w for w in departures]
    if curve := shared.population:
        weights = [w + population.weights_for(curve, prepared.placed, i) for i, w in enumerate(weights)]
    individuals = record.individuals._replace(weights=tuple(weights), volatility=data.volatility)
    return record._replace(individuals=individuals), left
