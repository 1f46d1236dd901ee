"""`fit` and `fold_in`: from a table to a model."""

import warnings
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from idlfm_jax.api import arguments
from idlfm_jax.api.model import Model, record_of
from idlfm_jax.auto import common, sites, uncertainty, unruly
from idlfm_jax.auto import estimate as auto
from idlfm_jax.auto import windows as windowing
from idlfm_jax.auto.problem import prepare
from idlfm_jax.auto.start import resumed, starts
from idlfm_jax.options import Options
from idlfm_jax.paper import estimate as paper
from idlfm_jax.record import Joint, Record
from idlfm_jax.runtime import processes
from idlfm_jax.runtime import progress as reporting
from idlfm_jax.tables import kinds, outliers, sizes
from idlfm_jax.tables.covariates import design, learn_terms, rows_of, warn_of_missing
from idlfm_jax.tables.foreign import as_pandas, limits_of
from idlfm_jax.tables.panel import Panel, lookup, merge, relabel, shuffled

if TYPE_CHECKING:
    import jax
    import optax

_KEPT_FROM_INIT = """rank basis knots length_scale n_basis degree time_range standardize transform
without bounds discrete windows sd circular periods"""


def fit(
    data: pd.DataFrame | np.ndarray,
    *,
    times: Any = None,
    target: Any = None,
    method: str | None = None,
    covariates: pd.DataFrame | None = None,
    rank: int | None = None,
    basis: str | Callable | None = None,
    knots: Any = None,
    length_scale: Any = None,
    n_basis: int | None = None,
    degree: int | None = None,
    time_range: tuple | None = None,
    standardize: bool | None = None,
    transform: bool | None = None,
    penalty: float | None = None,
    penalty_kind: str | Callable | None = None,
    loss: Callable | None = None,
    prior: Callable | None = None,
    step_size: float | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    alternate: bool | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    seed: "int | jax.Array" = 0,
    without: Collection[str] | str | None = None,
    bounds: Mapping[Any, tuple[float | None, float | None]] | None = None,
    discrete: Collection | None = None,
    windows: Mapping[Any, str] | None = None,
    sd: str | None = None,
    circular: Mapping[Any, float] | None = None,
    periods: Collection | None = None,
    init: Model | None = None,
    progress: bool | None = None,
) -> Model:
    """Fit y_ij(t) = f_j' W_i B(t) + noise. Whatever is left out is chosen from the data.

    >>> import idlfm_jax as idlfm
    >>> data = idlfm.simulate("1.3", n_subjects=4, n_times=100)
    >>> idlfm.fit(data.train, method="als", rank=3, penalty=1.0, n_basis=30).weights.shape
    (4, 3, 30)

    Args:
        data: A long table (subject, signal, time, value), or an array (subject, signal, time).
            NaN marks a missing value. The data is never changed.
        times: The times of an array's last axis; by default 0, 1, 2, ...
        target: The signal that matters most. Choices are made to serve it.
        method: "auto" (the default: a learned prior, with intervals), "als" (the paper's loss,
            solved exactly) or "agd" (the paper's Algorithm 1).
        covariates: Baseline covariates, one row per subject, indexed by subject or with a
            subject column. Each signal's level depends on them, and for "auto" its curve's shape.
            One that is missing counts as the other subjects' average, with a warning.
        rank: The number of factors, R.
        basis: B(t) for "als" and "agd": "splines" (the default), "fourier", "kernel" (Gaussian ones), or a
            function from n times, of the table's kind, to an (n, M) array.
        knots: For "als" and "agd", uneven knots: a list of times, or "quantiles" of the readings' times.
        length_scale: The sd of the kernels: a number, or for datetimes a length such as "2h".
        n_basis: The number of splines or other functions, M, over `time_range` or else over the longest
            record. "auto" needs none to fit, so there it says how finely `weights` shows the factors.
        degree: The degree of the splines: by default 3. For "auto" it is 2, and is also the order of
            each curve's dynamics.
        time_range: (start, stop) of one basis for all subjects. By default each has its own.
        standardize: Whether to centre and scale each subject's signals. Undone on output. "auto"
            has subjects' levels in its model, and fits the same either way.
        transform: Whether "auto" takes the skew out of skewed signals, and stretches short tails.
            Left out, it learns how far to do both for each signal. Undone on output.
        penalty: The weight lambda of the penalty, for "als" and "agd".
        penalty_kind: The penalty on W: "ridge" (the default), "derivative", and for "agd" also
            "total_variation", "fused_lasso" (across subjects) or a function from the (subject, rank, basis)
            weights to a number.
        loss: For "agd", a JAX function f(fitted, value) that gives a number for each reading, in place of
            the squared error. Both are standardized unless standardize=False.
        prior: For "auto", the log prior as a JAX function of `joint.Params`, in place of `joint.log_prior`.
        step_size: The step alpha of "agd". By default it follows the curvature, and with a `loss`, L-BFGS
            finds the steps.
        optimizer: An optax optimizer for "agd", in place of plain gradient descent.
        alternate: Whether "agd" takes W's gradient at the new F, as in the paper's text, rather
            than at the old, as in its Algorithm 1.
        tol: Stop when the loss changes by less than this share; for "auto", by less than this
            per reading.
        max_iter: The most iterations; for "auto", the most rounds in each run of learning.
        seed: A whole number or a JAX key. It fixes every random choice.
        without: Parts that "auto" must do without: any of "population", "cycles", "levels",
            "slopes", "regression", "factors", "leads", "own" and "correction".
        bounds: For "auto", (low, high) by signal, with None for an open end. A reading at a bound
            stands for anything beyond it, as at a ceiling or a detection limit. Signals that are not
            named get the bounds that their readings clearly show, or that `read` found marked, as in <5,
            unless the mapping is empty.
        discrete: For "auto", the signals that take only certain values: ratings, counts, yes or no.
            Left out, they are inferred. `Model.bounds` and `Model.discrete` report both.
        windows: For "auto", the signals that are not read at points. A "mean" or a "total" is over the
            window from `time` to the table's column `end`. A "running" total, such as an odometer's, adds up.
        sd: For "auto", the table's column with each reading's stated error, as a standard deviation.
        circular: For "auto", the signals that are angles, each with its full turn, such as 360.
        periods: For "auto", the lengths of the cycles, such as ["1d", "7d"], or numbers for numeric times.
            Left out, they are a day, and a week where records of datetimes are long enough.
        init: A model to continue from. Its rank, basis, scaling, covariates and kinds of reading are kept.
        progress: Whether to show progress on stderr. By default, in a terminal or a notebook
            once a fit takes five seconds.
    """
    start = None if init is None else record_of(init)
    method = (start.method if start else "auto") if method is None else method
    options = arguments.options(locals()).checked()
    if options.method == "agd" and processes.count() > 1:
        raise ValueError("method 'agd' runs in one process; use 'als' or 'auto' with jax.distributed.")
    like, stated = (start.panel, (init.windows, init.sd)) if start and init else (None, (windows, sd))
    panel, covariates = arguments.readings(data, times, like, *stated), as_pandas(covariates)
    sizes.check_table(panel, options.method)
    warn_of_missing(covariates, panel.subjects)
    options = options._replace(limits=processes.merged(limits_of(data))).in_units(panel.timeline)
    if start:
        # A continued fit keeps its terms, so the covariates travel as rows of the design.
        covariates = pd.DataFrame(_design(start, covariates, panel), panel.subjects)
    pooled = processes.pool(panel, covariates)
    code = start.target if start and target is None else target_code(pooled.subsample, target)
    if start:
        _check_continuation(start, options, code)
    _warn_of_empty(pooled.subsample)
    with reporting.showing(progress):
        return Model(estimate(pooled, code, options, start))


