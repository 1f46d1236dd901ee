"""On small tables, most of the package's programs run for less time than it takes to optimize them."""

import jax

_LONG_RUNNING = {
    "_one",
    "_many",
    "_forward",
    "backward",
    "_gram",
    "_simulate",
    "_simulated_gradients",
    "_trained",
}


def skip_optimization():
    """Leave the machine code of all other programs unoptimized. XLA's own passes still run."""
    jit = jax.jit

    def quick(function, **options):
        if options.get("compiler_options") and function.__name__ not in _LONG_RUNNING:
            options["compiler_options"] |= {"xla_backend_optimization_level": 0}
        return jit(function, **options)

    jax.jit = quick
