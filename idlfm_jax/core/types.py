"""Types, precision and shape checks shared by the core."""

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import chex
import jax
import jax.experimental

# A field that the host fills with NumPy arrays, and compiled code with JAX's.
if TYPE_CHECKING:
    HostOrDevice = Any
else:
    HostOrDevice = jax.Array


def float64() -> AbstractContextManager[Any]:
    """A block in which JAX works in double precision. Before version 0.8, that was experimental."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(True)


def expect_shape(name: str, array: Any, shape: tuple, advice: str = "") -> None:
    """Raise a ValueError that names the array unless it has this shape, in chex's notation."""
    message = f"{name} has the wrong shape{': ' * bool(advice)}{advice}"
    chex.assert_shape(
        jax.ShapeDtypeStruct(jax.numpy.shape(array), float),
        shape,
        custom_message=message,
        exception_type=ValueError,
    )
