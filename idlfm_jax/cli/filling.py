"""What `interpolate` and `complete` start with: a model, fitted or loaded, and the rows to fill in."""

from argparse import Namespace
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from idlfm_jax.cli import queries, sources
from idlfm_jax.cli.outputs import Paths
from idlfm_jax.files import writing
from idlfm_jax.tables import grids
from idlfm_jax.tables.panel import Panel

if TYPE_CHECKING:
    from idlfm_jax.api.model import Model


class Task(NamedTuple):
    """A command's model, its readings, and what is asked of it."""

    model: "Model"
    panel: Panel
    rows: pd.DataFrame
    target: Any
    paths: Paths


def prepare(args: Namespace, *, wide: bool = False, n_copies: int = 1) -> Task:
    """Check all that can be checked, and only then fit. The rows of a `wide` table name no signal."""
    if args.method not in (None, "auto") and getattr(args, "quantiles", None):
        raise ValueError("--quantiles needs --method auto.")
    saved, _, _, panel, subjects, windows, target, paths = source = sources.gather(args, seeded=wide)
    signals = panel.signals if target is None or wide else panel.signals[[panel.signals.get_loc(target)]]
    rows = queries.build(args, panel, subjects, signals, saved.sd if saved else args.sd)
    if wide:
        rows = rows.filter(["subject", "time", "end"]).drop_duplicates(ignore_index=True)
    elif args.every is not None:
        rows = grids.stepped(rows, windows)
    if paths.table and writing.table_format(paths.table) == ".xlsx" and len(rows) * n_copies >= 2**20:
        raise ValueError(f"xlsx cannot hold {len(rows) * n_copies:,} rows. Write .csv or .parquet.")
    return Task(sources.model(args, source), panel, rows, target, paths)
