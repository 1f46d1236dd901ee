"""A standardized reading as a sum of parts: offset, regression, population mean, factors and own curve."""

from typing import NamedTuple

import numpy as np

from idlfm_jax.auto import features, population
from idlfm_jax.auto.learning import Lanes
from idlfm_jax.core import em
from idlfm_jax.record import Learned, Record
from idlfm_jax.tables import outliers
from idlfm_jax.tables.frame import Placed
from idlfm_jax.tables.panel import Panel


class Prepared(NamedTuple):
    """The readings that `auto` uses, in the user's terms and in the model's."""

    panel: Panel
    placed: Placed

    def lanes(self, values: np.ndarray, volatility: tuple[np.ndarray, ...] | None = None) -> Lanes:
        """One lane per subject, with these values at the readings."""
        points, splines = self.placed.points._replace(value=values), self.placed.frame.splines
        return Lanes(points, self.placed.sizes, splines, len(self.panel.signals), volatility)


def clean(panel: Panel, fences: np.ndarray) -> Panel:
    """Leave out wild values, and average repeated times: identical twins would pass for zero noise."""
    panel = panel.where(~outliers.wild(panel, fences))
    starts = np.flatnonzero(
        (np.diff(panel.series, prepend=-1) != 0) | (np.diff(panel.time, prepend=np.nan) != 0)
    )
    if len(starts) == len(panel.time):
        return panel
    return panel.where(starts)._replace(
        value=np.add.reduceat(panel.value, starts) / np.diff(starts, append=len(panel.time))
    )


def prepare(record: Record) -> Prepared:
    """Clean and place a record's readings."""
    panel = clean(record.panel, learned(record).fences)
    return Prepared(panel, record.frame.place(panel, record.design))


def learned(record: Record) -> Learned:
    """The shared parameters of an `auto` record."""
    assert isinstance(record.shared, Learned)
    return record.shared


def state_of(record: Record) -> em.State:
    """The model of the subjects' departures from the population mean."""
    shared = learned(record)
    return em.State(record.loadings * shared.spread, shared.noise, shared.dynamics)


def known_parts(
    record: Record, prepared: Prepared, subject: np.ndarray, signal: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of the offset, regression and population mean, at points sorted by subject."""
    shared, (_, offsets, coefficients, doubts, _) = learned(record), record.individuals
    mean, variance = np.zeros(len(time)) if offsets is None else offsets[subject, signal], np.zeros(len(time))
    if not (shared.population or shared.regression):
        return mean, variance
    # In blocks, so that memory does not grow with the number of points times features.
    for rows in np.split(np.arange(len(time)), range(2**16, len(time), 2**16)):
        if shared.population:
            centre, doubt = population.at(
                shared.population, record.loadings, record.frame.splines, signal[rows], time[rows]
            )
            mean[rows] += centre
            variance[rows] += doubt
        rows = rows[signal[rows] == record.target]
        if shared.regression and coefficients is not None and doubts is not None:
            x = features.build(
                shared.regression, prepared.panel, prepared.placed.points.value, subject[rows], time[rows]
            )
            mean[rows] += (x * coefficients[subject[rows]]).sum(1)
            variance[rows] += (x**2 * doubts[subject[rows]]).sum(1)
    return mean, variance


def remainder(record: Record, prepared: Prepared, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    """The standardized readings less their known parts: what the factors are fitted to."""
    *_, subject, signal, time, _ = prepared.panel.where(rows)
    return prepared.placed.points.value[rows] - known_parts(record, prepared, subject, signal, time)[0]
