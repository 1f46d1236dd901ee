"""A user's loss for `agd`."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.interpolate import BSpline
from scipy.optimize import minimize

import idlfm_jax as idlfm

SETTINGS = {"method": "agd", "rank": 3, "penalty": 2.0, "n_basis": 20, "time_range": (0, 200)}
RAW = SETTINGS | {"standardize": False}
SPLINES = BSpline(np.r_[[0] * 3, np.linspace(0, 200, 18), [200] * 3], np.eye(20), 3)


def poisson(fitted, value):
    return jnp.exp(fitted) - value * fitted


@pytest.fixture(scope="module")
def counts(small):
    """Large enough that a start at the readings themselves would overflow."""
    rates = np.exp(5 + np.sin(small.train.time / 30 + small.train.subject) * (small.train.signal - 1.5))
    return small.train.assign(value=np.random.default_rng(0).poisson(rates), rate=rates)


def test_the_squared_loss_takes_the_steps_of_the_fast_path(small):
    options = SETTINGS | {"step_size": 1e-3, "max_iter": 30}
    fast, slow = (idlfm.fit(small.train, loss=f, **options) for f in (None, lambda f, y: (f - y) ** 2))
    np.testing.assert_allclose(slow.history, fast.history, rtol=1e-10)


@pytest.mark.slow
def test_poissons_loss_finds_the_log_rates_and_a_new_subject_is_solved_under_it(counts, tmp_path):
    model = idlfm.fit(counts, loss=poisson, tol=1e-10, **RAW)
    assert abs(idlfm.predict(model, counts)["mean"] - np.log(counts.rate)).mean() < 0.06
    mine = counts[counts.subject == 0][::9]
    design = (model.loadings[mine.signal][:, :, None] * SPLINES(mine.time)[:, None]).reshape(len(mine), -1)

    def objective(w):
        fitted, value = design @ w, mine.value.to_numpy()
        return (np.exp(fitted) - value * fitted).sum() + 2 * w @ w

    found = idlfm.fold_in(model, mine.assign(subject=6)).weights[6].ravel()
    assert objective(found) == pytest.approx(minimize(objective, model.weights[0].ravel()).fun, rel=1e-4)

    idlfm.save(model, tmp_path / "model.npz")
    loaded = idlfm.load(tmp_path / "model.npz")
    assert idlfm.predict(loaded).equals(idlfm.predict(model))
    with pytest.raises(ValueError, match="lost its loss"):
        idlfm.fold_in(loaded, mine)


def test_a_quantiles_loss_leaves_that_share_below_on_a_global_basis(small):
    def pinball(fitted, value):
        return jnp.maximum(0.8 * (value - fitted), 0.2 * (fitted - value))

    table = small.train[small.train.signal == 0]
    model = idlfm.fit(
        table, loss=pinball, basis="fourier", tol=1e-5, **SETTINGS | {"n_basis": 5, "penalty": 0.1}
    )
    assert (table.value < idlfm.predict(model, table)["mean"]).mean() == pytest.approx(0.8, abs=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*lie far from")
def test_a_sweep_scores_by_the_loss_and_hubers_resists_outliers(small):
    rng = np.random.default_rng(0)
    train = small.train.assign(value=small.train.value + 30 * (rng.random(len(small.train)) < 0.02))
    options = RAW | {"loss": optax.huber_loss, "penalty": [1.0, 300.0], "tol": 1e-10}
    row = idlfm.sweep(train, validation=small.test, **options).iloc[0]
    fitted = idlfm.predict(idlfm.fit(train, **options | {"penalty": 1.0}), small.test)["mean"].to_numpy()
    errors = abs(fitted - small.test.value)
    assert row.validation_mse == pytest.approx((errors**2).mean(), rel=1e-3)
    assert row.validation_loss == pytest.approx(
        np.where(errors < 1, errors**2 / 2, errors - 0.5).mean(), rel=1e-3
    )
    squared = idlfm.sweep(train, validation=small.test, **RAW | {"method": "als"})
    assert row.validation_mse < 0.6 * squared.validation_mse[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"loss": lambda f, y: ((f - y) ** 2).sum()}, "one number for each reading"),
        ({"loss": lambda f, y: np.abs(np.asarray(f) - y)}, "jax.numpy"),
        ({"loss": lambda f, y: jnp.log(f - y)}, "not finite"),
        ({"loss": "huber"}, "must be a function"),
        ({"loss": poisson, "method": "als"}, "applies to method agd"),
    ],
)
def test_a_bad_loss_is_named(small, options, words):
    for call in (idlfm.fit, idlfm.sweep):
        with pytest.raises(ValueError, match=words):
            call(small.train, **SETTINGS | options)
