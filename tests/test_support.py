"""Bounded and discrete signals: what is inferred, how intervals become sites, and what comes out."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from test_auto import split, wander

import idlfm_jax as idlfm
from idlfm_jax.core.joint import link
from idlfm_jax.tables import support
from idlfm_jax.tables.panel import to_panel

NORMAL = np.random.default_rng(0).normal(size=400)
OPEN = (-np.inf, np.inf)


def learned(values, bounds=None, discrete=None):
    panel = to_panel(np.reshape(values, (4, 1, -1)))
    return panel, support.learn(panel, bounds, discrete)


@pytest.mark.parametrize(
    ("values", "bounds", "n_levels"),
    [
        (NORMAL, OPEN, 0),
        (np.round(10 * NORMAL), OPEN, 0),
        (np.exp(NORMAL[:12]), (0, np.inf), 0),
        (np.exp(NORMAL[:4]), OPEN, 0),
        (np.maximum(NORMAL, -1), (-1, np.inf), 0),
        (np.minimum(np.round(92 + 6 * NORMAL), 100), (0, 100), 0),
        (np.clip(np.round(3 + NORMAL), 1, 5) / 2, OPEN, 5),
        (1.0 * (NORMAL > 2.4), OPEN, 2),
        ((NORMAL.argsort() - 200).clip(0) // 5.0, (0, np.inf), 0),
        (np.round(55 * np.exp(0.15 * np.random.default_rng(0).normal(size=8000))).clip(36), (0, np.inf), 0),
        (np.round(80 + 12 * NORMAL) * (NORMAL > -1.9), (0, np.inf), 0),
        (np.repeat([170.0, 172, 174, 180], 100), (0, np.inf), 0),
        (np.zeros(400), OPEN, 0),
    ],
    ids=[
        "normal",
        "rounded",
        "positive",
        "few",
        "limit",
        "ceiling",
        "scale",
        "yes",
        "count",
        "tied",
        "pressure",
        "heights",
        "constant",
    ],
)
def test_only_clear_bounds_and_levels_are_inferred(values, bounds, n_levels):
    found = learned(values)[1]
    assert (tuple(found.bounds[:, 0]), len(found.levels[0])) == (bounds, n_levels)


def test_what_is_stated_replaces_what_would_be_inferred():
    scale = np.clip(np.round(3 + 1.5 * NORMAL), 1, 5)
    assert learned(scale, discrete=[])[1].bounds[:, 0].tolist() == [1, 5]
    assert learned(scale, {0: (None, 9)}, [])[1].bounds[:, 0].tolist() == [-np.inf, 9]
    assert tuple(learned(scale, {}, [])[1].bounds[:, 0]) == OPEN
    assert len(learned(NORMAL, discrete=[0])[1].levels[0]) == 400


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (
            {"bounds": {"stress": (0, 30)}},
            "outside their signal's bounds.*stress = .* for subject .* at time 2024",
        ),
        ({"bounds": {"stress": (5, 5)}}, "low below high"),
        ({"bounds": {"stress": 100}}, "a pair"),
        ({"bounds": {"pulse": (0, 1)}}, "Unknown signal in bounds 'pulse'"),
        ({"bounds": (0, 100)}, "must map signals"),
        ({"discrete": "pulse"}, "Unknown discrete signal 'pulse'"),
        ({"discrete": True}, "must list signals"),
        ({"discrete": ["stress"], "method": "als"}, "applies to method auto"),
    ],
)
def test_a_mistake_is_named(wearable, options, words):
    with pytest.raises(ValueError, match=words):
        idlfm.fit(wearable[0], **options)


@pytest.mark.parametrize(("step", "tolerance"), [(1, 1e-9), (0.01, 0.01)])
def test_levels_come_back_from_their_scores_and_have_the_moments_of_a_cut_normal(step, tolerance):
    panel, found = learned(np.round(np.exp(NORMAL / 2) / step) * step, discrete=[0])
    np.testing.assert_allclose(
        found.decode(panel.signal, found.encode(panel)[0].value, np.ones((2, len(panel.time)), bool)),
        panel.value,
        atol=1e-12,
    )
    chances = np.diff(stats.norm(0.4, 0.7).cdf(np.r_[-np.inf, found.cuts[0], np.inf]))
    expected = stats.rv_discrete(values=(found.levels[0], chances))
    moments = found.moments(np.array([0]), np.array([0.4]), np.array([0.7]))[:, 0]
    np.testing.assert_allclose(moments, [expected.mean(), expected.std()], rtol=tolerance)


@pytest.mark.parametrize("ends", [(-np.inf, 0), (0, np.inf), (-0.3, 0.5), (-0.01, 0.01)])
@pytest.mark.parametrize("z", [-2.0, 0.3, 3.0])
def test_a_site_leaves_the_moments_that_its_interval_does(ends, z):
    ends, cut = np.c_[list(ends)], stats.truncnorm(*np.add(ends, z))
    site = link.matching(ends, np.array([-z]), np.ones(1))
    error = (z + site.shift) / (1 + site.extra)
    np.testing.assert_allclose(np.r_[error, site.extra / (1 + site.extra)], cut.stats(), rtol=1e-5, atol=1e-9)


def test_sites_stay_finite_far_in_the_tails_under_numpy_and_jax(strict):
    ends = np.array([[-np.inf, -np.inf, -np.inf, 0, -1e-9, 0], [0, 0, np.inf, np.inf, 1e-9, 0]])
    site = link.matching(ends, -np.array([-60, 60, 0, 1e5, 40, 0]), np.ones(6))
    mean, variance = np.array([1e6, -1e6, 0, 0, 5, 1]), np.array([1e-12, 1, 1, 0, 1e6, 1])
    for update in (link.updated, jax.jit(link.updated)):
        new = update(site, ends, mean, variance, link.LEEWAY)
        assert np.isfinite(new).all()
        assert new.shift[-1] == new.extra[-1] == 0


@pytest.mark.slow
def test_a_twin_in_another_unit_does_not_narrow_the_intervals():
    rng = np.random.default_rng(1)
    array = wander(rng, 0.95, 8, 1, 240) + 0.3 * rng.normal(size=(8, 3, 240))
    array[:, 1] = 18 * array[:, 0]
    train, test = split(array, rng.random((8, 1, 240)) < [[0.25], [0.25], [1]])
    out = idlfm.predict(idlfm.fit(train, target=0), test[test.signal == 0])
    assert out.value.between(out.lower, out.upper).mean() == pytest.approx(0.9, abs=0.04)


@pytest.mark.slow
def test_draws_of_an_amount_that_is_mostly_zero_are_zero_as_often():
    missed = []
    for rng in map(np.random.default_rng, range(4)):
        array = wander(rng, 0.9, 20, 1, 160)[..., 40:] + 0.5 * rng.normal(size=(20, 2, 120))
        array[:, 0] = np.expm1(array[:, 0] - 0.45).clip(0)
        train, test = split(array, rng.random(array.shape) < [[0.4], [1]])
        draws = idlfm.sample(idlfm.fit(train, target=0), test)
        missed.append((draws.value == 0).mean() - (test.value == 0).mean())
    assert np.mean(missed) == pytest.approx(0, abs=0.025)


@pytest.fixture(scope="module")
def clinic():
    """A detection limit, a yes or no, a rating and a count, all driven by one factor."""
    rng = np.random.default_rng(4)
    behind = wander(rng, 0.9, 24, 1, 60)[..., 20:] + 0.5 * rng.normal(size=(24, 4, 40))
    limited, yes, rating, count = behind.swapaxes(0, 1)
    values = [
        np.maximum(limited, 0),
        yes > 0.5,
        np.digitize(rating, [-1, -0.8, 0.5, 1.5]),
        (3 * count).clip(0.9) // 1,
    ]
    train, test = split(np.stack(values, axis=1), rng.random(behind.shape) < 0.5)
    return train, test, idlfm.fit(train, bounds={0: (0, None)})


def test_a_fit_reports_the_values_that_it_takes_to_be_possible(clinic):
    model = clinic[2]
    assert model.bounds == {0: (0, np.inf)}
    assert list(model.discrete) == [1, 2, 3]
    assert "4 signals, 1 bounded, 3 discrete" in repr(model)


def test_the_values_behind_intervals_are_modelled(clinic):
    """Taken at face value, the yes or no would seem to have twice the noise that lies behind it."""
    shares = idlfm.explain(clinic[2]).query("part == 'noise'").share
    np.testing.assert_allclose(shares, 0.2, atol=0.1)


@pytest.mark.slow
def test_draws_take_the_possible_values_as_often_as_readings_do(clinic):
    _, test, model = clinic
    draws, out = idlfm.sample(model, test), idlfm.predict(model, test)
    for signal, readings in test.groupby("signal").value:
        drawn, predicted = draws.value[draws.signal == signal], out[out.signal == signal]
        assert stats.ks_2samp(drawn, readings, method="asymp").statistic < 0.06
        assert drawn.mean() == pytest.approx(predicted["mean"].mean(), rel=0.06)
        assert drawn.min() == 0 <= predicted[["mean", "lower"]].min(axis=None)
        if signal:
            possible = range(100) if signal == 3 else model.discrete[signal]  # a count has no top
            assert {*drawn, *predicted.lower, *predicted.upper} <= {*possible}
    chances = idlfm.predict(model, test[test.signal == 1], noise=False)
    assert ((chances.lower > -1e-12) & (chances.lower < chances.upper) & (chances.upper <= 1)).all()
    np.testing.assert_allclose(chances["mean"], out["mean"][out.signal == 1], atol=0.05)


def test_bounds_and_levels_outlast_saving_and_hold_for_new_readings(clinic, tmp_path):
    train, test, model = clinic
    idlfm.save(model, tmp_path / "model.npz")
    loaded = idlfm.load(tmp_path / "model.npz")
    pd.testing.assert_frame_equal(idlfm.predict(loaded, test), idlfm.predict(model, test), check_exact=True)
    new = train[train.subject == 0].assign(subject=99)
    with pytest.raises(ValueError, match="0 = -1 for subject 99"):
        idlfm.fold_in(loaded, new.assign(value=new.value.mask(new.signal == 0, -1)))
    with pytest.warns(UserWarning, match="none of its levels.*2 = 5 for subject 99"):
        idlfm.fold_in(loaded, new.assign(value=new.value.mask(new.signal == 2, 5)))
    at, grown = test[test.subject == 0], idlfm.fold_in(loaded, new)
    np.testing.assert_allclose(
        idlfm.predict(grown, at.assign(subject=99))["mean"], idlfm.predict(model, at)["mean"], 1e-6
    )


def test_a_value_beyond_the_levels_is_an_exact_reading_that_far_out():
    panel, found = learned(np.arange(400) % 5)
    scores, ends = found.encode(panel.where(slice(5))._replace(value=np.array([-99, 0, 4, 5, 99.0])))
    assert (ends[:, 0] < ends[:, 1]).tolist() == [False, True, True, False, False]
    assert (np.diff(scores.value) > 0).all() and abs(scores.value[[0, -1]]).min() > 50
