"""Take the subject and the signal from a file's name when no column holds them."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import pandas as pd

from idlfm_jax.reader import names
from idlfm_jax.reader.cells import tidy
from idlfm_jax.reader.decoding.paths import fit_pattern, stem
from idlfm_jax.reader.notes import Notes, some
from idlfm_jax.reader.options import option
from idlfm_jax.reader.roles.plausibility import separates
from idlfm_jax.reader.times.rows import Rows

_ASK = f"Say what the names mean, as in {option('pattern', '{subject}_{signal}')}, or add a subject column."
_PART = r"(?<![a-z])(part|day|week|night|chunk)[-_ ]?\d+|\(\d+\)"
_NOT_AN_ID = re.compile(
    r"(?<![a-z\d])(pm[-_ ]?(1|10|2[._]?5)|(no|so|co|spo|sao|fio|pao|paco|etco|vo)2|o[23]|nh3|ch4|c6h6|h2s"
    r"|v\d|\d+[-_ ]?(s|sec|m|min|h|hz))(?![a-z\d])",
    re.IGNORECASE,
)
_ID = re.compile(rf"((?:{'|'.join(names.PEOPLE)})[-_ ]?|(?<![a-z])[a-z]{{1,3}})?(\d+)(?![a-z\d])", re.I)
_TOKEN = re.compile(r"([-_ ./]+|(?<=[a-z])(?=[A-Z]))")
_PARTITION = re.compile(r"[^/=]+=([^/]*)/(?:[^/=]*$)?")  # with its file, whose name means nothing
_EDGES = "-_ ./"


class Name(NamedTuple):
    """What a file's name says, for use where its columns say nothing."""

    title: str  # the part of its path that may say whose it is
    id: str  # the one number in that, such as 2307 or P01
    subject: str
    signal: str  # for a column called only `value`
    topic: str  # to tell apart signals of one name
    signals: frozenset[str]  # all that the file holds
    columns: frozenset[str]


def name_files(files: Sequence[Rows], pattern: str | None, notes: Notes) -> list[Name]:
    """Read each file's name by the pattern, and guess what that leaves open."""
    titles, ids = _titles(files)
    found = [
        _name(rows, title, id_, pattern, notes) for rows, title, id_ in zip(files, titles, ids, strict=True)
    ]
    bare = {k: name for k, name in enumerate(found) if not (files[k].subjects or name.subject)}
    if not bare:
        return found
    if not pattern:
        _refuse_grid([name.title for k, name in bare.items() if "" in files[k].signals and not name.id])
    known = {subject for rows in files for subject in rows.subjects}
    guesses, mixed = _guess_subjects(list(bare.values()), known, _home(files))
    for (k, name), subject in zip(bare.items(), guesses, strict=True):
        table = files[k].sheet.layout.name if name.signal in ("value", subject) else name.signal
        found[k] = name._replace(subject=subject, topic=name.topic or (table if mixed else ""))
    pairs = some((f"{found[k].subject!r} for {files[k].sheet.path.name}" for k in bare), 3, quote=False)
    # Subjects that have no id, and no table in common, may well be the tables of one.
    tables = {(found[k].subject, name.columns) for k, name in bare.items()}
    text = f"no subject column, so the subject is {pairs}"
    if len(set(guesses)) > 1 and len(tables) == len({columns for _, columns in tables}) and not all(ids):
        notes.warn(f"{text}. If they are one subject's tables, say {option('pattern', '{subject}/{signal}')}")
    else:
        notes.add(f"{text}; see pattern= / --pattern")
    return found


def _name(rows: Rows, title: str, id_: str, pattern: str | None, notes: Notes) -> Name:
    given, has_nameless = fit_pattern(pattern, rows.sheet.path) if pattern else {}, "" in rows.signals
    if given is None and (has_nameless or not rows.subjects):
        raise ValueError(f"{rows.sheet.path} does not fit {option('pattern', str(pattern))}. * skips a part.")
    folder, _, name = title.replace("" if rows.subjects else id_, "").rpartition("/")
    signal = (given.get("signal") if given else name.strip(_EDGES) or folder.strip(_EDGES)) or "value"
    subject, topic = ((given or {}).get(role, "") for role in ("subject", "signal"))
    if has_nameless and not given:
        notes.add("a column called only `value` is named after its file; see pattern= / --pattern")
    elif topic and not has_nameless and not names.match(topic, rows.signals):
        notes.warn("signals keep their columns' names. The pattern can only tell apart those of one name")
    signals = frozenset(text or signal for text in rows.signals)
    columns = frozenset(column.name for column in rows.sheet.columns)
    return Name(title, "" if given else id_, subject, signal, "" if has_nameless else topic, signals, columns)


