"""The paper's remark that other penalties, once tuned, interpolate about as well as the ridge."""

from functools import partial

from .. import comparison, fits
from ..study import REPLICATIONS, Method, Study

_solved = partial(fits.interpolate, rank=3, method="als")
_descended = partial(fits.interpolate, rank=3, method="agd", tol=1e-5, max_iter=2000)

STUDY = Study(
    summary="Ridge, derivative, total-variation and fused-lasso penalties, each tuned on a validation split",
    settings=["1.1", "1.3", "2.1"],  # in the last, subjects have the same curves, as the fused lasso supposes
    methods={
        "ridge": Method(partial(_solved, penalty_kind="ridge"), REPLICATIONS, revision=3),
        "derivative": Method(partial(_solved, penalty_kind="derivative"), REPLICATIONS, revision=3),
        "total_variation": Method(
            partial(_descended, penalty_kind="total_variation"), REPLICATIONS, revision=2
        ),
        "fused_lasso": Method(partial(_descended, penalty_kind="fused_lasso"), REPLICATIONS),
    },
    run=comparison.score,
    options={"n_subjects": 30, "n_times": 1000, "noise": None},
    quick={"n_subjects": 4, "n_times": 100},
)
