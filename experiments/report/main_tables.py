"""The paper's main tables, with its rows and ours."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..methods import METHODS
from . import cells, published, verdicts


def section(table: pd.DataFrame) -> list[str]:
    """Our errors beside the paper's, and who beats whom."""
    return [errors(table), beside_the_paper(table), cells.bullets(verdicts.losses(table))]


def errors(table: pd.DataFrame) -> str:
    """A row for each method, under the paper's row for it, and training and test errors for each setting."""
    settings = table.setting.unique().tolist()
    lines = [line for name, methods in _grouped(table).items() for line in _lines(table, name, methods)]
    header = ["MSE", "n", *(f"{setting}, {part}" for setting in settings for part in ("training", "test"))]
    return cells.table(header, lines)


def beside_the_paper(table: pd.DataFrame) -> str:
    """The verdict on each test error that the paper has a figure for."""
    settings, lines = table.setting.unique().tolist(), []
    for method in (method for methods in _grouped(table).values() for method in methods):
        if any(found := [verdict(table, setting, method) for setting in settings]):
            lines.append([f"`{method}`", *(each or "" for each in found)])
    return cells.table(["Test MSE over the paper's", *settings], lines)


def verdict(table: pd.DataFrame, setting: str, method: str) -> verdicts.Verdict | None:
    """One test error beside the paper's."""
    rows = table[(table.setting == setting) & (table.method == method)]
    return verdicts.beside(rows, published.errors(setting, published.NAMES.get(method, ""))[1])


def _grouped(table: pd.DataFrame) -> dict[str, list[str]]:
    """The table's methods under the paper's names. Before the paper's rivals come a user's own methods."""
    present = table.method.unique().tolist()
    groups: dict[str, list[str]] = {"IDLFM": [], "own": [name for name in present if name not in METHODS]}
    for method, name in published.NAMES.items():
        groups.setdefault(name, []).extend([method] * (method in present))
    groups["IDLFM"] += ["auto"] * ("auto" in present)
    placed = {method for methods in groups.values() for method in methods}
    return groups | {"other": [method for method in present if method not in placed]}


def _lines(table: pd.DataFrame, name: str, methods: list[str]) -> Iterator[list[object]]:
    settings = table.setting.unique()
    printed = [figure for setting in settings for figure in published.errors(setting, name)]
    if any(printed):
        yield [
            f"*The paper's {name}*",
            published.REPLICATIONS,
            *(cells.italic(cells.theirs(f)) for f in printed),
        ]
    for method in methods:
        parts = [table[(table.method == method) & (table.setting == setting)] for setting in settings]
        figures = [cells.ours(rows[column]) for rows in parts for column in ("train_mse", "test_mse")]
        kept = [name for name, rows in zip(settings, parts, strict=True) if np.any(rows.get("recorded"))]
        mark = " (recorded)" if len(kept) == len(parts) else f" (recorded: {', '.join(kept)})" * bool(kept)
        yield [f"`{method}`{mark}", cells.counts(map(len, parts)), *figures]
        if any(covered := [cells.coverage(rows) for rows in parts]):
            yield [f"`{method}`, in 90% interval", "", *(cell for share in covered for cell in ("", share))]
