"""Take the subject and the signal from a file's name when no column holds them."""

import os
import re
from collections.abc import Iterator, Sequence
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from idlfm_jax.files.reader import names
from idlfm_jax.files.reader.cells import tidy
from idlfm_jax.files.reader.files import SUFFIX
from idlfm_jax.files.reader.notes import Notes, some
from idlfm_jax.files.reader.options import option

_ASK = f"Say what the names mean, as in {option('pattern', '{subject}_{signal}')}, or add a subject column."
_PART = r"(?<![a-z])(part|day|week|night|chunk)[-_ ]?\d+|\(\d+\)"
_NOT_AN_ID = re.compile(
    r"(?<![a-z\d])(pm[-_ ]?(1|10|2[._]?5)|(no|so|co|spo|sao|fio|pao|paco|etco|vo)2|o[23]|nh3|ch4|c6h6|h2s"
    r"|v\d|\d+[-_ ]?(s|sec|m|min|h|hz))(?![a-z\d])",
    re.IGNORECASE,
)
_ID = re.compile(
    rf"((?:{'|'.join(names.PEOPLE)})[-_ ]?|(?<![a-z])[a-z]{{1,3}})?(\d+)(?![a-z\d])", re.IGNORECASE
)
_TOKEN = re.compile(r"([-_ ./]+|(?<=[a-z])(?=[A-Z]))")
_PARTITION = re.compile(r"[^/=]+=([^/]*)/(?:[^/=]*$)?")  # with its file, whose name means nothing
_EDGES = "-_ ./"


class Source(NamedTuple):
    """What a file's content says."""

    path: Path
    subjects: list[str]  # empty without a subject column
    signals: frozenset[str]  # "" stands for a column called only `value`
    years: range  # of its times, to know a date in its name
    stock_name: str  # the part of its path that says nothing of whose it is


class Labels(NamedTuple):
    """What a file's name says, for use where its columns say nothing."""

    subject: str
    signal: str
    topic: str  # the pattern's signal, for a file whose columns name their own


def label_files(sources: Sequence[Source], pattern: str | None, notes: Notes) -> list[Labels]:
    """Return each file's labels."""
    named, given = titles(sources), [_apply(pattern, source) for source in sources]
    numbers = ids(named, sources)
    signals = [
        found.get("signal") or ("value" if found else _signal(title, id_, bool(source.subjects)))
        for found, title, id_, source in zip(given, named, numbers, sources, strict=True)
    ]
    subjects = [found.get("subject", "") for found in given]
    if bare := [i for i, source in enumerate(sources) if not source.subjects and not subjects[i]]:
        kinds = [frozenset(name or signals[i] for name in sources[i].signals) for i in bare]
        known = {subject for source in sources for subject in source.subjects}
        if not pattern:
            _refuse_grid([named[i] for i in bare if "" in sources[i].signals and not numbers[i]])
        own_ids = [numbers[i] if not given[i] else "" for i in bare]
        guesses = _guess_subjects([named[i] for i in bare], own_ids, kinds, known, _home(sources))
        for i, subject in zip(bare, guesses, strict=True):
            subjects[i] = subject
        pairs = (f"{subjects[i]!r} for {sources[i].path.name}" for i in bare)
        notes.add(
            f"no subject column, so the subject is {some(pairs, 3, quote=False)}; see pattern= / --pattern"
        )
    if nameless := [signals[i] for i, source in enumerate(sources) if "" in source.signals and not given[i]]:
        notes.add(
            f"signals named after their files: {some(dict.fromkeys(nameless))}; see pattern= / --pattern"
        )
    return list(map(Labels, subjects, signals, _topics(given, sources, notes)))


def _topics(given: Sequence[dict[str, str]], sources: Sequence[Source], notes: Notes) -> list[str]:
    topics, unlike = [], []
    for found, source in zip(given, sources, strict=True):
        topics.append(topic := "" if "" in source.signals else found.get("signal", ""))
        if topic and not names.match(topic, source.signals):
            unlike.append(topic)
    if unlike:
        notes.warn(
            f"signals keep their columns' names. The pattern's {some(dict.fromkeys(unlike))} "
            "can only tell apart signals of the same name"
        )
    return topics


def titles(sources: Sequence[Source]) -> list[str]:
    """Return the part of each path that may say whose the file is."""
    root = _root(sources)
    return [_title(source, root) for source in sources]


def parts(pattern: str, path: Path) -> dict[str, str] | None:
    """Return the subject and the signal that a pattern finds in a path, if it fits."""
    regex = re.escape(SUFFIX.sub("", pattern)).replace(r"\}\{", r"\}(?:(?<=\D)(?=\d)|(?<=\d)(?=\D))\{")
    for role in "subject", "signal":
        regex = regex.replace(rf"\{{{role}\}}", f"(?P<{role}>[^/]+?)", 1)
    regex = regex.replace(r"\.zip/", "/").replace(r"\*", "[^/]*?")
    found = re.search(f"(?:^|/){regex}$", _stem(Path(os.path.abspath(path))))
    return found.groupdict() if found else None


def _root(sources: Sequence[Source]) -> Path:
    return Path(os.path.commonpath([os.path.abspath(source.path.parent) for source in sources]))


def _home(sources: Sequence[Source]) -> str:
    """The name of the folder or archive that holds all the files, past any that a device named."""
    root = _root(sources)
    own = (path for path in (root, *root.parents) if not names.fits(sources[0].stock_name, path.name))
    return next(own).name.removesuffix(".zip")


