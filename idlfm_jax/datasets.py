"""Public wearable data to try the model on."""

import hashlib
import io
import os
import tarfile
import zlib
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from urllib.parse import quote

import pandas as pd
import pooch

__all__ = ["multisensor"]

_COMMIT = "1fe9f1737cf1e3a63963ffe5ae3a9e4ce8c31d8d"
_URL = f"https://raw.githubusercontent.com/naef-lab/MultiSensor/{_COMMIT}/"
_RETRIES = 3
_MIN_HRV_QUALITY = 0.8


def multisensor(
    source: str | os.PathLike[str] | None = None, *, cache: str | os.PathLike[str] | None = None
) -> pd.DataFrame:
    """Return about two weeks of wearable readings from each of 25 adults, as a long table.

    `activity`, `heart_rate` and `hrv_rmssd` come every 5 minutes, `glucose` and `glucose_sensor2` every
    15. Time is minutes since the midnight before a subject's first day. Please cite Phillips, Collet and
    Naef (2023), Cell Reports Methods 3, 100545, doi:10.1016/j.crmeth.2023.100545.

    Args:
        source: A folder or tarball holding the files of github.com/naef-lab/MultiSensor. Without it they
            are downloaded once (11 MB). Either way each file must match its checksum.
        cache: The folder for downloads. By default, `idlfm-jax` in the system's cache folder.
    """
    checksums = _checksums()
    contents = _download(checksums, cache) if source is None else _read_local(checksums, Path(source))
    parts = [part for name, content in contents.items() for part in _readings(name, content)]
    return pd.concat(parts).sort_values(["subject", "signal", "time"], ignore_index=True)


def _checksums() -> dict[str, str]:
    """Map each file's path in the repository to its SHA-256."""
    lines = (files("idlfm_jax.files") / "multisensor.sha256").read_text(encoding="utf-8").splitlines()
    return {path: digest for digest, path in (line.split(maxsplit=1) for line in lines)}


def _download(checksums: dict[str, str], cache: str | os.PathLike[str] | None) -> dict[str, bytes]:
    folder = Path(cache or pooch.os_cache("idlfm-jax")).expanduser() / "multisensor"
    registry = {Path(path).name: f"sha256:{digest}" for path, digest in checksums.items()}
    urls = {Path(path).name: _URL + quote(path) for path in checksums}
    remote, contents = pooch.Pooch(folder, _URL, registry, urls, retry_if_failed=_RETRIES), {}
    for name in registry:
        try:
            saved = remote.fetch(name)
        except OSError as error:
            raise OSError(
                f"Could not download {name} to {folder} ({error}). Try again, or pass the path of a copy of "
                f"github.com/naef-lab/MultiSensor at commit {_COMMIT[:7]} as `source`."
            ) from error
        contents[name] = Path(saved).read_bytes()
    return contents


def _read_local(checksums: dict[str, str], source: Path) -> dict[str, bytes]:
    source = source.expanduser()
    if not source.exists():
        raise FileNotFoundError(f"There is no file or folder {source}. Leave out `source` to download.")
    digests = {Path(path).name: digest for path, digest in checksums.items()}
    contents = {}
    for name, content in _candidates(source, set(digests)):
        # Git on Windows may have changed the line ends.
        forms = content, content.replace(b"\r\n", b"\n")
        if digests[name] in (hashlib.sha256(form).hexdigest() for form in forms):
            contents[name] = content
    if absent := [name for name in digests if name not in contents]:
        raise ValueError(
            f"{len(absent)} of the {len(digests)} published files, such as {absent[0]}, are missing from "
            f"{source} or fail their checksum. Use github.com/naef-lab/MultiSensor at commit {_COMMIT[:7]}."
        )
    return contents


def _candidates(source: Path, names: set[str]) -> Iterator[tuple[str, bytes]]:
    """Yield the files with these names, at any depth, without unpacking anything to disk."""
    if source.is_dir():
        yield from ((file.name, file.read_bytes()) for file in source.rglob("*.csv") if file.name in names)
        return
    try:
        with tarfile.open(source) as archive:
            for member in archive:
                name = Path(member.name).name
                if name in names and member.isfile() and (file := archive.extractfile(member)):
                    yield name, file.read()
    except (tarfile.TarError, EOFError, zlib.error):
        raise ValueError(f"{source} is neither a folder nor a whole tarball. Give one of those.") from None


def _readings(name: str, content: bytes) -> Iterator[pd.DataFrame]:
    """Yield a long table for each signal of `actiheart_<subject>.csv` or `glucose_<subject>-<sensor>.csv`."""
    raw = pd.read_csv(io.BytesIO(content))
    device, _, label = name.removesuffix(".csv").partition("_")
    subject, _, sensor = label.partition("-")
    if device == "glucose":
        signals = {"glucose" if sensor == "1" else "glucose_sensor2": raw["Historic Glucose (mmol/L)"]}
    else:
        worn = raw["BPM"] != 0
        valid = worn & (raw["Comments"] != "Invalid data")
        signals = {
            "activity": raw["Activity"][worn],
            "heart_rate": raw["BPM"][valid],
            "hrv_rmssd": raw["RMSSD"][valid & (raw["Quality"] >= _MIN_HRV_QUALITY)],
        }
    for signal, values in signals.items():
        values = values.dropna().astype(float)
        if len(values):
            minutes = (raw["abs_time_hours"][values.index] * 60.0).round()
            yield pd.DataFrame({"subject": subject, "signal": signal, "time": minutes, "value": values})
