"""A results file beside its study's plan: which rows follow it, how many, and at what cost."""

from pathlib import Path

import pandas as pd

from .. import store, study
from . import cells


def read(path: Path, name: str) -> pd.DataFrame:
    """The rows in the study's order. `standard` marks those of its default configuration, at any seed."""
    table, found = store.read(path), study.load(name)
    first_seeds = (table.get("seed", table.replication) - table.replication).fillna(0).astype(int)
    made = list(zip(table.method, first_seeds, strict=True))
    expected = {
        (method, seed): study.fingerprint(found.methods[method], found.options, seed)
        for method, seed in set(made)
        if method in found.methods
    }
    table["standard"] = table.config == pd.Series([expected.get(key) for key in made], table.index, object)
    places = {name: k for k, name in enumerate([*found.settings, *found.methods])}
    return table.sort_values(["setting", "method"], key=lambda column: column.map(places), kind="stable")


def caveats(table: pd.DataFrame, name: str) -> str:
    """A paragraph on any rows that the default command would not give, and on any that it has yet to."""
    notes = []
    if others := table.method[~table.standard].unique().tolist():
        notes.append(
            f"**The rows of {cells.names(others)} were made with other sizes or another configuration**, "
            "so they get no verdict beside the paper."
        )
    progress = _progress(table, name)
    if short := progress.method[progress.done < progress.planned].unique().tolist():
        notes.append(f"**Short of the planned replications:** {cells.names(short)}.")
    return " ".join(notes) + "\n\n" * bool(notes)


def state(tables: dict[str, pd.DataFrame]) -> tuple[str, str]:
    """How much of these studies is recorded, and the core-hours that all of them takes, as two cells."""
    progress = pd.concat([_progress(table, name) for name, table in tables.items()])
    done, planned = progress.done.sum(), progress.planned.sum()
    hours = (progress.planned * progress.cost).sum() / 3600
    cost = f"{'over ' * progress.cost.hasnans}{max(hours, 0.1):.1f}" if progress.cost.notna().any() else ""
    return "all" if done == planned else f"{done} of {planned}", cost


def _progress(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """For each method and setting: the replications planned and done, and the processor seconds of one."""
    found = study.load(name)
    jobs = (
        table[table.standard]
        .drop_duplicates(store.KEY)
        .reindex(columns=[*store.KEY, "cpu_seconds", "seconds"])
    )
    costs = jobs.cpu_seconds.fillna(jobs.seconds).astype(float).groupby([jobs.method, jobs.setting])
    counts, means = costs.size().to_dict(), costs.mean().to_dict()
    return pd.DataFrame(
        {
            "method": key,
            "planned": method.reps,
            "done": min(counts.get((key, setting), 0), method.reps),
            "cost": means.get((key, setting), float("nan")),
        }
        for key, method in found.methods.items()
        for setting in found.settings
    )
