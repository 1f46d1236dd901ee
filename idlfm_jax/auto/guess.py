"""A first guess at the parameters, from subjects' levels and principal directions.

The multipliers here only share out the variance among the parts, so that none starts at zero, where it has
no slope. Learning soon forgets them.
"""

import numpy as np
from scipy import sparse

from idlfm_jax.auto.context import Companions
from idlfm_jax.auto.problem import Problem
from idlfm_jax.core import joint
from idlfm_jax.core.spectral import principal_directions
from idlfm_jax.options import Options
from idlfm_jax.tables.panel import Panel

# A reading's cost is quadratic in the filter's states, so the more signals there are, the fewer each gets.
_FEW_SIGNALS = 8  # up to so many have slopes, and smooth own curves unless spare factors can be those
MANY_SIGNALS = 40  # beyond so many, they have no levels in the state, and own curves only where needed
_RANKS = 6, 16  # at least and at most. It is ample, since the prior removes what is idle
_SHARED_LEVELS = 8  # directions in which subjects' levels vary together
_COMPANIONS = 4  # signals on which the target has a regression
_PERSISTENT = 0.1  # the correlation of successive residuals; a weaker own curve saves under 1% of the error


def guess(problem: Problem, options: Options) -> tuple[joint.Params, np.ndarray, Companions]:
    """The parameters, the own curves' signals, and the target's companions."""
    panel, period, target = problem.panel.where(~problem.wild), problem.shared.period, problem.record.target
    rng, n_signals, z = np.random.default_rng(options.seed), len(panel.signals), panel.value
    counts = panel.sums()
    levels, read = panel.sums(z) / (counts + 0.2), np.nonzero(counts)
    between, level_directions, _ = _directions(read[0], read[1], levels[read], n_signals)

    # Slow directions show in the residuals, and fast ones in the changes between readings.
    cell = panel._replace(time=np.round(panel.time / period)).moments()[2]
    residuals, follows = z - levels[panel.subject, panel.signal], np.diff(panel.series, prepend=-1) == 0
    changes = follows * np.diff(z, prepend=0)
    within, slow, n_strong = _directions(cell, panel.signal, residuals, n_signals)
    fast = _directions(cell, panel.signal, changes / np.sqrt(2), n_signals)[1]
    rough = np.minimum((panel.signal_sums(abs(changes)) + 0.1) / (panel.signal_sums(follows) + 0.1), within)
    related = np.argsort(-abs(slow @ slow[target or 0]) / within, kind="stable")
    regressed = target is not None and options.has("regression")
    companions = Companions(
        np.sort(related[related != target][: _COMPANIONS * regressed]),
        problem.shared.mean.terms.periods[: 1 * regressed],
    )

    # A slow factor and a fast one for each direction that stands out of the noise, and a pair to spare.
    rank = options.rank or min(np.clip(2 * n_strong + 2, *_RANKS), n_signals + 2)
    n_fast = rank // 2 if rank > 3 else 0
    slow, fast = slow[:, : rank - n_fast], fast[:, :n_fast]
    loadings, leads = 0.1 * rough[:, None] * rng.normal(size=(2, n_signals, rank))
    loadings[:, : slow.shape[1]] += 0.7 * slow
    loadings[:, rank - n_fast :][:, : fast.shape[1]] += 0.5 * fast
    own = np.arange(n_signals * options.has("own"))
    if len(own) > MANY_SIGNALS:
        own = _persistent(panel, cell, residuals / within[panel.signal], slow / within[:, None])
        own = np.union1d(own, np.array([] if target is None else [target], int))  # which mends its centring

    gap = max(np.diff(panel.time, prepend=0)[follows].sum() / period / max(follows.sum(), 1), 1)
    memory, span = gap * (2 * (within / rough) ** 2).clip(2, 1000), problem.shared.mean.terms.span / period
    of_factors = np.r_[np.geomspace(4, 1, rank - n_fast) * np.median(memory), np.full(n_fast, gap * 0.7)]
    order = min(options.spline_degree, 2)

    def dynamics(time_scales: np.ndarray, order: int) -> np.ndarray:
        return np.c_[np.log(np.minimum(time_scales, max(span, 1))), np.full(len(time_scales), 0.5)][:, :order]

    varying = np.array([options.has("levels"), True])  # a level, and perhaps a slope
    varying = varying[: (n_signals <= MANY_SIGNALS) + (options.has("slopes") and n_signals <= _FEW_SIGNALS)]
    shared = (
        0.03
        * rough[:, None, None]
        * rng.normal(size=(n_signals, len(varying), min(n_signals, _SHARED_LEVELS)))
    )
    shared[:, :1] += 0.8 * level_directions[:, None, :_SHARED_LEVELS]
    params = joint.Params(
        loadings=loadings * options.has("factors"),
        leads=0.5 * leads * (options.has("factors") and options.has("leads") and order > 1),
        dynamics=dynamics(of_factors, order),
        spread=np.ones(rank),
        own=0.4 * within[own],
        own_dynamics=dynamics(3 * memory[own], order if rank <= n_signals <= _FEW_SIGNALS else 1),
        intercept=np.zeros(n_signals),
        levels=0.3 * np.c_[between, within][:, : len(varying)] * varying,
        level_loadings=shared * varying[:, None],
        factor_levels=np.full(rank, 0.3) * (options.has("levels") and len(varying) > 0),
        input_sd=np.full(companions.n_inputs, 0.15),
        log_noise=np.log(0.6 * rough),
    )
    return params, own, companions


