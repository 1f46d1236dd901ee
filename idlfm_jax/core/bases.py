"""Global bases, in which every function reaches every time. They take NumPy arrays too."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from idlfm_jax.core.types import HostOrDevice

_REACH = 9  # length scales; further out a kernel is lost in rounding, and tiny numbers are slow to multiply


def fourier_basis(
    times: Float[Array, " time"], period: ArrayLike, n_basis: int
) -> Float[Array, "time basis"]:
    """B(t) = (1, sin wt, cos wt, sin 2wt, cos 2wt, ...), with w = 2 pi / period."""
    xp, index = _namespace(times, period), np.arange(n_basis)[None]
    cycles = (times / period)[:, None]
    turns = cycles * ((index + 1) // 2).astype(cycles.dtype)
    return xp.cos(2 * np.pi * xp.where(index % 2, turns - 0.25, turns))


def kernel_basis(
    times: Float[Array, " time"], centres: Float[HostOrDevice, " basis"], length_scale: ArrayLike
) -> Float[Array, "time basis"]:
    """B_m(t) = exp(-(t - c_m)^2 / 2 l^2), a Gaussian kernel about each centre."""
    xp, distance = _namespace(times, centres, length_scale), (times[:, None] - centres[None]) / length_scale
    return xp.where(abs(distance) < _REACH, xp.exp(-(distance**2) / 2), 0)


def _namespace(*arrays: Any) -> Any:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np
