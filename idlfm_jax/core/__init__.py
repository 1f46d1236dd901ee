"""The model as pure JAX functions: arrays in, arrays out, safe under `jit`, `vmap` and `grad`.

They follow the dtype of their inputs. The names in `__all__`, here and in the listed modules, are public.
"""

from idlfm_jax.core import agd, als, banded, joint
from idlfm_jax.core.bases import fourier_basis, kernel_basis
from idlfm_jax.core.joint import log_likelihood
from idlfm_jax.core.loop import Status, Trace, run
from idlfm_jax.core.moments import DenseMoments, Moments, Readings, compute_moments
from idlfm_jax.core.objective import fitted_values, loss, loss_from_readings
from idlfm_jax.core.penalties import fused_lasso, ridge, roughness, roughness_matrix, total_variation
from idlfm_jax.core.splines import LocalBasis, bspline_basis, even_knots, latent_factors
from idlfm_jax.core.sweeping import Candidates, Scores, sweep

__all__ = [
    "Candidates",
    "DenseMoments",
    "LocalBasis",
    "Moments",
    "Readings",
    "Scores",
    "Status",
    "Trace",
    "agd",
    "als",
    "banded",
    "bspline_basis",
    "compute_moments",
    "even_knots",
    "fitted_values",
    "fourier_basis",
    "fused_lasso",
    "joint",
    "kernel_basis",
    "latent_factors",
    "log_likelihood",
    "loss",
    "loss_from_readings",
    "ridge",
    "roughness",
    "roughness_matrix",
    "run",
    "sweep",
    "total_variation",
]
