"""Choose the knot spacing, scaling, transforms and rank on an excerpt, one change at a time.

Each is judged by the leave-one-out error of the training readings, which the posterior gives exactly.
"""

from typing import NamedTuple

import numpy as np

from idlfm_jax.auto.learning import Lanes, learn
from idlfm_jax.auto.smoothing import smooth
from idlfm_jax.core import em, priors
from idlfm_jax.data import lanes, warps
from idlfm_jax.data.frame import Placed, learn_frame
from idlfm_jax.data.lanes import Points, Windows
from idlfm_jax.data.panel import Panel
from idlfm_jax.options import Options, lay_knots, spaced
from idlfm_jax.runtime import processes

WINDOW = 256  # splines
NODES, MASSES = np.polynomial.hermite_e.hermegauss(9)
MASSES = MASSES / MASSES.sum()
_SEARCH_SPLINES = 8000
_TRIAL_STEPS = 10
_MAX_RANK = 12


class Choice(NamedTuple):
    """A way to place the data, a model fitted to it, and how well it does."""

    placed: Placed
    state: em.State
    free: np.ndarray  # which loadings may be non-zero
    errors: np.ndarray  # squared leave-one-out errors, untransformed
    loss: float  # the negative log likelihood of the untransformed readings


def windows_of(placed: Placed) -> Windows:
    """All readings, in windows of one shape."""
    spacing, degree, _ = placed.frame.splines
    points = placed.points
    return lanes.cut(
        points.lane, points.position * spacing, placed.clocks.spans, (WINDOW - degree) * spacing, spacing
    )


def affordable(placed: Placed, n_splines: int) -> float:
    """`n_splines`, or fewer where many signals put over twenty readings on each."""
    n_readings, size = processes.total((len(placed.points.value), placed.sizes.sum()))
    return float(n_splines * np.clip(20 * size / n_readings, 0.1, 1))


def excerpt(panel: Panel, placed: Placed, wanted: int | None, n_splines: int, seed: int) -> Windows:
    """Random windows with readings of the `wanted` signal. Learning from these bounds its cost."""
    rows = np.ones(len(panel.signal), bool) if wanted is None else panel.signal == wanted
    return lanes.excerpt(
        windows_of(placed),
        panel.subjects,
        rows,
        affordable(placed, n_splines) * placed.frame.splines.spacing,
        seed,
    )


def as_lanes(placed: Placed, windows: Windows, values: np.ndarray | None = None) -> Lanes:
    """The windows' readings, or other `values` in their place."""
    splines, points = placed.frame.splines, placed.points.where(windows.rows)
    position = points.position - windows.start[windows.lane] / splines.spacing
    points = Points(
        windows.lane, points.signal, position, points.value if values is None else values[windows.rows]
    )
    return Lanes(points, splines.sizes(windows.spans), splines, placed.scales.centre.shape[1])


def search(panel: Panel, design: np.ndarray, target: int | None, options: Options) -> Choice:
    """Start from the plainest setting at the finest spacing, and keep each change that lowers the error."""
    rule, clocks, splines = lay_knots(panel, target, options)
    skewed = warps.no_warps(len(panel.signals)) if options.transform is False else warps.unskewing(panel)
    plain = skewed if options.transform else warps.no_warps(len(panel.signals))
    mode = "signal" if options.standardize is False else "subject"
    placed = learn_frame(panel, design, rule, splines, plain, mode).place(panel, design, clocks)
    windows = excerpt(panel, placed, target, _SEARCH_SPLINES, options.seed)
    units, steps = placed.scales.scale, min(_TRIAL_STEPS, options.stopping[1])
    if options.transform:
        untransformed = learn_frame(panel, design, rule, splines, warps.no_warps(len(panel.signals)), mode)
        units = untransformed.place(panel, design, clocks).scales.scale

    judged = windows.rows if target is None else windows.rows[panel.signal[windows.rows] == target]
    truth, sample = panel.where(judged), panel.where(windows.rows)

    def fitted(placed: Placed, state: em.State, free: np.ndarray) -> Choice:
        data = as_lanes(placed, windows)
        state, history, _ = learn(data, state, free, 5e-4, steps)
        stretch = (
            placed.frame.warps.slope(sample.signal, sample.value)
            / placed.scales.scale[sample.subject, sample.signal]
        )
        errors = (_left_out(truth, placed, data, state, target) - truth.value) / units[
            truth.subject, truth.signal
        ]
        return Choice(placed, state, free, errors**2, history[-1] - processes.total(np.log(stretch).sum()))

    def reframed(best: Choice, **changes: object) -> Choice:
        frame = best.placed.frame
        setting: dict = {"splines": frame.splines, "warps": frame.warps, "mode": frame.scaling.mode} | changes
        placed = learn_frame(panel, design, rule, **setting).place(panel, design, clocks)
        state = _stretched(best.state, placed.frame.splines.spacing / frame.splines.spacing)
        return fitted(placed, state, best.free)

    def started(placed: Placed, rank: int | None) -> Choice:
        # The first steps are the long ones, and a quarter of the windows shows the way.
        state, free = _start(as_lanes(placed, windows), usable, target, rank, options.seed)
        few = as_lanes(placed, lanes.excerpt(windows, panel.subjects, wanted, quarter, options.seed))
        state = learn(few, state, free, 1e-3, 2 * steps).state
        return fitted(placed, state._replace(noise=np.where(few.counts() < 20, 0.5, state.noise)), free)

    usable = _usable(panel, as_lanes(placed, windows), target)
    wanted, quarter = (
        panel.signal == target if target is not None else panel.signal >= 0,
        _SEARCH_SPLINES / 4 * splines.spacing,
    )
    best = started(placed, options.rank)
    if options.standardize is None:
        rival = reframed(best, mode="centre")
        allowance = 2 * processes.total(len(np.unique(sample.series)))  # for fitting a scale to every series
        if rival.loss < best.loss + allowance or _gain(truth, best, rival) > 0:
            best = rival
    if options.transform is None and (skewed.power != 1).any():
        rival = reframed(best, warps=skewed)
        if rival.loss < best.loss and _gain(truth, rival, best) <= 0:
            best = rival
    if options.transform is None and target is not None and skewed.power[target] != 1:
        base, plainest = best.placed.frame.warps.power, best
        for power in (p for p in warps.POWERS if p != base[target]):
            rival = reframed(
                best, warps=skewed._replace(power=np.where(np.arange(len(base)) == target, power, base))
            )
            # The square root wins a tie with the logarithm, whose inverse magnifies errors in long gaps.
            tied = (base[target], power) == (0, 0.5) and _gain(truth, rival, best) <= 0
            if tied or (
                _gain(truth, best, rival) > 0 and (power > base[target] or rival.loss < plainest.loss)
            ):
                best = rival
    for _ in range(5 if options.n_basis is None else 0):
        rival = reframed(best, splines=spaced(rule, 2 * best.placed.frame.splines.spacing, options))
        # Coarser knots are cheaper, so they win a tie.
        if processes.largest(rival.placed.sizes.max()) < 16 or _gain(truth, rival, best, sure=False) > 0.002:
            break
        best = rival
    while (
        options.rank is None
        and _crowded(best)
        and (rank := len(best.state.dynamics) + 3) <= min(_MAX_RANK, usable.sum() + 2)
    ):
        rival = started(best.placed, rank)
        if _gain(truth, best, rival) < 0.02:
            break
        best = rival
    return best


