"""The model that learning starts from: its frame, its parts, and how fast each may move."""

import numpy as np

from idlfm_jax import tuning
from idlfm_jax.auto.guess import guess
from idlfm_jax.auto.problem import State
from idlfm_jax.auto.shapes import Shape
from idlfm_jax.core import joint
from idlfm_jax.options import Options
from idlfm_jax.paper.spacing import lay_knots
from idlfm_jax.record import Joint, Record
from idlfm_jax.tables import activity, clock, grids, kinds, outliers, predictors, warps
from idlfm_jax.tables import support as supports
from idlfm_jax.tables.frame import Frame
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.quantiles import quantile
from idlfm_jax.tables.repeats import averaged
from idlfm_jax.tables.scales import ScaleRule
from idlfm_jax.tables.support import Support
from idlfm_jax.tables.terms import Terms, days, harmonics, weeks
from idlfm_jax.tables.visits import lag_counts


def starts(
    readings: Panel, design: np.ndarray, target: int | None, candidates: list[Options]
) -> list[Record]:
    """Models with every part that the options allow. Those may differ in their ranks and seeds."""
    options = candidates[0]
    stated = kinds.learn(readings, options.windows, options.circular, options.sd)
    panel = stated.encode(readings)
    if not len(panel.time):
        raise ValueError(
            "A running total takes two readings of one subject, of which the second is no lower."
        )
    fences = outliers.fences(panel)
    support = supports.learn(panel, fences, options.bounds, options.discrete, options.limits, stated)
    panel = support.encode(averaged(panel.where(~outliers.wild(panel, fences))))[0]
    # In the covariance form a window would cost as much as a reading at each of its knots.
    visits = options.n_basis is None and not panel.lengths.any() and _suits_visits(panel, target)
    rule, clocks, splines = lay_knots(panel, target, options, visits=visits)
    plain = support.discrete | stated.linear | (options.transform is False)
    transforms = warps.unskewing(panel)
    transforms = transforms._replace(power=np.where(plain, 1, transforms.power))
    frame = Frame(rule, splines, transforms, _scaling(panel, transforms, support, design.shape[1]))
    standardized = frame.standardize(panel, design, clocks)

    usual_span = quantile(clocks.spans, 0.5)
    periods, own_periods = _periods(panel, splines.spacing, usual_span, options)
    span = max(quantile(clocks.spans, 0.99), splines.spacing)
    terms = Terms(span, periods, panel.timeline.zone, tuning.BENDS * options.has("population"))
    usual = activity.learn(panel, standardized.points.value)
    spec = None
    if target is not None and options.has("regression"):
        repeated = len(panel.subjects) > 1 and usual_span >= 3 * own_periods.max(initial=0)
        cycles = own_periods if repeated else own_periods[:0]
        spec = predictors.choose(panel, design, target, transforms, splines.spacing, cycles)

    def start(candidate: Options) -> Record:
        params, own = guess(panel, design, standardized, terms, usual.usual, candidate, visits=visits)
        shared = Joint(
            params=params._replace(regression=np.zeros(spec.size if spec else 0)),
            own=own,
            group=len(panel.signals) if visits else tuning.GROUP,
            terms=terms,
            activity=usual,
            bursty=np.zeros(params.loadings.shape[1], bool),
            fences=fences,
            limits=np.zeros(fences.shape),
            horizon=tuning.HORIZON,
            without=options.left_out,
            predictors=spec,
            support=support,
            visit_limit=tuning.VISIT_LIMIT if visits else None,
            kinds=stated,
            reach=tuning.REACH,
            prior=options.prior,
        )
        return Record("auto", readings, design, target, frame, shared, (), np.zeros(0), "")

    return list(map(start, candidates))


def resumed(init: Record, readings: Panel, design: np.ndarray, options: Options) -> Record:
    """A fitted model with other readings, to learn on from."""
    record = init._replace(panel=readings, design=design, individuals=())
    fences, prior = outliers.fences(init.kinds.encode(readings)), options.prior or init.joint.prior
    return record.sharing(fences=fences, reach=tuning.REACH, prior=prior, given=False)


