"""Model files of versions 2 and 3, as today's records.

Their parameters are mapped, and nothing is learned. The readings of other processes, which such a file could
hold, are left behind.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from idlfm_jax.auto import sites, streams
from idlfm_jax.auto.problem import encoded, linked, with_first_sites
from idlfm_jax.core.joint import Params
from idlfm_jax.core.joint.link import Link, Sites
from idlfm_jax.options import PARTS
from idlfm_jax.record import Asked, Common, Individual, Joint, Mean, Record
from idlfm_jax.storage import autoregressions, inherited, schema
from idlfm_jax.storage.predictors import PREDICTORS, WARPS
from idlfm_jax.storage.schema import ARRAY, FLAG, NUMBER, TEXT, WHOLE, arrays_named, fields, optional, several
from idlfm_jax.storage.splines import with_solutions
from idlfm_jax.tables import curves, kinds, support
from idlfm_jax.tables.clock import sampling_periods
from idlfm_jax.tables.terms import Terms

_Z90 = 1.645  # the intervals that a calibration's scale keeps as they were
_SHARED = fields(
    SimpleNamespace,
    params=fields(
        SimpleNamespace,
        **arrays_named("loadings own dynamics spread log_noise scaling population individual linked"),
        **arrays_named("factor_levels regression regression_sd"),
    ),
    own=ARRAY,
    terms=fields(Terms, **schema.TERMS),
    activity=fields(lambda usual, steadying: np.array([usual, steadying]), usual=ARRAY, steadying=ARRAY),
    fences=ARRAY,
    limits=ARRAY,
    without=several(TEXT),
    predictors=optional(PREDICTORS),
    common=optional(fields(SimpleNamespace, start=NUMBER, mean=ARRAY, variance=ARRAY)),
    calibration=optional(fields(SimpleNamespace, **arrays_named("sd quantiles extra"))),
    support=optional(schema.SUPPORT),
    kinds=optional(schema.KINDS),
    n_fitted=optional(WHOLE),
    visit_limit=optional(WHOLE),
    reach=optional(NUMBER),
    prior=schema.function("prior"),
    given=FLAG,
)


def read(stored: dict, arrays: schema.Arrays) -> Record:
    """The record of a header's `record`."""
    known = {key: schema.RAGGED.read(name, arrays) for key, name in stored["individuals"].items()}
    common = fields(dict, **schema.EVERY_VERSION).read(stored, arrays)
    record = Record(**common, shared=None, individuals=tuple(map(Individual, known.pop("weights"))))  # type: ignore[arg-type]
    if record.method != "auto":
        return record._replace(shared=schema.PENALIZED.read(stored["shared"], arrays))
    old = _SHARED.read(stored["shared"], arrays)
    if not old.visit_limit:
        old.params.dynamics = autoregressions.partials(old.params.dynamics)
    known.pop("prior_weights")  # the weights are all that they led to
    link = WARPS.read(stored["frame"]["warps"], arrays)
    if stored["shared"].get("pooled"):
        link = _rounded(link)
        old.predictors = old.predictors and old.predictors._replace(warps=_rounded(old.predictors.warps))
    record = migrated(record, old, link, known)
    return record if old.visit_limit else with_solutions(record, old)


def migrated(record: Record, old: Any, link: Link, known: dict[str, list]) -> Record:
    """A record with the `old` shared parts, and with what is `known` of each subject under version 3's keys.

    The old dynamics are partial autocorrelations, unless they are those of visits.
    """
    n_signals, stated = len(old.params.loadings), old.kinds or kinds.plain(len(record.panel.signals))
    without = tuple(part for part in PARTS if part.replace("correction", "calibration") in old.without)
    arrays = old.params.regression, old.activity, old.params.scaling, old.limits, old.fences
    context = inherited.Context(old.predictors, *arrays, weighs=old.reach is not None)
    shared = Joint(
        *(None, link, old.own, record.frame.splines.spacing, 1, None, context),  # type: ignore[arg-type]
        *(old.support or support.unlimited(n_signals), stated, Asked(without)),
        common=old.common and _common(old.common, record),
        correction=_calibration(old, record),
        n_fitted=old.n_fitted,
        prior=old.prior,
        given=bool(old.given),
    )
    problem = with_first_sites(linked(record := record._replace(shared=shared), *encoded(record)))
    panel, params = problem.panel, _params(record, old, problem.panel)

    # Of the mean's error, only the intercepts' can be told without solving it again.
    coefficients = old.params.population.reshape(n_signals, -1)
    root = np.zeros((n_signals, old.params.population[0].size, 1))
    between = (params.levels[:, :1] ** 2).sum(1) + (params.level_loadings[:, :1] ** 2).sum((1, 2))
    within = np.exp(2 * params.log_noise) / panel.signal_sums().clip(1)
    root[:, 0, 0] = np.sqrt(between / len(panel.subjects) + within)
    record = record.sharing(
        params=params, n_slots=streams.best_slots(panel), mean=Mean(old.terms, coefficients, root)
    )

    problem = problem._replace(sites=Sites(*(problem.inexact * x for x in problem.sites)))
    (shift, extra), firsts = problem.sites, np.searchsorted(panel.subject, range(len(panel.subjects)))
    if stored := [x for x in known.pop("sites", []) if x is not None]:
        shift[problem.inexact], extra[problem.inexact] = np.hstack(stored)
    for first, misfits in zip(firsts, known.pop("misfits", []), strict=False):
        if misfits is not None:
            extra[first + misfits[0].astype(int)] = misfits[1]
    individuals = []
    for i, one in enumerate(sites.individuals(problem)):
        mine = {key: column[i] for key, column in known.items() if column[i] is not None}
        individuals.append(Individual(record.individuals[i].weights, one.sites, mine or None))
    return record._replace(individuals=tuple(individuals))


