"""What is unknown of the shared parameters: a normal distribution, from the information in the readings.

The information is the covariance of the likelihood's gradient over data that are simulated from the model.
Each signal's parameters are taken as a block, and the factors' own as another.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array

from idlfm_jax.auto import learning as runs
from idlfm_jax.auto.problem import Problem, prepare
from idlfm_jax.core import joint
from idlfm_jax.core.joint import inference, kalman, learning, model
from idlfm_jax.record import Record, Uncertainty
from idlfm_jax.runtime.devices import compiled, each, fetch, key_of, one_blas_thread, words_of

_BATCHES = 64  # that are simulated: several gradients for each parameter of a block
_EFFECT_SD = 0.1  # the prior's, of a size that the fit took for idle: a small effect, in z-scores
_LOG_SD = 1.0  # likewise, of a logarithm


def of_record(record: Record) -> Uncertainty | None:
    """From the subjects that were fitted. Parameters that the user gave are known."""
    shared = record.joint
    if shared.given or shared.uncertainty:
        return None if shared.given else shared.uncertainty
    return of_problem(prepare(record.only(np.arange(shared.n_fitted or len(record.panel.subjects)))), None)


@one_blas_thread()
def of_problem(problem: Problem, prior: Callable | None) -> Uncertainty:
    """With the curvature of a user's `prior` along each parameter, where that exceeds the default's."""
    params, own, (pool, length) = problem.shared.params, problem.shared.own, runs.pooled(problem, 0)
    pool = pool._replace(first=0 * pool.first, size=np.full_like(pool.size, pool.size[0]))  # none is thinned
    found = each(lambda k: fetch(_gradients(words_of(k), params, pool, length=length)), range(_BATCHES))
    gradients, counts = map(np.concatenate, zip(*found, strict=True))
    gradients *= np.sqrt(pool.n_readings / max(counts.sum(), 1))

    signals, curves = 1 + np.arange(len(params.loadings)), np.zeros(len(params.spread), int)
    target = np.full(len(params.input_sd), signals[problem.record.target or 0])
    of_curves = signals, signals, curves, curves, 1 + own, 1 + own
    owners = joint.Params(*of_curves, signals, signals, signals, curves, target, signals)
    block = _flat([np.broadcast_to(x, y.T.shape).T for x, y in zip(owners, params, strict=True)])
    logs = "dynamics", "own_dynamics", "log_noise"
    is_log = _flat([np.full(x.shape, name in logs) for name, x in params._asdict().items()])
    sizes = runs.step_sizes(problem, forms=False)[0]
    is_free = _flat(sizes._replace(intercept=0 * sizes.intercept)) != 0  # the mean has the intercept's error
    pull, firmer = fetch(_of_priors(Partial(prior or joint.log_prior), params))
    precision = np.where(is_log, _LOG_SD, np.hypot(_EFFECT_SD, _flat(params))) ** -2
    precision += np.nan_to_num(firmer).clip(0)

    roots, centre = [], np.zeros(len(block))
    for rows in (np.flatnonzero(block == k) for k in range(block.max() + 1)):
        # The inverse of an estimated covariance is too large, by a known factor.
        some = gradients[:, rows] * is_free[rows]
        information = some.T @ some / (1 - is_free[rows].sum() / max(len(gradients), 2 * len(rows)))
        lower = np.linalg.cholesky(information + np.diag(precision[rows]))
        root = is_free[rows, None] * np.linalg.inv(lower).T
        centre[rows] = root @ root.T @ (pull * ~is_log)[rows]
        roots.append(root)
    return Uncertainty(block, tuple(roots), centre, problem.panel.signal_sums())


def changes(unknown: Uncertainty, n_draws: int, seed: int) -> np.ndarray:
    """(draw, parameter) errors about the centre."""
    found = np.random.default_rng([seed, 2]).normal(size=(n_draws, len(unknown.block)))
    for k, root in enumerate(unknown.roots):
        found[:, unknown.block == k] = found[:, unknown.block == k] @ root.T
    return found


def scales(unknown: Uncertainty, n_draws: int, seed: int) -> np.ndarray:
    """(draw, signal) factors on the errors, as a variance's posterior gives them."""
    freedom = unknown.counts + 5
    return np.sqrt(freedom / np.random.default_rng([seed, 3]).chisquare(freedom, (n_draws, len(freedom))))


def moved(params: joint.Params, change: np.ndarray) -> joint.Params:
    """By a flat change."""
    parts = np.split(change, np.cumsum([x.size for x in params])[:-1])
    return joint.Params(*(x + part.reshape(x.shape) for x, part in zip(params, parts, strict=True)))


def _flat(arrays: list[np.ndarray] | joint.Params) -> np.ndarray:
    return np.concatenate([x.ravel() for x in arrays])


def _simulated_gradients(
    words: Array, params: joint.Params, pool: learning.Pool, length: int
) -> tuple[Array, Array]:
    """A flat gradient for each stretch of a batch, and the stretches' numbers of readings."""
    of_rows, of_values = jax.random.split(key_of(words))
    batch = learning.taken(pool, learning.stretches(of_rows, pool, length))
    batch_data = batch.data._replace(extra=batch.data.extra + batch.sites.extra)

    def one(key: Array, data: joint.Data) -> Array:
        stream, back = jax.vjp(lambda x: model.stream(x, data), params)
        centred = stream._replace(transition=stream.transition._replace(offset=0 * stream.transition.offset))
        values = inference.simulated(key, centred)[1]
        return ravel_pytree(back(kalman.with_gradient(inference.with_values(centred, values))[1]))[0]

    keys = jax.random.split(of_values, len(batch_data.gap))
    return jax.vmap(one)(keys, batch_data), (batch_data.weight > 0).sum((1, 2))


def _priors(prior: Partial, params: joint.Params) -> tuple[Array, Array]:
    """The default prior's pull on each parameter, and how much more this prior curves along each."""
    flat, shaped = ravel_pytree(params)
    gradient = jax.grad(lambda x: joint.log_prior(shaped(x)) - prior(shaped(x)))
    curvatures = jax.lax.map(
        lambda k: jax.jvp(gradient, (flat,), (jnp.zeros_like(flat).at[k].set(1),))[1][k],
        jnp.arange(len(flat)),
    )
    return -jax.grad(lambda x: joint.log_prior(shaped(x)))(flat), curvatures


_gradients = compiled(_simulated_gradients, "length", one_core=True)
_of_priors = compiled(_priors, light=True)
