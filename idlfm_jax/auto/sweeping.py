"""Candidates of `auto`. Each chooses its own parts, so each is a fit of its own."""

import numpy as np
import pandas as pd

from idlfm_jax import core
from idlfm_jax.auto import estimate, integrals
from idlfm_jax.auto.start import start
from idlfm_jax.options import Options
from idlfm_jax.tables.panel import Panel

_STATUS = {status.label: status.value for status in core.Status}


def scores(
    table: pd.DataFrame, train: Panel, held: Panel, target: int | None, options: Options
) -> tuple[core.Scores, dict[str, np.ndarray]]:
    """Every candidate's scores on one fold, and the rank and the number of splines that it came to."""
    design, rows = np.zeros((len(train.subjects), 0)), []
    for rank, seed in zip(table["rank"], table["seed"], strict=True):
        candidate = options._replace(rank=rank, seed=seed)
        record = estimate.fit(start(train, design, target, candidate), candidate)
        record = record._replace(individuals=estimate.individuals(record))
        mean = integrals.summarize(record, held, [])[0]
        error = np.nan_to_num(((mean - held.value) ** 2).mean(), nan=np.inf)
        sizes = record.loadings.shape[1], max(weights.shape[1] for weights in record.weights)
        rows.append((error, record.loss, _STATUS[record.status], len(record.history), *sizes))
    *found, rank, n_basis = map(np.array, zip(*rows, strict=True))
    return core.Scores(*found), {"rank": rank, "n_basis": n_basis}
