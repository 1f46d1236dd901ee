"""Drive `core.als` and `core.agd` over batches of subjects."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax.tree_util import Partial

from idlfm_jax.core import agd, als, extrapolation, loop
from idlfm_jax.core.moments import Moments
from idlfm_jax.core.objective import summed_loss
from idlfm_jax.core.spectral import signal_products, spectral_loadings
from idlfm_jax.options import Options
from idlfm_jax.paper.sums import Piece, penalty_function
from idlfm_jax.runtime import processes, progress
from idlfm_jax.runtime.devices import add_up, compiled, each, fetch, has_slope

_BURST_FLOATS = 2**24  # work between two looks at Ctrl-C
_LBFGS = optax.lbfgs()


class Start(NamedTuple):
    """Where an earlier run left off."""

    loadings: np.ndarray
    weights: tuple[np.ndarray, ...]


class Solution(NamedTuple):
    """The end of a run."""

    loadings: np.ndarray
    weights: tuple[np.ndarray, ...]  # (rank, size) per segment
    trace: loop.Trace


def jitter(seed: int, n_signals: int, rank: int, max_rank: int | None = None) -> np.ndarray:
    """Normal draws whose first columns do not depend on the rank, padded with switched-off columns."""
    draws = np.random.default_rng(seed).normal(size=(rank, n_signals)).T
    return np.pad(draws, ((0, 0), (0, (max_rank or rank) - rank)))


def live_rank(rank: Any, n_signals: int, options: Options) -> Any:
    """How many factors are switched on. A step of `als` leaves no more of them than there are signals."""
    return np.minimum(rank, n_signals) if options.method == "als" else rank


def descent(options: Options, piece: Piece) -> dict[str, Any]:
    """The keywords of `agd.step`. A user's loss has no known curvature, so L-BFGS finds its steps."""
    searched = options.loss and options.step_size is None
    return {
        "penalty_fn": penalty_function(options, piece),
        "error_fn": options.loss and Partial(summed_loss, Partial(options.loss), piece.readings),
        "optimizer": options.optimizer or (_LBFGS if searched else None),
        "alternate": bool(options.alternate),
    }


def solve(
    pieces: list[Piece],
    draws: np.ndarray,
    options: Options,
    begin: Start | None = None,
    *,
    together: bool = False,
) -> Solution:
    """Minimize the loss, from the spectral start with jitter `draws` or from an earlier solution.

    With `together`, the loss is that of the subjects of all processes.
    """
    together &= processes.count() > 1
    total = processes.total if together else lambda sums: sums
    if options.method == "agd":
        return descend(pieces[0], draws, options, begin)
    if begin is None:
        products = total(add_up(each(lambda p: fetch(_products(p.moments)), pieces)))
    loadings = fetch(_spectral(products, draws)) if begin is None else begin.loadings
    (tol, max_iter), penalty = options.stopping, float(options.penalty or 0)
    course, (batch, moments, matrix, _) = fetch(_set_out(loadings)), pieces[0]

    if len(pieces) == 1 and not together:
        fit = als.State(loadings, np.zeros((batch.width, loadings.shape[1], batch.length)))
        resume = functools.partial(_resume_als, moments, penalty, matrix, tol)
        step_floats = moments.gram.size * loadings.shape[1]
        (fit, _), trace = _in_bursts(resume, extrapolation.State(fit, course), max_iter, step_floats)
        return Solution(np.asarray(fit.loadings), _unpad(pieces, [np.asarray(fit.weights)]), trace)

    # Only the small sums cross between batches and processes, so the loop runs on the host.
    trace = _start(max_iter)
    while trace.status == loop.Status.OUT_OF_ITERATIONS and trace.n_iter < max_iter:
        solved, sums = zip(*_solve_pieces(pieces, np.asarray(course.start), penalty), strict=True)
        loadings, mixing, loss = fetch(_solve_shared(*total(add_up(sums)), penalty))
        course, kept = fetch(_steer(course, loadings, loss, tol))
        if kept:
            weights = [mixing @ w for w in solved]
        trace = fetch(_record(trace, course.loss, tol, ~kept))
    return Solution(np.asarray(course.loadings), _unpad(pieces, weights), trace)


