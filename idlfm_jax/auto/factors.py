"""Where EM starts, and how many factors it keeps."""

import numpy as np

from idlfm_jax.auto.excerpts import WINDOW
from idlfm_jax.auto.learning import Lanes, learn
from idlfm_jax.core import em, priors
from idlfm_jax.fitting import processes
from idlfm_jax.tables.panel import Panel


def usable_signals(panel: Panel, data: Lanes, target: int | None) -> np.ndarray:
    """The signals that vary within subjects, and have enough readings to learn their loadings."""
    changes = (np.diff(panel.value) != 0) & (np.diff(panel.series) == 0)
    varies = processes.total(np.bincount(panel.signal[1:], changes, len(panel.signals))) > 0
    counts = data.counts()
    return (
        varies
        & (counts >= 4)
        & ((counts >= min(100, counts.max() / 10)) | (np.arange(len(counts)) == target))
    )


def start(
    data: Lanes, usable: np.ndarray, target: int | None, rank: int | None, seed: int
) -> tuple[em.State, np.ndarray]:
    """Shared factors along the principal directions, at different time scales, and two for the target."""
    rank = rank or min(max(usable.sum(), 1) + 2, 6)
    n_private = 2 if target is not None and rank >= min(usable.sum(), 4) + 2 and usable.sum() > 1 else 0
    n_shared, points = rank - n_private, data.points
    free = np.tile(usable[:, None], rank)
    free[:, n_shared:] &= (np.arange(len(usable)) == target)[:, None]

    cells = (points.lane * WINDOW + points.position // 4).astype(int) * len(usable) + points.signal
    size = len(data.sizes) * WINDOW * len(usable)
    sums, counts = (np.bincount(cells, x, size).reshape(-1, len(usable)) for x in (points.value, None))
    level, trust = usable * sums / (counts + 0.5), counts / (counts + 0.5)
    products, overlap = processes.total((level.T @ level, trust.T @ trust))
    variances, directions = np.linalg.eigh(
        products / (overlap + 0.05 * np.sqrt(np.outer(*[overlap.diagonal()] * 2)) + 1)
    )
    directions *= np.sign(directions[abs(directions).argmax(0), np.arange(len(usable))])
    leading = (directions * np.sqrt(variances.clip(0)))[:, ::-1][:, :n_shared]
    # Draws go to usable signals only, so that a constant or empty signal changes nothing.
    loadings = np.zeros(free.shape)
    loadings[usable] = 0.1 * np.random.default_rng(seed).normal(size=(usable.sum(), rank))
    loadings[:, : leading.shape[1]] += 0.8 * leading
    loadings[:, n_shared:] = 0.25
    first_lags = np.r_[1 - np.geomspace(0.02, 0.5, n_shared), [0.98, 0.7][:n_private]]
    return em.State(
        loadings * free, np.full(len(usable), 0.3), initial_dynamics(first_lags, data.splines.degree)
    ), free


def initial_dynamics(first_lags: np.ndarray, degree: int) -> np.ndarray:
    """First-order priors with these lag-one correlations."""
    return np.pad(first_lags[:, None], ((0, 0), (0, degree - 1)))


def stretched(state: em.State, ratio: float) -> em.State:
    """The state for knots `ratio` times as far apart, with the same poles in time."""
    if abs(ratio - 1) < 1e-9:
        return state
    dynamics = np.zeros(state.dynamics.shape)
    for row, partials in zip(dynamics, np.asarray(state.dynamics), strict=True):
        taps: np.ndarray = np.ones(1)
        for partial in partials:
            taps = np.r_[taps, 0] - partial * np.r_[0, taps[::-1]]
        taps = np.poly(np.roots(taps) ** round(ratio)).real
        for lag in range(len(partials), 0, -1):
            row[lag - 1] = np.clip(-taps[lag], -0.9999, 0.9999)
            taps = (taps + row[lag - 1] * taps[::-1])[:-1] / (1 - row[lag - 1] ** 2)
    return state._replace(dynamics=dynamics.clip(*priors.bounds(dynamics.shape[1])))


def crowded(state: em.State, free: np.ndarray) -> bool:
    """Whether every shared factor matters to at least two signals, so that more factors might too."""
    shares = np.sort(state.loadings**2 / state.noise[:, None], axis=0)[-2:, free.sum(0) > 1]
    return bool(shares.size and shares.min() > 0.1)


def prune(data: Lanes, state: em.State, free: np.ndarray) -> tuple[em.State, np.ndarray]:
    """Drop the weakest factors while the Bayesian information criterion allows, and sort the rest by size."""
    counts, run = data.counts(), learn(data, state, free, 0, 1)
    while (alive := np.flatnonzero(free.any(0))).size > 1:
        loadings, noise, dynamics = run.state
        # A factor counts for more when it is strong against the noise, and when it is slow.
        novelty = np.sqrt(np.prod(1 - dynamics**2, axis=1) + 0.01)
        strength = counts @ np.log1p(loadings**2 / noise[:, None]) / novelty
        weakest = alive[strength[alive].argmin()]
        fewer = free & (np.arange(free.shape[1]) != weakest)
        goal = run.history[-1] + (free[:, weakest].sum() + dynamics.shape[1]) * np.log(counts.sum() + 1) / 2
        trial = learn(
            data, run.state._replace(noise=noise + loadings[:, weakest] ** 2 / 2), fewer, 0, 6, goal=goal
        )
        if trial.history[-1] > goal:
            break
        run, free = trial, fewer
    loadings, noise, dynamics = run.state
    kept = np.argsort(-(loadings**2).sum(0), kind="stable")[: max(alive.size, 1)]
    return em.State(loadings[:, kept], noise, dynamics[kept]), free[:, kept]
