"""Standardization per subject and signal, and the way back to the user's units."""

from typing import NamedTuple

import numpy as np

from idlfm_jax.tables.panel import Panel

_STEADYING_READINGS = 10  # in mode "subject", the population's sd counts as this many readings


class ScaleRule(NamedTuple):
    """What the population says of each signal's level and spread.

    `mode` is "none"; "paper" (each series' own mean and sd) or "signal" (one mean and sd). Older files may
    also hold "centre" (each series' mean, shrunk towards the population's, and one sd per signal), "robust"
    (the same without outliers) and "subject", which shrinks the sd too.
    """

    mode: str
    coefficients: np.ndarray  # (1 + covariates, signal): the level expected of a subject
    spread: np.ndarray  # (signal,): the typical sd
    between: np.ndarray  # (signal, signal): covariance of subjects' levels, in units of `spread`


class Scales(NamedTuple):
    """Per subject and signal. `centre_variance` is the variance of `centre`, in units of `scale`."""

    centre: np.ndarray
    scale: np.ndarray
    centre_variance: np.ndarray

    def standardize(self, panel: Panel) -> np.ndarray:
        """The panel's values as z-scores."""
        series = panel.series
        return (panel.value - self.centre.ravel()[series]) / self.scale.ravel()[series]

    def restore(self, subject: np.ndarray, signal: np.ndarray, z: np.ndarray) -> np.ndarray:
        """z-scores back in the panel's units."""
        return self.centre[subject, signal] + self.scale[subject, signal] * z


def unscaled(n_signals: int, n_covariates: int) -> ScaleRule:
    """The rule that leaves values as they are."""
    coefficients = np.zeros((1 + n_covariates, n_signals))
    return ScaleRule("none", coefficients, np.ones(n_signals), np.zeros((n_signals, n_signals)))


def learn_rule(panel: Panel, design: np.ndarray, mode: str) -> ScaleRule:
    """Summarize the subjects' levels and spreads, regressing levels on the baseline covariates."""
    n_signals = len(panel.signals)
    if mode == "none" and not design.size:
        return unscaled(n_signals, 0)
    count, mean, sd = _summaries(panel)
    seen, x = count > 0, np.c_[np.ones(len(design)), design]
    weight = np.where(sd > 0, np.minimum(count - 1, 50), 0)
    n_seen, n_readings, weights = seen.sum(0), count.sum(0), weight.sum(0)
    logs, average = (weight * np.log(sd + (sd == 0))).sum(0), mean.sum(0) / np.maximum(n_seen, 1)
    gram, cross = np.einsum("ij,ia,ib->jab", seen, x, x), (seen * (mean - average)).T @ x
    ridge = np.diag(np.r_[1e-12, np.ones(design.shape[1])])
    coefficients = np.linalg.solve(gram + ridge, cross[..., None])[..., 0].T
    coefficients[0] += average

    offset = seen * (mean - x @ coefficients)
    offset[abs(offset) <= 1e-14 * abs(mean)] = 0
    overall = np.sqrt((count * (offset**2 + sd**2)).sum(0) / np.maximum(n_readings, 1))
    static = (weights == 0) & (n_readings > n_seen)  # measured repeatedly, and never seen to change
    spread = np.where(weights == 0, overall, np.exp(logs / np.maximum(weights, 1)))
    spread = np.where(spread > 0, spread, np.where(average != 0, abs(average), 1)) * np.where(static, 1e-4, 1)

    products = (offset / spread).T @ (offset / spread)
    freedom = np.maximum(n_seen - x.shape[1], 1)
    # Correlations from few subjects are mostly chance, and equal levels among few are no guarantee.
    trust = np.clip(1 - 3 / (n_seen + 1), 0, 1)
    between = products * np.sqrt(np.outer(trust, trust) / np.outer(freedom, freedom))
    np.fill_diagonal(between, np.diag(products) / freedom + 1 / np.maximum(n_seen, 1))
    return ScaleRule(mode, coefficients, spread, between)


def set_scales(rule: ScaleRule, panel: Panel, design: np.ndarray) -> Scales:
    """Every subject's scales. They depend on the rule and that subject's readings alone."""
    expected = rule.coefficients[0] + design @ rule.coefficients[1:]
    if rule.mode == "none" or (rule.mode == "signal" and not rule.between.any()):
        scale = np.ones(panel.shape) * (rule.spread if rule.mode == "signal" else 1)
        return Scales(expected, scale, np.zeros(panel.shape))
    count, mean, sd = _summaries(panel)
    # A Gaussian update, so that a level with few or no readings follows the subject's other levels.
    root = np.sqrt(count)
    centre, centre_variance = expected.copy(), np.zeros(panel.shape)
    for i, surprise in enumerate(root * (mean - expected) / rule.spread):
        reach = root[i][:, None] * rule.between
        gain = np.linalg.solve(reach * root[i] + np.eye(len(reach)), reach)
        centre[i] += rule.spread * (surprise @ gain)
        centre_variance[i] = np.maximum(np.diag(rule.between) - (reach * gain).sum(0), 0)
    own = np.where(sd > 0, sd, rule.spread)
    if rule.mode == "paper":
        return Scales(np.where(count > 0, mean, centre), own, centre_variance)
    share = (rule.mode == "subject") * (np.diag(rule.between) > 0) * count / (count + _STEADYING_READINGS)
    scale = own**share * rule.spread ** (1 - share)
    return Scales(centre, scale, centre_variance * (rule.spread / scale) ** 2)


def _summaries(panel: Panel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each series' count, mean and sd, taken about one of its values so that nothing cancels."""
    count, anchor = panel.sums(), np.zeros(panel.shape)
    anchor[count > 0] = panel.value[panel.edges()[:, :-1][count > 0]]
    shifted = panel.value - np.repeat(anchor, count.ravel())
    mean = panel.sums(shifted) / np.maximum(count, 1)
    shifted -= np.repeat(mean, count.ravel())
    return count, mean + anchor, np.sqrt(panel.sums(shifted**2) / np.maximum(count, 1))
