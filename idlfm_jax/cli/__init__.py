"""The `idlfm` command.

`arguments` parses, and `running` calls the module named after the command. That module's `run` computes
everything and returns a `Result`, which `outputs` then writes.
"""

from idlfm_jax.cli.running import main

__all__ = ["main"]
