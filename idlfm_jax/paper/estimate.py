"""Fit, extend and evaluate the paper's estimator."""

import warnings

import numpy as np

from idlfm_jax.core.loop import Status
from idlfm_jax.options import PENALTY_KINDS, Options
from idlfm_jax.paper import bases, solvers, sums
from idlfm_jax.paper.search import tune
from idlfm_jax.record import Individual, Penalized, Record
from idlfm_jax.runtime import progress
from idlfm_jax.runtime.devices import one_blas_thread
from idlfm_jax.tables import curves
from idlfm_jax.tables.frame import Frame, Standardized
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.scales import learn_rule

DIVERGED = "Gradient descent diverged: lower step_size (or the optimizer's learning rate), or leave it out."


def paper_frame(panel: Panel, design: np.ndarray, target: int | None, options: Options) -> Frame:
    """The user's basis or the finest, and standardization as in the paper's section 6."""
    rule, basis = bases.lay(panel, target, options)
    mode = "none" if options.standardize is False else "paper"
    return Frame(rule, basis, learn_rule(panel, design, mode))


@one_blas_thread()
def choose(
    subsample: Panel, design: np.ndarray, target: int | None, options: Options, share: float = 1
) -> tuple[Frame, Options]:
    """The frame, and options with a rank and a penalty, from a subsample with this share of all readings."""
    frame = paper_frame(subsample, design, target, options)
    if options.left_open:
        options, basis = tune(subsample, design, frame.standardize(subsample, design), target, options, share)
        frame = frame._replace(basis=basis)
    return frame, options


@one_blas_thread()
def fit(
    panel: Panel, design: np.ndarray, target: int | None, frame: Frame, options: Options, init: Record | None
) -> Record:
    """Minimize the loss on the readings of all processes."""
    standardized, begin = frame.standardize(panel, design), None
    if init:
        options = _inherit(options, init)
        known = dict(zip(init.panel.subjects, init.weights, strict=True))
        weights = tuple(known.get(label, np.zeros((init.loadings.shape[1], 1))) for label in panel.subjects)
        begin = solvers.Start(init.loadings, weights)

    progress.stage("fitting")
    rank, n_signals = int(options.rank or 0), len(panel.signals)
    pieces = _pieces(panel, standardized, rank, options)
    draws = solvers.jitter(options.seed, n_signals, solvers.live_rank(rank, n_signals, options), rank)
    loadings, weights, trace = solvers.solve(pieces, draws, options, begin, together=True)
    status = Status(int(trace.status))
    if status == Status.DIVERGED:
        advice = (
            DIVERGED
            if options.method == "agd"
            else "The solve broke down: raise the penalty, or standardize."
        )
        warnings.warn(advice, RuntimeWarning, stacklevel=4)
    kind = "custom" if callable(options.penalty_kind) else options.penalty_kind or "ridge"
    shared = Penalized(loadings, float(options.penalty or 0), kind, options.loss)
    history = np.asarray(trace.history[: trace.n_iter])
    return Record(
        options.method,
        panel,
        design,
        target,
        frame,
        shared,
        tuple(map(Individual, weights)),
        history,
        status.label,
    )


@one_blas_thread()
def individuals(record: Record) -> tuple[Individual, ...]:
    """The weights of the record's subjects, given the shared loadings."""
    options = _inherit(Options(record.method), record)
    if options.compares_subjects:
        raise ValueError(
            "The fused lasso ties all subjects together, so none can be solved alone. "
            "Call fit(all_readings, init=model) instead."
        )
    standardized = record.frame.standardize(record.panel, record.design)
    pieces = _pieces(record.panel, standardized, record.loadings.shape[1], options)
    return tuple(map(Individual, solvers.weights_given(pieces, record.loadings, options)))


def mean(record: Record, at: Panel, extend: bool) -> np.ndarray:
    """The fitted curves, which past their range hold the edge value or `extend` the last polynomial."""
    standardized = record.frame.standardize(record.panel, record.design)
    position = (standardized.position if extend else standardized.held)(at.subject, at.time)
    with np.errstate(over="ignore", invalid="ignore"):
        points = curves.Observations(at.subject, at.signal, position, at.value)
        z = curves.fitted(record.loadings, record.weights, record.frame.basis, points)
        values = standardized.restore(at.subject, at.signal, z)
    if not np.isfinite(values).all():
        raise ValueError(
            "The extended polynomial overflows this far from the readings; leave out extend=True."
        )
    return values


def _pieces(panel: Panel, standardized: Standardized, rank: int, options: Options) -> list[sums.Piece]:
    """Even splines grow with a record. Another basis keeps the range that it was laid on."""
    points, basis = standardized.points, standardized.frame.basis
    if not isinstance(basis, curves.Splines):
        held = standardized.held(panel.subject, panel.time)
        if (outside := abs(held - points.position) > 1e-6).any():
            warnings.warn(
                f"{outside.sum()} reading(s) lie beyond the basis and count as read at its edge, such as "
                f"{panel.describe(int(outside.argmax()))}. Fit with a time_range that holds them.",
                stacklevel=5,
            )
        points = points._replace(position=held)
    return sums.prepare(points, standardized.sizes, basis, len(panel.signals), rank, options)


def _inherit(options: Options, record: Record) -> Options:
    """Options with the record's rank, and its penalty and loss unless they have their own."""
    assert isinstance(record.shared, Penalized)
    _, penalty, kind, loss = record.shared
    if options.penalty_kind is None and kind not in PENALTY_KINDS:
        raise ValueError(
            "A model does not keep a custom penalty function. Call "
            "fit(all_readings, init=model, penalty_kind=your_function) instead."
        )
    return options._replace(
        rank=record.loadings.shape[1],
        penalty=penalty if options.penalty is None else options.penalty,
        penalty_kind=options.penalty_kind or kind,
        loss=options.loss or loss,
    ).checked()
