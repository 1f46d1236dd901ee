"""`predict`, `sample` and `latent`: from a model to tables in the user's labels, times and units."""

import numbers
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from idlfm_jax.api import arguments
from idlfm_jax.api.model import Model, record_of, uncertainty_of
from idlfm_jax.auto import angles, factors, integrals
from idlfm_jax.auto.problem import prepare
from idlfm_jax.paper import estimate as paper
from idlfm_jax.record import Record
from idlfm_jax.tables import curves, grids, sizes
from idlfm_jax.tables.columns import NotTimes, ends_of, errors_of
from idlfm_jax.tables.foreign import as_pandas
from idlfm_jax.tables.panel import Panel, lookup, require_columns


def predict(
    model: Model,
    at: pd.DataFrame | None = None,
    level: float = 0.9,
    *,
    extend: bool = False,
    noise: bool = True,
    quantiles: Collection[float] | float | None = None,
) -> pd.DataFrame:
    """The rows of `at`, in order, with the column `mean`, and for `auto` also `sd`, `lower` and `upper`.

    Args:
        model: A fitted model.
        at: A table with the columns subject, signal and time. Without a signal column it asks
            for the target. By default: the target (or every signal) at every time or window at which its
            subject has a reading of any signal. A row with an `end` asks for the mean over that window,
            or for the total if the signal is one. At a point, a signal of totals gives its rate per unit of
            time, which for datetimes is a second. A column like the fit's `sd` states new readings' errors.
        level: The probability that a new measurement, noise included, lies in [lower, upper].
        extend: For `als` and `agd`, continue the last polynomial past the fitted range instead
            of holding the edge value. `auto` follows its prior there.
        noise: If False, the columns are of the curve beneath the measurements. A discrete signal's
            curve is its expected level.
        quantiles: For `auto`, probabilities that each get a column, such as `quantile_0.5` for the median.
    """
    arguments.check_level(level)
    record = record_of(model)
    if extend and record.method == "auto":
        raise ValueError(
            "extend applies to method als or agd; 'auto' follows its prior past the fitted range."
        )
    at, shares = queries(record, at), _shares(record, quantiles)
    names = ["mean"]
    if record.method == "auto":
        names += ["sd", "lower", "upper", *(f"quantile_{share}" for share in shares)]
    record, where = locate(record, at)
    if at.empty:
        return at.assign(**dict.fromkeys(names, np.zeros(0)))
    if record.method == "auto":
        unknown = None if noise else uncertainty_of(model)
        shares = [(1 - level) / 2, (1 + level) / 2, *shares]
        columns = angles.summarize(prepare(record), where, shares, noise=noise, unknown=unknown)
    else:
        columns = integrals.means(record, where, lambda x: paper.mean(record, x, extend))[None]
    return at.assign(**dict(zip(names, columns, strict=True)))


def best(model: Model, at: pd.DataFrame) -> np.ndarray:
    """The means, and at points of discrete signals the medians. It spares windows their intervals."""
    record, where = locate(record_of(model), at)
    if record.method != "auto" or at.empty:
        return predict(model, at)["mean"].to_numpy()
    is_level = record.support.discrete[where.signal] & (where.lengths == 0)
    found = angles.summarize(prepare(record), where, [0.5] * bool(is_level.any()))
    return np.where(is_level, found[-1], found[0])


def sample(
    model: Model, at: pd.DataFrame | None = None, n_draws: int = 20, *, seed: Any = 0, noise: bool = True
) -> pd.DataFrame:
    """Posterior draws of whole curves, for multiple imputation. Needs an `auto` model.

    Returns the rows of `at` (as for `predict`) once per draw, with the columns `draw` and `value`.
    With `noise`, the values are new measurements; without, the smooth curves beneath them.

    Each draw has shared parameters of its own, which the seed fixes for all subjects. The rest depends on
    the seed and the subject, so calls for different subjects, with one seed, give one valid set of draws.
    """
    record = record_of(model)
    if record.method != "auto":
        raise ValueError(f"Method {record.method!r} has no posterior to draw from; fit with method='auto'.")
    at = queries(record, at)
    if not (isinstance(n_draws, numbers.Integral) and 0 < n_draws <= sizes.MAX_DRAWN / max(len(at), 1)):
        raise ValueError(
            f"n_draws must be a positive whole number, at most {sizes.MAX_DRAWN:,} values in all; "
            f"got {n_draws!r}."
        )
    seed = arguments.seed(seed)
    record, where = locate(record, at)
    values = np.zeros(0)
    if len(at):
        values = angles.draw(prepare(record), where, uncertainty_of(model), n_draws, seed, noise=noise)
    rows = at.iloc[np.tile(np.arange(len(at)), n_draws)].reset_index(drop=True)
    return rows.assign(draw=np.repeat(np.arange(n_draws), len(at)), value=values.ravel())


