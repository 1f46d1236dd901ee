"""What was run, and how the methods are configured."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from experiments import store, study
from experiments.methods import METHODS
from experiments.report import cells

_DESCRIPTIONS = {
    "auto": "This package's default: the joint model of [the method](method.md#auto)",
    "als": "The paper's loss, solved exactly; rank and penalty by validation",
    "agd": "The paper's Algorithm 1; rank and penalty by validation",
    "linear": "Straight lines between the target's readings",
    "spline": "The paper's SS: SciPy's `UnivariateSpline` with its defaults",
    "spline_gcv": "A cubic smoothing spline, tuned by generalized cross-validation",
    "fpca": "scikit-fda's FPCA of each subject's `spline_gcv`; components by validation",
    "mts": "A vector autoregression per subject, by EM (statsmodels); order and steps by validation",
    "dlm": "A first-order autoregression seen through noise, fitted likewise",
    "dfmq": "statsmodels' `DynamicFactorMQ` per subject, given the true rank",
    "rnn": "An LSTM in Equinox, fed the other signals and the target's nearest readings on both sides",
    "drnn": "The same, deeper",
    "boosted": "scikit-learn's boosted trees on nearby readings of all signals, stopped early",
}


def methods() -> str:
    """Each method with the settings that its code declares."""
    lines = []
    for name, description in _DESCRIPTIONS.items():
        settings = ", ".join(f"`{key}={value}`" for key, value in _keywords(METHODS[name].function).items())
        lines.append([f"`{name}`", description, settings])
    return cells.table(["Method", "What it is", "Settings"], lines)


def studies(results: Path) -> str:
    """Each results file, and the methods that have fewer replications than their default."""
    lines = []
    for name in study.names():
        found = study.load(name)
        if not found.in_all:
            continue
        for path in files(results, name) or [results / f"{name}.csv"]:
            counts = store.read(path).groupby(["method", "setting"]).replication.nunique()
            short = [
                f"`{key}`"
                for key, method in found.methods.items()
                if any(counts.get((key, setting), 0) < method.reps for setting in found.settings)
            ]
            state = "not run" if counts.empty else "short of " + ", ".join(short) if short else "complete"
            lines.append([f"`{path.stem}`", found.summary, state])
    return cells.table(["Results", "Content", "Replications"], lines)


def files(results: Path, name: str) -> list[Path]:
    """A study's results files: one, or one for each label."""
    labelled = results.glob(f"{name}_*.csv") if "label" in study.load(name).options else ()
    return sorted([*results.glob(f"{name}.csv"), *labelled])


def in_order(table: pd.DataFrame, found: study.Study) -> pd.DataFrame:
    """The rows in the study's order of settings and methods."""
    places = {name: k for k, name in enumerate([*found.settings, *found.methods])}
    return table.sort_values(["setting", "method"], key=lambda column: column.map(places))


def departures(table: pd.DataFrame, found: study.Study) -> str:
    """A warning about rows that the default command would not give."""
    defaults = {name: study.fingerprint(method, found.options, 0) for name, method in found.methods.items()}
    names = ", ".join(
        f"`{name}`" for name in table.method[table.config != table.method.map(defaults)].unique()
    )
    return names and f"**The rows of {names} were not made with the default sizes, seed and configuration.**"


def _keywords(function: Callable[..., Any]) -> dict[str, Any]:
    if isinstance(function, partial):
        return _keywords(function.func) | function.keywords
    return dict(function.__kwdefaults__ or {})
