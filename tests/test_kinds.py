"""Stated errors, angles, weeks and counts; wild readings, unruly subjects and missing covariates."""

import warnings

import numpy as np
import pandas as pd
import pytest
from test_windows import covered, long, wander

import idlfm_jax as idlfm
from idlfm_jax.auto import unruly
from idlfm_jax.core.joint import link
from idlfm_jax.tables import covariates, kinds, support, terms
from idlfm_jax.tables.panel import to_panel
from idlfm_jax.tables.repeats import averaged


def cohort(seed, n_subjects=20):
    """(subject, signal, time) values of a target, last, and of three signals that show its curve."""
    rng = np.random.default_rng(seed)
    curves = wander(rng, (n_subjects, 2, 150), 0.9)
    values = np.array([[1, 0], [0.6, 0.8], [0, 1], [1, 0]]) @ curves
    return 100 + 15 * (values + 0.3 * rng.normal(size=values.shape))


def test_repeats_are_averaged_by_their_stated_errors():
    table = long("y", np.array([[1.0, 6, 2, 9, 4]]), np.array([0, 0, 1, 1, 2]), error=[1, 2, 0, 1, 3])
    panel = averaged(to_panel(table, sd="error"))
    np.testing.assert_allclose([panel.value, panel.sd], [[2, 2, 4], [0.8**0.5, 0, 3]])


def test_a_running_total_gives_rates_between_its_readings_but_none_across_a_restart():
    panel = to_panel(long("y", np.array([[10.0, 14, 14, 1, 7]]), np.array([0, 2, 3, 5, 8])))
    stated = kinds.learn(panel, {"y": "running"}, None, None)
    rates = stated.encode(panel)
    assert (rates.span.tolist(), rates.value.tolist()) == ([[0, 2], [2, 3], [5, 8]], [2, 0, 2])
    with pytest.warns(UserWarning, match="falls 1 time.*y = 1 for subject 0 at time 5"):
        kinds.warn_of_restarts(panel, stated)


@pytest.mark.parametrize(
    ("step", "days", "count"), [("1h", 28, 11), ("1D", 28, 3), ("1h", 10, 0), ("7D", 350, 0), ("7D", 700, 6)]
)
def test_a_week_and_a_year_have_the_waves_that_a_record_can_show(step, days, count):
    times = pd.date_range("2024-01-01", pd.Timestamp("2024-01-01") + pd.Timedelta(days=days), freq=step)
    panel, period = to_panel(np.ones((1, 1, len(times))), times), pd.Timedelta(step).total_seconds()
    longer = terms.cycles(panel, period, days * 86400, None)[6 * (step == "1h") :]
    assert len(longer) == count == len(np.unique(longer))


def test_a_count_has_a_floor_and_whole_numbers_but_no_ceiling():
    panel = to_panel(np.round(40 * np.maximum(cohort(0)[:, :1] / 15 - 7, 0)))
    found = support.learn(panel, None, None)
    assert (found.bounds[:, 0].tolist(), found.discrete.any()) == ([0, np.inf], False)
    assert found.rounded(np.zeros(2, int), np.array([0.4, 1e4 + 0.7])).tolist() == [0, 10001]


def test_a_missing_covariate_is_the_average_of_the_others():
    people = pd.DataFrame({"age": [20, np.nan, 40, 60], "arm": ["a", "b", None, "b"]})
    design = covariates.design(covariates.learn_terms(people), people, people.index)
    assert design[1, 0] == design[2, 1] == design[2, 2] == 0
    np.testing.assert_allclose(design[[0, 2, 3], 0], [-(1.5**0.5), 0, 1.5**0.5])
    with pytest.warns(UserWarning, match=r"2 subject.*'age' for \[1\]; 'arm' for \[2\].*mean"):
        idlfm.fit(cohort(0, 4), covariates=people, method="als", rank=2, penalty=1.0, n_basis=100)
    with pytest.raises(ValueError, match="no 'age' for any subject"):
        covariates.learn_terms(people.assign(age=np.nan))


def test_an_error_counts_in_full_up_to_a_limit_and_then_ever_less():
    errors = np.linspace(0, 200, 2001)
    extra = link.outlying(errors, np.ones(2001))
    pull = errors / (1 + extra)
    assert not extra[errors <= 5].any() and (np.diff(pull[errors > 5.3]) < 0).all() and pull[-1] < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_only_a_stray_series_stands_out(seed):
    def strays(values):
        panel = to_panel((values - 100) / 15)
        return np.argwhere(unruly.excess(panel, np.zeros((len(values), 0))) > 4).tolist()

    clean, rng = cohort(seed), np.random.default_rng(seed)
    assert strays(clean) == strays(clean + 60 * rng.normal(size=(20, 4, 1))) == strays(clean[:6]) == []
    shifted, scaled, noisy = clean.copy(), clean.copy(), clean.copy()
    shifted[2, 0, 75:] += 45
    scaled[3, 3] *= 18
    noisy[4, 1] += 60 * rng.normal(size=150)
    assert [2, 0] in strays(shifted) and [3, 3] in strays(scaled) and [4, 1] in strays(noisy)
    assert {i for values in (shifted, scaled, noisy) for i, _ in strays(values)} == {2, 3, 4}


