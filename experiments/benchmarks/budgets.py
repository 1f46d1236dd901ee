"""Whole processes, from start to exit: imports, reading and compilation included."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from experiments.benchmarks.measure import Row, ratio, side_by_side, watched
from experiments.benchmarks.tables import smartwatch_study


def whole_processes(quick: bool) -> Iterator[Row]:
    """The help, the demo, and a table the size of the paper's smartwatch study."""
    yield _command("idlfm --help", "--help")
    if not quick:
        yield _command("idlfm demo", "demo", "--no-cache")
        with tempfile.TemporaryDirectory() as folder:
            smartwatch_study().to_csv(path := Path(folder, "study.csv"), index=False)
            yield from (interpolate(path, "stress", method) for method in ("als", "auto"))


def second_demo(quick: bool) -> Iterator[Row]:
    """`idlfm demo` with its compiled code kept, over the time to import the libraries that it needs."""
    demo = ["-m", "idlfm_jax", "demo", "--quiet", *(["--method", "als"] if quick else [])]
    imports = ["-c", "import jax, pandas, scipy.linalg, matplotlib.pyplot"]
    with tempfile.TemporaryDirectory() as cache:
        kept = {"XDG_CACHE_HOME": cache, "JAX_ENABLE_COMPILATION_CACHE": "true"}
        works = (partial(_python, *arguments, environment=kept) for arguments in (demo, imports))
        ours, theirs = side_by_side(*works, repeats=1 if quick else 3)
    yield ratio(ours, theirs)


def interpolate(path: Path, target: str | None = None, method: str = "auto") -> Row:
    """`idlfm interpolate` on a file, with default options."""
    flags = ["--method", method, "--no-cache", "-o", "out.csv", *(["--target", target] if target else [])]
    return _command(f"{method} on {path.name}", "interpolate", str(path.resolve()), *flags)


def _command(title: str, *arguments: str) -> Row:
    return {"work": title, **_python("-m", "idlfm_jax", *arguments)}


def _python(*arguments: str, environment: dict[str, str] | None = None) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        how: dict = {"cwd": folder, "stdout": subprocess.DEVNULL, "env": os.environ | (environment or {})}
        started = time.perf_counter()
        process, peak = watched(lambda: subprocess.run([sys.executable, *arguments], **how))
        if process.returncode:
            raise OSError(f"python {' '.join(arguments)} ended with exit code {process.returncode}.")
        return {"seconds": time.perf_counter() - started, "peak_mb": peak}
