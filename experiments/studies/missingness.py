"""The supplement's missing mechanisms. It is unclear how many signals it used, so both sizes are run."""

from functools import partial

from experiments import baselines, comparison, fits
from experiments.study import Job, Method, Row, Study


def run(job: Job) -> Row:
    """Score a setting such as "MAR/few" as the main tables do."""
    mechanism, size = job.setting.split("/")
    options = {name: job.options[name] for name in ("n_subjects", "n_times")}
    options["n_signals"] = job.options[size]
    return {
        "n_signals": job.options[size],
        **comparison.score(job._replace(setting=mechanism, options=options)),
    }


STUDY = Study(
    summary="A target missing completely at random, at random and not at random",
    settings=[f"{mechanism}/{size}" for size in ("few", "many") for mechanism in ("MCAR", "MAR", "MNAR")],
    methods={
        "spline_gcv": Method(baselines.gcv_spline, reps=10),
        "als": Method(partial(fits.interpolate, method="als", rank=3), reps=10, revision=2),
        "auto": Method(partial(fits.interpolate, method="auto"), reps=2, revision=2),
    },
    run=run,
    options={"n_subjects": 30, "n_times": 1000, "few": 5, "many": 101},
    quick={"n_subjects": 4, "n_times": 100, "many": 10},
)