def _persistent(panel: Panel, cell: np.ndarray, z: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The signals that have the most memory beyond these directions."""
    cell, basis = np.unique(cell, return_inverse=True)[1], np.linalg.qr(directions)[0]
    seen, sums = (
        sparse.csr_array((x, (cell, panel.signal)), (cell.max() + 1, len(basis)))
        for x in (np.ones(len(z)), z)
    )
    outer = basis[:, :, None] * basis[:, None]
    gram = (seen @ outer.reshape(len(basis), -1)).reshape(-1, *outer.shape[1:])
    scores = np.linalg.solve(gram + 1e-3 * np.eye(basis.shape[1]), (sums @ basis)[..., None])[..., 0]
    left = z - np.vecdot(scores[cell], basis[panel.signal])
    pairs = np.diff(panel.series) == 0
    products, squares, count = (
        np.bincount(panel.signal[1:][pairs], x, len(basis))
        for x in ((left[:-1] * left[1:])[pairs], (left[:-1] ** 2 + left[1:] ** 2)[pairs] / 2, None)
    )
    excess = products / (squares + 1e-12) - _PERSISTENT - 3 / np.sqrt(count + 1)
    return np.intersect1d(np.flatnonzero(excess > 0), np.argsort(-excess, kind="stable")[:MANY_SIGNALS])


def _directions(
    cell: np.ndarray, signal: np.ndarray, values: np.ndarray, n_signals: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """Each signal's sd over cells, the principal directions in those units, and how many are not noise."""
    cell = np.unique(cell, return_inverse=True)[1]
    # Every so many cells, so that the table of cells by signals stays small.
    stride = max(cell.max() * n_signals // 2**21, 1)
    rows = cell % stride == 0
    index, size = cell[rows] // stride * n_signals + signal[rows], (cell.max() // stride + 1) * n_signals
    sums, counts = (np.bincount(index, x, size).reshape(-1, n_signals) for x in (values[rows], None))
    means, seen = sums / np.maximum(counts, 1), np.minimum(counts, 1.0)
    covariance = means.T @ means / (seen.T @ seen + 3)
    sd = np.sqrt(np.diag(covariance) + 1e-4)
    variances, directions = principal_directions(covariance / np.outer(sd, sd))
    edge = (1 + np.sqrt(n_signals / np.median(seen.T @ seen + 1))) ** 2  # Marchenko and Pastur's
    n_strong = (variances > max(edge, 1.2)).sum()  # about one signal's variance is no factor
    return sd, sd[:, None] * directions * np.sqrt(variances.clip(1e-4)), n_strong
