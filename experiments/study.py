"""What a study is. Every module of `experiments.studies` defines one, named `STUDY`."""

import hashlib
import inspect
import json
import pickle
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

from . import studies

Row = Mapping[str, float | int | str]

REPLICATIONS = 50  # the paper's, in simulations
NOISE = 0.5  # its standard deviation there
SPLITS = 10  # of a real table


class Method(NamedTuple):
    """One competitor in a study.

    Attributes:
        function: Whatever the study's `run` calls. Its name, its keyword-only defaults and any
            arguments bound by `functools.partial` are the method's configuration.
        reps: The default number of replications.
        revision: Raise it when the code changes in a way that outdates recorded results, so that nobody's
            old rows are joined by new ones. `--refresh` finds such a change without it.
    """

    function: Callable[..., Any]
    reps: int
    revision: int = 1


class Job(NamedTuple):
    """One replication of one method. Every method gets the same `seed` for a replication."""

    setting: str
    method: str
    replication: int
    seed: int
    function: Callable[..., Any]
    options: Mapping[str, Any]


class Study(NamedTuple):
    """A grid of settings and methods, and how to run one replication.

    Attributes:
        summary: One line, for `python -m experiments list`.
        settings: The names of the settings.
        methods: The competitors by name, cheapest first.
        run: Gives a job's row of results, or several rows. A row may state its own `seconds` and
            `cpu_seconds`.
        options: Sizes and inputs, as JSON values. `--option NAME=VALUE` overrides one.
        quick: What `--quick` changes in `options`, to finish in seconds.
        by: The columns that tell a job's several rows apart.
        in_all: Whether `python -m experiments all` includes the study.
    """

    summary: str
    settings: Sequence[str]
    methods: Mapping[str, Method]
    run: Callable[[Job], Row | Sequence[Row]]
    options: Mapping[str, Any]
    quick: Mapping[str, Any]
    by: Sequence[str] = ()
    in_all: bool = True


def noise_of(job: Job) -> float:
    """The standard deviation of the noise, for a study that draws some itself: the option, or the paper's."""
    return NOISE if job.options.get("noise") is None else job.options["noise"]


def names() -> list[str]:
    """The names of all studies."""
    return [module.name for module in pkgutil.iter_modules(studies.__path__) if module.name[0] != "_"]


def load(name: str) -> Study:
    """Import a study by name."""
    if name not in names():
        raise ValueError(f"Unknown study {name!r}. Choose one of {', '.join(names())}.")
    return import_module(f"{studies.__name__}.{name}").STUDY


def fingerprint(method: Method, options: Mapping[str, Any], seed: int) -> str:
    """A short digest of everything declared that a method's rows depend on."""
    # Any copy of published files gives the same rows, and so does the setting's own noise, named or not.
    declared = {name: None if name == "source" else value for name, value in options.items()}
    if declared.get("noise") is None:
        declared.pop("noise", None)
    parts = [method.function, method.revision, declared, seed]
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=_describe).encode()).hexdigest()[:10]


def _describe(value: object) -> object:
    """The project's functions by name, since they have revisions. A user's by their code and closure too."""
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if inspect.isfunction(value):
        if (value.__module__ or "").split(".")[0] in ("experiments", "idlfm_experiments", "idlfm_jax"):
            return [value.__qualname__, value.__kwdefaults__]
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell.cell_contents is not value]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells]
    if inspect.iscode(value):
        return [value.co_code.hex(), value.co_names, value.co_consts]
    if inspect.ismodule(value):
        return value.__name__
    if isinstance(value, frozenset | set):  # their order changes from one process to the next
        return sorted(map(repr, value))
    try:
        return hashlib.sha256(pickle.dumps(value)).hexdigest()
    except (pickle.PicklingError, TypeError, AttributeError):
        # A repr may hold a memory address, which would make every run look like a new configuration.
        raise ValueError(f"Cannot fingerprint {value!r}. Configure with what can be pickled.") from None
