"""Baseline covariates as a design matrix with one row per subject."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd


class Term(NamedTuple):
    """One column of the design: a numeric covariate, or the indicator of one category."""

    column: str
    category: str | None
    mean: float = 0.0
    sd: float = 1.0


def learn_terms(covariates: pd.DataFrame | None) -> tuple[Term, ...]:
    """The terms for the result of `rows_of`, standardized over its subjects."""
    if covariates is None:
        return ()
    terms = []
    for name, column in covariates.items():
        if (known := column.dropna().infer_objects()).empty:
            raise ValueError(f"covariates has no {name!r} for any subject. Leave that column out.")
        categories = [None] if known.dtype.kind in "biuf" else sorted(known.astype(str).unique().tolist())
        terms += [Term(str(name), category) for category in categories]
    raw = np.sort(_raw(tuple(terms), covariates), axis=0)  # so that the subjects' order changes no digit
    scaled = zip(terms, np.nanmean(raw, 0).tolist(), np.nanstd(raw, 0).tolist(), strict=True)
    return tuple(term._replace(mean=mean, sd=sd or 1.0) for term, mean, sd in scaled)


def design(terms: tuple[Term, ...], covariates: pd.DataFrame | None, subjects: pd.Index) -> np.ndarray:
    """The value of each term for each subject. A missing one is the average, and so zero."""
    if not terms or subjects.empty:
        return np.zeros((len(subjects), len(terms)))
    if covariates is None:
        raise ValueError("This model was fitted with covariates: pass covariates= for the new subjects.")
    means, sds = np.array([term[2:] for term in terms]).T
    return np.nan_to_num((_raw(terms, rows_of(covariates, subjects)) - means) / sds)


def _raw(terms: tuple[Term, ...], rows: pd.DataFrame) -> np.ndarray:
    rows = rows.rename(columns=str)
    if absent := {term.column for term in terms} - set(rows.columns):
        raise ValueError(f"covariates lacks the column(s) {sorted(absent)}.")
    found = np.full((len(rows), len(terms)), np.nan)
    for x, (column, category, *_) in zip(found.T, terms, strict=True):
        known = rows[column].dropna()
        values = known if category is None else known.astype(str) == category
        x[rows[column].notna()] = values.to_numpy(float)
    return found


def warn_of_missing(covariates: pd.DataFrame | None, subjects: pd.Index) -> None:
    """Say what is done for those of these subjects that lack a covariate."""
    if covariates is None or not (lacks := rows_of(covariates, subjects).isna()).any(axis=None):
        return
    named = [f"{name!r} for {subjects[mask].tolist()[:8]}" for name, mask in lacks.items() if mask.any()]
    warnings.warn(
        f"{lacks.any(axis=1).sum()} subject(s) have a missing covariate: {'; '.join(named[:8])}. "
        "It is imputed as the other subjects' mean, or their mix of categories. The subject's own readings "
        "then set its level.",
        stacklevel=3,
    )


def rows_of(covariates: pd.DataFrame, subjects: pd.Index) -> pd.DataFrame:
    """The covariates of these subjects, in order, or an error that names what is missing."""
    if not isinstance(covariates, pd.DataFrame):
        raise TypeError("covariates must be a DataFrame, indexed by subject or with a subject column.")
    table = covariates.set_index("subject") if "subject" in covariates else covariates
    if table.index.has_duplicates:
        raise ValueError(
            f"covariates has several rows for subject {table.index[table.index.duplicated()][0]}."
        )
    rows = table.reindex(subjects)
    for name, column in rows.items():
        # A subject with no row at all is more often a mistyped label than a missing covariate.
        if (unusable := (table.index.get_indexer(subjects) < 0) | column.isin([np.inf, -np.inf])).any():
            raise ValueError(
                f"covariates has no finite {name!r} for subject {rows.index[unusable][0]}. "
                "If it is unknown, give the subject a row with NaN."
            )
    return rows
