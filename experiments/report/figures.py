"""The report's figures, each drawn from one study's results."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from ..fits import ESTIMATORS
from ..study import NOISE
from . import published

_OURS, _RIVAL, _PAPER = "#0072B2", "#777777", "#D55E00"
_ESTIMATORS = {"auto": _OURS, "als": "#E69F00", "agd": "#56B4E9"}
_CURVES = {**_ESTIMATORS, "spline_gcv": "#009E73", "boosted": _RIVAL, "rnn": "#CC79A7"}
_LINES = {"": "o-", "wide": "s--", "held": "^:"}  # the variants of a forecast


def save(figure: Figure, path: Path) -> None:
    """Write a small PNG."""
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80, metadata={"Software": None})


def errors(table: pd.DataFrame) -> Figure:
    """Every draw's test error, with our mean and the paper's."""
    methods = list(table.groupby("method").test_mse.mean().sort_values(ascending=False).index)
    figure, axes = _panels(table.setting.nunique(), 1.6 + 0.25 * len(methods))
    for ax, (setting, draws) in zip(axes, table.groupby("setting", sort=False), strict=True):
        ax.axvline(NOISE**2, color="black", lw=0.8, ls=":", label="noise floor")
        for method, rows in draws.groupby("method"):
            y, colour = methods.index(method), _OURS if method in ESTIMATORS else _RIVAL
            ax.plot(rows.test_mse, [y] * len(rows), ".", color=colour, alpha=0.3)
            ax.plot(rows.test_mse.mean(), y, "|", color="black", ms=12, mew=2, label="our mean")
            if printed := published.errors(setting, published.NAMES.get(method, ""))[1]:
                ax.plot(printed[0], y, "x", color=_PAPER, mew=2, label="paper's mean")
        ax.set(title=f"Setting {setting}", xlabel="test MSE", xscale="log")
        ax.set_yticks(range(len(methods)), methods)
        ax.xaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter=StrMethodFormatter("{x:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    return _with_legend(figure)


def ranks(table: pd.DataFrame) -> Figure:
    """The share of draws in which each rank is chosen."""
    figure, axes = _panels(table.setting.nunique())
    for ax, (setting, draws) in zip(axes, table.groupby("setting", sort=False), strict=True):
        printed = published.RANK_COUNTS[setting]
        ax.bar(np.arange(len(printed)) + 0.73, printed, 0.27, color=_PAPER, label="paper")
        for place, (method, rows) in enumerate(draws.groupby("method")):
            shares = 100 * rows.groupby("rank").chosen.mean()
            ax.bar(shares.index + 0.27 * place, shares, 0.27, color=_CURVES.get(method, _RIVAL), label=method)
        ax.set(title=f"Setting {setting}", xlabel="rank", xticks=range(1, len(printed) + 1))
    axes[0].set_ylabel("% of draws")
    return _with_legend(figure)


def horizons(table: pd.DataFrame) -> Figure:
    """The mean error over all signals, by steps past the last reading."""
    figure, (ax,) = _panels(1)
    for method, rows in table.groupby("method", sort=False):
        estimator, _, variant = method.partition("_")
        style = {"color": _CURVES.get(estimator, _RIVAL), "label": method}
        ax.plot(rows.groupby("horizon").all_mse.mean(), _LINES.get(variant, "o-"), **style)
    steps = list(published.EXTRAPOLATION)
    ax.plot(steps, [mean for mean, _ in published.EXTRAPOLATION.values()], "x--", color=_PAPER, label="paper")
    ax.set(xlabel="steps past T", ylabel="MSE", yscale="log", xticks=steps)
    return _with_legend(figure)


def rates(table: pd.DataFrame) -> Figure:
    """The error on logarithmic axes, and the theorems' rate through its first point."""
    figure, axes = _panels(table.setting.nunique())
    for ax, (name, draws) in zip(axes, table.groupby("setting", sort=False), strict=True):
        errors = draws.pivot_table("error", "size", "method", sort=False).sort_index()
        sizes = errors.index.to_numpy()
        for method, error in errors.items():
            ax.loglog(sizes, error, "o-", color=_CURVES.get(method, _RIVAL), label=method)
        rate = errors.iloc[0, 0] * (sizes / sizes[0]) ** published.RATE
        ax.loglog(sizes, rate, "--", color=_PAPER, label="the theorems' rate")
        ax.set_xticks(sizes, map(str, sizes))
        ax.set_xticks([], minor=True)
        ax.set_xlabel(name)
    axes[0].set_ylabel("root integrated error")
    return _with_legend(figure)


def curves(table: pd.DataFrame) -> Figure | None:
    """The figure of the paper's section 6: one subject's target, above the signal that it follows most."""
    if "figure" not in table or (drawn := table[table.method.isin(_CURVES) & table.figure.notna()]).empty:
        return None
    fits = {method: json.loads(cell) for method, cell in zip(drawn.method, drawn.figure, strict=True)}
    readings, target = max(fits.values(), key=len), str(table.target.iloc[0])
    figure = Figure(figsize=(10, 1.4 + 2 * len(readings)), layout="constrained")
    axes = figure.subplots(len(readings), sharex=True, squeeze=False)[:, 0]
    for ax, signal in zip(axes, sorted(readings, key=lambda name: name != target), strict=True):
        for method, series in fits.items():
            if signal in series:
                style = {"color": _CURVES[method], "lw": 2 if method in ESTIMATORS else 1}
                ax.plot(series[signal]["time"], series[signal]["mean"], label=method, **style)
        for test, points in pd.DataFrame(readings[signal]).groupby("test"):
            colour, label = ("red", "test") if test else ("black", "training")
            ax.plot(points.time, points.z, "x" if test else ".", color=colour, label=label)
        ax.set_ylabel(f"{signal} (z-score)")
    axes[-1].set_xlabel("time since the start of the excerpt")
    return _with_legend(figure)


def _panels(count: int, height: float = 3.0) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(3.4 + 2.2 * count, height), layout="constrained")
    return figure, list(figure.subplots(1, count, sharey=True, squeeze=False)[0])


def _with_legend(figure: Figure) -> Figure:
    entries: dict[str, Artist] = {}
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
        entries |= {label: handle for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    columns = min(len(entries), int(0.8 * figure.get_figwidth()))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False)
    return figure
