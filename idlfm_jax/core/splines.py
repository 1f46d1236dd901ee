"""B-splines in local form: a time touches `degree + 1` of them, so no dense basis is ever built."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from idlfm_jax.core.types import HostOrDevice, expect_shape


class LocalBasis(NamedTuple):
    """The non-zero entries of B(t): splines `first` to `first + degree` take `values`."""

    first: Int[HostOrDevice, " time"]
    values: Float[HostOrDevice, "time band"]

    @property
    def indices(self) -> Int[Array, "time band"]:
        """The spline that each entry of `values` belongs to."""
        return self.first[:, None] + jnp.arange(self.values.shape[-1], dtype=self.first.dtype)[None]


def even_knots(
    start: ArrayLike, stop: ArrayLike, n_basis: int, degree: int = 3, *, clamped: bool = True
) -> Float[Array, " knot"]:
    """The `n_basis + degree + 1` knots of evenly spaced splines on [start, stop].

    Clamped knots repeat at both ends, as in the paper. Unclamped ones keep their spacing past the
    ends, so that every spline has the same shape. Both span the same curves on [start, stop].
    """
    if not 0 <= degree < n_basis:
        raise ValueError(f"Splines need 0 <= degree < n_basis; got degree={degree}, n_basis={n_basis}.")
    fractions = np.arange(-degree, n_basis + 1) / (n_basis - degree)
    fractions = fractions.clip(0, 1) if clamped else fractions
    return jnp.subtract(stop, start) * jnp.asarray(fractions, jnp.result_type(start, stop, float)) + start


def bspline_basis(
    times: Float[ArrayLike, " time"], knots: Float[ArrayLike, " knot"], degree: int = 3, derivative: int = 0
) -> LocalBasis:
    """Evaluate B(t), or a derivative of it, on any non-decreasing knots.

    Outside the knots' base interval the first or last polynomial piece continues.
    """
    knots = jnp.asarray(knots)
    expect_shape("knots", knots, (None,))
    last = len(knots) - degree - 2
    interval = jnp.clip(jnp.searchsorted(knots, jnp.asarray(times), side="right") - 1, degree, last)
    nearby = [knots[interval + k] for k in range(1 - degree, degree + 1)]
    values = cox_de_boor(jnp.asarray(times, jnp.result_type(times, knots, float)), nearby, derivative)
    return LocalBasis(interval - degree, jnp.stack(values, axis=-1))


def cox_de_boor(times: Any, nearby: list[Any], derivative: int = 0) -> list[Any]:
    """The non-zero splines at each time, from the `degree` knots on either side. Takes NumPy arrays too."""
    degree = len(nearby) // 2
    values = [0 * times + int(derivative <= degree)]
    for order in range(1, degree + 1):
        raised = [0]
        for k, value in enumerate(values):
            left, right = nearby[degree - order + k], nearby[degree + k]
            rise, fall = (order, -order) if order > degree - derivative else (times - left, right - times)
            share = value / (right - left)
            raised[-1:] = [raised[-1] + fall * share, rise * share]
        values = raised
    return values


def latent_factors(
    weights: Float[Array, "rank basis"], basis: LocalBasis | Float[Array, "time basis"]
) -> Float[Array, "time rank"]:
    """Evaluate one subject's factors, theta(t) = W B(t)."""
    expect_shape("weights", weights, (None, None), "give one subject's (rank, n_basis)")
    if not isinstance(basis, LocalBasis):
        return basis @ weights.T
    return jnp.einsum("rtk,tk->tr", weights[:, basis.indices], basis.values)


def band_rows(values: Float[Array, "time band"]) -> Float[Array, "time band band"]:
    """B(t) B(t)' in band form: entry [t, k, d] is the product of local splines k and k + d."""
    width = values.shape[-1]
    padded = jnp.pad(values, ((0, 0), (0, width - 1)))
    return values[:, :, None] * jnp.stack([padded[:, k : k + width] for k in range(width)], axis=1)
