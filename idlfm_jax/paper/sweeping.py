"""Candidates of `als` or `agd`, fitted and scored by compiled, vmapped programs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.tree_util import Partial

from idlfm_jax import core
from idlfm_jax.core.objective import summed_loss
from idlfm_jax.core.sweeping import fit_candidate
from idlfm_jax.core.types import HostOrDevice
from idlfm_jax.options import Options
from idlfm_jax.paper import solvers, sums
from idlfm_jax.paper.estimate import paper_frame
from idlfm_jax.paper.search import tune
from idlfm_jax.runtime import batching
from idlfm_jax.runtime.devices import compiled, each, fetch, one_blas_thread, put
from idlfm_jax.tables.bases import Kernels
from idlfm_jax.tables.curves import Observations
from idlfm_jax.tables.panel import Panel

_CHEAP_PADDING = 2**17  # in splines x rank^2 x candidates: far less time than a compilation


class _Fold(NamedTuple):
    """What all candidates of a fold are fitted to, and scored on."""

    moments: core.Moments
    matrix: jax.Array | None
    penalty_fn: Partial
    loss_fn: Partial | None
    train: core.Readings | None  # for a loss, or for kernels
    held: core.Readings
    units: HostOrDevice  # the scale of each held-out reading, and zero for padding
    positions: HostOrDevice | None = None  # for kernels; the readings' `basis` is then an index into them
    spacing: float = 1.0


class _Chunk(NamedTuple):
    """Candidates that run at once, padded to `size` candidates of this rank."""

    rows: pd.DataFrame
    size: int
    rank: int
    first: bool  # of its program


@one_blas_thread()
def completed(train: Panel, target: int | None, options: Options) -> Options:
    """Options with nothing `left_open`, and with the size of the basis."""
    if not options.left_open and options.n_basis:
        return options
    design = np.zeros((len(train.subjects), 0))
    standardized = paper_frame(train, design, target, options).standardize(train, design)
    basis = standardized.frame.basis
    if options.left_open:
        options, basis = tune(train, design, standardized, target, options)
    return options._replace(
        n_basis=int(basis.sizes(standardized.clocks.spans).max()),
        length_scale=basis.length_scale if isinstance(basis, Kernels) else None,
    )


@one_blas_thread()
def scores(
    table: pd.DataFrame,
    train: Panel,
    held: Panel,
    target: int | None,
    options: Options,
    chunk_size: int | None,
    slopes: tuple[str, ...],
) -> pd.DataFrame:
    """Every candidate's scores on one fold, with its validation error's slopes in these hyperparameters."""
    fold, how = _fold(train, held, target, options)
    n_signals, (tol, max_iter) = len(train.signals), options.stopping
    table = table.assign(rank=solvers.live_rank(table["rank"], n_signals, options))
    how |= {"method": options.method, "max_iter": max_iter, "slopes": slopes}
    continuous = [name for name in ("penalty", "step_size", "length_scale") if name in table]

    def run(chunk: _Chunk) -> pd.DataFrame:
        # A short chunk repeats its last candidate, so that it needs no compilation of its own.
        rows = chunk.rows.iloc[np.arange(chunk.size).clip(max=len(chunk.rows) - 1)]
        ranks = rows["rank"].to_numpy(int)
        draws = [
            solvers.jitter(seed, n_signals, r, chunk.rank) for seed, r in zip(rows.seed, ranks, strict=True)
        ]
        values = {name: rows[name].to_numpy(float) for name in continuous}
        found = fetch(_program(np.array(draws), ranks, values, fold, tol, **how))
        return rows.assign(**found)[: len(chunk.rows)]

    chunks = _chunks(table.drop_duplicates(), fold.moments.gram.shape, chunk_size)
    return table.merge(pd.concat(each(run, chunks)), how="left", on=list(table)).drop(columns=list(table))


def _fold(train: Panel, held: Panel, target: int | None, options: Options) -> tuple[_Fold, dict[str, Any]]:
    """The fold, and the program's static arguments. Only `train` sets scales and clocks."""
    design, n_signals = np.zeros((len(train.subjects), 0)), len(train.signals)
    standardized = paper_frame(train, design, target, options).standardize(train, design)
    basis, points, scales = standardized.frame.basis, standardized.points, standardized.scales
    batch = sums.one_batch(standardized.sizes, n_signals, basis.degree, options)
    test = Observations(
        held.subject, held.signal, standardized.held(held.subject, held.time), scales.standardize(held)
    )
    piece = sums.piece(points, batch, len(standardized.sizes), basis, n_signals, options)
    descent = solvers.descent(options, piece)
    if options.loss:  # or a loss that no candidate can start from would pass for divergence
        solvers.begun(piece, solvers.jitter(options.seed, n_signals, options.rank or 1), descent)
    fold = _Fold(
        piece.moments,
        piece.matrix,
        descent["penalty_fn"],
        Partial(options.loss) if options.loss else None,
        piece.readings,
        sums.padded(sums.batch_readings(test, batch, basis), batch),
        put(batching.lengthened(scales.scale[held.subject, held.signal])),
    )
    how = {"optimizer": descent["optimizer"], "alternate": descent["alternate"]}
    if not isinstance(basis, Kernels):
        return fold, how
    batching.check_readings(len(points.value), basis.size)
    positions = np.unique(np.r_[points.position, test.position])
    both = (
        core.Readings(x.segment, x.signal, positions.searchsorted(x.position), x.value)
        for x in (points, test)
    )
    indexed, scored = (sums.padded(x, batch) for x in both)
    fold = fold._replace(
        train=indexed, held=scored, positions=batching.lengthened(positions), spacing=basis.spacing
    )
    return fold, how


