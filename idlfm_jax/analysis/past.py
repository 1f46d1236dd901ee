"""A part of the readings, such as what was known at some time, and a model that has seen no more."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import idlfm_jax as idlfm
from idlfm_jax.api import arguments, fits
from idlfm_jax.api.model import Model
from idlfm_jax.auto.start import options_of
from idlfm_jax.record import Record
from idlfm_jax.runtime import processes
from idlfm_jax.tables import grids
from idlfm_jax.tables.covariates import design
from idlfm_jax.tables.panel import Panel, in_order


def up_to(panel: Panel, until: Any) -> Panel:
    """The readings that were complete by `until`, which is as `features` takes it. All subjects stay."""
    if until is None:
        return panel
    earlier = panel.where(panel.extent[:, 1] <= _cutoffs(panel, until)[panel.subject])
    if not len(earlier.time):
        first = panel.timeline.decode(panel.extent[:, 1].min(keepdims=True))[0]
        raise ValueError(f"until lies before every subject's first reading. The earliest is at {first}.")
    return earlier


def record_until(record: Record, until: Any) -> Record:
    """The model as it would be had no reading come after `until`. Subjects that were folded in stay so."""
    earlier, shared = up_to(record.panel, until), record.joint
    fitted = np.arange(shared.n_fitted or len(earlier.subjects))
    train, covariates = earlier.only(fitted), pd.DataFrame(record.design, earlier.subjects)
    if shared.given or len(train.time) == len(record.panel.only(fitted).time):
        return fits.solved(record, earlier, record.design)
    if not len(train.time):
        raise ValueError(
            "until lies before every reading of the subjects that the model was fitted to, so there is "
            "nothing to learn from. Give them later times in a Series, or a length such as '48h'."
        )
    target = record.target if record.target is not None and train.signal_sums()[record.target] else None
    pooled = processes.Pooled(train, processes.subsample(train), covariates.iloc[fitted], 1)
    again = fits.estimate(pooled, target, options_of(record))
    return fits.solved(again, earlier, design(again.terms, covariates, earlier.subjects))


def fit(part: Panel, limits: Mapping, options: dict[str, Any]) -> Model:
    """With these arguments of `fit`, less what they say of signals that the part lacks."""
    absent, options = part.signals[part.signal_sums() == 0].tolist(), dict(options)
    for name in "bounds", "windows", "circular":
        if isinstance(given := options.get(name), Mapping) and given:
            options[name] = {label: x for label, x in given.items() if label not in absent} or None
    if (given := options.get("discrete")) is not None:
        options["discrete"] = [x for x in ([given] if isinstance(given, str) else given) if x not in absent]
    table = (part if options.get("windows") else part._replace(span=None)).table(options.get("sd"))
    table.attrs["limits"] = limits
    return idlfm.fit(table, **options)


def among(panel: Panel, signals: pd.Index) -> Panel:
    """The readings of these signals, under their codes."""
    codes = signals.get_indexer(panel.signals)[panel.signal]
    return in_order(panel._replace(signals=signals, signal=codes).where(codes >= 0))


def _cutoffs(panel: Panel, until: Any) -> np.ndarray:
    timeline = panel.timeline
    if isinstance(until, Mapping | pd.Series):
        times = pd.Series(until)
        if times.index.has_duplicates:
            raise ValueError(
                f"until has several times for subject {times.index[times.index.duplicated()][0]}."
            )
        times = times.reindex(panel.subjects)
        if times.isna().any():
            raise ValueError(f"until has no time for subject {panel.subjects[times.isna()][0]}.")
    elif np.ndim(until):
        raise ValueError("until must be one time, or a Series or a dict with a time for each subject.")
    elif timeline.kind != "numbers" and grids.is_length(until):
        length = grids.length(until, timeline, "until")
        starts = panel.ends()[0].min(1) if timeline.kind != "durations" else np.zeros(len(panel.subjects))
        return starts + length
    else:
        times = pd.Series([until] * len(panel.subjects))
    try:
        return arguments.instants(times, timeline)
    except ValueError as error:
        given = times.tolist()[0]
        raise ValueError(
            f"until must be like the readings' times, which are {timeline.kind}; got {given!r}."
        ) from error
