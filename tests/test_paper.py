"""`als` and `agd` from a table, and sweeps over them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy.interpolate import BSpline

import idlfm_jax as idlfm
from idlfm_jax import core
from idlfm_jax.fitting import batching

BASIS = {"n_basis": 60, "time_range": (0, 200)}
PAPER = {"rank": 3, "penalty": 2.0, "standardize": False, **BASIS}


def error(model, test):
    return ((idlfm.predict(model, test)["mean"] - test.value) ** 2).mean()


@pytest.fixture(scope="module")
def model(small):
    return idlfm.fit(small.train, method="als", **PAPER)


def test_loss_and_predictions_are_the_papers_formulas(small, model):
    knots = np.r_[[0] * 3, np.linspace(0, 200, 58), [200] * 3]

    def formula(rows):
        basis = BSpline(knots, np.eye(60), 3)(rows.time)
        return np.einsum("nr,nrm,nm->n", model.loadings[rows.signal], model.weights[rows.subject], basis)

    size = (model.loadings**2).sum() + (model.weights**2).sum()
    assert model.loss == pytest.approx(
        ((small.train.value - formula(small.train)) ** 2).sum() + 2 * size, rel=1e-10
    )
    at = pd.DataFrame(
        {"subject": [3, 0, 3, 1], "signal": 4, "time": [7.25, 200, 205, -3]}, index=[9, 2, 2, 5]
    )
    np.testing.assert_allclose(idlfm.predict(model, at, extend=True)["mean"], formula(at))
    held = idlfm.predict(model, at)
    np.testing.assert_allclose(held["mean"], formula(at.assign(time=at.time.clip(0, 200))))
    pd.testing.assert_frame_equal(held.drop(columns="mean"), at)


def test_als_reaches_the_papers_error_in_setting_1_3():
    paper = {"n_basis": 300, "time_range": (0, 1000), "standardize": False, "rank": 3, "penalty": 10.0}
    draws = [idlfm.simulate("1.3", seed=seed) for seed in range(5)]
    assert 0.25 < np.mean([error(idlfm.fit(d.train, method="als", **paper), d.test) for d in draws]) < 0.36


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"alternate": True},
        {"optimizer": optax.adam(0.1)},
        {"optimizer": optax.lbfgs()},
        {"optimizer": optax.MultiSteps(optax.adam(0.1), 3)},
        {"optimizer": optax.chain(optax.sgd(1e-4), optax.apply_every(3))},
    ],
)
def test_agd_reaches_the_loss_of_als(small, model, options):
    descended = idlfm.fit(small.train, method="agd", **PAPER, **options)
    assert descended.status == "converged"
    assert descended.loss == pytest.approx(model.loss, rel=0.01)


def test_a_swinging_optimizer_has_not_converged():
    losses = jnp.array([9.0, 5.0, 6.0, 6.0, 4.0, 4.0, 4.0])
    trace = core.run(lambda k: (k + 1, losses[k.astype(int)]), jnp.zeros(()), max_iter=7)[1]
    assert (trace.n_iter, trace.status) == (6, core.Status.CONVERGED)


def test_a_key_is_a_seed(small):
    def jitter(seed):
        return idlfm.fit(small.train, method="als", max_iter=1, seed=seed, **PAPER).loss

    assert jitter(jax.random.key(3)) == jitter(jax.random.PRNGKey(3)) == jitter(3) != jitter(4)
    keys = jax.random.split(jax.random.key(0))
    assert idlfm.sweep(small.train, seed=keys, split_seed=keys[0], **PAPER).seed.nunique() == 2
    assert idlfm.simulate(seed=jax.random.key(0), n_subjects=6, n_times=200).train.equals(small.train)


def test_other_penalties(small, model):
    fit = lambda method, kind: idlfm.fit(small.train, method=method, penalty_kind=kind, **PAPER)  # noqa: E731
    assert fit("agd", "derivative").loss == pytest.approx(fit("als", "derivative").loss, rel=0.01)
    assert fit("agd", lambda weights: (weights**2).sum()).loss == pytest.approx(model.loss, rel=0.01)
    varied = fit("agd", "total_variation")
    assert (
        abs(np.diff(varied.weights)).sum() / abs(varied.weights).sum()
        < abs(np.diff(model.weights)).sum() / abs(model.weights).sum()
    )
    again = idlfm.fold_in(varied, small.train[small.train.subject == 0])
    assert error(again, small.test) == pytest.approx(error(varied, small.test), rel=0.03)


def test_a_large_step_diverges_with_advice(small):
    with pytest.warns(RuntimeWarning, match="lower step_size"):
        model = idlfm.fit(small.train, method="agd", step_size=1.0, **PAPER)
    assert model.status == "diverged"
    assert np.isfinite(model.weights).all()
    with pytest.raises(ValueError, match="diverged"):
        idlfm.predict(model, small.test)


@pytest.mark.parametrize("method", ["als", "agd"])
def test_new_numbers_need_no_new_compilation(small, method, compilations):
    steps = [{"step_size": size} if method == "agd" else {} for size in (1e-4, 2e-4)]
    idlfm.fit(small.train, method=method, max_iter=17, **PAPER, **steps[0])
    assert compilations
    compilations.clear()
    other = idlfm.simulate("1.3", seed=9, n_subjects=6, n_times=200).train
    idlfm.fit(other, method=method, max_iter=17, **PAPER | {"penalty": 7}, **steps[1])
    assert not compilations


@pytest.mark.parametrize("kind", ["ridge", "derivative"])
def test_batches_of_ragged_subjects_give_the_same_fit(small, monkeypatch, kind):
    table = small.train[small.train.time <= 200 - 30 * small.train.subject]
    options = {"method": "als", "rank": 2, "penalty": 2.0, "n_basis": 60, "penalty_kind": kind}
    together = idlfm.fit(table, **options)
    monkeypatch.setattr(batching, "BATCH_FLOATS", 5000)
    apart = idlfm.fit(table, **options)
    np.testing.assert_allclose(apart.history, together.history)
    np.testing.assert_allclose(apart.weights, together.weights, atol=1e-6)


def test_continuing_a_fit_repeats_its_steps(small, model):
    stopped = idlfm.fit(small.train, method="als", max_iter=2, **PAPER)
    assert stopped.status == "out of iterations"
    np.testing.assert_allclose(idlfm.fit(small.train, init=stopped).history, model.history[2:])


def test_left_out_settings_are_chosen_sensibly(small, model):
    tuned = idlfm.fit(small.train, method="als", target=4, standardize=False, **BASIS)
    assert error(tuned, small.test) < 1.2 * error(model, small.test)
    dense = idlfm.simulate("1.3", n_subjects=6, n_times=200)
    assert error(idlfm.fit(dense.train, method="als", target=4), dense.test) < dense.test.value.var() / 3


@pytest.mark.parametrize(
    ("method", "extra"), [("als", {}), ("agd", {"step_size": [1e-3, 1.0], "max_iter": 200})]
)
def test_each_candidate_matches_its_single_fit(small, method, extra, compilations):
    grid = {"rank": [1, 3], "penalty": [1.0, 4.0], "seed": [0, 5]}
    rows = idlfm.sweep(
        small.train, method=method, validation=small.test, chunk_size=3, **grid, **extra, **BASIS
    )
    assert len(compilations) <= 2  # the sweep, and perhaps the probe of the compiler's options
    diverged = rows.status == "diverged"
    assert diverged.equals(rows.get("step_size", 0 * rows.seed) == 1)
    for row in rows[~diverged].iloc[::3].to_dict("records"):
        single = idlfm.fit(
            small.train, method=method, **extra | {k: row[k] for k in {*grid, *extra} & {*row}}, **BASIS
        )
        assert (row["n_iter"], row["status"]) == (len(single.history), single.status)
        assert row["validation_mse"] == pytest.approx(error(single, small.test), rel=1e-7)


def test_held_out_values_do_not_reach_the_fit(small):
    held = ((small.train.signal == 4) & (small.train.time % 3 == 0)).to_numpy()
    spoiled = small.train.assign(value=small.train.value + 1000 * held)
    clean, dirty = (
        idlfm.sweep(t, rank=3, penalty=2.0, validation=held, **BASIS) for t in (small.train, spoiled)
    )
    assert clean.loss[0] == dirty.loss[0]
    assert dirty.validation_mse[0] > 1e5


def test_validation_schemes_and_the_papers_search(small):
    options = {"target": 4, "rank": [1, 2, 3], "penalty": [0.1, 2.0, 500.0], **BASIS}
    tables = [idlfm.sweep(small.train, validation=scheme, **options) for scheme in ("random", "blocks", 3)]
    assert len({table.validation_mse.min() for table in tables}) == 3
    assert all(table.penalty[table.validation_mse.idxmin()] < 500 for table in tables)
    staged = idlfm.sweep(small.train, staged=True, **options)
    first, second = staged[staged.stage == 1], staged[staged.stage == 2]
    assert (first["rank"] == 2).all()
    assert (second.penalty == first.penalty[first.validation_mse.idxmin()]).all()
    assert second["rank"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "auto", "penalty": 1.0}, "penalty applies"),
        ({"method": "auto", "staged": True}, "staged applies"),
        ({"rank": []}, "rank"),
        ({"penalty": [1, -1]}, "penalty"),
        ({"validation": "some"}, "validation"),
    ],
)
def test_sweep_names_a_bad_argument(small, options, words):
    with pytest.raises(ValueError, match=words):
        idlfm.sweep(small.train, **options)