def joining_columns(files: Sequence[Rows]) -> set[str]:
    """The guessed columns on whose word alone files would be joined that seem to be different subjects'."""
    titles, ids = _titles(files) if any(rows.roles.guessed for rows in files) else ([], [])
    # The 2 of wave2 only counts something.
    ids = [
        "" if re.fullmatch(r"\d\d?", x) and x != title else x for x, title in zip(ids, titles, strict=True)
    ]
    found, earlier = set(), defaultdict[tuple[str, str], list[int]](list)
    for k, rows in enumerate(files):
        if not (rows.roles.guessed and (column := rows.roles.subject)) or column.name in found:
            continue
        peers = {i for label in rows.subjects for i in earlier[column.name, label] if titles[i] != titles[k]}
        another_id = bool(ids[k]) and any(ids[i] not in ("", ids[k]) for i in peers)
        alike = [files[i].times for i in peers if set(rows.signals) & set(files[i].signals) - {""}]
        if names.is_context(column.name):
            is_outweighed = another_id or bool(alike)
        elif len(rows.subjects) == 1:
            is_outweighed = another_id or any(_overlap(rows.times, times) for times in alike)
        else:
            is_outweighed = another_id and not separates(column, rows.roles.keys)
        if is_outweighed:
            found.add(column.name)
        for label in rows.subjects:
            earlier[column.name, label].append(k)
    return found


def _overlap(a: pd.Index, b: pd.Index) -> bool:
    return a.dtype != b.dtype or (a.min() <= b.max() and b.min() <= a.max())


def _titles(files: Sequence[Rows]) -> tuple[list[str], list[str]]:
    """Each file's title, and the id in that."""
    root = _root(files)
    titles = [_title(rows, root) for rows in files]
    found = [set(_ID.findall(_NOT_AN_ID.sub(" ", title))) for title in titles]
    pairs = [ids.pop() if len(ids) == 1 else ("", "") for ids in found]
    prefixes = {prefix for prefix, number in pairs if number}
    # In hr01 and eda01 the letters name the signal, and in A01 and B01 they are part of the id.
    one_kind = len({frozenset(rows.signals) for rows in files}) == 1 and "" not in files[0].signals
    whole = len(prefixes) == 1 or one_kind or all(len(prefix) == 1 for prefix in prefixes)
    return titles, [prefix * whole + number for prefix, number in pairs]


def _root(files: Sequence[Rows]) -> Path:
    return Path(os.path.commonpath([os.path.abspath(rows.sheet.path.parent) for rows in files]))


def _home(files: Sequence[Rows]) -> str:
    """The name of the folder or archive that holds all the files, past any that a device named."""
    stock, root = {rows.sheet.layout.stock_name for rows in files}, _root(files)
    folders = (tidy(path.name.removesuffix(".zip")) for path in (root, *root.parents))
    return next(name for name in folders if not any(names.fits(pattern, name) for pattern in stock))


def _title(rows: Rows, root: Path) -> str:
    """Return the path below the common folder, without what marks it as one piece of a longer record."""
    below = stem(Path(os.path.relpath(rows.sheet.path, root)))
    title = re.sub(rows.sheet.layout.stock_name, "", below, flags=re.IGNORECASE)
    title = _PARTITION.sub(lambda found: f"{unquote(found[1])}/", title)
    if title.isdigit() and len(title) not in (4, 8):  # more likely an id, even if it looks like a date
        return title
    if isinstance(rows.times, pd.DatetimeIndex) and len(rows.times):
        # Bare digits are a date only in the readings' own years, but 2023-12-10 is one in any.
        years = "|".join(map(str, range(rows.times.min().year, rows.times.max().year + 1)))
        year, clock = rf"({years}|20\d\d(?=[-_.][01]\d[-_.][0-3]\d))", r"[T_ -]\d\d[-_.]?\d\d([-_.]?\d\d)?"
        day = rf"{year}([-_./]?[01]\d([-_./]?[0-3]\d({clock})?)?)?|\d\d[-_.]\d\d[-_.]({years})"
        title = re.sub(rf"(?<!\d)({day})(?!\d)", "", title, flags=re.IGNORECASE)
    return re.sub(_PART, "", title, flags=re.IGNORECASE).strip(_EDGES)


