"""The bases of `als` and `agd` besides even splines. All subjects have the same functions of position.

Each has the methods of `curves.Splines`. A position is a time on a subject's clock, over `spacing`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from idlfm_jax.core.bases import fourier_basis, kernel_basis
from idlfm_jax.core.splines import cox_de_boor
from idlfm_jax.core.types import float64
from idlfm_jax.tables.timeline import Timeline

_NODES = 16  # for each function, at which the derivative penalty takes differences


@dataclass(frozen=True)
class Shared:
    """`size` functions, on the positions from `start` to `stop`."""

    spacing: float
    size: int
    start: float
    stop: float

    def sizes(self, spans: np.ndarray) -> np.ndarray:
        """How many functions each record has."""
        return np.full(np.shape(spans), self.size)

    def held(self, position: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The positions, held inside the basis' range and their own records."""
        return position.clip(self.start, np.minimum(ends, self.stop))


@dataclass(frozen=True)
class Uneven(Shared):
    """Clamped splines on any knots."""

    degree: int
    knots: np.ndarray

    def basis(self, position: np.ndarray, _sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `Splines.basis`."""
        degree, knots = self.degree, self.knots
        interval = (knots.searchsorted(position, "right") - 1).clip(degree, self.size - 1)
        nearby = [knots[interval + k] for k in range(1 - degree, degree + 1)]
        return interval - degree, np.array(cox_de_boor(position, nearby))


@dataclass(frozen=True)
class Global(Shared):
    """Functions that all overlap, as splines of the highest degree would."""

    @property
    def degree(self) -> int:
        """How many further functions each overlaps, which is what the cost depends on."""
        return self.size - 1

    def values(self, position: Any) -> Any:
        """The (position, function) matrix."""
        raise NotImplementedError

    def basis(self, position: np.ndarray, _sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `Splines.basis`."""
        distinct, which = np.unique(position, return_inverse=True)
        return np.zeros(len(which), int), self.values(distinct)[which].T

    def roughness(self) -> Any:
        """The integral of B''(t) B''(t)', with time in units of the range over `size`."""
        values = self.values(np.linspace(self.start, self.stop, _NODES * self.size + 1))
        bends = values[2:] - 2 * values[1:-1] + values[:-2]
        return _NODES**3 * bends.T @ bends


@dataclass(frozen=True)
class Fourier(Global):
    """A constant, and waves whose longest period is the range."""

    def values(self, position: Any) -> Any:
        return fourier_basis(position, self.stop, self.size)


@dataclass(frozen=True)
class Kernels(Global):
    """Gaussian kernels, evenly spaced over the range."""

    length_scale: Any  # a time, which a sweep traces

    def values(self, position: Any) -> Any:
        centres = np.linspace(self.start, self.stop, self.size)
        return kernel_basis(position, centres, self.length_scale / self.spacing)


class Table(NamedTuple):
    """What a file keeps of a user's function: its values at the readings' sorted, distinct times."""

    times: np.ndarray
    values: np.ndarray

    def __call__(self, times: np.ndarray) -> np.ndarray:
        rows = self.times.searchsorted(times).clip(max=len(self.times) - 1)
        if (self.times[rows] != times).any():
            raise ValueError(
                "A model file holds no code, so this model knows its basis only at the times of its "
                "readings. For other times, call load(path, basis=your_function)."
            )
        return self.values[rows]


class Checked(NamedTuple):
    """A user's function, called with the table's own kind of times."""

    function: Callable[[Any], Any]
    timeline: Timeline
    size: int | None = None

    def __call__(self, times: np.ndarray) -> np.ndarray:
        with float64():
            given = times.copy() if self.timeline.kind == "numbers" else self.timeline.decode(times)
            values = np.asarray(self.function(given))
        n, size = len(times), self.size or max([1, *values.shape[-1:]])
        if values.shape != (n, size):
            raise ValueError(
                f"basis must map n times to an array of shape (n, {self.size or 'M'}); "
                f"for {n} times it gave the shape {values.shape}."
            )
        if values.dtype.kind not in "biuf":
            raise ValueError(f"basis must give real numbers, not {values.dtype}.")
        if not (finite := np.isfinite(values).all(1)).all():
            when = self.timeline.decode(times[~finite])[0]
            raise ValueError(f"basis gave values that are not finite, as at the time {when}.")
        return values.astype(float, copy=False)


@dataclass(frozen=True)
class Own(Global):
    """A user's functions of time itself. `spacing` is a power of two, so positions give back exact times."""

    function: Checked | Table

    def values(self, position: np.ndarray) -> np.ndarray:
        return self.function(position * self.spacing) if len(position) else np.zeros((0, self.size))

    def held(self, position: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The function has no range, and is asked at any time."""
        return position

    def tabulated(self, times: np.ndarray) -> "Own":
        """Without the user's code."""
        times = np.unique(times)
        return replace(self, function=Table(times, self.function(times)))

    def restored(self, function: Callable[[Any], Any], timeline: Timeline) -> "Own":
        """With the user's code again, if that gives what was `tabulated`."""
        assert isinstance(self.function, Table)
        (times, values), checked = self.function, Checked(function, timeline, self.size)
        if not agree(checked(times), values):
            raise ValueError("basis is not the function that this model was fitted with: its values differ.")
        return replace(self, function=checked)


def agree(values: np.ndarray, others: np.ndarray) -> bool:
    """Whether two (time, function) matrices are the same, but for rounding in float32."""
    return bool(abs(values - others).max() <= 1e-5 * abs(others).max())
