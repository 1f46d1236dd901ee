"""What the readings leave unknown of the shared parameters, as a normal distribution of changes to them.

The information is the covariance of the likelihood's slope over readings simulated from the model. Changes
act on predictions to first order only, so those that the readings cannot see, such as rotations, do nothing.

The fit's prior shrinks weak effects to zero, which serves predictions but would bias an analysis. So the
changes centre on a damped Newton step up the likelihood alone, and the population's curves get a wide prior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array
from scipy.linalg import cho_solve, cholesky, solve_triangular

from idlfm_jax.core import joint
from idlfm_jax.fitting import thresholds
from idlfm_jax.fitting.auto import excerpts, shapes, subjects
from idlfm_jax.fitting.auto.cohort import Cohort, place
from idlfm_jax.fitting.devices import add_up, compiled, each, fetch, on_device, one_blas_thread
from idlfm_jax.record import Record

_SIMULATIONS = 7  # of each lane at a time, where lanes are few
_prior_slope = compiled(jax.grad(joint.log_prior), light=True)


class Uncertainty(NamedTuple):
    """A normal distribution of the flattened parameters' changes, in blocks that are taken as independent."""

    params: joint.Params
    centre: np.ndarray
    blocks: list[np.ndarray]  # which parameters each holds
    roots: list[np.ndarray]  # the Cholesky factor of each one's precision
    counts: np.ndarray  # each signal's number of readings

    def changes(self, n_draws: int, seed: int) -> joint.Params:
        """Stacked changes."""
        flat = np.tile(self.centre, (n_draws, 1))
        shocks = np.random.default_rng([seed, 0]).normal(size=flat.shape)
        for block, root in zip(self.blocks, self.roots, strict=True):
            flat[:, block] += solve_triangular(root, shocks[:, block].T).T
        pieces = np.split(flat, np.cumsum([x.size for x in self.params])[:-1], axis=1)
        return joint.Params(
            *(piece.reshape(n_draws, *x.shape) for piece, x in zip(pieces, self.params, strict=True))
        )

    def scales(self, n_draws: int, seed: int) -> np.ndarray:
        """(draw, signal) factors for the sd of errors."""
        freedom = self.counts + 4  # so that they stay tame for a signal with next to no readings
        return np.sqrt(freedom / np.random.default_rng([seed, 1]).chisquare(freedom, (n_draws, len(freedom))))


@one_blas_thread()
def learn(record: Record) -> Uncertainty:
    """From the readings of as many subjects as a fit learns from."""
    cohort = place(record.only(np.arange(record.joint.n_fitted or len(record.panel.subjects)))).focused()
    params, blocks = cohort.record.joint.params, _blocks(cohort)
    slope, information, counts = _information(cohort, blocks)
    # The normal prior that holds each parameter as the fit's does, and is never wider than a unit.
    values = _flat(params)
    precision = (-_flat(fetch(_prior_slope(params))) / np.where(values == 0, 1, values)).clip(1)
    effects = _marked(params, "population")
    precision[effects] = np.minimum(precision, 1 / (values**2 + thresholds.EFFECT_SD**2))[effects]
    slope[_marked(params, "scaling")] = 0  # it may point out of the range that they are kept in
    centre, roots = np.zeros(len(slope)), []
    for block, matrix in zip(blocks, information, strict=True):
        roots.append(cholesky(matrix + np.diag(precision[block])))
        centre[block] = cho_solve((roots[-1], False), slope[block])
    return Uncertainty(params, centre, blocks, roots, counts)


@subjects.mapped
def _slopes(params: joint.Params, data: joint.Data, keys: Array) -> Array:
    """The likelihood's slope at a lane's readings, and then at a simulation of them for each key."""

    def slope(value: Array) -> Array:
        return ravel_pytree(jax.grad(joint.log_likelihood)(params, data._replace(value=value)))[0]

    simulated = jax.vmap(joint.model.simulate, (0, None, None))(keys, params, data)
    return jax.vmap(slope)(jnp.r_[data.value[None], simulated])


def _information(cohort: Cohort, blocks: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """The likelihood's slope, each block's Fisher information, and each signal's number of readings."""
    params, windows = cohort.record.joint.params, excerpts.cut(cohort, thresholds.WHOLE_WINDOW, 0)
    batches, n_lanes = subjects.plan(cohort, windows), len(windows.subject)
    affordable = thresholds.INFORMATION_SECONDS / subjects.seconds(cohort, batches).sum()
    n_simulations = np.clip(affordable, *np.array(thresholds.SLOPES) * max(map(len, blocks)) / n_lanes)
    at_once = 1 if n_simulations <= 2 else _SIMULATIONS
    n_passes = int(np.ceil(n_simulations / at_once))
    batches = [part for batch in batches for part in shapes.divided(*batch, 1 + at_once)]

    def one(k: int) -> tuple[np.ndarray, list[np.ndarray]]:
        lanes, shape = batches[k]
        data = on_device(cohort.data(windows, lanes, shape)[0], k)
        bits = np.random.default_rng(k).integers(
            2**32, size=(n_passes, shape.lanes, at_once, 2), dtype=np.uint32
        )
        keys = (jax.random.wrap_key_data(x, impl="threefry2x32") for x in bits)
        slopes = np.array([fetch(_slopes(params, data, x))[: len(lanes)] for x in keys])
        simulated = slopes[:, :, 1:].reshape(-1, slopes.shape[-1]) / np.sqrt(n_passes * at_once)
        return slopes[0, :, 0].sum(0), [simulated[:, block].T @ simulated[:, block] for block in blocks]

    slope, information = add_up(each(one, range(len(batches))))
    return slope, information, cohort.panel.where(windows.rows).signal_sums()


def _blocks(cohort: Cohort) -> list[np.ndarray]:
    """The parameters that are in use, in blocks of whole signals. The target's has what all signals share."""
    shared, target = cohort.record.joint, cohort.record.target or 0
    params, (n_signals, rank) = shared.params, shared.loadings.shape
    order = (np.arange(n_signals) - target) % n_signals
    curves = np.r_[np.zeros(rank, int), order[shared.own]]
    owners = joint.Params(
        loadings=order[:, None],
        own=order[shared.own],
        dynamics=curves[:, None],
        spread=curves,
        log_noise=order,
        scaling=order,
        population=order[:, None, None],
        individual=order[:, None],
        linked=order[:, None, None],
        factor_levels=curves[:rank],
        regression=order[target],
        regression_sd=order[target],
    )
    owner = _flat(jax.tree.map(lambda signal, x: np.broadcast_to(signal, x.shape), owners, params))
    used = np.flatnonzero(_flat(params._replace(spread=params.spread - 1)))
    ends = np.cumsum(np.bincount(owner[used], minlength=n_signals))
    block = ((ends - 1) * np.ceil(len(used) / thresholds.PARAMETER_BLOCK) // len(used))[owner[used]]
    return [used[block == k] for k in np.unique(block)]


def _marked(params: joint.Params, name: str) -> np.ndarray:
    """Which of the flattened parameters belong to this field."""
    return np.repeat([field == name for field in params._fields], [x.size for x in params])


def _flat(params: joint.Params) -> np.ndarray:
    return np.concatenate([np.ravel(x) for x in params])
