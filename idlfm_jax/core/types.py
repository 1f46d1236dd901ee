"""Types and shape checks shared by the core."""

from typing import TYPE_CHECKING, Any

import chex
import jax

# A field that the host fills with NumPy arrays, and compiled code with JAX's.
if TYPE_CHECKING:
    HostOrDevice = Any
else:
    HostOrDevice = jax.Array


def expect_shape(name: str, array: Any, shape: tuple, advice: str = "") -> None:
    """Raise a ValueError that names the array unless it has this shape, in chex's notation."""
    message = f"{name} has the wrong shape{': ' * bool(advice)}{advice}"
    chex.assert_shape(
        jax.ShapeDtypeStruct(jax.numpy.shape(array), float),
        shape,
        custom_message=message,
        exception_type=ValueError,
    )
