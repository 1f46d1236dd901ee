"""Rival interpolators, all called as `method(train, target, at, seed)`.

`train` is a long table (subject, signal, time, value) and `at` has the columns subject and
time. The result holds the target's value for each row of `at`, in order and in the table's
units. Times are numbers or datetimes. Whatever a method tunes, it tunes on `train` alone.
"""

from .boosted import boosted_trees
from .curves import gcv_spline, linear, spline
from .fpca import functional_pca
from .recurrent import deep_rnn, raw_rnn, rnn
from .state_space import dynamic_factor, dynamic_linear_model, vector_autoregression

__all__ = [
    "boosted_trees",
    "deep_rnn",
    "dynamic_factor",
    "dynamic_linear_model",
    "functional_pca",
    "gcv_spline",
    "linear",
    "raw_rnn",
    "rnn",
    "spline",
    "vector_autoregression",
]
