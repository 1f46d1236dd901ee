"""Time and memory beside reference implementations. Run it on an otherwise idle machine."""

import argparse
import os
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import pandas as pd

from . import budgets, rivals, scaling
from .measure import Row, apart

BENCHMARKS: dict[str, Callable[[bool], Iterable[Row]]] = {
    "als": partial(apart, rivals.als),
    "banded": partial(apart, rivals.banded_solve),
    "auto": partial(apart, rivals.auto),
    "trees": partial(apart, rivals.trees),
    "sweep": partial(apart, rivals.sweep),
    "auto_sweep": partial(apart, rivals.auto_sweep),
    "basis": partial(apart, rivals.global_basis),
    "replicate": partial(apart, rivals.replicate),
    "scaling": scaling.tenfold,
    "windows": scaling.windows,
    "rolling": scaling.rolling,
    "demo": budgets.second_demo,
    "stays": budgets.stays,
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
        _show(name, list(BENCHMARKS[name](args.quick)))
    for path, *target in args.file:
        _show(Path(path).name, [budgets.interpolate(Path(path), *target)])
    return 0


def _show(title: str, rows: list[Row]) -> None:
    print(
        title,
        pd.DataFrame(rows).to_string(index=False, float_format="{:.4g}".format),
        "",
        sep="\n",
        flush=True,
    )
