import sys
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import make_smoothing_spline
from scipy.stats import multivariate_normal

from experiments import baselines
from experiments.baselines import kalman
from experiments.baselines.curves import gcv_curve
from experiments.baselines.records import Series

# Each method at a size that suits a test, with the library it needs.
METHODS = {
    "linear": (baselines.linear, "numpy"),
    "spline": (baselines.spline, "scipy"),
    "spline_gcv": (baselines.gcv_spline, "scipy"),
    "fpca": (partial(baselines.functional_pca, n_points=150), "skfda"),
    "boosted": (partial(baselines.boosted_trees, max_trees=40, learning_rate=0.15), "sklearn"),
    "mts": (baselines.vector_autoregression, "statsmodels"),
    "dlm": (baselines.dynamic_linear_model, "statsmodels"),
    "dfmq": (partial(baselines.dynamic_factor, factors=1, max_iter=10), "statsmodels"),
    "drnn": (partial(baselines.deep_rnn, layers=2, units=8, window=5, learning_rate=0.03), "equinox"),
}
MULTIVARIATE = ["boosted", "mts", "dlm", "dfmq", "drnn"]


def method(name):
    function, library = METHODS[name]
    pytest.importorskip(library)
    return function


def tables(curve):
    """Shuffled training and test rows. The target and `twin` follow the curve; the rest is no help."""
    rng, steps = np.random.default_rng(0), np.arange(200)
    parts = []
    for subject, level in [("ann", 100), ("007", 120), ("cy", 90)]:
        shape = curve(steps, rng)
        signals = {"target": level + 3 * shape, "twin": -shape, "noise": rng.normal(size=200)}
        for signal, values in signals.items():
            values = values + 0.1 * rng.normal(size=200)
            parts.append(pd.DataFrame(dict(subject=subject, signal=signal, time=steps, value=values)))
        parts.append(pd.DataFrame(dict(subject=subject, signal="flat", time=steps, value=1.0)))
    table = pd.concat(parts).sample(frac=1, random_state=0)
    table["time"] = pd.Timestamp("2024-03-01") + pd.to_timedelta(5 * table.time, unit="min")
    table = table[(table.subject != "cy") | (table.signal != "noise")]
    hidden = (table.signal == "target") & (rng.random(len(table)) < 0.3)
    return table[~hidden], table[hidden]


def wave(steps, rng):
    return np.sqrt(2) * np.sin(steps / 8 + rng.uniform(0, 6))


def unexplained(function, train, test):
    """The test error as a share of the curve's variance."""
    return np.mean((function(train, "target", test.drop(columns="value"), 0) - test.value) ** 2) / 9


@pytest.mark.parametrize("name", METHODS)
def test_a_smooth_curve_is_recovered_in_the_callers_order_and_units(name):
    train, test = tables(wave)
    before = train.copy()
    assert unexplained(method(name), train, test) < 0.2
    pd.testing.assert_frame_equal(train, before)


@pytest.mark.parametrize("name", MULTIVARIATE)
def test_the_other_signals_are_used(name):
    train, test = tables(lambda steps, rng: rng.normal(size=len(steps)))
    assert unexplained(baselines.linear, train, test) > 1
    assert unexplained(method(name), train, test) < 0.3


def test_the_raw_network_learns_from_the_other_signals_but_not_in_the_papers_twenty_steps():
    pytest.importorskip("equinox")
    train, test = tables(lambda steps, rng: rng.normal(size=len(steps)))
    train, test = (rows.assign(value=rows.value - 100 * (rows.signal == "target")) for rows in (train, test))
    train, test, network = train.query("subject == 'ann'"), test.query("subject == 'ann'"), baselines.raw_rnn
    assert unexplained(partial(network, units=8), train, test) > 0.7
    assert unexplained(partial(network, units=8, epochs=200, learning_rate=0.03), train, test) < 0.3


def test_screening_keeps_the_related_signal():
    train, test = tables(lambda steps, rng: rng.normal(size=len(steps)))
    train = train.sort_values("signal")
    assert unexplained(partial(method("mts"), max_signals=2), train, test) < 0.1


