"""The default model's pure functions against one dense Gaussian, in both forms of their algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special, stats
from scipy.interpolate import BSpline
from test_core import prior_covariance
from test_gradients import assert_slope

from idlfm_jax import core
from idlfm_jax.auto import leaving_out, shapes
from idlfm_jax.core import joint, kernels, priors
from idlfm_jax.core.joint import precision_form
from idlfm_jax.core.joint.linear import Visits, Windows
from idlfm_jax.tables import pieces, visits
from idlfm_jax.tables.curves import Splines

pytestmark = pytest.mark.usefixtures("strict")
either_form = pytest.mark.parametrize("dense", [False, True], ids=["precision", "covariance"])
with_windows_too = pytest.mark.parametrize("form", ["precision", "covariance", "windows"])
SIGNALS, RANK, OWN, TARGET = 3, 2, np.array([0, 2, 2]), 2
BASIS, SIZE, TERMS, VARYING, PREDICTORS = 12, 10, 4, 2, 3
CURVES = RANK + len(OWN)
KNOTS = np.cumsum([0, 0.3, 1e-3, 2, 0.5, 0.5, 7, 0.1, 1, 0.5, 0, 0])  # of visits, with padding
READ = np.array([0, 1, 2, 4, 5, 6, 9])  # those at which there are readings
LAGS = [table[0] for table in visits.between(KNOTS[None, READ], KNOTS[None], 20)]
VISITS = Visits(KNOTS, np.searchsorted(READ, np.arange(BASIS)), np.arange(BASIS), *LAGS)
# Windows that abut, overlap, nest, lie between two knots and fill the record.
SPANS = np.array(
    [
        [0, 2],
        [2, 3.5],
        [3.5, 8],
        [1.2, 5.1],
        [2.5, 3.5],
        [4.2, 4.7],
        [0, 8],
        [6, 7],
        [1.2, 5.1],
        [5.5, 7.9],
        [0.5, 6.5],
        [1, 4],
    ]
)


def parameters(seed=0):
    rng = np.random.default_rng(seed)
    sizes = joint.Params(
        (SIGNALS, RANK), (len(OWN),), (CURVES, 2), (CURVES,), (SIGNALS,), (2, SIGNALS), (SIGNALS, 2, TERMS),
        (SIGNALS, VARYING), (SIGNALS, VARYING, 2), (RANK,), (PREDICTORS,), (2,),
    )  # fmt: skip
    params = joint.Params(*(0.5 * rng.normal(size=shape) for shape in sizes))
    return params._replace(log_noise=params.log_noise - 1, spread=1 + params.spread / 2)


def points(rng, n, dense=False, knots=None):
    signal = np.sort(rng.integers(SIGNALS, size=n))[::-1]
    position = rng.uniform(0, SIZE - 2, n)
    splines = BSpline.design_matrix(position, np.arange(-2, BASIS + 1), 2).toarray()
    first = position.astype(int)
    basis = core.LocalBasis(first, np.take_along_axis(splines, first[:, None] + np.arange(3), axis=1))
    if dense:
        basis = core.LocalBasis(rng.choice(SIZE if knots is None else knots, n), np.ones((n, 1)))
    predictors = (rng.normal(size=(n, PREDICTORS)) * (signal == TARGET)[:, None])[: n - 2]
    return joint.Points(signal, basis, rng.normal(size=(n, TERMS)), predictors)


def subject(dense, seed=1):
    """Every part is in use, some splines and readings are padding, and the padding's values are NaN."""
    rng, n = np.random.default_rng(seed), 30
    weight = rng.uniform(0.5, 2, n) * (np.arange(n) < n - 4)
    volatility = np.ones((CURVES, BASIS))
    volatility[:, 2:SIZE] = np.exp(rng.normal(size=(CURVES, SIZE - 2)))
    centre = joint.Latent(rng.normal(size=(CURVES, BASIS)), rng.normal(size=SIGNALS * TERMS + PREDICTORS))
    value = np.where(weight > 0, 3 * rng.normal(size=n), np.nan)
    return joint.Data(
        points(rng, n, dense, READ), value, weight, 0.1 * (np.arange(n) % 3), np.array(SIZE),
        np.array([1, 0.7]),
        rng.normal(size=SIGNALS), OWN, np.array(TARGET), centre, VISITS if dense else volatility,
    )  # fmt: skip


