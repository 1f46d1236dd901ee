"""Pictures of a model, its data and a sweep.

Each function draws on the axes or figure that it is given, or else on a new pyplot figure, and returns it.
`between=(start, stop)` is a range in the data's own kind of time; either end may be None.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

import idlfm_jax as idlfm
from idlfm_jax import Model
from idlfm_jax.api import arguments
from idlfm_jax.plot import _canvas, _time_axis
from idlfm_jax.plot._subtypes import subtypes
from idlfm_jax.tables.cells import merged
from idlfm_jax.tables.clock import sampling_periods, window_lengths
from idlfm_jax.tables.panel import Panel, lookup, panel_of, require_columns, to_panel

__all__ = ["explain", "history", "latent", "loadings", "missing", "signals", "subtypes", "sweep"]

_TARGET, _FIT, _INK, _ABSENT = "#d55e00", "#0072b2", "#222222", "#f3d9c4"
_PARTS = {
    "population": "#009e73",
    "cycles": "#f0e442",
    "levels": "#cc79a7",
    "regression": _TARGET,
    "own": "#e69f00",
    "noise": "0.8",
}


def signals(
    model: Model,
    subject: Any = None,
    *,
    signals: Sequence | None = None,
    between: tuple | None = None,
    level: float = 0.9,
    figure: Figure | SubFigure | None = None,
) -> Figure | SubFigure:
    """A subject's readings, the fit and (for `auto`) its interval, in one panel per signal.

    By default: the first subject, and at most six signals, the target, the sparsest and the most measured.
    A window is a bar, and totals are drawn as a rate.
    """
    own = _one_subject(panel := panel_of(model), subject)
    if signals is None:
        other, counts = np.array([label != model.target for label in own.signals]), panel.signal_sums()
        sparsest = np.arange(len(counts)) == np.where(counts > 0, counts, np.inf).argmin()
        codes = np.lexsort((-own.sums()[0], ~sparsest, other))[: _canvas.MOST_PANELS]
        codes = codes[np.lexsort((codes, other[codes]))]
    else:
        codes = _canvas.chosen(own.signals, signals)
    view = _time_axis.view(own, between)
    times = view.grid()
    at = pd.MultiIndex.from_product([own.subjects, own.signals[codes], own.timeline.decode(times)])
    fitted = idlfm.predict(model, at.to_frame(index=False, name=["subject", "signal", "time"]), level)

    figure = _canvas.new_figure(10, 1.1 + 1.45 * len(codes)) if figure is None else figure
    axes = figure.subplots(len(codes), sharex=True, squeeze=False)[:, 0]
    for k, (ax, code) in enumerate(zip(axes, codes, strict=True)):
        label, rows = own.signals[code], fitted.iloc[k * len(times) : (k + 1) * len(times), 3:]
        color, name = _TARGET if label == model.target else _FIT, _canvas.text(label)
        seen = own.where((own.signal == code) & view.meets(own.extent))
        if model.windows.get(label) == "total" and (usual := window_lengths(panel)[code]):
            seen, rows = seen._replace(value=seen.value * usual / seen.lengths), rows * usual
            name += f"\nper {_duration(usual, model)}"
        if turn := model.circular.get(label):  # the pen is lifted where the angle wraps
            rows = rows.mask(rows["mean"].diff().abs() > turn / 2)
        _readings(ax, view, seen)
        ax.plot(*view.broken(times, rows["mean"]), color=color, lw=1.1, label="fit")
        if "lower" in rows:
            x, lower, upper = view.broken(times, rows["lower"], rows["upper"])
            ax.fill_between(x, lower, upper, color=color, alpha=0.2, lw=0, label=f"{100 * level:g}% interval")
        ax.set_ylabel(name)
        view.dress(ax)
        ax.label_outer()
    some = f" ({len(codes)} of {len(own.signals)} signals)" * (len(codes) < len(own.signals))
    axes[0].set_title(f"Subject {_canvas.text(own.subjects[0])}{some}", loc="left")
    axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0)
    figure.align_ylabels(axes)
    return figure


def latent(
    model: Model, subject: Any = None, *, between: tuple | None = None, ax: Axes | None = None
) -> Axes:
    """A subject's latent curves theta_i(t), one below the other and all to one scale."""
    own = _one_subject(panel_of(model), subject)
    view = _time_axis.view(own, between)
    times = view.grid()
    at = pd.DataFrame({"subject": own.subjects.repeat(len(times)), "time": own.timeline.decode(times)})
    curves = idlfm.latent(model, at).drop(columns=["subject", "time"]).to_numpy().T
    tops, bottoms = np.maximum(curves.max(1), 0), np.minimum(curves.min(1), 0)
    margin = 0.25 * (tops - bottoms).max() or 1.0
    zeros = -np.cumsum(tops + margin - np.r_[0, bottoms[:-1]])
    ax = _canvas.axes(ax, 10, min(1.6 + 0.7 * model.rank, 12))
    for zero, curve in zip(zeros, curves, strict=True):
        ax.axhline(zero, color="0.85", lw=0.8)
        ax.plot(*view.broken(times, zero + curve), lw=1.1)
    ax.set_yticks(zeros, [f"factor {r + 1}" for r in range(model.rank)])
    ax.set_title(f"Latent curves of subject {_canvas.text(own.subjects[0])}", loc="left")
    view.dress(ax)
    return ax


