"""The supplement's missing mechanisms. It is unclear how many signals it used, so both sizes are run."""

from .. import comparison
from ..methods import METHODS
from ..study import Job, Row, Study

# The last is a second reading of the paper's MNAR.
MECHANISMS = ("MCAR", "MAR", "MNAR", "MNAR-pooled")


def run(job: Job) -> Row:
    """Score a setting such as "MAR/few" as the main tables do."""
    mechanism, size = job.setting.split("/")
    options = {name: job.options[name] for name in ("n_subjects", "n_times", "noise")}
    options["n_signals"] = job.options[size]
    return {
        "n_signals": job.options[size],
        **comparison.score(job._replace(setting=mechanism, options=options)),
    }


STUDY = Study(
    summary="A target missing completely at random, at random and not at random",
    settings=[f"{mechanism}/{size}" for size in ("few", "many") for mechanism in MECHANISMS],
    methods={name: METHODS[name] for name in ("spline_gcv", "als", "agd", "auto")},
    run=run,
    options={"n_subjects": 30, "n_times": 1000, "few": 5, "many": 101, "noise": None},
    quick={"n_subjects": 4, "n_times": 100, "many": 10},
)
