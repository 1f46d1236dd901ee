import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import make_smoothing_spline

import idlfm_jax as idlfm
from idlfm_jax.analysis import rivals, trials
from idlfm_jax.tables.panel import to_panel

ALS = {"method": "als", "rank": 1, "penalty": 0.1, "n_basis": 30}


@pytest.fixture(scope="module")
def walks():
    """Twelve subjects' random walk "y", its twin, and a signal of noise."""
    rng = np.random.default_rng(0)
    walk = rng.normal(size=(12, 100)).cumsum(1)
    values = np.stack([walk, walk + 0.1 * rng.normal(size=walk.shape), rng.normal(size=walk.shape)], axis=1)
    return to_panel(values).table().replace({"signal": {0: "y", 1: "twin", 2: "noise"}})


def test_the_scores_and_the_test_are_of_the_held_out_readings(walks):
    found = idlfm.evaluate(walks, "y", seed=4, **ALS).query("task == 'random'").set_index("method")
    panel = to_panel(walks)
    hidden, table = trials.hide(panel, 2, 4, False), panel.table()
    out = idlfm.predict(idlfm.fit(table[~hidden], target="y", seed=4, **ALS), table[hidden])
    means = out.subject.map(table[~hidden].query("signal == 'y'").groupby("subject").value.mean())
    ours, theirs = out["mean"] - out.value, means - out.value
    assert found.loc["model", ["readings", "subjects"]].tolist() == [hidden.sum(), 12]
    assert found.rmse["model"] == pytest.approx(np.sqrt((ours**2).mean()))
    assert found.mae["subject's mean"] == pytest.approx(theirs.abs().mean())
    sums = [(errors**2).groupby(out.subject).sum() for errors in (ours, theirs)]
    assert found.p_value["subject's mean"] == pytest.approx(stats.ttest_rel(*sums).pvalue)


