"""The paper's simulation settings, and any of your own, with the true curves kept."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Integral, Real
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from idlfm_jax import seeds

__all__ = ["SETTINGS", "Sampling", "Setting", "Simulation", "simulate"]

_HIDDEN_ABOVE_QUANTILE = 0.9


class Simulation(NamedTuple):
    """One simulated data set. Subjects and signals are labelled from 0.

    Attributes:
        train: The observed readings: subject, signal, time, value.
        test: The target's unobserved readings, with the same columns.
        truth: Every subject, signal and time, in that order. `value` has noise,
            `mean` is the true curve, and `observed` marks the rows of `train`.
        target: The label of the last signal.
        loadings: F, of shape (signals, rank).
        factors: theta_i(t) at t = 1, ..., T, of shape (subjects, rank, T).
    """

    train: pd.DataFrame
    test: pd.DataFrame
    truth: pd.DataFrame
    target: int
    loadings: np.ndarray
    factors: np.ndarray


class Sampling(NamedTuple):
    """A signal is read at every `period`-th time, each with this probability."""

    probability: float = 1.0
    period: int = 1


def _paper_factors(
    i: np.ndarray, t: np.ndarray, *, own_pulses: bool = True, own_trend: bool = True
) -> list[np.ndarray]:
    """A pair of pulses, a logarithmic trend and a cycle."""
    since = t - 10 * i if own_pulses else t
    pulses = 2 * np.exp(-((since - 60) ** 2) / 50) + 4 * np.exp(-((since - 70) ** 2) / 20)
    trend = (0.02 * i if own_trend else 0.2) * np.log(t + 1)
    return [pulses, trend, np.cos(0.12 * np.pi * t + 1)]


class Setting(NamedTuple):
    """How to draw a data set. Left out, each field is as in the paper's Setting 1.3.

    Attributes:
        factors: theta_i(t): from arrays of subjects i = 1, ..., I and of times t, which broadcast
            against each other, to a list with an array for each factor.
        sampling: A `Sampling`, or just a probability, for each of some equal groups of signals. The
            target is in the last group.
        noise: The standard deviation of Gaussian noise, or a function from a NumPy generator and the
            true values to noise of the same shape.
        n_signals: J.
        same_times: Whether all series share their random times.
        observe: For gaps that depend on the values: a function from the noisy values and the marks of
            `sampling`, both (subjects, signals, times), to the marks of what is observed.
    """

    factors: Callable[[np.ndarray, np.ndarray], Sequence[ArrayLike]] = _paper_factors
    sampling: Sequence[Sampling | float] = (0.7,)
    noise: float | Callable[[np.random.Generator, np.ndarray], np.ndarray] = 0.5
    n_signals: int = 5
    same_times: bool = False
    observe: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None


def _below_own_top(value: np.ndarray, sampled: np.ndarray, *, cause: int) -> np.ndarray:
    """One signal is read always, and the target unless that signal is in the subject's top tenth."""
    if cause == value.shape[1] - 1:
        raise ValueError("n_signals must be at least 2 where another signal hides the target.")
    seen = sampled.copy()
    seen[:, cause] = True
    seen[:, -1] = value[:, cause] <= np.quantile(value[:, cause], _HIDDEN_ABOVE_QUANTILE, 1, keepdims=True)
    return seen


