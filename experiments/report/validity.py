"""The section on analyses that pool imputations."""

import pandas as pd
from scipy import stats

from . import cells, verdicts

_LEVEL = 0.95
_IMPUTERS = ("chained", "auto")


def section(table: pd.DataFrame) -> list[str]:
    """Bias, coverage and width, and where intervals cover less than they should."""
    lines, short, groups = [], [], table.groupby(["setting", "estimand"], sort=False)
    biased: dict[str, list[str]] = {}
    for (setting, estimand), draws in groups:
        for method, rows in draws.groupby("method", sort=False):
            error, n = rows.error, len(rows)
            bias = f"{error.mean():+z.3f}" + f" ± {error.sem():.3f}" * (n > 1)
            spread = (
                f"{(error**2).mean() ** 0.5:.3f}",
                f"{rows.covered.mean():.1%}",
                f"{rows.width.mean():.3f}",
            )
            lines.append([setting, estimand, f"`{method}`", n, bias, *spread])
            if method in _IMPUTERS and verdicts.is_clear(rows[["error"]].assign(truth=0.0)):
                biased.setdefault(method, []).append(f"the {estimand} in {setting}")
            if stats.binom.cdf(rows.covered.sum(), n, _LEVEL) < 0.05:
                short.append(f"`{method}` **covers too little** of the {estimand} in {setting}.")
    header = ["Setting", "Estimand", "Method", "n", "Bias ± its standard error", "RMSE", "Coverage", "Width"]
    return [
        cells.table(header, lines),
        cells.bullets(short or ["No coverage falls short of 95% by more than chance."]),
        cells.bullets(
            f"`{name}` is **significantly biased** for {cells.listed(at)}." for name, at in biased.items()
        ),
    ]
