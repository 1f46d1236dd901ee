"""Candidates of `auto`. They share the prepared readings, and a chunk of one rank learns as one program."""

import jax
import numpy as np
import pandas as pd

from idlfm_jax import core
from idlfm_jax.auto import estimate, integrals, units
from idlfm_jax.auto.estimate import Fit
from idlfm_jax.auto.problem import prepare
from idlfm_jax.auto.start import starts
from idlfm_jax.options import Options
from idlfm_jax.runtime.devices import each, one_blas_thread
from idlfm_jax.tables.panel import Panel

_STATUS = {status.label: status.value for status in core.Status}


@one_blas_thread()
def scores(
    table: pd.DataFrame,
    train: Panel,
    held: Panel,
    target: int | None,
    options: Options,
    chunk_size: int | None,
) -> pd.DataFrame:
    """Every candidate's scores on one fold, and the rank and the number of splines that it came to."""
    candidates = [
        options._replace(rank=rank, seed=seed) for rank, seed in zip(table["rank"], table.seed, strict=True)
    ]
    records = starts(train, np.zeros((len(train.subjects), 0)), target, candidates)
    problem, state = prepare(records[0])
    fits = [
        Fit(record, problem, state._replace(params=record.joint.params, own=record.joint.own), candidate)
        for record, candidate in zip(records, candidates, strict=True)
    ]

    def run(chunk: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame([_scores(fit, held) for fit in estimate.learned([fits[k] for k in chunk])], chunk)

    # A CPU takes a vmapped round no faster than its parts in turn, and a chunk waits for its slowest part.
    size, chunks = chunk_size or (1 if jax.default_backend() == "cpu" else 4), []
    for _, rows in table.groupby(np.array([fit.state.rank for fit in fits])):
        chunks += np.array_split(rows.index.to_numpy(), -(-len(rows) // size))
    return pd.concat(each(run, chunks[::-1])).sort_index()  # the costliest first


def _scores(fit: Fit, held: Panel) -> dict[str, float]:
    record, problem, _, options = fit
    # Calibration moves a mean only through a transform, a bound or levels.
    limits = units.limits(problem.panel.where(~problem.wild), record.frame.warps, record.support)
    if not (np.isfinite(limits).any(0) | record.support.discrete)[held.signal].any():
        fit = fit._replace(options=options._replace(without=(*options.left_out, "calibration")))
    record = estimate.finished(fit)
    record = record._replace(individuals=estimate.individuals(record))
    mean = integrals.summarize(record, held, [])[0]
    return {
        "validation_mse": np.nan_to_num(((mean - held.value) ** 2).mean(), nan=np.inf),
        "loss": record.loss,
        "status": _STATUS[record.status],
        "n_iter": len(record.history),
        "rank": record.loadings.shape[1],
        "n_basis": max(weights.shape[1] for weights in record.weights),
    }
