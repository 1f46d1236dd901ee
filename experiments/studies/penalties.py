"""The paper's remark that other penalties, once tuned, interpolate about as well as the ridge."""

from functools import partial

from experiments import comparison, fits
from experiments.study import Method, Study

_tuned = partial(fits.interpolate, rank=3)

STUDY = Study(
    summary="Ridge, derivative and total-variation penalties, each tuned on a validation split",
    settings=["1.1", "1.3"],
    methods={
        "ridge": Method(partial(_tuned, method="als", penalty_kind="ridge"), reps=20, revision=2),
        "derivative": Method(partial(_tuned, method="als", penalty_kind="derivative"), reps=20, revision=2),
        "total_variation": Method(
            partial(_tuned, method="agd", penalty_kind="total_variation", tol=1e-5, max_iter=2000), reps=3
        ),
    },
    run=comparison.score,
    # Total variation needs gradient descent for every candidate, hence fewer subjects than elsewhere.
    options={"n_subjects": 10, "n_times": 1000},
    quick={"n_subjects": 4, "n_times": 100},
)
