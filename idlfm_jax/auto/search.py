"""Choose the scaling, transforms, knot spacing and rank on an excerpt, one change at a time.

Changes are judged by the marginal likelihood, and by the leave-one-out error of the training
readings, which the posterior gives exactly.
"""

from typing import Any, NamedTuple

import numpy as np

from idlfm_jax.auto import factors
from idlfm_jax.auto.excerpts import affordable, as_lanes, excerpt
from idlfm_jax.auto.learning import Lanes, learn
from idlfm_jax.auto.smoothing import MASSES, NODES, smooth
from idlfm_jax.core import em
from idlfm_jax.fitting import processes
from idlfm_jax.fitting.options import Options, lay_knots, spaced
from idlfm_jax.tables.frame import Placed, learn_frame
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.warps import POWERS, Warps, no_warps, unskewing

_SPLINES = 8000
_STEPS = 10  # of EM, per trial
_MAX_DOUBLINGS = 5
_MAX_RANK = 12


class Choice(NamedTuple):
    """A way to place the data, a model fitted to it, and how well it does."""

    placed: Placed
    state: em.State
    free: np.ndarray  # which loadings may be non-zero
    errors: np.ndarray  # squared leave-one-out errors, untransformed
    loss: float  # the negative log likelihood of the untransformed readings


class _Trials:
    """Fits to one excerpt under different settings, and comparisons between them."""

    def __init__(self, panel: Panel, design: np.ndarray, target: int | None, options: Options) -> None:
        self.panel, self.design, self.target, self.options = panel, design, target, options
        rule, clocks, splines = lay_knots(panel, target, options)
        mode = "signal" if options.standardize is False else "subject"
        frame = learn_frame(panel, design, rule, splines, no_warps(len(panel.signals)), mode)
        self.plain = frame.place(panel, design, clocks)
        size = affordable(self.plain, _SPLINES)
        self.windows = excerpt(panel, self.plain, target, size, options.seed)
        self.few = excerpt(panel, self.plain, target, min(size, _SPLINES / 4), options.seed)
        self.sample = panel.where(self.windows.rows)
        self.judged = np.s_[:] if target is None else self.sample.signal == target
        self.usable = factors.usable_signals(panel, as_lanes(self.plain, self.windows), target)
        self.steps = min(_STEPS, options.stopping[1])

    def place(self, like: Placed, **changes: Any) -> Placed:
        """The data under other `splines`, `warps` or scaling `mode`."""
        rule, splines, warps, scaling = like.frame
        if list(changes) == ["splines"]:
            return like.with_splines(changes["splines"])
        setting: dict[str, Any] = {"splines": splines, "warps": warps, "mode": scaling.mode} | changes
        return learn_frame(self.panel, self.design, rule, **setting).place(
            self.panel, self.design, like.clocks
        )

    def start(self, placed: Placed, rank: int | None) -> Choice:
        """A fit from scratch. The first steps are the long ones, and a few windows show the way."""
        data, few = as_lanes(placed, self.windows), as_lanes(placed, self.few)
        state, free = factors.start(data, self.usable, self.target, rank, self.options.seed)
        state = learn(few, state, free, 1e-3, 2 * self.steps).state
        return self._fit(placed, state._replace(noise=np.where(few.counts() < 20, 0.5, state.noise)), free)

    def vary(self, choice: Choice, **changes: Any) -> Choice:
        """A fit that continues from `choice` under changed settings."""
        placed = self.place(choice.placed, **changes)
        ratio = placed.frame.splines.spacing / choice.placed.frame.splines.spacing
        return self._fit(placed, factors.stretched(choice.state, ratio), choice.free)

    def gain(self, old: Choice, new: Choice, *, sure: bool = True) -> float:
        """The share of the error that `new` saves, over signals; if `sure`, less one standard error."""
        judged = self.sample.where(self.judged)
        sums, counts = judged.signal_sums(old.errors + new.errors), judged.signal_sums()
        saved = (old.errors - new.errors) / (sums / np.maximum(2 * counts, 1) + 1e-6)[judged.signal]
        first, second = processes.total((saved.sum(), (saved**2).sum()))
        return float((first - sure * np.sqrt(second)) / counts.sum())

    def _fit(self, placed: Placed, state: em.State, free: np.ndarray) -> Choice:
        data, (*_, subject, signal, _, value) = as_lanes(placed, self.windows), self.sample
        state, history, _ = learn(data, state, free, 5e-4, self.steps)
        stretch = placed.frame.warps.slope(signal, value) / placed.scales.scale[subject, signal]
        loss = history[-1] - processes.total(np.log(stretch).sum())
        *_, subject, signal, _, value = self.sample.where(self.judged)
        left_out = MASSES @ placed.restore(subject, signal, _left_out(state, data, self.judged))
        errors = (left_out - value) / self.plain.scales.scale[subject, signal]
        return Choice(placed, state, free, errors**2, loss)


