"""What the readings leave unknown of the shared parameters, as a normal distribution of changes to them.

The information is the covariance of the likelihood's slope over readings simulated from the model. Changes
act on predictions to first order only, so those that the readings cannot see, such as rotations, do nothing.

The fit's prior shrinks weak effects and variances to zero, which serves predictions but would bias an
analysis. For one, the changes centre on a damped Newton step up the likelihood alone, under a wide prior.

Where dropout depends on readings, the means' estimates depend on the variances', although simulations with
the same pattern say that they do not (Kenward and Molenberghs, 1998). That part is the observed information.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array
from scipy.linalg import cho_solve, cholesky, solve_triangular

from idlfm_jax import tuning
from idlfm_jax.auto import arrays, estimate, sampling, shapes, subjects
from idlfm_jax.auto.problem import Problem, State, focused, groups, prepare
from idlfm_jax.core import joint
from idlfm_jax.record import Record
from idlfm_jax.runtime.devices import add_up, compiled, each, fetch, on_device, one_blas_thread
from idlfm_jax.tables.segments import Segments

_SIMULATIONS = 7  # of each segment at a time, where segments are few
_NUDGE = 1e-4  # of a finite difference
_prior_slope = compiled(jax.grad(joint.log_prior), light=True)


class Uncertainty(NamedTuple):
    """A normal distribution of the flattened parameters' changes, in blocks that are taken as independent."""

    origin: joint.Params  # what the changes are added to
    params: joint.Params  # as the first group of signals sees that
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
        return self._shaped(flat)

    def nudged(self) -> tuple[joint.Params, float]:
        """The parameters a little way toward the centre, and what share of the way that is."""
        sds = _marked(self.params, "individual", "linked") & (self.centre != 0)
        # No sd may move by more than a hundredth of itself, or its square would bend.
        share = 0.01 / abs(self.centre[sds] / _flat(self.params)[sds]).max(initial=0.01 / _NUDGE)
        return self._shaped(_flat(self.params) + share * self.centre), share

    def _shaped(self, flat: np.ndarray) -> joint.Params:
        pieces = np.split(flat, np.cumsum([x.size for x in self.params])[:-1], axis=-1)
        shapes = (flat.shape[:-1] + x.shape for x in self.params)
        return joint.Params(*map(np.reshape, pieces, shapes))

    def scales(self, n_draws: int, seed: int) -> np.ndarray:
        """(draw, signal) factors for the sd of errors."""
        freedom = self.counts + 4  # so that they stay tame for a signal with next to no readings
        return np.sqrt(freedom / np.random.default_rng([seed, 1]).chisquare(freedom, (n_draws, len(freedom))))


class _Information(NamedTuple):
    slope: np.ndarray  # of the likelihood
    expected: list[np.ndarray]  # for each block
    observed: list[np.ndarray]  # in the rows of each block's means


def for_predictions(record: Record) -> Uncertainty:
    """About the fit and under its prior, so that what it took for idle stays so."""
    return _learn(record, record.joint.params, _fits_precision, step=False)


def for_analyses(record: Record) -> Uncertainty:
    """With effects and variances set free."""
    return _learn(record, _awake(record.joint.params), _wide_precision, step=True)


@one_blas_thread()
def _learn(
    record: Record, origin: joint.Params, prior: Callable[[joint.Params], np.ndarray], *, step: bool
) -> Uncertainty:
    """From the readings of as many subjects as a fit learns from."""
    if record.joint.given:
        params = focused(*prepare(record)).params
        endless = np.full(len(params.loadings), 1e15)
        return Uncertainty(record.joint.params, params, 0 * _flat(params), [], [], endless)
    if pooled := record.joint.pooled:
        record = record._replace(panel=pooled.panel, design=pooled.design)
        record = record._replace(individuals=estimate.individuals(record))
    else:
        record = record.only(np.arange(record.joint.n_fitted or len(record.panel.subjects)))
    problem, state = prepare(record.sharing(params=origin))
    # A group of signals takes the others' curves for noise, so a step would only build stand-ins for them.
    grouped, state = len(groups(problem, state)) > 1, focused(problem, state)
    params, segments = state.params, sampling.cut(problem, tuning.WHOLE_SPLINES, 0)
    blocks = _blocks(state, problem.target or 0, fixed=("own", "dynamics", "spread") if grouped else ())
    slope, expected, observed = _information(problem, state, segments, blocks)
    # A scaling's slope may point out of its range.
    slope = slope * (step and not grouped) * ~_marked(params, "scaling")
    precision, centre, roots = prior(params), np.zeros(len(slope)), []
    precision += 0 if record.joint.firmness is None else record.joint.firmness
    for block, matrix, rows in zip(blocks, expected, observed, strict=True):
        root, n_means = cholesky(matrix + np.diag(precision[block])), len(rows)
        # The means follow the other parameters as these very readings say, and the matrix stays positive.
        root[:n_means, n_means:] = solve_triangular(root[:n_means, :n_means], rows[:, n_means:], trans="T")
        centre[block] = cho_solve((root, False), slope[block])
        roots.append(root)
    counts = problem.panel.where(segments.rows).signal_sums()
    return Uncertainty(origin, params, centre, blocks, roots, counts)


