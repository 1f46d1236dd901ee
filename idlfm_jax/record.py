"""Everything that a fit leaves behind. `storage` writes these fields by name, so they are the file format."""

from typing import Any, NamedTuple

import numpy as np

from idlfm_jax.tables.covariates import Term
from idlfm_jax.tables.frame import Frame
from idlfm_jax.tables.panel import Panel


class Penalized(NamedTuple):
    """What `als` and `agd` share between subjects, beside the loadings."""

    penalty: float
    kind: str


class Population(NamedTuple):
    """The mean of the factors over subjects, as spline weights that begin at time `start`."""

    start: float
    mean: np.ndarray  # (rank, size)
    variance: np.ndarray  # (signal, size)


class Regression(NamedTuple):
    """The target's dependence on time of day and on other signals nearby. Coefficients vary by subject."""

    signals: np.ndarray
    periods: np.ndarray  # the sampling period of each of those signals
    step: float  # the unit of the lags
    cycles: np.ndarray  # the length of each cycle
    mean: np.ndarray  # of each coefficient, over subjects
    variance: np.ndarray


class OwnCurve(NamedTuple):
    """The variation of one signal that the shared factors leave over."""

    signal: int
    loadings: np.ndarray  # (1, components)
    noise: np.ndarray  # (1,)
    dynamics: np.ndarray  # (components, degree)


class Calibration(NamedTuple):
    """Held-out errors where the model is surer, and where it is less sure."""

    sd: np.ndarray  # (2, signal): the model's mean sd in each half
    quantiles: np.ndarray  # (2, signal, score): of error over sd


class Learned(NamedTuple):
    """What `auto` shares between subjects, beside the loadings."""

    noise: np.ndarray
    dynamics: np.ndarray
    spread: np.ndarray  # (rank,): the prior sd of a subject's factors about the population mean
    bursty: np.ndarray  # (rank,): whether the factor has a volatility that varies in time
    fences: np.ndarray  # (2, signal): readings outside are not used
    limits: np.ndarray  # (2, signal): predictions stay inside
    calibration: Calibration | None = None
    population: Population | None = None
    regression: Regression | None = None
    own: tuple[OwnCurve, ...] = ()


class Individuals(NamedTuple):
    """What belongs to single subjects, an entry each. `als` and `agd` have only weights."""

    weights: tuple[np.ndarray, ...]  # (rank, size)
    offsets: np.ndarray | None = None  # (subject, signal)
    coefficients: np.ndarray | None = None  # (subject, feature), of the regression
    doubts: np.ndarray | None = None  # their posterior variances
    volatility: tuple[np.ndarray, ...] | None = None  # (rank, size)

    def only(self, chosen: np.ndarray) -> "Individuals":
        """The entries of some subjects."""

        def pick(field: Any) -> Any:
            return tuple(field[i] for i in chosen) if isinstance(field, tuple) else field[chosen]

        return Individuals._make(None if field is None else pick(field) for field in self)

    def followed_by(self, other: "Individuals") -> "Individuals":
        """These entries, then the other's."""

        def join(a: Any, b: Any) -> Any:
            return a + b if isinstance(a, tuple) else np.concatenate([a, b])

        return Individuals._make(None if a is None else join(a, b) for a, b in zip(self, other, strict=True))


class Record(NamedTuple):
    """A fitted model. It keeps its readings, from which `auto` recomputes covariances when asked."""

    method: str
    panel: Panel
    design: np.ndarray  # (subject, term)
    target: int | None
    frame: Frame
    loadings: np.ndarray
    shared: Penalized | Learned
    individuals: Individuals
    history: np.ndarray
    status: str
    terms: tuple[Term, ...] = ()

    def only(self, chosen: np.ndarray) -> "Record":
        """The same model for the subjects with these sorted codes."""
        if len(chosen) == len(self.panel.subjects):
            return self
        return self._replace(
            panel=self.panel.only(chosen),
            design=self.design[chosen],
            individuals=self.individuals.only(chosen),
        )
