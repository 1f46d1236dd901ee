"""The pure functions against SciPy and dense algebra."""

import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import integrate, linalg, special
from scipy.interpolate import BSpline

from idlfm_jax import core
from idlfm_jax.core import agd, als, banded
from idlfm_jax.core.dense import inverse_root
from idlfm_jax.paper import sums
from idlfm_jax.runtime import batching
from idlfm_jax.tables import curves

pytestmark = pytest.mark.usefixtures("strict")
SHAPE = N_SUBJECTS, N_SIGNALS, N_BASIS = 3, 3, 14


def problem(seed=0, degree=3, clamped=True, dtype=np.float64):
    """Readings with an empty stretch of knots and a subject that lacks a signal, and their dense basis."""
    rng = np.random.default_rng(seed)
    subject, signal = np.sort(rng.integers(3, size=240)), rng.integers(3, size=240)
    signal[subject == 1] %= 2
    times = rng.uniform(0, 7, 240)
    times[times > 3] += 3
    value = np.sin(times + subject) * (signal - 0.7) + np.cos(2 * times) + 0.2 * rng.normal(size=240)
    knots = core.even_knots(dtype(0), dtype(10), N_BASIS, degree, clamped=clamped)
    basis = jax.jit(core.bspline_basis, static_argnums=2)(times.astype(dtype), knots, degree)
    readings = core.Readings(subject, signal, basis, value.astype(dtype))
    moments = jax.jit(core.compute_moments, static_argnums=(1, 2, 3))(readings, *SHAPE)
    return readings, moments, BSpline.design_matrix(times, np.asarray(knots, float), degree).toarray(), times


def draws(*shape, seed=1):
    return np.random.default_rng(seed).normal(size=shape)


def dense(band):
    """A symmetric matrix from its (block, rank, width) band."""
    n_blocks, rank, width = band.shape
    matrix = np.zeros((n_blocks * rank, n_blocks * rank + width))
    for m, row in enumerate(band):
        matrix[m * rank : (m + 1) * rank, m * rank : m * rank + width] = row
    upper = np.triu(matrix[:, : n_blocks * rank])
    return upper + np.triu(upper, 1).T


def to_band(matrix, rank, width):
    padded = np.pad(matrix, ((0, 0), (0, width)))
    return np.array([padded[m : m + rank, m : m + width] for m in range(0, len(matrix), rank)])


@pytest.mark.parametrize(("degree", "derivative"), [(0, 0), (1, 1), (2, 0), (2, 3), (3, 0), (3, 2), (5, 1)])
def test_basis_matches_scipy_on_uneven_knots_and_past_their_ends(degree, derivative):
    rng = np.random.default_rng(degree)
    inner = np.sort(rng.uniform(0, 10, 6))
    knots = np.r_[[0.0] * (degree + 1), inner, [10.0] * (degree + 1)]
    times, weights = np.r_[rng.uniform(-1, 11, 50), 0, 10, inner], draws(2, degree + 7)
    curves = jax.jit(
        lambda t: core.latent_factors(weights_, core.bspline_basis(t, knots, degree, derivative))
    )
    weights_ = jnp.asarray(weights)
    np.testing.assert_allclose(curves(times), BSpline(knots, weights.T, degree)(times, derivative), atol=1e-8)


def test_gradient_of_a_curve_in_time_is_its_derivative():
    knots, weights, times = core.even_knots(0.0, 1.0, 9), jnp.asarray(draws(1, 9)), np.linspace(0.01, 0.99, 7)
    slope = jax.jit(jax.grad(lambda t: core.latent_factors(weights, core.bspline_basis(t, knots)).sum()))
    np.testing.assert_allclose(slope(times), BSpline(knots, weights[0], 3)(times, 1))


@pytest.mark.parametrize(("degree", "clamped"), [(3, True), (2, False), (1, True)])
def test_moments_match_the_dense_basis_in_jax_and_on_the_host(degree, clamped):
    readings, moments, basis, times = problem(degree=degree, clamped=clamped)
    for i, j in np.ndindex(3, 3):
        rows = (readings.subject == i) & (readings.signal == j)
        np.testing.assert_allclose(
            dense(moments.gram[i, j][:, None]), basis[rows].T @ basis[rows], atol=1e-12
        )
        np.testing.assert_allclose(moments.cross[i, j], basis[rows].T @ readings.value[rows], atol=1e-12)
    intervals = N_BASIS - degree
    points = curves.Observations(readings.subject, readings.signal, times * intervals / 10, readings.value)
    splines = curves.Splines(10 / intervals, degree, intervals if clamped else None)
    host = sums.batch_moments(points, batching.whole(np.full(3, N_BASIS), 3, degree), splines, 3)
    chex.assert_trees_all_close(host, moments, atol=1e-11)


