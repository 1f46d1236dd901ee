"""Simple rivals, which see only a subject's own readings of the target."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import solve_banded

from idlfm_jax.tables.panel import Panel, in_order
from idlfm_jax.tables.terms import waves

# In units of the usual spacing, these run from interpolation to a nearly straight line.
_PENALTIES = np.logspace(-3, 9, 25)
_TUNING_SUBJECTS = 200
_RIDGE = 2  # readings that a wave's prior of zero counts as
_LONG_GAP = 4  # in usual spacings


def in_kind(
    method: Callable[[Panel, Panel], np.ndarray], train: Panel, held: Panel, kind: str, turn: float
) -> np.ndarray:
    """A method's guesses for a signal with this `kind` of window, or with a `turn` if it is an angle.

    As for the model, a window stands at its middle, a total is a rate, and an angle is a sine and a cosine.
    A running total is taken about its steady rise.
    """
    train, held = (x._replace(time=x.extent.mean(1)) for x in (train, held))
    train = in_order(train)
    if turn:
        angles = 2 * np.pi * train.value / turn
        sine, cosine = (method(train._replace(value=f(angles)), held) for f in (np.sin, np.cos))
        return np.arctan2(sine, cosine) * turn / (2 * np.pi) % turn
    if kind == "total":
        return held.lengths * method(train._replace(value=train.value / train.lengths), held)
    if kind == "running":
        known, asked = (_each_subject(_steady_rise, train, x) for x in (train, held))
        return asked + method(train._replace(value=train.value - known), held)
    return method(train, held)


def subject_mean(train: Panel, held: Panel) -> np.ndarray:
    """The mean of each subject's readings. Here and below, both panels hold the target alone."""
    return _each_subject(lambda _, values, at: np.full(len(at), values.mean()), train, held)


def linear(train: Panel, held: Panel) -> np.ndarray:
    """Straight lines between readings, level beyond the first and the last."""

    def lines(times: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
        return np.interp(at, *_pooled(times, values)[:2])

    return _each_subject(lines, train, held)


def seasonal(train: Panel, held: Panel, periods: np.ndarray) -> np.ndarray:
    """Waves of these periods, and straight lines through what they leave.

    Far from a reading, those lines fade to their mean as fast as successive readings forget each other.
    """

    def curve(times: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
        times, values, _ = _pooled(times, values)
        known, asked = (waves(x, periods, train.timeline.zone) for x in (times, at))
        x = np.c_[known, (times - times.mean()) / (times.std() or 1)]  # so that a trend bends no wave
        x -= x.mean(0)
        sizes = np.linalg.solve(x.T @ x + _RIDGE * np.eye(x.shape[1]), x.T @ values)[:-1]
        left = values - known @ sizes
        level, left = left.mean(), left - left.mean()
        memory = max(left[1:] @ left[:-1] / (left @ left or 1), 0)
        place = np.searchsorted(times, at) - np.array([[0], [1]])
        distance = abs(at - times[place.clip(0, len(times) - 1)]).min(0)
        fading = memory ** (distance * len(times) / (np.ptp(times) or 1))
        return asked @ sizes + level + fading * np.interp(at, times, left)

    return _each_subject(curve, train, held)


def spline(train: Panel, held: Panel, trial: np.ndarray) -> np.ndarray:
    """A cubic smoothing spline, tuned to predict the readings of `train` that `trial` marks from the rest.

    Tuning on the kind of holes that it will face serves it better than generalized cross-validation,
    which knows nothing of gaps. It picks the penalty, and whether to cross long gaps in a straight line.
    """
    gaps = np.diff(train.time)[np.diff(train.subject) == 0]
    unit = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0
    trial = trial & np.isin(train.subject, np.unique(train.subject[trial])[:_TUNING_SUBJECTS])
    rest, tried = train.where(~trial), train.where(trial)

    def curves(train: Panel, held: Panel, penalty: float) -> np.ndarray:
        return _each_subject(
            lambda t, y, at: smooth((t - t[0]) / unit, y, (at - t[0]) / unit, penalty), train, held
        )

    penalty, bridged = 1.0, 1
    if trial.any():
        errors = np.array([((curves(rest, tried, p).T - tried.value) ** 2).sum(1) for p in _PENALTIES])
        best, bridged = divmod(int(errors.argmin()), 2)
        penalty = _PENALTIES[best]
    return curves(train, held, penalty)[:, bridged]


def smooth(times: np.ndarray, values: np.ndarray, at: np.ndarray, penalty: float) -> np.ndarray:
    """The spline at `at`, in two columns: as it is, and with straight lines across long gaps.

    It is level past the ends, and never leaves the range of the readings.
    """
    from scipy.interpolate import CubicSpline  # slow to import, and the demo does without

    # Nearly repeated times would make the system singular.
    knots, means, counts = _pooled(np.round(times, 2), values)
    if len(knots) < 3:
        return np.tile(np.interp(at, knots, means)[:, None], 2)
    fitted = _reinsch(np.diff(knots), means, 1 / counts, penalty)
    at = at.clip(knots[0], knots[-1])
    cubic = CubicSpline(knots, fitted, bc_type="natural")(at).clip(values.min(), values.max())
    long = np.diff(knots)[np.searchsorted(knots, at).clip(1) - 1] > _LONG_GAP
    straight = np.interp(at, knots, fitted).clip(values.min(), values.max())
    return np.c_[cubic, np.where(long, straight, cubic)]


def _reinsch(gaps: np.ndarray, y: np.ndarray, variance: np.ndarray, penalty: float) -> np.ndarray:
    """The spline at its knots: y - penalty V Q c, where (R + penalty Q'VQ) c = Q'y.

    SciPy's `make_smoothing_spline` gives the same, but loops over the readings in Python.
    """
    left, right, v = 1 / gaps[:-1], 1 / gaps[1:], penalty * variance
    middle, band = -left - right, np.zeros((5, len(left)))
    band[2] = (gaps[:-1] + gaps[1:]) / 3 + left**2 * v[:-2] + middle**2 * v[1:-1] + right**2 * v[2:]
    band[1, 1:] = band[3, :-1] = (
        gaps[1:-1] / 6 + middle[:-1] * left[1:] * v[1:-2] + right[:-1] * middle[1:] * v[2:-1]
    )
    band[0, 2:] = band[4, :-2] = right[:-2] * left[2:] * v[2:-2]
    curvature = solve_banded((2, 2), band, np.diff(np.diff(y) / gaps))
    return y - v * np.diff(np.diff(np.r_[0, curvature, 0]) / gaps, prepend=0, append=0)


def _steady_rise(times: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    return (values[-1] - values[0]) / (np.ptp(times) or 1) * (at - times[0])


def _pooled(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct times, with the mean and the number of the readings at each."""
    distinct, group, counts = np.unique(times, return_inverse=True, return_counts=True)
    return distinct, np.bincount(group, values) / counts, counts


def _each_subject(curve: Callable[..., np.ndarray], train: Panel, held: Panel) -> np.ndarray:
    """`curve(times, values, at)` for every subject in `held`, all of which have readings in `train`."""

    def parts() -> Iterator[np.ndarray]:
        for i in np.unique(held.subject):
            own, asked = (slice(*np.searchsorted(panel.subject, [i, i + 1])) for panel in (train, held))
            yield curve(train.time[own], train.value[own], held.time[asked])

    return np.concatenate(list(parts()))
