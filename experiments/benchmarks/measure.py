"""Clocks and memory gauges."""

import multiprocessing
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import psutil

Row = dict[str, Any]
Result = TypeVar("Result")
_POLL_SECONDS = 0.05


class Timing(NamedTuple):
    """The fastest warm call, and how much longer the first call took."""

    seconds: float
    compile_seconds: float


def timed(work: Callable[[], Any]) -> float:
    """The seconds that one call takes."""
    started = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - started


def side_by_side(*works: Callable[[], Any], repeats: int) -> list[Timing]:
    """Time several calls in turn, so that a drift in the machine's speed falls on all alike."""
    first, *warm = np.array([[timed(work) for work in works] for _ in range(repeats + 1)])
    return [Timing(best, max(cold - best, 0)) for cold, best in zip(first, np.min(warm, axis=0), strict=True)]


def megabytes(process: psutil.Process | None = None) -> int:
    """The resident memory of a process, by default this one."""
    return round((process or psutil.Process()).memory_info().rss / 2**20)


def watched(work: Callable[[], Result]) -> tuple[Result, int]:
    """The result of work that starts other processes, and the most megabytes that one was seen to hold."""
    done = threading.Event()

    def watch() -> int:
        peak = 0
        while not done.wait(_POLL_SECONDS):
            for child in psutil.Process().children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    peak = max(peak, megabytes(child))
        return peak

    with ThreadPoolExecutor(1) as pool:
        peak = pool.submit(watch)
        try:
            result = work()
        finally:
            done.set()
        return result, peak.result()


def apart(benchmark: Callable[..., Iterable[Row]], *args: Any) -> list[Row]:
    """A benchmark's rows from a fresh process, so that its compilations and its peak memory are its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        rows, peak = watched(lambda: pool.submit(_rows, benchmark, *args).result())
    return [row | {"peak_mb": peak} for row in rows]


def _rows(benchmark: Callable[..., Iterable[Row]], *args: Any) -> list[Row]:
    return list(benchmark(*args))


def ratio(ours: Timing, theirs: Timing) -> Row:
    """The columns of a comparison with something faster."""
    row = comparison(ours, theirs)
    return row | {"times_as_long": 1 / row.pop("speed_up")}


def comparison(ours: Timing, theirs: Timing) -> Row:
    """The columns that every comparison has."""
    return {
        "seconds": ours.seconds,
        "rival_seconds": theirs.seconds,
        "speed_up": theirs.seconds / ours.seconds,
        "compile_seconds": ours.compile_seconds,
    }
