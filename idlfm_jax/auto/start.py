"""The model that learning starts from: its link, its clocks, its columns and a guess at its parameters."""

from typing import Any

import numpy as np

from idlfm_jax.auto import levels, mean, streams, windows
from idlfm_jax.auto.context import Companions
from idlfm_jax.auto.guess import MANY_SIGNALS, guess
from idlfm_jax.auto.problem import Problem, prepare
from idlfm_jax.core.joint.link import LEEWAY, OUTLYING, Link, bend, unbend
from idlfm_jax.options import Options
from idlfm_jax.record import Asked, Joint, Mean, Record
from idlfm_jax.runtime import batching
from idlfm_jax.spacing import lay_knots
from idlfm_jax.tables import clock, kinds, outliers, scales
from idlfm_jax.tables import support as supports
from idlfm_jax.tables.frame import Frame
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.quantiles import quantile
from idlfm_jax.tables.repeats import averaged
from idlfm_jax.tables.support import Support
from idlfm_jax.tables.terms import Terms, cycles

_POWERS = np.array([1.0, 0.5, 0.0])  # of which learning starts from one
_BENDS, _MARGIN = 8, 1 / 3  # as in `Terms`: three waves in a record. Finer detail is for the common curves


def starts(
    readings: Panel, design: np.ndarray, target: int | None, candidates: list[Options]
) -> list[Problem]:
    """Models with every part that the options allow. Those may differ in their ranks and seeds."""
    options = candidates[0]
    stated = kinds.learn(readings, options.windows, options.circular, options.sd)
    panel = stated.encode(readings)
    if not len(panel.time):
        raise ValueError(
            "A running total takes two readings of one subject, of which the second is no lower."
        )
    wild = outliers.wild(panel, outliers.fences(panel))
    whole, panel = panel, panel.where(~wild)
    support = supports.learn(panel, options.bounds, options.discrete, options.limits, stated)
    panel = support.encode(averaged(panel))[0]
    link = _link(panel, support, support.discrete | stated.linear | (options.transform is False))
    panel = panel._replace(value=link.scores(panel.signal, panel.value))

    n_signals = len(panel.signals)
    period = max(clock.base_period(panel, target), stated.length.max() / windows.MOST_CELLS)
    windows.check(whole, period)
    whole = support.encode(whole)[0]
    tall = outliers.echoed(whole._replace(value=link.scores(whole.signal, whole.value)), period)
    link = link._replace(leeway=link.leeway + (2 * tall / OUTLYING) ** 2)
    rule, clocks, splines = lay_knots(panel, target, options)
    batching.check_size(splines.sizes(clocks.spans), 32, 16)
    asked = _asked(readings, options)
    terms = _terms(panel, clocks, period, asked)
    n_columns = (1 + design.shape[1]) * terms.size
    n_blocks, size = mean.blocks(n_signals, n_columns)
    nothing = Mean(terms, np.zeros((n_signals, n_columns)), np.zeros((n_blocks, size * n_columns, 0)))

    later: Any = None  # these are guessed from the prepared readings, as the companions are
    alone = Companions(np.zeros(0, int), np.zeros(0))
    parts = later, link, later, period, streams.best_slots(panel), nothing, alone, support, stated
    shared = Joint(*parts, asked, prior=options.prior)
    frame = Frame(rule, splines, scales.unscaled(n_signals, design.shape[1]))
    problem = prepare(Record("auto", readings, design, target, frame, shared, (), np.zeros(0), ""))
    if n_signals > MANY_SIGNALS and options.has("levels"):
        problem = levels.learned(problem)
    guesses = (guess(problem, candidate) for candidate in candidates)
    return [problem.sharing(params=params, own=own, context=context) for params, own, context in guesses]


def resumed(init: Record, readings: Panel, design: np.ndarray, options: Options) -> Problem:
    """A fitted model with other readings, to learn on from."""
    windows.check(init.kinds.encode(readings), init.period)
    record = init._replace(panel=readings, design=design, individuals=())
    prior = options.prior or init.joint.prior
    return prepare(record.sharing(prior=prior, given=False, correction=None, uncertainty=None))


