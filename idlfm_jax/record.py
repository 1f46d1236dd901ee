"""Everything that a fit leaves behind, as plain data."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from idlfm_jax.core.joint import Params
from idlfm_jax.core.joint.link import Link
from idlfm_jax.tables.covariates import Term
from idlfm_jax.tables.frame import Frame
from idlfm_jax.tables.kinds import Kinds, plain
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.support import Support, unlimited
from idlfm_jax.tables.terms import Terms


class Penalized(NamedTuple):
    """What `als` and `agd` share between subjects."""

    loadings: np.ndarray
    penalty: float
    kind: str
    loss: Callable | None = None  # the user's


class Mean(NamedTuple):
    """The linear part of `auto`'s mean. Its columns are each covariate, and one, times each of the terms."""

    terms: Terms
    coefficients: np.ndarray  # (signal, column)
    root: np.ndarray  # (block, coefficient, direction): of their covariance, for equal blocks of signals


class Levels(NamedTuple):
    """The normal prior of a subject's levels, where those are not states of the filter."""

    coefficients: np.ndarray  # (1 + covariate, signal): of its mean
    loadings: np.ndarray  # (signal, direction): of what signals share
    sd: np.ndarray  # (signal,): of what is a signal's alone


class Common(NamedTuple):
    """What the factors of subjects on one clock have in common, at even times.

    A subject's label puts it in a group, whose curves come from the other groups' subjects alone.
    """

    start: float
    spacing: float
    salt: int  # of the labels' hash
    mean: np.ndarray  # (group, time, order, rank)
    unknown: np.ndarray  # (group, time, rank): its variance


class Uncertainty(NamedTuple):
    """A normal distribution of the errors in `auto`'s flattened parameters, in independent blocks."""

    block: np.ndarray  # of each parameter
    roots: tuple[np.ndarray, ...]  # of each block's covariance
    centre: np.ndarray  # which undoes the prior's pull towards zero
    counts: np.ndarray  # each signal's readings, which say how well the size of its errors is known


class Asked(NamedTuple):
    """The options of an `auto` fit that its result does not show, so that it can be made again."""

    without: tuple[str, ...]  # a continued fit leaves those parts out too
    rank: int | None = None
    transform: bool | None = None
    tol: float | None = None
    max_iter: int | None = None
    seed: int = 0
    periods: np.ndarray | None = None  # in the timeline's numbers
    discrete: bool = False  # whether the user named the discrete signals
    limits: np.ndarray | None = None  # (signal, 2): that the reader found marked, or NaN


class Joint(NamedTuple):
    """What `auto` shares between subjects."""

    params: Params
    link: Link
    own: np.ndarray  # the signal of each own curve
    period: float  # the usual time between readings, and the unit of time of all dynamics
    n_slots: int  # of a step of the filter
    mean: Mean
    context: Any  # an `auto.context.Companions`, or a migration's like of it
    support: Support
    kinds: Kinds
    asked: Asked
    common: Common | None = None
    levels: Levels | None = None
    correction: Any = None  # likewise, an `auto.correction.Correction`
    n_fitted: int | None = None  # the subjects after so many were folded in
    uncertainty: Uncertainty | None = None  # if the model's own readings could not give it again
    prior: Callable | None = None  # the user's
    given: bool = False  # whether the parameters are the user's, and so are taken as known

    @property
    def loadings(self) -> np.ndarray:
        """The paper's F."""
        return self.params.loadings


class Individual(NamedTuple):
    """What belongs to one subject. `als` and `agd` have only weights."""

    weights: np.ndarray  # (rank, size); `auto` leaves it without rows until it is asked for
    sites: np.ndarray | None = None  # (3, site): which of its readings have one, its shift and its variance
    known: Mapping[str, np.ndarray] | None = None  # for the model's context to use
    solution: np.ndarray | None = None  # if the weights are exact, the rest of its posterior mean
    rest: np.ndarray | None = None  # (2, reading): as in `auto.problem.Problem`


class Record(NamedTuple):
    """A fitted model. It keeps its readings, on which `auto` conditions again when asked to predict."""

    method: str
    panel: Panel
    design: np.ndarray  # (subject, term)
    target: int | None
    frame: Frame
    shared: Penalized | Joint
    individuals: tuple[Individual, ...]
    history: np.ndarray
    status: str
    terms: tuple[Term, ...] = ()

    @property
    def loadings(self) -> np.ndarray:
        """The paper's F."""
        return self.shared.loadings

    @property
    def weights(self) -> tuple[np.ndarray, ...]:
        """Each subject's (rank, size) W."""
        return tuple(individual.weights for individual in self.individuals)

    @property
    def loss(self) -> float:
        """The last of the history."""
        return float(self.history[-1]) if len(self.history) else np.inf

    @property
    def joint(self) -> Joint:
        """What an `auto` model shares."""
        assert isinstance(self.shared, Joint)
        return self.shared

    @property
    def period(self) -> float:
        """The finest time that its curves resolve."""
        return self.shared.period if isinstance(self.shared, Joint) else self.frame.basis.spacing

    @property
    def support(self) -> Support:
        """The values that each signal can take."""
        return self.shared.support if isinstance(self.shared, Joint) else unlimited(len(self.panel.signals))

    @property
    def kinds(self) -> Kinds:
        """What kind of reading each signal has."""
        return self.shared.kinds if isinstance(self.shared, Joint) else plain(len(self.panel.signals))

    def sharing(self, **changes: object) -> "Record":
        """An `auto` model with some of what it shares replaced."""
        return self._replace(shared=self.joint._replace(**changes))  # type: ignore[arg-type]

    def only(self, chosen: np.ndarray) -> "Record":
        """The same model for the subjects with these sorted codes."""
        if len(chosen) == len(self.panel.subjects):
            return self
        individuals = tuple(self.individuals[i] for i in chosen) if self.individuals else ()
        return self._replace(
            panel=self.panel.only(chosen), design=self.design[chosen], individuals=individuals
        )
