"""`idlfm interpolate`: fit a model or load one, and predict."""

from argparse import Namespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import idlfm_jax as idlfm
from idlfm_jax.cli import inputs, queries
from idlfm_jax.cli.arguments import fitting_options, flag
from idlfm_jax.cli.outputs import Paths, Result, draw, say
from idlfm_jax.files import writing
from idlfm_jax.files.reader.notes import count, some
from idlfm_jax.tables.panel import Panel, merge, panel_of, to_panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from idlfm_jax.model import Model

_DRAWN_TIMES = 1000


def run(args: Namespace) -> Result:
    """Check all that can be checked, and only then fit."""
    _check_flags(args)
    paths = Paths(args.output, args.plot, args.save).checked(
        [*args.files, args.at, args.model, args.covariates]
    )
    saved = None if args.model is None else idlfm.load(args.model)
    table, baseline = inputs.readings(args) if args.files else None, inputs.covariates(args)
    if saved is None:
        panel = fresh = to_panel(table)
    else:
        say(args, f"Loaded {saved}")
        panel = fresh = panel_of(saved)
        if table is not None:
            table = _in_terms_of(saved, table)
            fresh = to_panel(table, like=panel)
            panel = merge(panel, fresh)
        if baseline is not None:
            baseline = baseline.assign(subject=inputs.relabel(baseline["subject"], saved.subjects))

    target = saved and saved.target if args.target is None else inputs.find_target(args.target, panel.signals)
    signals = panel.signals if target is None else panel.signals[[panel.signals.get_loc(target)]]
    rows = queries.build(args, panel, fresh.subjects, signals)
    if paths.table and writing.table_format(paths.table) == ".xlsx" and len(rows) >= 2**20:
        raise ValueError(f"xlsx cannot hold {len(rows):,} rows. Write .csv or .parquet.")

    if saved is None:
        model = inputs.fit(args, table, target, baseline)
    elif table is None:
        model = saved
    else:
        say(args, f"Folding in {count(len(fresh.subjects), 'subject')}...")
        model = idlfm.fold_in(saved, table, covariates=baseline)
    filled = idlfm.predict(model, rows, args.level).assign(measured=queries.measured(panel, rows))
    # Parquet wants one type in a column, and new subjects may be text beside a model's numbers.
    filled = filled.astype({name: str for name in ("subject", "signal") if filled[name].dtype == object})
    figure = _figure(model, panel, rows, target, args.level) if paths.figure else None
    return Result(table=filled, figure=figure, model=model, paths=paths)


def _check_flags(args: Namespace) -> None:
    if args.model is None and not args.files:
        raise ValueError("Give the files to read, or a saved model with --model.")
    if args.model is not None and (given := fitting_options(args)):
        raise ValueError(
            f"A saved model is not fitted again. Leave out {', '.join(map(flag, given))} or --model."
        )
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


def _figure(model: "Model", panel: Panel, rows: pd.DataFrame, target: Any, level: float) -> "Figure":
    """The subject with the most readings of the target; of a long record, the part that has the most."""
    wanted = (
        np.ones(len(panel.time), bool) if target is None else panel.signal == panel.signals.get_loc(target)
    )
    counts = np.bincount(panel.subject[wanted], minlength=len(panel.subjects))
    subject = int(np.argmax(np.where(panel.subjects.isin(rows["subject"].unique()), counts, -1)))
    own, between = panel.subject == subject, None
    times = np.unique(panel.time[own])
    if len(times) > _DRAWN_TIMES:
        before = np.searchsorted(np.sort(panel.time[own & wanted]), times)
        first = np.argmax(before[_DRAWN_TIMES:] - before[:-_DRAWN_TIMES])
        between = tuple(panel.timeline.decode(times[[first, first + _DRAWN_TIMES]]))
    shown = None if target is None or target == model.target else [target]
    return draw(model, panel.subjects[subject], signals=shown, between=between, level=level)
