"""`save` and `load`: one versioned format, with no pickle.

A model file is a NumPy .npz archive. Its member `header` is UTF-8 JSON that holds the format's name
and version and the `Record`, field by field; each array in the record is named there and stored as
a member of its own.
"""

import json
import os
import types
import typing
import zipfile
import zlib
from typing import Any

import numpy as np
import pandas as pd

from idlfm_jax.files import labels
from idlfm_jax.files.writing import atomic
from idlfm_jax.model import Model
from idlfm_jax.record import Record

_FORMAT = "idlfm-jax model"
_VERSION = 1


def save(model: Model, path: str | os.PathLike) -> None:
    """Write a model, its readings included. If writing fails, an older file at `path` stays whole."""
    if not isinstance(model, Model):
        raise TypeError(f"save takes a model and then a path; got {type(model).__name__} first.")
    arrays: dict[str, Any] = {}
    header = {"format": _FORMAT, "version": _VERSION, "record": _encode(model._record, "record", arrays)}
    with atomic(path) as temporary, open(temporary, "wb") as file:
        text = np.frombuffer(json.dumps(header).encode(), np.uint8)
        np.savez_compressed(file, allow_pickle=False, header=text, **arrays)


def load(path: str | os.PathLike) -> Model:
    """Read a model written by `save`, in this release or an earlier one."""
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                if header["format"] != _FORMAT:
                    raise KeyError("format")
                if header["version"] <= _VERSION:
                    return Model(_consistent(_decode(header["record"], Record, archive)))
        except (
            zipfile.BadZipFile,
            zlib.error,
            OSError,
            EOFError,
            LookupError,
            TypeError,
            ValueError,
            RuntimeError,
        ) as error:
            raise ValueError(f"{path} is damaged or is not an idlfm model file ({error}).") from error
    raise ValueError(
        f"{path} has format version {header['version']}, newer than this release reads ({_VERSION}). "
        "Upgrade idlfm-jax."
    )


def _encode(value: Any, name: str, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[name] = value
        return name
    if isinstance(value, pd.Index):
        return [labels.to_json(label) for label in value]
    if hasattr(value, "_asdict"):
        return {field: _encode(item, f"{name}.{field}", arrays) for field, item in value._asdict().items()}
    if isinstance(value, tuple) and value and isinstance(value[0], np.ndarray):  # ragged weights
        arrays[name], arrays[f"{name}.sizes"] = np.hstack(value), np.array([w.shape[1] for w in value])
        return name
    if isinstance(value, tuple):
        return [_encode(item, f"{name}.{k}", arrays) for k, item in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, kind: Any, arrays: Any) -> Any:
    """Rebuild a value of the annotated type `kind`."""
    if isinstance(kind, types.UnionType):
        kinds = typing.get_args(kind)
        if value is None and types.NoneType in kinds:
            return None
        fitting = [
            k for k in kinds if not isinstance(value, dict) or set(value) == set(getattr(k, "_fields", ()))
        ]
        return _decode(value, fitting[0], arrays)
    if kind is np.ndarray:
        return arrays[value]
    if kind is pd.Index:
        return pd.Index([labels.from_json(label) for label in value], tupleize_cols=False)
    if kind == tuple[np.ndarray, ...]:
        return tuple(np.split(arrays[value], np.cumsum(arrays[f"{value}.sizes"])[:-1], axis=1))
    if typing.get_origin(kind) is tuple:
        return tuple(_decode(item, typing.get_args(kind)[0], arrays) for item in value)
    if hasattr(kind, "_fields"):
        return kind(
            *(_decode(value[field], hint, arrays) for field, hint in typing.get_type_hints(kind).items())
        )
    return kind(value)


def _consistent(record: Record) -> Record:
    """The record, if its parts fit together."""
    panel, weights = record.panel, record.individuals.weights
    if (len(weights), len(record.loadings)) != panel.shape or len(weights[0]) != record.loadings.shape[1]:
        raise ValueError("its loadings, weights and labels disagree in size")
    if len({column.shape for column in panel[3:]}) > 1 or panel.sums().size != np.prod(panel.shape):
        raise ValueError("its readings disagree in size")
    if not all(np.isfinite(array).all() for array in (record.loadings, panel.time, panel.value, *weights)):
        raise ValueError("it holds numbers that are not finite")
    return record
