"""Where a command's model comes from: a fit of its files, or a saved one with any files folded in."""

from argparse import Namespace
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

import idlfm_jax as idlfm
from idlfm_jax.cli import inputs
from idlfm_jax.cli.arguments import fitting_options, flag
from idlfm_jax.cli.outputs import Paths, say
from idlfm_jax.reader.notes import count, some
from idlfm_jax.tables.panel import Panel, merge, panel_of, to_panel

if TYPE_CHECKING:
    from idlfm_jax.api.model import Model


class Source(NamedTuple):
    """All that is known before the fit, so that a command can check its flags against that first."""

    saved: "Model | None"
    table: pd.DataFrame | None
    baseline: pd.DataFrame | None
    panel: Panel  # the saved readings and the new
    subjects: pd.Index  # of the files, or without any of the saved model
    windows: dict
    target: Any
    paths: Paths


def gather(args: Namespace, *, seeded: bool = False) -> Source:
    """Read the files. A `seeded` command has a use for --seed beside a saved model."""
    _check_flags(args, seeded=seeded)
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
    return Source(saved, table, baseline, panel, fresh.subjects, windows, target, paths)


def model(args: Namespace, source: Source) -> "Model":
    """Fit, or fold in."""
    if source.saved is None:
        return inputs.fit(args, source.table, source.target, source.baseline)
    if source.table is None:
        return source.saved
    say(args, f"Folding in {count(len(source.subjects), 'subject')}...")
    return idlfm.fold_in(source.saved, source.table, covariates=source.baseline)


def _check_flags(args: Namespace, *, seeded: bool) -> None:
    if args.model is None and not args.files:
        raise ValueError("Give the files to read, or a saved model with --model.")
    given = [name for name in fitting_options(args) if not (seeded and name == "seed")]
    if args.model is not None and given:
        raise ValueError(
            f"A saved model is not fitted again. Leave out {', '.join(map(flag, given))} or --model."
        )
    if args.covariates is not None and not args.files:
        raise ValueError("--covariates describes the subjects in FILE. Give their files, or leave it out.")


def _in_terms_of(model: "Model", table: pd.DataFrame) -> pd.DataFrame:
    subject = inputs.relabel(table["subject"], model.subjects)
    signal = inputs.relabel(table["signal"], model.signals)
    if len(unknown := signal[~signal.isin(model.signals)].unique()):
        raise ValueError(
            f"The model has no signal {some(unknown)}; it has {some(model.signals, 40)}. "
            "Choose among those with --signals, or fit a new model."
        )
    return table.assign(subject=subject, signal=signal)
