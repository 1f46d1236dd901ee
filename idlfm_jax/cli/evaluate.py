"""`idlfm evaluate`: hide some readings, and see whether the model beats simple rivals at finding them."""

import textwrap
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

import idlfm_jax as idlfm
from idlfm_jax.cli import inputs, rivals
from idlfm_jax.cli.outputs import Result, say
from idlfm_jax.files.reader.notes import count
from idlfm_jax.tables.panel import Panel, to_panel
from idlfm_jax.tables.splits import uniforms

_SHARE = 0.2
_FEWEST_HELD = 5
_TASKS = {"Random readings": False, "Gaps of 24 sampling periods": True}  # whether whole blocks are hidden


def run(args: Namespace) -> Result:
    """Fit once for each task, on all but the readings that it hides."""
    table = inputs.readings(args)
    panel, baseline = to_panel(table, **inputs.kinds(args, table)), inputs.covariates(args)
    target = None if args.target is None else inputs.find_signal(args.target, panel.signals)
    code, seed = None if target is None else panel.signals.get_loc(target), args.seed or 0
    hidden = {title: hide(panel, code, seed, blocks) for title, blocks in _TASKS.items()}
    enough = {title: panel.signal_sums(mask).max() >= _FEWEST_HELD for title, mask in hidden.items()}
    if not any(enough.values()):
        raise ValueError(
            f"Too few readings of {'any signal' if target is None else repr(target)} to evaluate: at least "
            f"{_FEWEST_HELD} must be held out, from subjects that have others. Add more data."
        )
    sections = [f"Held-out error for {'each signal' if target is None else target}, in its own units"]
    for title, mask in hidden.items():
        if not enough[title]:
            sections.append(f"{title}: not tested, as the records are too short.")
            continue
        train, held = panel.where(~mask), panel.where(mask)
        say(args, f"{title}: holding out {mask.sum():,}")
        seen = train.table(args.sd)
        seen.attrs = table.attrs
        model = inputs.fit(args, seen, target, baseline)
        fitted = idlfm.predict(model, held.table(args.sd), args.level)
        turns = np.array([model.circular.get(label, 0) for label in panel.signals])
        errors = fitted["mean"] - fitted["value"]
        fitted["value"] += errors - _shortest(errors, turns[held.signal])
        n_subjects = len(np.unique(held.subject))
        # Errors go together within a subject; among few subjects, at least within a block of time.
        groups = held.subject if n_subjects >= 10 else uniforms(panel, code, seed, blocks=True)[mask]
        if code is None:
            lines = _each_signal(train, held, fitted, groups, args.level, turns)
        else:
            own = train.where(train.signal == code)
            guesses = {
                f"IDLFM ({model.method})": fitted["mean"].to_numpy(),
                "linear interpolation": rivals.linear(own, held),
                "smoothing spline": rivals.spline(own, held, hide(own, code, seed + 1, _TASKS[title])),
                "subject's mean": rivals.subject_mean(own, held),
            }
            errors = _shortest(pd.DataFrame(guesses).sub(held.value, axis=0), turns[code])
            lines = [
                _scores(errors),
                *map(_wrapped, [verdict(errors, groups), _coverage(fitted, args.level)]),
            ]
        heading = f"{title}: {len(held.value):,} readings of {count(n_subjects, 'subject')}"
        sections.append("\n".join([heading, *lines]))
    return Result("\n\n".join(sections))


def hide(panel: Panel, target: int | None, seed: int, blocks: bool) -> np.ndarray:
    """Mark a fifth of the target's readings, or of all, but never a whole series: the rivals need some."""
    mask = uniforms(panel, target, seed, blocks=blocks) < _SHARE
    return mask & np.isin(panel.series, panel.series[~mask])


