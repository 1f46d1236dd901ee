"""Every interpolator by name, each called as `function(train, target, at, seed)`."""

from functools import partial

from . import baselines, fits
from .study import REPLICATIONS, Method

METHODS = {
    "linear": Method(baselines.linear, REPLICATIONS),
    "spline": Method(baselines.spline, REPLICATIONS),
    "spline_gcv": Method(baselines.gcv_spline, REPLICATIONS),
    "als": Method(partial(fits.interpolate, method="als"), REPLICATIONS, revision=3),
    "agd": Method(partial(fits.interpolate, method="agd"), REPLICATIONS, revision=3),
    "auto": Method(partial(fits.interpolate, method="auto"), REPLICATIONS, revision=4),
    "fpca": Method(baselines.functional_pca, REPLICATIONS),
    "boosted": Method(baselines.boosted_trees, REPLICATIONS),
    "rnn": Method(baselines.rnn, REPLICATIONS),
    "drnn": Method(baselines.deep_rnn, REPLICATIONS),
    "rnn_raw": Method(baselines.raw_rnn, REPLICATIONS),
    "drnn_raw": Method(partial(baselines.raw_rnn, layers=3), REPLICATIONS),
    "dlm": Method(baselines.dynamic_linear_model, REPLICATIONS),
    "mts": Method(baselines.vector_autoregression, REPLICATIONS),
    "dfmq": Method(baselines.dynamic_factor, reps=10),  # neither the paper's nor ours, and the slowest
}