def loss_both_ways(loadings, weights, moments, readings):
    return [
        jax.jit(jax.value_and_grad(loss, (0, 1)))(loadings, weights, data, 0.7)
        for loss, data in [(core.loss, moments), (core.loss_from_readings, readings)]
    ]


def test_loss_and_gradient_from_moments_equal_those_from_readings():
    readings, moments, basis, _ = problem()
    loadings, weights = draws(3, 2), draws(3, 2, N_BASIS)
    fitted = np.einsum("nr,nrm,nm->n", loadings[readings.signal], weights[readings.subject], basis)
    expected = ((readings.value - fitted) ** 2).sum() + 0.7 * ((loadings**2).sum() + (weights**2).sum())
    fast, slow = loss_both_ways(loadings, weights, moments, readings)
    np.testing.assert_allclose(fast[0], expected)
    chex.assert_trees_all_close(fast, slow, atol=1e-9)


def test_the_loss_of_many_subjects_counts_every_batch():
    n_subjects, n_basis, rng = 7, 2000, np.random.default_rng(0)  # three batches of two, and one left over
    knots = core.even_knots(0.0, 1.0, n_basis)
    basis = jax.jit(core.bspline_basis, static_argnums=2)(rng.random(500), knots, 3)
    readings = core.Readings(rng.integers(n_subjects, size=500), rng.integers(3, size=500), basis, draws(500))
    moments = jax.jit(core.compute_moments, static_argnums=(1, 2, 3))(readings, n_subjects, 3, n_basis)
    fast, slow = loss_both_ways(draws(3, 2), draws(n_subjects, 2, n_basis), moments, readings)
    chex.assert_trees_all_close(fast, slow, atol=1e-9)


def test_roughness_is_the_integrated_squared_derivative():
    knots, weights = core.even_knots(0.0, 4.0, 8), draws(1, 8)
    curve = BSpline(knots, weights[0], 3)
    expected = integrate.quad(lambda t: curve(t, 2) ** 2, 0, 4, points=np.unique(knots))[0]
    np.testing.assert_allclose(
        jax.jit(lambda: core.roughness(weights, core.roughness_matrix(knots)))(), expected
    )
    np.testing.assert_allclose(core.total_variation(weights, 0.0), abs(np.diff(weights)).sum())


@pytest.mark.parametrize("n_subjects", [1, 4, 5])
def test_the_fused_lasso_sums_over_pairs_of_subjects(n_subjects):
    weights = np.asarray(draws(n_subjects, 2, 6)) / 50
    gaps = np.array([a - b for a, b in itertools.combinations(weights, 2)])
    expected = special.huber(0.01, gaps).sum() / 0.01 / max(n_subjects - 1, 1)
    np.testing.assert_allclose(jax.jit(core.fused_lasso)(weights), expected)


@pytest.mark.parametrize(
    ("n_blocks", "rank", "blocks_wide"), [(9, 3, 4), (7, 1, 2), (5, 2, 1), (2, 5, 4), (4, 10, 2), (4, 13, 3)]
)
def test_banded_algebra_matches_dense(n_blocks, rank, blocks_wide):
    size, width = n_blocks * rank, blocks_wide * rank
    matrix = dense(draws(n_blocks, rank, width)) + 2 * width * np.eye(size)
    band, right = to_band(matrix, rank, width), draws(n_blocks, rank)

    @jax.jit
    def everything(band, right):
        factor = banded.cholesky(band)
        return banded.solve(band, right), banded.log_determinant(factor), banded.inverse_band(factor)

    solution, log_determinant, inverse = everything(band, right)
    np.testing.assert_allclose(solution.ravel(), np.linalg.solve(matrix, right.ravel()))
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(inverse, to_band(np.linalg.inv(matrix), rank, width), atol=1e-12)


@pytest.mark.parametrize(("rank", "smooth"), [(2, False), (5, False), (2, True)])
def test_als_never_raises_the_loss_and_ends_at_zero_gradient(rank, smooth):
    moments, matrix, penalty_fn = problem()[1], None, core.ridge
    if smooth:
        matrix = core.roughness_matrix(core.even_knots(0.0, 10.0, N_BASIS)).at[:, 0].add(0.1)
        penalty_fn = lambda weights: core.roughness(weights, matrix)  # noqa: E731

    @jax.jit
    def solve(jitter):
        state, trace = core.run(
            lambda s: als.step(s, moments, 0.5, matrix), als.init(moments, jitter), 1e-15, 3000
        )
        return trace, jax.value_and_grad(core.loss, (0, 1))(*state, moments, 0.5, penalty_fn)

    trace, (loss, gradients) = solve(draws(3, rank))
    assert (np.diff(trace.history[: trace.n_iter]) < 1e-10).all()
    np.testing.assert_allclose(trace.loss, loss)
    assert max(abs(gradient).max() for gradient in gradients) < 1e-4


