"""The rows that a command fills in: subject, signal and time, and perhaps an end and a stated error."""

import math
from argparse import Namespace

import numpy as np
import pandas as pd

from idlfm_jax.cli.arguments import reading_options
from idlfm_jax.cli.inputs import relabel
from idlfm_jax.cli.outputs import say
from idlfm_jax.reader import read_queries
from idlfm_jax.reader.notes import some
from idlfm_jax.tables import grids, sizes
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.timeline import Timeline


def build(
    args: Namespace, panel: Panel, subjects: pd.Index, signals: pd.Index, sd: str | None
) -> pd.DataFrame:
    """The rows asked for. `subjects` and `signals` stand in wherever the user names none."""
    if args.at is not None:
        rows = _from_file(args, panel, sd)
    else:
        own = panel.only(np.flatnonzero(panel.subjects.isin(subjects)))
        rows = grids.times(own, args.every, len(signals), "--every")
    absent = {
        name: labels for name, labels in (("signal", signals), ("subject", subjects)) if name not in rows
    }
    sizes.check_rows(len(rows) * math.prod(map(len, absent.values())))
    for name, labels in absent.items():
        rows = pd.DataFrame({name: labels}).merge(rows, how="cross")
    return rows.filter(["subject", "signal", "time", "end", sd])


def _from_file(args: Namespace, panel: Panel, sd: str | None) -> pd.DataFrame:
    rows = read_queries(args.at, **reading_options(args) | {"sd": sd})
    say(args, rows.attrs.pop("report"))
    for name, known in ("subject", panel.subjects), ("signal", panel.signals):
        if name in rows:
            rows[name] = relabel(rows[name], known)
            if len(unknown := rows[name][~rows[name].isin(known)].unique()):
                raise ValueError(
                    f"{args.at} asks for the {name} {some(unknown)}; the data has {some(known)}."
                )
    if (kind := Timeline.encode(rows["time"])[0].kind) != panel.timeline.kind:
        raise ValueError(
            f"The times in {args.at} are {kind}, but the readings' are {panel.timeline.kind}. "
            "Write both the same way, or give --timezone or --time-unit."
        )
    return rows
