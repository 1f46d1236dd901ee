"""The protocol of the paper's section 6 on any table, with thinning and long gaps as well.

Options:
    table: "multisensor", "garmin", "simulated", or a file for `idlfm_jax.read`.
    source: A local copy of a public data set's files, in place of the download.
    label: Results go to real_data_LABEL.csv, so that each table has its own file.
    target, signals: The signal to fill in, and the list of those to keep (by default all).
    window, min_readings: See `experiments.wearables.window`. The default is a week of minutes.
    covariates: A CSV file with a subject column. Without it the only covariate is each subject's
        number of training readings of the target, a measure of how much the device was worn.
"""

import json
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import idlfm_jax as idlfm

from .. import baselines, comparison, fits, wearables
from ..study import SPLITS, Job, Method, Row, Study

_FIGURE_READINGS = 60


def model_of(
    train: pd.DataFrame, target: str, seed: int, covariates: pd.DataFrame | None, *, method: str
) -> idlfm.Model:
    """The package's fit. Algorithm 1 gets the paper's knots: as many as the shortest series has readings."""
    shortest = max(int(train.groupby(["subject", "signal"]).size().min()), 4)
    knots = {"n_basis": shortest} if method == "agd" else {}
    return fits.tuned(train, target, seed, method=method, covariates=covariates, **knots)


def run(job: Job) -> list[Row]:
    """One row, and for the package's methods in the paper's split a second, adjusted for covariates."""
    options, target = job.options, str(job.options["target"])
    whole = wearables.load(options["table"], options["source"])
    table = wearables.window(whole, target, options["signals"], options["window"], options["min_readings"])
    test = wearables.hidden(table, target, job.setting, job.seed)
    table = table.join(wearables.scales(table, test)).assign(test=test)
    table["z"] = (table.value - table.centre) / table.scale
    train, scored = table[~test], table[table.signal == target]
    shown = _figure_rows(table, target)
    at = pd.concat([scored, shown[shown.signal != target]])

    ours = job.method in fits.ESTIMATORS
    adjustments: dict[str, pd.DataFrame | None] = {"none": None}
    if ours and job.setting == "random":
        covariates = _covariates(options, train[train.signal == target])
        adjustments[" + ".join(covariates.columns)] = covariates

    rows: list[Row] = []
    for name, baseline in adjustments.items():
        if ours:
            model = job.function(train[["subject", "signal", "time", "value"]], target, job.seed, baseline)
            out = idlfm.predict(model, at).filter(["mean", "lower", "upper"])
            out, chosen = out.sub(at.centre, axis=0).div(at.scale, axis=0), fits.choices(model)
            if job.method != "auto":
                chosen["knot_spacing"] = round(model.knot_spacing, 3)
        else:
            scores = train[["subject", "signal", "time"]].assign(value=train.z)
            fitted = job.function(scores, target, scored[["subject", "time"]], job.seed)
            out, chosen = comparison.predictions(fitted, len(scored)).set_axis(scored.index), {}
        row = {
            "target": target,
            "n_subjects": table.subject.nunique(),
            "n_left_out": whole.subject.nunique() - table.subject.nunique(),
            "covariates": name,
            **comparison.errors(out.loc[scored.index], scored.z.to_numpy(), scored.test.to_numpy()),
            **chosen,
        }
        if (job.setting, job.replication, name) == ("random", 0, "none"):
            row["figure"] = _as_cell(shown.join(out["mean"], how="inner"))
        rows.append(row)
    return rows


def _covariates(options: Mapping[str, Any], readings: pd.DataFrame) -> pd.DataFrame:
    if options["covariates"] is None:
        return readings.groupby("subject").size().to_frame("reading count")
    table = pd.read_csv(options["covariates"], converters={"subject": str})
    if "subject" not in table or table.shape[1] < 2:
        raise ValueError("The covariates file needs a subject column, and a column for each covariate.")
    return table.set_index("subject")


def _figure_rows(table: pd.DataFrame, target: str) -> pd.DataFrame:
    """The first subject's densest run of the target, and the signal most correlated with it in training."""
    rows = table[table.subject == table.subject.iloc[0]]
    own, others = rows[rows.signal == target], rows[rows.signal != target]
    times, seen = own.time.to_numpy(), own[~own.test]
    steps = min(_FIGURE_READINGS, len(times)) - 1
    first = np.argmin(times[steps:] - times[: len(times) - steps])
    strength = {
        signal: abs(np.interp(seen.time, series.time, series.z) @ seen.z)
        for signal, series in others.groupby("signal")
    }
    companion = max(strength, key=strength.__getitem__, default=target)
    return rows[rows.signal.isin([target, companion]) & rows.time.between(times[first], times[first + steps])]


def _as_cell(rows: pd.DataFrame) -> str:
    """The figure's standardized points as JSON, since the report reads nothing but the results."""
    rows = rows.assign(time=rows.time - rows.time.min(), test=rows.test.astype(int))
    series = {
        signal: part[["time", "z", "test", "mean"]].round(2).to_dict("list")
        for signal, part in rows.groupby("signal")
    }
    return json.dumps(series, separators=(",", ":"))


STUDY = Study(
    summary="A table of your own, with the target hidden at random, thinned, or hidden in long gaps",
    settings=list(wearables.SPLITS),
    methods={
        "linear": Method(baselines.linear, SPLITS),
        "spline": Method(baselines.spline, SPLITS),
        "spline_gcv": Method(baselines.gcv_spline, SPLITS),
        "als": Method(partial(model_of, method="als"), SPLITS, revision=3),
        "agd": Method(partial(model_of, method="agd"), SPLITS),
        "boosted": Method(baselines.boosted_trees, SPLITS),
        "auto": Method(partial(model_of, method="auto"), SPLITS, revision=5),
        "rnn": Method(baselines.rnn, SPLITS),
        "drnn": Method(baselines.deep_rnn, SPLITS),
    },
    run=run,
    options={
        "table": "multisensor",
        "source": None,
        "label": None,
        "target": "hrv_rmssd",
        "signals": None,
        "window": 7 * 24 * 60,
        "min_readings": 300,
        "covariates": None,
    },
    quick={"table": "simulated", "target": "4", "min_readings": 20},
    by=["covariates"],
    in_all=False,
)


def of_dataset(summary: str, **options: Any) -> Study:
    """This study on one public data set, with a results file of its own."""
    options = {name: value for name, value in STUDY.options.items() if name != "label"} | options
    return STUDY._replace(summary=summary, options=options, in_all=True)
