"""A seed, given as a whole number or as a JAX key."""

from typing import Any

import numpy as np


def from_key(seed: Any) -> Any:
    """A key's bits as one number, which is n for `jax.random.key(n)`. An array of keys gives a list.

    Anything else comes back as it is, for the caller to check.
    """
    kind = str(getattr(seed, "dtype", ""))
    if kind.startswith("key<"):
        import jax  # already loaded by whoever made the key

        words = np.asarray(jax.random.key_data(seed))
    elif kind == "uint32" and seed.shape[-1:] == (2,) and not isinstance(seed, np.ndarray):  # from PRNGKey
        words = np.asarray(seed)
    else:
        return seed
    high, low = (np.bitwise_xor.reduce(words[..., k::2], axis=-1).astype(np.uint64) for k in (0, 1))
    return ((high << np.uint64(32) | low) % np.uint64(2**63)).tolist()
