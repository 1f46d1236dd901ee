"""The protocol of the paper's main tables: each method's error on the target of a simulated draw."""

import time
from functools import lru_cache

import numpy as np
import pandas as pd

from experiments.methods import METHODS
from experiments.study import Job, Row, Study
from idlfm_jax.simulation import simulate

# Linear interpolation and boosted trees are rivals for real data.
_SIMULATION_METHODS = {name: method for name, method in METHODS.items() if name not in ("linear", "boosted")}

# Consecutive jobs share a draw, and with many signals drawing costs more than the cheap methods do.
draw = lru_cache(maxsize=1)(simulate)


def score(job: Job) -> Row:
    """Fit on the draw `simulate(job.setting, seed=job.seed, **job.options)`, and score the target."""
    data = draw(job.setting, seed=job.seed, **job.options)
    seen = data.train[data.train.signal == data.target]
    readings = pd.concat([seen, data.test], ignore_index=True)
    started, cpu_started = time.perf_counter(), time.process_time()
    fitted = job.function(data.train, data.target, readings.drop(columns="value"), job.seed)
    seconds, cpu_seconds = time.perf_counter() - started, time.process_time() - cpu_started
    train_errors, test_errors = np.split((fitted - readings.value.to_numpy()) ** 2, [len(seen)])
    return {
        "train_mse": round(float(train_errors.mean()), 6),
        "test_mse": round(float(test_errors.mean()), 6),
        "seconds": round(seconds, 3),
        "cpu_seconds": round(cpu_seconds, 3),
    }


def table_study(summary: str, settings: list[str], *, n_signals: int = 5) -> Study:
    """A study that scores every method in these settings, at the paper's size."""
    return Study(
        summary=summary,
        settings=settings,
        methods=_SIMULATION_METHODS,
        run=score,
        options={"n_subjects": 30, "n_signals": n_signals, "n_times": 1000},
        quick={"n_subjects": 2, "n_signals": min(n_signals, 8), "n_times": 100},
    )