def estimate(
    pooled: processes.Pooled, target: int | None, options: Options, start: Record | None = None
) -> Record:
    """Make every choice from the subsample, and then solve for this process's subjects."""
    panel, subsample, covariates, share = pooled
    is_whole = subsample is panel
    # Learning depends on the subjects' order, and all processes must have the same.
    if options.method == "auto":
        subsample = relabel(subsample, shuffled(subsample.subjects), subsample.signals)
    if start:
        terms = start.terms
        rows = [rows_of(covariates, part.subjects).to_numpy(float) for part in (panel, subsample)]
    else:
        terms = learn_terms(covariates)
        rows = [design(terms, covariates, part.subjects) for part in (panel, subsample)]
    if options.method != "auto":
        outliers.warn(panel, outliers.wild(panel, outliers.fences(subsample)), "are fitted as they are")
        if start:
            frame = start.frame
        else:
            frame, options = paper.choose(subsample, rows[1], target, options, share)
        return paper.fit(panel, rows[0], target, frame, options, start)._replace(terms=terms)
    if start:
        problem = resumed(start, subsample, rows[1], options)
    else:
        (problem,) = starts(subsample, rows[1], target, [options])
    check_readings(problem.record, panel)
    problem = auto.corrected(auto.learned([problem], [options], resumed=start is not None)[0], options.seed)
    if problem.shared.prior or processes.count() > 1:  # a file holds neither code nor others' readings
        problem = problem.sharing(uncertainty=uncertainty.of_problem(problem, problem.shared.prior))
    record = problem.record.sharing(n_fitted=len(panel.subjects))
    record = record._replace(panel=panel, design=rows[0], terms=terms)
    if not is_whole:
        windowing.check(record.kinds.encode(panel), record.period)
        record = common.for_own_subjects(record)
        problem = sites.settled(prepare(record))
    unruly.warn(problem, np.ones(len(panel.subjects), bool))
    individuals = dict(zip(problem.panel.subjects, sites.individuals(problem), strict=True))
    return record._replace(individuals=tuple(individuals[label] for label in panel.subjects))


