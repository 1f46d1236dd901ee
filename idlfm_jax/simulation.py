"""The paper's simulation settings, with the true curves kept."""

from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from idlfm_jax import seeds

__all__ = ["SETTINGS", "Simulation", "simulate"]

_RANK = 3
_HIDDEN_ABOVE_QUANTILE = 0.9


class Simulation(NamedTuple):
    """One simulated data set. Subjects and signals are labelled from 0.

    Attributes:
        train: The observed readings: subject, signal, time, value.
        test: The target's unobserved readings, with the same columns.
        truth: Every subject, signal and time, in that order. `value` has noise,
            `mean` is the true curve, and `observed` marks the rows of `train`.
        target: The label of the last signal.
        loadings: F, of shape (signals, 3).
        factors: theta_i(t) at t = 1, ..., T, of shape (subjects, 3, T).
    """

    train: pd.DataFrame
    test: pd.DataFrame
    truth: pd.DataFrame
    target: int
    loadings: np.ndarray
    factors: np.ndarray


class _Sampling(NamedTuple):
    """A signal is read at every `period`-th time, each with this probability."""

    probability: float = 1.0
    period: int = 1


class _Setting(NamedTuple):
    # The signals fall into equal groups, one for each entry; the target is in the last.
    groups: tuple[_Sampling, ...]
    n_signals: int = 5
    same_times: bool = False
    individual_pulses: bool = True
    individual_trend: bool = True
    # The signal whose highest values hide the target, in place of the target's own sampling.
    hidden_by: int | None = None


_RARE_TARGET = (_Sampling(0.8),) * 4 + (_Sampling(0.2),)
_REGULAR = (_Sampling(),) * 3 + (_Sampling(period=2), _Sampling(period=4))
_RANDOM = (_Sampling(0.7),)

_SETTINGS = {
    "1.1": _Setting(_RARE_TARGET),
    "1.2": _Setting(_REGULAR),
    "1.3": _Setting(_RANDOM),
    "2.1": _Setting(_RANDOM, same_times=True, individual_pulses=False, individual_trend=False),
    "2.2": _Setting(_RANDOM, same_times=True, individual_trend=False),
    "2.3": _Setting(_RANDOM, same_times=True),
    "3.1": _Setting(_RARE_TARGET, n_signals=101),
    "3.2": _Setting(_REGULAR, n_signals=101),
    "3.3": _Setting(_RANDOM, n_signals=101),
    "MCAR": _Setting(_RANDOM),
    "MAR": _Setting(_RANDOM, hidden_by=0),
    "MNAR": _Setting(_RANDOM, hidden_by=-1),
}
SETTINGS = tuple(_SETTINGS)


def simulate(
    setting: str = "1.1",
    *,
    seed: Any = 0,
    n_subjects: int = 30,
    n_signals: int | None = None,
    n_times: int = 1000,
    noise: float = 0.5,
    continuous: bool = False,
) -> Simulation:
    """Draw y_ij(t) = f_j' theta_i(t) + noise at t = 1, ..., T, and hide part of it.

    The loadings f_j are standard normal. The three factors are a pair of pulses, a
    logarithmic trend and a cycle.

    | Setting | What is observed |
    |---|---|
    | 1.1, 3.1 | Four fifths of the signals with probability 0.8, the rest with 0.2 |
    | 1.2, 3.2 | Three fifths always, a fifth at every second time, the rest at every fourth |
    | 1.3, 3.3, MCAR | Everything with probability 0.7 |
    | 2.1, 2.2, 2.3 | The same 70% of times for all. Individual: nothing; pulses; pulses and trend |
    | MAR | Signal 0 always; the target unless signal 0 is in the subject's top tenth |
    | MNAR | The target unless it is in the subject's top tenth |

    The paper leaves the other signals of MAR and MNAR open: they follow MCAR here.

    Args:
        setting: One of the names above.
        seed: A whole number or a JAX key. The same seed gives the same draw.
        n_subjects: I.
        n_signals: J. By default 101 in Settings 3.1 to 3.3, otherwise 5.
        n_times: T.
        noise: The standard deviation of the noise.
        continuous: Move each time t to a uniform point of (t - 1, t]. Every series gets
            its own points, except in Settings 2.1 to 2.3, where all share them.

    Example:
        >>> simulate("1.2", n_subjects=2, n_times=8).test.time.unique().tolist()
        [2, 3, 4, 6, 7, 8]
    """
    if setting not in SETTINGS:
        raise ValueError(f"Unknown setting {setting!r}. Choose one of {', '.join(map(repr, SETTINGS))}.")
    design = _SETTINGS[setting]
    n_signals = design.n_signals if n_signals is None else n_signals
    seed = seeds.from_key(seed)
    _require_count("seed", seed, 0)
    _require_count("n_subjects", n_subjects, 1)
    _require_count("n_signals", n_signals, 2 if design.hidden_by == 0 else 1)
    _require_count("n_times", n_times, 1)
    if not (isinstance(noise, Real) and 0 <= float(noise) < np.inf):
        raise ValueError(f"noise is a standard deviation: give a finite number of at least 0, not {noise!r}.")

    # A stream for each part, so that changing one option leaves the other parts as they were.
    loading_rng, time_rng, noise_rng, sampling_rng = np.random.default_rng(seed).spawn(4)
    shape = (n_subjects, n_signals, n_times)
    distinct = (1, 1, n_times) if design.same_times else shape
    grid = np.arange(1, n_times + 1)
    times = grid - time_rng.random(distinct) if continuous else grid

    loadings = loading_rng.standard_normal((n_signals, _RANK))
    mean = np.einsum("jr,ijtr->ijt", loadings, _factors(design, n_subjects, times))
    value = mean + noise * noise_rng.standard_normal(shape)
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


def _factors(design: _Setting, n_subjects: int, times: np.ndarray) -> np.ndarray:
    """Evaluate theta_i(t), giving (subjects, signals or 1, times, 3)."""
    i = np.arange(1, n_subjects + 1)[:, None, None]
    since = times - 10 * i * design.individual_pulses
    pulses = 2 * np.exp(-((since - 60) ** 2) / 50) + 4 * np.exp(-((since - 70) ** 2) / 20)
    trend = (0.02 * i if design.individual_trend else 0.2) * np.log(times + 1)
    cycle = np.cos(0.12 * np.pi * times + 1)
    return np.stack(np.broadcast_arrays(pulses, trend, cycle), axis=-1)


def _observed(design: _Setting, value: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Mark the readings that are seen, given uniform draws that broadcast against them."""
    _, n_signals, n_times = value.shape
    edges = np.arange(len(design.groups) + 1) * n_signals // len(design.groups)
    probability, period = np.repeat(design.groups, np.diff(edges), axis=0).T[..., None]
    seen = (uniform < probability) & (np.arange(n_times) % period == 0)
    seen = np.broadcast_to(seen, value.shape).copy()
    if design.hidden_by is not None:
        cause = value[:, design.hidden_by]
        seen[:, design.hidden_by] = True
        seen[:, -1] = cause <= np.quantile(cause, _HIDDEN_ABOVE_QUANTILE, axis=1, keepdims=True)
    return seen
