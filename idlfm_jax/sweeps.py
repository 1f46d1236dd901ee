"""`sweep`: a grid of hyperparameters as one compiled, vmapped program."""

import itertools
import numbers
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from idlfm_jax import core
from idlfm_jax.fits import target_code
from idlfm_jax.fitting import batching, processes
from idlfm_jax.fitting.devices import compiled, each, fetch
from idlfm_jax.fitting.options import Options
from idlfm_jax.fitting.paper import solvers
from idlfm_jax.fitting.paper.estimate import paper_frame
from idlfm_jax.fitting.paper.tuning import tune
from idlfm_jax.fitting.progress import showing, stage
from idlfm_jax.tables import splits
from idlfm_jax.tables.curves import Points
from idlfm_jax.tables.panel import Panel, to_panel

if TYPE_CHECKING:
    import optax

_sweep = compiled(core.sweep, "method", "max_iter", "optimizer", "alternate")


@processes.alone()
def sweep(
    data: pd.DataFrame | np.ndarray,
    *,
    times: Any = None,
    target: Any = None,
    method: str = "als",
    rank: Any = None,
    penalty: Any = None,
    step_size: Any = None,
    seed: Any = 0,
    validation: Any = "random",
    holdout: float = 0.2,
    split_seed: int = 0,
    staged: bool = False,
    chunk_size: int | None = None,
    n_basis: int | None = None,
    degree: int | None = None,
    time_range: tuple | None = None,
    standardize: bool | None = None,
    penalty_kind: str | Callable | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    alternate: bool | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit every combination of `rank`, `penalty`, `step_size` and `seed`, each a number or a list.

    Returns a row per candidate: its hyperparameters, `validation_mse` (in the user's units; infinite
    if it diverged), `loss`, `status`, `n_iter` and `n_basis`. Each row matches `fit` on the readings
    that were not held out. A rank, penalty or n_basis that is left out is chosen as `fit` would.
    Other arguments are those of `fit`, except:

    Args:
        validation: What to hold out of the target (of every signal, without one): "random"
            readings, "blocks" of 24 sampling periods, or a number of folds, whose results are pooled.
            Or the held-out readings themselves: a long table, or a boolean mask of `data`'s rows.
        holdout: The share that "random" and "blocks" hold out.
        split_seed: Fixes the split.
        staged: The paper's search: first the penalty, at the middle rank and step size, then rank
            and step size at the best penalty. Adds the column `stage`.
        chunk_size: How many candidates run at once. By default, as many as fit in a cache-sized budget.
    """
    if method not in ("als", "agd"):
        raise ValueError(f"A sweep runs method 'als' or 'agd', not {method!r}; 'auto' tunes itself.")
    if chunk_size is not None and not (isinstance(chunk_size, numbers.Integral) and chunk_size > 0):
        raise ValueError(f"chunk_size must be a positive whole number, not {chunk_size!r}.")
    options = Options(
        method,
        n_basis=n_basis,
        degree=degree,
        time_range=time_range,
        standardize=standardize,
        penalty_kind=penalty_kind,
        optimizer=optimizer,
        alternate=alternate,
        tol=tol,
        max_iter=max_iter,
    )
    grid = _grid(options, rank=rank, penalty=penalty, step_size=step_size, seed=seed)
    panel = to_panel(data, times)
    code = target_code(panel, target)
    folds = splits.folds(data, panel, code, validation, holdout, split_seed)
    with showing(progress):
        options = _completed(folds[0][0], code, options._replace(**_middle(grid)))
        grid = {
            name: [getattr(options, name)] if values == [None] else values for name, values in grid.items()
        }
        stage("sweeping")
        width = max(grid["rank"])

        def run(grid: dict[str, list]) -> pd.DataFrame:
            table = pd.DataFrame(list(itertools.product(*grid.values())), columns=list(grid))
            results = [list(_scores(table, *fold, code, options, width, chunk_size)) for fold in folds]
            table = table.assign(
                **_pooled(results, [len(held.value) for _, held in folds]), n_basis=options.n_basis
            )
            return table.drop(columns="step_size") if grid["step_size"] == [None] else table

        if not staged:
            return run(grid)
        first = run({name: [value] for name, value in _middle(grid).items()} | {"penalty": grid["penalty"]})
        second = run(grid | {"penalty": [first.penalty[first.validation_mse.idxmin()]]})
        return pd.concat([first.assign(stage=1), second.assign(stage=2)], ignore_index=True)


def _grid(options: Options, **axes: Any) -> dict[str, list]:
    """Each axis as a list of checked values."""
    grid = {name: np.ravel(np.array(values, object)).tolist() for name, values in axes.items()}
    for name, values in grid.items():
        if not values or (None in values and len(values) > 1):
            raise ValueError(f"{name} must be a number or a non-empty list of numbers; got {axes[name]!r}.")
        for value in values:
            options._replace(**{name: value}).checked()
    return grid


def _middle(grid: dict[str, list]) -> dict[str, Any]:
    return {name: sorted(values)[(len(values) - 1) // 2] for name, values in grid.items()}


def _completed(train: Panel, target: int | None, options: Options) -> Options:
    """Options with a rank, a penalty and a number of splines."""
    if None not in (options.rank, options.penalty, options.n_basis):
        return options
    design = np.zeros((len(train.subjects), 0))
    placed = paper_frame(train, design, target, options).place(train, design)
    options, splines = tune(train, design, placed, target, options)
    return options._replace(n_basis=int(splines.sizes(placed.clocks.spans).max()))


def _scores(
    table: pd.DataFrame,
    train: Panel,
    held: Panel,
    target: int | None,
    options: Options,
    rank: int,
    chunk_size: int | None,
) -> Iterator[core.Scores]:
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
        scores = fetch(
            _sweep(chunk, moments, test, tol, matrix, solvers.penalty_function(options, matrix), **how)
        )
        return core.Scores(*(x[: len(table) - start] for x in scores))

    yield one(0)  # compile before the threads start
    yield from each(one, range(size, len(table), size))


def _pooled(results: list[list[core.Scores]], counts: list[int]) -> dict[str, Any]:
    """The columns of the result, over folds: the mean error and loss, the worst status and the most steps."""
    error, loss, status, n_iter = np.array([np.concatenate(chunks, axis=1) for chunks in results]).swapaxes(
        0, 1
    )
    worst = np.where((status == core.Status.DIVERGED).any(0), core.Status.DIVERGED, status.min(0))
    return {
        "validation_mse": np.average(error, axis=0, weights=counts),
        "loss": loss.mean(0),
        "status": [core.Status(int(code)).label for code in worst],
        "n_iter": n_iter.max(0).astype(int),
    }
