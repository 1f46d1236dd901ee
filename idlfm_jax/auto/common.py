"""Curves that subjects on one clock have in common, such as the weather over several stations.

Each is the mean of other subjects' fitted factors. Since a subject's own readings are left out of its
common curve, its errors there are as large as they will be where it has no readings.
"""

import numpy as np

from idlfm_jax.auto import factors, streams
from idlfm_jax.auto.problem import Problem
from idlfm_jax.record import Common, Record

_GROUPS = 12  # at most; a subject does without its own group's share of the others
_SALTS = 20  # that are tried, for groups of even size
_VALUES = 2**20  # of all subjects' factors, at most, which sets how fine the curves can be
_SHARE = 0.1  # of a signal's variance, below which common curves are not worth a pass of the filter
_SURE = 0.2  # of a factor's variance: a subject that knows it better than this has no more say for that


def solved(problem: Problem) -> Problem:
    """With common curves, and less spread about them, if readings at one time are alike across subjects."""
    panel, shared, params = problem.panel, problem.shared, problem.shared.params
    if not _are_alike(problem):
        return problem
    firsts, lasts = panel.ends()
    first, last, present = firsts.min(1), lasts.max(1), np.flatnonzero(panel.sums().any(1))
    start = np.quantile(first[present], 0.05, method="lower")
    stop = np.quantile(last[present], 0.95, method="higher")
    n_values = min(_VALUES / params.dynamics.size, 4 * len(panel.time))
    spacing = shared.period * np.ceil((last - first)[present].sum() / shared.period / n_values + 1e-9)
    spacing = max(spacing, (stop - start) / n_values * _GROUPS)
    margin = np.ceil((stop - start) / spacing / 8)  # in which the curves fade
    grid = start + spacing * np.arange(-margin, (stop - start) / spacing + margin + 1)
    lows, highs = np.searchsorted(grid, [first[present] - margin * spacing, last[present] + margin * spacing])
    subject = present.repeat(highs - lows)
    index = np.concatenate([np.arange(*x) for x in zip(lows, highs, strict=True)])
    curves, variance = factors.states(problem, subject, grid[index], params.dynamics.shape[1])

    n_groups = min(2 * len(present), _GROUPS)
    sizes = (np.bincount(streams.groups(panel, n_groups, salt)[present]) for salt in range(_SALTS))
    salt = int(np.argmin([(x**2).sum() for x in sizes]))
    group = streams.groups(panel, n_groups, salt)[subject]

    def of_others(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((n_groups, len(grid), *values.shape[1:]))
        np.add.at(sums, (group, index), values)
        return sums.sum(0) - sums

    total = params.spread**2 + streams.moments(problem, subject, grid[index]).unknown
    share = (variance[:, 0] / total).clip(1e-6, 1)
    weight = ((1 - share) / (share + _SURE))[:, None]
    mean = of_others(weight * curves) / (of_others(weight) + 1e-2)
    # How much of it a subject follows is a regression.
    mine, theirs, weight = curves[:, 0], mean[group, index, 0], weight[:, 0]
    both, alone, count = ((weight * x).sum(0) + 1e-12 for x in (mine * theirs, theirs**2, 1))
    gain = (both / alone).clip(0, 1)
    left = (weight * ((mine - gain * theirs) ** 2 + variance[:, 0] / 2)).sum(0) / count
    unknown = np.exp(of_others(np.log(share))) * gain**2 * alone / count
    found = Common(grid[0], spacing, salt, (gain * mean).astype(np.float32), unknown.astype(np.float32))
    return problem.sharing(common=found, params=params._replace(spread=np.sqrt(left + 1e-6)))


def for_own_subjects(record: Record) -> Record:
    """With the average for groups that hold none of its subjects, since theirs would give members away."""
    if not (curves := record.joint.common):
        return record
    used = np.isin(range(len(curves.mean)), streams.groups(record.panel, len(curves.mean), curves.salt))
    mean, unknown = (np.where(used, x.T, x.mean(0, keepdims=True).T).T for x in (curves.mean, curves.unknown))
    return record.sharing(common=curves._replace(mean=mean, unknown=unknown))


def _are_alike(problem: Problem) -> bool:
    """Whether some signal's residuals in one sampling period correlate across subjects, beyond chance."""
    panel = problem.where(problem.heeded).panel
    if np.ptp(panel.subject) == 0:
        return False
    residual = panel.value - streams.usual(problem, panel)
    residual -= (panel.sums(residual) / np.maximum(panel.sums(), 1)).ravel()[panel.series]
    cell = np.round(panel.time / problem.shared.period)
    once = (np.diff(cell, prepend=np.nan) != 0) | ~panel.follows
    signal, _, cell = panel._replace(subject=panel.signal, time=cell).where(once).moments()
    sums, squares, counts = (np.bincount(cell, x) for x in (residual[once], residual[once] ** 2, None))
    products, scale = np.bincount(signal, sums**2 - squares), np.bincount(signal, squares * (counts - 1))
    pairs = np.bincount(signal, counts * (counts - 1) / 2)
    # Successive residuals go together, so that they are worth fewer pairs.
    lagged = panel.signal_sums(panel.follows * residual * np.roll(residual, 1))
    memory = (lagged / (panel.signal_sums(residual**2) + 1e-12))[: len(pairs)] ** 2
    return bool((products > scale * (_SHARE + 3 / np.sqrt(pairs * (1 - memory) / (1 + memory) + 1))).any())
