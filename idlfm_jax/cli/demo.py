"""`idlfm demo`: the paper's Setting 1.1 in small, where the truth is known."""

from argparse import Namespace

import numpy as np

import idlfm_jax as idlfm
from idlfm_jax.analysis import rivals
from idlfm_jax.cli import inputs
from idlfm_jax.cli.outputs import Paths, Result, draw, say
from idlfm_jax.tables.panel import to_panel

_SUBJECTS, _TIMES = 10, 200


def run(args: Namespace) -> Result:
    """Simulate, fit, and score the target's hidden values."""
    paths = Paths("idlfm_demo.csv", "idlfm_demo.png").checked([])
    data = idlfm.simulate("1.1", seed=args.seed or 0, n_subjects=_SUBJECTS, n_times=_TIMES)
    names = {j: f"signal {j + 1}" for j in range(data.target)} | {data.target: "target"}
    train, truth = (table.assign(signal=table["signal"].map(names)) for table in (data.train, data.truth))
    say(args, f"Simulated {_SUBJECTS} subjects at {_TIMES} times; the target is seen at a fifth of them.")
    model = inputs.fit(args, train, "target")

    truth = truth[truth["signal"] == "target"]
    filled = idlfm.predict(model, truth[["subject", "signal", "time"]], args.level)
    filled = filled.assign(measured=truth["value"].where(truth["observed"]), truth=truth["mean"])
    hidden, guess = truth[~truth["observed"]], filled[~truth["observed"]]
    guesses = {
        f"IDLFM ({model.method})": guess["mean"],
        "linear interpolation": rivals.linear(to_panel(truth[truth["observed"]]), to_panel(hidden)),
        "noise floor": hidden["mean"],
    }
    lines = [f"Mean squared error on the target's {len(hidden):,} hidden values"]
    lines += [f"  {name:<22}{np.mean((hidden['value'] - x) ** 2):.3f}" for name, x in guesses.items()]
    if "lower" in guess:
        share = hidden["value"].between(guess["lower"], guess["upper"]).mean()
        lines.append(f"The {100 * args.level:g}% intervals hold {share:.1%} of them.")

    figure, shown = draw(idlfm.plot.signals, model, 0, level=args.level), hidden[hidden["subject"] == 0]
    top = figure.axes[0]
    top.plot(shown["time"], shown["value"], "o", ms=3, mfc="none", mec="0.45", mew=0.6, label="hidden")
    top.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, borderaxespad=0)
    return Result("\n".join(lines), filled, figure, paths=paths)
