"""Other bases and uneven knots for `als` and `agd`, against dense algebra."""

import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline
from scipy.optimize import minimize

import idlfm_jax as idlfm
from idlfm_jax import core

SIZE, PENALTY = 21, 2.0
PLAIN = {"method": "als", "rank": 3, "penalty": PENALTY, "standardize": False}
RANGE = {"n_basis": SIZE, "time_range": (0, 200)}
INNER = np.geomspace(5, 190, SIZE - 4)


def cosines(times):
    return np.cos(np.pi * np.outer(times, np.arange(SIZE)) / 200)


def waves(times):
    angles = 2 * np.pi * np.outer(times, np.arange(1, 11)) / 200
    return np.c_[np.ones(len(times)), np.stack([np.sin(angles), np.cos(angles)], 2).reshape(len(times), -1)]


def kernels(times, length_scale=12.0):
    return np.exp(-(np.subtract.outer(times, np.linspace(0, 200, SIZE)) ** 2) / (2 * length_scale**2))


def splines_on(inner):
    return BSpline(np.r_[[0] * 4, inner, [200] * 4], np.eye(SIZE), 3)


@pytest.fixture(scope="module")
def cases(small):
    return {
        "function": ({"basis": cosines}, cosines),
        "fourier": ({"basis": "fourier", **RANGE}, waves),
        "kernel": ({"basis": "kernel", "length_scale": 12, **RANGE}, kernels),
        "knots": ({"knots": list(INNER), "time_range": (0, 200)}, splines_on(INNER)),
        "quantiles": (
            {"knots": "quantiles", **RANGE},
            splines_on(np.quantile(small.train.time, np.arange(1, SIZE - 3) / (SIZE - 3))),
        ),
    }


EVERY_BASIS = pytest.mark.parametrize("name", ["function", "fourier", "kernel", "knots", "quantiles"])


def best_weights(loadings, rows, basis, matrix=None):
    """One subject's ridge regression on the Kronecker design."""
    design = (loadings[rows.signal][:, :, None] * basis(rows.time.to_numpy(float))[:, None]).reshape(
        len(rows), -1
    )
    prior = np.kron(np.eye(3), np.eye(SIZE) if matrix is None else matrix)
    return np.linalg.solve(design.T @ design + PENALTY * prior, design.T @ rows.value).reshape(3, SIZE)


def formula(model, rows, basis):
    values = basis(rows.time.to_numpy(float))
    return np.einsum("nr,nrm,nm->n", model.loadings[rows.signal], model.weights[rows.subject], values)


def error(model, test):
    return ((idlfm.predict(model, test)["mean"] - test.value) ** 2).mean()


@EVERY_BASIS
def test_a_fit_its_curves_and_a_new_subject_match_dense_algebra(small, cases, name):
    options, basis = cases[name]
    model = idlfm.fit(small.train, tol=1e-13, **PLAIN, **options)
    size = (model.loadings**2).sum() + (model.weights**2).sum()
    squares = ((small.train.value - formula(model, small.train, basis)) ** 2).sum()
    assert model.loss == pytest.approx(squares + PENALTY * size, rel=1e-9)
    mine = small.train[small.train.subject == 2]
    np.testing.assert_allclose(model.weights[2], best_weights(model.loadings, mine, basis), atol=1e-4)

    at = pd.DataFrame({"subject": 2, "signal": 4, "time": np.linspace(0, 200, 37)})
    np.testing.assert_allclose(idlfm.predict(model, at)["mean"], formula(model, at, basis), atol=1e-9)
    factors = idlfm.latent(model, at).filter(like="factor")
    np.testing.assert_allclose(factors, basis(at.time.to_numpy()) @ model.weights[2].T, atol=1e-9)
    grown = idlfm.fold_in(model, mine[::2].assign(subject=6))
    np.testing.assert_allclose(grown.weights[6], best_weights(model.loadings, mine[::2], basis), atol=1e-8)
    assert idlfm.plot.signals(grown, subject=6).axes


@pytest.mark.parametrize("name", ["fourier", "knots"])
def test_the_derivative_penalty_integrates_squared_second_derivatives(small, cases, name):
    options, basis = cases[name]
    model = idlfm.fit(small.train, penalty_kind="derivative", tol=1e-13, **PLAIN, **options)
    unit, times = 200 / (SIZE if name == "fourier" else SIZE - 3), np.linspace(0, 200, 40001)
    bends = np.diff(basis(times), 2, axis=0) * (unit / times[1]) ** 2
    matrix = bends.T @ bends * times[1] / unit + 1e-6 * np.eye(SIZE)
    mine = small.train[small.train.subject == 0]
    found = idlfm.fold_in(model, mine.assign(subject=6)).weights[6]
    np.testing.assert_allclose(found, best_weights(model.loadings, mine, basis, matrix), atol=0.01)


