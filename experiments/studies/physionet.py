"""TSI-Bench's protocol on PhysioNet 2012: learn from some ICU stays, and fill in a tenth of others.

Options:
    table: "physionet", "simulated", or a file for `idlfm_jax.read` with times in minutes.
    source: A local copy of set-a.tar.gz, or its folder, in place of the download.
"""

import pandas as pd

import idlfm_jax as idlfm

from .. import comparison, icu
from ..baselines import stays
from ..study import SPLITS, Job, Method, Row, Study


def auto(train: pd.DataFrame, visible: pd.DataFrame, at: pd.DataFrame, seed: int) -> pd.DataFrame:
    """The default fit, with the test stays folded in. An absolute error calls for its median."""
    model = idlfm.fold_in(idlfm.fit(train, seed=seed, progress=False), visible)
    narrow = idlfm.predict(model, at, level=1e-3)
    return idlfm.predict(model, at).assign(median=(narrow.lower + narrow.upper) / 2)


def run(job: Job) -> Row:
    """The mean absolute error, in units of each signal's standard deviation in the training stays."""
    train, visible, hidden = icu.split(icu.load(job.options["table"], job.options["source"]), job.seed)
    hidden = hidden.reset_index(drop=True)
    answer = job.function(train, visible, hidden.drop(columns="value"), job.seed)
    out = comparison.predictions(answer, len(hidden))
    scale = hidden.signal.map(train.groupby("signal").value.std(ddof=0).replace(0.0, 1.0))

    def error(guess: pd.Series) -> float:
        return round(float((abs(guess - hidden.value) / scale).mean(skipna=False)), 6)

    if "lower" not in out:
        return {"n_hidden": len(hidden), "test_mae": error(out["mean"])}
    return {
        "n_hidden": len(hidden),
        "test_mae": error(answer["median"]),
        "mae_of_mean": error(out["mean"]),
        "coverage": round(float(hidden.value.between(out.lower, out.upper).mean()), 6),
    }


STUDY = Study(
    summary="ICU stays of PhysioNet 2012, under TSI-Bench's protocol",
    settings=["points"],
    methods={
        "linear": Method(stays.linear, SPLITS, revision=2),
        "boosted": Method(stays.boosted_trees, SPLITS, revision=2),
        "auto": Method(auto, SPLITS, revision=2),
    },
    run=run,
    options={"table": "physionet", "source": None},
    quick={"table": "simulated"},
)
