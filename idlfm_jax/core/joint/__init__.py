"""The default model as pure functions: one likelihood, one posterior and one way to predict."""

from idlfm_jax.core.joint.learning import State, init, log_prior, step
from idlfm_jax.core.joint.linear import Latent, Points
from idlfm_jax.core.joint.model import (
    Data,
    Params,
    Posterior,
    Prediction,
    condition,
    draw,
    evaluate,
    log_likelihood,
    predict,
)

__all__ = [
    "Data",
    "Latent",
    "Params",
    "Points",
    "Posterior",
    "Prediction",
    "State",
    "condition",
    "draw",
    "evaluate",
    "init",
    "log_likelihood",
    "log_prior",
    "predict",
    "step",
]
