"""Run EM over batches of lanes, with Anderson acceleration."""

from typing import Any, NamedTuple

import jax
import numpy as np

from idlfm_jax.core import em, priors
from idlfm_jax.core.moments import Moments
from idlfm_jax.fitting import batching, processes
from idlfm_jax.fitting.batching import Batch
from idlfm_jax.fitting.devices import add_up, compiled, each, fetch, shard
from idlfm_jax.tables.curves import Points, Splines

_MEMORY = 6  # how many past steps the acceleration combines

posteriors = compiled(jax.vmap(em.posterior, (None, 0, 0, 0)))
_expect = compiled(em.expect)
_maximize = compiled(em.maximize, light=True)


class Lanes(NamedTuple):
    """Readings on lanes of `sizes` splines, sorted by lane."""

    points: Points
    sizes: np.ndarray
    splines: Splines
    n_signals: int
    volatility: tuple[np.ndarray, ...] | None = None  # (rank, size) per lane

    def batches(self, rank: int) -> list[Batch]:
        """Batches of standard shapes."""
        return batching.plan(self.sizes, self.n_signals, rank, self.splines.degree, standard=True)

    def load(self, batch: Batch, rank: int) -> tuple[Moments, Any, Any]:
        """A batch's moments, sizes and volatilities, on the device."""
        volatility = np.ones((len(batch.sizes), rank, batch.length))
        for k, i in enumerate(batch.lanes if self.volatility else ()):
            volatility[k, :, : batch.sizes[k]] = self.volatility[i]  # type: ignore[index]
        points = batch.select(self.points, len(self.sizes))[1]
        return shard((batching.moments(points, batch, self.splines, self.n_signals), batch.sizes, volatility))

    def counts(self) -> np.ndarray:
        """The number of readings of each signal, in all processes."""
        return processes.total(np.bincount(self.points.signal, minlength=self.n_signals))


class Run(NamedTuple):
    """The end of a run of EM."""

    state: em.State
    history: list[float]
    converged: bool


def learn(
    data: Lanes,
    state: em.State,
    free: np.ndarray,
    tol: float,
    max_iter: int,
    *,
    turn: bool = True,
    goal: float = -np.inf,
) -> Run:
    """Iterate until the loss, which never rises, reaches `goal` or falls by under `tol` per reading."""
    loaded = list(each(lambda batch: data.load(batch, free.shape[1]), data.batches(free.shape[1])))

    def em_step(state: em.State) -> tuple[em.State, float]:
        expected = add_up(each(lambda x: fetch(_expect(posteriors(state, *x), *x[:2])), loaded))
        following, loss = fetch(_maximize(state, processes.total(expected), free, turn))
        return following, float(loss)

    state = state._replace(loadings=state.loadings * free)
    following, loss = em_step(state)
    history, slack = [loss], tol * data.counts().sum()
    trail: list[tuple[np.ndarray, np.ndarray]] = []
    while len(history) < max_iter and history[-1] > goal:
        trail = [*trail[-_MEMORY:], (_flatten(state), _flatten(following))]
        proposal = _unflatten(_extrapolate(trail), state) if len(trail) > 2 else following
        after, loss = em_step(proposal)
        if not loss <= history[-1] and proposal is not following:
            proposal, trail = following, trail[-1:]
            after, loss = em_step(proposal)
        if not loss <= history[-1]:  # rounding has the last word
            return Run(state, history, True)
        state, following = proposal, after
        history.append(loss)
        if len(history) > 2 and history[-3] - loss < 2 * slack:
            return Run(state, history, True)
    return Run(state, history, False)


def _extrapolate(trail: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The mixture of past results whose steps cancel best."""
    before, after = (np.array(side) for side in zip(*trail, strict=True))
    turns = np.diff(after - before, axis=0)
    gram = turns @ turns.T
    gram += (1e-6 * np.trace(gram) + 1e-30) * np.eye(len(gram))
    jump = -np.linalg.solve(gram, turns @ (after[-1] - before[-1])) @ np.diff(after, axis=0)
    # Far from the optimum the mixture may point backwards; EM's own direction is the safer guess.
    jump *= np.sign(jump @ (after[-1] - before[-1]))
    return after[-1] + jump / max(abs(jump).max(), 1)


def _flatten(state: em.State) -> np.ndarray:
    return np.concatenate(
        [state.loadings.ravel(), np.log(state.noise) / 2, np.arctanh(state.dynamics).ravel() / 2]
    )


def _unflatten(vector: np.ndarray, like: em.State) -> em.State:
    loadings, noise, dynamics = np.split(vector, np.cumsum([like.loadings.size, like.noise.size]))
    dynamics = np.tanh(2 * dynamics).reshape(like.dynamics.shape).clip(*priors.bounds(like.dynamics.shape[1]))
    return em.State(loadings.reshape(like.loadings.shape), np.exp(2 * noise), dynamics)
