"""Comparisons in words. A difference counts when a two-sided t test finds it at the 5% level."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from experiments.report import published

_LEVEL = 0.05
OURS = ("als", "agd", "auto")


def against_paper(values: pd.Series, figure: published.Figure | None) -> str:
    """Our errors beside a published mean and sd, by Welch's test."""
    if figure is None:
        return ""
    if len(values) < 2:
        return "too few draws"
    test = stats.ttest_ind_from_stats(
        values.mean(), values.std(), len(values), *figure, published.REPLICATIONS, equal_var=False
    )
    verdict = "**lower**" if test.statistic < 0 else "**higher**"
    return f"{verdict if test.pvalue < _LEVEL else 'within sampling error'}, {values.mean() / figure[0]:.2f}x"


def shared(rows: pd.DataFrame, first: str, second: str, column: str = "test_mse") -> pd.DataFrame:
    """A column for each of two methods, on the draws of one setting that both have."""
    return (
        rows.pivot(index="replication", columns="method", values=column)
        .reindex(columns=[first, second])
        .dropna()
    )


def is_clear(pair: pd.DataFrame) -> bool:
    """Whether a paired test tells the two columns apart."""
    gaps = pair.iloc[:, 0] - pair.iloc[:, 1]
    if len(gaps) < 2:
        return False
    return abs(gaps.mean()) > stats.t.ppf(1 - _LEVEL / 2, len(gaps) - 1) * gaps.std() / np.sqrt(len(gaps))


def contrast(pair: pd.DataFrame) -> str:
    """The first column's mean against the second's. A star marks a clear difference."""
    first, second = pair.mean()
    star = "\\*" if is_clear(pair) else ""
    return f"{first:.3f} against {second:.3f}{star} (n = {len(pair)})"


def losses(table: pd.DataFrame, methods: Sequence[str] = ("auto", "als")) -> list[str]:
    """For each of our methods and each setting, every rival with a lower mean error on the same draws."""
    lines = []
    for method in methods:
        unbeaten = []
        for setting, rows in table.groupby("setting", sort=False):
            pairs = {
                rival: shared(rows, rival, method) for rival in rows.method.unique() if rival not in OURS
            }
            pairs = {rival: pair for rival, pair in pairs.items() if len(pair)}
            if winners := [
                f"`{r}`, {contrast(p)}" for r, p in pairs.items() if p[r].mean() < p[method].mean()
            ]:
                lines.append(f"**`{method}` loses** in {setting} to " + "; ".join(winners) + ".")
            elif pairs:
                unbeaten.append(str(setting))
        if unbeaten:
            lines.append(
                f"No rival that was run has a lower mean error than `{method}` in {', '.join(unbeaten)}."
            )
    return lines
