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


def solve(
    information: np.ndarray, score: np.ndarray, group: np.ndarray, related: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (signal * column) coefficients' posterior mean and covariance, from X' inv(K) X and X' inv(K) z.

    Each column has a `group`. Those of group 0, the intercepts, are hardly shrunk. A coefficient is the sum
    of the signal's own and one that comes from the factors, whose covariance across signals is a multiple of
    `related`. So what a frequent signal shows carries over to one that is not read at those times.
    """
    shape, member = (len(related), len(group)), np.eye(group.max() + 1)[group]
    variance = np.ones((1 + len(related), member.shape[1]))  # the factors', and then each signal's own

    def posterior(least: float) -> tuple[np.ndarray, np.ndarray]:
        """The prior covariance, and what turns it into the posterior's."""
        own = np.where(group == 0, 100, variance[1:, group].clip(least))
        prior = np.diag(own.ravel()) + np.kron(related, np.diag((group > 0) * variance[0, group]))
        return prior, np.linalg.inv(np.eye(len(prior)) + information @ prior)

    for _ in range(_ROUNDS):
        prior, shrinkage = posterior(0)
        gradient, curvature = (shrinkage @ score).reshape(shape), (shrinkage @ information).reshape(shape * 2)
        used = np.r_[[np.einsum("jc,jk,kc->c", gradient, related, gradient)], gradient**2]
        counts = np.r_[[np.einsum("jckc,jk->c", curvature, related)], np.einsum("jcjc->jc", curvature)]
        used, counts = (variance * (x @ member).clip(0) for x in (used, counts))
        up, down = (_PULL * (1 + (sign * np.log(variance)).clip(0)) for sign in (-1, 1))
        variance *= (used + up) / (counts + down)
    return prior @ gradient.ravel(), np.matmul(*posterior(_SMALL**2))
