"""Whole processes, from start to exit: imports, reading and compilation included."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from .measure import Row, ratio, side_by_side, watched
from .tables import hospital_stays, smartwatch_study

_IMPORTS = ["-c", "import jax, pandas, scipy.linalg, matplotlib.pyplot"]


def whole_processes(quick: bool) -> Iterator[Row]:
    """The help, the demo, and a table the size of the paper's smartwatch study."""
    yield _command("idlfm --help", "--help")
    if not quick:
        yield _command("idlfm demo", "demo", "--no-cache")
        with tempfile.TemporaryDirectory() as folder:
            smartwatch_study().to_csv(path := Path(folder, "study.csv"), index=False)
            yield from (interpolate(path, "stress", method) for method in ("als", "auto"))


def stays(quick: bool) -> Iterator[Row]:
    """Many short records of many signals, with no target: predict a tenth of the readings from the rest."""
    table = hospital_stays(8 if quick else 4000)
    hidden = table.sample(frac=0.1, random_state=0)
    with tempfile.TemporaryDirectory() as folder:
        table.drop(hidden.index).to_csv(seen := Path(folder, "seen.csv"), index=False)
        hidden.drop(columns="value").to_csv(asked := Path(folder, "asked.csv"), index=False)
        yield _command("stays", "interpolate", str(seen), "--at", str(asked), "--no-cache", "-o", "out.csv")


def second_demo(quick: bool) -> Iterator[Row]:
    """`idlfm demo` with its compiled code kept, over the time to import the libraries that it needs."""
    demo = ["-m", "idlfm_jax", "demo", "--quiet", *(["--method", "als"] if quick else [])]
    with tempfile.TemporaryDirectory() as cache:
        kept = {"XDG_CACHE_HOME": cache, "JAX_ENABLE_COMPILATION_CACHE": "true"}
        works = (partial(_python, *arguments, environment=kept) for arguments in (demo, _IMPORTS))
        ours, theirs = side_by_side(*works, repeats=1 if quick else 3)
    yield ratio(ours, theirs)


def interpolate(path: Path, target: str | None = None, method: str = "auto") -> Row:
    """`idlfm interpolate` on a file, with default options."""
    flags = ["--method", method, "--no-cache", "-o", "out.csv", *(["--target", target] if target else [])]
    return _command(f"{method} on {path.name}", "interpolate", str(path.resolve()), *flags)


def _command(title: str, *arguments: str) -> Row:
    """With its time as a multiple of the time to import its libraries, just before and just after."""
    before, row, after = _python(*_IMPORTS), _python("-m", "idlfm_jax", *arguments), _python(*_IMPORTS)
    return {"work": title, **row, "over_imports": 2 * row["seconds"] / (before["seconds"] + after["seconds"])}


def _python(*arguments: str, environment: dict[str, str] | None = None) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        how: dict = {"cwd": folder, "stdout": subprocess.DEVNULL, "env": os.environ | (environment or {})}
        started = time.perf_counter()
        process, peak = watched(lambda: subprocess.run([sys.executable, *arguments], **how))
        if process.returncode:
            raise OSError(f"python {' '.join(arguments)} ended with exit code {process.returncode}.")
        return {"seconds": time.perf_counter() - started, "peak_mb": peak}
