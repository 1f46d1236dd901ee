"""`idlfm evaluate`: hide some of the target, and see whether the model beats simple rivals at finding it."""

import textwrap
from argparse import Namespace

import numpy as np
import pandas as pd
from scipy.special import stdtrit

import idlfm_jax as idlfm
from idlfm_jax.cli import inputs, rivals
from idlfm_jax.cli.outputs import Result, say
from idlfm_jax.files.reader.notes import count
from idlfm_jax.tables.panel import Panel, to_panel
from idlfm_jax.tables.splits import tickets

_SHARE = 0.2
_FEWEST_HELD = 5
_TASKS = {"Random readings": False, "Gaps of 24 sampling periods": True}  # whether whole blocks are hidden


def run(args: Namespace) -> Result:
    """Fit once for each task, on all but the readings that it hides."""
    panel, baseline = to_panel(inputs.readings(args)), inputs.covariates(args)
    target = inputs.find_target(args.target, panel.signals)
    code, seed = panel.signals.get_loc(target), args.seed or 0
    hidden = {title: hide(panel, code, seed, blocks) for title, blocks in _TASKS.items()}
    if all(mask.sum() < _FEWEST_HELD for mask in hidden.values()):
        raise ValueError(
            f"Too few readings of {target!r} to evaluate: at least {_FEWEST_HELD} must be held out, "
            "from subjects that have others. Add more data."
        )
    sections = [f"Held-out error for {target}, in its own units"]
    for title, mask in hidden.items():
        if mask.sum() < _FEWEST_HELD:
            sections.append(f"{title}: not tested, as the records are too short.")
            continue
        train, held = panel.where(~mask), panel.where(mask)
        say(args, f"{title}: holding out {mask.sum():,}")
        model = inputs.fit(args, train.table(), target, baseline)
        fitted = idlfm.predict(model, held.table(), args.level)
        own = train.where(train.signal == code)
        guesses = {
            f"IDLFM ({model.method})": fitted["mean"].to_numpy(),
            "linear interpolation": rivals.linear(own, held),
            "smoothing spline": rivals.spline(own, held, hide(own, code, seed + 1, _TASKS[title])),
            "subject's mean": rivals.subject_mean(own, held),
        }
        errors = pd.DataFrame(guesses).sub(held.value, axis=0)
        n_subjects = len(np.unique(held.subject))
        # Errors go together within a subject; among few subjects, at least within a block of time.
        groups = held.subject if n_subjects >= 10 else tickets(panel, code, seed, blocks=True)[mask]
        heading = f"{title}: {len(held.value):,} readings of {count(n_subjects, 'subject')}"
        remarks = [verdict(errors, groups), _coverage(fitted, args.level)]
        wrapped = [
            textwrap.fill(remark, 80, initial_indent="  ", subsequent_indent="  ") for remark in remarks
        ]
        sections.append("\n".join([heading, _scores(errors), *wrapped]))
    return Result("\n\n".join(sections))


def hide(panel: Panel, target: int, seed: int, blocks: bool) -> np.ndarray:
    """Mark a fifth of the target's readings, but never all of a subject's: the rivals need some."""
    mask = tickets(panel, target, seed, blocks=blocks) < _SHARE
    return mask & np.isin(panel.subject, panel.subject[(panel.signal == target) & ~mask])


def verdict(errors: pd.DataFrame, groups: np.ndarray) -> str:
    """Whether the first column of errors beats the best of the others, by more than chance.

    The test is a paired t-test at 5% on the squared errors, summed within independent `groups`.
    """
    squares = errors**2
    rmse, mae = np.sqrt(squares.mean()), errors.abs().mean()
    ours, rival = rmse.index[0], rmse.iloc[1:].idxmin()
    named = rival if rival.startswith("linear") else f"the {rival}"
    if rmse[ours] >= rmse[rival]:
        by = f"{rmse[ours] / rmse[rival] - 1:.1%} higher" if rmse[rival] > 0 else "no lower"
        return f"The model does not win: its RMSE is {by} than that of {named}."
    lead = f"its RMSE is {1 - rmse[ours] / rmse[rival]:.1%} lower than that of {named}"
    gains = (squares[rival] - squares[ours]).groupby(groups).sum()
    if len(gains) < 2 or gains.mean() <= stdtrit(len(gains) - 1, 0.975) * gains.sem():
        return f"The model does not clearly win: {lead}, which could be chance."
    return f"The model wins: {lead}." + " On MAE it does not." * bool(mae[ours] > mae.min())


def _scores(errors: pd.DataFrame) -> str:
    lines = [f"  {'':<22}{'RMSE':>11}{'MAE':>11}"]
    for name, error in errors.items():
        lines.append(f"  {name:<22}{np.sqrt((error**2).mean()):>#11.4g}{error.abs().mean():>#11.4g}")
    return "\n".join(lines)


def _coverage(fitted: pd.DataFrame, level: float) -> str:
    if "lower" not in fitted:
        return "No interval coverage: only --method auto gives intervals."
    share = fitted["value"].between(fitted["lower"], fitted["upper"]).mean()
    width = (fitted["upper"] - fitted["lower"]).mean()
    return f"Coverage of its {100 * level:g}% intervals: {share:.1%}, at a mean width of {width:.4g}."
