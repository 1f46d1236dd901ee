"""The section for each of the three main tables."""

import pandas as pd

from experiments.report import cells, published, verdicts


def section(table: pd.DataFrame) -> list[str]:
    """Our errors beside the paper's, and who beats whom."""
    return [errors(table), cells.bullets([*verdicts.losses(table), *_margins(table)])]


def errors(table: pd.DataFrame) -> str:
    """A row for each setting and method. A setting such as "MAR, J = 5" is compared with the paper's MAR."""
    lines = []
    for (setting, method), rows in table.groupby(["setting", "method"], sort=False):
        train, test = published.errors(setting.split(",")[0], method)
        training = cells.ours(rows.train_mse), cells.theirs(train)
        testing = cells.ours(rows.test_mse), cells.theirs(test), verdicts.against_paper(rows.test_mse, test)
        lines.append([setting, f"`{method}`", len(rows), *training, *testing])
    header = [
        "Setting",
        "Method",
        "n",
        "Training MSE",
        "Paper",
        "Test MSE",
        "Paper",
        "Test MSE beside the paper's",
    ]
    return cells.table(header, lines)


def _margins(table: pd.DataFrame) -> list[str]:
    """The paper's estimator over the best of the paper's own rivals, there and here."""
    lines = []
    for setting, rows in table.groupby("setting", sort=False):
        printed = {name: test[0] for name, (_, test) in published.ERRORS[setting].items()}
        theirs = printed.pop("IDLFM") / min(printed.values())
        pairs = [verdicts.shared(rows, "als", m) for m, name in published.NAMES.items() if name in printed]
        if ratios := {p.columns[1]: p.als.mean() / p.iloc[:, 1].mean() for p in pairs if len(p)}:
            best = max(ratios, key=ratios.__getitem__)
            lines.append(
                f"In {setting} the paper reports {theirs:.2f} times the error of its best rival. "
                f"Among the same rivals here, `als` has {ratios[best]:.2f} times that of the best, `{best}`."
            )
    return lines
