"""Time and memory beside reference implementations. Run it on an otherwise idle machine.

Each comparison runs in a fresh process, so that its compilation and peak memory are its own.
"""

import argparse
import multiprocessing
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd

from experiments.benchmarks import budgets, rivals, scaling
from experiments.benchmarks.measure import Row

BENCHMARKS: dict[str, Callable[[bool], Iterable[Row]]] = {
    "als": rivals.als,
    "banded": rivals.banded_solve,
    "auto": rivals.auto,
    "sweep": rivals.sweep,
    "scaling": scaling.tenfold,
    "budgets": budgets.whole_processes,
}


def main(argv: list[str]) -> int:
    """Print a table for each chosen benchmark."""
    parser = argparse.ArgumentParser(prog="python -m experiments benchmark", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)} (default: all)"
    )
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that everything runs")
    parser.add_argument(
        "--file",
        nargs="+",
        action="append",
        default=[],
        metavar=("FILE", "TARGET"),
        help="time `idlfm interpolate` on a file",
    )
    args = parser.parse_args(argv)
    if unknown := set(args.names) - set(BENCHMARKS):
        parser.error(f"unknown benchmark {sorted(unknown)}; choose from {', '.join(BENCHMARKS)}")
    if not args.quick:
        os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # a cache would hide the cost of compiling
    for name in args.names or ([] if args.file else BENCHMARKS):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            _show(name, pool.submit(_rows, name, args.quick).result())
    for path, *target in args.file:
        _show(Path(path).name, [budgets.interpolate(Path(path), *target)])
    return 0


def _rows(name: str, quick: bool) -> list[Row]:
    return list(BENCHMARKS[name](quick))


def _show(title: str, rows: list[Row]) -> None:
    print(
        title,
        pd.DataFrame(rows).to_string(index=False, float_format="{:.4g}".format),
        "",
        sep="\n",
        flush=True,
    )