def latent(model: Model, at: pd.DataFrame | None = None) -> pd.DataFrame:
    """The latent curves theta_i(t): the rows of `at` with the columns `factor_1`, `factor_2`, ...

    `at` has the columns subject and time; by default, every time at which a subject has a reading.
    Past the fitted range the curves hold their edge values.
    """
    record = record_of(model)
    at = grids.times(record.panel._replace(span=None)) if at is None else as_pandas(at)
    require_columns(at, ("subject", "time"), "query table")
    record, where = locate(record, at[["subject", "time"]].assign(signal=record.panel.signals[0]))
    found, subject, time = np.zeros((0, model.rank)), where.subject, where.time
    if len(at) and record.method == "auto":
        found = factors.at_times(record, subject, time)
    elif len(at):
        position = record.frame.standardize(record.panel, record.design).held(subject, time)
        found = curves.evaluate(record.weights, record.frame.basis, subject, position)
    return at.assign(**{f"factor_{r + 1}": curve for r, curve in enumerate(found.T)})


def queries(record: Record, at: pd.DataFrame | None) -> pd.DataFrame:
    """`at` with its defaults filled in."""
    signals = record.panel.signals if record.target is None else record.panel.signals[[record.target]]
    if at is None:
        sizes.check_rows(len(at := grids.times(record.panel)) * len(signals))
        at = at.merge(pd.DataFrame({"signal": signals}), how="cross")
        at = at.sort_values("signal", kind="stable", key=signals.get_indexer, ignore_index=True)
        return at.filter(["subject", "signal", "time", "end"])
    at = as_pandas(at)
    require_columns(at, ("subject", "time"), "query table")
    sizes.check_rows(len(at))
    if "signal" not in at and len(signals) == 1:
        return at.assign(signal=signals[0])
    require_columns(at, ("signal",), "query table")
    return at


def _shares(record: Record, quantiles: Any) -> list[float]:
    shares = (
        list(quantiles) if pd.api.types.is_list_like(quantiles) else [quantiles] * (quantiles is not None)
    )
    if not all(isinstance(share, numbers.Real) and 0 < float(share) < 1 for share in shares):
        raise ValueError(f"quantiles must lie between 0 and 1, as in [0.5]; got {quantiles!r}.")
    if shares and record.method != "auto":
        raise ValueError(
            f"Method {record.method!r} gives only a mean. For quantiles, fit with method='auto'."
        )
    return [float(share) for share in shares]


def locate(record: Record, at: pd.DataFrame) -> tuple[Record, Panel]:
    """The record of the subjects asked for, and the queries in its terms, as they come and with no values."""
    panel = record.panel
    chosen, subject = np.unique(lookup(panel.subjects, at["subject"], "subject"), return_inverse=True)
    time = panel.timeline.encode(arguments.parsed(at["time"]), panel.timeline)[1]
    signal, kinds = lookup(panel.signals, at["signal"], "signal"), record.kinds
    where = Panel(panel.subjects[chosen], panel.signals, panel.timeline, subject, signal, time, 0 * time)
    if "end" in at:
        try:
            where = where._replace(span=np.c_[time, ends_of(at, panel.timeline, time, arguments.parsed)])
        except NotTimes as error:
            if any(kinds.windows):
                raise
            warnings.warn(f"{error} It is left as it is, and the rows are points.", stacklevel=3)
    if kinds.column:
        stated = errors_of(at[kinds.column]) if kinds.column in at else None
        where = where._replace(sd=kinds.errors(where._replace(sd=stated)) * ~kinds.windowed[signal])
    return record.only(chosen), where