def verdict(errors: pd.DataFrame, groups: np.ndarray) -> str:
    """Whether the first column of errors beats the best of the others, by more than chance."""
    squares = errors**2
    rmse, mae = np.sqrt(squares.mean()), errors.abs().mean()
    ours, rival = rmse.index[0], rmse.iloc[1:].idxmin()
    named = rival if rival.startswith("linear") else f"the {rival}"
    if rmse[ours] >= rmse[rival]:
        by = f"{rmse[ours] / rmse[rival] - 1:.1%} higher" if rmse[rival] > 0 else "no lower"
        return f"The model does not win: its RMSE is {by} than that of {named}."
    lead = f"its RMSE is {1 - rmse[ours] / rmse[rival]:.1%} lower than that of {named}"
    if not _is_clear(squares[rival] - squares[ours], groups):
        return f"The model does not clearly win: {lead}, which could be chance."
    return f"The model wins: {lead}." + " On MAE it does not." * bool(mae[ours] > mae.min())


def _shortest(errors: Any, turn: Any) -> Any:
    """Errors of angles, which have a `turn`, go the shorter way round."""
    return errors - turn * np.round(errors / np.where(turn > 0, turn, np.inf))


def _is_clear(gains: pd.Series, groups: np.ndarray) -> bool:
    """Whether gains in squared error pass a paired t-test at 5%, when summed within independent `groups`."""
    sums = gains.groupby(groups).sum()
    return len(sums) > 1 and abs(sums.mean()) > stdtrit(len(sums) - 1, 0.975) * sums.sem()


def _each_signal(
    train: Panel, held: Panel, fitted: pd.DataFrame, groups: np.ndarray, level: float, turns: np.ndarray
) -> list[str]:
    """A line for each signal, beside straight lines, and a remark on where those win."""
    width, losses = max(len(str(label)) for label in ["signal", *held.signals]), []
    lines = [
        f"  {'signal':<{width}}{'held out':>10}{'RMSE':>11}{'of lines':>11}{f'in {level:.0%}':>8}  better"
    ]
    for j, label in enumerate(held.signals):
        mine = held.signal == j
        start, rows = f"  {label!s:<{width}}{mine.sum():>10,}", fitted[mine]
        if len(rows) < _FEWEST_HELD:
            lines.append(f"{start}  too few to test")
            continue
        straight = rivals.linear(train.where(train.signal == j), held.where(mine))
        ours, theirs = (_shortest(guess - rows["value"], turns[j]) ** 2 for guess in (rows["mean"], straight))
        winner = "model" if ours.mean() < theirs.mean() else "lines"
        losses += [str(label)] * (winner == "lines")
        doubt = "" if _is_clear(theirs - ours, groups[mine]) else ", or chance"
        covered = f"{_covered(rows):.0%}" if "lower" in rows else "-"
        errors = "".join(f"{np.sqrt(squares.mean()):>#11.4g}" for squares in (ours, theirs))
        lines.append(f"{start}{errors}{covered:>8}  {winner}{doubt}")
    return [*lines, _wrapped(f"Straight lines win for {', '.join(losses) or 'no signal'}.")]


def _scores(errors: pd.DataFrame) -> str:
    lines = [f"  {'':<22}{'RMSE':>11}{'MAE':>11}"]
    for name, error in errors.items():
        lines.append(f"  {name:<22}{np.sqrt((error**2).mean()):>#11.4g}{error.abs().mean():>#11.4g}")
    return "\n".join(lines)


def _coverage(fitted: pd.DataFrame, level: float) -> str:
    if "lower" not in fitted:
        return "No interval coverage: only --method auto gives intervals."
    width = (fitted["upper"] - fitted["lower"]).mean()
    return (
        f"Coverage of its {100 * level:g}% intervals: {_covered(fitted):.1%}, at a mean width of {width:.4g}."
    )


def _covered(fitted: pd.DataFrame) -> float:
    return fitted["value"].between(fitted["lower"], fitted["upper"]).mean()


def _wrapped(remark: str) -> str:
    return textwrap.fill(remark, 80, initial_indent="  ", subsequent_indent="  ")