def options_of(record: Record) -> Options:
    """With which the record's model would be fitted again, to the same signals."""
    (signals, timeline), rule, asked = record.panel[1:3], record.frame.clock, record.joint.asked
    support, stated = record.support, record.kinds

    def by_signal(values: Any, chosen: Any) -> dict:
        return {label: x for label, x, is_chosen in zip(signals, values, chosen, strict=False) if is_chosen}

    ends = None if rule.fixed_span is None else rule.origin + np.array([0, rule.fixed_span])
    return Options(
        **{
            name: getattr(asked, name) for name in ("without", "rank", "transform", "tol", "max_iter", "seed")
        },
        degree=record.frame.splines.degree,
        time_range=None if ends is None else tuple(timeline.decode(ends)),
        bounds=by_signal(support.bounds.T, support.stated) or None,
        discrete=list(by_signal(signals, support.discrete)) if asked.discrete else None,
        windows=by_signal(stated.windows, stated.windows),
        sd=stated.column,
        circular=by_signal(stated.turn, stated.turn),
        periods=None if asked.periods is None else list(timeline.lengths(asked.periods)),
        prior=record.joint.prior,
        limits=None if asked.limits is None else dict(zip(signals, asked.limits, strict=True)),
    )


def _asked(panel: Panel, options: Options) -> Asked:
    limits = np.array([(options.limits or {}).get(label, (None, None)) for label in panel.signals], float)
    chosen = options.rank, options.transform, options.tol, options.max_iter, options.seed
    return Asked(
        options.left_out, *chosen, options.cycles(panel.timeline), options.discrete is not None, limits
    )


def _terms(panel: Panel, clocks: clock.Clocks, period: float, asked: Asked) -> Terms:
    """The functions of time in the mean."""
    present = panel.sums().any(1)
    entry, stop = clocks.entry[present], clocks.stop[np.diff(clocks.subject, append=-1) != 0][present]
    periods, has_curve = np.zeros(0), "population" not in asked.without
    if "cycles" not in asked.without:
        periods = cycles(panel, period, quantile(stop - entry, 0.5), asked.periods)
    calendar = None
    if has_curve and np.ptp(entry) > period:
        start = quantile(entry, 0.01)
        calendar = np.array([start, max(quantile(stop, 0.99) - start, period)])
    span = max(quantile(stop - entry, 0.99), period)
    return Terms(span, periods, panel.timeline.zone, _BENDS * has_curve, calendar, _MARGIN)


def _link(panel: Panel, support: Support, linear: np.ndarray) -> Link:
    """For each signal that is clearly skewed to the right, the power that evens it out best.

    The z-scores have zero mean and unit variance. That is of the values behind the readings, of which those
    at a bound say little, so together they count as one at most.
    """
    # A mean of the lowest few, so that what subjects share holds nobody's reading.
    lowest = np.array(
        [np.sort(x)[: 3 + len(x) // 500].mean() if len(x) else 0 for x in panel.by_signal(panel.value)]
    )
    count, sums = np.maximum(panel.signal_sums(), 1), panel.signal_sums(panel.value - lowest[panel.signal])
    reach = np.where(sums > 0, sums / count, 1e-4 * np.where(lowest == 0, 1, abs(lowest)))
    unit = np.clip(lowest, reach / 20, reach / 3)
    x = (panel.value - lowest[panel.signal]) / unit[panel.signal]
    skews = np.array([_moments(panel, bend(x, power), np.ones(len(x)))[2] for power in _POWERS[:, None]])
    skewed = skews[0] > 0.5 + np.sqrt(6 / count)  # by more than its standard error
    power = np.where(skewed & ~linear, _POWERS[abs(skews).argmin(0)], 1)
    weight = np.where(support.piled(panel).any(0), 1 / count[panel.signal], 1)
    centre, sd, _ = _moments(panel, bend(x, power[panel.signal]), weight)
    pivot = unbend(centre, power)
    sd = np.where(sd > 1e-12 * abs(centre + lowest / unit), sd / support.shown(panel), 1)
    spread, ones = sd * (1 + abs(pivot)) ** (1 - power), np.ones(len(sd))
    link = Link(power, lowest, unit, pivot, spread, LEEWAY * ones, ones, ones)
    # Tails are stretched to somewhat beyond all readings. A whole number gives none of them away.
    farthest = [x.max(initial=0) for x in panel.by_signal(abs(link.scores(panel.signal, panel.value)))]
    return link._replace(reach=np.ceil(np.array(farthest) + 0.25))


def _moments(
    panel: Panel, value: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each signal's mean, sd and skewness."""
    count = np.maximum(panel.signal_sums(weight), 1e-300)
    centre = panel.signal_sums(weight * value) / count
    centred = value - centre[panel.signal]
    second, third = (panel.signal_sums(weight * centred**2 * x) / count for x in (1, centred))
    return centre, np.sqrt(second), third / np.where(second > 0, second, 1) ** 1.5