def _with_length_scale(fold: _Fold, length_scale: jax.Array) -> _Fold:
    """The fold on kernels of a traced length scale."""
    n_subjects, n_signals, size = fold.moments.cross.shape
    kernels = Kernels(fold.spacing, size, 0.0, size - 1.0, length_scale)
    values = kernels.values(fold.positions)
    assert fold.train
    train, held = (x._replace(basis=values[x.basis]) for x in (fold.train, fold.held))
    fold = fold._replace(
        moments=core.compute_moments(train, n_subjects, n_signals, size), train=train, held=held
    )
    if fold.matrix is None:
        return fold
    matrix = sums.global_roughness(kernels, n_subjects)
    return fold._replace(matrix=matrix, penalty_fn=Partial(core.penalties.quadratic, matrix=matrix))


def _scores(
    draws: jax.Array, rank: jax.Array, values: dict, fold: _Fold, tol: float, **how: Any
) -> dict[str, jax.Array]:
    """Of one candidate. If it diverged, its validation errors are infinite."""
    fold = fold if fold.positions is None else _with_length_scale(fold, values["length_scale"])
    candidate = core.Candidates(draws, rank, values["penalty"], values.get("step_size"))
    error_fn = fold.loss_fn and Partial(summed_loss, fold.loss_fn, fold.train)
    state, trace = fit_candidate(
        candidate, fold.moments, tol, fold.matrix, penalty_fn=fold.penalty_fn, error_fn=error_fn, **how
    )
    errors = (core.fitted_values(state.loadings, state.weights, fold.held) - fold.held.value) * fold.units
    totals = {"validation_mse": (errors**2).sum()}
    if fold.loss_fn:
        totals["validation_loss"] = summed_loss(fold.loss_fn, fold.held, *state[:2])
    diverged = trace.status == core.Status.DIVERGED.value
    count = (fold.units > 0).sum()
    means = {name: jnp.where(diverged | jnp.isnan(x), jnp.inf, x / count) for name, x in totals.items()}
    return means | {"loss": trace.loss, "status": trace.status, "n_iter": trace.n_iter}


def _all_scores(
    draws: jax.Array,
    ranks: jax.Array,
    values: dict,
    fold: _Fold,
    tol: float,
    slopes: tuple[str, ...],
    **how: Any,
) -> dict[str, jax.Array]:
    def one(draws: jax.Array, rank: jax.Array, values: dict) -> dict[str, jax.Array]:
        def error(moving: dict) -> tuple[jax.Array, dict]:
            found = _scores(draws, rank, values | moving, fold, tol, **how)
            return found["validation_mse"], found

        if not slopes:
            return error({})[1]
        # Forward mode passes a loop of unknown length, and there are only a few hyperparameters.
        gradient, found = jax.jacfwd(error, has_aux=True)({name: values[name] for name in slopes})
        return found | {f"{name}_gradient": slope for name, slope in gradient.items()}

    return jax.vmap(one)(draws, ranks, values)


_program = compiled(_all_scores, "slopes", "method", "max_iter", "optimizer", "alternate", one_core=True)


def _chunks(table: pd.DataFrame, shape: tuple[int, ...], chunk_size: int | None) -> list[_Chunk]:
    """The candidates in chunks. A rank gets its own program unless padding is cheap."""
    n_rows, n_signals, length, band = shape
    chunks: list[_Chunk] = []
    while len(table):
        rank = int(table["rank"].max())
        batching.check_size(np.array([n_rows * length]), rank**2 * band, 1)
        waste = (rank**2 - table["rank"] ** 2).groupby(table["rank"]).transform("sum") * n_rows * length
        group, table = table[waste < _CHEAP_PADDING], table[waste >= _CHEAP_PADDING]
        # A chunk waits for its slowest candidate, so it is no wider than pays for the loop's overhead.
        floats = n_rows * length * (rank**2 + n_signals) * band
        size = chunk_size or int(np.clip(batching.BATCH_FLOATS // 32 // floats, 1, 8))
        chunks += [_Chunk(group[k : k + size], size, rank, k == 0) for k in range(0, len(group), size)]
    return sorted(chunks, key=lambda chunk: not chunk.first)  # so that the programs compile side by side
