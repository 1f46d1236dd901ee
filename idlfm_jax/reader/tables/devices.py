"""Exports that are no plain tables. Each is made a sheet, and the rest is as for any file."""

import io
import re
from array import array
from collections import Counter
from dataclasses import replace
from pathlib import Path
from xml.parsers import expat

import numpy as np
import orjson
import pandas as pd

from idlfm_jax.reader import dates, names
from idlfm_jax.reader.cells import Column, Sheet, check_shape, join
from idlfm_jax.reader.decoding.paths import File
from idlfm_jax.reader.decoding.text import marked_encoding
from idlfm_jax.reader.layouts import LAYOUTS, recognise
from idlfm_jax.reader.notes import Notes, NotReadings, Unrelated, count, some
from idlfm_jax.reader.numbers import parse_number
from idlfm_jax.reader.tables.delimited import split_rows
from idlfm_jax.reader.tables.typed import typed_sheet

_ACTIGRAPH = re.compile(rb'"?-+ Data File Created By ActiGraph.*\n(?:.*\n){1,12}?"?-{10}.*\n+', re.IGNORECASE)
# The columns that each bit of its mode adds after axis1, in their order.
_MODE_BITS = {4: "axis2", 8: "axis3", 1: "steps", 2: "heart_rate", 16: "lux", 32: "inclinometer"}
_POLAR = re.compile(rb'(?i)(?:.*\n){0,9}?[ "]*Name[ "]*([,;\t])[ "]*Sport.*\n(.*)\n+([ "]*Sample rate.+)\n?')
_E4_START = rb"(1\d{9}(?:\.\d+)?)"
_QUANTITY = "HKQuantityTypeIdentifier"
_RECORD = {"signal": "type", "source": "sourceName", "time": "startDate"}
_RECORD |= {name: name for name in ("value", "unit", "endDate")}


def actigraph(path: Path, data: bytes, notes: Notes) -> Sheet | None:
    """Ten lines that give the start and the epoch, then rows that may lack names and times."""
    if not (found := _ACTIGRAPH.match(data)):
        return None
    head = found[0].decode()

    def field(pattern: str) -> str:
        return stated[1] if (stated := re.search(pattern, head)) else ""

    body = re.sub(rb"(?m)^[ \t,;]*\n", b"", data[found.end() :])  # an empty line takes no time
    first, _, rest = body.partition(b"\n")
    separator = chr(max(b",;\t", key=first.count))
    cells = [cell.strip(' "') for cell in first.decode().rstrip(separator).split(separator)]
    has_titles = all(map(names.is_title, cells))
    titles = cells if has_titles else _mode_titles(cells, int(field(r"Mode = (\d+)") or 0), notes)
    first_line = head.count("\n") + 1 + has_titles
    columns = split_rows(rest if has_titles else body, titles, separator, first_line, notes)
    order = "".join(dict.fromkeys(re.findall("[dmy]", field(r"date format (\S+)").lower())))
    rows = np.arange(len(columns[0].codes))
    if not any(names.bare_key(title) in ("date", "time", "timestamp", "datetime") for title in titles):
        start = _start(field(r"Start Date ([-\d/.]+)"), field(r"Start Time ([\d:.]+( [AP]M)?)"), order)
        epoch, rate = 60 * dates.parse_elapsed(field(r"ss\) ([\d:]+)")), field(r"at ([1-9]\d*) Hz")
        if not (epoch > 0 or (epoch == 0 and rate)):  # raw samples have a rate instead
            raise ValueError("its epoch period is not readable. Export it with timestamps.")
        columns.insert(0, _times_after(start, rows * (epoch or 1 / float(rate))))
    layout = LAYOUTS["ActiGraph"]._replace(dayfirst={"dmy": True, "mdy": False}.get(order))
    return Sheet(path, columns, first_line + rows, separator, layout=layout)


def _mode_titles(cells: list[str], mode: int, notes: Notes) -> list[str]:
    n_times = sum(bool(re.search(r"\d:\d|\d[-/.]\d+[-/.]\d", cell)) for cell in cells[:2])
    titles, width = ["axis1", *(name for bit, name in _MODE_BITS.items() if mode & bit)], len(cells) - n_times
    if titles[-1] == "inclinometer" and width == len(titles) + 3:
        titles[-1:] = [f"inclinometer_{posture}" for posture in ("off", "standing", "sitting", "lying")]
    if width != len(titles):
        notes.warn(f"mode {mode} does not explain {width} columns, so they are numbered. Export their names")
        titles = [f"column_{k + 1}" for k in range(width)]
    return [*["date", "time"][:n_times], *titles]


