"""The default model as pure functions. Its six parts are in these modules:

| Part | Modules |
|---|---|
| The filter | `kalman`, with `kernels` and `model` to set it up, and `inference` to ask it |
| The mean | `mean` |
| The link | `link` |
| Windows | The accumulators of `model` and `kalman` |
| The learner | `learning` |
| The correction | `network` |
"""

from idlfm_jax.core.joint.inference import (
    Latent,
    Posterior,
    Prediction,
    condition,
    draw,
    evaluate,
    log_likelihood,
    predict,
)
from idlfm_jax.core.joint.learning import State, init, log_prior, step
from idlfm_jax.core.joint.model import Data, Params, Points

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
