"""Readings are weighed by how well they fit: one that the others cannot account for gets extra noise.

Up to `reach` sds a left-out error counts in full, so that the tails of real bursts stay. Beyond that the
weight falls with the fourth power of the error. The function takes NumPy or JAX arrays of z-scores.
"""

from typing import Any

from idlfm_jax.core.joint.learning import LeftOut

# Added to each error's variance. The model is surest of smooth signals, whose real bursts are many sds high.
_HARMLESS = 0.1
_MOST = 1e8  # of the slack; with more, rounding would hide the reading's left-out variance


def slack(left_out: LeftOut, reach: Any) -> Any:
    """The extra variance of each reading."""
    tolerated = left_out.variance.clip(0) + _HARMLESS
    return (tolerated * ((left_out.error**2 / tolerated / reach**2) ** 2 - 1)).clip(0, _MOST)
