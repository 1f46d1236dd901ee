"""Ten times the subjects, the length, the signals or the readings, beside the usual size."""

from collections.abc import Iterator

import jax

import idlfm_jax as idlfm
from experiments.benchmarks.measure import Row, apart, megabytes, side_by_side


def tenfold(quick: bool) -> Iterator[Row]:
    """Warm time, and peak memory above an idle JAX process, as multiples of Setting 1.1's."""
    for method in ["als"] if quick else ["als", "auto"]:
        usual = None
        for grown in (
            ["nothing", "readings"] if quick else ["nothing", "subjects", "length", "signals", "readings"]
        ):
            [row] = apart(_measure, method, grown, quick)
            row["added_mb"] = row.pop("peak_mb") - row.pop("idle_mb")
            usual = usual or row
            yield row | {
                "time_ratio": row["seconds"] / usual["seconds"],
                "memory_ratio": row["added_mb"] / usual["added_mb"],
            }


def _measure(method: str, grown: str, quick: bool) -> Iterator[Row]:
    fit = idlfm.fit
    jax.numpy.zeros(1).block_until_ready()
    idle = megabytes()
    subjects, length, signals, readings = (
        10 if grown == name else 1 for name in ("subjects", "length", "signals", "readings")
    )
    n_subjects, n_times = (6, 200) if quick else (30, 1000)
    table = idlfm.simulate(
        "1.1", n_subjects=n_subjects * subjects, n_times=n_times * length * readings, n_signals=5 * signals
    ).train
    table["time"] = table.time / readings
    options: dict = {"target": table.signal.max()}
    if method == "als":
        options |= {
            "rank": 3,
            "penalty": 5.0,
            "n_basis": n_times * length * 3 // 10,
            "tol": 0,
            "max_iter": 10,
        }
    [timing] = side_by_side(lambda: fit(table, method=method, **options), repeats=5 if method == "als" else 1)
    yield {"method": method, "tenfold": grown, **timing._asdict(), "idle_mb": idle}
