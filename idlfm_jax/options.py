"""A fit's options, checked once at the door."""

import math
import numbers
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from idlfm_jax.core.types import float64
from idlfm_jax.tables import grids, kinds
from idlfm_jax.tables.timeline import Timeline

if TYPE_CHECKING:
    import optax

METHODS = ("auto", "als", "agd")
PARTS = ("population", "cycles", "levels", "slopes", "regression", "factors", "leads", "own", "correction")
_NOW_THE_CORRECTION = ("scales", "bursts", "calibration")
PENALTY_KINDS = ("ridge", "derivative", "total_variation", "fused_lasso")
BASES = ("splines", "fourier", "kernel")
_WHOLE = {
    "rank": (1, 64),
    "n_basis": (2, 10**7),
    "degree": (1, 5),
    "max_iter": (1, 10**7),
    "seed": (0, 2**63),
}
_ONLY_FOR = {
    ("als", "agd"): ("penalty", "penalty_kind", "basis", "knots", "length_scale"),
    ("agd",): ("loss", "step_size", "optimizer", "alternate"),
    ("auto",): ("prior", "without", "bounds", "discrete", "windows", "sd", "circular", "periods"),
}


class Options(NamedTuple):
    """The arguments of `fit`. None stands for "choose it"."""

    method: str = "auto"
    rank: int | None = None
    penalty: float | None = None
    penalty_kind: str | Callable | None = None
    n_basis: int | None = None
    degree: int | None = None
    time_range: tuple | None = None
    standardize: bool | None = None
    transform: bool | None = None
    step_size: float | None = None
    optimizer: "optax.GradientTransformation | None" = None
    alternate: bool | None = None
    tol: float | None = None
    max_iter: int | None = None
    seed: int = 0
    without: Collection[str] | str | None = None
    bounds: Mapping[Any, Any] | None = None
    discrete: Collection | None = None
    windows: Mapping[Any, str] | None = None
    sd: str | None = None
    circular: Mapping[Any, float] | None = None
    periods: Collection | None = None
    basis: str | Callable | None = None
    knots: Any = None
    length_scale: Any = None  # a number, once the table's kind of time is known
    loss: Callable | None = None
    prior: Callable | None = None
    limits: Mapping[Any, Any] | None = None  # no argument: they come with the table

    @property
    def left_out(self) -> tuple[str, ...]:
        """The names in `without`."""
        return (
            (self.without,)
            if isinstance(self.without, str)
            else tuple([] if self.without is None else self.without)
        )

    def has(self, part: str) -> bool:
        """Whether `auto` may use one of its `PARTS`."""
        return part not in self.left_out

    @property
    def compares_subjects(self) -> bool:
        """Whether the penalty may set one subject's weights against another's, as a user's own may."""
        return callable(self.penalty_kind) or self.penalty_kind == "fused_lasso"

    @property
    def is_quadratic(self) -> bool:
        """Whether `als` can find the optimum, whatever the method."""
        return self.loss is None and self.penalty != 0 and self.penalty_kind in (None, "ridge", "derivative")

    @property
    def is_global(self) -> bool:
        """Whether the basis is other than splines."""
        return self.basis not in (None, "splines")

    @property
    def has_even_splines(self) -> bool:
        """Whether the basis is the default."""
        return self.knots is None and not self.is_global

    @property
    def fixes_size(self) -> bool:
        """Whether the basis is a function or has given knots, either of which settles `n_basis`."""
        return callable(self.basis) or not isinstance(self.knots, str | None)

    @property
    def left_open(self) -> list[str]:
        """The settings of `als` or `agd` that are yet to be chosen."""
        needed = {
            "penalty": True,
            "n_basis": not self.fixes_size,
            "length_scale": self.basis == "kernel",
            "rank": True,
        }
        return [name for name in needed if needed[name] and getattr(self, name) is None]

    def in_units(self, timeline: Timeline) -> "Options":
        """With the length scale as a number."""
        if self.length_scale is None:
            return self
        return self._replace(length_scale=grids.length(self.length_scale, timeline, "length_scale"))

    def cycles(self, timeline: Timeline) -> np.ndarray | None:
        """The `periods` as numbers."""
        if self.periods is None:
            return None
        return np.array([grids.length(x, timeline, "periods") for x in self.periods])

    @property
    def spline_degree(self) -> int:
        """Cubic as in the paper, but 2 for `auto`, whose curves are of that order."""
        return self.degree or (2 if self.method == "auto" else 3)

    @property
    def stopping(self) -> tuple[float, int]:
        """`tol` and `max_iter`, or the method's defaults."""
        tol, max_iter = {"auto": (5e-4, 100), "als": (1e-6, 200), "agd": (1e-6, 20_000)}[self.method]
        return float(tol if self.tol is None else self.tol), int(self.max_iter or max_iter)

    def checked(self) -> "Options":
        """These options, or an error that names the impossible one."""
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, not {self.method!r}.")
        for methods, names in _ONLY_FOR.items():
            if self.method not in methods and (given := [x for x in names if getattr(self, x) is not None]):
                raise ValueError(
                    f"{given[0]} applies to method {' or '.join(methods)}, not to {self.method!r}."
                )
        for name, (low, high) in _WHOLE.items():
            value = getattr(self, name)
            if (value is not None or name == "seed") and not (
                _is(value, numbers.Integral) and low <= value <= high
            ):
                raise ValueError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}.")
        for name in ("penalty", "step_size", "tol"):
            value, zero_ok = getattr(self, name), name == "tol" or (name, self.method) == ("penalty", "agd")
            if value is not None and not (
                _is(value, numbers.Real) and (0 < value < math.inf or (zero_ok and value == 0))
            ):
                raise ValueError(
                    f"{name} must be a finite number above {'or at ' * zero_ok}zero, not {value!r}."
                )
        for name in ("standardize", "transform", "alternate"):
            if getattr(self, name) not in (None, True, False):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        self._check_basis()
        self._check_combinations()
        return self

    def _check_basis(self) -> None:
        basis, knots = self.basis, self.knots
        if not (basis is None or callable(basis) or (isinstance(basis, str) and basis in BASES)):
            raise ValueError(f"basis must be one of {BASES} or a function of times, not {basis!r}.")
        if not (knots is None or (knots == "quantiles" if isinstance(knots, str) else np.ndim(knots) == 1)):
            raise ValueError(f"knots must be a list of times, or 'quantiles'; got {knots!r}.")
        if self.length_scale is not None and basis != "kernel":
            raise ValueError("length_scale applies to basis='kernel'.")
        if self.is_global and not (knots is None and self.degree is None):
            raise ValueError("knots and degree apply to splines, not to another basis.")
        if not self.is_global and self.n_basis is not None and self.n_basis <= self.spline_degree:
            raise ValueError(f"n_basis must exceed the degree, {self.spline_degree}; got {self.n_basis}.")

    def _check_combinations(self) -> None:
        for name, form in (("loss", "f(fitted, value)"), ("prior", "f(params)")):
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise ValueError(f"{name} must be a function {form}, not {getattr(self, name)!r}.")
        if self.loss:
            shape = traced_shape("loss", self.loss, np.zeros(7), np.zeros(7))
            if shape != (7,):
                raise ValueError(
                    f"loss must give one number for each reading; for 7 it gave the shape {shape}."
                )
        is_listed = isinstance(self.without, Collection | None)
        if is_listed and (former := [part for part in self.left_out if part in _NOW_THE_CORRECTION]):
            raise ValueError(
                f"The correction does the work of {former[0]!r}. Write without='correction' instead."
            )
        if not is_listed or any(part not in PARTS for part in self.left_out):
            raise ValueError(f"without must name some of {PARTS}; got {self.without!r}.")
        if not isinstance(self.bounds, Mapping | None):
            raise ValueError(
                f"bounds must map signals to (low, high), as in {{'spo2': (0, 100)}}; got {self.bounds!r}."
            )
        if not isinstance(self.discrete, Collection | None):
            raise ValueError(f"discrete must list signals, as in ['mood']; got {self.discrete!r}.")
        kinds.check_options(self.windows, self.circular, self.sd)
        if self.periods is not None and len(self.periods) and not self.has("cycles"):
            raise ValueError("periods asks for cycles, and without rules them out. Leave out one of the two.")
        kind = self.penalty_kind
        if not (kind is None or kind in PENALTY_KINDS or callable(kind)):
            raise ValueError(f"penalty_kind must be one of {PENALTY_KINDS} or a function, not {kind!r}.")
        if self.method == "als" and kind not in (None, "ridge", "derivative"):
            raise ValueError("method 'als' solves quadratic penalties only: use 'agd' for this penalty_kind.")
        if self.transform and self.method != "auto":
            raise ValueError(f"transform applies to method auto, not to {self.method!r}.")
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise ValueError("optimizer must be an optax optimizer, such as optax.adam(0.1).")


def traced_shape(name: str, function: Callable, *arguments: Any) -> tuple | None:
    """The shape of what a user's function gives, if JAX can follow it. None if that is no array."""
    try:
        with float64():
            return getattr(jax.eval_shape(lambda *x: function(*x), *arguments), "shape", None)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"JAX must differentiate {name}, so write it with jax.numpy, and with jnp.where in place of if."
        ) from error


def _is(value: Any, kind: type) -> bool:
    """Whether `value` is a number of this kind, from Python, NumPy or JAX."""
    value = value.item() if getattr(value, "shape", None) == () else value
    return isinstance(value, kind) and not isinstance(value, bool)
