"""The correction: networks that shift and scale the Gaussian prediction, learned from hidden readings.

Readings are hidden and then predicted, so the networks see just what a real query would. They learn what a
linear Gaussian model lacks: bends, delays, and calm and restless spells. Each is judged on readings that it
has not seen, and a correction that does not win there is left out.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array
from scipy.special import ndtri, stdtrit

from idlfm_jax import tuning
from idlfm_jax.auto import filtering, streams
from idlfm_jax.auto.description import RESTLESS, describe
from idlfm_jax.auto.filtering import Smoothed
from idlfm_jax.auto.problem import Problem
from idlfm_jax.core.joint import link, network
from idlfm_jax.core.joint.network import Examples, Weights
from idlfm_jax.runtime.batching import padded
from idlfm_jax.runtime.devices import compiled, each, fetch, key_of, words_of
from idlfm_jax.tables.clock import sampling_periods
from idlfm_jax.tables.panel import Panel, keyed_uniform

_PASSES = 4, 10  # in which readings are hidden, each in other places; a small table can afford more
_READINGS = 2**19  # at most in a pass, and about as many in all the passes of a small table
_NETWORKS, _FOLDS = 2, 8  # each network does without one fold, on which it is judged
_EPOCHS, _STEPS = 6, (200, 12_000)
_FEWEST = 300  # readings. Fewer flatter a model that was fitted to them
_MOST_SIGNALS = 40  # that describe a query
_CHANCE = 0.05  # of a false win, for the shift and again for the scale
_SPELL = 4 * tuning.BLOCK_PERIODS  # sampling periods, in which the error in the scale is forgotten
_AT_ONCE = 1024  # queries


class Correction(NamedTuple):
    """The mean of a few networks. A migration brings a class of its own, with the same methods."""

    networks: tuple[Weights, ...]
    signals: np.ndarray  # that describe a query
    trust: np.ndarray  # (2, signal): the share of the shift, and of the log scale, that is applied
    gain: np.ndarray  # (2, signal): the share of the variance that the shift removes, and at what usual sd
    volatility: np.ndarray  # (signal,): the sd of the error in the log scale

    def apply(self, problem: Problem, at: Panel, found: Smoothed) -> tuple[np.ndarray, np.ndarray]:
        """The shift in z-scores and the scale at points, given what was `found` at the readings and there."""
        features = describe(problem, at, found, self.signals)
        shift, log_scale = np.mean([_outputs(x, features, at.signal) for x in self.networks], 0)
        # A record may end because of its last values. What those examples teach is untrue of later times.
        within = at.time <= problem.panel.ends()[1].max(1)[at.subject]
        sd = np.sqrt(found.variance + found.noise)[len(problem.raw) :]
        # It gains no more where the prediction is less sure than usual, as in an outage.
        share, usual = self.gain[:, at.signal]
        log_scale = log_scale + np.log1p(-share * within * np.minimum(usual / sd, 1) ** 2) / 2
        # Nor is there any example of a forecast, so only the series' own errors can narrow one.
        log_scale = np.where(within, log_scale, np.maximum(log_scale, features[:, 0]))
        # At odd features a network can ask for any scale, and undoing a logarithm would blow the mean up. So
        # under one, it widens at most to the signal's whole spread, or as far as the series' own errors show.
        skew = 1 - problem.shared.link.power[at.signal]
        widest = np.maximum(-np.log(sd * skew + 1e-9), features[:, RESTLESS].max(1)).clip(0)
        trust = self.trust[:, at.signal]
        return trust[0] * within * sd * shift, np.exp(trust[1] * np.minimum(log_scale, widest))

    def spells(self, at: Panel, period: float, *seed: int) -> np.ndarray:
        """For one draw, factors on the errors, from calm and restless spells that no reading shows."""
        block, share = np.divmod(at.time / (_SPELL * period), 1)
        ends = (keyed_uniform(at.subjects, at.subject, at.signal, block + k, *seed) for k in (0, 1))
        first, second = (ndtri(x.clip(2.0**-54)) for x in ends)
        sd = self.volatility[at.signal]
        return np.exp(sd * (np.sqrt(1 - share) * first + np.sqrt(share) * second) - sd**2)

    def quantiles(self, signal: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The (score, point) errors, over their scale, that have the ranks of these normal scores."""
        return scores[:, None]