def _awake(params: joint.Params) -> joint.Params:
    """The parameters with the idle sds of b lifted off zero, where they have no slope."""
    least = tuning.AWAKE_SD * np.exp(params.log_noise)[:, None]
    return params._replace(
        individual=np.sign(params.individual) * np.maximum(abs(params.individual), least),
        linked=np.sign(params.linked) * np.maximum(abs(params.linked), least[..., None]),
    )


def _fits_precision(params: joint.Params) -> np.ndarray:
    """Of a normal prior that pulls on the parameters as hard as the fit's does."""
    values = _flat(params)
    return (-_flat(fetch(_prior_slope(params))) / np.where(values == 0, 1, values)).clip(1)


def _wide_precision(params: joint.Params) -> np.ndarray:
    """The same, but for effects and variances, which it lets move."""
    sd = tuning.EFFECT_SD
    # A variance changes by twice its sd times the change in that.
    link_sizes = np.broadcast_to(np.linalg.norm(params.linked, axis=(0, 1)), params.linked.shape)
    loose = jax.tree.map(lambda x: np.full(x.shape, np.inf), params)._replace(
        population=1 / (params.population**2 + sd**2),
        individual=(2 * params.individual / sd) ** 2,
        linked=(2 * link_sizes / sd) ** 2,
    )
    return np.minimum(_fits_precision(params), _flat(loose))


@subjects.mapped
def _slopes(params: joint.Params, data: joint.Data, keys: Array) -> tuple[Array, Array, Array]:
    """The likelihood's slope at a segment's readings, and for each key at a simulation of them.

    Last is how fast the first changes if the readings move as the simulation departs from its mean.
    """

    def slope(value: Array) -> Array:
        return ravel_pytree(jax.grad(joint.log_likelihood)(params, data._replace(value=value)))[0]

    mean, departures = jax.vmap(joint.model.simulate, (0, None, None))(keys, params, data)
    slopes = jax.vmap(slope)(
        jnp.r_[data.value[None], mean + departures, data.value[None] + _NUDGE * departures]
    )
    simulated, nudged = jnp.split(slopes[1:], 2)
    return slopes[0], simulated, (nudged - slopes[:1]) / _NUDGE


def _information(
    problem: Problem, state: State, segments: Segments, blocks: list[np.ndarray]
) -> _Information:
    """From as many simulations of the segments' readings as it can afford."""
    params = state.params
    batches = subjects.plan(problem, state, segments, np.inf)
    n_segments = len(segments.subject)
    affordable = tuning.INFORMATION_SECONDS / subjects.seconds(state, batches).sum()
    n_simulations = np.clip(affordable, *np.array(tuning.SLOPES) * max(map(len, blocks)) / n_segments)
    at_once = 1 if n_simulations <= 2 else _SIMULATIONS
    n_passes = int(np.ceil(n_simulations / at_once))
    batches = [part for batch in batches for part in shapes.divided(*batch, 1 + 2 * at_once)]
    is_mean = _is_mean(params)

    def one(k: int) -> _Information:
        chosen, shape = batches[k]
        data = on_device(arrays.batch(problem, state, segments, chosen, shape).data, k)
        bits = np.random.default_rng(k).integers(0, 2**32, (n_passes, shape.segments, at_once, 2), np.uint32)
        keys = (jax.random.wrap_key_data(x, impl="threefry2x32") for x in bits)
        passes = zip(*(fetch(_slopes(params, data, x)) for x in keys), strict=True)
        real, *made = (np.array(x)[:, : len(chosen)] for x in passes)
        simulated, rates = (x.reshape(-1, len(is_mean)) / np.sqrt(n_passes * at_once) for x in made)
        expected = [simulated[:, block].T @ simulated[:, block] for block in blocks]
        observed = [rates[:, block[is_mean[block]]].T @ rates[:, block] for block in blocks]
        return _Information(real[0].sum(0), expected, observed)

    return add_up(each(one, range(len(batches))))


def _blocks(state: State, target: int, fixed: tuple[str, ...]) -> list[np.ndarray]:
    """The parameters in use, in blocks of whole signals, means first. The target's has what signals share."""
    params, (n_signals, rank) = state.params, state.params.loadings.shape
    order = (np.arange(n_signals) - target) % n_signals
    curves = np.r_[np.zeros(rank, int), order[state.own]]
    owners = joint.Params(
        loadings=order[:, None],
        own=order[state.own],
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
    used = np.flatnonzero(_flat(params._replace(spread=params.spread - 1)) * ~_marked(params, *fixed))
    used = used[np.argsort(~_is_mean(params)[used], kind="stable")]
    ends = np.cumsum(np.bincount(owner[used], minlength=n_signals))
    block = ((ends - 1) * np.ceil(len(used) / tuning.PARAMETER_BLOCK) // len(used))[owner[used]]
    return [used[block == k] for k in np.unique(block)]


def _is_mean(params: joint.Params) -> np.ndarray:
    """Which of the flattened parameters act on the readings' mean alone."""
    return _marked(params, "population", "regression")


def _marked(params: joint.Params, *names: str) -> np.ndarray:
    """Which of the flattened parameters belong to these fields."""
    return np.repeat([field in names for field in params._fields], [x.size for x in params])


def _flat(params: joint.Params) -> np.ndarray:
    return np.concatenate([np.ravel(x) for x in params])