def polar(path: Path, data: bytes, notes: Notes) -> Sheet | None:
    """A training's summary with its start, then samples whose times count from that."""
    if not (head := _POLAR.match(data)):
        return None
    separator, first_line = head[1].decode(), head[0].count(b"\n") + 1
    summary, titles = ([cell.strip(' "') for cell in x.decode().split(separator)] for x in (head[2], head[3]))
    columns = split_rows(data[head.end() :], titles, separator, first_line, notes)
    seconds = 60 * columns[1].map(dates.parse_elapsed)
    columns[1] = _times_after(_start("".join(summary[2:3]), "".join(summary[3:4]), "dmy"), seconds)
    return Sheet(path, columns, first_line + np.arange(len(seconds)), separator, layout=LAYOUTS["Polar Flow"])


def empatica(path: Path, data: bytes, notes: Notes) -> Sheet | None:
    """A file per signal. Its first line is the start in seconds since 1970, and its second the rate."""
    if not re.match(rb'"?' + _E4_START, data):
        return None
    data = re.sub(rb"(?m)[, ]+$", b"", data.replace(b'"', b""))  # as a spreadsheet may have added
    layout = LAYOUTS["Empatica E4"]
    if head := re.match(_E4_START + rb", *IBI *\n", data):  # then each beat's seconds and its interval
        offsets, *columns = split_rows(data[head.end() :], ["time", "IBI"], ",", 2, notes)
        seconds, first_line = offsets.map(lambda text: parse_number(text)[0]), 2
    elif head := re.match(_E4_START + rb"((?:, *\1)*) *\n(\d{1,3}(?:\.\d+)?)(?:, *\3)* *\n", data):
        if not (rate := float(head[3])):
            raise NotReadings("its sampling rate, on line 2, is zero. Export it again.")
        named, has_axes = re.search(layout.stock_name, path.stem, re.I), head[2].count(b",") == 2
        signal = named[0] if named else "ACC" if has_axes else "value"
        titles = [f"{signal}_{axis}" for axis in "xyz"] if has_axes else [signal]
        columns = split_rows(data[head.end() :], titles, ",", 3, notes)
        seconds, first_line = np.arange(len(columns[0].codes)) / rate, 3
    else:
        return None
    time = _times_after(np.datetime64(round(1e6 * float(head[1])), "us"), seconds, "Z")
    return Sheet(path, [time, *columns], first_line + np.arange(len(seconds)), layout=layout)


def _start(date: str, time: str, order: str) -> np.datetime64:
    day, clock = order and date and dates.parse_date(date, order), dates.parse_clock(time)
    if not (day and clock):
        raise ValueError("its start or its date format is not readable. Export it again, with timestamps.")
    return np.datetime64(day, "us") + np.timedelta64(clock.microseconds, "us")


def _times_after(start: np.datetime64, seconds: np.ndarray, zone: str = "") -> Column:
    texts = np.datetime_as_string(start + np.round(1e6 * seconds).astype("m8[us]"), "us").tolist()
    return Column.of("time", ["" if text == "NaT" else text + zone for text in texts], np.arange(len(texts)))


def json_records(path: Path, data: bytes, _: Notes) -> Sheet | None:
    """A list of records, if it has a known layout. Exports hold many other lists, of settings and badges."""
    if path.suffix.lower() != ".json":
        return None
    try:
        entries = orjson.loads(data)
    except orjson.JSONDecodeError as error:
        is_known = recognise(re.findall(r'"(\w+)"', data[:2000].decode(errors="replace")), "[").name
        raise (ValueError if is_known else Unrelated)(f"the JSON is damaged ({error}).") from None
    is_list = isinstance(entries, list) and all(isinstance(entry, dict) for entry in entries)
    if not (layout := recognise(list(entries[0]) if is_list and entries else [], "[")).name:
        raise Unrelated("this is JSON, but in no known layout, so it is not read. Convert it to CSV.")
    table = pd.json_normalize(entries).astype(object)
    table = table.map(lambda cell: str(cell) if isinstance(cell, list) else cell)
    if "value.date" in table:  # Fitbit gives a day with no reading zeros, and no date of its own
        table.loc[table["value.date"].isna(), table.columns != "dateTime"] = None
    for name in {"dateTime", "date"}.intersection(table):  # and its dates are month first everywhere
        table[name] = table[name].replace(r"^(\d\d)/(\d\d)/(\d\d)\b", r"20\3-\1-\2", regex=True)
    table.columns = table.columns.str.removeprefix("value.")
    if named := re.search(layout.stock_name, path.stem, re.IGNORECASE):
        table = table.rename(columns={"value": named[0]})
    return replace(typed_sheet(path, table), layout=layout)


