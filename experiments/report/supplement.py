"""The sections for the smaller simulations. Each takes a study's results and gives blocks of Markdown."""

import numpy as np
import pandas as pd

from experiments.report import cells, main_tables, published, verdicts

_TRUE_RANK = 3


def missingness(table: pd.DataFrame) -> list[str]:
    """The errors, and what each mechanism costs beside MCAR."""
    mechanism = table.setting.str.split("/").str[0]
    table = table.assign(mechanism=mechanism, setting=mechanism + ", J = " + table.n_signals.astype(str))
    printed = {name: published.ERRORS[name]["IDLFM"][1][0] for name in ("MCAR", "MAR", "MNAR")}
    lines = []
    for (method, size), rows in table[table.method.isin(verdicts.OURS)].groupby(["method", "n_signals"]):
        means = (
            rows.pivot(index="replication", columns="mechanism", values="test_mse").dropna().mean().dropna()
        )
        ratios = [
            f"{name} {means[name] / means['MCAR']:.2f} (paper: {printed[name] / printed['MCAR']:.2f})"
            for name in ("MAR", "MNAR")
            if name in means and "MCAR" in means
        ]
        if ratios:
            lines.append(
                f"`{method}` at J = {size}, error as a multiple of that under MCAR: {', '.join(ratios)}."
            )
    return [main_tables.errors(table), cells.bullets([*lines, *verdicts.losses(table)])]


def rank(table: pd.DataFrame) -> list[str]:
    """The counts and errors, and what a wrong choice costs."""
    lines, notes = [], []
    for setting, draws in table.groupby("setting", sort=False):
        counts = dict(enumerate(published.RANK_COUNTS[setting], 1))
        errors = dict(enumerate(published.RANK_ERRORS[setting], 1))
        for r, rows in draws.groupby("rank"):
            chosen = f"{rows.chosen.sum()} of {len(rows)}", f"{counts[r]} of 100" if r in counts else ""
            verdict = verdicts.against_paper(rows.test_mse, errors.get(r))
            lines.append(
                [setting, r, *chosen, cells.ours(rows.test_mse), cells.theirs(errors.get(r)), verdict]
            )
        picked, true = draws[draws.chosen == 1], draws[draws["rank"] == _TRUE_RANK]
        if len(true):
            notes.append(
                f"In {setting} the commonest choice is rank {' or '.join(map(str, picked['rank'].mode()))}. "
                f"The true rank wins {true.chosen.mean():.0%} of draws (paper: {counts[_TRUE_RANK]}%). "
                f"The chosen rank has a test error of {picked.test_mse.mean():.3f}, the true one "
                f"{true.test_mse.mean():.3f}."
            )
    header = ["Setting", "Rank", "Chosen", "Paper", "Test MSE", "Paper", "Test MSE beside the paper's"]
    return [cells.table(header, lines), cells.bullets(notes)]


def downstream(table: pd.DataFrame) -> list[str]:
    """The three regressions, and whether interpolation helps."""
    columns, lines, notes = ["before_mse", "after_mse", "full_mse"], [], []
    for regression, part in table.groupby("regression", sort=False):
        for length, draws in part.groupby("setting", sort=False):
            if regression == "per subject":
                printed = map(cells.theirs, published.DOWNSTREAM[length])
                lines.append([regression, length, "paper", "", *printed, ""])
            for method, rows in draws.groupby("method", sort=False):
                figures = [cells.ours(rows[column]) for column in columns]
                helped = f"{(rows.after_mse < rows.before_mse).sum()} of {len(rows)}"
                lines.append([regression, length, f"`{method}`", len(rows), *figures, helped])
                if rows.after_mse.mean() > rows.before_mse.mean():
                    pair = verdicts.contrast(rows[["after_mse", "before_mse"]])
                    notes.append(
                        f"**Interpolating with `{method}` hurts** at T = {length}, {regression}: {pair}."
                    )
    header = ["Regression", "T", "Method", "n", "Before", "After", "Full data", "Draws where it helps"]
    return [
        cells.table(header, lines),
        cells.bullets(notes or ["Interpolation lowers the mean error in every row."]),
    ]


def extrapolation(table: pd.DataFrame) -> list[str]:
    """The error at each horizon, and the best method there."""
    horizons = {h: f"T + {h}" if h else "Up to T" for h in published.EXTRAPOLATION}
    lines = [["paper", "", "", *map(cells.theirs, published.EXTRAPOLATION.values())]]
    for column, scope in (("all_mse", "all"), ("target_mse", "target")):
        for method, rows in table.groupby("method", sort=False):
            figures = [cells.ours(rows[column][rows.horizon == h]) for h in horizons]
            lines.append([f"`{method}`", scope, rows.replication.nunique(), *figures])
    notes = []
    for horizon, rows in table.groupby("horizon"):
        errors = rows.pivot(index="replication", columns="method", values="all_mse")
        note = f"{horizons[horizon]}, over all signals:"
        if "als" in errors:
            verdict = verdicts.against_paper(errors.als.dropna(), published.EXTRAPOLATION[horizon])
            note += f" `als` beside the paper: {verdict}."
        if len(common := errors.dropna()):
            best = " and ".join(f"`{name}`" for name in common.mean().nsmallest(1, keep="all").index)
            note += f" Best on the draws that all share (n = {len(common)}): {best}."
        notes.append(note)
    return [cells.table(["Method", "Signals", "n", *horizons.values()], lines), cells.bullets(notes)]


def penalties(table: pd.DataFrame) -> list[str]:
    """Each penalty beside the ridge."""
    lines = []
    for setting, draws in table.groupby("setting", sort=False):
        for kind, rows in draws.groupby("method", sort=False):
            pair = () if kind == "ridge" else verdicts.shared(draws, kind, "ridge")
            beside = verdicts.contrast(pair) if len(pair) else ""
            lines.append(
                [setting, kind, len(rows), cells.ours(rows.train_mse), cells.ours(rows.test_mse), beside]
            )
    return [cells.table(["Setting", "Penalty", "n", "Training MSE", "Test MSE", "Beside the ridge"], lines)]


def convergence(table: pd.DataFrame) -> list[str]:
    """The errors, and their slope on logarithmic axes."""
    lines, notes = [], []
    for name, draws in table.groupby("setting", sort=False):
        lines += [
            [f"{name} = {size}", len(rows), cells.ours(rows.error)] for size, rows in draws.groupby("size")
        ]
        logs = np.log(draws.pivot(index="size", columns="replication", values="error"))
        if len(logs) < 2:
            continue
        slopes = pd.Series(np.polyfit(np.log(logs.index), logs, 1)[0])
        verdict = "not distinguishable from"
        if verdicts.is_clear(slopes.to_frame().assign(rate=published.RATE)):
            verdict = "faster than" if slopes.mean() < published.RATE else "**slower than**"
        notes.append(f"In {name} the slope is {cells.ours(slopes)}, {verdict} the rate of {published.RATE}.")
    return [cells.table(["Size", "n", "Root integrated squared error"], lines), cells.bullets(notes)]