@pytest.mark.parametrize("kind", ["ridge", "derivative"])
def test_gradient_descent_reaches_the_exact_solvers_loss_on_a_global_basis(small, kind):
    options = PLAIN | RANGE | {"basis": "fourier", "penalty_kind": kind}
    exact, descended = (idlfm.fit(small.train, **options | {"method": m}) for m in ("als", "agd"))
    assert exact.loss <= descended.loss < 1.03 * exact.loss


def test_splines_in_full_give_the_banded_paths_numbers_under_jit_and_with_padding(small, strict):
    rows = small.train.sample(frac=1, random_state=0)
    subject, signal, time, value = (
        jnp.asarray(rows[name]) for name in ("subject", "signal", "time", "value")
    )
    subject, value = subject.at[:9].set(6), value.at[:9].set(jnp.nan)
    local = core.bspline_basis(time, core.even_knots(0.0, 200.0, SIZE))
    full = jnp.asarray(splines_on(np.linspace(0, 200, SIZE - 2)[1:-1])(rows.time))
    jitter = jax.random.normal(jax.random.key(0), (5, 3))

    @jax.jit
    def results(basis):
        readings = core.Readings(subject, signal, basis, value)
        moments = core.compute_moments(readings, 6, 5, SIZE)
        state, loss = core.als.step(core.als.init(moments, jitter), moments, PENALTY)
        descended = core.agd.step(core.agd.init(moments, jitter), moments, PENALTY)[1]
        losses = core.loss(*state, moments, PENALTY), core.loss_from_readings(*state, readings, PENALTY)
        return *state, loss, descended, *losses, moments.counts, core.latent_factors(state.weights[0], basis)

    for banded, dense in zip(results(local), results(full), strict=True):
        np.testing.assert_allclose(dense, banded, rtol=1e-8, atol=1e-10)


@EVERY_BASIS
def test_a_file_keeps_a_basis(small, cases, name, tmp_path):
    model, path = idlfm.fit(small.train, **PLAIN, **cases[name][0]), tmp_path / "model.npz"
    idlfm.save(model, path)
    loaded = idlfm.load(path, basis=cosines if name == "function" else None)
    at = small.test.assign(time=small.test.time - 0.3)
    pd.testing.assert_frame_equal(idlfm.predict(loaded, at), idlfm.predict(model, at))
    assert (loaded.length_scale, loaded.knot_spacing) == (12 if name == "kernel" else None, None)


def test_a_file_has_a_functions_values_and_not_its_code(small, tmp_path):
    model, path = idlfm.fit(small.train, basis=lambda t: cosines(t), **PLAIN), tmp_path / "model.npz"
    idlfm.save(model, path)
    idlfm.save(idlfm.load(path), path)
    assert all(name.endswith(".npy") for name in zipfile.ZipFile(path).namelist())
    pd.testing.assert_frame_equal(idlfm.predict(idlfm.load(path)), idlfm.predict(model))
    with pytest.raises(ValueError, match=r"load\(path, basis="):
        idlfm.predict(idlfm.load(path), small.test.assign(time=0.5))
    with pytest.raises(ValueError, match="its values differ"):
        idlfm.load(path, basis=waves)


def test_a_function_gets_the_tables_own_times_and_has_no_range(small):
    start = pd.Timestamp("2024-03-30", tz="Europe/London")
    train, test = (x.assign(time=start + pd.to_timedelta(x.time, "h")) for x in (small.train, small.test))

    def in_hours(times):
        return cosines((times - start) / pd.Timedelta("1h"))

    dated = idlfm.fit(train[train.subject < 5], basis=in_hours, **PLAIN)
    later = train[train.subject == 5].assign(time=lambda x: x.time + pd.Timedelta("400h"))
    moved = idlfm.predict(idlfm.fold_in(dated, later), test[test.subject == 5])
    plain = idlfm.fit(small.train[small.train.subject < 5], basis=cosines, **PLAIN)
    expected = idlfm.predict(
        idlfm.fold_in(plain, small.train[small.train.subject == 5]), small.test[test.subject == 5]
    )
    np.testing.assert_allclose(moved["mean"], expected["mean"], atol=1e-8)

    options = {"basis": "kernel", "n_basis": SIZE, **PLAIN}
    row = idlfm.sweep(train, length_scale=["12h"], validation=test, **options).iloc[0]
    single = idlfm.fit(train, length_scale=row.length_scale, **options)
    assert row.length_scale == single.length_scale == pd.Timedelta("12h")
    assert row.validation_mse == pytest.approx(error(single, test))
    assert idlfm.fit(train, knots=["2024-04-02 10:00+01:00"], **PLAIN).n_basis == 5