def _gain(truth: Panel, old: Choice, new: Choice, sure: bool = True) -> float:
    """The share of the error that `new` saves, averaged over signals; if `sure`, less one standard error."""
    sums, counts = truth.signal_sums(old.errors + new.errors), truth.signal_sums()
    saved = (old.errors - new.errors) / (sums / np.maximum(2 * counts, 1) + 1e-6)[truth.signal]
    first, second = processes.total((saved.sum(), (saved**2).sum()))
    return float((first - sure * np.sqrt(second)) / counts.sum())


def _crowded(choice: Choice) -> bool:
    """Whether every shared factor matters to at least two signals, so that more factors might too."""
    loadings, noise, _ = choice.state
    shares = np.sort(loadings**2 / noise[:, None], axis=0)[-2:, choice.free.sum(0) > 1]
    return bool(shares.size and shares.min() > 0.1)


def prune(data: Lanes, state: em.State, free: np.ndarray) -> tuple[em.State, np.ndarray]:
    """Drop the weakest factors while the Bayesian information criterion allows, and sort the rest by size."""
    counts, run = data.counts(), learn(data, state, free, 0, 1)
    while (alive := np.flatnonzero(free.any(0))).size > 1:
        loadings, noise, dynamics = run.state
        # A factor counts for more when it is strong against the noise, and when it is slow.
        strength = (counts @ np.log1p(loadings**2 / noise[:, None])) / np.sqrt(
            np.prod(1 - dynamics**2, axis=1) + 0.01
        )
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


def initial_dynamics(first_lags: np.ndarray, degree: int) -> np.ndarray:
    """First-order priors with these lag-one correlations."""
    return np.pad(first_lags[:, None], ((0, 0), (0, degree - 1)))


def _usable(panel: Panel, data: Lanes, target: int | None) -> np.ndarray:
    """The signals that vary within subjects, and have enough readings to learn their loadings."""
    changes = (np.diff(panel.value) != 0) & (np.diff(panel.series) == 0)
    varies = processes.total(np.bincount(panel.signal[1:], changes, len(panel.signals))) > 0
    counts = data.counts()
    return (
        varies
        & (counts >= 4)
        & ((counts >= min(100, counts.max() / 10)) | (np.arange(len(counts)) == target))
    )


def _start(
    data: Lanes, usable: np.ndarray, target: int | None, rank: int | None, seed: int
) -> tuple[em.State, np.ndarray]:
    """Shared factors along the principal directions, each at its own time scale, and two for the target alone."""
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


def _stretched(state: em.State, ratio: float) -> em.State:
    """The state for knots `ratio` times as far apart, with the same poles in time."""
    if abs(ratio - 1) < 1e-9:
        return state
    dynamics = np.zeros(state.dynamics.shape)
    for row, partials in zip(dynamics, np.asarray(state.dynamics), strict=True):
        taps = np.ones(1)
        for partial in partials:
            taps = np.r_[taps, 0] - partial * np.r_[0, taps[::-1]]
        taps = np.poly(np.roots(taps) ** round(ratio)).real
        for lag in range(len(partials), 0, -1):
            row[lag - 1] = np.clip(-taps[lag], -0.9999, 0.9999)
            taps = (taps + row[lag - 1] * taps[::-1])[:-1] / (1 - row[lag - 1] ** 2)
    return state._replace(dynamics=dynamics.clip(*priors.bounds(dynamics.shape[1])))


def _left_out(truth: Panel, placed: Placed, data: Lanes, state: em.State, target: int | None) -> np.ndarray:
    """The prediction of each reading of the target (or of any signal) from all others, in the user's units."""
    points = data.points if target is None else data.points.where(data.points.signal == target)
    mean, variance, _ = smooth(state, data, points)
    noise = np.asarray(state.noise)[points.signal]
    kept = np.maximum(1 - variance / noise, 1e-6)
    z = points.value - (points.value - mean) / kept + np.sqrt(noise / kept) * NODES[:, None]
    return MASSES @ placed.restore(truth.subject, truth.signal, z)
