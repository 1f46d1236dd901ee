"""The protocol of the paper's main tables: each method's error on the target of a simulated draw."""

import time
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from idlfm_jax.simulation import Simulation, simulate

from .methods import METHODS
from .study import Job, Row, Study

# Linear interpolation and boosted trees are rivals for real data.
_SIMULATION_METHODS = {name: method for name, method in METHODS.items() if name not in ("linear", "boosted")}

# Consecutive jobs share a draw, and with many signals drawing costs more than the cheap methods do.
_draw = lru_cache(maxsize=1)(simulate)


def score(job: Job) -> Row:
    """Fit on the draw `simulate(job.setting, seed=job.seed, **job.options)`, and score the target."""
    return score_on(_draw(job.setting, seed=job.seed, **job.options), job)


def score_on(data: Simulation, job: Job) -> Row:
    """The errors on the target's training and test readings, and the share of the latter in any intervals."""
    if data.test.empty:
        raise ValueError("The setting observes all of the target, which leaves nothing to test on.")
    readings = pd.concat([data.train[data.train.signal == data.target], data.test], ignore_index=True)
    test = readings.index >= len(readings) - len(data.test)
    started, cpu_started = time.perf_counter(), time.process_time()
    answer = job.function(data.train.copy(), data.target, readings.drop(columns="value"), job.seed)
    seconds, cpu_seconds = time.perf_counter() - started, time.process_time() - cpu_started
    return {
        **errors(predictions(answer, len(readings)), readings.value.to_numpy(), test),
        **getattr(answer, "attrs", {}),
        "seconds": round(seconds, 3),
        "cpu_seconds": round(cpu_seconds, 3),
    }


def predictions(answer: Any, n_rows: int) -> pd.DataFrame:
    """What a method returned, as a table with `mean`, and `lower` and `upper` if it has intervals."""
    if not isinstance(answer, pd.DataFrame):
        if np.shape(answer) != (n_rows,):
            raise ValueError(
                f"A method must return a value for each of {n_rows} rows, not {np.shape(answer)}."
            )
        answer = pd.DataFrame({"mean": np.asarray(answer, float)})
    if "mean" not in answer or len(answer) != n_rows:
        raise ValueError(f"A method's table needs a column `mean`, and one row for each of {n_rows} asked.")
    table = answer.filter(["mean", "lower", "upper"]).reset_index(drop=True)
    if missing := int((table.isna().any(axis=1) | np.isinf(table["mean"])).sum()):
        raise ValueError(f"The method gave NaN or an infinite mean for {missing} of {n_rows} rows.")
    return table


def errors(predicted: pd.DataFrame, values: np.ndarray, test: np.ndarray) -> dict[str, float]:
    """The mean squared errors outside and inside `test`, and the coverage there of any intervals."""
    squares = (predicted["mean"].to_numpy() - values) ** 2
    found = {"train_mse": squares[~test].mean(), "test_mse": squares[test].mean()}
    if {"lower", "upper"} <= set(predicted):
        covered = (predicted.lower.to_numpy() <= values) & (values <= predicted.upper.to_numpy())
        found["coverage"] = covered[test].mean()
    return {name: round(float(value), 6) for name, value in found.items()}


def table_study(summary: str, settings: list[str], *, n_signals: int = 5) -> Study:
    """A study that scores every method in these settings, at the paper's size."""
    return Study(
        summary=summary,
        settings=settings,
        methods=_SIMULATION_METHODS,
        run=score,
        options={"n_subjects": 30, "n_signals": n_signals, "n_times": 1000, "noise": None},
        quick={"n_subjects": 2, "n_signals": min(n_signals, 8), "n_times": 100},
    )
