"""`evaluate`: hold some readings out, and see whether the model beats simple rivals at finding them."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

import idlfm_jax as idlfm
from idlfm_jax.analysis import past, rivals, trials
from idlfm_jax.analysis.trials import Trial
from idlfm_jax.api import arguments, fits
from idlfm_jax.api.model import Model, record_of
from idlfm_jax.tables import grids, kinds
from idlfm_jax.tables.clock import base_period
from idlfm_jax.tables.covariates import design
from idlfm_jax.tables.foreign import as_pandas, limits_of
from idlfm_jax.tables.kinds import Kinds
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.terms import cycles

MODEL, ALONE = "model", "target alone"
_HIDING = "random", "gaps"
_FEWEST_HELD = 5
_FEWEST_SUBJECTS = 10  # for a test to compare those, and not blocks of time


def evaluate(
    data: pd.DataFrame | np.ndarray,
    target: Any = None,
    *,
    horizons: Any = None,
    contributions: bool = False,
    level: float = 0.9,
    times: Any = None,
    seed: Any = 0,
    **options: Any,
) -> pd.DataFrame:
    """Held-out errors in the signals' own units, with a row for each task, signal and method.

    The `task` "random" hides a fifth of the readings, "gaps" hides as many in blocks of 24 sampling periods,
    and "forecast" has a `horizon`. The `method` "model" stands beside simple rivals. The other columns are
    `readings` and `subjects` that were scored, `rmse`, `mae`, the `coverage` and mean `width` of intervals,
    and the `p_value` of a paired test that the method's squared errors differ from the model's.
    A cell that does not apply is empty. A task or a signal with too few readings is left out, with a warning.

    Args:
        data: The readings, as `fit` takes them.
        target: The signal to hold out. By default, each.
        horizons: How far ahead to forecast: lengths such as ["1h", "1d"], or numbers for numeric times.
            Neither the fit nor the subject's readings go past a forecast's origin.
        contributions: Fit again "without X" and "with only X" beside the target, for each other signal X,
            and with the "target alone". Each of those is a further method.
        level: The probability of the intervals.
        times: The times of an array's last axis.
        seed: Fixes which readings are held out, and the fits.
        **options: Any other arguments of `fit`.
    """
    arguments.check_level(level)
    if "init" in options:
        raise ValueError("A model in init may have seen the readings that are held out; leave it out.")
    if contributions and target is None:
        raise ValueError("Contributions are to one signal: name the target.")
    panel = arguments.readings(data, times, None, options.get("windows"), options.get("sd"))
    code, seed = fits.target_code(panel, target), arguments.seed(seed)
    tasks, sets = _tasks(panel, code, seed, horizons), _signal_sets(panel, code, contributions)
    kinds.check_options(*(named := [options.get(name) for name in ("windows", "circular", "sd")]))
    stated, periods = kinds.learn(panel, *named), _periods(panel, code, options)
    options |= {"target": target, "seed": seed}
    models: dict[tuple[bytes, bytes], Model] = {}  # horizons share their fits

    def guess(trial: Trial, signals: np.ndarray) -> pd.DataFrame:
        if (key := (trial.train.tobytes(), signals.tobytes())) not in models:
            models[key] = past.fit(panel.where(trial.train & signals[panel.signal]), limits_of(data), options)
        return _predict(models[key], trial, panel.subjects, options.get("covariates"), level)

    found = []
    for (task, horizon), parts in tasks.items():
        errors = []
        if task in _HIDING:
            models.clear()
        for trial in parts:
            ours = {name: guess(trial, signals) for name, signals in sets.items()}
            guesses = {MODEL: ours[MODEL]} | _rivals(trial, task, code, seed, stated, periods) | ours
            errors += [_errors(trial, x, stated.turn).assign(method=name) for name, x in guesses.items()]
        for j, own in pd.concat(errors).groupby("signal"):
            about = {"task": task, "horizon": panel.timeline.lengths(horizon), "signal": panel.signals[j]}
            found += [about | row for row in _scores(own)]
    return pd.DataFrame(found).drop(columns=["horizon"] * (horizons is None))


def _tasks(
    panel: Panel, target: int | None, seed: int, horizons: Any
) -> dict[tuple[str, float], list[Trial]]:
    """The trials of each task and horizon, which hold out only signals that have enough to score."""
    tasks = {(name, np.nan): [trials.interpolation(panel, target, seed, name == "gaps")] for name in _HIDING}
    for given in horizons if pd.api.types.is_list_like(horizons) else [horizons] * (horizons is not None):
        horizon = grids.length(given, panel.timeline, "a horizon")
        tasks["forecast", horizon] = trials.forecasts(panel, target, seed, horizon)
    wanted, kept, untested = panel.signals if target is None else panel.signals[[target]], {}, []
    for (task, horizon), parts in tasks.items():
        enough = sum((x.held.signal_sums() for x in parts), np.zeros(len(panel.signals))) >= _FEWEST_HELD
        if enough.any():
            scored = [(trial, enough[trial.held.signal]) for trial in parts]
            kept[task, horizon] = [
                x._replace(held=x.held.where(m), block=x.block[m]) for x, m in scored if m.any()
            ]
        if len(lacking := wanted.difference(panel.signals[enough], sort=False)):
            ahead = f" {panel.timeline.lengths(horizon)} ahead" if task == "forecast" else ""
            untested.append(f"{lacking.tolist()} in the task {task!r}{ahead}")
    if not kept:
        named = "any signal" if target is None else repr(wanted.tolist()[0])
        raise ValueError(
            f"Too few readings of {named} to evaluate: at least {_FEWEST_HELD} must be held out, "
            "from subjects that have others. Add more data."
        )
    if untested:
        warnings.warn(f"Too few readings to test {'; '.join(untested)}.", stacklevel=3)
    return kept


def _signal_sets(panel: Panel, target: int | None, contributions: bool) -> dict[str, np.ndarray]:
    """By the name of each method that is a fit, which signals it has."""
    codes = np.arange(len(panel.signals))
    sets = {MODEL: codes >= 0}
    if contributions:
        others = [(j, label) for j, label in enumerate(panel.signals) if j != target]
        sets |= {f"without {label}": codes != j for j, label in others}
        sets |= {f"with only {label}": (codes == j) | (codes == target) for j, label in others}
        sets[ALONE] = codes == target
    return sets


def _predict(model: Model, trial: Trial, subjects: pd.Index, covariates: Any, level: float) -> pd.DataFrame:
    """The held readings. The subjects of a forecast are first solved for, from what they know."""
    if trial.known.subjects is not subjects:
        record = record_of(model)
        baseline = design(record.terms, as_pandas(covariates), subjects[trial.subject])
        model = Model(fits.solved(record, past.among(trial.known, model.signals), baseline))
    return idlfm.predict(model, trial.held.table(model.sd), level)


def _periods(panel: Panel, target: int | None, options: dict[str, Any]) -> np.ndarray:
    """Of the cycles that the default model tries."""
    (first, last), stated = panel.ends(), arguments.options(options).cycles(panel.timeline)
    spans = last.max(1) - first.min(1)
    return cycles(panel, base_period(panel, target), np.median(spans[spans >= 0]), stated)


def _rivals(
    trial: Trial, task: str, target: int | None, seed: int, stated: Kinds, periods: np.ndarray
) -> dict[str, pd.DataFrame]:
    """Their guesses. Past a series' last reading, a straight line carries that forward."""

    def spline(train: Panel, held: Panel) -> np.ndarray:
        return rivals.spline(train, held, trials.hide(train, target, seed + 1, task == "gaps"))

    methods: dict[str, Callable] = {
        "last value" if task == "forecast" else "linear interpolation": rivals.linear
    }
    if target is not None:
        methods |= {} if task == "forecast" else {"smoothing spline": spline}
        methods["subject's mean"] = rivals.subject_mean
    if len(periods):
        methods["seasonal pattern"] = partial(rivals.seasonal, periods=periods)
    known, held, means = trial.known, trial.held, np.zeros((len(methods), len(trial.held.time)))
    for j in np.unique(held.signal):
        mine, kind = held.signal == j, (stated.windows[j], stated.turn[j])
        means[:, mine] = [
            rivals.in_kind(method, known.where(known.signal == j), held.where(mine), *kind)
            for method in methods.values()
        ]
    return {name: pd.DataFrame({"mean": mean}) for name, mean in zip(methods, means, strict=True)}


