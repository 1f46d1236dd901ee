"""The default method, end to end. Tables share their numbers of signals, so that code compiles once."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import idlfm_jax as idlfm
from idlfm_jax import core
from idlfm_jax.api import prediction
from idlfm_jax.api.model import record_of, uncertainty_of
from idlfm_jax.auto import predictive
from idlfm_jax.auto.problem import prepare
from idlfm_jax.core.types import float64


def error(model, test):
    return ((idlfm.predict(model, test)["mean"] - test.value) ** 2).mean()


def linear_error(train, test):
    known = dict(list(train.groupby(["subject", "signal"])))
    errors = [
        np.interp(rows.time, known[key].time, known[key].value) - rows.value
        for key, rows in test.groupby(["subject", "signal"])
    ]
    return (pd.concat(errors) ** 2).mean()


def wander(rng, memory, *shape):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=shape))


def split(array, seen):
    cells = [np.nonzero(rows) for rows in (seen, ~seen)]
    return [
        pd.DataFrame({"subject": i, "signal": j, "time": t, "value": array[i, j, t]}) for i, j, t in cells
    ]


@pytest.fixture(scope="module")
def data():
    return idlfm.simulate("1.1", seed=2, n_subjects=16, n_times=250)


@pytest.fixture(scope="module")
def model(data):
    return idlfm.fit(data.train[data.train.subject != 7], target=4)


@pytest.fixture(scope="module")
def unseen(data):
    return data.test[data.test.subject != 7]


def test_error_is_near_the_noise_floor_and_the_factors_are_found(data, model, unseen):
    assert error(model, unseen) < 0.31
    curves = idlfm.latent(model, pd.DataFrame({"subject": 5, "time": np.arange(1, 251)})).filter(
        like="factor"
    )
    x = np.c_[curves, np.ones(250)]
    for truth in data.factors[5, [0, 2]]:
        assert np.corrcoef(x @ np.linalg.lstsq(x, truth)[0], truth)[0, 1] > 0.9


def test_a_models_attributes_and_its_weights_show_its_factors(data, model):
    assert (model.method, model.target, model.penalty, model.status) == ("auto", 4, None, "converged")
    shapes = [x.shape for x in (model.loadings, model.weights, model.noise, model.dynamics)]
    assert shapes == [(5, model.rank), (15, model.rank, model.n_basis), (5,), (model.rank, 2)]
    assert model.loss == model.history[-1] < model.history[0]
    factors = idlfm.latent(model, pd.DataFrame({"subject": 0, "time": range(1, 251)})).filter(like="factor")
    assert model.knot_spacing == 1
    np.testing.assert_allclose(model.weights[0, :, 1:251], factors.T, atol=1e-6)


@pytest.mark.parametrize("level", [0.5, 0.9, 0.99])
def test_intervals_cover_at_their_level(model, unseen, level):
    out = idlfm.predict(model, unseen, level)
    assert out.value.between(out.lower, out.upper).mean() == pytest.approx(level, abs=0.04)


def test_intervals_widen_past_the_readings_and_do_not_depend_on_other_queries(model):
    at = pd.DataFrame({"subject": 0, "time": [100, 280, 500, 1e15, -1e300]})
    out = idlfm.predict(model, at)
    assert np.isfinite(out[["mean", "sd", "lower", "upper"]]).all(axis=None)
    assert out.sd[0] < out.sd[1] < out.sd[3]
    pd.testing.assert_frame_equal(idlfm.predict(model, at[:1]), out[:1], rtol=1e-6)


def test_many_queries_are_answered_in_parts(model, unseen):
    problem, at = prepare(record_of(model)), prediction.locate(record_of(model), unseen[::-40])[1]

    def times(_, some):
        assert len(some.time) <= 7
        return some.time

    np.testing.assert_array_equal(predictive._in_runs(times, problem, at, 7), at.time)


def test_draws_about_the_fit_agree_with_predictions_and_are_whole_curves(model, monkeypatch):
    unknown = uncertainty_of(model)
    monkeypatch.setattr(prediction, "uncertainty_of", lambda *_: unknown._replace(centre=0 * unknown.centre))
    at = pd.DataFrame({"subject": 2, "time": [60, 60.1, 300]})
    out, draws = idlfm.predict(model, at), idlfm.sample(model, at, 500, seed=1)
    values = draws.value.to_numpy().reshape(500, 3)
    assert (abs(values.mean(0) - out["mean"]) < 0.2 * out.sd).all()
    np.testing.assert_allclose(values.std(0), out.sd, rtol=0.15)
    curves = idlfm.sample(model, at, 100, noise=False).value.to_numpy().reshape(100, 3)
    assert np.corrcoef(curves.T)[0, 1] > 0.95
    pd.testing.assert_frame_equal(idlfm.sample(model, at, 2, seed=4), idlfm.sample(model, at, 2, seed=4))


def test_the_mean_of_draws_is_nearly_as_accurate_as_the_prediction(model, unseen):
    at = unseen[unseen.subject == 2]
    values = idlfm.sample(model, at, 200).value.to_numpy().reshape(200, -1)
    assert ((values.mean(0) - at.value) ** 2).mean() < 1.1 * error(model, at)


@pytest.mark.slow
def test_the_likelihood_of_a_fitted_model_is_right_under_jit_vmap_and_grad(model):
    params, data = model.params, model.data
    with float64():
        total, slope = jax.jit(jax.value_and_grad(core.log_likelihood))(params, data)
        apart = jax.jit(jax.vmap(core.log_likelihood, (None, 0)))
        up, here, down = (
            apart(params._replace(loadings=params.loadings * x), data) for x in (1.001, 1, 0.999)
        )
        assert here.shape == (15,)
        for change in (-0.1, 0.1):  # the fit has found the peak
            assert apart(params._replace(log_noise=params.log_noise + change), data).sum() < total
            assert apart(params._replace(loadings=params.loadings * (1 + 3 * change)), data).sum() < total
        np.testing.assert_allclose(here.sum(), total)
        np.testing.assert_allclose((slope.loadings * params.loadings).sum(), (up - down).sum() / 0.002, 1e-3)
    single = jax.jit(jax.value_and_grad(core.log_likelihood))(params, data)
    for found, expected in zip(jax.tree.leaves(single), jax.tree.leaves((total, slope)), strict=True):
        assert found.dtype == np.float32
        np.testing.assert_allclose(found, np.asarray(expected), rtol=1e-3, atol=0.5)


def test_explain_gives_the_noise_its_share_of_each_signal(data, model):
    noise = idlfm.explain(model).query("part == 'noise'").share
    expected = 0.25 / model.readings.groupby("signal").value.var()
    plain = record_of(model).joint.link.power > 0.9  # a transformed signal's shares are on another scale
    assert plain.sum() >= 4
    np.testing.assert_allclose(noise[plain], expected[plain], rtol=0.35)
    bars = idlfm.plot.explain(model).patches
    np.testing.assert_allclose(sum(bar.get_width() for bar in bars), 5, atol=0.05)


def test_fold_in_adds_a_subject_with_or_without_the_target(data, model, unseen):
    new, test = data.train[data.train.subject == 7], data.test[data.test.subject == 7]
    blind = idlfm.fold_in(model, new[new.signal != 4])
    assert error(blind, test) < 0.5 * data.test.value.var()
    full = idlfm.fold_in(blind, new)
    assert error(full, test) < 0.36
    assert idlfm.predict(full, test).sd.mean() < idlfm.predict(blind, test).sd.mean()
    assert len(full.readings) == len(data.train)
    np.testing.assert_array_equal(full.loadings, model.loadings)
    np.testing.assert_allclose(error(full, unseen), error(model, unseen))


def test_weights_are_worked_out_for_the_subjects_that_lack_them(data, model, tmp_path):
    idlfm.save(model, tmp_path / "model.npz")
    new = data.train[data.train.subject == 7]
    fresh, mixed = (idlfm.fold_in(old, new) for old in (model, idlfm.load(tmp_path / "model.npz")))
    assert [sum(not len(w) for w in record_of(x).weights) for x in (fresh, mixed)] == [16, 1]
    assert fresh.weights.any(axis=(1, 2)).all()
    np.testing.assert_allclose(mixed.weights, fresh.weights, atol=1e-8)


@pytest.mark.slow
def test_settings_are_respected_and_a_fit_can_continue(data, model, unseen):
    fixed = idlfm.fit(data.train, rank=6, n_basis=70, time_range=(0, 250), max_iter=2)
    assert (fixed.weights.shape, fixed.status) == ((16, 6, 70), "out of iterations")
    continued = idlfm.fit(data.train, init=fixed)
    assert (continued.weights.shape, continued.status) == ((16, 6, 70), "converged")
    assert error(continued, unseen) < 0.33


@pytest.mark.slow
def test_a_population_curve_fills_a_gap_in_every_signal():
    rng = np.random.default_rng(0)
    array = wander(rng, 0.9, 250) * rng.uniform(0.5, 1.5, (5, 1)) + 0.3 * rng.normal(size=(12, 5, 250))
    seen = np.ones(array.shape, bool)
    seen[0, :, 100:180] = False
    train, test = split(array, seen)
    assert error(idlfm.fit(train), test) < 0.25 * linear_error(train, test)


@pytest.fixture(scope="module")
def own():
    rng = np.random.default_rng(1)
    array = (
        1.5 * wander(rng, 0.6, 8, 1, 250) + wander(rng, 0.97, 8, 5, 250) + 0.2 * rng.normal(size=(8, 5, 250))
    )
    array[:, 4] = wander(rng, 0.9, 8, 250)
    train, test = split(array, rng.random(array.shape) < 0.7)
    return train, test, idlfm.fit(train, rank=1)


@pytest.mark.slow
def test_own_variation_survives_a_low_rank_and_an_unrelated_signal(own):
    train, test, model = own
    related, unrelated = test[test.signal < 4], test[test.signal == 4]
    assert error(model, related) < 0.45 * linear_error(train, related)
    # Straight lines are all but optimal for that signal, and a chance loading costs a little.
    assert error(model, unrelated) < 1.1 * linear_error(train, unrelated)


@pytest.mark.slow
def test_a_skewed_lagged_target_on_datetimes(wearable):
    train, test = wearable
    model, stress = idlfm.fit(train, target="stress"), train.query("signal == 'stress'")
    out = idlfm.predict(model, test)
    assert error(model, test) < 0.25 * linear_error(
        *(t.assign(time=t.time.astype("int64")) for t in wearable)
    )
    heart = train.query("signal == 'heart'").set_index(["subject", "time"]).value.groupby("subject")
    lagged = pd.concat([heart.shift(lag).fillna(70) for lag in (1, 2, 3)], axis=1).assign(one=1)
    known, asked = (lagged.loc[list(zip(t.subject, t.time, strict=True))] for t in (stress, test))
    regressed = np.exp(asked.to_numpy() @ np.linalg.lstsq(known, np.log(stress.value))[0])
    errors = [
        error(idlfm.fit(train, target="stress", seed=seed), test) for seed in range(8)
    ]  # they vary by 4%
    assert np.mean(errors) < 0.9 * ((regressed - test.value) ** 2).mean()  # the factors alone only tie
    assert (out.lower >= 0).all()
    assert (out.upper - out["mean"]).mean() > (out["mean"] - out.lower).mean()
    assert 0.84 < out.value.between(out.lower, out.upper).mean() < 0.96


@pytest.mark.slow
def test_the_curve_stays_calm_between_evenly_spaced_readings():
    rng = np.random.default_rng(2)
    array = wander(rng, 0.3, 6, 1, 240) + wander(rng, 0.95, 6, 2, 240) + 0.05 * rng.normal(size=(6, 2, 240))
    at = pd.DataFrame({"subject": 0, "signal": 1, "time": np.arange(239) + 0.5})
    between = idlfm.predict(idlfm.fit(array), at)["mean"]
    assert (between - (array[0, 1, 1:] + array[0, 1, :-1]) / 2).std() < 0.5


@pytest.mark.slow
def test_noiseless_data_is_reproduced():
    data = idlfm.simulate("1.3", seed=0, n_subjects=8, n_times=200, noise=0.0)
    assert error(idlfm.fit(data.train, target=4), data.test) < 0.003 * data.test.value.var()


@pytest.mark.slow
def test_covariates_set_the_level_of_a_subject_without_the_target():
    rng = np.random.default_rng(3)
    people = pd.DataFrame({"age": rng.uniform(20, 80, 24), "site": list("ab") * 12})
    level = (people.age / 5 + 6 * (people.site == "a")).to_numpy()
    array = wander(rng, 0.9, 24, 1, 60) + 0.2 * rng.normal(size=(24, 2, 60))
    array[:, 1] += level[:, None]
    seen = np.ones(array.shape, bool)
    seen[:4, 1] = False
    train, test = split(array, seen)
    model = idlfm.fit(train[train.subject > 0], target=1, covariates=people)
    with pytest.raises(ValueError, match="covariates"):
        idlfm.fold_in(model, train[train.subject == 0])
    assert error(idlfm.fold_in(model, train[train.subject == 0], covariates=people), test) < 0.1 * level.var()


@pytest.mark.slow
def test_a_second_table_of_another_size_compiles_nothing(compilations):
    rng, counts = np.random.default_rng(0), []
    for shape in (8, 1, 90), (5, 1, 400):
        array = wander(rng, 0.9, *shape) + 0.5 * rng.normal(size=(shape[0], 2, shape[2]))
        idlfm.predict(
            idlfm.fit(array, rank=1, without=["own", "slopes", "population", "cycles", "correction"])
        )
        counts.append(len(compilations))
    assert 0 < counts[0] == counts[1]


@pytest.mark.slow
def test_very_many_signals_keep_their_levels_and_own_curves_with_a_small_state():
    rng = np.random.default_rng(0)
    array = rng.normal(size=(50, 1)) * wander(rng, 0.9, 10, 1, 80) + 0.3 * rng.normal(size=(10, 50, 80))
    array += 2 * rng.normal(size=(10, 50, 1))
    array[:, 7] += 2 * wander(rng, 0.95, 10, 80)
    train, test = split(array, rng.random(array.shape) < 0.7)
    model = idlfm.fit(train)
    own = record_of(model).joint.own
    assert 7 in own and len(own) < 5  # a few may get one by chance
    assert error(model, test[test.signal != 7]) < 0.11
    assert error(model, test[test.signal == 7]) < 0.55