def _below_common_top(value: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """The target's sampled readings are lost too if they are in the top tenth of all subjects'."""
    seen = sampled.copy()
    seen[:, -1] &= value[:, -1] <= np.quantile(value[:, -1], _HIDDEN_ABOVE_QUANTILE)
    return seen


_RARE_TARGET = (0.8, 0.8, 0.8, 0.8, 0.2)
_REGULAR = (1.0, 1.0, 1.0, Sampling(period=2), Sampling(period=4))

SETTINGS: Mapping[str, Setting] = MappingProxyType(
    {
        "1.1": Setting(sampling=_RARE_TARGET),
        "1.2": Setting(sampling=_REGULAR),
        "1.3": Setting(),
        "2.1": Setting(partial(_paper_factors, own_pulses=False, own_trend=False), same_times=True),
        "2.2": Setting(partial(_paper_factors, own_trend=False), same_times=True),
        "2.3": Setting(same_times=True),
        "3.1": Setting(sampling=_RARE_TARGET, n_signals=101),
        "3.2": Setting(sampling=_REGULAR, n_signals=101),
        "3.3": Setting(n_signals=101),
        "MCAR": Setting(),
        "MAR": Setting(observe=partial(_below_own_top, cause=0)),
        "MNAR": Setting(observe=partial(_below_own_top, cause=-1)),
        "MNAR-pooled": Setting(observe=_below_common_top),
    }
)


def simulate(
    setting: str | Setting = "1.1",
    *,
    seed: Any = 0,
    n_subjects: int = 30,
    n_signals: int | None = None,
    n_times: int = 1000,
    noise: float | Callable[[np.random.Generator, np.ndarray], np.ndarray] | None = None,
    continuous: bool = False,
) -> Simulation:
    """Draw y_ij(t) = f_j' theta_i(t) + noise at t = 1, ..., T, and hide part of it.

    The loadings f_j are standard normal. The paper's three factors are a pair of pulses, a
    logarithmic trend and a cycle, and its noise has a standard deviation of 0.5.

    | Setting | What is observed |
    |---|---|
    | 1.1, 3.1 | Four fifths of the signals with probability 0.8, the rest with 0.2 |
    | 1.2, 3.2 | Three fifths always, a fifth at every second time, the rest at every fourth |
    | 1.3, 3.3, MCAR | Everything with probability 0.7 |
    | 2.1, 2.2, 2.3 | The same 70% of times for all. Individual: nothing; pulses; pulses and trend |
    | MAR | Signal 0 always; the target unless signal 0 is in the subject's top tenth |
    | MNAR | The target unless it is in the subject's top tenth |
    | MNAR-pooled | As MCAR, less the target's readings in the top tenth of all subjects' |

    The paper leaves the other signals of MAR and MNAR open: they follow MCAR here.

    Args:
        setting: One of the names above, or a `Setting`. `SETTINGS` maps the names to theirs.
        seed: A whole number or a JAX key. The same seed gives the same draw.
        n_subjects: I.
        n_signals: J. By default the setting's: 101 in Settings 3.1 to 3.3, otherwise 5.
        n_times: T.
        noise: The standard deviation of the noise, or a function as in `Setting`, in place of the setting's.
        continuous: Move each time t to a uniform point of (t - 1, t]. Every series gets
            its own points, except in Settings 2.1 to 2.3, where all share them.

    Example:
        >>> simulate("1.2", n_subjects=2, n_times=8).test.time.unique().tolist()
        [2, 3, 4, 6, 7, 8]
    """
    if not (isinstance(setting, Setting) or (isinstance(setting, str) and setting in SETTINGS)):
        names = ", ".join(map(repr, SETTINGS))
        raise ValueError(f"Unknown setting {setting!r}. Give a Setting, or one of {names}.")
    design = SETTINGS[setting] if isinstance(setting, str) else setting
    n_signals = design.n_signals if n_signals is None else n_signals
    seed = seeds.from_key(seed)
    _require_count("seed", seed, 0)
    _require_count("n_subjects", n_subjects, 1)
    _require_count("n_signals", n_signals, 1)
    _require_count("n_times", n_times, 1)

    # A stream for each part, so that changing one option leaves the other parts as they were.
    loading_rng, time_rng, noise_rng, sampling_rng = np.random.default_rng(seed).spawn(4)
    shape = (n_subjects, n_signals, n_times)
    distinct = (1, 1, n_times) if design.same_times else shape
    grid = np.arange(1, n_times + 1)
    times = grid - time_rng.random(distinct) if continuous else grid

    factors = _factors(design, n_subjects, times)
    loadings = loading_rng.standard_normal((n_signals, factors.shape[-1]))
    mean = np.einsum("jr,ijtr->ijt", loadings, factors)
    value = mean + _noise(design.noise if noise is None else noise, noise_rng, mean)
    observed = _observed(design, value, sampling_rng.random(distinct))

    subject, signal, _ = np.indices(shape, sparse=True)
    columns = dict(subject=subject, signal=signal, time=times, value=value, mean=mean, observed=observed)
    truth = pd.DataFrame({name: np.broadcast_to(cells, shape).ravel() for name, cells in columns.items()})
    readings, target = truth[["subject", "signal", "time", "value"]], int(n_signals) - 1
    return Simulation(
        train=readings[truth.observed].reset_index(drop=True),
        test=readings[~truth.observed & (truth.signal == target)].reset_index(drop=True),
        truth=truth,
        target=target,
        loadings=loadings,
        factors=_factors(design, n_subjects, grid)[:, 0].swapaxes(1, 2),
    )


def _require_count(name: str, count: object, least: int) -> None:
    if not isinstance(count, Integral) or int(count) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {count!r}.")


def _require_finite(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """What one of a setting's functions gave, at full size."""
    try:
        whole = np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(f"{name} must have the shape {shape}, not {np.shape(values)}.") from None
    if not np.isfinite(whole).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
    return whole


def _factors(design: Setting, n_subjects: int, times: np.ndarray) -> np.ndarray:
    """Evaluate theta_i(t), giving (subjects, signals or 1, times, rank)."""
    i = np.arange(1, n_subjects + 1)[:, None, None]
    curves = design.factors(i, times) if callable(design.factors) else None
    if not (isinstance(curves, list | tuple) and curves):
        raise ValueError(
            "factors must be a function that returns a list, as in lambda i, t: [np.sin(t / i)]."
        )
    shape = np.broadcast_shapes(i.shape, times.shape)
    return np.stack([_require_finite("Each factor", curve, shape) for curve in curves], axis=-1)


def _noise(noise: object, rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    if callable(noise):
        drawn = noise(rng, mean.copy())
        if np.shape(drawn) != mean.shape:  # broadcasting would give many readings the same noise
            raise ValueError(f"The noise must have the shape {mean.shape}, not {np.shape(drawn)}.")
        return _require_finite("The noise", drawn, mean.shape)
    if not (isinstance(noise, Real) and 0 <= float(noise) < np.inf):
        raise ValueError(f"noise is a standard deviation: give a finite number of at least 0, not {noise!r}.")
    return float(noise) * rng.standard_normal(mean.shape)


def _groups(sampling: Any) -> list[Sampling]:
    listed: list[Any] = [sampling] if isinstance(sampling, Sampling | Real) else list(sampling)
    groups = [group if isinstance(group, Sampling) else Sampling(group) for group in listed]
    if not groups or not all(isinstance(chance, Real) and 0 <= float(chance) <= 1 for chance, _ in groups):
        raise ValueError(f"sampling must list probabilities from 0 to 1, or Samplings; got {sampling!r}.")
    for group in groups:
        _require_count("A sampling period", group.period, 1)
    return groups


def _observed(design: Setting, value: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Mark the readings that are seen, given uniform draws that broadcast against them."""
    (_, n_signals, n_times), groups = value.shape, _groups(design.sampling)
    edges = np.arange(len(groups) + 1) * n_signals // len(groups)
    probability, period = np.repeat(groups, np.diff(edges), axis=0).T[..., None]
    sampled = np.broadcast_to((uniform < probability) & (np.arange(n_times) % period == 0), value.shape)
    if design.observe is None:
        return sampled
    seen = _require_finite("What observe returns", design.observe(value.copy(), sampled.copy()), value.shape)
    if seen.dtype != bool:
        raise ValueError(f"observe must return True or False for each reading, not {seen.dtype}.")
    return seen
