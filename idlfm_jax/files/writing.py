"""Write files so that a failed run leaves the old ones whole and an input is never replaced."""

import gzip
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from idlfm_jax.files.delimited import write_text
from idlfm_jax.files.reader.files import PathLike, find_files, require

_XLSX_ROWS = 1_048_575


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same name, which replaces `path` only if the block succeeds."""
    target = Path(os.path.realpath(path))
    _check_target(path)
    # A folder of its own keeps the suffix, by which libraries choose a format, and the usual permissions.
    with tempfile.TemporaryDirectory(prefix=".idlfm-", dir=target.parent) as folder:
        temporary = Path(folder, Path(path).name)
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)


def refuse_overwrite(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None]) -> None:
    """Raise if an output is an input, is another output or cannot be written. None entries are skipped."""
    sources = [Path(path) for path in inputs if path is not None and os.path.exists(path)]
    files = find_files(sources)[0]
    seen = set()
    for output in outputs:
        if output is None:
            continue
        _check_target(output)
        for file in files:
            if os.path.exists(output) and file.samefile(output):
                raise ValueError(f"Writing {output} would overwrite the input {file}. Choose another name.")
        if os.path.realpath(output) in seen:
            raise ValueError(f"Two outputs are both named {output}. Give each its own name.")
        seen.add(os.path.realpath(output))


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


def _check_target(path: PathLike) -> None:
    target = Path(os.path.realpath(path))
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
