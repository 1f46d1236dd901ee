"""Whether analyses of imputed data, pooled by Rubin's rules, are unbiased and cover the truth.

In "8 of 60" and its like, twenty subjects have x = f + noise at every time, and y = 0.7 f + noise at so many
of the times. The analysis wants y's mean and its slope on x. In the dropout settings, two arms of a hundred
have six visits, and it wants the difference between the arms in the change to the last visit. Half drop out:
by chance in "dropout"; in "bent dropout", the more readily the higher they read, and the effect levels off.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.signal import lfilter
from scipy.special import expit

import idlfm_jax as idlfm

from ..study import Job, Method, Row, Study

_Estimates = dict[str, tuple[float, float]]  # by name: an estimate and its variance
_MEMORY, _SLOPE, _X_NOISE, _EFFECT, _VISITS = 0.9, 0.7, 0.3, -10.0, 6
_REPLICATIONS = 200


class Draw(NamedTuple):
    """One data set, and what is to be estimated from it."""

    values: np.ndarray  # (subject, signal, time); only the first signal goes missing
    seen: np.ndarray  # (subject, time)
    arm: np.ndarray | None
    truth: dict[str, float]

    @property
    def observed(self) -> np.ndarray:
        """The values, with NaN for the missing."""
        return self.filled(np.nan)

    def filled(self, imputed: np.ndarray | float) -> np.ndarray:
        """The values, with these in place of the missing."""
        values = self.values.copy()
        values[:, 0][~self.seen] = imputed
        return values


def rare(rng: np.random.Generator, n_subjects: int, n_readings: int, n_times: int) -> Draw:
    """A rare signal beside a frequent one."""
    shocks = rng.normal(size=(n_subjects, n_times))
    shocks[:, 1:] *= np.sqrt(1 - _MEMORY**2)
    factor, noise = lfilter([1], [1, -_MEMORY], shocks), rng.normal(size=(2, *shocks.shape))
    values = np.stack([_SLOPE * factor + 0.7 * noise[0], factor + _X_NOISE * noise[1]], axis=1)
    seen = rng.random(shocks.shape).argsort(1) < n_readings
    return Draw(values, seen, None, {"slope": _SLOPE / (1 + _X_NOISE**2), "mean": 0.0})


def trial(rng: np.random.Generator, n_subjects: int, *, bent: bool) -> Draw:
    """A trial with dropout. Subjects differ in level and in slope."""
    arm, time = np.arange(n_subjects) % 2, np.arange(_VISITS)
    shape = -np.expm1(-time / 1.5) if bent else time
    levels, slopes = rng.normal(size=(2, n_subjects, 1))
    own = 5 * levels + (1 if bent else 0.5) * slopes * time + 2 * rng.normal(size=(n_subjects, _VISITS))
    values = own + _EFFECT * arm[:, None] * shape / shape[-1]
    hazard = expit(-1.9 + bent * (values[:, :-1] + 3) / 3)
    stays = np.cumprod(rng.random(hazard.shape) > hazard, axis=1) > 0
    return Draw(50 + values[:, None], np.c_[np.ones(n_subjects, bool), stays], arm, {"effect": _EFFECT})


def analyse(values: np.ndarray, arm: np.ndarray | None) -> _Estimates:
    """The analysis of whatever is not NaN. Its variances take subjects, not readings, as independent."""
    if arm is not None:
        change = values[:, 0, -1] - values[:, 0, 0]
        treated, control = (change[(arm == k) & ~np.isnan(change)] for k in (1, 0))
        return {
            "effect": (treated.mean() - control.mean(), stats.sem(treated) ** 2 + stats.sem(control) ** 2)
        }
    y, x = np.where(np.isnan(values[:, :1]), np.nan, values).swapaxes(0, 1)
    mean, x = np.nanmean(y), x - np.nanmean(x)
    slope = np.nansum(x * y) / np.nansum(x**2)
    influences = x * (y - mean - slope * x) / np.nansum(x**2), (y - mean) / np.isfinite(y).sum()
    variances = [len(y) * np.nansum(influence, axis=1).var(ddof=1) for influence in influences]
    return {"slope": (slope, variances[0]), "mean": (mean, variances[1])}


def pool(estimates: np.ndarray, variances: np.ndarray, freedom: float) -> tuple[float, float]:
    """The estimate by Rubin's rules, and half the width of its 95% interval (Barnard and Rubin, 1999)."""
    n = len(estimates)
    between = (1 + 1 / n) * estimates.var(ddof=1) if n > 1 else 0.0
    total = variances.mean() + between
    if between:
        missing = between / total
        observed = freedom * (freedom + 1) / (freedom + 3) * (1 - missing)
        freedom = 1 / (missing**2 / (n - 1) + 1 / observed)
    return estimates.mean(), stats.t.ppf(0.975, freedom) * np.sqrt(total)


