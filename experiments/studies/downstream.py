"""The supplement's regression of the target on the other signals, before and after interpolation."""

from functools import partial

import numpy as np

import idlfm_jax as idlfm

from .. import fits
from ..study import REPLICATIONS, Job, Method, Row, Study, noise_of


def regression_error(table: np.ndarray, fresh: np.ndarray) -> float:
    """Regress the last column on the others over the complete rows, and score on `fresh`.

    With fewer complete rows than coefficients, the solution is the one of least norm.
    """
    complete = table[~np.isnan(table).any(axis=1)]
    design, new = (np.column_stack([np.ones(len(rows)), rows[:, :-1]]) for rows in (complete, fresh))
    coefficients = np.linalg.lstsq(design, complete[:, -1])[0]
    return float(np.mean((new @ coefficients - fresh[:, -1]) ** 2))


def run(job: Job) -> list[Row]:
    """A row for one regression per subject, and one for a regression pooled over subjects."""
    n_times, n_subjects = int(job.setting), job.options["n_subjects"]
    data = idlfm.simulate("1.1", seed=job.seed, n_times=n_times, **job.options)
    truth = data.truth
    fitted = idlfm.predict(
        job.function(data.train, data.target, n_times, job.seed), truth.drop(columns="mean")
    )
    seen = truth.value.where(truth.observed)
    # New noise on the true curves, so that none of the three regressions is scored on what it has seen.
    fresh = truth["mean"] + noise_of(job) * np.random.default_rng(job.seed).standard_normal(len(truth))
    columns = {"before": seen, "after": seen.fillna(fitted["mean"]), "full": truth.value, "fresh": fresh}

    rows: list[Row] = []
    for regression, n_groups in (("per subject", n_subjects), ("pooled", 1)):
        groups = {
            name: np.reshape(column, (n_subjects, -1, n_times)).mT.reshape(n_groups, -1, data.target + 1)
            for name, column in columns.items()
        }
        scored = groups.pop("fresh")
        errors = {
            f"{name}_mse": round(float(np.mean(list(map(regression_error, tables, scored)))), 6)
            for name, tables in groups.items()
        }
        rows.append({"regression": regression, **errors})
    return rows


STUDY = Study(
    summary="Regression before and after interpolation and on full data, for T = 50, 100 and 200",
    settings=["50", "100", "200"],
    methods={
        "als": Method(partial(fits.fit, method="als"), REPLICATIONS, revision=2),
        "agd": Method(partial(fits.fit, method="agd"), REPLICATIONS),
        "auto": Method(partial(fits.fit, method="auto"), REPLICATIONS, revision=4),
    },
    run=run,
    options={"n_subjects": 30, "noise": None},
    quick={"n_subjects": 4},
    by=["regression"],
)
