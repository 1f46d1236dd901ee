"""Each subtype's curves."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure, SubFigure

import idlfm_jax as idlfm
from idlfm_jax.analysis import features
from idlfm_jax.api.model import Model, record_of
from idlfm_jax.auto import courses
from idlfm_jax.plot import _canvas, _time_axis
from idlfm_jax.record import Record
from idlfm_jax.tables.panel import keyed_uniform, lookup, require_columns
from idlfm_jax.tables.segments import ranks
from idlfm_jax.tables.timeline import Timeline


def subtypes(
    model: Model,
    groups: pd.DataFrame | None = None,
    *,
    signals: Sequence | None = None,
    figure: Figure | SubFigure | None = None,
) -> Figure | SubFigure:
    """Each group's median curve and its middle half, among the members whose records reach that time.

    `groups` is indexed by subject and has the column `subtype`; by default it is `idlfm.subtypes(model)`.
    There is a panel for each of `signals`, or else for the six in which the groups differ most.
    A signal of totals is drawn as a rate, which for datetimes is per day.
    """
    record = record_of(model)
    if record.method != "auto":
        raise ValueError(f"Method {record.method!r} has no subtypes; fit with method='auto'.")
    groups = idlfm.subtypes(model) if groups is None else groups
    require_columns(groups, ["subtype"], "table of groups")
    axis, named = courses.alignment(record), pd.Index(features.labels(record))
    curves = _curves(record, axis, groups["subtype"])
    if signals is None:
        centres = curves.groupby(["signal", "stretch", "subtype"])["value"].transform("mean")
        usual = curves.groupby(["signal", "stretch"])["value"].transform("mean")
        between, total = (
            ((x - usual) ** 2).groupby(curves["signal"]).sum() for x in (centres, curves["value"])
        )
        codes = np.sort((between / (total + 1e-300)).nlargest(_canvas.MOST_PANELS).index)
    else:
        codes = _canvas.chosen(record.panel.signals, signals)

    timeline = record.panel.timeline
    elapsed = timeline if timeline.kind == "numbers" else Timeline("durations")
    zero = axis.starts[0] * axis.shared
    view = _time_axis.View(timeline if axis.shared else elapsed, zero + np.array([[0, axis.length]]))
    figure = _canvas.new_figure(10, 1.1 + 1.45 * len(codes)) if figure is None else figure
    axes = figure.subplots(len(codes), sharex=True, squeeze=False)[:, 0]
    sizes = groups["subtype"].value_counts()
    for ax, code in zip(axes, codes, strict=True):
        for k, (name, rows) in enumerate(curves[curves["signal"] == code].groupby("subtype")):
            quartiles = rows.groupby("stretch")["value"].quantile([0.25, 0.5, 0.75]).unstack()
            x, (low, median, high) = view.x(zero + axis.middles[quartiles.index]), quartiles.to_numpy().T
            ax.fill_between(x, low, high, color=f"C{k}", alpha=0.2, lw=0)
            ax.plot(x, median, ".-", color=f"C{k}", label=f"{_canvas.text(name)} (n = {sizes[name]:,})")
        ax.set_ylabel(_canvas.text(named[code]))
        view.dress(ax)
        ax.set_xlabel(ax.get_xlabel() + " since the first reading" * (not axis.shared))
        ax.label_outer()
    axes[0].set_title("Subtypes", loc="left")
    axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, borderaxespad=0)
    figure.align_ylabels(axes)
    return figure


def _curves(record: Record, axis: courses.Alignment, subtype: pd.Series) -> pd.DataFrame:
    """A long table of some members' curves for each group, over the stretches that meet their records."""
    panel, group = record.panel, pd.factorize(subtype)[0]
    members = lookup(panel.subjects, subtype.index, "subject")
    few = ranks(group, keyed_uniform(panel.subjects, members)) < courses.MOST_SUBJECTS / (group.max() + 1)
    chosen, order = np.unique(members[few], return_index=True)
    values = courses.fitted(record, axis, chosen) * features.units(record)[1][:, None]
    subject, signal, stretch = np.indices(values.shape).reshape(3, -1)
    (firsts, lasts), half = (x[chosen] for x in panel.ends()), axis.middles[0]
    time = axis.starts[chosen][subject] + axis.middles[stretch]
    inside = (firsts.min(1)[subject] <= time + half) & (time - half <= lasts.max(1)[subject])
    columns = {"subtype": subtype.to_numpy()[few][order][subject], "signal": signal, "stretch": stretch}
    return pd.DataFrame(columns | {"value": values.ravel()})[inside]
