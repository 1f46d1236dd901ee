"""A first guess at the parameters, from subjects' levels and principal directions.

The multipliers here only share out the variance among the parts, so that none starts at zero, where it has
no slope. Learning soon forgets them.
"""

import numpy as np
from scipy import sparse

from idlfm_jax import tuning
from idlfm_jax.core import joint, priors
from idlfm_jax.core.spectral import principal_directions
from idlfm_jax.options import Options
from idlfm_jax.tables.frame import Standardized
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.terms import Terms


def guess(
    panel: Panel,
    design: np.ndarray,
    standardized: Standardized,
    terms: Terms,
    steps: np.ndarray,
    options: Options,
    *,
    visits: bool,
) -> tuple[joint.Params, np.ndarray]:
    """The parameters, and the own curves' signals. `steps` is each signal's usual change between readings."""
    rng, n_signals = np.random.default_rng(options.seed), len(panel.signals)
    position, z = standardized.points.position, standardized.points.value
    span = terms.span / standardized.frame.splines.spacing  # in knots, as all times here are

    counts = panel.sums()
    levels, read = panel.sums(z) / (counts + 0.2), np.nonzero(counts)
    residuals = z - levels[panel.subject, panel.signal]

    # Covariates explain what they can of subjects' levels, and the rest varies in a few main directions.
    covariates = np.c_[np.ones(len(design)), design]
    gram = np.einsum("ij,ic,id->jcd", counts > 0, covariates, covariates, optimize=True)
    effects = np.linalg.solve(gram + np.eye(covariates.shape[1]), (levels.T @ covariates)[..., None])
    unexplained = levels - covariates @ effects[..., 0].T
    between, links, _ = _directions(read[0], read[1], unexplained[read], n_signals)

    # Slow directions show in the residuals, and fast ones in the changes between readings.
    knot = panel.subject * standardized.sizes.max() + np.round(position)
    follows = np.diff(panel.series, prepend=-1) == 0
    changes = np.where(follows, np.diff(z, prepend=0), 0) / np.sqrt(2)
    within, slow, n_strong = _directions(knot, panel.signal, residuals, n_signals)
    fast, rough = _directions(knot, panel.signal, changes, n_signals)[1], np.minimum(steps, within)

    # A slow factor and a fast one for each direction that stands out of the noise, and a pair to spare.
    rank = options.rank or min(max(2 * n_strong + 2, tuning.LEAST_RANK), n_signals + 2, tuning.MAX_RANK)
    n_fast = rank // 2 if rank > 3 else 0
    slow, fast = slow[:, : rank - n_fast], fast[:, :n_fast]
    loadings = 0.1 * rough[:, None] * rng.normal(size=(n_signals, rank))
    loadings[:, : slow.shape[1]] += 0.7 * slow
    loadings[:, rank - n_fast :][:, : fast.shape[1]] += 0.5 * fast
    own = np.arange(n_signals * options.has("own"))
    if not visits and len(own):
        own = _persistent(panel, knot, residuals / within[panel.signal], slow / within[:, None], rank)

    gap = max(np.diff(position, prepend=0)[follows].sum() / max(follows.sum(), 1), 1)
    memory = gap * (2 * (within / rough) ** 2).clip(2, 1000)
    of_slow = np.geomspace(4, 1, rank - n_fast) * np.median(memory)
    time_scales = np.r_[of_slow, np.full(n_fast, gap / 2), 3 * memory[own]]
    dynamics = np.tile(priors.unconstrained(np.zeros((1, options.spline_degree))), (len(time_scales), 1))
    dynamics[:, 0] = np.log(np.minimum(time_scales, max(span, 1)))

    varying = np.array([options.has("levels"), True])  # a level, and perhaps a slope
    varying = varying[: 1 + (options.has("slopes") and n_signals <= tuning.MANY_SIGNALS)]
    n_links = min(n_signals, max(n_signals // 3, 4), tuning.MAX_LINKS)
    linked = 0.03 * rough[:, None, None] * rng.normal(size=(n_signals, len(varying), n_links))
    linked[:, 0] += 0.9 * links[:, :n_links]

    params = joint.Params(
        loadings=loadings * options.has("factors"),
        own=0.4 * within[own],
        dynamics=dynamics,
        spread=np.ones(len(dynamics)),
        log_noise=np.log(0.6 * rough),
        scaling=np.zeros((2, n_signals)),
        population=np.pad(effects, ((0, 0), (0, 0), (0, terms.size - 1))),
        individual=0.3 * np.c_[between, within][:, : len(varying)] * varying,
        linked=linked * varying[:, None],
        factor_levels=np.full(rank, 0.3) * varying[0],
        regression=np.zeros(0),
        regression_sd=np.zeros(0),
    )
    return params, own


def _persistent(
    panel: Panel, cell: np.ndarray, z: np.ndarray, directions: np.ndarray, rank: int
) -> np.ndarray:
    """The signals with a memory beyond these directions. Enough factors can stand in for own curves."""
    if rank > len(panel.signals):
        return np.arange(0)
    if len(panel.signals) <= tuning.FEW_SIGNALS:
        return np.arange(len(panel.signals))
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
    return np.flatnonzero(products > squares * (tuning.OWN_CORRELATION + 3 / np.sqrt(count + 1)))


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
    n_strong = (variances > max(edge, tuning.STRONG)).sum()
    return sd, sd[:, None] * directions * np.sqrt(variances.clip(1e-4)), n_strong
