"""`subtypes`: groups of subjects with like courses."""

import numbers
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans, vq

from idlfm_jax.api import arguments
from idlfm_jax.api.model import Model, record_of
from idlfm_jax.auto import courses
from idlfm_jax.core import mixture
from idlfm_jax.core.mixture import Mixture, Noisy
from idlfm_jax.runtime.devices import one_blas_thread
from idlfm_jax.tables.panel import Panel

_AXES = 2, 6  # at least and at most, with one for every so many subjects:
_SUBJECTS_PER_AXIS = 10
_MOST_GROUPS = 8  # that are tried
_STARTS, _FIRST_STEPS, _STEPS = 20, 15, 500
_STARTING_SUBJECTS = 1000
_EVIDENCE = 5.0  # nats by which groups must beat one group: "very strong" for Kass and Raftery (1995)


class _Grouping(NamedTuple):
    gain: float  # over one group, in nats and after penalties
    chances: np.ndarray  # (subject, group)


def subtypes(model: Model, n: int | None = None, *, seed: Any = 0) -> pd.DataFrame:
    """For each subject, its likeliest `subtype`, and `probability_1`, `probability_2`, ... of each.

    Subtypes differ in their mean curves, beyond what the fit's covariates explain. They are numbered from 1,
    largest first. The less is known of a subject, the nearer its probabilities are to the groups' shares.

    Args:
        model: A model of the method "auto".
        n: The number of groups. Left out, it is chosen, and is one unless groups stand clearly apart.
        seed: Fixes the random starts.
    """
    record = record_of(model)
    if record.method != "auto":
        raise ValueError(f"Method {record.method!r} has no likelihood to group by; fit with method='auto'.")
    rng = np.random.default_rng(arguments.seed(seed))
    n_subjects, chances = check_number(n, record.panel), np.ones((len(record.panel.subjects), 1))
    if n is None and n_subjects < _SUBJECTS_PER_AXIS:
        message = (
            f"{n_subjects} subject(s) are too few to tell groups from chance, so all are of one subtype."
        )
        warnings.warn(f"{message} To split them anyway, give the number of groups.", stacklevel=2)
    elif n != 1:
        tried = [_Grouping(_EVIDENCE, chances)] * (n is None)
        for evidence in courses.evidence(record, int(np.clip(n_subjects // _SUBJECTS_PER_AXIS, *_AXES))):
            with one_blas_thread():
                tried += _candidates(evidence, n, rng)
        if not tried:
            raise ValueError(f"The subjects' curves differ too little to form {n} groups.")
        chances = max(tried, key=lambda grouping: grouping.gain).chances
    table = pd.DataFrame(chances, record.panel.subjects.rename("subject"), range(1, 1 + chances.shape[1]))
    return pd.concat([table.idxmax(axis=1).rename("subtype"), table.add_prefix("probability_")], axis=1)


def check_number(n: Any, panel: Panel) -> int:
    """The number of subjects that have readings, if they can form `n` groups."""
    n_subjects = len(np.unique(panel.subject))
    if n is not None and (not isinstance(n, numbers.Integral) or isinstance(n, bool) or int(n) < 1):
        raise ValueError(f"The number of groups must be a positive whole number; got {n!r}.")
    if n is not None and int(n) > max(n_subjects // 2, 1):
        raise ValueError(f"{n_subjects} subject(s) are too few for {n} groups, which take at least {2 * n}.")
    return n_subjects


def _candidates(evidence: courses.Evidence, n: int | None, rng: np.random.Generator) -> Iterator[_Grouping]:
    """Of `n` groups, or else of ever more, until three in a row gain nothing."""
    data, shrunk = _places(evidence)
    informed, n_axes = np.flatnonzero(evidence.information.any((1, 2))), shrunk.shape[1]
    fitted = partial(_fitted, data.where(informed), shrunk[informed], rng=rng)
    if not (n_axes and (one := fitted(1, 0))):
        return
    best, best_k = 0.0, 1
    for k in range(2, _MOST_GROUPS + 1) if n is None else [n]:
        # A group with fewer subjects than parameters is a few outliers.
        found = fitted(k, n_axes + 1 if n is None else 0)
        if found and (n is not None or mixture.has_dips(found[0], data.where(informed))):
            groups, schwarz = found[0], (k - 1) * (n_axes + 1) * np.log(len(informed)) / 2
            # Schwarz's criterion alone would take parts that overlap much for groups.
            gain = found[1] - one[1] - schwarz - len(informed) * mixture.overlap(groups, rng)
            yield _Grouping(gain, mixture.memberships(groups, data)[0][:, np.argsort(-groups.shares)])
            best, best_k = max((best, best_k), (gain, k))
        if k == best_k + 3:
            return


def _places(evidence: courses.Evidence) -> tuple[Noisy, np.ndarray]:
    """Each subject's likeliest place with its error, and a place that is shrunk by that error.

    The inverse of a subject's information holds both its error and the spread of true places under the fit.
    The mixture is to learn the second anew, so it is taken out, as the best-known tenth of subjects have it.
    """
    slope, information = evidence
    volumes = np.linalg.slogdet(information + 1e-6 * information.mean(0))[1]
    sizes, axes = np.linalg.eigh(information[volumes >= np.quantile(volumes, 0.9, method="lower")].mean(0))
    known = sizes > 1e-6
    whitening = axes[:, known] / np.sqrt(sizes[known])
    shrunk, (shares, axes) = slope @ whitening, np.linalg.eigh(whitening.T @ information @ whitening)
    variances = 1 / shares.clip(1e-6)[:, None]
    places = ((axes * variances) @ axes.mT @ shrunk[..., None])[..., 0]
    return Noisy(places, (axes * (variances - 1).clip(0)) @ axes.mT), shrunk


def _fitted(
    data: Noisy, shrunk: np.ndarray, k: int, fewest: int, rng: np.random.Generator
) -> tuple[Mixture, float] | None:
    """The best mixture with `fewest` subjects in each of k groups, if any, and its log likelihood."""
    some, tried = rng.permutation(len(shrunk))[:_STARTING_SUBJECTS], []
    for _ in range(_STARTS if k > 1 else 1):
        means = kmeans(shrunk[some], k, iter=1, rng=rng)[0]
        if len(means) == k:
            departures = shrunk - means[vq(shrunk, means)[0]]
            within = departures.T @ departures / len(shrunk) + 0.05 * np.eye(shrunk.shape[1])
            tried.append(
                mixture.improved(Mixture(np.full(k, 1 / k), means, within), data.where(some), _FIRST_STEPS)
            )
    for start, _ in sorted(tried, key=lambda pair: -pair[1]):
        if start.shares.min() * len(shrunk) >= fewest:
            found = mixture.improved(start, data, _STEPS)
            return found if found[0].shares.min() * len(shrunk) >= fewest else None
    return None