def _errors(trial: Trial, guess: pd.DataFrame, turns: np.ndarray) -> pd.DataFrame:
    """A row for each held reading. Errors of angles, which have a turn, go the shorter way round."""
    held, (mean, lower, upper) = trial.held, guess.reindex(columns=["mean", "lower", "upper"]).to_numpy().T
    turn, error = turns[held.signal], mean - held.value
    laps = turn * np.round(error / np.where(turn > 0, turn, np.inf))
    inside = (lower <= held.value + laps) & (held.value + laps <= upper)
    columns = {"signal": held.signal, "subject": trial.subject[held.subject], "block": trial.block}
    covered = np.where(np.isnan(lower), np.nan, inside)
    return pd.DataFrame(columns | {"error": error - laps, "covered": covered, "width": upper - lower})


def _scores(errors: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """A row for each method, from one signal's `_errors`."""
    ours = errors[errors["method"] == MODEL]
    n_subjects = ours["subject"].nunique()
    # Errors go together within a subject; among few subjects, at least within a block of time.
    groups = ours["subject" if n_subjects >= _FEWEST_SUBJECTS else "block"].to_numpy()
    for name, rows in errors.groupby("method", sort=False):
        gains = pd.Series(rows["error"].to_numpy() ** 2 - ours["error"].to_numpy() ** 2).groupby(groups).sum()
        score = abs(gains.mean()) / max(gains.sem(), 1e-300) if len(gains) > 1 else 0
        yield {
            "method": name,
            "readings": len(rows),
            "subjects": n_subjects,
            "rmse": np.sqrt((rows["error"] ** 2).mean()),
            "mae": rows["error"].abs().mean(),
            "coverage": rows["covered"].mean(),
            "width": rows["width"].mean(),
            "p_value": np.nan if name == MODEL else 2 * stdtr(max(len(gains) - 1, 1), -score),
        }
