"""Markdown for tables and their cells."""

from collections.abc import Iterable, Sequence

import pandas as pd

from .published import Figure

_DOMINANT = 0.1  # the share by which a single draw may raise a mean


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table, or nothing if there are no rows."""
    body = list(rows)
    lines = [header, ["---"] * len(header), *body] if body else []
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def bullets(lines: Iterable[str]) -> str:
    """A list of the lines that are not empty."""
    return "\n".join(f"- {line}" for line in lines if line)


def ours(values: pd.Series) -> str:
    """The mean, with the standard deviation in brackets, and the median if one draw dominates the mean."""
    if len(values) < 2:
        return "".join(f"{value:.3f}" for value in values)
    without_largest = (values.sum() - values.max()) / (len(values) - 1)
    stands_out = values.max() > 2 * values.median()  # among a few draws, any that is largest moves the mean
    dominated = stands_out and values.mean() > (1 + _DOMINANT) * without_largest
    return theirs((values.mean(), values.std())) + f", median {values.median():.3f}" * bool(dominated)


def theirs(figure: Figure | None) -> str:
    """A mean and a standard deviation."""
    return "" if figure is None else f"{figure[0]:.3f} ({figure[1]:.3f})"


def italic(cell: str) -> str:
    """How published figures are told from ours."""
    return cell and f"*{cell}*"


def coverage(rows: pd.DataFrame) -> str:
    """The mean share of test readings inside their intervals, if there are any."""
    shares = rows.get("coverage", pd.Series()).dropna()
    return f"{shares.mean():.1%}" if len(shares) else ""


def span(values: Iterable[float], form: str) -> str:
    """The lowest and the highest, or one number if they print alike."""
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(format(value, form) for value in (ordered[0], ordered[-1])))


def counts(sizes: Iterable[int]) -> str:
    """The numbers of draws in the cells of a row that have any."""
    return span(filter(None, sizes), "d")


def times(ratios: Iterable[float]) -> str:
    """One ratio, or the range of several."""
    return span(ratios, ".2f") + "x"


def listed(words: Sequence[str]) -> str:
    """A, B and C."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def names(methods: Iterable[str]) -> str:
    """`listed`, as code."""
    return listed([f"`{method}`" for method in methods])
