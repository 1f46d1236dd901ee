"""Markdown for tables and their cells."""

from collections.abc import Iterable, Sequence

import pandas as pd

from experiments.report.published import Figure


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table, or nothing if there are no rows."""
    body = list(rows)
    lines = [header, ["---"] * len(header), *body] if body else []
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def bullets(lines: Iterable[str]) -> str:
    """A list of the lines that are not empty."""
    return "\n".join(f"- {line}" for line in lines if line)


def ours(values: pd.Series) -> str:
    """The mean, with the standard deviation in brackets if there is one."""
    if len(values) < 2:
        return "".join(f"{value:.3f}" for value in values)
    return theirs((values.mean(), values.std()))


def theirs(figure: Figure | None) -> str:
    """A mean and a standard deviation."""
    return "" if figure is None else f"{figure[0]:.3f} ({figure[1]:.3f})"
