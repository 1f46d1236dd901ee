"""The default model's pure functions against dense algebra, with the covariance built from its definition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats
from test_gradients import assert_slope

from idlfm_jax.core import joint
from idlfm_jax.core.joint import kalman, kernels, learning, link, mean, model, network
from idlfm_jax.core.joint.model import Moment, Places, Windows

pytestmark = pytest.mark.usefixtures("strict")
N_STEPS, OWN, MEMORY = 12, np.array([0, 2]), 0.7
# Two windows of signal 1 overlap, and a third takes the first's accumulator: first step, last, accumulator.
WINDOWS = [(0, 4, 0), (2, 7, 1), (5, 10, 0)]


def parameters(order=2):
    rng = np.random.default_rng(0)
    shapes = (3, 2), (3, 2), (2, order), 2, 2, (2, order), 3, (3, 2), (3, 2, 1), 2, 1, 3
    params = joint.Params(*(0.6 * rng.normal(size=shape) for shape in shapes))
    return params._replace(leads=params.leads * (order - 1), log_noise=params.log_noise - 1)


def places(rng, *shape):
    zeros = np.zeros(shape)
    normal = [rng.normal(size=(*shape, *more)) for more in ((), (2,), (1,))]
    return Places(
        rng.integers(3, size=shape),
        normal[0],
        1 + rng.random(shape),
        *normal[1:],
        0 * zeros.astype(int),
        zeros,
    )


def subject(order=2, windows=False, seed=1):
    """Two slots a step, some empty, at uneven times of which two are the same."""
    rng, n_flows = np.random.default_rng(seed), int(windows)
    gap = rng.exponential(size=N_STEPS) * (np.arange(N_STEPS) != 6)
    moment = Moment(gap.cumsum(), rng.normal(size=(N_STEPS, order, 2)), np.zeros((N_STEPS, 2)))
    slots, flows, weight = (
        places(rng, N_STEPS, 2),
        places(rng, N_STEPS, n_flows),
        rng.choice([0, 1, 2.0], (N_STEPS, 2)),
    )
    flows.signal[:], flows.state[:], flows.gain[:] = 1, 2 * order, 1
    shares, held = np.zeros((N_STEPS, n_flows, 2 * n_flows)), np.ones((N_STEPS, 2 * n_flows))
    for first, last, k in WINDOWS * windows:
        shares[first : last + 1, 0, k], held[first, k] = rng.random(last + 1 - first), 0
        for array in (slots.mean, slots.scale, slots.terms, slots.inputs):
            array[last, 0] = 0
        slots.state[last, 0], slots.gain[last, 0], weight[last, 0] = 2 * order + 1 + k, 0.5, 3
    sums = Windows(flows, np.full((N_STEPS, n_flows), np.log(MEMORY)), shares, held)
    value, extra = rng.normal(size=(N_STEPS, 2)), 0.1 * rng.random((N_STEPS, 2))
    return joint.Data(
        joint.Points(moment, slots), sums, np.r_[kernels.FOREVER, gap[1:]], value, weight, extra, OWN
    )


def queries(order=2):
    rng, time = np.random.default_rng(2), np.array([3.3, -2, 3.4, 40, 7])
    return joint.Points(Moment(time, rng.normal(size=(5, order, 2)), np.zeros((5, 2))), places(rng, 5))


def drift(dynamics):
    """The matrix of a curve's differential equation."""
    if len(dynamics) == 1:
        return -np.exp(-dynamics)[None]
    scale, ratio = np.exp(dynamics)
    return (1 + 2 * ratio) / scale * np.array([[0, 1], [-1, -2 * ratio]])


