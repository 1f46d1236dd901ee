"""Files to a long table, and a long table to arrays and back. Internal: use `idlfm_jax.read`."""
