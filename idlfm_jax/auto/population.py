"""The population mean curve: the part of each factor that subjects on one clock have in common."""

import numpy as np

from idlfm_jax.auto.learning import Lanes, posteriors
from idlfm_jax.auto.smoothing import HORIZON, read
from idlfm_jax.core import em
from idlfm_jax.fitting import batching, processes
from idlfm_jax.fitting.batching import Batch
from idlfm_jax.fitting.devices import fetch
from idlfm_jax.record import Population
from idlfm_jax.tables import curves
from idlfm_jax.tables.curves import Points, Splines
from idlfm_jax.tables.frame import Placed

_LEAST_SHARE = 0.3  # of a factor's variance; below it, a mean curve costs more error than it saves
_LEAST_SUBJECTS = 4


def learn(
    state: em.State, data: Lanes, placed: Placed, weights: tuple[np.ndarray, ...]
) -> tuple[Population, np.ndarray] | None:
    """The mean curve and each factor's share of variance in it, or None if subjects share too little."""
    clocks, splines, rank = placed.clocks, data.splines, len(state.dynamics)
    origin = placed.frame.clock.origin
    aligned = clocks.subject[clocks.start == origin]
    aligned = aligned[np.bincount(clocks.subject)[aligned] == 1]
    if processes.total(len(aligned)) < _LEAST_SUBJECTS:
        return None
    size = int(processes.quantile(data.sizes[aligned], 0.75))
    sums = np.zeros((3, rank, size))
    for i in aligned:
        w = weights[i][:, :size]
        sums[..., : w.shape[1]] += w**0, w, w**2
    count, first, second = processes.total(sums)
    # The covariance between two subjects, over the variance of one.
    share = (first**2 - second).sum(1) / np.maximum((second * (count - 1)).sum(1), 1e-30)
    share = np.where(share > _LEAST_SHARE, np.minimum(share, 0.999), 0)
    if not share.any():
        return None

    # Pool all subjects' readings, less their own departures from the average, as one lane.
    points = data.points.where(
        np.isin(data.points.lane, aligned) & (data.points.position <= size - splines.degree)
    )
    common = np.pad(first / count * (share > 0)[:, None], ((0, 0), (0, data.sizes.max())))
    departures = [w - common[:, : w.shape[1]] for w in weights]
    value = points.value - curves.fitted(np.asarray(state.loadings), departures, splines, points)
    points = points._replace(lane=0 * points.lane, position=points.position + HORIZON, value=value)
    size += 2 * HORIZON
    batch = Batch(np.zeros(1, int), np.array([size]), -(-size // 256) * 256)
    moments = processes.total(batching.moments(points, batch, splines, data.n_signals))
    loadings = np.asarray(state.loadings) * np.sqrt(share)
    pooled = fetch(
        posteriors(state._replace(loadings=loadings), moments, batch.sizes, np.ones((1, rank, batch.length)))
    )
    signal, index = np.indices((data.n_signals, size)).reshape(2, -1)
    centres = Points(
        0 * index, signal, (index - (splines.degree - 1) / 2).clip(0, size - splines.degree), index
    )
    variance = read(pooled, loadings, splines, batch, centres)[1].reshape(-1, size)
    # Far from the pooled readings the curve must end at the prior, since it is held beyond.
    taper = np.clip((np.minimum(np.arange(size), np.arange(size)[::-1]) - splines.degree) / 128, 0, 1)
    mean = pooled.mean[0, :, :size] * np.sqrt(share)[:, None] * taper
    variance += (variance[:, -1:] - variance) * (1 - taper**2)
    return Population(origin - HORIZON * splines.spacing, mean, variance), share


def at(
    population: Population, loadings: np.ndarray, splines: Splines, signal: np.ndarray, time: np.ndarray
) -> np.ndarray:
    """The (2, point) mean and variance of the mean curve of each signal."""
    size = population.mean.shape[1]
    position = ((time - population.start) / splines.spacing).clip(0, size - splines.degree)
    first, values = splines.basis(position, np.array(size))
    both = np.stack([(loadings @ population.mean).ravel(), population.variance.ravel()])
    return np.sum(
        [value * both.take(signal * size + first + k, axis=1) for k, value in enumerate(values)], axis=0
    )


def weights_for(population: Population, placed: Placed, subject: int) -> np.ndarray:
    """The mean curve's weights on one subject's splines."""
    clocks, (spacing, degree, _) = placed.clocks, placed.frame.splines
    mine = clocks.subject == subject
    shown = (np.arange(placed.sizes[subject]) - (degree - 1) / 2) * spacing
    stretch = np.maximum(np.searchsorted(clocks.shown[mine], shown, "right") - 1, 0)
    time = shown + (clocks.start - clocks.shown)[mine][stretch]
    index = (time - population.start) / spacing + (degree - 1) / 2
    return np.array([np.interp(index, np.arange(len(curve)), curve) for curve in population.mean])
