"""`idlfm interpolate`: fit a model or load one, and predict."""

from argparse import Namespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import idlfm_jax as idlfm
from idlfm_jax.cli import filling
from idlfm_jax.cli.outputs import Result, draw, with_text_labels
from idlfm_jax.tables import grids
from idlfm_jax.tables.panel import Panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from idlfm_jax.api.model import Model

_DRAWN_TIMES = 1000


def run(args: Namespace) -> Result:
    """A row for each subject, signal and time."""
    model, panel, rows, target, paths = filling.prepare(args)
    filled = idlfm.predict(model, rows, args.level, noise=args.noise, quantiles=args.quantiles).assign(
        measured=grids.measured(panel, rows)
    )
    figure = _figure(model, panel, rows, target, args.level) if paths.figure else None
    return Result(table=with_text_labels(filled), figure=figure, model=model, paths=paths)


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
    return draw(
        idlfm.plot.signals, model, panel.subjects[subject], signals=shown, between=between, level=level
    )
