"""A first guess at the parameters, from subjects' levels and principal directions.

The multipliers here only share out the variance among the parts, so that none starts at zero, where it has
no slope. Learning soon forgets them.
"""

import numpy as np
from scipy import sparse

from idlfm_jax.auto.context import Companions
from idlfm_jax.auto.directions import principal
from idlfm_jax.auto.levels import posterior
from idlfm_jax.auto.problem import Problem
from idlfm_jax.core import joint
from idlfm_jax.options import Options
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.terms import line

# A reading's cost is quadratic in the filter's states, so the more signals there are, the fewer each gets.
_FEW_SIGNALS = 8  # up to so many have slopes, and smooth own curves unless spare factors can be those
MANY_SIGNALS = 40  # beyond so many, they have no levels in the state, and own curves only where needed
_RANKS = 6, 16  # at least and at most. It is ample, since the prior removes what is idle
_SHARED_LEVELS = 8  # directions in which subjects' levels vary together
_COMPANIONS = 4  # signals on which the target has a regression
_PERSISTENT = 0.1  # the correlation of successive residuals; a weaker own curve saves under 1% of the error


def guess(problem: Problem, options: Options) -> tuple[joint.Params, np.ndarray, Companions]:
    """The parameters, the own curves' signals, and the target's companions."""
    panel, period, target = problem.panel, problem.shared.period, problem.record.target
    outside = posterior(problem, panel)[0, len(panel.time) :]  # or these levels would pass for factors
    panel = panel._replace(value=panel.value - outside).where(problem.heeded)
    rng, n_signals, z = np.random.default_rng(options.seed), len(panel.signals), panel.value
    levels = panel.sums(z) / (panel.sums() + 0.2)

    # Slow directions show in the residuals, and fast ones in the changes between readings.
    cell = panel._replace(time=np.round(panel.time / period)).moments()[2]
    residuals, follows = z - levels[panel.subject, panel.signal], panel.follows
    # A series of few readings has next to no residual. So that is scaled up, and some of its level is kept.
    freedom = 1 - 1 / (panel.sums() + 0.2)[panel.subject, panel.signal]
    departures = residuals / np.sqrt(freedom) + 0.3 * (z - residuals)
    within, slow, n_strong = principal(cell, panel.signal, departures, n_signals)
    fast = principal(cell, panel.signal, panel.changes / np.sqrt(2), n_signals)[1]
    rough = np.minimum(panel.roughness(), within)
    related = np.argsort(-abs(slow @ slow[target or 0]) / within, kind="stable")
    regressed = target is not None and options.has("regression")
    # A signal that is read only with the target would explain its readings, and be absent where it is needed.
    apart = ~np.isin(cell, cell[panel.signal == target])
    helps = ((panel.signal_sums(apart) > 0) | ~apart.any()) & (np.arange(n_signals) != target)
    related, terms = np.sort(related[helps[related]][: _COMPANIONS * regressed]), problem.shared.mean.terms
    companions = Companions(related, terms.periods[: 1 * regressed], regressed)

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
        own = np.union1d(own, np.array([] if target is None else [target], int))

    gap = max(np.diff(panel.time, prepend=0)[follows].sum() / period / max(follows.sum(), 1), 1)
    memory, span = gap * (2 * (within / rough) ** 2).clip(2, 1000), terms.span / period
    of_factors = np.r_[np.geomspace(4, 1, rank - n_fast) * np.median(memory), np.full(n_fast, gap * 0.7)]
    order = min(options.spline_degree, 2)

    def dynamics(time_scales: np.ndarray, order: int) -> np.ndarray:
        return np.c_[np.log(np.minimum(time_scales, max(span, 1))), np.full(len(time_scales), 0.5)][:, :order]

    varying = np.array([options.has("levels"), True])  # a level, and perhaps a slope
    varying = varying[: (n_signals <= MANY_SIGNALS) + (options.has("slopes") and n_signals <= _FEW_SIGNALS)]
    x = line(companions.elapsed(problem, panel.subject, panel.time) / terms.span)
    x -= (panel.sums(x) / panel.sums().clip(1))[panel.subject, panel.signal]
    slopes = panel.sums(x * residuals) / (panel.sums(x**2) + 1)
    between, shared = _between(panel, np.stack([levels, slopes], 2)[..., : len(varying)] * varying)
    shared += 0.03 * rough[:, None, None] * rng.normal(size=shared.shape)
    # A constant has next to no noise, so any loading of it would swamp the others' gradients.
    varies = panel.signal_sums(z**2)[:, None] > 0
    params = joint.Params(
        loadings=loadings * varies * options.has("factors"),
        leads=0.5 * leads * varies * (options.has("factors") and options.has("leads") and order > 1),
        dynamics=dynamics(of_factors, order),
        spread=np.ones(rank),
        own=0.4 * within[own] * varies[own, 0],
        own_dynamics=dynamics(3 * memory[own], order if rank <= n_signals <= _FEW_SIGNALS else 1),
        intercept=np.zeros(n_signals),
        levels=0.3 * between * varying * varies,
        level_loadings=0.8 * shared * (varying * varies)[..., None],
        factor_levels=np.full(rank, 0.3) * (options.has("levels") and len(varying) > 0),
        input_sd=np.full(companions.n_inputs, 0.15),
        log_noise=np.log(0.6 * rough),
    )
    return params, own, companions


def _between(panel: Panel, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sds of (subject, signal, term) coefficients, and the directions in which they vary together."""
    (_, n_signals, n_terms), n_shared = lines.shape, min(lines.shape[1], _SHARED_LEVELS)
    if not n_terms:
        return np.zeros((n_signals, 0)), np.zeros((n_signals, 0, n_shared))
    subject, column = np.nonzero(panel.sums().repeat(n_terms, axis=1))
    values = lines.reshape(len(lines), -1)[subject, column]
    sd, directions, _ = principal(subject, column, values, n_signals * n_terms)
    return sd.reshape(n_signals, n_terms), directions[:, :n_shared].reshape(n_signals, n_terms, n_shared)


def _persistent(panel: Panel, cell: np.ndarray, z: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The signals that have the most memory beyond these directions."""
    cell, basis = np.unique(cell, return_inverse=True)[1], np.linalg.qr(directions)[0]
    where, shape = (cell, panel.signal), (cell.max() + 1, len(basis))
    seen, sums = (sparse.csr_array((x, where), shape) for x in (np.ones(len(z)), z))
    outer = basis[:, :, None] * basis[:, None]
    gram = (seen @ outer.reshape(len(basis), -1)).reshape(-1, *outer.shape[1:])
    scores = np.linalg.solve(gram + 1e-3 * np.eye(basis.shape[1]), (sums @ basis)[..., None])[..., 0]
    left = z - np.vecdot(scores[cell], basis[panel.signal])
    pairs, earlier = panel.follows, np.roll(left, 1)
    products, squares = (panel.signal_sums(pairs * x) for x in (left * earlier, (left**2 + earlier**2) / 2))
    excess = products / (squares + 1e-12) - _PERSISTENT - 3 / np.sqrt(panel.signal_sums(pairs) + 1)
    return np.intersect1d(np.flatnonzero(excess > 0), np.argsort(-excess, kind="stable")[:MANY_SIGNALS])