def apple(file: File, notes: Notes) -> Sheet:
    """The quantities in Apple Health's XML, which can run to gigabytes, and so is read as a stream."""
    parser, parents, lines, others = expat.ParserCreate(), list[str](), array("q"), Counter[str]()
    cells: dict[str, tuple[dict[str, int], array]] = {name: ({}, array("i")) for name in _RECORD}

    def start(tag: str, attributes: dict[str, str]) -> None:
        parents.append(tag)
        if tag != "Record" or len(parents) > 2:  # those inside a correlation are listed again outside it
            return
        if not attributes.get("type", "").startswith(_QUANTITY):
            others[attributes.get("type", "").rpartition("Identifier")[2]] += 1
            return
        lines.append(parser.CurrentLineNumber)
        for name, (texts, codes) in cells.items():
            codes.append(texts.setdefault(attributes.get(_RECORD[name], ""), len(texts)))

    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: parents.pop()
    with file.open() as raw:
        text = io.TextIOWrapper(raw, marked_encoding(raw.peek(200)) or "utf-8", "replace")  # type: ignore
        declarations, root, rest = (text.read(2**16) + text.readline()).partition("<HealthData")
        if not root:
            raise Unrelated("this is XML, but not Apple Health's, so it is not read. Convert it to CSV.")
        if "<!ENTITY" in declarations:
            raise NotReadings("its XML declares entities, as Apple Health's never does, so it is not read.")
        # iOS 16 garbles the declarations, leaves control characters in notes, and starts workouts twice.
        block = "\n" * declarations.count("\n") + root + rest
        try:
            while block:
                block = re.sub(r'( startDate="[^"]*") startDate=', r"\1 endDate=", block)
                parser.Parse(re.sub(r"[\x00-\x08\x0b-\x1f]", " ", block))
                check_shape(len(lines), 4)  # ends are mostly starts again, and sources few
                block = text.read(2**22) + text.readline()
            parser.Parse("", True)
        except expat.ExpatError as error:
            raise ValueError(f"the XML is damaged or cut short ({error}). Export it again.") from None
    if others:
        notes.add(f"left out {count(others.total(), 'record')} of {some(others)}, which are not quantities")
    signal, source, time, *columns = (
        Column.of(name, (text.removeprefix(_QUANTITY) for text in texts), np.array(codes, int))
        for name, (texts, codes) in cells.items()
    )
    columns = [_by_source(signal, source, time, notes), time, *columns]
    return Sheet(file.path, columns, np.array(lines, int), layout=LAYOUTS["Apple Health"])


def _by_source(signal: Column, source: Column, time: Column, notes: Notes) -> Column:
    """Name a signal after its device where a busier one recorded it too: both count the same steps."""
    order = pd.Series(np.argsort(np.argsort(np.array(time.texts, object)))[time.codes])
    spans = order.groupby([signal.codes, source.codes]).agg(["min", "max", "size"])
    taken, renamed = list[tuple[int, int, int]](), {}
    for (j, k), first, last, _ in spans.sort_values("size", ascending=False, kind="stable").itertuples():
        if any(other == j and start <= last and first <= stop for other, start, stop in taken):
            device = re.sub(r".*(Watch|iPhone|iPad).*", r"\1", source.texts[k])  # less its owner's name
            renamed[signal.texts[j], source.texts[k]] = f"{signal.texts[j]} ({device})"
        else:
            taken.append((j, first, last))
    if renamed:
        notes.warn(f"some sources overlap, so the lesser ones are read apart, as {some(renamed.values())}")
    return join([signal, source], lambda *pair: renamed.get(pair, pair[0]), signal.name)
