"""Everything that a fit leaves behind. `storage` writes these fields by name, so they are the file format."""

from typing import NamedTuple

import numpy as np

from idlfm_jax.data.covariates import Term
from idlfm_jax.data.frame import Frame
from idlfm_jax.data.panel import Panel


class Penalized(NamedTuple):
    """What `als` and `agd` share between subjects, beside the loadings."""

    penalty: float
    kind: str


class Population(NamedTuple):
    """The mean of the factors over subjects, as spline weights that begin at time `start`."""

    start: float
    mean: np.ndarray  # (rank, size)
    variance: np.ndarray  # (rank, size)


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


class Learned(NamedTuple):
    """What `auto` shares between subjects, beside the loadings."""

    noise: np.ndarray
    dynamics: np.ndarray
    spread: np.ndarray  # (rank,): the prior sd of a subject's factors about the population mean
    fences: np.ndarray  # (2, signal): readings outside are not used
    floor: np.ndarray  # (signal,): zero for a signal that is never negative, else minus infinity
    errors: np.ndarray  # (signal, score): quantiles of standardized leave-one-out errors
    population: Population | None = None
    regression: Regression | None = None
    own: tuple[OwnCurve, ...] = ()


class Individuals(NamedTuple):
    """What belongs to single subjects. Each field has an entry per subject; only `auto` has the last three."""

    weights: tuple[np.ndarray, ...]  # (rank, size)
    offsets: np.ndarray | None = None  # (subject, signal)
    coefficients: np.ndarray | None = None  # (subject, feature), of the regression
    doubts: np.ndarray | None = None  # their posterior variances

    def only(self, chosen: np.ndarray) -> "Individuals":
        """The entries of some subjects."""
        return Individuals(
            tuple(self.weights[i] for i in chosen), *(x if x is None else x[chosen] for x in self[1:])
        )

    def followed_by(self, other: "Individuals") -> "Individuals":
        """These entries, then the other's."""
        arrays = (
            a if a is None else np.concatenate([a, b]) for a, b in zip(self[1:], other[1:], strict=True)
        )
        return Individuals(self.weights + other.weights, *arrays)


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