def windowed(data, spans):
    """The data with windows for its first readings and for its last, which is padding."""
    (first, values), rows = map(np.array, data.points.basis), np.r_[: len(spans) - 1, len(data.value) - 1]
    cut, (begin, last) = pieces.cut(spans), pieces.intervals(spans)
    integrals, closes = cut.splines(Splines(1.0, 2)), cut.interval == last[cut.window]
    first[rows], values[rows] = last, integrals[closes]
    owner, earlier = np.full((BASIS, 8), -1), np.zeros((BASIS, 8, 3))
    cells = cut.interval[~closes], pieces.lanes(0 * last, begin, last)[cut.window[~closes]]
    owner[cells], earlier[cells] = rows[cut.window[~closes]], integrals[~closes]
    return data._replace(points=data.points._replace(basis=Windows(first, values, owner, earlier)))


def in_form(form, seed=1):
    data = subject(form == "covariance", seed)
    return windowed(data, SPANS) if form == "windows" else data


def dense_splines(basis):
    """A row for each point. Those of windows are SciPy's integrals over `SPANS`."""
    splines = np.zeros((len(basis.first), BASIS))
    np.put_along_axis(splines, basis.first[:, None] + np.arange(basis.values.shape[1]), basis.values, axis=1)
    if isinstance(basis, Windows):
        every = BSpline(np.arange(-2, BASIS + 1), np.eye(BASIS), 2)
        splines[: len(SPANS) - 1] = [every.integrate(a, b) / (b - a) for a, b in SPANS[:-1]]
    return splines


def stacked(*subjects):
    return jax.tree.map(lambda *x: np.stack(x), *subjects)


def oscillator(dynamics, lags):
    """The correlations that a curve's differential equation implies."""
    damping, frequency = (float(x[0]) for x in kernels.rates(jnp.asarray(dynamics)[None]))
    drift = np.array([[0, 1], [-(frequency**2), -2 * damping]])
    stationary = linalg.solve_continuous_lyapunov(drift, -np.diag([0.0, 1]))
    return (linalg.expm(drift * abs(lags)[..., None, None]) @ stationary)[..., 0, 0] / stationary[0, 0]


def gaussian(params, data, at):
    """The mean and covariance of the model's equation at some points, and their noise, part by part."""
    n, signal = len(at.signal), at.signal
    splines = at.basis if isinstance(at.basis, np.ndarray) else dense_splines(at.basis)
    scale, noise_scale = np.exp(params.scaling * data.activity)[:, signal]
    loadings = np.c_[params.loadings, np.eye(SIGNALS)[:, OWN] * params.own]
    on_weights = scale[:, None, None] * loadings[signal][:, :, None] * splines[:, None]
    on_terms = np.eye(SIGNALS)[signal][:, :, None] * at.terms[:, None]
    x = scale[:, None] * np.pad(at.predictors, ((0, n - len(at.predictors)), (0, 0)))

    population = params.population[:, 0] + 0.7 * params.population[:, 1]
    typical = np.r_[population.ravel(), params.regression] + data.centre.coefficients
    mean = np.c_[on_terms.reshape(n, -1), x] @ typical + np.tensordot(on_weights, data.centre.weights)

    low, high = priors.bounds(2)
    volatility = data.volatility if isinstance(data.volatility, np.ndarray) else np.ones((CURVES, BASIS))
    curves = map(prior_covariance, low + (high - low) * special.expit(params.dynamics), volatility[:, :SIZE])
    if isinstance(data.volatility, Visits):
        curves = [oscillator(row, KNOTS[:SIZE, None] - KNOTS[:SIZE]) for row in params.dynamics]
    z = (on_weights * params.spread[:, None])[..., :SIZE].reshape(n, -1)
    b = on_terms[..., :VARYING]
    independent = np.c_[
        (b * params.individual).reshape(n, -1),
        np.tensordot(b, params.linked),
        b[..., 0] @ (params.loadings * params.factor_levels),
        x[:, :2] * params.regression_sd,
    ]
    covariance = z @ linalg.block_diag(*curves) @ z.T + independent @ independent.T
    return mean, covariance, (np.exp(params.log_noise)[signal] * noise_scale) ** 2


