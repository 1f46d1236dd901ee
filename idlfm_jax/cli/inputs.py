"""From the command line's files and words to tables, labels and a fitted model."""

import re
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import idlfm_jax as idlfm
from idlfm_jax.cli.arguments import fitting_options, reading_options
from idlfm_jax.cli.outputs import say
from idlfm_jax.reader import ReadWarning, names, numbers
from idlfm_jax.reader.cells import tidy
from idlfm_jax.reader.decoding.paths import File
from idlfm_jax.reader.notes import Notes, count, some
from idlfm_jax.reader.options import Options
from idlfm_jax.reader.tables.sheets import load_sheet
from idlfm_jax.tables.kinds import WINDOWS

if TYPE_CHECKING:
    from idlfm_jax.api.model import Model


def readings(args: Namespace, saved: "Model | None" = None) -> pd.DataFrame:
    """The files as one long table, with the columns that the model takes. The report goes to stderr."""
    options = reading_options(args)
    options["end"] = args.end or bool(saved.windows if saved else args.windows)
    options["sd"] = args.sd or (saved and saved.sd)
    with warnings.catch_warnings():
        if not args.quiet:
            warnings.simplefilter("ignore", ReadWarning)  # the report repeats it
        table = idlfm.read(args.files, **options)
    say(args, table.attrs.pop("report"))
    return table


def covariates(args: Namespace) -> pd.DataFrame | None:
    """The table of --covariates: a subject column as text, and columns of numbers or categories."""
    if args.covariates is None:
        return None
    options, notes = Options(**reading_options(args)), Notes()
    codes = {code for signal, code in options.missing_codes() if signal is None}
    with notes.about(args.covariates):
        sheet = load_sheet(File(Path(args.covariates).expanduser()), options, notes)
        subject = names.usual(sheet.columns, [names.bare_key(args.subject or "subject"), *names.SUBJECT])
        if subject is None or len(sheet.columns) < 2:
            raise ValueError("covariates need a column named subject and at least one other.")
        table = {"subject": np.array(subject.texts, object)[subject.codes]}
        for column in (column for column in sheet.columns if column is not subject):
            cells = np.array(column.texts, object)
            if numbers.is_numeric(column) and not all(map(numbers.is_missing, column.texts)):
                cells = numbers.parse_numbers(column, options.decimal, sheet.columns, sheet.separator)
            # Only these spellings of missing: "none" may well be a category.
            cells[[text in ("", "NA", *codes) for text in column.texts]] = np.nan
            table[column.name] = cells[column.codes]
    notes.emit()
    return pd.DataFrame(table)


def relabel(texts: pd.Series, known: pd.Index) -> pd.Series:
    """Labels as a model has them: a file's "7" or "007" is the model's 7. New labels stay text."""
    by_text = {tidy(str(label)): label for label in known} | {str(label): label for label in known}
    by_number = {label: label for label in known if pd.api.types.is_number(label)}
    codes, distinct = pd.factorize(texts)
    found = [by_text[text] if text in by_text else by_number.get(_number(text), text) for text in distinct]
    labels = pd.Index(found, tupleize_cols=False)
    if labels.has_duplicates:
        twins = some(distinct[labels.duplicated(keep=False)])
        raise ValueError(f"The labels {twins} stand for the same number in the model. Spell each one way.")
    return pd.Series(labels.take(codes), texts.index)


def find_signal(name: str, signals: pd.Index, flag: str = "--target") -> Any:
    """The signal that a flag means, in any case."""
    by_text = {str(label): label for label in signals}
    found = names.match(name, by_text)
    if len(found) != 1:
        raise ValueError(f"{flag} {name} must name one of the signals: {some(signals, 40)}.")
    return by_text[found[0]]


def model_options(args: Namespace, table: pd.DataFrame) -> dict[str, Any]:
    """The user's flags as keywords of `fit`. A terminal gets a live line of progress."""
    options = fitting_options(args) | _possible_values(args, pd.Index(table["signal"].unique()))
    options |= {name: value for name, value in kinds(args, table).items() if value}
    if args.circular is not None:
        options["circular"] = _by_signal(args.circular, table, "--circular", "TURN", _number)
    if args.periods is not None:
        options["periods"] = [] if args.periods == "none" else args.periods.split(",")
    return options | {"progress": not args.quiet and sys.stderr.isatty()}


def fit(args: Namespace, table: pd.DataFrame, target: Any, baseline: pd.DataFrame | None = None) -> "Model":
    """Fit with the user's flags, and say so at each end."""
    options, started = model_options(args, table), time.monotonic()
    say(args, f"Fitting {count(len(table), 'reading')}...")
    model = idlfm.fit(table, target=target, covariates=baseline, **options)
    say(args, f"Fitted in {time.monotonic() - started:.0f} s: {model}")
    for signal, (low, high) in model.bounds.items():
        say(args, f"  {signal} lies between {low:g} and {high:g}")
    for signal, levels in model.discrete.items():
        say(args, f"  {signal} is discrete, with {len(levels)} levels from {levels[0]:g} to {levels[-1]:g}")
    return model


def kinds(args: Namespace, table: pd.DataFrame) -> dict[str, Any]:
    """--windows and --sd as keywords of `fit`."""
    known = {kind: kind for kind in WINDOWS}
    return {
        "windows": _by_signal(args.windows, table, "--windows", "|".join(known), known.get),
        "sd": args.sd,
    }


def _by_signal(texts: list[str] | None, table: pd.DataFrame, flag: str, form: str, parse: Callable) -> dict:
    found, signals = {}, pd.Index(table["signal"].unique())
    for text in texts or []:
        name, _, word = text.rpartition("=")
        if not name or (value := parse(word.strip())) is None:
            raise ValueError(f"{flag} takes SIGNAL={form}; got {text!r}.")
        found[find_signal(name, signals, flag)] = value
    return found


def _possible_values(args: Namespace, signals: pd.Index) -> dict[str, Any]:
    """--bounds and --discrete as keywords of `fit`."""
    options: dict[str, Any] = {}
    if args.bounds is not None:
        options["bounds"] = dict(_bounds(text, signals) for text in args.bounds if text != "none")
    if args.discrete is not None:
        named = [] if args.discrete == "none" else args.discrete.split(",")
        options["discrete"] = [find_signal(name.strip(), signals, "--discrete") for name in named]
    return options


def _bounds(text: str, signals: pd.Index) -> tuple[Any, list[float | None]]:
    name, _, pair = text.rpartition("=")
    ends = [end.strip() for end in re.split("[:,]", pair)]
    if not name or len(ends) != 2 or any(end and _number(end) is None for end in ends):
        raise ValueError(f"--bounds takes SIGNAL=LOW:HIGH, with either end left out if open; got {text!r}.")
    return find_signal(name, signals, "--bounds"), [float(end) if end else None for end in ends]


def _number(text: str) -> int | float | None:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        return None
