"""What `interpolate` and `complete` start with: a model, fitted or loaded, and the rows to fill in."""

from argparse import Namespace
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

import idlfm_jax as idlfm
from idlfm_jax.cli import inputs, queries
from idlfm_jax.cli.arguments import fitting_options, flag
from idlfm_jax.cli.outputs import Paths, say
from idlfm_jax.files import writing
from idlfm_jax.files.reader.notes import count, some
from idlfm_jax.tables import grids
from idlfm_jax.tables.panel import Panel, merge, panel_of, to_panel

if TYPE_CHECKING:
    from idlfm_jax.model import Model


class Task(NamedTuple):
    """A command's model, its readings, and what is asked of it."""

    model: "Model"
    panel: Panel
    rows: pd.DataFrame
    target: Any
    paths: Paths


def prepare(args: Namespace, *, wide: bool = False, n_copies: int = 1) -> Task:
    """Check all that can be checked, and only then fit. The rows of a `wide` table name no signal."""
    _check_flags(args, drawing=wide)
    paths = Paths(args.output, args.plot, args.save).checked(
        [*args.files, args.at, args.model, args.covariates]
    )
    saved = None if args.model is None else idlfm.load(args.model)
    table, baseline = inputs.readings(args, saved) if args.files else None, inputs.covariates(args)
    if saved is None:
        assert table is not None
        panel = fresh = to_panel(table, **inputs.kinds(args, table))
        windows = inputs.kinds(args, table)["windows"]
    else:
        say(args, f"Loaded {saved}")
        panel = fresh = panel_of(saved)
        windows = saved.windows
        if table is not None:
            table = _in_terms_of(saved, table).rename(columns={args.sd: saved.sd or args.sd})
            fresh = to_panel(table, like=panel, windows=windows, sd=saved.sd)
            panel = merge(panel, fresh)
        if baseline is not None:
            baseline = baseline.assign(subject=inputs.relabel(baseline["subject"], saved.subjects))

    target = saved and saved.target if args.target is None else inputs.find_signal(args.target, panel.signals)
    signals = panel.signals if target is None or wide else panel.signals[[panel.signals.get_loc(target)]]
    rows = queries.build(args, panel, fresh.subjects, signals, saved.sd if saved else args.sd)
    if wide:
        rows = rows.filter(["subject", "time", "end"]).drop_duplicates(ignore_index=True)
    elif args.every is not None:
        rows = grids.stepped(rows, windows)
    if paths.table and writing.table_format(paths.table) == ".xlsx" and len(rows) * n_copies >= 2**20:
        raise ValueError(f"xlsx cannot hold {len(rows) * n_copies:,} rows. Write .csv or .parquet.")

    if saved is None:
        model = inputs.fit(args, table, target, baseline)
    elif table is None:
        model = saved
    else:
        say(args, f"Folding in {count(len(fresh.subjects), 'subject')}...")
        model = idlfm.fold_in(saved, table, covariates=baseline)
    return Task(model, panel, rows, target, paths)


def with_text_labels(table: pd.DataFrame) -> pd.DataFrame:
    """Parquet wants one type in a column, and new subjects may be text beside a model's numbers."""
    mixed = [name for name in ("subject", "signal") if name in table and table[name].dtype == object]
    return table.astype(dict.fromkeys(mixed, str)).rename(columns=str)


def _check_flags(args: Namespace, *, drawing: bool) -> None:
    if args.model is None and not args.files:
        raise ValueError("Give the files to read, or a saved model with --model.")
    given = [name for name in fitting_options(args) if not (drawing and name == "seed")]
    if args.model is not None and given:
        raise ValueError(
            f"A saved model is not fitted again. Leave out {', '.join(map(flag, given))} or --model."
        )
    if args.method not in (None, "auto") and getattr(args, "quantiles", None):
        raise ValueError("--quantiles needs --method auto.")
    if args.covariates is not None and not args.files:
        raise ValueError("--covariates describes the subjects in FILE. Give their files, or leave it out.")


def _in_terms_of(model: "Model", table: pd.DataFrame) -> pd.DataFrame:
    subject, signal = (
        inputs.relabel(table["subject"], model.subjects),
        inputs.relabel(table["signal"], model.signals),
    )
    if len(unknown := signal[~signal.isin(model.signals)].unique()):
        raise ValueError(
            f"The model has no signal {some(unknown)}; it has {some(model.signals, 40)}. "
            "Choose among those with --signals, or fit a new model."
        )
    return table.assign(subject=subject, signal=signal)
