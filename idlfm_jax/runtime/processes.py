"""Where the processes of `jax.distributed` meet. Without it there is just the one.

They meet in two places. `pool` gives all of them the same bounded subsample, from which each then makes
the same choices alone. `total` adds up the sums of each step of `als`.
"""

import hashlib
import pickle
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd

from idlfm_jax import tuning
from idlfm_jax.core.types import float64
from idlfm_jax.tables.covariates import rows_of
from idlfm_jax.tables.panel import Alias, Panel, checksums, concatenate, keyed_uniform, relabel, union

Tree = TypeVar("Tree")


class Pooled(NamedTuple):
    """This process's readings under the signals of all, and what every process sees alike."""

    panel: Panel
    subsample: Panel
    covariates: pd.DataFrame | None  # of all subjects
    share: float  # of all readings, that the subsample holds


def count() -> int:
    """The number of processes."""
    return jax.process_count()


def pool(panel: Panel, covariates: pd.DataFrame | None) -> Pooled:
    """Exchange subsamples, under aliases. The result does not depend on how the subjects are split."""
    rows, mine = None if covariates is None else rows_of(covariates, panel.subjects), subsample(panel)
    if count() == 1:
        return Pooled(panel, mine, rows, len(mine.value) / len(panel.value))
    digests = (
        hashlib.blake2b(repr(label).encode(), digest_size=8).digest() for label in panel.subjects.tolist()
    )
    aliases = pd.Index(list(map(Alias, checksums(panel.subjects).tolist(), digests)))
    sent = mine._replace(subjects=aliases[panel.subjects.get_indexer(mine.subjects)])
    found = _exchange((sent, rows if rows is None else rows.set_axis(aliases), len(panel.value)))
    if len(union(part.subjects for part, *_ in found)) < sum(len(part.subjects) for part, *_ in found):
        raise ValueError("A subject has readings in several processes. Give each subject to one of them.")
    found[jax.process_index()] = mine, rows, len(panel.value)
    panels, tables, sizes = zip(*found, strict=True)
    subjects, signals = union(part.subjects for part in panels), union(part.signals for part in panels)
    # Whoever belongs in the subsample of all subjects is in the subsample of its own process.
    common = subsample(concatenate(list(panels), subjects, signals))
    rows = None if rows is None else pd.concat(tables)
    return Pooled(relabel(panel, panel.subjects, signals), common, rows, len(common.value) / sum(sizes))


def subsample(panel: Panel) -> Panel:
    """Whole subjects: random ones up to a number of readings, a few for each signal, and the longest."""
    if len(panel.value) <= tuning.POOLED_READINGS:
        return panel
    counts, everyone = panel.sums(), np.arange(len(panel.subjects))
    order = np.argsort(keyed_uniform(panel.subjects, everyone), kind="stable")
    counts, sizes = counts[order], counts.sum(1)[order]
    chosen = np.cumsum(sizes) - sizes < tuning.POOLED_READINGS
    chosen |= ((counts > 0) & (np.cumsum(counts > 0, axis=0) <= tuning.POOLED_SUBJECTS)).any(1)
    times = pd.Series(panel.time).groupby(panel.subject)
    chosen[(times.max() - times.min()).reindex(order, fill_value=-1).argmax()] = True
    return panel.only(np.sort(order[chosen]))


def total(tree: Tree) -> Tree:
    """The sum over processes of a pytree of arrays."""
    if count() == 1:
        return tree
    leaves, structure = jax.tree.flatten(tree)
    flat = _gather(np.concatenate([np.ravel(leaf) for leaf in leaves]).astype(float)).sum(0)
    parts = np.split(flat, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    return jax.tree.unflatten(structure, map(np.reshape, parts, map(np.shape, leaves)))


def merged(mapping: Mapping) -> Mapping:
    """The entries of every process."""
    return mapping if count() == 1 else {k: v for part in _exchange(mapping) for k, v in part.items()}


def _exchange(value: Any) -> list[Any]:
    """Every process's value. They run one program, so they trust each other's pickles."""
    content = pickle.dumps(value)
    longest = int(_gather(np.array([len(content)])).max())
    return [pickle.loads(row.tobytes()) for row in _gather(np.frombuffer(content.ljust(longest), np.uint8))]


def _gather(array: np.ndarray) -> np.ndarray:
    from jax.experimental.multihost_utils import process_allgather

    with float64():
        return np.asarray(process_allgather(array))
