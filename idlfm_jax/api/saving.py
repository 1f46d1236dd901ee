"""`save` and `load`."""

import os
from collections.abc import Callable

from idlfm_jax.api.model import Model
from idlfm_jax.storage import models
from idlfm_jax.tables.bases import Own


def save(model: Model, path: str | os.PathLike) -> None:
    """Write a model, its readings included. If writing fails, an older file at `path` stays whole.

    A file holds no code. Of your own basis, it keeps the values at the readings' times.
    """
    if not isinstance(model, Model):
        raise TypeError(f"save takes a model and then a path; got {type(model).__name__} first.")
    record = model._with_weights
    if isinstance(own := record.frame.basis, Own):
        record = record._replace(frame=record.frame._replace(basis=own.tabulated(record.panel.time)))
    models.write(record, path)


def load(path: str | os.PathLike, *, basis: Callable | None = None) -> Model:
    """Read a model written by `save`, in this release or an earlier one.

    If it was fitted with a function for a `basis`, give that again to predict at other times than the
    readings'. It is checked against the values in the file.
    """
    record = models.read(path)
    if basis is None:
        return Model(record)
    if not (isinstance(own := record.frame.basis, Own) and callable(basis)):
        raise ValueError(
            "basis takes the function that a model was fitted with. A file keeps any other basis."
        )
    frame = record.frame._replace(basis=own.restored(basis, record.panel.timeline))
    return Model(record._replace(frame=frame))
