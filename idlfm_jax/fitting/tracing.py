"""Traced programs, kept between processes.

JAX's own cache finds compiled code by its program, so every process must trace that program again.
"""

import functools
import hashlib
import os
import pickle
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import export
from jax.tree_util import PyTreeDef

_MAX_PROGRAMS = 256  # of some tens of kilobytes each
_folders: list[Path] = []


@contextmanager
def keeping(folder: Path) -> Iterator[None]:
    """Inside the block, `stored` functions use this folder. Afterwards it holds the most recently used."""
    _folders.append(folder)
    try:
        yield
    finally:
        _folders.pop()
        with suppress(OSError):
            for path in sorted(folder.glob("*.traced"), key=os.path.getmtime)[:-_MAX_PROGRAMS]:
                path.unlink()


def stored(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of arrays, for `jit`. It is known by its name, so what it closes over must not vary."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if not _folders:
            return function(*args, **kwargs)
        leaves, tree = jax.tree.flatten((args, kwargs))
        key = function.__module__, function.__qualname__, str(tree), [jax.typeof(x) for x in leaves]
        path = _folders[-1] / f"{hashlib.sha256(_software() + repr(key).encode()).hexdigest()}.traced"
        program, results = _read(path) or _write(path, *_traced(function, tree, leaves))
        return results.unflatten(export.deserialize(program).call(*leaves))

    return call


def _traced(function: Callable[..., Any], tree: PyTreeDef, leaves: list) -> tuple[bytearray, PyTreeDef]:
    """The program from leaves to leaves, and the structure of its results."""
    structures = []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        args, kwargs = tree.unflatten(leaves)
        results, structure = jax.tree.flatten(function(*args, **kwargs))
        structures.append(structure)
        return results

    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves]
    return export.export(jax.jit(flat))(*shapes).serialize(), structures[0]


def _read(path: Path) -> tuple[bytearray, PyTreeDef] | None:
    try:
        entry = zlib.decompress(path.read_bytes())  # whose checksum shows damage, or a write under way
        path.touch()
    except (OSError, zlib.error):
        return None
    # JAX finds LAPACK when it first lowers a call to it, which a stored program never makes it do.
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))
    return pickle.loads(entry)


def _write(path: Path, program: bytearray, results: PyTreeDef) -> tuple[bytearray, PyTreeDef]:
    with suppress(OSError):
        path.write_bytes(zlib.compress(pickle.dumps((program, results))))
    return program, results


@functools.cache
def _software() -> bytes:
    """A digest of all else that shapes a trace: this package's source, its libraries and JAX's settings."""
    source = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    versions = [version(name) for name in ("jax", "jaxlib", "optax", "numpy")]
    settings = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
    return hashlib.sha256(repr((source, versions, settings, jax.default_backend())).encode()).digest()