def _refuse_grid(titles: Sequence[str]) -> None:
    """Refuse ann_hr, ann_steps, bob_hr...: either half of the name could be the subject."""
    halves = {(parts[0], parts[-1]) for title in titles if len(parts := re.split("[-_ ]", title)) > 1}
    if all(1 < len({half[side] for half in halves}) < len(halves) for side in (0, 1)):
        raise ValueError(f"Names such as {some(titles, 3)} seem to hold a subject and a signal. {_ASK}")


def _guess_subjects(files: Sequence[Name], known: set[str], folder: str) -> tuple[list[str], bool]:
    """Take the first reading of the names under which no subject has a signal twice in like tables.

    Also tells whether any has one in unlike tables, such as calories in days and in workouts.
    """
    titles, ids = {file.title for file in files}, {file.id for file in files}
    for subjects in _readings(files, known, folder):
        holders = defaultdict[tuple[str, str], dict[str, frozenset[str]]](dict)  # the columns, by title
        for subject, file in zip(subjects, files, strict=True):
            for signal in file.signals:
                holders[subject, signal][file.title] = file.columns
        shared = {key: list(tables.values()) for key, tables in holders.items() if len(tables) > 1}
        # Named tables that all hold one signal, with no id to join them, may be different subjects'.
        is_open = all(titles) and any(
            len(x) == len(titles) and key[0] not in ids for key, x in shared.items()
        )
        if all(subjects) and all(map(_are_unlike, shared.values())) and not is_open:
            return subjects, bool(shared)
    raise ValueError(f"Cannot tell whose readings are in {some(sorted(titles - {''}))}. {_ASK}")


def _are_unlike(tables: Sequence[frozenset[str]]) -> bool:
    """Whether each table has a column of its own, and most columns are not common to all."""
    spread = Counter(name for columns in tables for name in columns)
    has_own = all(any(spread[name] == 1 for name in columns) for columns in tables)
    return has_own and 2 * len(frozenset.intersection(*tables)) < len(spread)


def _readings(files: Sequence[Name], known: set[str], folder: str) -> Iterator[list[str]]:
    titles, ids = [file.title for file in files], [file.id for file in files]
    if known:
        matches = [known & {title, *_TOKEN.split(title)} for title in titles]
        yield [found.pop() if len(found) == 1 else id_ for found, id_ in zip(matches, ids, strict=True)]
        if len(known) == 1 and not any(ids):
            yield [*known] * len(titles)
        return
    yield ids
    if len(set(ids) - {""}) <= 1:
        shared = _shared_start([_TOKEN.split(title) for title in titles]).strip(_EDGES)
        yield [max(ids) or shared or folder or "subject"] * len(titles)
    yield [title.rpartition("/")[0] for title in titles]
    if any("/" in title for title in titles):
        yield [title.partition("/")[0] for title in titles]
    yield _differences(files)


def _differences(files: Sequence[Name]) -> list[str]:
    """Keep the part of each name that varies among the files that share a signal with it."""
    trims = {}
    for kind in {file.signals for file in files}:
        peers = [_TOKEN.split(title) for title in {file.title for file in files if kind & file.signals}]
        trims[kind] = len(_shared_start(peers)), len(_shared_start([tokens[::-1] for tokens in peers]))
    varying = [x.title[trims[x.signals][0] : len(x.title) - trims[x.signals][1]].strip(_EDGES) for x in files]
    # The only file of its kind has nothing to differ from, but may name a subject found in the others.
    found = set(varying) - {""}
    return [
        part or next(iter(found.intersection(_TOKEN.split(file.title))), "")
        for part, file in zip(varying, files, strict=True)
    ]


def _shared_start(lists: Sequence[list[str]]) -> str:
    return "".join(same[0] for same in takewhile(lambda x: len(set(x)) == 1, zip(*lists, strict=False)))