def dense_posterior(params, data, at):
    """The mean and covariance at `at` given the readings, and the noise there."""
    padded = [
        p._replace(basis=dense_splines(p.basis), predictors=np.pad(p.predictors, ((0, 2), (0, 0))))
        for p in (data.points, at)
    ]
    mean, covariance, noise = gaussian(params, data, jax.tree.map(lambda *x: np.concatenate(x), *padded))
    seen, new = np.flatnonzero(data.weight), len(data.weight) + np.arange(len(at.signal))
    marginal = covariance[np.ix_(seen, seen)] + np.diag(noise[seen] / data.weight[seen] + data.slack[seen])
    gain = np.linalg.solve(marginal, covariance[np.ix_(seen, new)]).T
    left = covariance[np.ix_(new, new)] - gain @ covariance[np.ix_(seen, new)]
    return mean[new] + gain @ (data.value - mean[: len(data.value)])[seen], left, noise[new]


def readings_distribution(params, data):
    (mean, covariance, noise), seen = gaussian(params, data, data.points), data.weight > 0
    noise = noise[seen] / data.weight[seen] + data.slack[seen]
    return mean[seen], covariance[np.ix_(seen, seen)] + np.diag(noise), seen


@with_windows_too
def test_likelihood_its_gradient_and_left_out_errors_match_a_dense_gaussian(form):
    params, both = parameters(), [in_form(form, seed) for seed in (1, 2)]

    def expected(params):
        found = [readings_distribution(params, data) for data in both]
        return sum(
            stats.multivariate_normal(m, c).logpdf(d.value[s])
            for (m, c, s), d in zip(found, both, strict=True)
        )

    @jax.jit
    def run(params, data):
        stepped = joint.step(joint.init(params), data, prior=lambda _: 0.0, errors=True)
        return *stepped[1:], jax.grad(joint.log_likelihood)(params, data)

    data = stacked(*both)
    loss, left_out, gradient = run(params, data)
    np.testing.assert_allclose(-loss, expected(params), rtol=1e-6)
    for name, slope in gradient._asdict().items():
        value = getattr(params, name)
        change = 1e-5 * np.random.default_rng(0).normal(size=value.shape)
        up, down = (expected(params._replace(**{name: value + sign * change})) for sign in (1, -1))
        np.testing.assert_allclose((slope * change).sum(), (up - down) / 2, rtol=1e-4, err_msg=name)

    mean, covariance, seen = readings_distribution(params, both[0])
    precision = np.linalg.inv(covariance)
    errors = precision @ (both[0].value[seen] - mean) / np.diag(precision)
    variances = 1 / np.diag(precision) - both[0].slack[seen]
    of_subjects = leaving_out._from_slopes if form == "windows" else leaving_out._afresh
    for found in (left_out, of_subjects(params, data, 0)(data.value, data.slack)):
        np.testing.assert_allclose([x[0, seen] for x in found], [errors, variances], rtol=1e-5)


@pytest.mark.parametrize("has_sites", [(1, 1), (1, 0), (0, 0)])
def test_left_out_errors_follow_the_sites_without_a_new_factorization(has_sites):
    params, rng, before, after = parameters(), np.random.default_rng(0), [], []
    for seed, has in enumerate(has_sites):
        data = subject(dense=True, seed=seed)
        data = data._replace(value=np.nan_to_num(data.value), slack=has * data.slack * (data.weight > 0))
        shift, growth = (data.slack > 0) * rng.normal(size=(2, len(data.value)))
        before.append(data)
        after.append(data._replace(value=data.value + shift, slack=data.slack * np.exp(3 * growth)))
    changed = stacked(*after)
    found = leaving_out._updated(params, stacked(*before), 0)(changed.value, changed.slack)
    for segment, data in enumerate(after):
        mean, covariance, seen = readings_distribution(params, data)
        precision = np.linalg.inv(covariance)
        errors = precision @ (data.value[seen] - mean) / np.diag(precision)
        variances = 1 / np.diag(precision) - data.slack[seen]
        np.testing.assert_allclose([x[segment, seen] for x in found], [errors, variances], rtol=1e-5)


