"""Every public function of the paper's model, and every whole step, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from test_core import N_BASIS, SHAPE, dense, draws, problem, to_band

from idlfm_jax import core
from idlfm_jax.core import agd, als, banded

pytestmark = pytest.mark.usefixtures("strict")


def assert_slope(function, *arguments):
    """Reverse mode gives the slope that central differences give, for a random sum of all results."""
    start, unravel = ravel_pytree(arguments)

    def total(flat):
        results = [
            x for x in jax.tree.leaves(function(*unravel(flat))) if jnp.issubdtype(x.dtype, jnp.floating)
        ]
        return sum((x * draws(*x.shape, seed=k)).sum() for k, x in enumerate(results))

    both = jax.jit(jax.value_and_grad(total))
    gradient = np.asarray(both(start)[1])
    assert np.isfinite(gradient).all()
    assert gradient.any()
    for seed in range(3):
        change = 1e-6 * draws(len(start), seed=seed) * (np.asarray(start) != 0)  # what is off stays off
        difference = (both(start + change)[0] - both(start - change)[0]) / 2
        np.testing.assert_allclose(gradient @ change, difference, rtol=1e-4)


def test_splines_moments_losses_and_penalties():
    readings, _, _, times = problem()

    def everything(stop, times, values, loadings, weights, penalty):
        knots = core.even_knots(0.0, stop, N_BASIS)
        some = readings._replace(basis=core.bspline_basis(times, knots), value=values)
        moments, matrix = core.compute_moments(some, *SHAPE), core.roughness_matrix(knots)
        return (
            core.latent_factors(weights[0], some.basis),
            core.fitted_values(loadings, weights, some),
            core.loss(loadings, weights, moments, penalty, core.total_variation),
            core.loss_from_readings(loadings, weights, some, penalty, lambda w: core.roughness(w, matrix)),
            als.update_loadings(weights, moments, penalty),
            als.init(moments, loadings),
            agd.init(moments, loadings),
        )

    assert_slope(everything, 10.0, times, readings.value, draws(3, 2), draws(3, 2, N_BASIS), 0.7)


@pytest.mark.parametrize("rank", [2, 9])
def test_banded_algebra(rank):
    band = to_band(dense(draws(4, rank, 2 * rank)) + 4 * rank * np.eye(4 * rank), rank, 2 * rank)

    def everything(band, right):
        factor = banded.cholesky(band)
        return factor, banded.solve(band, right), banded.log_determinant(factor), banded.inverse_band(factor)

    assert_slope(everything, band, draws(4, rank))


@pytest.mark.parametrize(
    "on", [[1, 1, 0, 0, 0], [1, 1, 1, 1, 1]], ids=["factors off", "more factors than signals"]
)
def test_als_step(on):
    moments, weights = problem()[1], jnp.zeros((3, 5, N_BASIS))

    def step(loadings, cross, penalty):
        return als.step(als.State(loadings, weights), moments._replace(cross=cross), penalty)

    assert_slope(step, draws(3, 5) * np.array([on]), moments.cross, 0.5)


@pytest.mark.parametrize("how", [{}, {"alternate": True, "optimizer": optax.sgd(1e-3, momentum=0.9)}])
def test_agd_step(how):
    moments = problem()[1]
    start = jax.jit(lambda: agd.init(moments, draws(3, 2), **how))()

    def step(loadings, weights, penalty):
        return agd.step(start._replace(loadings=loadings, weights=weights), moments, penalty, **how)

    assert_slope(step, start.loadings, start.weights, 0.5)


def test_padding_may_hold_nan():
    readings, moments, *_ = problem()
    last = jax.tree.map(lambda x: x[-1:] * np.nan if x.dtype.kind == "f" else x[-1:] * 0 + 3, readings)
    padded = jax.tree.map(lambda *x: jnp.concatenate(x), readings, last)

    def losses(loadings, value):
        some = padded._replace(value=value)
        return core.loss_from_readings(loadings, weights, some, 1.0) + core.loss(
            loadings, weights, core.compute_moments(some, *SHAPE), 1.0
        )

    loadings, weights = draws(3, 2), jnp.asarray(draws(3, 2, N_BASIS))
    found, in_values = jax.jit(jax.grad(losses, (0, 1)))(loadings, padded.value)
    np.testing.assert_allclose(found, 2 * jax.jit(jax.grad(core.loss))(loadings, weights, moments, 1.0))
    assert in_values[-1] == 0


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda m: core.loss(draws(1, 2), draws(3, 2, N_BASIS), m, 1.0), "loadings"),
        (lambda m: core.loss(draws(3, 2), draws(3, N_BASIS, 2), m, 1.0), "weights"),
        (lambda m: als.update_weights(draws(3, 2), m, 1.0), "vmap"),
        (lambda m: als.init(jax.tree.map(lambda x: x[0], m), draws(3, 2)), "all subjects"),
        (lambda m: agd.init(m, draws(2, 3)), "loadings"),
        (lambda m: banded.solve(jnp.ones((4, 2, 4)), jnp.ones((4, 1))), "right"),
        (lambda m: banded.cholesky(jnp.ones((4, 2, 3))), "multiple"),
        (lambda m: core.latent_factors(draws(3, 2, N_BASIS), problem()[0].basis), "one subject"),
    ],
)
def test_a_wrong_shape_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call(problem()[1])
