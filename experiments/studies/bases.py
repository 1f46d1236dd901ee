"""The paper leaves open an algorithm for other bases. These are the built-in ones, at a small size."""

from functools import partial

from .. import comparison, fits
from ..study import Method, Study

_DRAWS = 20
_tuned = partial(fits.interpolate, rank=3, method="als", n_basis=None)

STUDY = Study(
    summary="Even splines, quantile knots, Fourier and kernel bases, each tuned on a validation split",
    settings=["1.1", "1.2", "1.3", "2.1", "2.2", "2.3"],
    methods={
        "splines": Method(_tuned, _DRAWS),
        "quantiles": Method(partial(_tuned, knots="quantiles"), _DRAWS),
        "fourier": Method(partial(_tuned, basis="fourier"), _DRAWS),
        "kernel": Method(partial(_tuned, basis="kernel"), _DRAWS),
    },
    run=comparison.score,
    options={"n_subjects": 10, "n_times": 300, "noise": None},
    quick={"n_subjects": 4, "n_times": 100},
)
