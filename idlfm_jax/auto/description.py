"""What the correction's networks see of a query: the Gaussian prediction, and the readings around it."""

import numpy as np

from idlfm_jax.auto.filtering import Smoothed
from idlfm_jax.auto.problem import Problem
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.series import Series, lined_up

_FEW_SIGNALS = 8  # of so many, each is also described at lags and over longer spans
_LAGS, _SPANS = (-2, -1, 1, 2), (-24, -6, 6, 24)  # in sampling periods
_NEARBY = 2**40, 16, 3  # readings on either side, over which a series' restlessness is taken
_COMPARABLE = 10  # times the usual left-out sd, up to which a query's errors scale with those
RESTLESS = [0, 3, 4]  # where those stand among the features, around the first cycle's phase


def describe(problem: Problem, at: Panel, found: Smoothed, signals: np.ndarray) -> np.ndarray:
    """The (query, feature) matrix, of order one, given what was `found` at the readings and the queries.

    The `RESTLESS` features are logs of how much larger the series' left-out errors are than the model has
    them, and the last is one more than the log of the query's sd.
    """
    shared, n_read, heeded = problem.shared, len(problem.raw), problem.heeded
    sds = np.sqrt(found.variance + found.noise)
    errors = ((problem.panel.value - found.mean[:n_read]) / sds[:n_read]).clip(-10, 10)[heeded]
    panel, mean, sd = problem.panel.where(heeded), found.mean[n_read:], sds[n_read:]
    subject, place, lined = lined_up(panel, at, shared.period, np.union1d(signals, at.signal))
    series = {j: (one, np.r_[0, 0, errors[one.rows], 0, 0]) for j, one in lined.items()}

    own, beside = np.zeros((14, len(sd))), np.zeros((2, len(sd)))
    for j in np.unique(at.signal):
        rows = at.signal == j
        mine = (x[rows] for x in (subject, place, mean, sd))
        own[:, rows], beside[:, rows] = _of_own_signal(*series[j], *mine)
    # Errors that are on a far smaller scale, as beside an exact twin, say little of the query's.
    usual = panel.sums(sds[:n_read][heeded]) / panel.sums().clip(1)
    own[: len(_NEARBY)] *= np.minimum(_COMPARABLE * usual[at.subject, at.signal] / sd, 1)
    terms = shared.mean.terms.at(at.time, shared.context.elapsed(problem, at.subject, at.time))
    phase = [*terms.T[shared.mean.terms.waves], 0 * sd, 0 * sd][:2]
    columns = [own[0], *phase, *own[1:], mean, found.variance[n_read:] / sd**2, terms[:, 1].clip(-1, 1)]
    for j in signals:
        columns += _of_any_signal(*series[j], subject, place, beside, detailed=len(signals) <= _FEW_SIGNALS)
    return np.stack([*columns, np.log(sd) + 1], axis=1, dtype=np.float32).clip(-6, 6)


def _of_own_signal(
    series: Series,
    errors: np.ndarray,
    subject: np.ndarray,
    place: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
) -> tuple[list[np.ndarray], np.ndarray]:
    """Its neighbouring readings, how restless it is, and its level. Also the places of the nearest two."""
    after, level, count = series.after(place), series.levels[subject], series.counts[subject]
    near = after + np.array([-1, 0, -2, 1])[:, None]
    exists = series.subject[near] == subject
    departures = exists * (series.value[near] + level - mean) / sd
    distances = np.where(exists, np.log1p(abs(series.place[near] - place)), 6)[:2] / 2 - 1
    # A standard normal error has a mean size of 0.8.
    first, sums = 2 + np.cumsum(series.counts)[subject] - count, np.r_[0, np.cumsum(abs(errors) / 0.8 - 1)]
    reach = np.array(_NEARBY)[:, None]
    start, stop = np.maximum(after - reach, first), np.minimum(after + reach, first + count)
    restless = np.log1p((sums[stop] - sums[start]) / (stop - start + 2))
    columns = [*restless, *departures, *distances, *(exists * errors[near])[:2]]
    columns += [level, mean - level, np.log1p(count) / 3 - 1]
    return columns, np.where(exists, series.place[near], place)[:2]


def _of_any_signal(
    series: Series,
    errors: np.ndarray,
    subject: np.ndarray,
    place: np.ndarray,
    beside: np.ndarray,
    *,
    detailed: bool,
) -> list[np.ndarray]:
    """Its value at the query, and how that differs from its values where the query's own signal was read."""
    near, say = series.nearest(place)
    is_read = abs(series.place[near] - place) < 0.5
    places = np.array([place, *beside, *(place + lag for lag in _LAGS * detailed)])
    now, before, later, *lagged = say * series.between(subject, places)
    columns = [now, is_read * errors[near], is_read - 0.5, now - (before + later) / 2]
    if detailed:
        columns += list(say * series._replace(value=errors).between(subject, places[3:]))
        sums, here = np.r_[0, np.cumsum(series.value)], series.after(place)
        ends = series.after(place + np.array(_SPANS)[:, None])
        averages = (sums[ends] - sums[here]) / (abs(ends - here) + 1)
        columns += [*(lagged - now), say - 0.5, before - later, series.levels[subject], *averages]
    return columns
