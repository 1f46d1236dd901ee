"""A start for the loadings from the signals' leading principal directions, away from saddle points."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from idlfm_jax.core.moments import Moments, mass
from idlfm_jax.core.objective import Loadings


def signal_products(moments: Moments) -> Float[Array, "3 signal signal"]:
    """Sums over subjects and splines that give the signals' covariance where they overlap."""
    masses = mass(moments)
    trust, level = masses / (masses + 0.5), moments.cross / (masses + 0.5)
    seen = jnp.broadcast_to(jnp.any(masses > 0, axis=1, keepdims=True), masses.shape).astype(masses.dtype)
    return jnp.stack([jnp.einsum("ijm,ikm->jk", x, x) for x in (level, trust, seen)])


def spectral_loadings(products: Float[Array, "3 signal signal"], jitter: Loadings) -> Loadings:
    """Loadings of the size they have at the optimum, where |F| and |W| are in balance.

    `jitter` holds standard normal draws, which break ties. A column of zeros switches a factor off.
    """
    n_signals, rank = jitter.shape
    variances, directions = principal_directions(products[0] * products[2] / (products[1] + 1e-6))
    sizes = jnp.maximum(variances, 1e-3 * variances[0] + 1e-12) ** 0.25
    leading = jnp.pad(directions * sizes[None], ((0, 0), (0, max(rank - n_signals, 0))))
    active = jnp.any(jitter != 0, axis=0, keepdims=True)
    return jnp.where(active, leading[:, :rank] + 0.01 * sizes[0] / n_signals**0.5 * jitter, 0)


def principal_directions(covariance: Any) -> tuple[Any, Any]:
    """A covariance's eigenvalues, largest first, and its `upright` eigenvectors. Takes NumPy arrays too."""
    variances, directions = covariance.__array_namespace__().linalg.eigh(covariance)
    return variances[::-1], upright(directions[:, ::-1])


def upright(loadings: Any) -> Any:
    """Give each column's largest entry a plus sign, so that results do not depend on the solver's signs."""
    xp = loadings.__array_namespace__()
    largest = xp.take_along_axis(loadings, xp.argmax(abs(loadings), axis=0)[None], axis=0)
    return xp.where(largest < 0, -loadings, loadings)
