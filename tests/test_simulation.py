import math

import numpy as np
import pandas as pd
import pytest

from idlfm_jax.simulation import SETTINGS, Sampling, Setting, simulate


def cube(data, column):
    return data.truth[column].to_numpy().reshape(len(data.factors), len(data.loadings), -1)


def paper_factors(setting, i, t):
    shift = 0 if setting == "2.1" else 10 * i
    slope = 0.2 if setting in ("2.1", "2.2") else 0.02 * i
    pulses = 2 * math.exp(-((t - 60 - shift) ** 2) / 50) + 4 * math.exp(-((t - 70 - shift) ** 2) / 20)
    return [pulses, slope * math.log(t + 1), math.cos(0.12 * math.pi * t + 1)]


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("setting", SETTINGS)
def test_curves_follow_the_papers_formulas(setting, continuous):
    data = simulate(setting, n_subjects=3, n_times=110, continuous=continuous)
    rows = data.truth.sample(200, random_state=0)
    expected = [
        data.loadings[row.signal] @ paper_factors(setting, row.subject + 1, row.time)
        for row in rows.itertuples()
    ]
    np.testing.assert_allclose(rows["mean"], expected, atol=1e-12)
    np.testing.assert_allclose(data.factors[1, :, 84], paper_factors(setting, 2, 85))


@pytest.mark.parametrize("setting", SETTINGS)
def test_train_and_test_split_the_target(setting):
    data = simulate(setting, n_subjects=2, n_times=50)
    assert data.target == (100 if setting.startswith("3") else 4)
    assert len(data.train) == data.truth.observed.sum()
    both = pd.concat([data.train[data.train.signal == data.target], data.test])
    whole = data.truth.loc[data.truth.signal == data.target, ["subject", "signal", "time", "value"]]
    np.testing.assert_array_equal(both.sort_values(["subject", "time"]), whole)


@pytest.mark.parametrize(
    ("setting", "rates"),
    [
        ("1.1", [0.8] * 4 + [0.2]),
        ("1.2", [1, 1, 1, 0.5, 0.25]),
        ("1.3", [0.7] * 5),
        ("3.1", [0.8] * 80 + [0.2] * 21),
        ("3.2", [1] * 60 + [0.5] * 20 + [0.25] * 21),
        ("3.3", [0.7] * 101),
        ("MCAR", [0.7] * 5),
        ("MAR", [1, 0.7, 0.7, 0.7, 0.9]),
        ("MNAR", [0.7] * 4 + [0.9]),
    ],
)
def test_sampling_rates(setting, rates):
    observed = cube(simulate(setting, n_subjects=5), "observed")
    np.testing.assert_allclose(observed.mean(axis=(0, 2)), rates, atol=0.03)


def test_regular_signals_start_at_one():
    train = simulate("1.2", n_subjects=1, n_times=10).train
    assert train.time[train.signal == 3].tolist() == [1, 3, 5, 7, 9]
    assert train.time[train.signal == 4].tolist() == [1, 5, 9]


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize(("setting", "patterns"), [("2.1", 1), ("2.2", 1), ("2.3", 1), ("1.3", 10)])
def test_only_the_heterogeneity_settings_share_their_times(setting, patterns, continuous):
    train = simulate(setting, n_subjects=2, continuous=continuous).train
    assert train.groupby(["subject", "signal"]).time.apply(tuple).nunique() == patterns
    assert len(train) == pytest.approx(7000, rel=0.06)


@pytest.mark.parametrize(("setting", "cause"), [("MAR", 0), ("MNAR", 4)])
def test_high_values_hide_the_target(setting, cause):
    data = simulate(setting, n_subjects=3, n_times=100)
    for value, observed in zip(cube(data, "value"), cube(data, "observed"), strict=True):
        assert set(np.flatnonzero(~observed[4])) == set(np.argsort(value[cause])[-10:])


def test_pooled_mnar_hides_one_top_tenth_on_top_of_mcar():
    data, by_chance = (simulate(setting, n_subjects=4, n_times=100) for setting in ("MNAR-pooled", "MCAR"))
    expected, target = cube(by_chance, "observed").copy(), cube(data, "value")[:, 4]
    expected[:, 4] &= target < np.sort(target, axis=None)[-40]
    np.testing.assert_array_equal(cube(data, "observed"), expected)


def test_the_released_settings_keep_their_draws():
    sums = [
        simulate(s, seed=1, n_subjects=2, n_times=90).train.value.sum() for s in ("1.1", "2.2", "3.2", "MNAR")
    ]
    np.testing.assert_allclose(sums, [79.532674, -66.281025, 680.120919, 39.37432])


def test_a_setting_of_ones_own():
    mine = Setting(
        factors=lambda i, t: [i * t, 1.0],
        sampling=[Sampling(period=3), 1.0],
        noise=lambda rng, mean: rng.uniform(1, 2, mean.shape),
        n_signals=2,
        observe=lambda value, sampled: sampled & (value < value.max()),
    )
    data = simulate(mine, n_subjects=2, n_times=6)
    truth, (slope, level) = data.truth, data.loadings[data.truth.signal].T
    np.testing.assert_allclose(truth["mean"], slope * (truth.subject + 1) * truth.time + level)
    assert (truth.value - truth["mean"]).between(1, 2).all()
    sampled = (truth.signal == 1) | truth.time.isin([1, 4])
    assert truth.observed.equals(sampled & (truth.value < truth.value.max()))
    assert data.factors.shape == (2, 2, 6)
    quiet = simulate(mine, n_subjects=2, n_times=6, noise=0).truth
    np.testing.assert_array_equal(quiet.value, truth["mean"])


def test_continuous_times_are_distinct_and_in_range():
    times = simulate(n_subjects=2, n_times=40, continuous=True).truth.time
    assert times.is_unique
    assert times.between(0, 40, inclusive="right").all()


def test_noise_and_loadings_have_the_stated_spread():
    data = simulate(n_subjects=2, n_signals=400, n_times=50, noise=2.0)
    assert (data.truth.value - data.truth["mean"]).std() == pytest.approx(2.0, rel=0.02)
    assert data.loadings.std() == pytest.approx(1.0, rel=0.1)


def test_the_seed_fixes_the_draw():
    first, again, other = (simulate(seed=seed, n_subjects=2, n_times=20) for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first.truth, again.truth)
    assert not np.allclose(first.truth.value, other.truth.value)
    np.testing.assert_array_equal(first.loadings, simulate(seed=1, n_subjects=3, n_times=30).loadings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(setting="4.1"), "Unknown setting"),
        (dict(setting=1.1), "'1.1'"),
        (dict(n_subjects=0), "n_subjects"),
        (dict(n_times=2.5), "n_times"),
        (dict(setting="MAR", n_signals=1), "n_signals"),
        (dict(noise=float("nan")), "noise"),
        (dict(seed=-1), "seed"),
        (dict(setting=Setting(factors=lambda i, t: np.sin(t))), "returns a list"),
        (dict(setting=Setting(factors=lambda i, t: [np.ones(7)])), "Each factor must have the shape"),
        (dict(setting=Setting(factors=lambda i, t: [t * np.nan])), "finite"),
        (dict(setting=Setting(sampling=[80])), "probabilities"),
        (dict(setting=Setting(sampling=[Sampling(period=0)])), "period"),
        (dict(setting=Setting(noise=lambda rng, mean: rng.normal())), "noise must have the shape"),
        (dict(setting=Setting(observe=lambda value, sampled: value)), "True or False"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        simulate(**options)
