"""`complete`: the readings with their gaps filled, in the shape that an analysis needs."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from idlfm_jax.api import arguments
from idlfm_jax.api.model import Model, record_of
from idlfm_jax.api.prediction import best, sample
from idlfm_jax.tables import grids, sizes
from idlfm_jax.tables.foreign import as_pandas
from idlfm_jax.tables.panel import Panel, lookup, require_columns


def complete(
    model: Model,
    at: Any = None,
    n_draws: int | None = None,
    *,
    every: Any = None,
    signals: Collection | None = None,
    seed: Any = 0,
    mice: bool = False,
) -> pd.DataFrame:
    """A row per subject and time, and a column per signal. `<signal>_measured` marks the readings.

    A reading at exactly a row's time is kept (the mean, if there are several). Other cells are filled in.

    Args:
        model: A fitted model.
        at: Times for every subject, or a table with the columns subject and time, whose other
            columns are kept. A row with an `end` gets each signal's mean or total over that window.
            By default, every time or window at which a subject has a reading of any signal.
        n_draws: For an analysis, fill the table so many times with `sample`, and number the copies
            from 1 in the column `draw`. Left out, it is filled once with the predicted mean, or a
            discrete signal's median. That understates every variance.
        every: In place of times in `at`, the step of a grid over each subject's record: a number for numeric
            times, and otherwise a length such as "5min". A signal that is read over windows gets each
            step's mean or total, and the others their values at its start. Beside it, `at` may be a table
            with the one column subject, to leave out the other subjects.
        signals: The signals to include; by default all.
        seed: Fixes the draws.
        mice: Lay the draws out for R's `mice::as.mids`: `.imp` numbers them and `.id` the rows, and
            copy 0 has the gaps still empty.
    """
    panel = record_of(model).panel
    if mice and n_draws is None:
        raise ValueError("The layout for mice is one of draws: say how many.")
    signals = [signals] if isinstance(signals, str) else signals
    chosen = slice(None) if signals is None else lookup(panel.signals, list(signals), "signal")
    labels = panel.signals[chosen]
    rows, marks = _rows(panel, at, every, len(labels)), [f"{label}_measured" for label in labels]
    numbering = [".imp", ".id"] if mice else ["draw"] * (n_draws is not None)
    names = pd.Index([*numbering, *rows.columns, *labels, *marks], tupleize_cols=False)
    if names.has_duplicates:
        raise ValueError(f"Two columns would be named {names[names.duplicated()][0]!r}. Rename one of them.")

    sizes.check_rows(len(rows) * len(labels))
    cells = rows.filter(["subject", "time", "end"]).merge(pd.DataFrame({"signal": labels}), how="cross")
    cells = cells if every is None else grids.stepped(cells, model.windows)
    lookup(panel.subjects, rows["subject"].unique(), "subject")
    measured = grids.measured(panel, cells, arguments.parsed)
    gaps = np.isnan(measured)
    asked = cells[gaps]
    filled = best(model, asked) if n_draws is None else sample(model, asked, n_draws, seed=seed)["value"]
    n_filled, n_copies = n_draws or 1, (n_draws or 1) + mice
    values = np.tile(measured, (n_copies, 1))
    values[-n_filled:, gaps] = np.reshape(filled, (n_filled, gaps.sum()))

    copy, row = np.indices((n_copies, len(rows))).reshape(2, -1)
    numbers = {"draw": copy + 1, ".imp": copy, ".id": row + 1}
    parts = [
        pd.DataFrame({name: numbers[name] for name in numbering}),
        rows.iloc[row].reset_index(drop=True),
        pd.DataFrame(values.reshape(len(row), len(labels)), columns=labels),
        pd.DataFrame(~gaps.reshape(len(rows), len(labels))[row], columns=marks),
    ]
    return pd.concat(parts, axis=1)


def _rows(panel: Panel, at: Any, every: Any, n_signals: int) -> pd.DataFrame:
    if at is None:
        return grids.times(panel, every, n_signals)
    if every is not None:
        if list(getattr(at := as_pandas(at), "columns", [])) != ["subject"]:
            raise ValueError(
                "Give the times as at or as every, not both. Beside every, at may list subjects."
            )
        subjects = np.unique(lookup(panel.subjects, at["subject"], "subject"))
        return grids.times(panel.only(subjects), every, n_signals)
    if not isinstance(at := as_pandas(at), pd.DataFrame):
        if np.ndim(at) != 1:
            raise ValueError(f"at must be a list of times, or a table of subjects and times; got {at!r}.")
        at = pd.DataFrame({"time": at})
    require_columns(at, ("time",), "query table")
    if "signal" in at:
        raise ValueError(
            "Each signal gets a column, so at must have none named signal. Choose with signals=."
        )
    return at if "subject" in at else pd.DataFrame({"subject": panel.subjects}).merge(at, how="cross")
