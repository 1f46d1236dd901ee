"""A user's own prior on the shared parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from idlfm_jax.core import joint
from idlfm_jax.options import traced_shape
from idlfm_jax.runtime.devices import compiled, fetch, has_slope


def check(prior: Callable, params: joint.Params) -> None:
    """Raise unless learning can start from these parameters."""
    shape = traced_shape("prior", prior, params)
    if shape != ():
        raise ValueError(f"prior must give one number, the log density; it gave the shape {shape}.")
    if not has_slope(Partial(prior), params):
        raise ValueError(
            "The prior, or its gradient, is not finite where learning starts. Parameters take any real "
            "value, and many start at zero."
        )


def firmness(prior: Callable, params: joint.Params) -> np.ndarray:
    """How much more the prior curves along each flattened parameter than the default does."""
    return np.nan_to_num(fetch(_curvatures(Partial(prior), params))).clip(0)


def _diagonal(prior: Callable, params: joint.Params) -> jax.Array:
    flat, shaped = ravel_pytree(params)
    slope = jax.grad(lambda x: joint.log_prior(shaped(x)) - prior(shaped(x)))
    return jax.lax.map(
        lambda k: jax.jvp(slope, (flat,), (jnp.zeros_like(flat).at[k].set(1),))[1][k], jnp.arange(len(flat))
    )


_curvatures = compiled(_diagonal)
