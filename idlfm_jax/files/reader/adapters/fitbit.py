"""Fitbit's JSON: a list of times, each with a number or with several named ones."""

import re
from pathlib import Path

import orjson
import pandas as pd

from idlfm_jax.files.reader.cells import Sheet
from idlfm_jax.files.reader.layouts import Layout
from idlfm_jax.files.reader.notes import Notes, Unrelated
from idlfm_jax.files.reader.typed import typed_sheet

LAYOUT = Layout(
    "Fitbit JSON",
    ignored="confidence|error|date",
    stock_name=r"(?<![a-z])((resting_)?heart_rate|time_in_heart_rate_zones|steps|calories|distance|altitude"
    r"|(sedentary|(lightly|moderately|very)_active)_minutes|(demographic|run)_vo2_max)(?=-\d{4}|$)",
    remark="its times are as written, which for readings within a day is usually in UTC",
)
_UNKNOWN = "this is JSON, but not Fitbit's list of dateTime and value, so it is not read. Convert it to CSV."


def load(path: Path, data: bytes, _: Notes) -> Sheet | None:
    if path.suffix.lower() != ".json":
        return None
    if not re.match(rb'\s*\[\s*\{.{0,999}"dateTime"', data, re.DOTALL):
        raise Unrelated(_UNKNOWN)
    try:
        entries = orjson.loads(data)
    except orjson.JSONDecodeError as error:
        raise ValueError(f"the JSON is damaged or cut short ({error}). Export it again.") from None
    if not all(isinstance(entry, dict) and {"dateTime", "value"} <= entry.keys() for entry in entries):
        raise Unrelated(_UNKNOWN)
    table = pd.json_normalize(
        [x if isinstance(x := entry["value"], dict) else {"value": x} for entry in entries]
    )
    table = table.map(lambda cell: str(cell) if isinstance(cell, list) else cell)
    if "date" in table:  # a day with no reading has zeros, and no date of its own
        table = table.where(table["date"].notna(), axis=0)
    if named := re.search(LAYOUT.stock_name, path.stem, re.IGNORECASE):
        table = table.rename(columns={"value": named[0]})
    # Its dates are month first everywhere.
    times = [re.sub(r"^(\d\d)/(\d\d)/(\d\d)\b", r"20\3-\1-\2", str(entry["dateTime"])) for entry in entries]
    table.insert(0, "time", times, allow_duplicates=True)
    return typed_sheet(path, table, layout=LAYOUT)
