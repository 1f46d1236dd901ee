"""Apple Health's export.xml, which can run to gigabytes, and so is read as a stream."""

from array import array
from collections import Counter
from typing import Any
from xml.parsers import expat

import numpy as np

from idlfm_jax.files.reader import sizes
from idlfm_jax.files.reader.cells import Column, Sheet
from idlfm_jax.files.reader.files import File
from idlfm_jax.files.reader.layouts import Layout
from idlfm_jax.files.reader.notes import Notes, NotReadings, Unrelated, count, some

LAYOUT = Layout("Apple Health", ignored="endDate", stock_name=r"(?<![a-z])(apple_health_)?export(?![a-z])")
_COLUMNS = {"signal": "type", "time": "startDate", "value": "value", "unit": "unit", "endDate": "endDate"}
_UNKNOWN = "this is XML, but not Apple Health's, so it is not read. Convert it to CSV."
_QUANTITY = "HKQuantityTypeIdentifier"


def load(file: File, notes: Notes) -> Sheet:
    """The records that are quantities."""
    parser, parents, lines, others = expat.ParserCreate(), list[str](), array("q"), Counter[str]()
    cells: dict[str, tuple[dict[str, int], array]] = {name: ({}, array("i")) for name in _COLUMNS}

    def start(tag: str, attributes: dict[str, str]) -> None:
        if not parents and tag != "HealthData":
            raise Unrelated(_UNKNOWN)
        parents.append(tag)
        if tag != "Record" or len(parents) > 2:  # those inside a correlation are listed again outside it
            return
        if not attributes.get("type", "").startswith(_QUANTITY):
            others[attributes.get("type", "").rpartition("Identifier")[2]] += 1
            return
        lines.append(parser.CurrentLineNumber)
        sizes.check_shape(len(lines), len(cells) - 1)  # ends are mostly starts again
        for name, (texts, codes) in cells.items():
            codes.append(texts.setdefault(attributes.get(_COLUMNS[name], ""), len(texts)))

    def refuse_entity(*_: Any) -> None:
        raise NotReadings("its XML declares entities, which Apple Health's never does, so it is not read.")

    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: parents.pop()
    parser.EntityDeclHandler = refuse_entity
    try:
        with file.open() as stream:
            parser.ParseFile(stream)
    except expat.ExpatError as error:
        if not (parents or lines or file.path.name == "export.xml"):
            raise Unrelated(_UNKNOWN) from None
        raise ValueError(f"the XML is damaged or cut short ({error}). Export it again.") from None
    if others:
        notes.add(f"left out {count(others.total(), 'record')} of {some(others)}, which are not quantities")
    columns = [
        Column.of(name, (text.removeprefix(_QUANTITY) for text in texts), np.array(codes, int))
        for name, (texts, codes) in cells.items()
    ]
    return Sheet(file.path, columns, np.array(lines, int), layout=LAYOUT)
