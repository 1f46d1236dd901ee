"""Candidates of `auto`. They share the prepared readings, and a chunk of one rank learns as one program."""

import jax
import numpy as np
import pandas as pd

from idlfm_jax import core
from idlfm_jax.auto import estimate, integrals
from idlfm_jax.auto.problem import Problem
from idlfm_jax.auto.start import starts
from idlfm_jax.options import Options
from idlfm_jax.runtime.devices import each, one_blas_thread
from idlfm_jax.tables.panel import Panel, relabel, shuffled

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
    candidates = [options._replace(rank=x.rank, seed=x.seed) for x in table.itertuples()]
    train, held = (relabel(x, shuffled(train.subjects), x.signals) for x in (train, held))  # as in a fit
    problems = starts(train, np.zeros((len(train.subjects), 0)), target, candidates)

    def run(chunk: np.ndarray) -> pd.DataFrame:
        found = estimate.learned([problems[k] for k in chunk], [candidates[k] for k in chunk])
        found = [estimate.corrected(x, candidates[k].seed) for x, k in zip(found, chunk, strict=True)]
        return pd.DataFrame([_scores(problem, held) for problem in found], chunk)

    # A CPU takes a vmapped round no faster than its parts in turn, and a chunk waits for its slowest part.
    size, chunks = chunk_size or (1 if jax.default_backend() == "cpu" else 4), []
    for _, rows in table.groupby(np.array([len(problem.shared.params.spread) for problem in problems])):
        chunks += np.array_split(rows.index.to_numpy(), -(-len(rows) // size))
    return pd.concat(each(run, chunks[::-1])).sort_index()  # the costliest first


def _scores(problem: Problem, held: Panel) -> dict[str, float]:
    record, mean = problem.record, integrals.summarize(problem, held, [])[0]
    return {
        "validation_mse": np.nan_to_num(((mean - held.value) ** 2).mean(), nan=np.inf),
        "loss": record.loss,
        "status": _STATUS[record.status],
        "n_iter": len(record.history),
        "rank": record.loadings.shape[1],
        "n_basis": problem.standardized.sizes.max(),
    }
