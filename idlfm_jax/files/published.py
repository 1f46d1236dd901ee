"""The files of a public repository at one commit, downloaded or found in a copy, and checked."""

import hashlib
import os
import tarfile
import zlib
from collections.abc import Callable, Iterator
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import pooch

Folder = str | os.PathLike[str] | None
RETRIES = 3


class Source(NamedTuple):
    """A data set on GitHub. `<name>.sha256`, beside this module, lists its files."""

    name: str
    repository: str
    commit: str

    @property
    def url(self) -> str:
        return f"https://raw.githubusercontent.com/{self.repository}/{self.commit}/"

    def __str__(self) -> str:
        return f"github.com/{self.repository} at commit {self.commit[:7]}"


def contents(source: Source, copy: Folder, cache: Folder) -> dict[str, bytes]:
    """Each file by its name, from the folder or tarball `copy`, or else downloaded once into `cache`."""
    return _download(source, cache) if copy is None else _read_local(source, Path(copy))


def checksums(source: Source) -> dict[str, str]:
    """Map each file's path in the repository to its SHA-256."""
    lines = (files(__package__) / f"{source.name}.sha256").read_text(encoding="utf-8").splitlines()
    return {path: digest for digest, path in (line.split(maxsplit=1) for line in lines)}


def cache_folder(name: str, cache: Folder = None) -> Path:
    """Where a data set's downloads go."""
    return Path(cache or pooch.os_cache("idlfm-jax")).expanduser() / name


def members(copy: Path, wanted: Callable[[str], object]) -> Iterator[tuple[str, bytes]]:
    """Yield the files of a folder or tarball whose names are wanted, at any depth, unpacking nothing."""
    copy = copy.expanduser()
    if not copy.exists():
        raise FileNotFoundError(f"There is no file or folder {copy}. Leave out `source` to download.")
    if copy.is_dir():
        yield from (
            (f.name, f.read_bytes()) for f in sorted(copy.rglob("*")) if wanted(f.name) and f.is_file()
        )
        return
    try:
        with tarfile.open(copy) as archive:
            for member in archive:
                name = Path(member.name).name
                if wanted(name) and member.isfile() and (file := archive.extractfile(member)):
                    yield name, file.read()
    except (tarfile.TarError, EOFError, zlib.error):
        raise ValueError(f"{copy} is neither a folder nor a whole tarball. Give one of those.") from None


def _download(source: Source, cache: Folder) -> dict[str, bytes]:
    folder, digests = cache_folder(source.name, cache), checksums(source)
    registry = {Path(path).name: f"sha256:{digest}" for path, digest in digests.items()}
    urls = {Path(path).name: source.url + quote(path) for path in digests}
    remote, found = pooch.Pooch(folder, source.url, registry, urls, retry_if_failed=RETRIES), {}
    for name in registry:
        try:
            saved = remote.fetch(name)
        except OSError as error:
            raise OSError(
                f"Could not download {name} to {folder} ({error}). Try again, or pass the path of a copy of "
                f"{source} as `source`."
            ) from error
        found[name] = Path(saved).read_bytes()
    return found


def _read_local(source: Source, copy: Path) -> dict[str, bytes]:
    digests = {Path(path).name: digest for path, digest in checksums(source).items()}
    found = {}
    for name, content in members(copy, digests.__contains__):
        # Git may have changed the line ends, either way.
        unix = content.replace(b"\r\n", b"\n")
        forms = content, unix, unix.replace(b"\n", b"\r\n")
        if digests[name] in (hashlib.sha256(form).hexdigest() for form in forms):
            found[name] = content
    if absent := [name for name in digests if name not in found]:
        raise ValueError(
            f"{len(absent)} of the {len(digests)} published files, such as {absent[0]}, are missing from "
            f"{copy} or fail their checksum. Use {source}."
        )
    return found
