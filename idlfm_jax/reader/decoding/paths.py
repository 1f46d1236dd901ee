"""Find the files behind the paths a user gives, in folders and in zip archives."""

import os
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path, PurePath, PurePosixPath
from typing import IO, NamedTuple

from idlfm_jax.reader.cells import tidy

PathLike = str | os.PathLike[str]
Paths = Iterable[PathLike | Iterable[PathLike]]

MAX_BYTES = 2**30
STATISTICAL = (".dta", ".sav", ".zsav", ".por", ".sas7bdat", ".xpt")
SUFFIX = re.compile(
    r"\.((csv|tsv|tab|txt|dat)(\.gz)?|parquet|xlsx|json|xml)$|" + "|".join(rf"\{x}$" for x in STATISTICAL),
    re.IGNORECASE,
)
_PROSE = re.compile(r"readme|licen[cs]e|changelog|sha\d+sums", re.IGNORECASE)
_EXTRAS = {".parquet": "pyarrow", ".xlsx": "openpyxl"} | dict.fromkeys(STATISTICAL[1:], "pyreadstat")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError)


class File(NamedTuple):
    """A file on disk, or a member of an archive, whose path continues the archive's."""

    path: Path
    named: bool = True  # by the user, and not merely found
    member: tuple[zipfile.ZipFile, zipfile.ZipInfo] | None = None

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        if self.member is None:
            with self.path.open("rb") as stream:
                yield stream
            return
        try:
            with self.member[0].open(self.member[1]) as stream:
                yield stream
        except (*_DAMAGE, RuntimeError) as error:  # the last for a password, or a rare compression
            raise ValueError(f"cannot unpack it ({error}). Unpack the archive and give its folder.") from None

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        """For a library that takes a path."""
        if self.member is None:
            yield self.path
            return
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"member{self.path.suffix}")
            with self.open() as stream, path.open("wb") as copy:
                shutil.copyfileobj(stream, copy)
            yield path


def find_files(paths: Paths) -> tuple[list[File], list[Path]]:
    """Return what may be tables or archives of them, each once, and the other files that the folders hold."""
    tables: dict[Path, File] = {}
    others = []
    for path in _flatten(paths):
        if not path.exists():
            raise FileNotFoundError(f"There is no file or folder {path}. Check the name.")
        if not path.is_dir():
            tables[path.resolve()] = File(path)
            continue
        inside = [f for f in sorted(path.rglob("*")) if not (_is_hidden(f.relative_to(path)) or f.is_dir())]
        chosen = _tables(inside)
        # Beside tables, an archive is more often their copy than more of them.
        if not any(file.suffix.lower() not in (".json", ".xml") for file in chosen):
            chosen += filter(is_archive, inside)
        for file in chosen:
            tables.setdefault(file.resolve(), File(file, named=False))
        others += sorted(set(inside) - set(chosen))
    return list(tables.values()), others


def is_archive(path: Path) -> bool:
    return path.suffix.lower() == ".zip"


@contextmanager
def unpacked(path: Path) -> Iterator[tuple[list[File], list[Path]]]:
    """`find_files` for an archive, which stays open inside the block."""
    try:
        archive = zipfile.ZipFile(path)
    except _DAMAGE:
        raise ValueError("this is no whole zip archive. Copy or export it again.") from None
    with archive:
        parts = {entry: PurePosixPath(entry.filename.replace("\\", "/")) for entry in archive.infolist()}
        entries = {
            path / str(name).lstrip("/"): entry
            for entry, name in parts.items()
            if not (entry.is_dir() or _is_hidden(name))
        }
        chosen = _tables(sorted(entries))
        check_bytes(sum(entries[file].file_size for file in chosen), "Unpack it and give its folder.")
        files = [File(file, False, (archive, entries[file])) for file in chosen]
        yield files, sorted(set(entries) - set(chosen))


def require(suffix: str) -> None:
    """Name the extra to install if this format's library is absent."""
    if suffix in _EXTRAS and find_spec(_EXTRAS[suffix]) is None:
        raise ModuleNotFoundError(
            f"{suffix} files need {_EXTRAS[suffix]}. Install it with: pip install {_EXTRAS[suffix]}"
        )


def check_bytes(size: int, remedy: str = "Split it into several files.") -> None:
    if size > MAX_BYTES:
        raise ValueError(f"it holds more than {MAX_BYTES:,} bytes once unpacked. {remedy}")


def stem(path: Path) -> str:
    """A path without the suffixes of its file and of an archive around that."""
    return tidy(SUFFIX.sub("", path.as_posix()).replace(".zip/", "/"))


def fit_pattern(pattern: str, path: Path) -> dict[str, str] | None:
    """Return the subject and the signal that a pattern finds in a path, if it fits."""
    regex = re.escape(SUFFIX.sub("", pattern)).replace(r"\}\{", r"\}(?:(?<=\D)(?=\d)|(?<=\d)(?=\D))\{")
    for role in "subject", "signal":
        regex = regex.replace(rf"\{{{role}\}}", f"(?P<{role}>[^/]+?)", 1)
    regex = regex.replace(r"\.zip/", "/").replace(r"\*", "[^/]*?")
    found = re.search(f"(?:^|/){regex}$", stem(Path(os.path.abspath(path))))
    return found.groupdict() if found else None


def _is_hidden(path: PurePath) -> bool:
    return any(part.startswith((".", "~$", "__MACOSX")) and part != ".." for part in path.parts)


def _tables(files: list[Path]) -> list[Path]:
    """Those named as tables. Of study.csv and study.dta, the second is a copy."""
    named = [file for file in files if SUFFIX.search(file.name) and not _PROSE.match(file.name)]
    copies = (*STATISTICAL, ".json", ".xml")
    plain = {SUFFIX.sub("", str(file)) for file in named if file.suffix.lower() not in copies}
    return [f for f in named if f.suffix.lower() not in copies or SUFFIX.sub("", str(f)) not in plain]


def _flatten(paths: Paths) -> Iterator[Path]:
    for path in paths:
        if isinstance(path, str | os.PathLike) and os.fspath(path):
            yield Path(path).expanduser()
        elif isinstance(path, list | tuple | Iterator):
            yield from _flatten(path)
        else:
            raise ValueError(f"Expected the path of a file or folder, or a list of them, not {path!r:.60}.")