@pytest.mark.slow
def test_wild_values_and_unruly_subjects_are_named_and_spoil_no_one(tmp_path):
    truth = cohort(0)
    seen = np.random.default_rng(1).random(truth.shape) < np.array([0.7, 0.7, 0.7, 0.12])[:, None]
    clean, hidden = np.where(seen, truth, np.nan), long(3, truth[:, 3], np.arange(150))[~seen[:, 3].ravel()]

    def error(model):
        return (idlfm.predict(model, hidden)["mean"] - hidden.value).std()

    with warnings.catch_warnings(action="error", category=UserWarning):
        usual = idlfm.fit(clean, target=3)
    for n, value in (1, 700), (3, 260), (7, 9999), (2, 1e90):
        spoilt = clean.copy()
        spoilt[range(n), 3, seen[:n, 3].argmax(1)] = value
        with pytest.warns(UserWarning, match=f"{n} value.* next to no weight"):
            model = idlfm.fit(spoilt, target=3)
        assert error(model) < 1.05 * error(usual)
    idlfm.save(model, tmp_path / "model.npz")
    assert error(idlfm.load(tmp_path / "model.npz")) == error(model)

    clean[5, 3] *= 18
    with pytest.warns(UserWarning, match="1 subject.* far worse than the rest: 5 in 3"):
        idlfm.fit(clean, target=3)
    with pytest.warns(UserWarning, match="far worse than the rest: new in 3"):
        idlfm.fold_in(usual, to_panel(clean[5:6]).table().assign(subject="new"))


@pytest.mark.slow
def test_a_link_whose_sign_differs_by_subject_is_found():
    truth = cohort(2)
    truth[:10, 3] = 200 - truth[:10, 3]
    seen = np.random.default_rng(1).random(truth.shape) < np.array([1, 1, 1, 0.15])[:, None]
    model = idlfm.fit(np.where(seen, truth, np.nan), target=3)
    out = idlfm.predict(model, long(3, truth[:, 3], np.arange(150))[~seen[:, 3].ravel()])
    own = [
        (np.polyval(np.polyfit(x[0, k], x[3, k], 1), x[0]) - x[3])[~k]
        for x, k in zip(truth, seen[:, 3], strict=True)
    ]
    assert (out["mean"] - out.value).std() < 1.1 * np.concatenate(own).std()


@pytest.mark.slow
def test_stated_errors_weigh_readings_as_the_true_model_does():
    rng, t = np.random.default_rng(0), np.arange(150)
    curve, error = wander(rng, (8, 150), 0.95), rng.choice([0.1, 1.0], (8, 150))
    values, kernel = curve + error * rng.normal(size=curve.shape), 0.95 ** abs(t[:, None] - t)
    model = idlfm.fit(long("y", values, t, error=error), sd="error")
    out = idlfm.predict(model, long("y", curve, t), noise=False)
    best = [kernel @ np.linalg.solve(kernel + np.diag(e**2), y) for y, e in zip(values, error, strict=True)]
    assert ((out["mean"] - out.value) ** 2).mean() < 1.15 * ((best - curve) ** 2).mean()
    assert 0.85 < covered(out) < 0.97


@pytest.mark.slow
def test_an_angle_that_goes_all_the_way_round():
    rng = np.random.default_rng(0)
    table = long(
        "y", (0.2 * rng.normal(size=(8, 150)).cumsum(1) + np.pi) % (2 * np.pi) - np.pi, np.arange(150)
    )
    out = idlfm.predict(idlfm.fit(table[::2], circular={"y": 2 * np.pi}), table[1::2])
    error = (out.value - out["mean"] + np.pi) % (2 * np.pi) - np.pi
    assert out["mean"].between(-np.pi, np.pi).all() and error.std() < 0.16
    assert 0.8 < covered(out.assign(value=out["mean"] + error)) < 0.97


@pytest.mark.slow
@pytest.mark.parametrize("dated", [True, False], ids=["by default", "periods"])
def test_a_weekend_is_filled_in_from_other_weeks(dated):
    rng, day = np.random.default_rng(0), np.arange(112)
    calendar = np.tile(3.0 * (day % 7 >= 5), (8, 1))
    time = pd.Timestamp("2024-01-01") + pd.to_timedelta(day, "D") if dated else day
    table = long("y", calendar + wander(rng, (8, 112), 0.5), time, calendar=calendar, day=day)
    hidden = (table.day - 10 * table.subject).between(10, 30)
    model = idlfm.fit(table[~hidden], **{} if dated else {"periods": 7})
    out = idlfm.predict(model, table[hidden])
    assert (out["mean"] - out.value).std() < 1.1 * (out.calendar - out.value).std()
    assert idlfm.explain(model).set_index("part").time_scale["cycles"] == 7 * (86400 if dated else 1)
