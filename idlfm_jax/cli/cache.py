"""Compiled programs, kept in the user's cache folder between runs of the command line."""

import os
import stat
import warnings
from contextlib import suppress
from pathlib import Path

import jax
from platformdirs import user_cache_path

_MAX_BYTES = 256 * 2**20  # beyond which JAX drops the programs that have gone unused the longest


def keep_programs() -> None:
    """Turn JAX's cache on for the rest of the process, if it can be written and the user has set up none."""
    folder, settings = user_cache_path("idlfm-jax") / "compiled", jax.config.values
    if not settings["jax_enable_compilation_cache"] or settings["jax_compilation_cache_dir"] is not None:
        return
    with suppress(OSError):
        folder.mkdir(0o700, parents=True, exist_ok=True)
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        return
    if not _is_private(folder):
        warnings.warn(
            f"The cache {folder} is not used: it holds code that would run, and another user owns it or "
            "can write to it. Delete it, or pass --no-cache.",
            stacklevel=1,
        )
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", _MAX_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _is_private(folder: Path) -> bool:
    """On Windows, whose modes do not say, a user's cache folder is private by default."""
    if not hasattr(os, "geteuid"):
        return True
    status = folder.stat()
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
