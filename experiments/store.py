"""A study's results file, which several processes may add to and any may be killed while writing."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd
from filelock import BaseFileLock, FileLock

from .study import Row

RESULTS = Path(__file__).parent / "results"
KEY = ["setting", "method", "replication"]


def read(path: Path) -> pd.DataFrame:
    """The recorded rows, if any. Settings stay text, so "1.1" is not a number."""
    if not path.exists():
        return pd.DataFrame(columns=[*KEY, "config"])
    advice = f"{path} is not a results file. Move it away, or choose another folder with --out."
    text = dict.fromkeys(["setting", "method", "config"], str)
    try:
        table = pd.read_csv(path, dtype=text, keep_default_na=False, na_values=[""])
    except ValueError as error:
        raise ValueError(advice) from error
    if not {*KEY, "config"} <= set(table):
        raise ValueError(advice)
    return table


def has(table: pd.DataFrame, setting: str, method: str, replication: int) -> bool:
    """Whether a replication is recorded."""
    return bool((table[KEY] == [setting, method, replication]).all(axis=1).any())


def require_same_configuration(path: Path, table: pd.DataFrame, configs: Mapping[str, str]) -> None:
    """Refuse to add to a method's rows that were made under another fingerprint."""
    if methods := " ".join(table.method[_outdated(table, configs)].unique()):
        raise ValueError(
            f"{path} holds rows of {methods} made with another configuration or seed. "
            f"Replace them with `--methods {methods} --redo` (in Python, redo=True), or choose "
            "another folder with --out."
        )


def add(path: Path, rows: Sequence[Row]) -> None:
    """Record one replication's rows, all or none, unless another process got there first."""
    new = pd.DataFrame(rows)
    with _locked(path):
        table = read(path)
        require_same_configuration(path, table, {new.method[0]: new.config[0]})
        if not has(table, *new.loc[0, KEY]):
            _write(path, pd.concat([table, new]) if len(table) else new)


def forget(path: Path, configs: Mapping[str, str], settings: Sequence[str]) -> None:
    """Remove these methods' rows in these settings, and their outdated rows in any."""
    with _locked(path):
        table = read(path)
        drop = (table.method.isin(list(configs)) & table.setting.isin(settings)) | _outdated(table, configs)
        if drop.any():
            _write(path, table[~drop])


def _outdated(table: pd.DataFrame, configs: Mapping[str, str]) -> pd.Series:
    return table.method.isin(list(configs)) & (table.config != table.method.map(configs))


def _write(path: Path, table: pd.DataFrame) -> None:
    # The whole file is replaced at once: a kill cannot tear a row, and a reader needs no lock.
    draft = path.with_suffix(".partial")
    table.sort_values(KEY, kind="stable").to_csv(draft, index=False)
    draft.replace(path)


def _locked(path: Path) -> BaseFileLock:
    # The system releases the lock if the process dies, so a file that is left behind blocks nobody.
    path.parent.mkdir(parents=True, exist_ok=True)
    return FileLock(path.with_name(f".{path.name}.lock"))