@pytest.mark.parametrize("name", ["fpca", "boosted", "dlm", "drnn"])
def test_the_seed_fixes_the_answer(name):
    train, test = tables(wave)
    np.testing.assert_array_equal(*(method(name)(train, "target", test, 3) for _ in range(2)))


@pytest.mark.parametrize("name", [name for name in METHODS if name != "drnn"])
def test_a_subject_with_one_reading_is_answered_near_it(name):
    train, test = tables(wave)
    lone = train[train.signal == "target"].head(1).assign(subject="lone", value=105.0)
    answer = method(name)(pd.concat([train, lone]), "target", test.head(3).assign(subject="lone"), 0)
    np.testing.assert_allclose(answer, 105, atol=3)


def test_linear_averages_repeated_times_and_holds_the_edges():
    train = pd.DataFrame(dict(subject=0, signal="y", time=[4, 0, 0], value=[10.0, 1.0, 3.0]))
    at = pd.DataFrame(dict(subject=0, time=[9, 1, -1]))
    np.testing.assert_allclose(baselines.linear(train, "y", at), [10, 4, 2])


def test_gcv_matches_scipy():
    rng = np.random.default_rng(0)
    times = np.arange(80) + rng.uniform(0, 0.5, 80)
    values = np.sin(times / 3) + 0.3 * rng.normal(size=80)
    expected = make_smoothing_spline(times, values)(times)
    np.testing.assert_allclose(gcv_curve(Series(1e3 * times, values))(1e3 * times), expected, atol=0.05)


def test_fpca_borrows_from_subjects_who_share_a_curve():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(dict(subject=np.repeat(range(12), 60), signal="y", time=np.tile(range(60), 12)))
    truth = np.sin(table.time / 3)
    table["value"] = truth + 0.5 * rng.normal(size=len(table))
    pooled, alone = (np.mean((method(m)(table, "y", table) - truth) ** 2) for m in ("fpca", "spline_gcv"))
    assert pooled < 0.6 * alone


@pytest.mark.parametrize(("order", "noisy"), [(1, True), (2, False)])
def test_em_agrees_with_dense_gaussian_algebra(order, noisy):
    pytest.importorskip("statsmodels")
    rng, n_times = np.random.default_rng(0), 60
    values = np.sin(np.arange(n_times)[:, None] / 3 + [0, 1]) + 0.4 * rng.normal(size=(n_times, 2))
    values[rng.random(values.shape) < 0.25] = np.nan
    seen = ~np.isnan(values).ravel()
    readings, likelihoods = values.ravel()[seen], []
    for parameters, curve in islice(kalman.iterates(values, order=order, noisy=noisy), 8):
        # Write every x_t as a linear map of the first state and the unit shocks.
        state, maps = np.eye(2 * order, 2 * (order + n_times)), []
        for t in range(n_times):
            maps.append(state[:2])
            shock = np.linalg.cholesky(parameters.shocks) @ np.eye(2, state.shape[1], 2 * (order + t))
            state = np.vstack([parameters.dynamics @ state + shock, state[:-2]])
        prior = np.vstack(maps) @ np.vstack(maps).T
        marginal = (prior + np.diag(np.tile(parameters.noise, n_times)))[np.ix_(seen, seen)]
        np.testing.assert_allclose(curve, prior[::2, seen] @ np.linalg.solve(marginal, readings), atol=1e-8)
        likelihoods.append(multivariate_normal(cov=marginal).logpdf(readings))
    assert np.diff(likelihoods).min() > 0


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda train, at: (train.drop(columns="value"), at), "lacks"),
        (lambda train, at: (train[train.signal != "target"], at), "no reading of the target"),
        (lambda train, at: (train, at.assign(subject="stranger")), "stranger"),
        (lambda train, at: (train, at.assign(signal="twin")), "target only"),
        (lambda train, at: (train.assign(value=np.inf), at), "infinite"),
    ],
)
def test_bad_input_is_named(spoil, message):
    train, at = spoil(*tables(wave))
    with pytest.raises(ValueError, match=message):
        baselines.linear(train, "target", at)


def test_a_missing_library_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.ensemble", None)
    train, test = tables(wave)
    with pytest.raises(ImportError, match="`baselines` extra"):
        baselines.boosted_trees(train, "target", test)
