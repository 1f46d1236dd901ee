"""`python -m idlfm_jax` is the `idlfm` command."""

import sys

from idlfm_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
