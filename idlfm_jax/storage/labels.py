"""Subjects' and signals' labels as JSON, keeping their types."""

import datetime
import uuid
from typing import Any

import numpy as np
import pandas as pd

_AS_TEXT: dict[str, tuple[type, Any]] = {
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "duration": (datetime.timedelta, pd.Timedelta),
    "uuid": (uuid.UUID, uuid.UUID),
}


def to_json(label: Any) -> Any:
    """A string or number as itself, a tuple as a list, and other known types as {type: text}."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return [to_json(part) for part in label]
    for name, (kind, _) in _AS_TEXT.items():
        if isinstance(label, kind):
            return {name: str(label)}
    raise ValueError(
        f"Cannot store the label {label!r} of type {type(label).__name__}; use strings or numbers."
    )


def from_json(label: Any) -> Any:
    """Undo `to_json`."""
    if isinstance(label, dict):
        [(name, text)] = label.items()
        return _AS_TEXT[name][1](text)
    return tuple(map(from_json, label)) if isinstance(label, list) else label