def begun(piece: Piece, draws: np.ndarray, how: dict[str, Any], begin: Start | None = None) -> agd.State:
    """The state that a `descent` starts from."""
    batch, moments, *_ = piece
    if begin is None:
        state = _init_agd(moments, draws, **how)
    else:
        afresh = {name: value for name, value in how.items() if name != "error_fn"}
        state = _restart_agd(begin.loadings, batch.spread(begin.weights), **afresh)
    if how["error_fn"] and not has_slope(how["error_fn"], *state[:2]):
        raise ValueError(
            "The loss, or its gradient, is not finite where the fit starts. It must be finite at fitted "
            "values of zero. Unless standardize=False, it sees standardized values, some of them negative."
        )
    return state


def descend(
    piece: Piece, draws: np.ndarray, options: Options, begin: Start | None = None, *, hold: bool = False
) -> Solution:
    """Run gradient descent. With `hold`, on the weights alone."""
    how, (tol, max_iter) = descent(options, piece), options.stopping
    state = begun(piece, draws, how, begin)
    step_size = None if options.step_size is None else float(options.step_size)
    resume = functools.partial(
        _resume_agd, piece.moments, float(options.penalty or 0), step_size, tol, hold=hold, **how
    )
    state, trace = _in_bursts(resume, state, max_iter, sum(x.size for x in jax.tree.leaves(piece[1:])))
    return Solution(np.asarray(state.loadings), _unpad([piece], [np.asarray(state.weights)]), trace)


def weights_given(pieces: list[Piece], loadings: np.ndarray, options: Options) -> tuple[np.ndarray, ...]:
    """The best weights for fixed loadings: exact for a quadratic loss, else by gradient descent."""
    if options.is_quadratic:
        return _unpad(pieces, [w for w, _ in _solve_pieces(pieces, loadings, options.penalty or 0)])
    zeros = tuple(np.zeros((loadings.shape[1], size)) for size in pieces[0].batch.sizes)
    return descend(pieces[0], loadings, options, Start(loadings, zeros), hold=True).weights


def _unpad(pieces: list[Piece], padded: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    found: dict[int, np.ndarray] = {}
    for (batch, *_), weights in zip(pieces, padded, strict=True):
        found.update(zip(batch.segments, batch.gather(weights), strict=True))
    return tuple(found[segment] for segment in range(len(found)))


def _solve_pieces(pieces: list[Piece], loadings: np.ndarray, penalty: float) -> list[Any]:
    return list(each(lambda p: fetch(_solve_subjects(loadings, p.moments, float(penalty), p.matrix)), pieces))


def _start(max_iter: int) -> loop.Trace:
    return fetch(_empty_trace(max_iter))


def _in_bursts(resume: Callable, state: Any, max_iter: int, step_floats: int) -> tuple[Any, loop.Trace]:
    """Run the compiled loop, leaving it now and then to show progress and to let Ctrl-C through."""
    trace, burst = _start(max_iter), max(_BURST_FLOATS // step_floats, 1)
    state = fetch(state)
    while trace.status == loop.Status.OUT_OF_ITERATIONS and trace.n_iter < max_iter:
        state, trace = fetch(resume(state, trace, min(int(trace.n_iter) + burst, max_iter)))
        progress.tick()
    return state, trace


def _als_loop(
    moments: Moments, penalty: float, matrix: Any, tol: float, state: Any, trace: Any, until: int
) -> Any:
    return loop.resume(
        lambda s: extrapolation.step(s, moments, penalty, matrix, tol), state, trace, tol, until
    )


def _agd_loop(
    moments: Moments,
    penalty: float,
    step_size: Any,
    tol: float,
    state: Any,
    trace: Any,
    until: int,
    **how: Any,
) -> Any:
    return loop.resume(lambda s: agd.step(s, moments, penalty, step_size, **how), state, trace, tol, until)


_products = compiled(signal_products)
_spectral = compiled(spectral_loadings, light=True)
_solve_subjects = compiled(als.solve_subjects)
_solve_shared = compiled(als.solve_shared, light=True)
_set_out = compiled(extrapolation.set_out, light=True)
_steer = compiled(extrapolation.steer, light=True)
_record = compiled(loop.record, light=True)
_empty_trace = compiled(loop.start, "max_iter", light=True)
_resume_als = compiled(_als_loop)
_init_agd = compiled(agd.init, "optimizer", "alternate")
_restart_agd = compiled(agd.restart, "optimizer", "alternate")
_resume_agd = compiled(_agd_loop, "hold", "optimizer", "alternate")
