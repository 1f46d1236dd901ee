"""The fitted model, as users see it."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from idlfm_jax.auto import factors, streams, uncertainty
from idlfm_jax.auto.problem import prepare
from idlfm_jax.core import joint
from idlfm_jax.record import Joint, Penalized, Record, Uncertainty
from idlfm_jax.tables.bases import Global, Kernels
from idlfm_jax.tables.curves import Splines


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """An immutable fitted IDLFM. Make one with `fit`, `fold_in` or `load`."""

    _record: Record

    def __post_init__(self) -> None:
        _frozen(self._record)

    @property
    def method(self) -> str:
        """The estimator: "auto", "als" or "agd"."""
        return self._record.method

    @property
    def subjects(self) -> pd.Index:
        """The subjects' labels, in the order of `weights`."""
        return self._record.panel.subjects

    @property
    def signals(self) -> pd.Index:
        """The signals' labels, in the order of `loadings`."""
        return self._record.panel.signals

    @property
    def target(self) -> Any:
        """The label of the signal that the fit served, or None."""
        return None if self._record.target is None else self.signals.tolist()[self._record.target]

    @property
    def readings(self) -> pd.DataFrame:
        """A copy of the long table that was fitted."""
        return self._record.panel.table(self.sd)

    @property
    def loadings(self) -> np.ndarray:
        """The paper's F, of shape (signals, rank), for standardized signals."""
        return self._record.loadings[: len(self.signals)]

    @property
    def weights(self) -> np.ndarray:
        """The paper's W, of shape (subjects, rank, n_basis). Shorter records are padded with zeros."""
        size = self.n_basis
        weights = np.stack([np.pad(w, ((0, 0), (0, size - w.shape[1]))) for w in self._with_weights.weights])
        weights.flags.writeable = False
        return weights

    @property
    def rank(self) -> int:
        """The paper's R: the number of factors."""
        return self.loadings.shape[1]

    @property
    def n_basis(self) -> int:
        """The paper's M: the number of splines of the longest record, or of another basis' functions."""
        return max(weights.shape[1] for weights in self._record.weights)

    @property
    def knot_spacing(self) -> float | None:
        """The time between even knots; in seconds, for datetimes. None for any other basis."""
        basis = self._record.frame.basis
        return basis.spacing if isinstance(basis, Splines) else None

    @property
    def length_scale(self) -> Any:
        """The kernels' sd, as `fit` takes it. None for any other basis."""
        basis, timeline = self._record.frame.basis, self._record.panel.timeline
        return timeline.lengths(basis.length_scale) if isinstance(basis, Kernels) else None

    @property
    def penalty(self) -> float | None:
        """The paper's lambda. None for `auto`."""
        return self._record.shared.penalty if isinstance(self._record.shared, Penalized) else None

    @property
    def noise(self) -> np.ndarray | None:
        """For `auto`, the sd of each standardized signal's noise."""
        return np.exp(self.params.log_noise[: len(self.signals)]) if self.method == "auto" else None

    @property
    def dynamics(self) -> np.ndarray | None:
        """For `auto`, the partial autocorrelations of each factor's weights, of shape (rank, degree)."""
        return factors.partial_autocorrelations(self._record) if self.method == "auto" else None

    @property
    def bounds(self) -> dict[Any, tuple[float, float]]:
        """For `auto`, (low, high) of each signal that has a bound, stated or inferred."""
        ends = zip(self.signals.tolist(), self._record.support.bounds.T.tolist(), strict=False)
        return {signal: (low, high) for signal, (low, high) in ends if np.isfinite([low, high]).any()}

    @property
    def discrete(self) -> dict[Any, np.ndarray]:
        """For `auto`, the levels of each discrete signal, stated or inferred."""
        levels = zip(self.signals.tolist(), self._record.support.levels, strict=False)
        return {signal: values for signal, values in levels if len(values)}

    @property
    def windows(self) -> dict[Any, str]:
        """As given to `fit`: "mean", "total" or "running", for each signal that is not read at points."""
        kinds = zip(self.signals.tolist(), self._record.kinds.windows, strict=True)
        return {signal: kind for signal, kind in kinds if kind}

    @property
    def circular(self) -> dict[Any, float]:
        """As given to `fit`: the full turn of each angle."""
        turns = zip(self.signals.tolist(), self._record.kinds.turn.tolist(), strict=True)
        return {signal: turn for signal, turn in turns if turn}

    @property
    def sd(self) -> str | None:
        """As given to `fit`: the column of stated errors."""
        return self._record.kinds.column

    @property
    def params(self) -> joint.Params:
        """For `auto`, what subjects share: the pytree that the functions of `core.joint` take."""
        return self._joint("params").params

    @functools.cached_property
    def data(self) -> joint.Data:
        """For `auto`, all transformed readings as one padded pytree, in the order of `subjects`."""
        self._joint("data")
        return _frozen(streams.by_subject(prepare(self._record)))

    @functools.cached_property
    def _with_weights(self) -> Record:
        return _frozen(factors.with_weights(self._record))

    @functools.cached_property
    def _uncertainty(self) -> Uncertainty | None:
        return uncertainty.of_record(self._record)

    def _joint(self, attribute: str) -> Joint:
        if not isinstance(self._record.shared, Joint):
            raise AttributeError(
                f"Only a model fitted by method 'auto' has {attribute}, not {self.method!r}."
            )
        return self._record.shared

    @property
    def history(self) -> np.ndarray:
        """The loss after each iteration."""
        return self._record.history

    @property
    def loss(self) -> float:
        """The paper's L for `als` and `agd`. For `auto`, an estimate of the negative log posterior."""
        return self._record.loss

    @property
    def status(self) -> str:
        """How the fit ended: "converged", "out of iterations" or "diverged"."""
        return self._record.status

    def __repr__(self) -> str:
        target = "" if self.target is None else f", target {self.target!r}"
        penalty = "" if self.penalty is None else f", penalty {self.penalty:.3g}"
        kinds = {"bounded": len(self.bounds), "discrete": len(self.discrete)}
        limited = "".join(f", {count} {kind}" for kind, count in kinds.items() if count)
        functions = "basis functions" if isinstance(self._record.frame.basis, Global) else "splines"
        ending = f"{self.status} after {len(self.history)} steps"
        return (
            f"Model({self.method}: {len(self.subjects)} subjects, {len(self.signals)} signals{limited}"
            f"{target}, rank {self.rank}, {self.n_basis} {functions}{penalty}; {ending})"
        )


def _frozen(tree: Any) -> Any:
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, np.ndarray):
            leaf.flags.writeable = False
    return tree


def record_of(model: Model) -> Record:
    """The record of a model that is fit for use."""
    if not isinstance(model, Model):
        raise TypeError(f"Expected a model from fit or load, not {type(model).__name__}.")
    if model.status == "diverged":
        raise ValueError("This model diverged. Fit again with a lower step_size, or leave step_size out.")
    return model._record


def uncertainty_of(model: Model) -> Uncertainty | None:
    """Of an `auto` model's shared parameters. It is worked out when first needed, and kept."""
    return model._uncertainty
