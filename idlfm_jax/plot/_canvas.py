"""Figures, axes, labels and heat maps."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from idlfm_jax.tables.panel import lookup

MOST_PANELS = 6
_MOST_LABELS = 40


def new_figure(width: float, height: float) -> Figure:
    from matplotlib import pyplot  # only here, so that drawing on one's own figure starts no window system

    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes(ax: Axes | None, width: float, height: float) -> Axes:
    return new_figure(width, height).subplots() if ax is None else ax


def chosen(known: pd.Index, signals: Any) -> np.ndarray:
    """The codes of the signals that the user named."""
    codes = lookup(known, signals if pd.api.types.is_list_like(signals) else [signals], "signal")
    if not len(codes):
        raise ValueError("signals is empty. Name at least one, or leave it out.")
    return codes


def heat_map(
    ax: Axes | None, cells: pd.DataFrame, cmap: str, norm: colors.Normalize, meaning: str, style: str
) -> Axes:
    """Coloured cells with a colour bar, and their values where there is room."""
    n_rows, n_columns = cells.shape
    ax = axes(ax, np.clip(3 + 0.6 * n_columns, 5, 12), np.clip(1.6 + 0.35 * n_rows, 3, 10))
    values = np.ma.masked_invalid(cells.to_numpy(float))
    image = ax.imshow(values, colormaps[cmap], norm, aspect="auto", interpolation="nearest")
    if values.count():
        ax.figure.colorbar(
            image, ax=ax, label=meaning, extend="max" if values.max() > norm.vmax else "neither"
        )
    positions, labels = ticks(cells.columns)
    crowded = len(labels) * (max(map(len, labels)) + 1) > 10 * ax.bbox.width / ax.figure.dpi
    ax.set_xticks(positions, labels, rotation=90 * crowded)
    ax.set_yticks(*ticks(cells.index))
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    if n_rows <= 25 and n_columns <= 14:
        for (row, column), value in np.ma.ndenumerate(values):
            dark = np.dot(image.cmap(norm(value))[:3], [0.3, 0.59, 0.11]) < 0.5
            ax.text(
                column, row, style.format(value), ha="center", va="center", size=8, c="w" if dark else "k"
            )
    return ax


def text(label: Any) -> str:
    """A label of moderate length, whose dollar signs do not start a formula."""
    text = format(label, ".3g" if label % 1 else ".0f") if isinstance(label, float) else str(label)
    return (text if len(text) <= 22 else f"{text[:12]}\N{HORIZONTAL ELLIPSIS}{text[-9:]}").replace("$", r"\$")


def ticks(index: pd.Index) -> tuple[range, list[str]]:
    """Tick positions and texts, thinned so that they stay legible."""
    positions = range(0, len(index), -(-len(index) // _MOST_LABELS))
    return positions, [text(index[k]) for k in positions]