def step_sizes(record: Record, state: State, options: Options) -> tuple[joint.Params, np.ndarray]:
    """How far each parameter and power may move in a step at rate 1. Zero holds it still."""
    params, terms, rough = state.params, record.joint.terms, np.minimum(record.joint.activity.usual, 1) / 2
    per_term = np.tile(np.sqrt(rough)[:, None] / 3, terms.size)
    per_term[:, terms.waves], per_term[:, 0] = rough[:, None], 0.3
    population = np.repeat(per_term[:, None] / 2, params.population.shape[1], axis=1)
    population[..., 1] *= options.has("population")
    individual = per_term[:, : params.individual.shape[1]] * (params.individual != 0)
    sizes = params._replace(
        loadings=rough[:, None] * params.loadings.any(0),
        own=rough[state.own],
        dynamics=np.full(params.dynamics.shape, 4.0),
        spread=0.02 * (params.spread != 1),
        log_noise=np.full(len(rough), 1.5),
        scaling=np.tile(0.5 * options.has("scales") * ~record.support.discrete, (2, 1)),
        population=population,
        individual=individual,
        linked=individual[..., None] * (params.linked != 0),
        regression=0.1 * (params.regression != 0),
        factor_levels=0.3 * (params.factor_levels != 0),
    )
    return sizes, 0.5 * (options.transform is None) * ~(record.support.discrete | record.kinds.linear)


def _periods(panel: Panel, spacing: float, span: float, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """Of all the waves, and of those in which the target may differ by subject."""
    if options.periods is not None:
        lengths = np.array([grids.length(x, panel.timeline, "periods") for x in options.periods])
        found = harmonics(lengths, spacing, np.zeros(0))
        return found, found[found <= lengths.min(initial=np.inf)][: tuning.OWN_HARMONICS]
    if not options.has("cycles"):
        return np.zeros(0), np.zeros(0)
    daily = days(panel, spacing, span) / np.arange(1, tuning.HARMONICS + 1)[:, None]
    found = harmonics(weeks(panel, spacing, span), spacing, daily.ravel())
    return found, daily[: tuning.OWN_HARMONICS].ravel()


def _suits_visits(panel: Panel, target: int | None) -> bool:
    """Whether nearly all records can take the covariance form, which is exact in time, at a fair cost."""
    (n_subjects, n_signals), n_points = panel.shape, int(quantile(panel.sums().sum(1), 0.9))
    if n_points > tuning.VISIT_LIMIT:
        return False
    (first, last), short = panel.ends(), panel.where(panel.sums().sum(1)[panel.subject] <= n_points)
    period = clock.base_period(panel, target)
    n_basis = quantile((last.max(1) - first.min(1)).clip(0), 0.9) / period
    n_lags = lag_counts(short.subject, (short.time - first.min(1)[short.subject]) / period, n_subjects).max()
    exact, banded = (
        Shape(1, basis, n_points, 0, lags, lags).seconds(n_signals + tuning.LEAST_RANK, n_signals)
        for basis, lags in [(1, n_lags), (int(n_basis) + 1, 0)]
    )
    return exact < banded


def _scaling(panel: Panel, transforms: warps.Warps, support: Support, n_covariates: int) -> ScaleRule:
    """Give each transformed signal zero mean and unit variance.

    That is the variance of the values behind the readings. Readings at a bound say little of it, so together
    they count as one at most.
    """
    weight = np.where(support.piled(panel).any(0), 1 / np.maximum(panel.signal_sums(), 1)[panel.signal], 1)
    value, count = transforms.apply(panel.signal, panel.value), np.maximum(panel.signal_sums(weight), 1e-300)
    mean = panel.signal_sums(weight * value) / count
    sd = np.sqrt(panel.signal_sums(weight * (value - mean[panel.signal]) ** 2) / count) / support.shown(panel)
    sd = np.where(sd > 1e-14 * abs(mean), sd, transforms.unit)
    return ScaleRule("signal", np.pad(mean[None], ((0, n_covariates), (0, 0))), sd, np.zeros(2 * sd.shape))
