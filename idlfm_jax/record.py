"""Everything that a fit leaves behind, as plain data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from idlfm_jax.core.joint import Params
from idlfm_jax.tables.activity import Activity
from idlfm_jax.tables.covariates import Term
from idlfm_jax.tables.frame import Frame
from idlfm_jax.tables.kinds import Kinds, plain
from idlfm_jax.tables.panel import Panel
from idlfm_jax.tables.predictors import Predictors
from idlfm_jax.tables.support import Support, unlimited
from idlfm_jax.tables.terms import Terms
from idlfm_jax.tables.widths import Widths


class Penalized(NamedTuple):
    """What `als` and `agd` share between subjects."""

    loadings: np.ndarray
    penalty: float
    kind: str
    loss: Callable | None = None  # the user's


class Common(NamedTuple):
    """What the factors of subjects on one clock have in common, as spline weights that begin at `start`."""

    start: float
    mean: np.ndarray  # (rank, size)
    variance: np.ndarray  # (signal, size)


class Calibration(NamedTuple):
    """Held-out errors where the model is surer, and where it is less sure."""

    sd: np.ndarray  # (2, signal): the model's mean sd in each half
    quantiles: np.ndarray  # (2, signal, score): of error over sd
    scores: np.ndarray  # the evenly spaced normal scores that the quantiles belong to
    extra: np.ndarray  # (signal,): a variance that is added to the model's before all that
    widths: Widths | None = None  # if subjects differ in the size of their errors


class Subsample(NamedTuple):
    """The subjects of all processes that a fit learned from."""

    panel: Panel
    design: np.ndarray


class Joint(NamedTuple):
    """What `auto` shares between subjects."""

    params: Params
    own: np.ndarray  # the signal of each own curve
    group: int  # how many signals' own curves are solved together
    terms: Terms
    activity: Activity
    bursty: np.ndarray  # (rank,): whether the factor has a volatility that varies in time
    fences: np.ndarray  # (2, signal): readings outside start with little weight, and enter no summary
    limits: np.ndarray  # (2, signal): predictions stay inside
    horizon: int  # knots past a record's ends that the prior is followed for; further out it is held
    without: tuple[str, ...]  # the parts that were switched off, which a continued fit leaves so
    predictors: Predictors | None = None
    common: Common | None = None
    calibration: Calibration | None = None
    support: Support | None = None
    n_fitted: int | None = None  # the subjects after so many were folded in
    visit_limit: int | None = None  # a subject with at most so many readings needs no splines
    pooled: Subsample | None = None  # what was learned from, if that came from other processes too
    kinds: Kinds | None = None
    reach: float | None = None  # as in `core.misfits`. Without it, readings outside the fences are left out
    prior: Callable | None = None  # the user's
    firmness: np.ndarray | None = None  # the precision that it adds to the default's, for each parameter
    given: bool = False  # whether the parameters are the user's, and so are taken as known

    @property
    def loadings(self) -> np.ndarray:
        """The paper's F."""
        return self.params.loadings


class Individual(NamedTuple):
    """What belongs to one subject. `als` and `agd` have only weights."""

    weights: np.ndarray  # (rank, size); `auto` leaves it without rows until it is asked for
    volatility: np.ndarray | None = None  # (rank, size)
    prior_weights: np.ndarray | None = None  # (rank, size): a prior mean of the subject's own, if it has one
    prior_coefficients: np.ndarray | None = None  # likewise, for every signal's terms and the predictors
    sites: np.ndarray | None = None  # (2, reading): the shift and slack of its readings that are intervals
    widths: np.ndarray | None = None  # (signal,): they multiply its calibrated errors
    misfits: np.ndarray | None = None  # (2, misfit): which of its exact readings have slack, and how much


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
    def has_visits(self) -> bool:
        """Whether it models readings at their own times, so that its weights only sketch the factors."""
        return isinstance(self.shared, Joint) and bool(self.shared.visit_limit)

    @property
    def support(self) -> Support:
        """The values that each signal can take."""
        found = self.shared.support if isinstance(self.shared, Joint) else None
        return found or unlimited(len(self.panel.signals))

    @property
    def kinds(self) -> Kinds:
        """What kind of reading each signal has."""
        found = self.shared.kinds if isinstance(self.shared, Joint) else None
        return found or plain(len(self.panel.signals))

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
