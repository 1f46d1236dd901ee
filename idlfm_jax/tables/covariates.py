"""Baseline covariates as a design matrix with one row per subject."""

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
        numeric = column.dtype.kind in "biuf"
        categories = [None] if numeric else sorted(column.astype(str).unique().tolist())
        terms += [Term(str(name), category) for category in categories]
    raw = design(tuple(terms), covariates, covariates.index)
    scaled = zip(terms, raw.mean(0).tolist(), raw.std(0).tolist(), strict=True)
    return tuple(term._replace(mean=mean, sd=sd or 1.0) for term, mean, sd in scaled)


def design(terms: tuple[Term, ...], covariates: pd.DataFrame | None, subjects: pd.Index) -> np.ndarray:
    """The value of each term for each subject."""
    if not terms or subjects.empty:
        return np.zeros((len(subjects), len(terms)))
    if covariates is None:
        raise ValueError("This model was fitted with covariates: pass covariates= for the new subjects.")
    rows = rows_of(covariates, subjects).rename(columns=str)
    if absent := {term.column for term in terms} - set(rows.columns):
        raise ValueError(f"covariates lacks the column(s) {sorted(absent)}.")
    columns = [
        (rows[column] if category is None else rows[column].astype(str) == category).to_numpy(float)
        for column, category, *_ in terms
    ]
    return np.column_stack([(x - term.mean) / term.sd for x, term in zip(columns, terms, strict=True)])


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
        if (unusable := column.isna() | column.isin([np.inf, -np.inf])).any():
            raise ValueError(f"covariates has no finite {name!r} for subject {rows.index[unusable][0]}.")
    return rows
