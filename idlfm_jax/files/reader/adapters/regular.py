"""Rows that have no times of their own, but a start and a rate."""

import numpy as np

from idlfm_jax.files.reader.cells import Column


def time_column(start: np.datetime64, seconds: np.ndarray, zone: str = "") -> Column:
    """The times so many seconds after `start`, and empty cells for NaN."""
    texts = np.datetime_as_string(start + np.round(1e6 * seconds).astype("m8[us]"), "us").tolist()
    return Column.of("time", ["" if text == "NaT" else text + zone for text in texts], np.arange(len(texts)))
