"""The sections for the smaller simulations. Each takes a study's results and gives blocks of Markdown."""

import numpy as np
import pandas as pd

from . import cells, main_tables, published, verdicts


def missingness(table: pd.DataFrame) -> list[str]:
    """A main table for each number of signals."""
    blocks = []
    for size, rows in table.groupby("n_signals"):
        blocks += [
            f"### J = {size}",
            *main_tables.section(rows.assign(setting=rows.setting.str.split("/").str[0])),
        ]
    return blocks


def rank(table: pd.DataFrame) -> list[str]:
    """How often each rank is chosen, and its error."""
    ranks, counts, errors = sorted(table["rank"].unique()), [], []
    for setting, draws in table.groupby("setting", sort=False):
        chosen = dict(enumerate(published.RANK_COUNTS[setting], 1))
        printed = dict(enumerate(published.RANK_ERRORS[setting], 1))
        counts.append([setting, "*The paper*", 100, *(cells.italic(str(chosen.get(r, ""))) for r in ranks)])
        errors.append(
            [setting, "*The paper*", *(cells.italic(cells.theirs(printed.get(r))) for r in ranks), ""]
        )
        for method, rows in draws.groupby("method", sort=False):
            each, judged = [rows[rows["rank"] == r] for r in ranks], rank_verdicts(rows)
            counts.append(
                [setting, f"`{method}`", rows.replication.nunique(), *(r.chosen.sum() for r in each)]
            )
            figures = [
                "; ".join(map(str, filter(None, [cells.ours(part.test_mse), judged.get((setting, r))])))
                for r, part in zip(ranks, each, strict=True)
            ]
            errors.append([setting, f"`{method}`", *figures, cells.ours(rows.test_mse[rows.chosen == 1])])
    names = [f"Rank {r}" for r in ranks]
    return [
        cells.table(["Times chosen", "Method", "n", *names], counts),
        cells.table(["Test MSE", "Method", *names, "The chosen rank"], errors),
    ]


def rank_verdicts(rows: pd.DataFrame) -> dict[tuple[str, int], verdicts.Verdict | None]:
    """One method's error beside the paper's, by setting and rank."""
    return {
        (setting, r): verdicts.beside(rows[(rows.setting == setting) & (rows["rank"] == r)], figure)
        for setting, figures in published.RANK_ERRORS.items()
        for r, figure in enumerate(figures, 1)
    }


def downstream(table: pd.DataFrame) -> list[str]:
    """The three regressions, and where interpolation does significant harm."""
    columns, lines, notes = ["before_mse", "after_mse", "full_mse"], [], []
    for regression, part in table.groupby("regression", sort=False):
        for length, draws in part.groupby("setting", sort=False):
            if regression == "per subject":
                printed = (cells.italic(cells.theirs(figure)) for figure in published.DOWNSTREAM[length])
                lines.append([regression, length, "*The paper*", "", *printed, ""])
            for method, rows in draws.groupby("method", sort=False):
                figures = [cells.ours(rows[column]) for column in columns]
                helped = f"{(rows.after_mse < rows.before_mse).sum()} of {len(rows)}"
                lines.append([regression, length, f"`{method}`", len(rows), *figures, helped])
                if verdicts.first_wins(rows[["before_mse", "after_mse"]]):
                    pair = verdicts.contrast(rows[["after_mse", "before_mse"]])
                    notes.append(
                        f"**Interpolating with `{method}` hurts** at T = {length}, {regression}: {pair}."
                    )
    header = ["Regression", "T", "Method", "n", "Before", "After", "Full data", "Draws where it helps"]
    return [cells.table(header, lines), cells.bullets(notes)]


def extrapolation(table: pd.DataFrame) -> list[str]:
    """The error at each horizon, and the verdicts on the paper's estimator."""
    horizons = {h: f"T + {h}" if h else "Up to T" for h in published.EXTRAPOLATION}
    lines = [
        ["*The paper*", "", "", *(cells.italic(cells.theirs(f)) for f in published.EXTRAPOLATION.values())]
    ]
    for column, scope in (("all_mse", "all"), ("target_mse", "target")):
        for method, rows in table.groupby("method", sort=False):
            figures = [cells.ours(rows[column][rows.horizon == h]) for h in horizons]
            lines.append([f"`{method}`", scope, rows.replication.nunique(), *figures])
    judged = [
        [f"`{method}`", *horizon_verdicts(rows)]
        for method, rows in table.groupby("method", sort=False)
        if method not in ("auto", "als_held") and verdicts.judged(rows)
    ]
    return [
        cells.table(["MSE", "Signals", "n", *horizons.values()], lines),
        cells.table(["All signals, over the paper's", *horizons.values()], judged),
    ]


def horizon_verdicts(rows: pd.DataFrame) -> list[verdicts.Verdict | None]:
    """One method's error over all signals beside the paper's, from interpolation to the furthest forecast."""
    return [
        verdicts.beside(rows[rows.horizon == horizon], figure, "all_mse")
        for horizon, figure in published.EXTRAPOLATION.items()
    ]


def variants(table: pd.DataFrame, part: str, usual: str) -> list[str]:
    """Each choice of a part of the estimator, beside the paper's."""
    lines = []
    for setting, draws in table.groupby("setting", sort=False):
        for kind, rows in draws.groupby("method", sort=False):
            beside = ""
            if kind != usual and len(pair := verdicts.shared(draws, kind, usual)) > 1:
                ratio = pair[kind].mean() / pair[usual].mean()
                word = "**better**" if ratio < 1 else "**worse**"
                beside = f"{word if verdicts.is_clear(pair) else 'not significant'}, {cells.times([ratio])}"
            figures = cells.ours(rows.train_mse), cells.ours(rows.test_mse)
            lines.append([setting, f"`{kind}`", len(rows), *figures, beside])
    return [cells.table(["Setting", part, "n", "Training MSE", "Test MSE", f"Beside the {usual}"], lines)]


def convergence(table: pd.DataFrame) -> list[str]:
    """The errors, their slope on logarithmic axes, and the sizes at which `auto` loses."""
    lines = []
    for (name, method), draws in table.groupby(["setting", "method"], sort=False):
        errors, found = draws.groupby("size").error.mean(), slopes(draws)
        sizes, means = ", ".join(map(str, errors.index)), ", ".join(f"{error:.3f}" for error in errors)
        slope = f"{found.mean():z.2f}" + f" ± {found.sem():.2f}" * (len(found) > 1) if len(found) else ""
        verdict = pace(found) if len(found) and verdicts.judged(draws) else ""
        lines.append([name, sizes, f"`{method}`", draws.replication.nunique(), means, slope, verdict])
    header = [
        "Growing",
        "Sizes",
        "Method",
        "n",
        "Mean errors",
        "Slope ± its standard error",
        "Beside the rate",
    ]
    by_size = table.assign(setting=table.setting + " = " + table["size"].astype(str))
    return [cells.table(header, lines), cells.bullets(verdicts.losses(by_size, ["auto"], "error"))]


def slopes(draws: pd.DataFrame) -> pd.Series:
    """Each replication's slope of the log error in the log size."""
    logs = np.log(draws.pivot(index="size", columns="replication", values="error"))
    return pd.Series(np.polyfit(np.log(logs.index), logs, 1)[0] if len(logs) > 1 else [], dtype=float)


def pace(slopes: pd.Series) -> str:
    """Slopes beside the theorems' rate."""
    if not verdicts.is_clear(slopes.to_frame().assign(rate=published.RATE)):
        return "as fast"
    return "faster" if slopes.mean() < published.RATE else "**slower**"
