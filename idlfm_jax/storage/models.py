"""Model files: a NumPy .npz archive with no pickle.

Its member `header` is UTF-8 JSON with the format's name, its version and the model. `SCHEMA` lists all that
version 4 holds. Each array is a member of its own, and the header has that member's name in its place.
A change to the classes in memory does not change the file: only a change here does, with a new version.
"""

import json
import os
import zipfile
import zlib
from typing import Any

import numpy as np

from idlfm_jax import record as parts
from idlfm_jax.auto.context import Companions
from idlfm_jax.auto.correction import Correction
from idlfm_jax.core.joint import Params
from idlfm_jax.core.joint.link import Link
from idlfm_jax.core.joint.network import Weights
from idlfm_jax.files.writing import atomic
from idlfm_jax.record import Individual, Record
from idlfm_jax.storage import inherited, schema, version_1, version_3
from idlfm_jax.storage.schema import (
    ARRAY,
    FLAG,
    NUMBER,
    RAGGED,
    TEXT,
    WHOLE,
    Arrays,
    Kind,
    arrays_named,
    fields,
    one_of,
    optional,
    several,
)
from idlfm_jax.tables.terms import Terms

FORMAT = "idlfm-jax model"
VERSION = 4
_DAMAGE = zipfile.BadZipFile, zlib.error, OSError, EOFError, LookupError, TypeError, ValueError, RuntimeError
_OF_ONE = "weights", "sites", "solution", "rest"  # a subject's arrays, beside those that are `known`


def _write_individuals(individuals: tuple[Individual, ...], name: str, arrays: dict[str, np.ndarray]) -> dict:
    rows = [{key: getattr(one, key) for key in _OF_ONE} | dict(one.known or {}) for one in individuals]
    keys = sorted({key for row in rows for key in row})
    return {key: RAGGED.write([row.get(key) for row in rows], f"{name}.{key}", arrays) for key in keys}


def _read_individuals(names: dict, arrays: Arrays) -> tuple[Individual, ...]:
    columns = [RAGGED.read(name, arrays) for name in names.values()]
    named = (zip(names, row, strict=True) for row in zip(*columns, strict=True))
    rows = ({key: x for key, x in row if x is not None} for row in named)
    return tuple(
        Individual(**{key: row.pop(key, None) for key in _OF_ONE}, known=row or None) for row in rows
    )


_TERMS = fields(Terms, **schema.TERMS, calendar=optional(ARRAY), margin=NUMBER)
_NETWORK = fields(Weights, **arrays_named("first second by_signal last shared_last"))
_CORRECTION = fields(Correction, networks=several(_NETWORK), **arrays_named("signals trust gain volatility"))
_JOINT = fields(
    parts.Joint,
    params=fields(
        Params,
        **arrays_named("loadings leads dynamics spread own own_dynamics intercept"),
        **arrays_named("levels level_loadings factor_levels input_sd log_noise"),
    ),
    link=fields(Link, **arrays_named("power origin unit pivot spread leeway tails reach")),
    own=ARRAY,
    period=NUMBER,
    n_slots=WHOLE,
    mean=fields(parts.Mean, terms=_TERMS, coefficients=ARRAY, root=ARRAY),
    context=one_of(
        companions=(Companions, fields(Companions, signals=ARRAY, cycles=ARRAY, follows_mean=FLAG)),
        inherited=(inherited.Context, inherited.CONTEXT),
    ),
    support=schema.SUPPORT,
    kinds=schema.KINDS,
    asked=fields(
        parts.Asked,
        without=several(TEXT),
        **dict.fromkeys(["rank", "max_iter"], optional(WHOLE)),
        transform=optional(FLAG),
        tol=optional(NUMBER),
        seed=WHOLE,
        periods=optional(ARRAY),
        discrete=FLAG,
        limits=optional(ARRAY),
    ),
    common=optional(
        fields(parts.Common, start=NUMBER, spacing=NUMBER, salt=WHOLE, mean=ARRAY, unknown=ARRAY)
    ),
    levels=optional(fields(parts.Levels, **arrays_named("coefficients loadings sd"))),
    correction=optional(
        one_of(networks=(Correction, _CORRECTION), inherited=(inherited.Calibration, inherited.CALIBRATION))
    ),
    n_fitted=optional(WHOLE),
    uncertainty=optional(
        fields(parts.Uncertainty, roots=several(ARRAY), **arrays_named("block centre counts"))
    ),
    prior=schema.function("prior"),
    given=FLAG,
)
_SHARED = Kind(
    lambda x, *where: (_JOINT if isinstance(x, parts.Joint) else schema.PENALIZED).write(x, *where),
    lambda x, arrays: (_JOINT if "params" in x else schema.PENALIZED).read(x, arrays),
)
SCHEMA = fields(
    Record, **schema.EVERY_VERSION, shared=_SHARED, individuals=Kind(_write_individuals, _read_individuals)
)
# Version 2 lacks only keys that are optional in version 3, whose absence means what its files meant.
_READERS = {1: version_1.read, 2: version_3.read, 3: version_3.read, VERSION: SCHEMA.read}


def write(record: Record, path: str | os.PathLike) -> None:
    """Write a record. If that fails, an older file at `path` stays whole."""
    arrays: dict[str, Any] = {}
    header = {"format": FORMAT, "version": VERSION, "record": SCHEMA.write(record, "record", arrays)}
    with atomic(path) as temporary, open(temporary, "wb") as file:
        text = np.frombuffer(json.dumps(header).encode(), np.uint8)
        np.savez_compressed(file, allow_pickle=False, header=text, **arrays)


def read(path: str | os.PathLike) -> Record:
    """Read a record, of this version or an earlier one."""
    with open(os.path.expanduser(path), "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                if header["format"] != FORMAT:
                    raise KeyError("format")
                if header["version"] <= VERSION:
                    return _consistent(_READERS[header["version"]](header["record"], archive))
        except _DAMAGE as error:
            raise ValueError(f"{path} is damaged or is not an idlfm model file ({error}).") from error
    raise ValueError(
        f"{path} has format version {header['version']}, newer than this release reads ({VERSION}). "
        "Upgrade idlfm-jax."
    )


def _consistent(record: Record) -> Record:
    """The record, if its parts fit together."""
    panel, weights = record.panel, record.weights
    n_signals = len(record.loadings) - np.count_nonzero(record.kinds.turn)
    if (len(weights), n_signals) != panel.shape or len(weights[0]) != record.loadings.shape[1]:
        raise ValueError("its loadings, weights and labels disagree in size")
    shapes = {x.shape for x in (*panel[3:7], panel.extent[:, 0], panel.sd) if x is not None}
    if len(shapes) > 1 or panel.sums().size != np.prod(panel.shape):
        raise ValueError("its readings disagree in size")
    shared = record.shared.params if isinstance(record.shared, parts.Joint) else [record.loadings]
    if not all(np.isfinite(array).all() for array in (*shared, panel.time, panel.value, *weights)):
        raise ValueError("it holds numbers that are not finite")
    return record
