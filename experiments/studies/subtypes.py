"""Whether `subtypes` finds the groups that there are, and no others.

Each subject has eight visits at random times in a year, and three tests, of which a third are skipped. The
tests follow the group's course, plus a level of the subject's and one of each test's, plus noise.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import idlfm_jax as idlfm

from ..baselines import extra
from ..study import SPLITS, Job, Method, Row, Study

_YEAR, _VISITS = 365, 8


class Design(NamedTuple):
    """A setting."""

    shares: tuple[float, ...] = (1, 1, 1)  # of the groups
    n_subjects: int = 200
    size: float = 3.0  # of the courses, where the noise has the sd 0.5
    levels: str = "normal"
    dropout: bool = False  # after any number of visits, with equal chances
    n_idle: int = 0  # further tests, in which subjects differ but groups do not


DESIGNS = {
    "one": Design((1,)),
    "one, 20 subjects": Design((1,), 20),
    "one, skewed": Design((1,), levels="skewed"),
    "one, heavy tails": Design((1,), levels="heavy"),
    "two, one of 10%": Design((9, 1)),
    "three": Design(),
    "three, 60 subjects": Design(n_subjects=60),
    "three, dropout": Design(dropout=True),
    "three, half as far apart": Design(size=1.5),
    "three, 9 idle tests": Design(n_idle=9),
    "five": Design((1,) * 5, 400),
}


def simulate(design: Design, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The readings, and each subject's group: steady, rising, passing, falling or with a late turn."""
    rng, n = np.random.default_rng([seed, 2]), design.n_subjects
    group = rng.choice(len(design.shares), n, p=np.divide(design.shares, sum(design.shares)))
    x = np.sort(rng.random((n, _VISITS)))
    course = design.size * np.choose(group[:, None], [0 * x, x, 4 * x * (1 - x), -x, 1 - 4 * x * (1 - x)])
    levels = {"normal": rng.normal(size=n), "skewed": rng.gamma(2, size=n), "heavy": rng.standard_t(3, n)}
    course += 0.7 * levels[design.levels][:, None] + 0.3 * rng.normal(size=(n, 1)) * x
    values = course[:, None] * np.r_[1, 0.8, -0.6, np.zeros(design.n_idle)][:, None]
    values[:, 3:] += rng.normal(size=(n, design.n_idle, 1)) * x[:, None]
    values += 0.5 * (rng.normal(size=(*values.shape[:2], 1)) + rng.normal(size=values.shape))
    stays = np.arange(_VISITS) <= rng.integers(_VISITS, size=(n, 1, 1)) if design.dropout else True
    subject, signal, visit = seen = np.nonzero((rng.random(values.shape) > 1 / 3) & stays)
    time = (_YEAR * x[subject, visit]).round()
    return pd.DataFrame({"subject": subject, "signal": signal, "time": time, "value": values[seen]}), group


def auto(table: pd.DataFrame, seed: int) -> idlfm.Model:
    """The default fit."""
    return idlfm.fit(table, seed=seed, progress=False)


def two_steps(model: idlfm.Model, seed: int) -> np.ndarray:
    """The usual shortcut: a normal mixture on five principal components of fitted curves, chosen by BIC."""
    curves = idlfm.complete(model, np.linspace(0.5, _YEAR - 0.5, 16).round() + 0.5)[model.signals]
    curves = (curves / curves.std()).to_numpy().reshape(len(model.subjects), -1)
    scores = extra.require("sklearn.decomposition").PCA(5, random_state=seed).fit_transform(curves)
    mixture = extra.require("sklearn.mixture").GaussianMixture
    tried = [
        mixture(k, covariance_type=form, n_init=5, random_state=seed).fit(scores)
        for k in range(1, min(9, len(scores) // 6))
        for form in ("tied", "full")
    ]
    return min(tried, key=lambda found: found.bic(scores)).predict_proba(scores)


def run(job: Job) -> list[Row]:
    """A row for each way to group the subjects of one fit."""
    design = DESIGNS[job.setting]
    table, group = simulate(
        design._replace(n_subjects=job.options["n_subjects"] or design.n_subjects), job.seed
    )
    model = job.function(table, job.seed)
    ours = idlfm.subtypes(model, seed=job.seed).drop(columns="subtype").to_numpy()
    rows: list[Row] = []
    for name, chances in ("subtypes", ours), ("two_steps", two_steps(model, job.seed)):
        truth, found = group[model.subjects], chances.argmax(1)
        counts = pd.crosstab(truth, found).to_numpy()
        figures = {
            "rand_index": extra.require("sklearn.metrics").adjusted_rand_score(truth, found),
            "claimed": chances.max(1).mean(),
            "correct": counts[linear_sum_assignment(counts, maximize=True)].sum() / len(truth),
        }
        about: Row = {"grouping": name, "n_true": len(design.shares), "n_found": chances.shape[1]}
        rows.append({**about, **{key: round(float(x), 6) for key, x in figures.items()}})
    return rows


STUDY = Study(
    summary="Groups of courses, found by `subtypes` and by a mixture on the fitted curves",
    settings=list(DESIGNS),
    methods={"auto": Method(auto, SPLITS)},
    run=run,
    options={"n_subjects": None},
    quick={"n_subjects": 40},
    by=["grouping"],
)