def dense(params, data, at=None):
    """The curves' prior mean and covariance at every slot and then at the queries, and the slots' noise."""
    (moment, slots), flows, order = data.points, data.windows.flows, params.dynamics.shape[1]
    parts = [
        (
            jax.tree.map(lambda x, n=n: x.repeat(n, 0), moment),
            jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), some),
        )
        for some, n in ((slots, 2), (flows, flows.signal.shape[1]))
        if n
    ]
    (time, common, _), (signal, centre, scale, terms, inputs, _, gain) = jax.tree.map(
        lambda *x: np.concatenate(x), parts[0], *([tuple(at)] if at else []), *parts[1:]
    )

    def of_curve(dynamics, loading):
        blocks = np.array([[linalg.expm(drift(dynamics) * abs(s - t)) for t in time] for s in time])
        blocks = np.where((time[:, None] >= time)[..., None, None], blocks, blocks.mT)
        return np.einsum("sa,stab,tb->st", loading, blocks, loading)

    leads = 2 * params.leads / (1 + np.exp(2 * params.dynamics[:, -1]))
    factors = np.stack([params.loadings, leads], 1)[signal, :order] * scale[:, None, None]
    covariance = sum(of_curve(params.dynamics[r], factors[..., r] * params.spread[r]) for r in range(2))
    for j, sd, dynamics in zip(OWN, params.own, params.own_dynamics, strict=True):
        covariance += of_curve(dynamics, np.outer(sd * scale * (signal == j), np.eye(order)[0]))
    shared = np.c_[
        np.einsum("nt,ntl->nl", terms, params.level_loadings[signal]),
        terms[:, :1] * (params.loadings * params.factor_levels)[signal],
        inputs * params.input_sd,
    ]
    alone = terms * params.levels[signal]
    covariance += shared @ shared.T + (signal[:, None] == signal) * (alone @ alone.T)
    centre = centre + params.intercept[signal] * (scale > 0) + (factors * common).sum((1, 2))

    n_points, noise = len(time) - flows.signal.size, np.exp(2 * params.log_noise)
    is_flow, sums = np.arange(len(time)) >= n_points, np.eye(n_points, len(time))
    covariance += np.outer(is_flow, is_flow) * noise[1] * np.exp(-abs(time[:, None] - time) / MEMORY)
    for first, last, k in WINDOWS * flows.signal.shape[1]:
        sums[2 * last, n_points + first : n_points + last + 1] = (
            gain[2 * last] * data.windows.shares[first : last + 1, 0, k]
        )
    with np.errstate(divide="ignore"):
        return (
            sums @ centre,
            sums @ covariance @ sums.T,
            (noise[slots.signal] / data.weight + data.extra).ravel(),
        )


def marginal(params, data):
    centre, covariance, noise = dense(params, data)
    seen = data.weight.ravel() > 0
    return (data.value.ravel() - centre)[seen], (covariance + np.diag(noise))[seen][:, seen], seen


def density(params, data):
    residual, covariance, _ = marginal(params, data)
    return stats.multivariate_normal(cov=covariance).logpdf(residual)


each_form = pytest.mark.parametrize(("order", "windows"), [(2, False), (2, True), (1, True)])


@each_form
def test_the_likelihood_its_gradient_and_left_out_errors_match_a_dense_gaussian(order, windows):
    params, data = parameters(order), subject(order, windows)

    def of_all(params, value, extra):
        return joint.log_likelihood(params, data._replace(value=value, extra=extra))

    arguments = params, data.value, data.extra
    found, gradient = jax.jit(jax.value_and_grad(of_all, (0, 1, 2)))(*arguments)
    np.testing.assert_allclose(found, density(params, data), rtol=1e-6)
    (leaves, structure), rng = jax.tree.flatten(arguments), np.random.default_rng(3)
    for k, (leaf, slope) in enumerate(zip(leaves, jax.tree.leaves(gradient), strict=True)):
        change = 1e-5 * rng.normal(size=leaf.shape)
        moved = [
            jax.tree.unflatten(structure, [*leaves[:k], leaf + x, *leaves[k + 1 :]])
            for x in (change, -change)
        ]
        up, down = (density(x, data._replace(value=value, extra=extra)) for x, value, extra in moved)
        np.testing.assert_allclose((slope * change).sum(), (up - down) / 2, rtol=1e-4, atol=1e-12)

    residual, covariance, seen = marginal(params, data)
    error, variance = jax.jit(lambda: joint.step(joint.init(params), data, errors=True)[2])()
    precision = np.linalg.inv(covariance)
    np.testing.assert_allclose(error.ravel()[seen], precision @ residual / np.diag(precision), atol=1e-6)
    np.testing.assert_allclose((variance + data.extra).ravel()[seen], 1 / np.diag(precision), rtol=1e-6)