def test_the_last_value_errs_as_a_random_walk_does_and_a_far_horizon_is_named(walks):
    with pytest.warns(UserWarning, match="'forecast' 500.0 ahead"):
        found = idlfm.evaluate(walks, "y", horizons=[1, 9, 500], **ALS).query("method == 'last value'")
    assert found.horizon.tolist() == [1, 9]
    assert found.rmse.tolist() == pytest.approx([1, 3], rel=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_no_forecast_sees_past_its_origin(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {"subject": rng.integers(6, size=400), "signal": rng.integers(3, size=400), "value": range(400)}
    )
    table["time"] = (rng.uniform(0, 50, 400) + 10 * table.subject).round(1)
    panel = to_panel(table.assign(end=table.time + rng.uniform(1, 4, 400)), windows={0: "total"})
    parts = trials.forecasts(panel, None, seed, 2.3)
    assert len(parts) == 3
    for train, known, held, subject, _ in parts:
        assert panel.extent[train].max() <= held.time.min() - 2.3 + 1e-9
        for copy, time in zip(held.subject, held.time, strict=True):
            earlier = (panel.subject == subject[copy]) & (panel.extent[:, 1] <= time - 2.3 + 1e-9)
            assert known.value[known.subject == copy].tolist() == panel.value[earlier].tolist()


def test_a_forecast_is_that_of_a_fit_to_the_past(walks, monkeypatch):
    real, asked = idlfm.predict, []
    monkeypatch.setattr(
        idlfm, "predict", lambda model, at, level: asked.append((model, at)) or real(model, at)
    )
    idlfm.evaluate(walks, "y", horizons=5, **ALS)
    for model, at in asked[2:]:
        assert (at.time - at.subject.map(model.readings.groupby("subject").time.max())).eq(5).all()
    early = idlfm.fit(walks[walks.time <= 39], target="y", **ALS)
    np.testing.assert_allclose(asked[2][0].loadings, early.loadings)


def test_contributions_tell_a_useful_sensor_from_an_idle_one(walks):
    rmse = (
        idlfm.evaluate(walks, "y", contributions=True, **ALS).query("task == 'gaps'").set_index("method").rmse
    )
    assert rmse["without twin"] == rmse["with only noise"] > 1.5 * rmse["model"]
    assert rmse["without noise"] == rmse["with only twin"] < 1.1 * rmse["model"] < rmse["target alone"]


@pytest.mark.slow
def test_the_default_takes_its_options_through_forecasts_and_contributions(walks):
    table = walks[(walks.time < 25) & (walks.signal != "noise")]
    options = {"bounds": {"twin": (-99, 99)}, "level": 0.8, "without": "regression"}
    options["covariates"] = pd.DataFrame({"arm": np.arange(12) % 2})
    found = idlfm.evaluate(table, "y", horizons=4, contributions=True, **options).set_index(
        ["task", "method"]
    )
    assert found.rmse["forecast", "model"] == pytest.approx(2, rel=0.3)
    assert found.rmse["random", "model"] < 0.8 * found.rmse["random", "target alone"]
    assert found.coverage["forecast", "model"] == pytest.approx(0.8, abs=0.15)


@pytest.mark.parametrize(("kind", "turn"), [("total", 0), ("running", 0), ("", 360)])
@pytest.mark.parametrize("method", [rivals.linear, rivals.subject_mean])
def test_rivals_take_rates_and_directions_as_the_model_does(method, kind, turn):
    edges = np.cumsum(np.random.default_rng(0).integers(1, 9, 41))
    values = {
        "total": 7.0 * np.diff(edges),
        "running": 7.0 * edges[:-1],
        "": np.arange(40) % 4 // 2 * 358 + 1,
    }
    table = pd.DataFrame(
        {"subject": 0, "signal": "y", "time": edges[:-1], "end": edges[1:], "value": values[kind]}
    )
    panel, held = to_panel(table, windows={"y": kind} if kind == "total" else None), np.arange(40) % 3 == 0
    errors = rivals.in_kind(method, panel.where(~held), panel.where(held), kind, turn) - panel.value[held]
    assert abs((errors + 180) % 360 - 180).max() < (2.01 if turn else 1e-9)


def test_a_seasonal_rival_claims_what_a_cycle_explains():
    hours = pd.date_range("2024-01-01", periods=480, freq="h")
    values = 3 * np.sin(2 * np.pi * hours.hour.to_numpy() / 24) + np.random.default_rng(0).normal(
        size=(4, 1, 480)
    )
    found = idlfm.evaluate(values, 0, times=hours, horizons="12h", **ALS).set_index(["method", "task"]).rmse
    np.testing.assert_allclose(found["seasonal pattern"], 1, rtol=0.12)
    assert found["linear interpolation", "gaps"] > 2 and found["last value", "forecast"] > 4


def test_the_spline_is_scipys():
    rng = np.random.default_rng(0)
    knots, counts = np.cumsum(rng.integers(1, 4, 30)).astype(float), rng.integers(1, 3, 30)
    means, at = np.sin(knots / 4) + rng.normal(size=30), np.linspace(knots[0], knots[-1], 99)
    found = rivals.smooth(knots.repeat(counts), means.repeat(counts), at, 7.0)[:, 0]
    np.testing.assert_allclose(found, make_smoothing_spline(knots, means, counts, 7.0)(at), atol=1e-9)


@pytest.mark.parametrize("times", [[1], [1, 1, 1], [1, 2], [1, 2, 3], [0, 1e-9, 1, 2, 1e6, 1e6 + 1]])
def test_the_spline_stays_among_awkward_readings(times):
    values = np.arange(len(times)) % 2 * 10.0
    found = rivals.smooth(np.array(times, float), values, np.array([-1e9, 1.5, 5e5, 1e9]), 0.001)
    assert ((found >= values.min()) & (found <= values.max())).all()


def test_the_tuned_spline_smooths_noise_better_than_lines():
    time = np.arange(600)
    truth = np.sin(time / 30)
    panel = to_panel((truth + np.random.default_rng(0).normal(0, 0.5, 600))[None, None], time * 3600.0)
    hidden = trials.hide(panel, 0, 0, False)
    train, held = panel.where(~hidden), panel.where(hidden)
    smooth = rivals.spline(train, held, trials.hide(train, 0, 1, False))
    assert np.std(smooth - truth[hidden]) < 0.15 < 0.3 < np.std(rivals.linear(train, held) - truth[hidden])