def _stem(path: Path) -> str:
    return tidy(SUFFIX.sub("", path.as_posix()).replace(".zip/", "/"))


def _title(source: Source, root: Path) -> str:
    """Return the path below the common folder, without what marks it as one piece of a longer record."""
    stem = re.sub(source.stock_name, "", _stem(Path(os.path.relpath(source.path, root))), flags=re.IGNORECASE)
    stem = _PARTITION.sub(lambda found: f"{unquote(found[1])}/", stem)
    year = f"({'|'.join(map(str, source.years)) or '(?!)'})"
    day = rf"(?<!\d)({year}([-_./]?[01]\d([-_./]?[0-3]\d([T_ -]\d\d[-_.]?\d\d([-_.]?\d\d)?)?)?)?"
    day += rf"|\d\d[-_.]\d\d[-_.]{year})(?!\d)"
    # A bare number that happens to look like a date is more likely an id.
    if stem.isdigit() and len(stem) not in (4, 8):
        return stem
    return re.sub(f"{day}|{_PART}", "", stem, flags=re.IGNORECASE).strip(_EDGES)


def _apply(pattern: str | None, source: Source) -> dict[str, str]:
    found = parts(pattern, source.path) if pattern else {}
    if found is None and (not source.subjects or "" in source.signals):
        raise ValueError(
            f"{source.path} does not fit {option('pattern', str(pattern))}. Use * for a part to skip."
        )
    return found or {}


def ids(titles: Sequence[str], sources: Sequence[Source]) -> list[str]:
    """Find the one number in each name, such as 2307 or P01."""
    found = [set(_ID.findall(_NOT_AN_ID.sub(" ", title))) for title in titles]
    pairs = [ids.pop() if len(ids) == 1 else ("", "") for ids in found]
    prefixes = {prefix for prefix, number in pairs if number}
    # In hr01 and eda01 the letters name the signal, and in A01 and B01 they are part of the id.
    one_kind = len({source.signals for source in sources}) == 1 and "" not in sources[0].signals
    whole = len(prefixes) == 1 or one_kind or all(len(prefix) == 1 for prefix in prefixes)
    return [prefix * whole + number for prefix, number in pairs]


def _signal(title: str, id_: str, has_subjects: bool) -> str:
    folder, _, name = title.rpartition("/")
    if id_ and not has_subjects:
        name, folder = name.replace(id_, ""), folder.replace(id_, "")
    return name.strip(_EDGES) or folder.strip(_EDGES) or "value"


def _refuse_grid(titles: Sequence[str]) -> None:
    """Refuse ann_hr, ann_steps, bob_hr...: either half of the name could be the subject."""
    halves = {(parts[0], parts[-1]) for title in titles if len(parts := re.split("[-_ ]", title)) > 1}
    if all(1 < len({half[side] for half in halves}) < len(halves) for side in (0, 1)):
        raise ValueError(f"Names such as {some(titles, 3)} seem to hold a subject and a signal. {_ASK}")


def _guess_subjects(
    titles: Sequence[str], ids: Sequence[str], kinds: Sequence[frozenset[str]], known: set[str], folder: str
) -> list[str]:
    """Take the first reading of the names under which no subject has a signal in two unrelated files."""
    for subjects in _readings(titles, ids, kinds, known, folder):
        owners: dict[tuple[str, str], str] = {}
        if all(subjects) and all(
            owners.setdefault((subject, signal), title) == title
            for subject, title, kind in zip(subjects, titles, kinds, strict=True)
            for signal in kind
        ):
            return subjects
    raise ValueError(f"Cannot tell whose readings are in {some(titles)}. {_ASK}")


def _readings(
    titles: Sequence[str], ids: Sequence[str], kinds: Sequence[frozenset[str]], known: set[str], folder: str
) -> Iterator[list[str]]:
    if known:
        matches = [known & {title, *_TOKEN.split(title)} for title in titles]
        yield [found.pop() if len(found) == 1 else id_ for found, id_ in zip(matches, ids, strict=True)]
        if len(known) == 1 and not any(ids):
            yield [*known] * len(titles)
        return
    yield list(ids)
    if len(set(ids) - {""}) <= 1:
        shared = "".join(_shared_start([_TOKEN.split(title) for title in titles])).strip(_EDGES)
        yield [max(ids) or shared or folder or "subject"] * len(titles)
    yield [title.rpartition("/")[0] for title in titles]
    yield _differences(titles, kinds)


def _differences(titles: Sequence[str], kinds: Sequence[frozenset[str]]) -> list[str]:
    """Keep the part of each name that varies among the files that share a signal with it."""
    trims = {}
    for kind in set(kinds):
        peers = [_TOKEN.split(t) for t in {t for t, other in zip(titles, kinds, strict=True) if kind & other}]
        start, end = _shared_start(peers), _shared_start([tokens[::-1] for tokens in peers])
        trims[kind] = len("".join(start)), len("".join(end))
    varying = [
        t[trims[k][0] : len(t) - trims[k][1]].strip(_EDGES) for t, k in zip(titles, kinds, strict=True)
    ]
    # The only file of its kind has nothing to differ from, but may name a subject found in the others.
    found = set(varying) - {""}
    return [
        part or next(iter(found.intersection(_TOKEN.split(title))), "")
        for part, title in zip(varying, titles, strict=True)
    ]


def _shared_start(lists: Sequence[list[str]]) -> list[str]:
    return [same[0] for same in takewhile(lambda items: len(set(items)) == 1, zip(*lists, strict=False))]