def _rounded(link: Link) -> Link:
    """To a hundredth of its unit or finer. Its origin was a low reading, and perhaps another process's."""
    grain = 10 ** np.floor(np.log10(link.unit) - 2)
    return link._replace(
        origin=np.round(link.origin / grain) * grain, unit=np.round(link.unit / grain) * grain
    )


def _params(record: Record, old: Any, panel: Any) -> Params:
    params, (spacing, degree, _) = old.params, record.frame.splines
    (n_signals, rank), noise = params.loadings.shape, np.exp(2 * params.log_noise)
    if old.visit_limit:
        dynamics, sds = autoregressions.of_visits(params.dynamics), params.spread
    else:
        # Each curve is matched at the precision with which the readings show it.
        steps = np.nan_to_num(sampling_periods(panel, 0.5) / spacing, nan=1)
        step = float(steps.min().clip(0.5, 1)) / 2  # queries fall between the readings
        loadings = np.c_[params.loadings, np.eye(n_signals)[:, old.own] * params.own] * params.spread
        precision = (np.minimum(step / steps, 1) / noise @ loadings**2).clip(1, 1e8)
        pairs = zip(params.dynamics, precision, strict=True)
        found = np.array([autoregressions.of_splines(x, degree, step, 1 / y) for x, y in pairs])
        dynamics, sds = found[:, :2], params.spread * np.exp(found[:, 2] / 2)
    return Params(
        loadings=params.loadings,
        leads=0 * params.loadings,
        dynamics=dynamics[:rank],
        spread=sds[:rank],
        own=params.own * sds[rank:],
        own_dynamics=dynamics[rank:],
        intercept=np.zeros(n_signals),
        levels=params.individual,
        level_loadings=params.linked,
        factor_levels=params.factor_levels,
        input_sd=params.regression_sd,
        log_noise=params.log_noise,
    )


def _common(old: Any, record: Record) -> Common:
    """The splines, twice to a knot, as the curves of a single group."""
    splines = record.frame.splines
    position = np.arange(0, old.mean.shape[1] - splines.degree + 0.25, 0.5)
    mean = curves.evaluate([old.mean], splines, np.zeros(len(position), int), position)
    return Common(old.start, splines.spacing / 2, 0, np.stack([mean, 0 * mean], 1)[None], 0 * mean[None])


def _calibration(old: Any, record: Record) -> inherited.Calibration:
    """Its tables of quantiles, as the scales that give the same 90% intervals, and a shape."""
    (spacing, degree, _), ones = record.frame.splines, np.ones((2, len(old.params.loadings)))
    normal = np.tile(inherited.SCORES, (ones.shape[1], 1))
    found = inherited.Calibration(ones, ones, normal, 0 * ones[0], np.zeros(1), 0 * ones[:1].T)
    if common := old.common:
        times = common.start + spacing * (np.arange(common.variance.shape[1]) - (degree - 1) / 2)
        found = found._replace(times=times, common=common.variance)
    if table := old.calibration:
        ends = make_interp_spline(inherited.SCORES, table.quantiles, k=1, axis=2)([-_Z90, _Z90])
        size = np.diff(ends) / (2 * _Z90)
        shape = table.quantiles.sum(0) / size.sum(0)
        found = found._replace(sd=table.sd, size=size[..., 0], shape=shape, extra=table.extra)
    return found
