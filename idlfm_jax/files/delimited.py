"""Write CSV and TSV as pandas would, several times faster, and with no label that runs as a formula."""

import re
from typing import IO

import numpy as np
import orjson
import pandas as pd

# Leading apostrophes are matched too, so that the reader can always remove exactly one.
_FORMULA = re.compile(r"(?!-\d+(\.\d+)?\Z)'*[-=+@\t\r]")
_ROWS = 2**15  # at a time


def write_text(table: pd.DataFrame, file: IO[str], separator: str = ",") -> None:
    """Write a table to an open file."""
    columns = [
        column.to_numpy() if column.dtype in ("float32", "float64") else _labels(column, separator)
        for _, column in table.items()
    ]
    file.write(separator.join(_labels(table.columns.to_series(), separator)) + "\n")
    for start in range(0, len(table), _ROWS):
        pieces = (column[start : start + _ROWS] for column in columns)
        cells = (_numbers(piece) if piece.dtype.kind == "f" else piece.tolist() for piece in pieces)
        # A blank line would be skipped by readers.
        file.write("\n".join([separator.join(row) or '""' for row in zip(*cells, strict=True)]) + "\n")


def _numbers(values: np.ndarray) -> list[str]:
    """The shortest digits that read back the same. JSON has no infinity, and spells exponents otherwise."""
    listed = orjson.dumps(np.ascontiguousarray(values), option=orjson.OPT_SERIALIZE_NUMPY)
    cells, size = listed.decode()[1:-1].split(","), abs(values)
    for row in np.flatnonzero(~((size == 0) | (size >= 1e-4) & (size < 1e16))):
        cells[row] = "" if np.isnan(values[row]) else str(values[row])
    return cells


def _labels(column: pd.Series, separator: str) -> np.ndarray:
    """Each cell's text, worked out once for each value. A missing cell is empty."""
    codes, values = pd.factorize(column)
    texts, special = values.astype(str).tolist(), re.compile(f'[{re.escape(separator)}"\r\n]')
    if values.dtype.kind == "b":
        texts = [text.upper() for text in texts]  # R takes only this spelling for a logical
    elif values.dtype.kind not in "iufmM":
        texts = [
            f"'{text}" if isinstance(value, str) and _FORMULA.match(text) else text
            for value, text in zip(values, texts, strict=True)
        ]
    quoted = ['"' + text.replace('"', '""') + '"' if special.search(text) else text for text in texts]
    return np.array([*quoted, ""], object)[codes]
