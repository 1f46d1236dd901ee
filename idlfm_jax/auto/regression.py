"""The target's regression coefficients, by generalized least squares with the factors integrated out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from idlfm_jax.auto.learning import Lanes
from idlfm_jax.core import banded, em
from idlfm_jax.core.moments import Moments
from idlfm_jax.fitting import processes
from idlfm_jax.fitting.batching import Batch
from idlfm_jax.fitting.devices import compiled, each

_COLUMN_GRAIN = 16  # features are padded to a multiple of this, so that compiled code is reused


class Equations(NamedTuple):
    """Per subject, X' inv(S) X and X' inv(S) y, where S is the covariance of the target's readings."""

    gram: np.ndarray
    cross: np.ndarray


def equations(
    state: em.State, data: Lanes, owner: np.ndarray, n_subjects: int, target: int, features: np.ndarray
) -> Equations:
    """Sum the normal equations of lanes by their `owner`. `features` has a row per reading of the target."""
    points, n_features = data.points.where(data.points.signal == target), features.shape[1]
    columns = np.c_[features, points.value]
    padding = -(n_features + 1) % _COLUMN_GRAIN

    def one(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        rows, (lane, _, position, _) = batch.select(points, len(data.sizes))
        first, values = data.splines.basis(position, batch.sizes[lane])
        cells = (lane * batch.length + first)[:, None] + np.arange(len(values))
        starts = np.arange(len(lane) + 1) * len(values)
        basis = sparse.csc_array(
            (np.ravel(values, "F"), cells.ravel(), starts), (len(batch.sizes) * batch.length, len(lane))
        )
        cross = np.pad(basis @ columns[rows, :-1], ((0, 0), (0, padding))).reshape(
            len(batch.sizes), batch.length, -1
        )
        explained = np.asarray(_explained(state, *data.load(batch, len(state.dynamics)), target, cross))[
            : len(batch.lanes)
        ]
        explained = explained[:, :n_features][..., np.r_[:n_features, -1]]
        blocks = np.split(columns[rows], np.searchsorted(lane, np.arange(1, len(batch.lanes))))
        return batch.lanes, np.array([x[:, :-1].T @ x for x in blocks]) / state.noise[target] - explained

    sums = np.zeros((n_subjects, n_features, n_features + 1))
    for lanes, parts in each(one, data.batches(state.loadings.shape[1])):
        np.add.at(sums, owner[lanes], parts)
    return Equations(sums[..., :-1], sums[..., -1])


def pool(gram: np.ndarray, cross: np.ndarray, n_iter: int = 6) -> tuple[np.ndarray, np.ndarray, float]:
    """The coefficients' mean and variance over subjects, by MacKay's updates, and the log evidence gained."""
    n_features = cross.shape[1]
    variance, prior = np.full(n_features, 1e-3), np.full(n_features, 1e-2)
    for _ in range(n_iter):
        covariance = np.linalg.inv(gram + np.diag(1 / variance))
        gain = gram @ covariance
        information, score = processes.total(
            ((gram - gain @ gram).sum(0), (cross - np.matvec(gain, cross)).sum(0))
        )
        uncertainty = np.linalg.inv(information + np.diag(1 / prior))
        mean = uncertainty @ score
        own = np.matvec(covariance, cross - gram @ mean)
        sizes = np.linalg.slogdet(covariance)[1] - np.log(variance).sum()
        squares, freedom, evidence = processes.total(
            (
                (own**2).sum(0),
                np.einsum("ikk->k", gain),
                (sizes + np.vecdot(cross, np.matvec(covariance, cross))).sum(),
            )
        )
        evidence += mean @ score + np.linalg.slogdet(uncertainty)[1] - np.log(prior).sum()
        variance = np.clip(squares / np.maximum(freedom, 1e-9), 1e-8, 4)
        # Each mean has its own prior variance, steadied by the others' so that noise cannot inflate it.
        used = np.maximum(1 - np.diag(uncertainty) / prior, 1e-9)
        prior = np.clip((mean**2 + (mean @ mean) / used.sum() / 4) / (used + 1 / 4), 1e-8, 4)
    return mean, variance, float(evidence) / 2


def individual(equations: Equations, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's coefficients and their posterior variances."""
    covariance = np.linalg.inv(equations.gram + np.diag(1 / variance))
    return mean + np.matvec(covariance, equations.cross - equations.gram @ mean), np.einsum(
        "ikk->ik", covariance
    ).copy()


def _one_explained(
    state: em.State, moments: Moments, size: jax.Array, volatility: jax.Array, target: int, cross: jax.Array
) -> jax.Array:
    """The part of [X y]' [X y] / noise that the factors take up, by Woodbury's identity."""
    factor, right = em.factorize(state, moments, size, volatility)
    columns = cross[:, None, :] * (state.loadings[target] / state.noise[target])[None, :, None]
    whitened = banded.forward(factor, jnp.concatenate([columns, right[..., None]], axis=-1))
    return jnp.einsum("mra,mrb->ab", whitened, whitened)


_explained = compiled(jax.vmap(_one_explained, (None, 0, 0, 0, None, 0)))
