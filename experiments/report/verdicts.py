"""Comparisons in words. A difference counts when a two-sided t test finds it at the 5% level."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ..fits import ESTIMATORS
from . import cells, published

_LEVEL = 0.05
CLOSE = 0.1  # means this near agree, since the paper leaves more than that much of its set-up open
FEWEST = 10  # draws for a verdict beside the paper: errors are skewed, and a few draws miss the tail


class Verdict(NamedTuple):
    """Our mean beside the paper's."""

    word: str  # agrees, unclear, lower or higher
    ratio: float

    @property
    def differs(self) -> bool:
        return self.word in ("lower", "higher")

    def __str__(self) -> str:
        return f"{f'**{self.word}**' if self.differs else self.word}, {cells.times([self.ratio])}"


def judged(rows: pd.DataFrame) -> bool:
    """Whether these rows can be set beside the paper."""
    return rows.replication.nunique() >= FEWEST and bool(rows.standard.all())


def beside(rows: pd.DataFrame, figure: published.Figure | None, column: str = "test_mse") -> Verdict | None:
    """A column beside a published mean and sd, by Welch's test, if the rows allow a verdict."""
    if figure is None or not judged(rows):
        return None
    values = rows[column]
    test = stats.ttest_ind_from_stats(
        values.mean(), values.std(), len(values), *figure, published.REPLICATIONS, equal_var=False
    )
    ratio = values.mean() / figure[0]
    if abs(ratio - 1) <= CLOSE:
        return Verdict("agrees", ratio)
    return Verdict("unclear" if test.pvalue >= _LEVEL else "lower" if ratio < 1 else "higher", ratio)


def overall(verdicts: Iterable[Verdict | None]) -> str:
    """Whether several of the paper's figures reproduce. Nothing, unless each of them has a verdict."""
    listed = list(verdicts)
    found = [verdict for verdict in listed if verdict]
    if not found or len(found) < len(listed):
        return ""
    if any(verdict.differs for verdict in found):
        word = "**no**" if 2 * sum(verdict.differs for verdict in found) > len(found) else "**partly**"
    else:
        word = "**yes**" if all(verdict.word == "agrees" for verdict in found) else "within sampling error"
    return f"{word} ({cells.times([verdict.ratio for verdict in found])})"


def shared(rows: pd.DataFrame, first: str, second: str, column: str = "test_mse") -> pd.DataFrame:
    """A column for each of two methods, on the draws of one setting that both have."""
    draws = rows.assign(draw=rows.get("seed", rows.replication).fillna(rows.replication))
    return (
        draws.pivot(index="draw", columns="method", values=column).reindex(columns=[first, second]).dropna()
    )


def is_clear(pair: pd.DataFrame) -> bool:
    """Whether a paired test tells the two columns apart."""
    gaps = pair.iloc[:, 0] - pair.iloc[:, 1]
    if len(gaps) < 2:
        return False
    return abs(gaps.mean()) > stats.t.ppf(1 - _LEVEL / 2, len(gaps) - 1) * gaps.std() / np.sqrt(len(gaps))


def first_wins(pair: pd.DataFrame) -> bool:
    """Whether the first column is significantly the lower."""
    return is_clear(pair) and pair.iloc[:, 0].mean() < pair.iloc[:, 1].mean()


def contrast(pair: pd.DataFrame) -> str:
    """The first column's mean against the second's, with the digits that it takes to tell them apart."""
    first, second = pair.mean()
    digits = 3 if f"{first:.3f}" != f"{second:.3f}" else 4
    return f"{first:.{digits}f} against {second:.{digits}f}"


def losses(
    table: pd.DataFrame, methods: Iterable[str] = ESTIMATORS[::-1], column: str = "test_mse"
) -> list[str]:
    """For each of these methods and each setting, the rivals that are significantly better on the same draws.

    `als` and `agd` are compared with the rivals alone, and any other method with them too.
    """
    lines = []
    for method in methods:
        unbeaten, exempt = [], ESTIMATORS if method in ("als", "agd") else (method,)
        for setting, rows in table.groupby("setting", sort=False):
            pairs = [
                shared(rows, rival, method, column) for rival in rows.method.unique() if rival not in exempt
            ]
            if winners := sorted(filter(first_wins, pairs), key=lambda pair: pair.iloc[:, 0].mean()):
                best, *others = (pair.columns[0] for pair in winners)
                line = f"**`{method}` loses** in {setting} to `{best}`, {contrast(winners[0])}"
                lines.append(line + f", and to {cells.names(others)}" * bool(others) + ".")
            elif any(len(pair) >= FEWEST for pair in pairs):  # on fewer, even a plain loss can go unseen
                unbeaten.append(str(setting))
        if unbeaten:
            lines.append(f"`{method}` has no significant loss in {cells.listed(unbeaten)}.")
    return lines
