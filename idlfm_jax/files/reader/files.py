"""Find the files behind the paths a user gives."""

import os
import re
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from pathlib import Path

PathLike = str | os.PathLike[str]

SUFFIX = re.compile(r"\.((csv|tsv|tab|txt|dat)(\.gz)?|parquet|xlsx)$", re.IGNORECASE)
_PROSE = re.compile(r"readme|licen[cs]e|changelog|sha\d+sums", re.IGNORECASE)
_EXTRAS = {".parquet": "pyarrow", ".xlsx": "openpyxl"}


def find_files(paths: Iterable[PathLike | Iterable[PathLike]]) -> tuple[list[Path], list[Path]]:
    """Return the tables, each once, and the other files that the folders hold."""
    tables: dict[Path, Path] = {}
    others = []
    for path in _flatten(paths):
        if not path.exists():
            raise FileNotFoundError(f"There is no file or folder {path}. Check the name.")
        if not path.is_dir():
            tables.setdefault(path.resolve(), path)
            continue
        for file in sorted(path.rglob("*")):
            hidden = any(part.startswith((".", "~$", "__MACOSX")) for part in file.relative_to(path).parts)
            if hidden or file.is_dir():
                continue
            if SUFFIX.search(file.name) and not _PROSE.match(file.name):
                tables.setdefault(file.resolve(), file)
            else:
                others.append(file)
    return list(tables.values()), others


def require(suffix: str) -> None:
    """Name the extra to install if this format's library is absent."""
    if suffix in _EXTRAS and find_spec(_EXTRAS[suffix]) is None:
        raise ModuleNotFoundError(
            f"{suffix} files need {_EXTRAS[suffix]}. Install it with: pip install {_EXTRAS[suffix]}"
        )


def _flatten(paths: Iterable[PathLike | Iterable[PathLike]]) -> Iterator[Path]:
    for path in paths:
        if isinstance(path, str | os.PathLike) and os.fspath(path):
            yield Path(path).expanduser()
        elif isinstance(path, list | tuple | Iterator):
            yield from _flatten(path)
        else:
            raise ValueError(f"Expected the path of a file or folder, or a list of them, not {path!r:.60}.")