def search(panel: Panel, design: np.ndarray, target: int | None, options: Options) -> Choice:
    """Start from the plainest setting at the finest spacing, and choose whatever the user left out."""
    trials = _Trials(panel, design, target, options)
    placed = trials.place(trials.plain, warps=unskewing(panel)) if options.transform else trials.plain
    best = trials.start(placed, options.rank)
    if options.standardize is None:
        best = _choose_scaling(trials, best)
    if options.transform is None:
        best = _choose_warps(trials, best, unskewing(panel))
    if options.n_basis is None:
        best = _choose_spacing(trials, best)
    return _choose_rank(trials, best) if options.rank is None else best


def _choose_scaling(trials: _Trials, best: Choice) -> Choice:
    """One scale per signal, unless a scale per subject earns its extra parameters."""
    pooled = trials.vary(best, mode="centre")
    allowance = 2 * processes.total(len(np.unique(trials.sample.series)))
    return pooled if pooled.loss < best.loss + allowance or trials.gain(best, pooled) > 0 else best


def _choose_warps(trials: _Trials, best: Choice, skewed: Warps) -> Choice:
    """Transform all skewed signals or none, then try the target's other powers."""
    if (skewed.power != 1).any():
        rival = trials.vary(best, warps=skewed)
        best = rival if rival.loss < best.loss and trials.gain(rival, best) <= 0 else best
    if trials.target is None or skewed.power[trials.target] == 1:
        return best
    powers, loss = best.placed.frame.warps.power, best.loss
    first, is_target = powers[trials.target], np.arange(len(powers)) == trials.target
    for power in (power for power in POWERS if power != first):
        rival = trials.vary(best, warps=skewed._replace(power=np.where(is_target, power, powers)))
        # The square root wins a tie with the logarithm, whose inverse magnifies errors in long gaps.
        tied = (first, power) == (0, 0.5) and trials.gain(rival, best) <= 0
        if tied or (trials.gain(best, rival) > 0 and (power > first or rival.loss < loss)):
            best = rival
    return best


def _choose_spacing(trials: _Trials, best: Choice) -> Choice:
    """Double the spacing while the error holds: coarser knots are cheaper, so they win a tie."""
    for _ in range(_MAX_DOUBLINGS):
        rule, splines, *_ = best.placed.frame
        rival = trials.vary(best, splines=spaced(rule, 2 * splines.spacing, trials.options))
        if processes.largest(rival.placed.sizes.max()) < 16 or trials.gain(rival, best, sure=False) > 0.002:
            break
        best = rival
    return best


def _choose_rank(trials: _Trials, best: Choice) -> Choice:
    """Add three factors at a time while that clearly pays. Idle ones are pruned later."""
    for rank in range(len(best.state.dynamics) + 3, min(_MAX_RANK, trials.usable.sum() + 2) + 1, 3):
        if not factors.crowded(best.state, best.free):
            break
        rival = trials.start(best.placed, rank)
        if trials.gain(best, rival) < 0.02:
            break
        best = rival
    return best


def _left_out(state: em.State, data: Lanes, rows: np.ndarray | slice) -> np.ndarray:
    """The distribution of each of these readings given all others, as z-scores at the quadrature nodes."""
    points = data.points.where(rows)
    mean, variance, _ = smooth(state, data, points)
    noise = state.noise[points.signal]
    kept = np.maximum(1 - variance / noise, 1e-6)
    return points.value - (points.value - mean) / kept + np.sqrt(noise / kept) * NODES[:, None]
