"""`sweep`: a grid of hyperparameters, each scored on held-out readings."""

import itertools
import numbers
from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from idlfm_jax import core, seeds
from idlfm_jax.api import arguments
from idlfm_jax.api.fits import target_code
from idlfm_jax.auto import sweeping as auto
from idlfm_jax.options import Options
from idlfm_jax.paper import sweeping as paper
from idlfm_jax.runtime import progress as reporting
from idlfm_jax.tables import sizes, splits
from idlfm_jax.tables.foreign import as_pandas, limits_of

if TYPE_CHECKING:
    import optax


def sweep(
    data: pd.DataFrame | np.ndarray,
    *,
    times: Any = None,
    target: Any = None,
    method: str = "als",
    rank: Any = None,
    penalty: Any = None,
    length_scale: Any = None,
    step_size: Any = None,
    seed: Any = 0,
    validation: Any = "random",
    holdout: float = 0.2,
    split_seed: Any = 0,
    staged: bool = False,
    gradient: bool = False,
    chunk_size: int | None = None,
    basis: str | Callable | None = None,
    knots: Any = None,
    n_basis: int | None = None,
    degree: int | None = None,
    time_range: tuple | None = None,
    standardize: bool | None = None,
    transform: bool | None = None,
    without: Collection[str] | str | None = None,
    penalty_kind: str | Callable | None = None,
    loss: Callable | None = None,
    prior: Callable | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    alternate: bool | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit every combination of the values of `rank`, `penalty`, `length_scale`, `step_size` and `seed`.

    Returns a row per candidate: its hyperparameters, `validation_mse` (in the user's units; infinite
    if it diverged), `loss`, `status`, `n_iter` and `n_basis`. Each row matches `fit` on the readings
    that were not held out. A setting that is left out is chosen as `fit` would. With a `loss`, the column
    `validation_loss` has its mean over the held-out readings, and is the one to choose by.
    Candidates run vmapped, in a program for each rank. Those of "auto" have no penalty; over folds, their
    `rank` and `n_basis` are the first fold's. Other arguments are those of `fit`, except:

    Args:
        validation: What to hold out of the target (of every signal, without one): "random"
            readings, "blocks" of 24 sampling periods, or a number of folds, whose results are pooled.
            Or the held-out readings themselves: a long table, or a boolean mask of `data`'s rows.
        holdout: The share that "random" and "blocks" hold out.
        split_seed: Fixes the split.
        staged: The paper's search: first the penalty, at the middle rank and step size, then rank
            and step size at the best penalty. Adds the column `stage`.
        gradient: For "als", add the derivative of `validation_mse` through each fit, in the columns
            `penalty_gradient` and, for kernels, `length_scale_gradient` (per second, for datetimes).
        chunk_size: How many candidates run at once. By default, as many as fit in a cache-sized budget. For
            "auto" on a CPU that is one to a core. More round differently, which learning can amplify
            until a row differs from its `fit` as by another seed.
    """
    if chunk_size is not None and not (isinstance(chunk_size, numbers.Integral) and chunk_size > 0):
        raise ValueError(f"chunk_size must be a positive whole number, not {chunk_size!r}.")
    seed = [*map(seeds.from_key, seed)] if isinstance(seed, list | tuple) else seeds.from_key(seed)
    axes = dict(rank=rank, penalty=penalty, length_scale=length_scale, step_size=step_size, seed=seed)
    options = arguments.options({name: value for name, value in locals().items() if name not in axes})
    grid = _grid(options, **axes)
    if staged and method == "auto":
        raise ValueError("staged applies to method als or agd: 'auto' has no penalty to search first.")
    if gradient and method != "als":
        raise ValueError(f"gradient applies to method als, whose steps reach the optimum, not to {method!r}.")
    continuous = ("penalty", "length_scale") if basis == "kernel" else ("penalty",)
    slopes = continuous if gradient else ()
    data, validation = as_pandas(data), as_pandas(validation)
    panel, options = arguments.readings(data, times), options._replace(limits=limits_of(data))
    sizes.check_table(panel, method)
    scaled = (options._replace(length_scale=x).in_units(panel.timeline) for x in grid["length_scale"])
    grid["length_scale"] = [x.length_scale for x in scaled]
    code = target_code(panel, target)
    split_seed = seeds.from_key(split_seed)
    folds = splits.folds(data, panel, code, validation, holdout, split_seed, arguments.readings)
    with reporting.showing(progress):
        if method != "auto":
            options = paper.completed(folds[0][0], code, options._replace(**_middle(grid)))
            grid |= {name: [getattr(options, name)] for name, values in grid.items() if values == [None]}
        reporting.stage("sweeping")

        def run(grid: dict[str, list]) -> pd.DataFrame:
            varied = {name: values for name, values in grid.items() if values != [None] or name == "rank"}
            table = pd.DataFrame(list(itertools.product(*varied.values())), columns=list(varied))
            if method == "auto":
                results = [auto.scores(table, *fold, code, options, chunk_size) for fold in folds]
            else:
                results = [paper.scores(table, *fold, code, options, chunk_size, slopes) for fold in folds]
                results[0]["n_basis"] = options.n_basis
            return table.assign(**_pooled(results, [len(held.value) for _, held in folds]))

        if staged:
            first = run({name: [x] for name, x in _middle(grid).items()} | {"penalty": grid["penalty"]})
            best = first.get("validation_loss", first.validation_mse).idxmin()
            second = run(grid | {"penalty": [first.penalty[best]]})
            table = pd.concat([first.assign(stage=1), second.assign(stage=2)], ignore_index=True)
        else:
            table = run(grid)
    if "length_scale" in table:
        table["length_scale"] = panel.timeline.lengths(table["length_scale"])
    return table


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


def _pooled(results: Sequence[pd.DataFrame], counts: list[int]) -> dict[str, Any]:
    """The columns, over folds: the mean errors and loss, the worst status and the most steps."""

    def folds(name: str) -> np.ndarray:
        return np.array([result[name] for result in results])

    def means(pattern: str) -> dict[str, np.ndarray]:
        names = sorted(results[0].filter(regex=pattern), reverse=True)
        return {name: np.average(folds(name), axis=0, weights=counts) for name in names}

    status = folds("status")
    worst = np.where((status == core.Status.DIVERGED).any(0), core.Status.DIVERGED, status.min(0))
    return {
        **means("^validation"),
        "loss": folds("loss").mean(0),
        "status": [core.Status(int(code)).label for code in worst],
        "n_iter": folds("n_iter").max(0).astype(int),
        **results[0].filter(["rank", "n_basis"]),
        **means("gradient$"),
    }