def test_block_updates_match_dense_ridge_regression_and_can_be_differentiated():
    readings, moments, basis, _ = problem()
    loadings, rows = draws(3, 2), readings.subject == 1
    x = np.einsum("nr,nm->nrm", loadings[readings.signal[rows]], basis[rows]).reshape(rows.sum(), -1)
    update = jax.vmap(als.update_weights, (None, 0, None))
    weights = update(loadings, moments, 0.5)
    expected = np.linalg.solve(x.T @ x + 0.5 * np.eye(x.shape[1]), x.T @ readings.value[rows])
    np.testing.assert_allclose(weights[1].ravel(), expected, atol=1e-10)
    best = als.update_loadings(weights, moments, 0.5)
    assert abs(jax.jit(jax.grad(core.loss))(best, weights, moments, 0.5)).max() < 1e-9

    size = jax.jit(jax.value_and_grad(lambda penalty: core.ridge(update(loadings, moments, penalty))))
    np.testing.assert_allclose(size(0.5)[1], (size(0.5001)[0] - size(0.4999)[0]) / 2e-4, rtol=1e-5)


@pytest.mark.parametrize("alternate", [False, True])
def test_agd_step_is_algorithm_1(alternate):
    readings, moments, *_ = problem()
    state = jax.jit(agd.init, static_argnames="alternate")(moments, draws(3, 2), alternate=alternate)
    new, _ = jax.jit(agd.step, static_argnames="alternate")(state, moments, 0.5, 1e-3, alternate=alternate)
    gradient = jax.jit(jax.grad(core.loss_from_readings, (0, 1)))
    loadings = state.loadings - 1e-3 * gradient(*state[:2], readings, 0.5)[0]
    weights = (
        state.weights
        - 1e-3 * gradient(loadings if alternate else state.loadings, state.weights, readings, 0.5)[1]
    )
    chex.assert_trees_all_close(new[:2], (loadings, weights), atol=1e-10)


@pytest.mark.parametrize("method", ["als", "agd"])
def test_estimators_keep_float32(method):
    moments, jitter = problem(dtype=np.float32)[1], draws(3, 2).astype(np.float32)
    module, arguments = {"als": (als, [0.5]), "agd": (agd, [0.5])}[method]
    run = jax.jit(
        lambda: core.run(lambda s: module.step(s, moments, *arguments), module.init(moments, jitter), 0, 5)
    )
    state, trace = run()
    assert state.loadings.dtype == trace.history.dtype == np.float32
    assert trace.loss < trace.history[0]


@pytest.mark.parametrize(
    ("losses", "status"),
    [([9, 5, 5, 5], "converged"), ([9, 5, 7, 7], "out of iterations"), ([9, 5, np.nan, 5], "diverged")],
)
def test_a_loss_that_rose_or_is_nan_has_not_converged(losses, status):
    losses = jnp.array(losses, float)
    _, trace = core.run(lambda k: (k + 1, losses[k.astype(int)]), jnp.zeros(()), max_iter=4)
    assert core.Status(int(trace.status)).label == status


def test_sweep_vmaps_over_replications_and_isolates_divergence():
    both = jax.tree.map(lambda *x: jnp.stack(x), problem(0)[1], problem(1)[1])
    candidates = core.Candidates(draws(3, 3, 3), np.array([1, 3, 3]), np.ones(3), np.array([1e-3, 1e-3, 10]))
    how = {"method": "agd", "max_iter": 40, "chunk_size": 2, "optimizer": optax.sgd(1.0)}
    scores = jax.jit(jax.vmap(lambda moments: core.sweep(candidates, moments, moments, **how)))(both)
    assert (scores.status == np.array([[0, 0, core.Status.DIVERGED]])).all()
    assert (scores.validation_mse[:, 1] < scores.validation_mse[:, 0]).all()
    assert np.isinf(scores.validation_mse[:, 2]).all()


def test_the_inverse_root_is_scipys():
    factors = draws(2, 30, 40)
    matrices = factors @ factors.mT
    expected = [linalg.inv(linalg.cholesky(matrix, lower=True)) for matrix in matrices]
    np.testing.assert_allclose(jax.jit(jax.vmap(inverse_root))(matrices), expected, atol=1e-12)
