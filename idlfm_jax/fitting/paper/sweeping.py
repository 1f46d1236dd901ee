"""Candidates of `als` or `agd`, fitted and scored as one compiled, vmapped program."""

import numpy as np
import pandas as pd

from idlfm_jax import core
from idlfm_jax.fitting import batching
from idlfm_jax.fitting.devices import compiled, each, fetch
from idlfm_jax.fitting.options import Options
from idlfm_jax.fitting.paper import solvers
from idlfm_jax.fitting.paper.estimate import paper_frame
from idlfm_jax.fitting.paper.tuning import tune
from idlfm_jax.tables.curves import Points
from idlfm_jax.tables.panel import Panel

_sweep = compiled(core.sweep, "method", "max_iter", "optimizer", "alternate")


def completed(train: Panel, target: int | None, options: Options) -> Options:
    """Options with a rank, a penalty and a number of splines."""
    if None not in (options.rank, options.penalty, options.n_basis):
        return options
    design = np.zeros((len(train.subjects), 0))
    placed = paper_frame(train, design, target, options).place(train, design)
    options, splines = tune(train, design, placed, target, options)
    return options._replace(n_basis=int(splines.sizes(placed.clocks.spans).max()))


def scores(
    table: pd.DataFrame,
    train: Panel,
    held: Panel,
    target: int | None,
    options: Options,
    rank: int,
    chunk_size: int | None,
) -> core.Scores:
    """Every candidate's scores on one fold. The scales and clocks come from `train` alone."""
    design, n_signals = np.zeros((len(train.subjects), 0)), len(train.signals)
    placed = paper_frame(train, design, target, options).place(train, design)
    splines = placed.frame.splines
    batch = batching.whole(placed.sizes, n_signals, splines.degree)
    floats = len(batch.sizes) * batch.length * (rank**2 + n_signals) * (splines.degree + 1)
    batching.check_size(np.array([len(batch.sizes) * batch.length]), rank**2 * (splines.degree + 1), 1)
    _, moments, matrix = solvers.piece(placed.points, batch, len(batch.sizes), splines, n_signals, options)
    points = Points(
        held.subject, held.signal, placed.held(held.subject, held.time), placed.scales.standardize(held)
    )
    test, units = batching.moments(points, batch, splines, n_signals), placed.scales.scale**2
    test = test._replace(
        gram=test.gram * units[..., None, None],
        cross=test.cross * units[..., None],
        squares=test.squares * units,
    )

    candidates = core.Candidates(
        np.array(
            [
                solvers.jitter(seed, n_signals, r, rank)
                for seed, r in zip(table.seed, table["rank"], strict=True)
            ]
        ),
        table["rank"].to_numpy(int),
        table.penalty.to_numpy(float),
        None if options.step_size is None else table.step_size.to_numpy(float),
    )
    size, (tol, max_iter) = (
        chunk_size or int(np.clip(batching.BATCH_FLOATS // 8 // floats, 1, 8)),
        options.stopping,
    )
    how = {
        "method": options.method,
        "max_iter": max_iter,
        "optimizer": options.optimizer,
        "alternate": bool(options.alternate),
    }

    def one(start: int) -> core.Scores:
        # The last chunk repeats a candidate, so that all chunks share one compilation.
        rows = np.arange(start, start + size).clip(max=len(table) - 1)
        chunk = core.Candidates(*(None if x is None else x[rows] for x in candidates))
        found = fetch(
            _sweep(chunk, moments, test, tol, matrix, solvers.penalty_function(options, matrix), **how)
        )
        return core.Scores(*(x[: len(table) - start] for x in found))

    first = one(0)  # compile before the threads start
    return core.Scores(*np.concatenate([first, *each(one, range(size, len(table), size))], axis=1))