def loadings(model: Model, *, ax: Axes | None = None) -> Axes:
    """The loadings F as a heat map of signals by factors."""
    values = model.loadings
    cells, reach = pd.DataFrame(values, model.signals, range(1, model.rank + 1)), abs(values).max() or 1.0
    ax = _canvas.heat_map(ax, cells, "RdBu_r", colors.Normalize(-reach, reach), "loading", "{:z.2f}")
    ax.set(xlabel="factor", ylabel="signal")
    ax.set_title("Loadings", loc="left")
    return ax


def explain(model: Model, *, ax: Axes | None = None) -> Axes:
    """The table of `idlfm.explain` as a bar per signal. The legend has the factors' time scales."""
    table = idlfm.explain(model)
    ax = _canvas.axes(ax, 9, min(2.2 + 0.3 * len(model.signals), 12))
    left, blues = np.zeros(len(model.signals)), iter(colormaps["Blues"](np.linspace(0.9, 0.35, model.rank)))
    for part, rows in table.groupby("part", sort=False):
        color = _PARTS[part] if part in _PARTS else next(blues)
        label = (
            part
            if part in _PARTS
            else f"{part.replace('_', ' ')} (time scale {_duration(rows.time_scale.iloc[0], model)})"
        )
        if rows.share.max() >= 0.005:
            ax.barh(range(len(left)), rows.share, left=left, color=color, ec="w", lw=0.5, label=label)
        left += rows.share.to_numpy()
    ax.set_yticks(*_canvas.ticks(model.signals))
    ax.set(xlim=(0, 1), ylim=(len(left) - 0.5, -0.5), xlabel="share of variance", ylabel="signal")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_title("What explains each signal", loc="left")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, ncols=1 + model.rank // 14)
    return ax


def missing(
    data: Model | pd.DataFrame | np.ndarray,
    subject: Any = None,
    *,
    between: tuple | None = None,
    ax: Axes | None = None,
) -> Axes:
    """When each of a subject's signals is missing; without `subject`, how much of every record is.

    A point covers one sampling period of its signal, so a slow but regular signal is not missing.
    """
    panel = panel_of(data) if isinstance(data, Model) else to_panel(data, parse=arguments.parsed)
    periods = sampling_periods(panel)
    periods = np.where(np.isnan(periods), np.nan_to_num(np.fmin.reduce(periods), nan=1.0), periods)
    if subject is None:
        if between is not None:
            raise ValueError("between needs a subject, as each subject has its own times.")
        cells = pd.DataFrame(_percent_missing(panel, periods).T, panel.signals, panel.subjects)
        ax = _canvas.heat_map(
            ax, cells, "Oranges", colors.Normalize(0, 100), "% of the record missing", "{:.0f}"
        )
        ax.set(xlabel="subject", ylabel="signal")
        ax.set_title("Missing data", loc="left")
        return ax
    own = _one_subject(panel, subject)
    view, ax = _time_axis.view(own, between), _canvas.axes(ax, 10, min(1.5 + 0.3 * len(own.signals), 12))
    for j, spans in enumerate(own.by_signal(own.extent)):
        runs = view.x(_covered(spans, periods[j]))
        ax.axhspan(j - 0.38, j + 0.38, color=_ABSENT, lw=0, zorder=0, label="missing" * (j == 0))
        bars = list(zip(runs[:, 0], runs[:, 1] - runs[:, 0], strict=True))
        ax.broken_barh(bars, (j - 0.38, 0.76), color=_FIT, lw=0.1, snap=False, label="measured" * (j == 0))
    ax.set_yticks(*_canvas.ticks(own.signals))
    ax.set_ylim(len(own.signals) - 0.5, -0.5)
    ax.set_title(f"Readings of subject {_canvas.text(own.subjects[0])}", loc="left")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    view.dress(ax)
    return ax