@with_windows_too
def test_predictions_and_draws_match_a_dense_gaussian(form):
    params, data, at = parameters(), in_form(form), points(np.random.default_rng(5), 9, form == "covariance")
    mean, covariance, noise = dense_posterior(params, data, at)

    @jax.jit
    def run(params, data, at):
        keys = jax.random.split(jax.random.key(0), 8000)
        draws = jax.vmap(lambda key: joint.evaluate(params, data, joint.draw(key, params, data), at))(keys)
        return joint.predict(params, data, joint.condition(params, data), at), draws

    predicted, draws = run(params, data, at)
    for found, expected in zip(predicted, (mean, np.diag(covariance), noise), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-5)
    whitened = linalg.solve_triangular(
        np.linalg.cholesky(covariance), (np.asarray(draws) - mean).T, lower=True
    )
    np.testing.assert_allclose(whitened.mean(1), 0, atol=0.05)
    np.testing.assert_allclose(np.cov(whitened), np.eye(9), atol=0.06)


@with_windows_too
def test_the_mean_moves_with_the_parameters_as_a_dense_gaussians_does(form):
    params, change, data = parameters(), parameters(3), in_form(form)
    at = points(np.random.default_rng(5), 9, form == "covariance")

    @jax.jit
    def slope(params, change, data, at):
        mean = joint.condition(params, data).mean
        moved = joint.model.moved(params, change, data, mean)
        return jax.jvp(lambda p, z: joint.evaluate(p, data, z, at), (params, mean), (change, moved))[1]

    up, down = (
        dense_posterior(jax.tree.map(lambda x, d, h=h: x + h * d, params, change), data, at)[0]
        for h in (1e-5, -1e-5)
    )
    np.testing.assert_allclose(slope(params, change, data, at), (up - down) / 2e-5, rtol=1e-4)


@pytest.mark.parametrize("dynamics", [[3, 3], [3, -4], [-6, 0], [2, -0.47], [0, 0], [4.0]])
def test_curves_in_continuous_time_solve_their_differential_equation(dynamics):
    """Rough, cyclic, memoryless, about critically damped, fast, and of first order."""
    row, lags = np.array([dynamics], float), KNOTS[:, None] - KNOTS
    expected, units = oscillator(row[0], lags), np.eye(2 * BASIS).reshape(-1, BASIS, 2, 1)

    @jax.jit
    def run(row, knots):
        product = jax.vmap(lambda x: kernels.covariance_times(row, knots, x[None])[0])(np.eye(BASIS))
        root = jax.vmap(lambda shocks: kernels.simulate(row, knots, shocks)[0])(units)
        return kernels.correlation(row, abs(lags).ravel()).reshape(lags.shape), product, root.T @ root

    for found in run(row, KNOTS):
        np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_slow_dynamics_mean_nearly_the_same_on_knots_as_between_them(order):
    dynamics = np.array([[3, 0.5], [4, -2], [2.5, -4], [5, 2]])[:, :order]
    on_knots = priors.correlogram(priors.constrained(dynamics), 12)
    np.testing.assert_allclose(
        kernels.correlation(jnp.asarray(dynamics), jnp.arange(12.0)).T, on_knots, atol=0.15
    )


def test_a_cycle_of_ten_knots_can_last_but_none_so_fast_that_knots_would_alias_it():
    dynamics = jnp.c_[jnp.linspace(-3, 3, 61), jnp.full(61, -15.0)]
    damping, frequency = np.array(kernels.rates(dynamics))
    turning = np.sqrt(np.maximum(frequency**2 - damping**2, 0))
    assert turning.max() < np.pi
    assert np.exp(-100 * damping[abs(turning - 2 * np.pi / 10).argmin()]) > 0.8


