"""Ten times the subjects, the length, the signals or the readings, and ever longer records of windows."""

from collections.abc import Iterator

import jax

import idlfm_jax as idlfm

from . import tables
from .measure import Row, apart, megabytes, side_by_side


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


def windows(quick: bool) -> Iterator[Row]:
    """Daily totals over five-minute data: warm time and added memory, over the shortest record's."""
    shortest = None
    for n_days in (3, 6) if quick else (11, 44, 176):
        [row] = apart(_windows, n_days)
        row["added_mb"] = row.pop("peak_mb") - row.pop("idle_mb")
        shortest = shortest or row
        yield row | {f"{name}_ratio": row[name] / shortest[name] for name in row if name != "knots"}


def rolling(quick: bool) -> Iterator[Row]:
    """Ever longer means, read at every step: a fit's warm time and added memory, over the first's."""
    first = None
    for width in (2, 4) if quick else (6, 24, 96):
        [row] = apart(_rolling, width, 60 if quick else 600)
        row["added_mb"] = row.pop("peak_mb") - row.pop("idle_mb")
        first = first or row
        yield row | {f"{name}_ratio": row[name] / first[name] for name in ("fit", "added_mb")}


def _rolling(width: int, n_steps: int) -> Iterator[Row]:
    jax.numpy.zeros(1).block_until_ready()
    idle, table = megabytes(), tables.rolling_means(width, n_steps)
    [timing] = side_by_side(lambda: idlfm.fit(table, target="mean", windows={"mean": "mean"}), repeats=1)
    yield {"width": width, "fit": timing.seconds, "idle_mb": idle}


def _windows(n_days: int) -> Iterator[Row]:
    jax.numpy.zeros(1).block_until_ready()
    idle, table = megabytes(), tables.daily_totals(n_days)
    # The knots are held five minutes apart, or a longer record would get wider ones.
    options: dict = {"target": "steps", "windows": {"steps": "total"}, "n_basis": 288 * n_days + 2}
    model, at = idlfm.fit(table, **options), table[["subject", "time", "end"]]
    timings = side_by_side(
        lambda: idlfm.fit(table, **options),
        lambda: idlfm.predict(model, at[at["end"].isna()]),
        lambda: idlfm.predict(model, at[at["end"].notna()].assign(end=lambda rows: rows["time"] + 720)),
        repeats=1,
    )
    seconds = dict(zip(("fit", "points", "half_days"), (timing.seconds for timing in timings), strict=True))
    yield {"days": n_days, "knots": model.n_basis, **seconds, "idle_mb": idle}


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