def history(model: Model, *, ax: Axes | None = None) -> Axes:
    """The loss after each iteration. Draw several models on one axes to compare them."""
    ax, loss = _canvas.axes(ax, 6, 3.8), np.where(np.isfinite(model.history), model.history, np.nan)
    marker = "o" if len(loss) <= 50 else ""
    ax.plot(np.arange(1, len(loss) + 1), loss, marker=marker, ms=3, label=f"{model.method}: {model.status}")
    if 0 < 10 * np.nanmin(loss, initial=np.inf) < np.nanmax(loss, initial=0):
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="iteration", ylabel="negative log posterior" if model.method == "auto" else "loss")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return ax


def sweep(results: pd.DataFrame, x: str = "penalty", y: str = "rank", *, ax: Axes | None = None) -> Axes:
    """A sweep's validation error, or loss, over two hyperparameters, with the best cell outlined.

    A cell shows the best of its candidates. A cross marks a cell in which all diverged, and a small
    cross one in which some did. Cells that were not tried are blank.
    """
    if x == "penalty" and x not in results and "seed" in results:  # a sweep of `auto`
        x = "seed"
    require_columns(results, (x, y, "validation_mse", "status"), "table from sweep")
    if x == y or results.empty:
        raise ValueError("A heat map needs at least one candidate, and different columns for x and y.")
    name = "validation_loss" if "validation_loss" in results else "validation_mse"
    failed = (results["status"] == "diverged") | ~np.isfinite(results[name])
    keys = [results[y], results[x]]
    cells = results[name].mask(failed).groupby(keys).min().unstack()
    share, errors = failed.groupby(keys).mean().unstack().to_numpy(float), results[name][~failed]
    # One nearly diverged candidate must not give all the others the same colour.
    norm = colors.Normalize(vmax=5 * errors.min() if cells.max(axis=None) > 5 * errors.min() > 0 else None)
    ax = _canvas.heat_map(
        ax, cells, "viridis_r", norm, name.replace("_", " ").replace("mse", "MSE"), "{:.4g}"
    )
    for chosen, shift, size, label in (
        (share == 1, 0, 90, "diverged"),
        ((share > 0) & (share < 1), 0.33, 40, "some diverged"),
    ):
        if chosen.any():
            rows, columns = np.nonzero(chosen)
            ax.scatter(columns + shift, rows - shift, size, _TARGET, marker="X", ec="w", lw=0.5, label=label)
    if len(errors):
        row, column = np.unravel_index(np.nanargmin(cells.to_numpy()), cells.shape)
        ax.bar(column, 1, 1, row - 0.5, fill=False, ec=_INK, lw=2, clip_on=False, label="best")
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, borderaxespad=0)
    ax.set(xlabel=x, ylabel=y)
    return ax


def _readings(ax: Axes, view: _time_axis.View, seen: Panel) -> None:
    points, windows = seen.where(seen.lengths == 0), seen.where(seen.lengths > 0)
    if len(points.time) or not len(windows.time):
        size = np.clip(50 / np.sqrt(len(points.time) + 1), 1.5, 4)
        ax.plot(
            view.x(points.time), points.value, "o", ms=size, mew=0, color=_INK, zorder=3, label="readings"
        )
    if len(windows.time):
        ax.hlines(windows.value, *view.x(windows.extent).T, color=_INK, lw=1.5, zorder=3, label="windows")


def _duration(length: float, model: Model) -> str:
    """A length of time, with its unit if the model's times have one."""
    if model.readings.time.dtype.kind not in "mM":
        return f"{length:.3g}"
    unit, seconds = next(
        (pair for pair in [("d", 86400), ("h", 3600), ("min", 60)] if length >= pair[1]), ("s", 1)
    )
    return f"{length / seconds:.3g} {unit}"


def _one_subject(panel: Panel, subject: Any) -> Panel:
    return panel.only(lookup(panel.subjects, panel.subjects[:1] if subject is None else [subject], "subject"))


def _covered(spans: np.ndarray, period: float) -> np.ndarray:
    """The unbroken runs of one series' windows and points, as rows (start, stop)."""
    return merged(spans + (np.diff(spans) == 0) * [-period / 2, period / 2], period / 2)


def _percent_missing(panel: Panel, periods: np.ndarray) -> np.ndarray:
    """Per subject and signal, how much of the record, less its long gaps, no reading covers."""
    percent, edges = np.full(panel.shape, 100.0), np.searchsorted(panel.subject, range(panel.shape[0] + 1))
    for i in np.flatnonzero(np.diff(edges)):
        own = panel.where(np.arange(edges[i], edges[i + 1]))
        span = np.diff(_time_axis.stretches_of(np.unique(own.extent))).sum()
        for j, spans in enumerate(own.by_signal(own.extent)):
            covered = np.diff(_covered(spans, periods[j])).sum()
            percent[i, j] = 100 * max(1 - covered / (span + periods.min()), 0)
    return percent
