"""Empatica E4: a file per signal. Its first line is the start in seconds since 1970, its second the rate."""

import re
from pathlib import Path

import numpy as np

from idlfm_jax.files.reader.adapters.regular import time_column
from idlfm_jax.files.reader.cells import Sheet
from idlfm_jax.files.reader.layouts import Layout
from idlfm_jax.files.reader.notes import Notes, NotReadings
from idlfm_jax.files.reader.numbers import parse_number
from idlfm_jax.files.reader.text import split_rows

LAYOUT = Layout("Empatica E4", stock_name=r"(?<![a-z])(ACC|BVP|EDA|HR|IBI|TEMP)(?![a-z])")
_START = rb"(1\d{9}(?:\.\d+)?)"
_SAMPLED = re.compile(_START + rb"((?:, *\1)*) *\n(\d{1,3}(?:\.\d+)?)(?:, *\3)* *\n")
_BEATS = re.compile(_START + rb", *IBI *\n")  # then each beat's seconds since the start, and its interval


def load(path: Path, data: bytes, notes: Notes) -> Sheet | None:
    if not re.match(rb'"?' + _START, data):
        return None
    data = re.sub(rb"(?m)[, ]+$", b"", data.replace(b'"', b""))  # as a spreadsheet may have added
    if head := _BEATS.match(data):
        offsets, *columns = split_rows(data[head.end() :], ["time", "IBI"], ",", 2, notes)
        seconds, first_line = np.array([parse_number(text)[0] for text in offsets.texts])[offsets.codes], 2
    elif head := _SAMPLED.match(data):
        if not (rate := float(head[3])):
            raise NotReadings("its sampling rate, on line 2, is zero. Export it again.")
        named, n_axes = re.search(LAYOUT.stock_name, path.stem, re.IGNORECASE), head[2].count(b",") + 1
        signal = named[0] if named else "ACC" if n_axes == 3 else "value"
        titles = [f"{signal}_{axis}" for axis in "xyz"] if n_axes == 3 else [signal]
        columns = split_rows(data[head.end() :], titles, ",", 3, notes)
        seconds, first_line = np.arange(len(columns[0].codes)) / rate, 3
    else:
        return None
    time = time_column(np.datetime64(round(1e6 * float(head[1])), "us"), seconds, "Z")
    return Sheet(path, [time, *columns], first_line + np.arange(len(seconds)), layout=LAYOUT)
