"""`features` as a step of a scikit-learn pipeline. Only this module needs scikit-learn."""

import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from idlfm_jax.analysis import features, past
from idlfm_jax.api import arguments, fits
from idlfm_jax.api.model import record_of
from idlfm_jax.tables.covariates import design
from idlfm_jax.tables.foreign import as_pandas, limits_of
from idlfm_jax.tables.panel import COLUMNS, Panel

try:
    from sklearn.base import BaseEstimator, TransformerMixin
    from sklearn.utils.validation import check_is_fitted
except ModuleNotFoundError as error:
    message = "idlfm_jax.sklearn needs scikit-learn: pip install 'idlfm-jax[sklearn]'."
    raise ModuleNotFoundError(message, name=error.name) from None

__all__ = ["Features"]


class Features(TransformerMixin, BaseEstimator):
    """Fit the default model to the training subjects, and give any subjects' `idlfm.features`.

    X is either of two things, and the result has a row for each subject in it:

    - Subjects' labels, as a list, one column, or a table with a `subject` column. Their readings come from
      `readings`. A row is then a subject, so any splitter cross-validates by subject. The result keeps the
      rows' index, and a list's subjects become its index.
    - A long table (subject, signal, time, value). The result's rows are sorted by subject, and y must be too.

    Args:
        readings: The long table of all subjects that X may name.
        until: As in `idlfm.features`. The fit too sees no later reading.
        options: Arguments of `idlfm.fit`. Any `covariates` there must cover all subjects.

    Attributes:
        model_: The fitted `Model`. `transform` holds its shared parameters fixed, and never changes it.
        feature_names_in_: X's columns, if it had names. `n_features_in_` is their number.
    """

    def __init__(self, readings: Any = None, *, until: Any = None, options: Mapping | None = None) -> None:
        self.readings, self.until, self.options = readings, until, options

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn what subjects share. y is only checked against X."""
        table, panel, subjects = self._readings(X)
        if y is not None and len(y) != len(subjects):
            raise ValueError(f"y has {len(y)} rows, but needs one for each of the {len(subjects)} subjects.")
        by_subject = isinstance(y, pd.Series) and (y.index.name or not y.index.equals(pd.RangeIndex(len(y))))
        if (
            by_subject
            and y.index.isin(subjects).all()
            and not any(map(y.index.equals, (subjects, _index(X, subjects))))
        ):
            raise ValueError(
                f"y must list the subjects in the order of the result: {subjects[:8].tolist()}, ..."
            )
        if (self.options or {}).get("method") not in (None, "auto"):
            raise ValueError("Features need the posterior of method 'auto'. Leave method out of options.")
        self.model_ = past.fit(panel, limits_of(table), dict(self.options or {}))
        columns = list(getattr(as_pandas(X), "columns", []))
        self.n_features_in_ = len(columns) or 1
        self.__dict__.pop("feature_names_in_", None)
        if columns and all(isinstance(name, str) for name in columns):
            self.feature_names_in_ = np.array(columns, object)
        return self

    def transform(self, X: Any) -> pd.DataFrame:
        """The features of X's subjects, each from its own readings there alone."""
        check_is_fitted(self)
        record, (_, panel, subjects) = record_of(self.model_), self._readings(X)
        if len(unknown := panel.signals[panel.signal_sums() > 0].difference(self.model_.signals, sort=False)):
            warnings.warn(f"No training subject had {unknown.tolist()}, so those go unused.", stacklevel=3)
        if (kind := panel.timeline.kind) != record.panel.timeline.kind:
            raise ValueError(f"These times are {kind}, but the fitted ones are {record.panel.timeline.kind}.")
        panel = past.among(panel, self.model_.signals)._replace(timeline=record.panel.timeline)
        baseline = design(record.terms, as_pandas((self.options or {}).get("covariates")), panel.subjects)
        fits.check_readings(record, panel)
        return (
            features.of_record(fits.solved(record, panel, baseline))
            .loc[subjects]
            .set_axis(_index(X, subjects))
        )

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The result's columns."""
        check_is_fitted(self)
        return np.array(features.columns(record_of(self.model_)), object)

    def _readings(self, X: Any) -> tuple[pd.DataFrame, Panel, pd.Index]:
        """The table that X draws on, the readings to use, and the subject of each row of the result."""
        X, options = as_pandas(X), self.options or {}
        is_long = _is_long(X)
        if not is_long and self.readings is None:
            raise ValueError(
                f"X must be a long table with the columns {COLUMNS}, or else give Features(readings)."
            )
        table = X if is_long else as_pandas(self.readings)
        windows = options.get("windows")
        if is_long and isinstance(windows, Mapping):  # a newcomer may lack some
            windows = {label: kind for label, kind in windows.items() if (X["signal"] == label).any()}
        panel = arguments.readings(table, None, None, windows, options.get("sd"))
        subjects = panel.subjects if is_long else _labels(X)
        codes = panel.subjects.get_indexer(subjects)
        if (codes < 0).any():
            raise ValueError(f"readings has no row for subject {subjects[codes < 0].tolist()[0]!r}.")
        return table, past.up_to(panel, self.until).only(np.unique(codes)), subjects.rename("subject")


def _is_long(X: Any) -> bool:
    return isinstance(X, pd.DataFrame) and set(COLUMNS) <= set(X.columns)


def _index(X: Any, subjects: pd.Index) -> pd.Index:
    """Of the result. It is the one that other transformers give a table, since a union aligns them by it."""
    if _is_long(X := as_pandas(X)):
        return subjects
    if isinstance(X, pd.DataFrame | pd.Series):
        return X.index
    return pd.RangeIndex(len(subjects)) if np.ndim(X) == 2 else subjects


def _labels(X: Any) -> pd.Index:
    labels = X["subject"] if isinstance(X, pd.DataFrame) and "subject" in X else X
    if np.shape(labels)[1:] not in ((), (1,)) or not np.ndim(labels):
        raise ValueError(
            "X must be a long table, or subjects: a list, one column, or a table with `subject`."
        )
    return pd.Index(np.asarray(labels, object).ravel().tolist(), tupleize_cols=False)