def test_readings_beyond_a_basis_are_named(small):
    model = idlfm.fit(small.train, basis="fourier", n_basis=SIZE, **PLAIN)
    longer = small.train[small.train.subject == 0].assign(subject=6, time=lambda x: 1.5 * x.time)
    with pytest.warns(UserWarning, match="beyond the basis"):
        idlfm.fold_in(model, longer)


def test_left_out_settings_of_kernels_are_chosen(small):
    options = {"method": "als", "basis": "kernel", "rank": 3, "n_basis": SIZE, "standardize": False}
    slow = idlfm.simulation.Setting(lambda i, t: [np.sin(t / 60 + i)], [0.1], noise=0.3)
    chosen = [idlfm.fit(x.train, **options) for x in (small, idlfm.simulate(slow, n_subjects=6, n_times=200))]
    assert chosen[0].length_scale < 15 < chosen[1].length_scale


@pytest.mark.parametrize("kind", ["ridge", pytest.param("derivative", marks=pytest.mark.slow)])
def test_length_scales_are_swept_and_differentiated_in_one_program(small, kind, compilations):
    options = PLAIN | RANGE | {"basis": "kernel", "tol": 1e-11, "penalty_kind": kind}

    def sweep(**axes):
        return idlfm.sweep(small.train, validation=small.test, gradient=True, chunk_size=2, **options | axes)

    rows = sweep(length_scale=[6.0, 12.0])
    compilations.clear()
    wider, heavier = sweep(length_scale=[11.99, 12.01, 50]), sweep(length_scale=12, penalty=[1.99, 2.01])
    assert not compilations
    assert rows.length_scale_gradient[1] == pytest.approx(wider.validation_mse.diff()[1] / 0.02, rel=0.01)
    assert rows.penalty_gradient[1] == pytest.approx(heavier.validation_mse.diff()[1] / 0.02, rel=0.01)
    for row in rows.itertuples():
        single = idlfm.fit(small.train, length_scale=row.length_scale, **options)
        assert (row.loss, row.validation_mse) == pytest.approx(
            (single.loss, error(single, small.test)), rel=1e-5
        )

    def objective(logs):
        row = sweep(penalty=np.exp(logs[0]), length_scale=np.exp(logs[1])).iloc[0]
        return row.validation_mse, np.exp(logs) * [row.penalty_gradient, row.length_scale_gradient]

    tuned = minimize(objective, np.log([2.0, 12.0]), jac=True, method="L-BFGS-B", options={"maxfun": 6})
    assert tuned.fun < rows.validation_mse.min()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"basis": np.sin}, r"shape \(n, M\)"),
        ({"basis": lambda t: cosines(t).T}, "shape"),
        ({"basis": lambda t: np.ones((len(t), 0))}, "shape"),
        (
            {"basis": lambda t: np.where(t[:, None] > 150, np.nan, cosines(t))},
            "not finite, as at the time 151",
        ),
        ({"basis": lambda t: cosines(t - t.min())}, "its own time alone"),
        ({"basis": lambda t: 1j * cosines(t)}, "real numbers"),
        ({"basis": cosines, "n_basis": 9}, "has 21 functions"),
        ({"basis": "wavelets"}, "basis must be one of"),
        ({"basis": "fourier", "length_scale": 3}, "applies to basis='kernel'"),
        ({"basis": "kernel", "length_scale": -1}, "length_scale takes a positive number"),
        ({"basis": "fourier", "knots": [3]}, "apply to splines"),
        ({"knots": 5}, "knots must be a list"),
        ({"knots": [5, np.nan]}, "missing"),
        ({"knots": [5] * 5}, "repeated 4 times at most"),
        ({"knots": [300], "time_range": (0, 200)}, "outside time_range"),
        ({"basis": "fourier", "method": "auto", "penalty": None}, "applies to method als or agd"),
    ],
)
def test_a_bad_basis_is_named(small, options, words):
    with pytest.raises(ValueError, match=words):
        idlfm.fit(small.train, **PLAIN | options)
