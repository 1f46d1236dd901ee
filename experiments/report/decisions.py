"""The sections on what is asked of the curves: outcomes, subtypes and summaries of draws."""

import pandas as pd

from . import cells

_LEARNERS = ["logistic", "trees", "both"]
_SUMMARIES = {"reading": "Reading", "mean": "Mean", "above": "Time above", "sd": "Sd", "maximum": "Maximum"}


def outcomes(table: pd.DataFrame) -> list[str]:
    """Each table of predictors under each learner, and the features' lead with each side's best."""
    lines = []
    for (setting, method), rows in table.groupby(["setting", "method"], sort=False):
        areas = [cells.ours(rows.auc[rows.learner == name]) for name in _LEARNERS]
        lines.append([setting, f"`{method}`", rows.replication.nunique(), *areas])
    notes = []
    for setting, pair in _best(table).items():
        (ours, theirs), lead = pair.columns, pair.iloc[:, 0] - pair.iloc[:, 1]
        notes.append(
            f"In {setting}, `features` ({ours[1]}) {'lead' if lead.mean() > 0 else '**trail**'} `summaries` "
            f"({theirs[1]}) by {abs(lead.mean()):.4f}, and are ahead in {(lead > 0).sum()} of {len(lead)} "
            "replications."
        )
    return [cells.table(["AUC", "Predictors", "n", "Logistic", "Trees", "Both"], lines), cells.bullets(notes)]


def outcomes_in_short(table: pd.DataFrame) -> str:
    """The areas with each side's best learner."""
    words = [
        f"{name} {x.mean().iloc[0]:.3f} against {x.mean().iloc[1]:.3f}" for name, x in _best(table).items()
    ]
    return f"Not in the paper. AUC of features and of raw summaries: {'; '.join(words)}" * bool(words)


def subtypes(table: pd.DataFrame) -> list[str]:
    """How often the number of groups is right, and where there are several, how good they are."""
    lines = []
    for (setting, grouping), rows in table.groupby(["setting", "grouping"], sort=False):
        number = f"{(rows.n_found == rows.n_true).sum()} of {len(rows)}", cells.span(rows.n_found, "d")
        figures = cells.ours(rows.rand_index), f"{rows.claimed.mean():.0%}", f"{rows.correct.mean():.0%}"
        lines.append([setting, f"`{grouping}`", *number, *(x * bool(rows.n_true.max() > 1) for x in figures)])
    header = ["Groups", "Method", "Right number", "Found", "Adjusted Rand index", "Claimed", "Correct"]
    return [cells.table(header, lines)]


def subtypes_in_short(table: pd.DataFrame) -> str:
    """How often each method finds the right number."""
    right = (table.n_found == table.n_true).groupby(table.grouping).mean() if len(table) else {}
    words = [f"`{name}` {share:.0%}" for name, share in right.items()]
    return f"Not in the paper. The number of groups is right: {', '.join(words)}" * bool(words)


def summaries(table: pd.DataFrame) -> list[str]:
    """The coverage of each summary."""
    lines = [
        [setting, len(rows), f"{rows.days.mean():.0f}", *(f"{rows[name].mean():.0%}" for name in _SUMMARIES)]
        for setting, rows in table.groupby("setting", sort=False)
    ]
    return [cells.table(["In the 90% interval", "n", "Days", *_SUMMARIES.values()], lines)]


def summaries_in_short(table: pd.DataFrame) -> str:
    """The range of coverage over the settings."""
    if table.empty:
        return ""
    covered = 100 * table.groupby("setting")[["mean", "maximum"]].mean()
    means, maxima = (cells.span(shares, ".0f") for _, shares in covered.items())
    return f"Not in the paper. 90% intervals hold {means}% of daily means, and {maxima}% of maxima"


def _best(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """By setting, each replication's AUC of the features and of the summaries, under their best learners."""
    found = {}
    for setting, rows in table.groupby("setting", sort=False):
        if {"features", "summaries"} <= set(rows.method):
            areas = rows.pivot(index="replication", columns=["method", "learner"], values="auc").dropna()
            found[setting] = areas[[(x, areas[x].mean().idxmax()) for x in ("features", "summaries")]]
    return found
