"""Statistics over the subjects of all processes. Without `jax.distributed` there is just the one.

Every choice that a fit makes from the data passes through here, so all processes make the same ones.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")
_alone = ContextVar("alone", default=False)


def count() -> int:
    """The number of processes that take part."""
    return 1 if _alone.get() else jax.process_count()


@contextmanager
def alone() -> Iterator[None]:
    """Inside this block, a process works on its own subjects and waits for no other."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def _gather(array: np.ndarray) -> np.ndarray:
    from jax.experimental.multihost_utils import process_allgather

    with jax.enable_x64(True):
        return np.asarray(process_allgather(array))


def total(tree: Tree) -> Tree:
    """The sum over processes of a pytree of numbers and arrays."""
    if count() == 1:
        return tree
    leaves, structure = jax.tree.flatten(tree)
    flat = _gather(np.concatenate([np.ravel(leaf) for leaf in leaves]).astype(float)).sum(0)
    parts = np.split(flat, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    return jax.tree.unflatten(structure, map(np.reshape, parts, map(np.shape, leaves)))


def largest(value: float) -> float:
    """The maximum over processes."""
    return float(value if count() == 1 else _gather(np.array([value], float)).max())


def union(labels: list[Any]) -> list[Any]:
    """The labels of all processes, each once. Across processes they must be strings or numbers."""
    if count() == 1:
        return labels
    text = json.dumps(labels).encode()
    texts = _gather(np.frombuffer(text.ljust(int(largest(len(text)))), np.uint8))
    return list(dict.fromkeys(label for row in texts for label in json.loads(row.tobytes())))


def quantiles(samples: list[np.ndarray], shares: list[float]) -> np.ndarray:
    """Each sample's order statistics nearest to `shares`, rounding inwards. NaN for an empty sample."""
    samples = [np.sort(sample.astype(float)) for sample in samples]
    sizes = total(np.array([len(sample) for sample in samples]))
    exact = (sizes[:, None] - 1) * np.array(shares)
    ranks = np.where(np.array(shares) < 0.5, np.ceil(exact), np.floor(exact)).astype(int)
    if count() == 1:
        return np.array([s[r] if len(s) else r * np.nan for s, r in zip(samples, ranks, strict=True)])
    # Bisect on the floats' bit patterns: exact, and only counts travel.
    keys = [_ordered((sample + 0.0).view(np.int64)) for sample in samples]
    low, high = np.full(ranks.shape, np.iinfo(np.int64).min), np.full(ranks.shape, np.iinfo(np.int64).max)
    for _ in range(64):
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        below = total(np.array([np.searchsorted(k, m, "right") for k, m in zip(keys, middle, strict=True)]))
        low, high = np.where(below > ranks, low, middle + 1), np.where(below > ranks, middle, high)
    return np.where(sizes[:, None] > 0, _ordered(high).view(float), np.nan)


def quantile(sample: np.ndarray, share: float) -> float:
    """`quantiles` for one sample and one share."""
    return float(quantiles([sample], [share])[0, 0])


def _ordered(bits: np.ndarray) -> np.ndarray:
    """Map floats' bit patterns to integers in the floats' order, or back."""
    return np.where(bits < 0, bits ^ np.iinfo(np.int64).max, bits)
