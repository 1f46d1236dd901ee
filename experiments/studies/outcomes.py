"""Features of the fitted curves as predictors of death, beside summaries of the raw readings.

Options:
    source: A folder with set-a.tar.gz (or its files), Outcomes-a.txt and pbcseq.csv, in place of downloads.
    simulated: The size of a simulated cohort, to use in place of the real ones.
"""

from typing import Any

import numpy as np
import pandas as pd

from .. import cohorts
from ..baselines import extra
from ..study import SPLITS, Job, Method, Row, Study

_FOLDS, _TESTED = 5, 800  # a replication scores as many folds as hold about so many subjects


def last_values(readings: pd.DataFrame, train: pd.Index, subjects: pd.Index, seed: int) -> pd.DataFrame:
    """Each signal's last reading."""
    return _aggregated(readings, subjects, ["last"])


def summaries(readings: pd.DataFrame, train: pd.Index, subjects: pd.Index, seed: int) -> pd.DataFrame:
    """Each signal's first, last, lowest, highest and mean reading, and their number."""
    table = _aggregated(readings, subjects, ["first", "last", "min", "max", "mean", "size"])
    return table.fillna({column: 0 for column in table if column[0] == "size"})


def features(readings: pd.DataFrame, train: pd.Index, subjects: pd.Index, seed: int) -> pd.DataFrame:
    """The package's, from a model that has seen the training subjects alone."""
    from idlfm_jax.sklearn import Features

    return Features(readings, options={"seed": seed, "progress": False}).fit(train).transform(subjects)


def _aggregated(readings: pd.DataFrame, subjects: pd.Index, names: list[str]) -> pd.DataFrame:
    series = readings.sort_values("time", kind="stable").groupby(["subject", "signal"]).value
    return series.agg(names).unstack().reindex(subjects)


def _learners(seed: int) -> dict[str, Any]:
    """The same for all predictors. The logistic's penalty is tuned within the training subjects."""
    from sklearn import ensemble, impute, linear_model, model_selection, pipeline, preprocessing

    logistic = pipeline.make_pipeline(
        impute.SimpleImputer(strategy="median", keep_empty_features=True),
        preprocessing.StandardScaler(),
        preprocessing.FunctionTransformer(np.clip, kw_args={"a_min": -4, "a_max": 4}),
        linear_model.LogisticRegression(max_iter=1000),
    )
    penalties = {"logisticregression__C": np.logspace(-3.5, 0, 8)}
    return {
        "logistic": model_selection.GridSearchCV(logistic, penalties, scoring="neg_log_loss", cv=3),
        "trees": ensemble.HistGradientBoostingClassifier(
            learning_rate=0.04, max_iter=200, max_depth=4, max_features=0.3, random_state=seed
        ),
    }


def run(job: Job) -> list[Row]:
    """A row for each learner, and for the mean of their risks."""
    splitting, metrics = extra.require("sklearn.model_selection"), extra.require("sklearn.metrics")
    load = cohorts.intensive_care if job.setting == "icu" else cohorts.liver
    size = job.options["simulated"]
    readings, died = cohorts.simulated(size) if size else load(job.options["source"])
    folds = list(splitting.StratifiedKFold(_FOLDS, shuffle=True, random_state=job.seed).split(died, died))
    areas = []
    for train, test in folds[: max(round(_FOLDS * _TESTED / len(died)), 1)]:
        x, y = (
            job.function(readings, died.index[train], died.index, job.seed).to_numpy(float),
            died.to_numpy(),
        )
        risks = {
            name: learner.fit(x[train], y[train]).predict_proba(x[test])[:, 1]
            for name, learner in _learners(job.seed).items()
        }
        risks["both"] = sum(risks.values()) / 2
        areas.append({name: metrics.roc_auc_score(y[test], risk) for name, risk in risks.items()})
    return [{"learner": name, "auc": round(auc, 6)} for name, auc in pd.DataFrame(areas).mean().items()]


STUDY = Study(
    summary="Death predicted from features of the curves, and from summaries of the raw readings",
    settings=["liver", "icu"],
    methods={method.__name__: Method(method, SPLITS) for method in (last_values, summaries, features)},
    run=run,
    options={"source": None, "simulated": None},
    quick={"simulated": 60},
    by=["learner"],
)