@each_form
def test_predictions_and_draws_match_a_dense_gaussian(order, windows):
    params, data, at = parameters(order), subject(order, windows), queries(order)
    (residual, among, seen), (centre, covariance, _) = marginal(params, data), dense(params, data, at)
    across = covariance[-5:, :-5][:, seen]
    expected = centre[-5:] + across @ np.linalg.solve(among, residual)
    covariance = covariance[-5:, -5:] - across @ np.linalg.solve(among, across.T)

    @jax.jit
    def program(keys):
        draws = jax.vmap(lambda key: joint.evaluate(params, data, joint.draw(key, params, data), at))(keys)
        return joint.predict(params, data, joint.condition(params, data), at), draws

    found, draws = program(jax.random.split(jax.random.key(0), 4000))
    np.testing.assert_allclose(found.mean, expected, atol=1e-5)
    np.testing.assert_allclose(found.variance, np.diag(covariance), rtol=1e-6)
    np.testing.assert_allclose(found.noise, np.exp(2 * params.log_noise)[at.places.signal], rtol=1e-6)
    whitened = linalg.solve_triangular(
        np.linalg.cholesky(covariance), (np.asarray(draws) - expected).T, lower=True
    )
    np.testing.assert_allclose(whitened @ whitened.T / 4000, np.eye(5), atol=0.08)


def test_subjects_follow_one_another_in_a_stream_that_can_go_in_parts():
    params, both = parameters(), [subject(windows=True, seed=seed) for seed in (1, 2)]
    joined = jax.tree.map(lambda *x: np.concatenate(x), *both)._replace(own=OWN)
    stacked = jax.tree.map(lambda *x: np.stack(x), *both)

    @jax.jit
    def program():
        stream = model.stream(params, joined)
        early, late = (
            jax.tree.map(lambda x, rows=rows: x[rows], stream) for rows in (slice(7), slice(7, None))
        )
        state, first = kalman.forward(early, kalman.blank(stream))
        later, tail = kalman.backward(late, kalman.forward(late, state)[1], kalman.blank(stream))
        parts = jax.tree.map(lambda *x: jnp.concatenate(x), kalman.backward(early, first, later)[1], tail)
        return [joint.log_likelihood(params, x) for x in (joined, stacked)], parts, kalman.smooth(stream)

    totals, parts, whole = program()
    np.testing.assert_allclose(totals, sum(density(params, one) for one in both), rtol=1e-6)
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=1e-10), parts, whole)


def test_the_likelihood_has_forward_and_second_derivatives():
    params, data = parameters(), subject()

    def of_noise(log_noise):
        return joint.log_likelihood(params._replace(log_noise=log_noise), data)

    here, step = params.log_noise, np.array([0, 1e-3, 0])
    slope, curvature = jax.jit(lambda x: (jax.jacfwd(of_noise)(x), jax.hessian(of_noise)(x)))(here)
    up, middle, down = (density(params._replace(log_noise=here + k * step), data) for k in (1, 0, -1))
    np.testing.assert_allclose(
        [slope[1], curvature[1, 1]], [(up - down) / 2e-3, (up + down - 2 * middle) / 1e-6], rtol=1e-4
    )


def test_a_prediction_can_be_differentiated():
    data, at = subject(), queries()
    assert_slope(lambda params: joint.predict(params, data, joint.condition(params, data), at), parameters())


@pytest.mark.parametrize("dynamics", [[3, 3], [3, -4], [-2, 0], [2, -0.47], [0, 1e-9], [4.0]])
def test_curves_solve_their_differential_equation_and_forget_a_subject(dynamics):
    gaps = np.array([0, 0.01, 1, 30, 1e14, kernels.FOREVER])
    keep, mix = (np.asarray(x)[..., 0] for x in kernels.transitions(np.array([dynamics], float), gaps))
    expected = np.array([linalg.expm(drift(np.array(dynamics, float)) * gap) for gap in gaps[:4]])
    found = keep[..., None] * np.eye(len(dynamics)) + mix[..., None] * (1 - np.eye(len(dynamics)))
    np.testing.assert_allclose(found[:4], expected, atol=1e-5)
    assert not found[4:].any()


def test_a_step_descends_on_its_loss():
    params, data, step = parameters(), subject(), jax.jit(joint.step)
    state, before = step(joint.init(params), data, 1e-3)
    assert (
        step(state, data, 1e-3)[1] < before == pytest.approx(-density(params, data) - joint.log_prior(params))
    )


