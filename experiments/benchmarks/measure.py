"""Clocks and memory gauges."""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

Row = dict[str, Any]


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


def megabytes(usage: resource.struct_rusage | None = None) -> float:
    """The peak resident memory of a process, by default this one."""
    usage = usage or resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def comparison(ours: Timing, theirs: Timing) -> Row:
    """The columns that every comparison has. The peak is that of the process, both sides included."""
    return {
        "seconds": ours.seconds,
        "rival_seconds": theirs.seconds,
        "speed_up": theirs.seconds / ours.seconds,
        "compile_seconds": ours.compile_seconds,
        "peak_mb": round(megabytes()),
    }
