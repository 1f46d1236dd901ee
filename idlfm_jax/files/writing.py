"""Write files so that a failed run leaves the old ones whole and an input is never replaced."""

import gzip
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock

from idlfm_jax.files.delimited import write_text
from idlfm_jax.reader.decoding.paths import PathLike, find_files, require

_XLSX_ROWS = 1_048_575
_PREFIX, _LOCK = ".idlfm-", ".idlfm-lock"


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same name, which replaces `path` only if the block succeeds."""
    target = _resolved(path)
    _check_target(path)
    _sweep(target.parent)
    # A folder of its own keeps the suffix, by which libraries choose a format, and the usual permissions.
    with tempfile.TemporaryDirectory(prefix=_PREFIX, dir=target.parent) as folder, ExitStack() as held:
        with suppress(OSError, NotImplementedError):  # some file systems have no locks
            held.enter_context(FileLock(Path(folder, _LOCK), timeout=10))
        temporary = Path(folder, Path(path).name)
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            _copy_owner(target, temporary)
            shutil.copymode(target, temporary)
        temporary.replace(target)


def refuse_overwrite(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None]) -> None:
    """Raise if an output is an input, is another output or cannot be written. None entries are skipped."""
    sources = [_resolved(path) for path in inputs if path is not None]
    files = [file.path for file in find_files(path for path in sources if path.exists())[0]]
    seen = set()
    for output in outputs:
        if output is None:
            continue
        _check_target(output)
        target = _resolved(output)
        for file in files:
            if target.exists() and file.samefile(target):
                raise ValueError(f"Writing {output} would overwrite the input {file}. Choose another name.")
        if target in seen:
            raise ValueError(f"Two outputs are both named {output}. Give each its own name.")
        seen.add(target)


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    """Write CSV, TSV (either may end in .gz), Parquet or xlsx, as the suffix says."""
    suffix = table_format(path)
    with atomic(path) as temporary:
        if suffix == ".parquet":
            _write_parquet(table, temporary)
        elif suffix == ".xlsx":
            _write_xlsx(table, temporary)
        else:
            opener = gzip.open if suffix.endswith(".gz") else open
            with opener(temporary, "wt", encoding="utf-8", newline="") as file:
                write_text(table, file, "\t" if suffix.startswith(".tsv") else ",")


def table_format(path: PathLike) -> str:
    """Return the suffix that decides how `path` is written, or raise: worth calling before a long fit."""
    found = re.search(r"\.((csv|tsv|txt)(\.gz)?|parquet|xlsx)$", Path(path).name.lower())
    if not found:
        raise ValueError(
            f"Cannot tell the format of {path}. End it in .csv, .tsv, .csv.gz, .parquet or .xlsx."
        )
    require(found[0])
    return found[0]


def _resolved(path: PathLike) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))


def _sweep(folder: Path) -> None:
    """Remove what killed runs left. A live one takes its folder's lock before it puts anything else there."""
    for lock in folder.glob(f"{_PREFIX}*/{_LOCK}"):
        with suppress(OSError, NotImplementedError):
            if not (lock.is_symlink() or lock.parent.is_symlink()) and len(os.listdir(lock.parent)) > 1:
                with FileLock(lock, timeout=0):
                    pass
                shutil.rmtree(lock.parent)


def _copy_owner(old: Path, new: Path) -> None:
    """As far as this user may: only root can give a file away, but any member can keep its group."""
    status = old.stat()
    for owner in (-1, status.st_gid), (status.st_uid, -1):
        with suppress(OSError, AttributeError):  # Windows has no chown
            os.chown(new, *owner)


def _check_target(path: PathLike) -> None:
    target = _resolved(path)
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give a file name.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it.")
    if target.exists() and not target.is_file():
        raise ValueError(f"Cannot write {path}: it is a device or a pipe. Give the name of a regular file.")
    if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise PermissionError(f"Cannot write {path}: it or its folder is read-only. Choose another place.")


def _write_parquet(table: pd.DataFrame, path: Path) -> None:
    plain = table.copy(deep=False)
    plain.attrs = {}  # pandas would store them, and the reader's report names the input files
    plain.to_parquet(path, index=False)


def _write_xlsx(table: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if len(table) > _XLSX_ROWS:
        raise ValueError(f"xlsx holds {_XLSX_ROWS:,} rows, not {len(table):,}. Write .csv or .parquet.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: Any) -> Any:
        if getattr(value, "tzinfo", None) is not None:
            value = value.isoformat()  # Excel's dates have no time zone
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        if ILLEGAL_CHARACTERS_RE.search(value):
            raise ValueError(f"xlsx cannot hold the control character in {value!r}. Write .csv or .parquet.")
        text = WriteOnlyCell(sheet, value)
        text.data_type = "s"
        return text

    sheet.append([cell(name) for name in table.columns])
    for row in table.itertuples(index=False):
        sheet.append([cell(value) for value in row])
    book.save(path)