def full_data(draw: Draw, n_draws: int, seed: int) -> Iterator[np.ndarray]:
    """What no imputation can beat."""
    yield draw.values


def complete_cases(draw: Draw, n_draws: int, seed: int) -> Iterator[np.ndarray]:
    """No imputation."""
    yield draw.observed


def chained(draw: Draw, n_draws: int, seed: int) -> Iterator[np.ndarray]:
    """Chained equations with Bayesian linear regressions, as `mice` makes them with the method "norm".

    A visit is regressed on the arm and all earlier visits, and a rare signal on the frequent one at that time
    and the times beside it. For these patterns, one pass is where the chain converges.
    """
    rng = np.random.default_rng(seed)
    for _ in range(n_draws):
        values = draw.observed
        if draw.arm is None:
            x = np.pad(values[:, 1], ((0, 0), (1, 1)), mode="edge")
            around = np.stack([x[:, :-2], x[:, 1:-1], x[:, 2:]], axis=2).reshape(-1, 3)
            values[:, 0] = _imputed(rng, values[:, 0].ravel(), around).reshape(draw.seen.shape)
        else:
            for visit in range(1, _VISITS):
                earlier = np.c_[draw.arm, values[:, 0, :visit]]
                values[:, 0, visit] = _imputed(rng, values[:, 0, visit], earlier)
        yield values


def _imputed(rng: np.random.Generator, y: np.ndarray, predictors: np.ndarray) -> np.ndarray:
    x, seen = np.c_[np.ones(len(y)), predictors], ~np.isnan(y)
    best, squares, rank, _ = np.linalg.lstsq(x[seen], y[seen])
    variance = squares[0] / rng.chisquare(seen.sum() - rank)
    coefficients = rng.multivariate_normal(best, variance * np.linalg.inv(x[seen].T @ x[seen]))
    return np.where(seen, y, x @ coefficients + np.sqrt(variance) * rng.normal(size=len(y)))


def auto(draw: Draw, n_draws: int, seed: int) -> Iterator[np.ndarray]:
    """The package's default fit, with the arm as a covariate, and its draws."""
    covariates = None if draw.arm is None else pd.DataFrame({"arm": draw.arm})
    model = idlfm.fit(draw.observed, target=0, covariates=covariates, seed=seed, progress=False)
    at = pd.DataFrame(np.argwhere(~draw.seen), columns=["subject", "time"])
    drawn = idlfm.sample(model, at, n_draws, seed=seed).value.to_numpy()
    yield from map(draw.filled, drawn.reshape(n_draws, -1))


def run(job: Job) -> list[Row]:
    """A row for each thing that the analysis estimates."""
    rng, options = np.random.default_rng([job.seed, 1]), job.options
    if job.setting.endswith("dropout"):
        draw = trial(rng, options["n_patients"], bent=job.setting != "dropout")
    else:
        n_readings, n_times = map(int, job.setting.split(" of "))
        draw = rare(rng, options["n_subjects"], n_readings, n_times)
    analyses = [analyse(values, draw.arm) for values in job.function(draw, options["n_draws"], job.seed)]
    rows: list[Row] = []
    for name, truth in draw.truth.items():
        estimates, variances = np.transpose([analysis[name] for analysis in analyses])
        estimate, reach = pool(estimates, variances, len(draw.seen) - (1 if draw.arm is None else 2))
        figures = {"error": estimate - truth, "covered": abs(estimate - truth) <= reach, "width": 2 * reach}
        rows.append({"estimand": name, **{key: round(float(x), 6) for key, x in figures.items()}})
    return rows


STUDY = Study(
    summary="Bias, coverage and width of analyses that pool imputations",
    settings=["8 of 60", "12 of 60", "30 of 60", "40 of 200", "dropout", "bent dropout"],
    methods={
        "full_data": Method(full_data, _REPLICATIONS),
        "complete_cases": Method(complete_cases, _REPLICATIONS),
        "chained": Method(chained, _REPLICATIONS),
        "auto": Method(auto, _REPLICATIONS, revision=2),
    },
    run=run,
    options={"n_subjects": 20, "n_patients": 200, "n_draws": 20},
    quick={"n_subjects": 6, "n_patients": 60, "n_draws": 10},
    by=["estimand"],
)
