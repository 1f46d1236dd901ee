"""All that is linear in the mean, solved by generalized least squares.

The columns ride through the filter beside the readings, which whitens them. Their coefficients come in
groups, and the marginal likelihood sets each group's prior variance. A group that the readings cannot see
keeps a wide prior, so its uncertainty reaches the intervals.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from idlfm_jax.core.joint import kalman

_PULL = 0.02  # of a normal prior with an sd of ten on each log variance, about that of a z-score
_SMALL = 0.1  # an effect in z-scores. A group that is shrunk away may still be so large, so its error is too
_ROUNDS = 30  # of MacKay's update; later ones only shrink idle groups further


def gram(innovations: kalman.Innovations) -> Float[Array, "column column"]:
    """X' inv(K) X, for the columns X that were filtered under the readings' covariance K."""
    whitened = innovations.error * jnp.sqrt(innovations.weight)[..., None]
    return jnp.einsum("ska,skb->ab", whitened, whitened)


def solve(information: np.ndarray, score: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients' posterior mean and covariance, from X' inv(K) X and X' inv(K) z.

    Coefficients whose `group` is negative, such as intercepts, are hardly shrunk.
    """
    variance, shrunk = np.where(group < 0, 100, 1.0), group >= 0
    for _ in range(_ROUNDS):
        covariance = np.linalg.inv(information + np.diag(1 / variance))
        mean, determined = covariance @ score, (1 - np.diag(covariance) / variance).clip(0)
        used, counts = (
            np.bincount(group[shrunk], x[shrunk])[group[shrunk]] for x in (mean**2 / variance, determined)
        )
        up, down = (_PULL * (1 + (sign * np.log(variance[shrunk])).clip(0)) for sign in (-1, 1))
        variance[shrunk] *= (used + up) / (counts + down)
    return mean, np.linalg.inv(information + np.diag(1 / variance.clip(_SMALL**2)))