@either_form
def test_plain_jit_is_right_at_a_size_where_xla_has_miscompiled_sums_of_products(dense):
    params, data, at = parameters(), subject(dense), points(np.random.default_rng(5), 2**14 + 3, dense)
    at = at._replace(signal=np.full_like(at.signal, TARGET))
    found = jax.jit(lambda p, d, at: joint.predict(p, d, joint.condition(p, d), at))(params, data, at)
    mean, covariance, _ = dense_posterior(params, data, jax.tree.map(lambda x: x[2**14 - 6 :], at))
    np.testing.assert_allclose(found.mean[-9:], mean, atol=1e-6)
    np.testing.assert_allclose(found.variance[-9:], np.diag(covariance), atol=1e-6)


def test_splines_with_no_volatility_are_steady():
    params, data = parameters(), subject(dense=False)._replace(volatility=None)
    mean, covariance, seen = readings_distribution(params, data)
    expected = stats.multivariate_normal(mean, covariance).logpdf(data.value[seen])
    np.testing.assert_allclose(jax.jit(joint.log_likelihood)(params, data), expected, rtol=1e-6)


def test_stretches_may_be_shorter_than_the_band(monkeypatch):
    monkeypatch.setattr(precision_form, "_STRETCH", 1)
    params, data, at = parameters(), subject(dense=False), points(np.random.default_rng(5), 9)
    found = jax.jit(lambda p, d, at: joint.predict(p, d, joint.condition(p, d), at))(params, data, at)
    mean, covariance, _ = dense_posterior(params, data, at)
    np.testing.assert_allclose(found[:2], (mean, np.diag(covariance)), rtol=1e-5)


@pytest.mark.parametrize(
    "dense", [pytest.param(False, marks=pytest.mark.slow), True], ids=["precision", "covariance"]
)
def test_conditioning_predicting_and_drawing_can_be_differentiated(dense):
    data, at = jax.tree.map(jnp.asarray, (subject(dense), points(np.random.default_rng(5), 9, dense)))

    def everything(params):
        drawn = joint.evaluate(params, data, joint.draw(jax.random.key(0), params, data), at)
        return joint.predict(params, data, joint.condition(params, data), at), drawn

    assert_slope(everything, parameters())


def test_a_step_descends_and_can_be_differentiated():
    """The slope of a step needs the likelihood's second derivative."""
    data, start = jax.tree.map(jnp.asarray, subject(dense=True)), joint.init(parameters())
    warm = start._replace(memory=start.memory._replace(nu=jax.tree.map(jnp.ones_like, start.params)))
    assert_slope(lambda params: joint.step(warm._replace(params=params), data)[0].params, start.params)
    loss = jax.jit(lambda: core.run(lambda state: joint.step(state, data, 0.02), start, 0, 30)[1].history)()
    assert loss[-1] < loss[0] - 10


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda p, d: (p._replace(log_noise=np.zeros(1)), d), "params.log_noise"),
        (lambda p, d: (p._replace(loadings=p.loadings.T), d), "params.dynamics"),
        (lambda p, d: (p, d._replace(weight=d.weight[:5])), "data.weight"),
        (lambda p, d: (p, d._replace(points=subject(dense=False).points)), "one visit"),
        (lambda p, d: (p, stacked(d, d)), "vmap"),
    ],
)
def test_a_wrong_shape_is_named(spoil, words):
    with pytest.raises(ValueError, match=words):
        joint.condition(*spoil(parameters(), subject(dense=True)))


def test_a_record_that_grows_for_a_day_takes_a_handful_of_shapes():
    sizes = np.outer(np.arange(1, 289), [1, 6, 1, 0, 0, 0])  # five-minute knots of six readings
    assert len({shapes.plan(size[None], parameters())[0][1] for size in sizes}) <= 5


def test_one_long_record_does_not_pad_the_other_long_ones():
    lengths = np.repeat([2048, 4096, 16384], [4000, 100, 1])
    batches = shapes.plan(np.outer(lengths, [1, 1, 0, 0, 0, 0]), parameters())
    assert sorted(np.concatenate([segments for segments, _ in batches])) == list(range(len(lengths)))
    assert all(shape.basis >= lengths[segments].max() for segments, shape in batches)
    assert sum(shape.segments * shape.basis for _, shape in batches) < 1.02 * lengths.sum()