def fold_in(
    model: Model,
    data: pd.DataFrame | np.ndarray,
    *,
    times: Any = None,
    covariates: pd.DataFrame | None = None,
    replace: bool = False,
) -> Model:
    """A model with new subjects or new readings added. What subjects share stays as it is.

    Only the subjects in `data` are solved again, from all their readings, old and new. `loss` and
    `history` remain those of the original fit. New subjects need `covariates` if the fit had them.

    A reading of a signal at a time that already has one is a repeat, and both count. With `replace` it is
    a correction, and only the last is kept.
    """
    record = record_of(model)
    new = arguments.readings(data, times, record.panel, model.windows, model.sd)
    panel = merge(record.panel, new, replace=replace)
    sizes.check_table(panel, record.method)
    baseline = _design(record, as_pandas(covariates), panel)
    warn_of_missing(as_pandas(covariates), new.subjects[~new.subjects.isin(record.panel.subjects)])
    changed = np.sort(panel.subjects.get_indexer(new.subjects))
    if isinstance(record.shared, Joint):
        check_readings(record, new)
    fresh = solved(record, panel.only(changed), baseline[changed]).individuals
    everyone = dict(enumerate(record.individuals)) | dict(zip(changed, fresh, strict=True))
    individuals = tuple(everyone[i] for i in range(len(everyone)))
    grown = record._replace(panel=panel, design=baseline, individuals=individuals)
    if record.method == "auto":
        chosen = np.union1d(changed, np.arange(min(len(individuals), unruly.PEERS)))
        unruly.warn(prepare(grown.only(chosen)), np.isin(chosen, changed))
    return Model(grown)


def solved(record: Record, panel: Panel, baseline: np.ndarray) -> Record:
    """The record's shared parts with these subjects and readings in place of its own."""
    record = record._replace(panel=panel, design=baseline, individuals=())
    if record.method != "auto":
        return record._replace(individuals=paper.individuals(record))
    windowing.check(record.kinds.encode(panel), record.period)
    return record._replace(individuals=sites.individuals(sites.settled(prepare(record))))


def target_code(panel: Panel, target: Any) -> int | None:
    """The target's position among the signals."""
    if target is None:
        return None
    code = int(lookup(panel.signals, [target], "target signal")[0])
    if not panel.signal_sums()[code]:
        raise ValueError(f"The target {target!r} has no readings.")
    return code


def _design(record: Record, covariates: pd.DataFrame | None, panel: Panel) -> np.ndarray:
    """The record's covariates for the subjects it knows, and `covariates` for the others."""
    if covariates is not None and not record.terms:
        raise ValueError("This model was fitted without covariates; fit a new one to use them.")
    known = record.panel.subjects.get_indexer(panel.subjects)
    rows = record.design[known]
    rows[known < 0] = design(record.terms, covariates, panel.subjects[known < 0])
    return rows


def check_readings(record: Record, panel: Panel) -> None:
    """Refuse or name the readings that an `auto` model's signals should not have."""
    kinds.warn_of_restarts(panel, record.kinds)
    record.support.check(record.kinds.encode(panel))


def _check_continuation(start: Record, options: Options, target: int | None) -> None:
    if (start.method == "auto") != (options.method == "auto"):
        raise ValueError(f"method {options.method!r} cannot continue a model fitted by {start.method!r}.")
    if target != start.target:
        raise ValueError("A fit that continues from init keeps that model's target.")
    for name in _KEPT_FROM_INIT.split():
        if getattr(options, name) is not None:
            raise ValueError(f"{name} comes from the model in init; leave it out.")


def _warn_of_empty(panel: Panel) -> None:
    empty = panel.signal_sums() == 0
    if empty.any():
        message = f"No readings of {panel.signals[empty].tolist()}: predictions for them are placeholders."
        warnings.warn(message, stacklevel=3)