def learn(problem: Problem, seed: int) -> Correction | None:
    """From a problem whose sites are settled. None if it does not win."""
    panel, n_signals = problem.panel, len(problem.panel.signals)
    commonest = np.argsort(-panel.signal_sums(), kind="stable")
    signals = np.sort(commonest if n_signals <= _MOST_SIGNALS else commonest[:8])
    if _are_examples(problem).sum() < _FEWEST:
        return None
    chance = keyed_uniform(panel.subjects, panel.subject, -1, seed)
    problem = problem.where(chance <= max(_READINGS / len(chance), chance.min()))
    periods = np.nan_to_num(sampling_periods(panel, 0.5), nan=problem.shared.period)
    n_passes = int(np.clip(_READINGS // len(chance), *_PASSES))
    tied = _tied(panel)
    found = filtering.each_run(lambda x, _: _examples(x, signals, periods, tied, n_passes, seed), problem)
    *columns, cluster = map(np.concatenate, zip(*(x for run in found for x in run), strict=True))
    examples = Examples(*columns)
    fold = (cluster * _FOLDS).astype(int)

    def one(k: int) -> tuple[Weights, np.ndarray]:
        rows = np.flatnonzero(fold != k)
        some = Examples(*(padded([x[rows]], 2 ** max(len(fold).bit_length(), 16)) for x in examples))
        n_steps = int(np.clip(_EPOCHS * len(rows) / network.BATCH, *_STEPS))
        weights = fetch(_train(words_of(seed, k), some, max(len(rows), 1), n_steps, n_signals=n_signals))
        return weights, _outputs(weights, examples.features[fold == k], examples.signal[fold == k])

    networks, outputs = zip(*each(one, range(_NETWORKS)), strict=True)
    held = np.concatenate([np.flatnonzero(fold == k) for k in range(_NETWORKS)])
    unseen = Examples(*(x[held] for x in examples))
    trust, *rest = _trust(unseen, cluster[held], np.hstack(outputs), n_signals)
    return Correction(networks, signals, trust, *rest) if trust.any() else None


def _are_examples(problem: Problem) -> np.ndarray:
    """Which readings can be examples: heeded points of the target, or of any signal without one."""
    signal, target = problem.panel.signal, problem.record.target
    return problem.heeded & ~problem.shared.kinds.windowed[signal] & ((signal == target) | (target is None))


def _tied(panel: Panel) -> np.ndarray:
    """For each signal, the first that is read at just the same times. Such signals go missing together.

    A table with nothing missing does not show how its signals would, so there each stands alone.
    """
    times = panel.signal_sums(keyed_uniform(panel.subjects, panel.subject, panel.time))
    _, first, which = np.unique(times, return_index=True, return_inverse=True)
    return first[which] if len(first) > 1 else np.arange(len(times))


def _examples(
    problem: Problem, signals: np.ndarray, periods: np.ndarray, tied: np.ndarray, n_passes: int, seed: int
) -> list[tuple]:
    """For each pass, the fields of `Examples`, and a random number that nearby examples share."""
    panel, shared, target = problem.panel, problem.shared, problem.record.target

    def random(*keys: np.ndarray | int) -> np.ndarray:
        return keyed_uniform(panel.subjects, panel.subject, *keys, seed)

    # Readings go missing one by one, a visit at a time, in blocks of one signal, and in outages of all.
    outage = tuning.BLOCK_PERIODS * (shared.period if target is None else periods[target])
    ways = [
        random(1, tied[panel.signal], panel.time),
        random(2, panel.time),
        random(3, tied[panel.signal], panel.time // (tuning.BLOCK_PERIODS * periods[panel.signal])),
        random(4, panel.time // outage),
    ]
    shares = [0.07, 0.05, 0.02, 0.01]
    is_example = _are_examples(problem)
    if target is not None:
        is_target = tied[panel.signal] == tied[target]
        shares = [0.17 * is_target, 0.04, 0.17 * is_target, 0.02]
    cluster, laid, found = random(5, panel.time // (2 * outage)), streams.lay(problem), []
    for turn in np.arange(n_passes) / n_passes:
        hidden = np.any([(way + turn) % 1 < share for way, share in zip(ways, shares, strict=True)], axis=0)
        seen, asked = problem.where(~hidden), problem.where(hidden & is_example)
        inputs = shared.context.known(seen, panel).inputs * (panel.lengths == 0)[:, None]
        laid.data.points.places.inputs[laid.readings] = inputs
        smoothed = filtering.smooth(shared.params, laid.reading(problem, ~hidden))
        smoothed = smoothed.where(np.r_[np.flatnonzero(~hidden), np.flatnonzero(hidden & is_example)])
        mean, variance, noise, _ = smoothed.where(slice(len(seen.raw), None))
        mean, variance = mean - asked.panel.value, variance + noise + asked.stated
        expected, lost = link.truncated(asked.ends.T, mean, variance)
        error = np.where(asked.inexact, expected, -mean / np.sqrt(variance)).clip(-10, 10)
        columns = np.float32(error), np.float32(asked.inexact * (1 - lost)), cluster[hidden & is_example]
        found.append((describe(seen, asked.panel, smoothed, signals), asked.panel.signal, *columns))
    return found


def _trust(held: Examples, cluster: np.ndarray, outputs: np.ndarray, n_signals: int) -> tuple:
    """A correction's `trust`, `gain` and `volatility`, from examples that were held out."""
    cluster, (shift, log_scale) = np.unique(cluster, return_inverse=True)[1], outputs

    def wins(gains: np.ndarray) -> bool:
        """By a t-test on the clusters' sums."""
        sums, freedom = np.bincount(cluster, gains), cluster.max(initial=0)
        return freedom > 0 and sums.mean() * np.sqrt(freedom) > stdtrit(freedom, 1 - _CHANCE) * sums.std()

    def by_signal(values: np.ndarray) -> np.ndarray:
        return np.bincount(held.signal, values, n_signals)

    # Each signal's regression of the errors on the shifts is drawn towards that of all signals.
    products, squares = by_signal(held.error * shift), by_signal(shift**2)
    usual = products.sum() / max(squares.sum(), 1e-12)
    slopes = ((products + 10 * usual) / (squares + 10)).clip(0, 1)
    of_shift = slopes * (squares > 0) * wins(held.error * shift)
    whole, left = ((held.error - x * shift) ** 2 + held.variance for x in (0, of_shift[held.signal]))
    before, after = (by_signal(x * np.exp(-2 * log_scale)) + 10 for x in (whole, left))
    usual = np.exp(by_signal(shift**2 * held.features[:, -1]) / squares.clip(1e-12) - 1)
    log_scale = log_scale + np.log(after / before)[held.signal] / 2
    gains = left * (1 - np.exp(-2 * log_scale)) / 2 - log_scale
    of_scale = (by_signal(gains) > 0) * float(wins(gains))
    # Errors whose log scale has the variance v have a squared mean size of 2 / pi / exp(v) of their variance.
    sizes = np.sqrt(left) * np.exp(-of_scale[held.signal] * log_scale)
    exact = held.variance == 0
    count, first, second = (
        by_signal(exact) + 10,
        by_signal(exact * sizes) + 8,
        by_signal(exact * sizes**2) + 10,
    )
    volatility = np.sqrt(np.log(2 / np.pi * count * second / first**2).clip(0))
    return np.array([of_shift, of_scale]), np.array([1 - after / before, usual]), volatility


def _outputs(weights: Weights, features: np.ndarray, signal: np.ndarray) -> np.ndarray:
    found = [np.zeros((2, 0))]
    for first in range(0, len(signal), _AT_ONCE):
        rows = slice(first, first + _AT_ONCE)
        found.append(_apply(weights, *(padded([x[rows]], _AT_ONCE) for x in (features, signal))))
    return np.hstack(found)[:, : len(signal)]


def _trained(words: Array, examples: Examples, n_examples: int, n_steps: int, n_signals: int) -> Weights:
    return network.train(key_of(words), examples, n_examples, n_steps, n_signals)


_train, _apply = compiled(_trained, "n_signals", one_core=True), compiled(network.apply, one_core=True)