@pytest.mark.slow
def test_the_learner_is_one_pure_function_that_finds_the_noise_under_vmap():
    rng, params = np.random.default_rng(0), parameters()
    subjects = [subject(seed=seed) for seed in range(8)]
    priors = [dense(params, one) for one in subjects] * 40
    value = np.reshape(
        [rng.multivariate_normal(x, y + np.diag(np.nan_to_num(z, posinf=0))) for x, y, z in priors], (-1, 2)
    )
    steps = jax.tree.map(lambda *x: np.concatenate(x), *subjects * 40)
    zeros, ones = np.zeros(value.shape), np.ones(3)
    pool = learning.Pool(
        *(
            steps._replace(value=value, own=OWN),
            link.Link(ones, 0 * ones, ones, 0 * ones, ones, 0.1 * ones, ones, ones),
            value,
        ),
        *(
            np.zeros((*value.shape, 2)),
            link.Sites(zeros, zeros),
            zeros,
            np.zeros(8, int),
            np.full(8, len(value)),
            value.size,
        ),
    )
    sizes = jax.tree.map(np.zeros_like, params)._replace(log_noise=ones), np.zeros((2, 3))

    def learned(key):
        start = params._replace(log_noise=params.log_noise + 1)
        return learning.learn(key, start, pool, sizes, (0.1, 0.01), (1e-3, 30), length=48, max_rounds=30)

    found = jax.jit(jax.vmap(learned))(jax.random.split(jax.random.key(0), 2))
    assert found.converged.all() and (found.n_rounds < 30).all()
    np.testing.assert_allclose(found.params.log_noise, [params.log_noise] * 2, atol=0.3)
    np.testing.assert_allclose(found.params.loadings, [params.loadings] * 2)


def test_the_mean_is_generalized_least_squares_that_shrinks_idle_groups_and_not_unseen_ones():
    params, data, rng = parameters(), subject(), np.random.default_rng(0)
    columns, (residual, covariance, seen) = rng.normal(size=(N_STEPS, 2, 3)), marginal(params, data)

    @jax.jit
    def gram():
        stream = model.stream(params, data)
        value = jnp.concatenate([stream.slots.value, columns], axis=2)
        stream = kalman.Stream(stream.transition, stream.slots._replace(value=value))
        return mean.gram(kalman.forward(stream, kalman.blank(stream))[1])

    x = np.c_[residual, columns.reshape(-1, 3)[seen]]
    np.testing.assert_allclose(gram(), x.T @ np.linalg.solve(covariance, x), rtol=1e-6)

    x = np.c_[rng.normal(size=(2000, 24)), np.zeros((2000, 4))]
    truth = np.r_[rng.normal(size=4), np.zeros(24)]
    score, group = x.T @ (x @ truth + rng.normal(size=2000)), np.repeat([1, 2, 3], [4, 20, 4])
    found, errors = mean.solve(x.T @ x, score, group, np.zeros((1, 1)))
    np.testing.assert_allclose(found[:4], truth[:4], atol=0.08)
    assert found[4:24].std() < 0.5 / np.sqrt(2000)
    np.testing.assert_allclose(np.diag(errors)[24:], 1)

    # A second signal is never read, and loads on the same factor with the other sign.
    related = np.array([[1.0, -1], [-1, 1]])
    both, errors = mean.solve(np.kron(np.diag([1, 0]), x.T @ x), np.r_[score, 0 * score], group, related)
    np.testing.assert_allclose(both[28:32], -truth[:4] / 2, atol=0.05)
    assert (np.diag(errors)[28:32] > 1).all()


def test_the_network_starts_from_its_first_feature_and_learns_a_bend_and_a_scale():
    rng = np.random.default_rng(0)
    x, signal = np.float32(rng.normal(size=(60_000, 3)) * [0.2, 1, 1]), rng.integers(2, size=60_000)
    shift, log_scale = signal * (abs(x[:, 2]) - 0.8), x[:, 0] + 0.5 * np.tanh(x[:, 1]) - 0.5
    error = np.float32(shift + np.exp(log_scale) * rng.normal(size=len(x)))
    examples = network.Examples(x, signal, error, 0 * error)

    @jax.jit
    def trained(examples, n_steps):
        return network.apply(
            network.train(jax.random.key(0), examples, 59_000, n_steps, 2), x[-1000:], signal[-1000:]
        )

    np.testing.assert_allclose(trained(examples, 0), [np.zeros(1000), x[-1000:, 0].clip(-3, 3)])
    uncorrected = np.log(np.hypot(shift, np.exp(log_scale)))
    assert (trained(examples, 600) - np.array([shift, uncorrected])[:, -1000:]).std(1).max() < 0.15


@pytest.mark.parametrize("name", ["leads", "own_dynamics", "levels", "log_noise"])
def test_a_wrong_shape_is_named(name):
    with pytest.raises(ValueError, match=f"params.{name}"):
        joint.log_likelihood(parameters()._replace(**{name: np.ones((5, 5))}), subject())
    with pytest.raises(ValueError, match="use vmap"):
        joint.condition(parameters(), jax.tree.map(lambda x: x[None], subject()))
