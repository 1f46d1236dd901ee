"""Types shared by the core."""

from typing import TYPE_CHECKING, Any

import jax

# A field that the host fills with NumPy arrays, and compiled code with JAX's.
if TYPE_CHECKING:
    HostOrDevice = Any
else:
    HostOrDevice = jax.Array
