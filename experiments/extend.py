"""Your own methods and settings in the paper's table."""

import tempfile
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import pandas as pd

from idlfm_jax.simulation import SETTINGS, Setting, Simulation, simulate

from . import comparison, runner, store, study
from .methods import METHODS
from .report import cells, main_tables, recorded, verdicts
from .study import REPLICATIONS, Method, Study

_MAIN_TABLES = ("multiresolution", "heterogeneity", "many_signals")
_RECORDED = "Recorded rows are the project's results, not run here. `fresh=True` runs the named methods."


class Table(NamedTuple):
    """It prints as Markdown, and a notebook renders it. `results` has a row for each replication."""

    results: pd.DataFrame
    markdown: str

    def __repr__(self) -> str:
        return self.markdown

    def _repr_markdown_(self) -> str:
        return self.markdown


def compare(
    methods: Iterable[str | Callable[..., Any]] | Mapping[str, Callable[..., Any]],
    settings: Iterable[str] | Mapping[str, str | Setting] = ("1.1", "1.2", "1.3"),
    *,
    reps: int = REPLICATIONS,
    seed: int = 0,
    out: str | Path | None = None,
    redo: bool = False,
    fresh: bool = False,
    progress: bool = True,
    **options: Any,
) -> Table:
    """Score methods on the same draws of each setting, as the paper's Tables 1, 2 and 4 do.

    In a setting of those tables, with no options and the default seed, the project's recorded rows for the
    same draws join the table. They are marked there, and in the column `recorded` of its `results`.

    Args:
        methods: Names from `python -m experiments list` and functions, or a mapping from names to functions.
            Each is called as `function(train, target, at, seed)`, with long tables. It returns a value of the
            target for each row of `at`, or a table with `mean` and, for 90% intervals, `lower` and `upper`.
        settings: Names of the paper's, or a mapping from your names to `Setting`s.
        reps: The number of draws. Draw r has the seed `seed + r`, which the methods get too.
        out: A folder for a results file for each setting, from which an interrupted call resumes. It refuses
            rows of a function that has since been edited, but cannot see a change in what the function calls.
        redo: First discard these methods' rows in `out`.
        fresh: Run every method that is named, in place of its recorded rows.
        progress: Whether to show progress on stderr.
        options: For `simulate`: n_subjects, n_signals, n_times, noise or continuous.
    """
    chosen, designs, parts = _methods(methods), _settings(settings), []
    with tempfile.TemporaryDirectory() as scratch:
        for name, design in designs.items():
            as_printed = design == SETTINGS.get(name) and not options
            known = _recorded(name, reps) if as_printed and seed == 0 else pd.DataFrame(columns=store.KEY)
            whole = known.method.value_counts().loc[lambda counts: counts == reps].index
            missing = {key: method for key, method in chosen.items() if fresh or key not in whole}
            path = Path(out or scratch, f"{quote(name, safe='')}.csv")
            plan = _study(name, design, missing, options, resumable=out is not None)
            runner.run(plan, path, reps=reps, seed=seed, redo=redo, strict=True, quiet=not progress)
            new = store.read(path).assign(standard=as_printed)
            parts += [
                new[new.method.isin(missing) & (new.replication < reps)].assign(recorded=False),
                known[~known.method.isin(missing)].assign(recorded=True),
            ]
    results = pd.concat([part for part in parts if len(part)], ignore_index=True)
    losses = cells.bullets(verdicts.losses(results, chosen))
    note = _RECORDED * bool(results.recorded.any())
    markdown = "\n\n".join(filter(None, [main_tables.errors(results), note, losses]))
    return Table(results.drop(columns=["standard", "config"]), markdown)


def _study(
    name: str, design: Setting, methods: dict[str, Method], options: dict[str, Any], *, resumable: bool
) -> Study:
    """One setting. Unless its rows are kept, the user's objects stay out of the fingerprints."""
    draw: Callable[..., Simulation] = lru_cache(maxsize=1)(partial(simulate, design, **options))
    return Study(
        summary=name,
        settings=[name],
        methods=methods if resumable else dict.fromkeys(methods, Method(compare, REPLICATIONS)),
        run=lambda job: comparison.score_on(
            draw(seed=job.seed), job._replace(function=methods[job.method].function)
        ),
        options={"setting": design, **options} if resumable else {},
        quick={},
    )


def _methods(methods: Any) -> dict[str, Method]:
    if isinstance(methods, Mapping):
        named = list(methods.items())
    else:
        listed = [methods] if isinstance(methods, str) or callable(methods) else methods
        named = [(m if isinstance(m, str) else getattr(m, "__name__", "<unnamed>"), m) for m in listed]
    found: dict[str, Method] = {}
    for name, method in named:
        if isinstance(method, str) and method in METHODS and name == method:
            found[name] = METHODS[name]
        elif not callable(method):
            raise ValueError(f"Unknown method {method!r}. Give a function, or one of {', '.join(METHODS)}.")
        elif name in METHODS or name in found or name.startswith("<"):
            raise ValueError(f"{name!r} is taken, or no name. Name your methods, as in {{'mine': function}}.")
        else:
            found[name] = Method(method, REPLICATIONS)
    if not found:
        raise ValueError("Give at least one method.")
    return found


def _settings(settings: Any) -> dict[str, Setting]:
    listed = [settings] if isinstance(settings, str | Setting) else settings
    found = {}
    for name, design in listed.items() if isinstance(listed, Mapping) else ((each, each) for each in listed):
        if not isinstance(name, str):
            raise ValueError("Name each setting in text, as in ['1.1'] or {'mine': Setting(...)}.")
        if not isinstance(design, Setting) and design not in SETTINGS:
            raise ValueError(f"Unknown setting {design!r}. Give a Setting, or one of {', '.join(SETTINGS)}.")
        found[name] = design if isinstance(design, Setting) else SETTINGS[design]
        if found[name] != SETTINGS.get(name, found[name]):
            raise ValueError(f"{name!r} is a setting of the paper. Give yours another name.")
    if not found:
        raise ValueError("Give at least one setting.")
    return found


def _recorded(setting: str, reps: int) -> pd.DataFrame:
    """The project's rows for the first draws of a setting."""
    for name in _MAIN_TABLES:
        if setting in study.load(name).settings:
            table = recorded.read(store.RESULTS / f"{name}.csv", name)
            first_seed = table.get("seed", table.replication).fillna(table.replication) == table.replication
            return table[
                (table.setting == setting) & table.standard & first_seed & (table.replication < reps)
            ]
    return pd.DataFrame(columns=store.KEY)
