"""Compiled programs, kept in the user's cache folder between runs of the command line."""

import os
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import jax
from platformdirs import user_cache_path

from idlfm_jax.fitting import tracing

_MAX_BYTES = 256 * 2**20  # beyond which JAX drops the programs that have gone unused the longest
_COMPLAINT = "persistent compilation cache"  # in JAX's warning, after which it just compiles


@contextmanager
def keeping_programs() -> Iterator[None]:
    """Turn JAX's cache on for the rest of the process, unless the user has set it up or it cannot be written.

    Enter it inside `catch_warnings`. JAX never mends a damaged entry, so a cache that has one is removed.
    """
    folder, troubles, show = user_cache_path("idlfm-jax") / "compiled", [], warnings.showwarning
    settings = jax.config.values
    wanted = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"] is None
    if wanted:
        with suppress(OSError):
            folder.mkdir(0o700, parents=True, exist_ok=True)  # it holds code that will run
    if not (wanted and folder.is_dir() and os.access(folder, os.W_OK)):
        yield
        return

    def sort(message: Warning | str, *where: Any, **more: Any) -> None:
        if _COMPLAINT in str(message):
            troubles.append(message)
        else:
            show(message, *where, **more)

    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", _MAX_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.showwarning = sort
    try:
        with tracing.keeping(folder):
            yield
    finally:
        if troubles:
            shutil.rmtree(folder, ignore_errors=True)
