"""`idlfm evaluate`: the table of `idlfm.evaluate`, in words."""

import textwrap
from argparse import Namespace

import pandas as pd

import idlfm_jax as idlfm
from idlfm_jax.analysis.evaluation import ALONE, MODEL
from idlfm_jax.cli import inputs
from idlfm_jax.cli.outputs import Paths, Result, say
from idlfm_jax.reader.notes import count

_TITLES = {"random": "Random readings", "gaps": "Gaps of 24 sampling periods", "forecast": "Forecasts"}
_CHANCE = 0.05


def run(args: Namespace) -> Result:
    """A section for each task."""
    paths = Paths(args.output).checked([*args.files, args.covariates])
    table = inputs.readings(args)
    signals = pd.Index(table["signal"].unique())
    target = None if args.target is None else inputs.find_signal(args.target, signals)
    options = inputs.model_options(args, table)
    options.update(covariates=inputs.covariates(args), level=args.level)
    horizons = None if args.horizons is None else args.horizons.split(",")
    say(args, f"Fitting {count(len(table), 'reading')}, less those that each task holds out...")
    scores = idlfm.evaluate(table, target, horizons=horizons, contributions=args.contributions, **options)
    sections = [f"Held-out error for {'each signal' if target is None else target}, in its own units"]
    for _, rows in scores.groupby([*scores.filter(["task", "horizon"])], sort=False, dropna=False):
        first = rows.iloc[0]
        title = _TITLES[first["task"]]
        if first["task"] == "forecast":
            title += f" {_length(first['horizon'])} ahead"
        if target is None:
            lines = [title, *_each_signal(rows, args.level)]
        else:
            heading = f"{title}: {first['readings']:,} readings of {count(first['subjects'], 'subject')}"
            lines = [heading, *_one_signal(rows.set_index("method"), args.method or "auto", args.level)]
        sections.append("\n".join(lines))
    return Result("\n\n".join(sections), scores if paths.table else None, paths=paths)


def verdict(rows: pd.DataFrame) -> str:
    """Whether the model beats the best of the other methods, which index the rows, by more than chance."""
    rmse, mae, rival = rows["rmse"], rows["mae"], rows["rmse"].drop(MODEL).idxmin()
    named = rival if rival.startswith("linear") else f"the {rival}"
    if rmse[MODEL] >= rmse[rival]:
        by = f"{rmse[MODEL] / rmse[rival] - 1:.1%} higher" if rmse[rival] > 0 else "no lower"
        return f"The model does not win: its RMSE is {by} than that of {named}."
    lead = f"its RMSE is {1 - rmse[MODEL] / rmse[rival]:.1%} lower than that of {named}"
    if rows["p_value"][rival] >= _CHANCE:
        return f"The model does not clearly win: {lead}, which could be chance."
    return f"The model wins: {lead}." + " On MAE it does not." * bool(mae[MODEL] > mae.min())


def _one_signal(rows: pd.DataFrame, method: str, level: float) -> list[str]:
    """The model beside its rivals, and then beside its fits to fewer signals."""
    ours, is_refit = rows.loc[MODEL], rows.index.str.startswith(("with", ALONE))
    lines = [f"  {'':<22}{'RMSE':>11}{'MAE':>11}"]
    for name, row in rows[~is_refit].rename({MODEL: f"IDLFM ({method})"}).iterrows():
        lines.append(f"  {name:<22}{row['rmse']:>#11.4g}{row['mae']:>#11.4g}")
    coverage = "No interval coverage: only --method auto gives intervals."
    if pd.notna(ours["coverage"]):
        coverage = (
            f"Coverage of its {100 * level:g}% intervals: {ours['coverage']:.1%}, "
            f"at a mean width of {ours['width']:.4g}."
        )
    lines += [_wrapped(verdict(rows[~is_refit])), _wrapped(coverage)]
    width = max(map(len, rows.index))
    lines += ["  With fewer signals, the RMSE becomes:"] * bool(is_refit.any())
    for name, row in rows[is_refit].iterrows():
        change = f"{row['rmse'] / ours['rmse'] - 1:+z.1%}" if ours["rmse"] else ""
        lines.append(f"  {name:<{max(width, 22)}}{row['rmse']:>#11.4g}{change:>11}{_doubt(row)}")
    return lines


def _each_signal(rows: pd.DataFrame, level: float) -> list[str]:
    """A line for each signal, beside its better rival, and a remark on where that wins."""
    width, losses = max(len(str(label)) for label in ["signal", *rows["signal"]]), []
    lines = [
        f"  {'signal':<{width}}{'held out':>10}{'RMSE':>11}{'of rival':>11}{f'in {level:.0%}':>8}  better"
    ]
    for label, some in rows.groupby("signal", sort=False):
        ours, theirs = some.iloc[0], some.loc[some["rmse"].iloc[1:].idxmin()]
        winner = MODEL if ours["rmse"] < theirs["rmse"] else theirs["method"]
        losses += [str(label)] * (winner != MODEL)
        covered = f"{ours['coverage']:.0%}" if pd.notna(ours["coverage"]) else "-"
        figures = f"{ours['readings']:>10,}{ours['rmse']:>#11.4g}{theirs['rmse']:>#11.4g}{covered:>8}"
        lines.append(f"  {label!s:<{width}}{figures}  {winner}{_doubt(theirs)}")
    return [*lines, _wrapped(f"A rival wins for {', '.join(losses) or 'no signal'}.")]


def _doubt(row: pd.Series) -> str:
    return ", or chance" * bool(row["p_value"] >= _CHANCE)


def _length(horizon: float | pd.Timedelta) -> str:
    if isinstance(horizon, pd.Timedelta):
        return str(horizon).removeprefix("0 days ").removesuffix(" 00:00:00")
    return f"{horizon:g}"


def _wrapped(remark: str) -> str:
    return textwrap.fill(remark, 80, initial_indent="  ", subsequent_indent="  ")
