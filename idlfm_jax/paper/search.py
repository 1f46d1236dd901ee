"""Choose what the user left out (penalty, size of the basis, length scale, rank) by held-out readings."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from idlfm_jax import tuning
from idlfm_jax.core.types import float64
from idlfm_jax.options import Options
from idlfm_jax.paper import bases, solvers, sums
from idlfm_jax.runtime import progress
from idlfm_jax.spacing import spaced
from idlfm_jax.tables import curves, splits
from idlfm_jax.tables.bases import Kernels
from idlfm_jax.tables.clock import sampling_periods
from idlfm_jax.tables.curves import Basis, Observations, Splines
from idlfm_jax.tables.frame import Standardized
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.segments import Segments, cut, sampled


def tune(
    panel: Panel,
    design: np.ndarray,
    standardized: Standardized,
    target: int | None,
    options: Options,
    share: float = 1,
) -> tuple[Options, Basis]:
    """Options with a rank and a penalty, and the basis. Each setting walks down a ladder of its own in turn.

    The panel holds this `share` of the readings that the penalty is meant for.
    """
    progress.stage("choosing settings")
    frame, max_rank = standardized.frame, options.rank or min(len(panel.signals), tuning.SEARCH_RANK)

    @functools.cache
    def laid(coarseness: int) -> Basis:
        if options.has_even_splines:
            return spaced(frame.clock, frame.basis.spacing * 2**coarseness, options)
        finest = int(frame.basis.sizes(standardized.clocks.spans).max())
        size = max(finest // 2**coarseness, min(finest, options.spline_degree + 1))
        return bases.lay(panel, target, options._replace(n_basis=size))[1] if coarseness else frame.basis

    def basis_at(coarseness: int, stretch: int) -> Basis:
        basis = laid(coarseness)
        if stretch and isinstance(basis, Kernels):
            return replace(basis, length_scale=basis.spacing * 2 ** (stretch / 2))
        return basis

    error = _validator(panel, design, standardized, target, options, max_rank, share, basis_at)
    ladders = {"penalty": (-16, 16), "n_basis": (0, 8), "length_scale": (-2, 12), "rank": (1, max_rank)}
    rungs = dict.fromkeys(ladders, 0) | {"rank": options.rank or min(max_rank, 3)}
    if "n_basis" in options.left_open:
        periods = sampling_periods(panel, 0.5)
        period = np.fmin.reduce(periods) if target is None else periods[target]
        rungs["n_basis"] = int(np.log2(np.clip(np.nan_to_num(2 * period / frame.basis.spacing), 1, 64)))
    for name in 2 * options.left_open:
        rungs[name] = _downhill(lambda x: error(**rungs | {name: x}), rungs[name], *ladders[name])  # noqa: B023

    basis = basis_at(rungs["n_basis"], rungs["length_scale"])
    if options.penalty is None:
        sizes = basis.sizes(standardized.clocks.spans) / share
        options = options._replace(penalty=_penalty(standardized.points, sizes, rungs["penalty"]))
    return options._replace(rank=rungs["rank"]), basis


def _penalty(points: Observations, sizes: np.ndarray, rung: int) -> float:
    """A ladder of penalties. They shrink singular values, which grow as the root of the number of splines."""
    return float(np.sqrt(((points.value**2).mean() or 1) * sizes.sum()) / 20 * 2.0**rung)


def _downhill(error: Callable[[int], float], start: int, low: int, high: int) -> int:
    """Step from `start` while the error falls."""
    for step in (-1, 1):
        while low <= start + step <= high and error(start) - error(start + step) > 1e-4 * abs(error(start)):
            start += step
    return start


def _validator(
    panel: Panel,
    design: np.ndarray,
    standardized: Standardized,
    target: int | None,
    options: Options,
    max_rank: int,
    share: float,
    basis_at: Callable[[int, int], Basis],
) -> Callable[..., float]:
    """The held-out loss as a function of the rank and of the other settings' rungs."""
    held = splits.uniforms(panel, target, options.seed) < tuning.HELD_OUT
    if min(held.sum(), (~held).sum()) < 5:
        return lambda **_: 0.0
    frame, n_signals, spacing = standardized.frame, len(panel.signals), standardized.frame.basis.spacing
    z = frame.standardize(panel.where(~held), design, standardized.clocks).scales.standardize(panel)
    shown, spans = standardized.points.position * spacing, standardized.clocks.spans
    # Only even splines are alike wherever a segment begins. The fused lasso compares them one by one.
    if options.has_even_splines and options.penalty_kind != "fused_lasso":
        segments = cut(panel.subject, shown, spans, tuning.SEARCH_SEGMENT * spacing, spacing)
    else:
        segments = Segments(np.arange(len(shown)), panel.subject, np.arange(len(spans)), 0 * spans, spans)
    segments = sampled(segments, panel.subjects, held, tuning.SEARCH_SPLINES * spacing, options.seed)
    rows, whole = segments.rows, segments.start.max(initial=0) == 0
    if options.is_quadratic:  # the optimum is the same under either method, and `als` finds it sooner
        options = options._replace(method="als", tol=2e-4, max_iter=30)
    loss = options.loss or (lambda fitted, value: (value - fitted) ** 2)

    @functools.lru_cache(2)
    def data(*rungs: int) -> tuple[Basis, np.ndarray, Observations, list[sums.Piece]]:
        basis = basis_at(*rungs)
        basis = basis._replace(clamp=None) if isinstance(basis, Splines) and not whole else basis
        sizes = basis.sizes(segments.spans)
        position = (shown[rows] - segments.start[segments.segment]) / basis.spacing
        points = Observations(segments.segment, panel.signal[rows], position, z[rows])
        pieces = sums.prepare(points.where(~held[rows]), sizes, basis, n_signals, max_rank, options)
        return basis, sizes, points, pieces

    @functools.cache
    def error(penalty: int, n_basis: int, length_scale: int, rank: int) -> float:
        basis, sizes, points, pieces = data(n_basis, length_scale)
        weight = _penalty(points, sizes, penalty)
        if options.penalty is not None:
            weight *= options.penalty / _penalty(points, basis.sizes(spans) / share, penalty)
        draws = solvers.jitter(options.seed, n_signals, rank, max_rank)
        loadings, weights, _ = solvers.solve(pieces, draws, options._replace(penalty=weight))
        test = points.where(held[rows])
        with float64():
            return float(loss(curves.fitted(loadings, weights, basis, test), test.value).sum())

    return error
