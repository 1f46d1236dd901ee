"""The section for one table of real readings."""

from pathlib import Path

import pandas as pd

from experiments.report import cells, published, verdicts


def title(path: Path) -> str:
    """The label that the results were recorded under."""
    return path.stem.removeprefix("real_data").removeprefix("_") or "Unlabelled table"


def section(table: pd.DataFrame) -> list[str]:
    """The errors in each split, who beats whom, and the covariate adjustment."""
    plain, lines = table[table.covariates == "none"], []
    for (split, method), rows in plain.groupby(["setting", "method"], sort=False):
        train, test = published.errors("smartwatch" if split == "random" else "", method)
        coverage = rows.get("coverage", pd.Series()).dropna()
        figures = (
            cells.ours(rows.train_mse),
            cells.theirs(train),
            cells.ours(rows.test_mse),
            cells.theirs(test),
        )
        lines.append(
            [split, f"`{method}`", len(rows), *figures, f"{coverage.mean():.1%}" if len(coverage) else ""]
        )
    header = [
        "Split",
        "Method",
        "n",
        "Training MSE",
        "Paper's data",
        "Test MSE",
        "Paper's data",
        "In 90% interval",
    ]
    tables = table[["target", "n_subjects", "n_left_out"]].drop_duplicates().itertuples(index=False)
    about = " ".join(
        f"Target `{target}`, {kept} subjects. Left out for too few readings of it in the window: {left}."
        for target, kept, left in tables
    )
    return [about, cells.table(header, lines), cells.bullets(verdicts.losses(plain)), _adjustment(table)]


def _adjustment(table: pd.DataFrame) -> str:
    lines = []
    adjusted = table[table.covariates != "none"]
    for (method, covariates), rows in adjusted.groupby(["method", "covariates"], sort=False):
        pair = rows.merge(table[table.covariates == "none"], on=["setting", "method", "replication"])
        after, before = pair.test_mse_x, pair.test_mse_y
        change = f"{after.mean() / before.mean() - 1:+z.2%}"
        lines.append([f"`{method}`", covariates, len(pair), cells.ours(before), cells.ours(after), change])
    printed = ["paper", "demographics", "", *map(cells.theirs, published.ADJUSTMENT), ""]
    header = ["Method", "Covariates", "n", "Test MSE, unadjusted", "Adjusted", "Change"]
    return cells.table(header, [*lines, printed] if lines else [])
