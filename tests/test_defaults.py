"""Ordinary data under default options, on which a guard, a prior or a clock could give a wrong answer."""

import warnings

import numpy as np
import pandas as pd
import pytest
from test_auto import error, wander

import idlfm_jax as idlfm
from idlfm_jax.api.model import record_of
from idlfm_jax.auto import learning, levels
from idlfm_jax.auto.problem import prepare
from idlfm_jax.auto.start import starts
from idlfm_jax.core.joint import link
from idlfm_jax.options import Options
from idlfm_jax.record import Levels
from idlfm_jax.tables import outliers
from idlfm_jax.tables.panel import to_panel

slow = pytest.mark.slow
HOURLY = pd.date_range("2023-05-01", periods=480, freq="h")


def table(signal, values, chosen=True, times=None):
    i, k = np.nonzero(chosen & np.ones(values.shape, bool))
    time = k if times is None else times[k]
    return pd.DataFrame({"subject": i, "signal": signal, "time": time, "value": values[i, k]})


def coverage(model, test):
    out = idlfm.predict(model, test)
    return out.value.between(out.lower, out.upper).mean()


def beside(x, y, seen, times=None):
    return idlfm.fit(pd.concat([table("x", x, True, times), table("y", y, seen, times)]), target="y")


@slow
@pytest.mark.parametrize("is_count", [False, True])
def test_a_marker_follows_its_companion_beyond_all_its_own_readings(is_count):
    rng, flare = np.random.default_rng(0), np.zeros((10, 80), bool)
    flare[3, 50:60] = True
    drive = np.where(flare, 5, wander(rng, 0.8, 10, 80))
    y = np.exp(1 + 0.6 * drive + 0.1 * rng.normal(size=drive.shape))
    y = (3 + 2 * drive).round().clip(0) if is_count else y
    seen = (rng.random(y.shape) < 0.25) & ~flare
    model = beside(drive + 0.1 * rng.normal(size=y.shape), y, seen)
    out = idlfm.predict(model, table("y", y, flare))
    assert ("y" in model.discrete) == is_count
    assert out["mean"].mean() == pytest.approx(out.value.mean(), rel=0.25)
    assert out["mean"].min() > y[seen].max() and (out.upper > out.lower).all()


@slow
@pytest.mark.parametrize(("height", "width"), [(6, 3), (-25, 1)])
def test_pulses_that_two_sensors_see_are_kept_and_a_lone_code_is_not(height, width):
    rng = np.random.default_rng(1)
    pulse = (rng.random((8, 480 // width)) < 0.015).repeat(width, axis=1)
    truth = 0.7 * wander(rng, 0.99, 8, 480) + height * pulse
    (x, y), seen = truth + 0.1 * rng.normal(size=(2, 8, 480)), rng.random((8, 480)) < 0.35
    x[2, 100], seen[2, 100], pulse[2, 100] = 9999, False, False
    with pytest.warns(UserWarning, match="x = 9999"):
        model = beside(x, y, seen)
    assert error(model, table("y", y, ~seen & pulse)) < (0.15 * height) ** 2
    assert error(model, table("y", y, ~seen & ~pulse)) < 0.05


def test_only_tall_values_that_differ_and_come_together_bear_each_other_out():
    rng = np.random.default_rng(0)
    array, tall = rng.normal(size=(3, 6, 400)), rng.random((3, 3, 400)) < 0.02
    array[:, :2] += 12 * tall[:, :1]
    array[:, 2] += 12 * tall[:, 1]
    array[:, 3:5] = np.where(tall[:, 2:], -200, array[:, 3:5])
    np.testing.assert_allclose(outliers.echoed(to_panel(array), 1), [12, 12, 0, 0, 0, 0], atol=0.7)


@slow
@pytest.mark.parametrize("kind", ["counts", "ratings", "measurements"])
def test_a_newcomer_is_not_held_to_what_the_others_showed(kind):
    rng = np.random.default_rng(2)
    old, new = {
        "counts": (rng.poisson(3, (8, 60)), rng.poisson(30, (1, 60))),
        "ratings": (rng.integers(1, 6, (8, 60)), rng.integers(7, 11, (1, 60))),
        "measurements": (rng.normal(90, 10, (8, 60)), rng.normal(130, 10, (1, 60))),
    }[kind]
    model, odd = idlfm.fit(table("y", old)), np.arange(60) % 2 == 1
    grown = idlfm.fold_in(model, table("y", new, ~odd).assign(subject=8))
    at = table("y", new, odd).assign(subject=8)
    drawn = idlfm.sample(grown, at, 10).value
    for found in idlfm.predict(grown, at)["mean"], drawn:
        assert found.mean() == pytest.approx(new[:, ~odd].mean(), rel=0.07)
    assert (drawn % 1 == 0).all() == (kind != "measurements")
    pd.testing.assert_frame_equal(
        idlfm.predict(grown, table("y", old)), idlfm.predict(model, table("y", old))
    )


@slow
def test_a_newcomers_own_level_is_followed_though_the_others_had_none():
    rng = np.random.default_rng(20)
    x, y = wander(rng, 0.9, 9, 300) + 0.4 * rng.normal(size=(2, 9, 300))
    seen = rng.random(y.shape) < 0.2
    model = beside(x[1:], y[1:], seen[1:])
    for level in 1, 3, -30:
        new = pd.concat([table("x", x[:1]), table("y", y[:1] + level, seen[:1])]).assign(subject=99)
        with warnings.catch_warnings(action="ignore"):  # it is named for being so unlike them
            grown = idlfm.fold_in(model, new)
        test = table("y", y[:1] + level, ~seen[:1]).assign(subject=99)
        assert error(grown, test) < 2 * 0.4**2  # that of copying x, with the level known
        assert coverage(grown, test) > 0.8


@slow
@pytest.mark.parametrize("stated", [False, True])
def test_a_year_is_found_and_a_stated_one_is_not_shrunk_away(stated):
    rng, weeks = np.random.default_rng(3), np.arange(420)
    times = weeks if stated else pd.date_range("2010-01-04", periods=420, freq="7D")
    phase = 2 * np.pi * weeks / 52.1775
    y = (100 + 0.1 * weeks + 3 * np.sin(phase) + np.cos(2 * phase) + 0.5 * rng.normal(size=420))[None]
    gap = (weeks > 200) & (weeks < 290)
    model = idlfm.fit(table("y", y, ~gap, times), periods=[52.1775] if stated else None)
    assert error(model, table("y", y, gap, times)) < 0.45  # the noise's is 0.25, and the season's 5


@slow
@pytest.mark.parametrize("clock", ["age", "entry"])
def test_the_data_choose_the_clock_of_the_mean(clock):
    rng = np.random.default_rng(4)
    entry, since = rng.uniform(0, 6, (120, 1)), np.c_[np.zeros(120), rng.uniform(0, 4, (120, 5))]
    curve = 3 * np.sin(entry + since) if clock == "age" else 5 * np.exp(-since)
    own = 0.5 * rng.normal(size=(120, 1)) + 0.2 * rng.normal(size=since.shape)
    rows, best = table("y", curve + own), np.mean((own[:, 5] - own[:, :5].sum(1) / 5.16) ** 2)
    rows["time"], held = (entry + since).ravel(), rows.time == 5
    assert error(idlfm.fit(rows[~held]), rows[held]) < 1.3 * best


@slow
def test_a_forecast_carries_the_last_slope_on_and_not_an_early_one():
    rng, t = np.random.default_rng(5), np.arange(400)
    for curve in 6 * np.exp(-t / 50), 0.02 * t:
        y = rng.uniform(0.6, 1.6, (8, 1)) * curve + 0.3 * rng.normal(size=(8, 400))
        assert (
            error(idlfm.fit(table("y", y, t < 350), target="y"), table("y", y, t >= 350)) < 0.18
        )  # the last value's, at best


@slow
def test_a_cycle_that_only_a_companion_shows_reaches_the_target_and_its_intervals():
    rng, morning = np.random.default_rng(6), HOURLY.hour == 7
    drive = wander(rng, 0.9, 8, 480) + 2.5 * np.cos(2 * np.pi * (HOURLY.hour.to_numpy() - 7) / 24)
    x, y = 20 + drive + 0.25 * rng.normal(size=(2, 8, 480))
    model, test = beside(x, y, morning, HOURLY), table("y", y, ~morning, HOURLY)
    assert coverage(model, test) > 0.85
    assert error(model, test) < 0.5 * 1.5 * 2.5**2  # half that of knowing all but the cycle


@slow
def test_a_forecast_keeps_a_daily_rhythm_that_is_small_beside_the_swings():
    rng, rhythm = np.random.default_rng(13), np.cos(2 * np.pi * (HOURLY.hour.to_numpy() - 15) / 24)
    drive = 0.6 * rhythm + wander(rng, 0.85, 10, 480) + 0.5 * rng.normal(size=(10, 1))
    x, y = drive + 0.4 * rng.normal(size=(2, 10, 480))
    known, stress = np.arange(480) < 168, 100 / (1 + np.exp(1 - y))
    rows = [table("x", x, known, HOURLY), table("y", stress, known & (rng.random(y.shape) < 0.6), HOURLY)]
    out = idlfm.predict(
        idlfm.fit(pd.concat(rows), target="y"), table("y", stress, np.arange(480) > 191, HOURLY)
    )
    true, found = (out.groupby(out.time.dt.hour)[name].mean() for name in ("value", "mean"))
    assert np.polyfit(true, found, 1)[0] == pytest.approx(1, abs=0.3)


@slow
def test_intervals_hold_by_day_and_at_night():
    rng, busy = np.random.default_rng(7), (HOURLY.hour >= 8) & (HOURLY.hour < 18)
    y, seen = wander(rng, 0.5, 10, 480) * np.where(busy, 3, 0.4), rng.random((10, 480)) < 0.35
    model = idlfm.fit(table("y", y, seen, HOURLY))
    for hours in busy, ~busy:
        assert coverage(model, table("y", y, ~seen & hours, HOURLY)) == pytest.approx(0.9, abs=0.07)


@slow
def test_a_few_hundred_readings_are_enough_to_tell_day_from_night():
    """With one scale for all hours, the day is covered 67% and the night 99%."""
    rng, busy, found = np.random.default_rng(7), (HOURLY.hour >= 8) & (HOURLY.hour < 18), []
    for _ in range(3):
        y, seen = wander(rng, 0.5, 4, 480) * np.where(busy, 3, 0.4), rng.random((4, 480)) < 0.35
        model = idlfm.fit(table("y", y, seen, HOURLY))
        found.append([coverage(model, table("y", y, ~seen & hours, HOURLY)) for hours in (busy, ~busy)])
    assert all(0.8 < x < 0.97 for x in np.mean(found, 0))


@slow
def test_a_delay_is_followed_and_its_gain_is_not_claimed_in_an_outage():
    rng, t = np.random.default_rng(8), np.arange(480)
    drive, off = wander(rng, 0.9, 12, 482), t % 96 >= 76
    x, y = drive[:, 2:] + 0.05 * rng.normal(size=(12, 480)), drive[:, :-2] + 0.1 * rng.normal(size=(12, 480))
    seen = ~off & (rng.random(y.shape) < 0.3)
    model = idlfm.fit(pd.concat([table("x", x, ~off), table("y", y, seen)]), target="y")
    assert error(model, table("y", y, ~off & ~seen)) < 0.035
    assert coverage(model, table("y", y, off)) == pytest.approx(0.9, abs=0.08)


@slow
def test_a_drift_is_followed_through_months_between_two_bouts():
    rng, slopes = np.random.default_rng(9), np.random.default_rng(0).normal(2, 0.8, (8, 1)) / 1e5

    def readings(times):
        return table(
            "y",
            np.arange(8)[:, None] / 3 + slopes * times + 0.3 * rng.normal(size=(8, len(times))),
            True,
            times,
        )

    model, test = idlfm.fit(readings(np.r_[:600, 200_000:200_600])), readings(np.arange(2, 19) * 10_000)
    assert error(model, test) < 0.2 and coverage(model, test) > 0.8


@slow
@pytest.mark.parametrize("seed", [0, 5])  # in which one does, without the prior against light damping
def test_no_slow_curve_rings_between_bouts_that_are_unequally_far_apart(seed):
    rng, gaps = np.random.default_rng(seed), 30_000 * np.arange(1, 9)[:, None]
    levels, slopes = rng.normal(size=(8, 1)), rng.normal(3, 1.3, (8, 1)) / 1e5

    def readings(times):
        rows = table("y", levels + slopes * times + 0.3 * rng.normal(size=times.shape))
        return rows.assign(time=times.ravel())

    bout = np.tile(np.arange(1000), (8, 1))
    model = idlfm.fit(readings(np.c_[bout, gaps + bout]))
    assert error(model, readings(gaps * np.linspace(0.1, 0.9, 20))) < 0.2  # the noise's is 0.09


@slow
def test_completed_tables_keep_a_lagged_correlation():
    rng = np.random.default_rng(10)
    drive = wander(rng, 0.85, 12, 252)
    full = np.stack([drive[:, 2:], drive[:, :-2]], 1) + 0.4 * rng.normal(size=(12, 2, 250))
    model = idlfm.fit(np.where(rng.random(full.shape) < 0.35, full, np.nan))
    filled = idlfm.complete(model, np.arange(250), 5)[[0, 1]].to_numpy().reshape(60, 250, 2)
    assert np.corrcoef(filled[:, :-2, 0].ravel(), filled[:, 2:, 1].ravel())[0, 1] > 0.72  # truly 0.86


@slow
def test_draws_hold_a_days_sd_and_maximum_when_the_variance_wanders():
    rng = np.random.default_rng(11)
    y = wander(rng, 0.9, 12, 1200) + np.exp(0.6 * wander(rng, 0.98, 12, 1200)) * rng.normal(size=(12, 1200))
    seen = rng.random(y.shape) < 0.2
    test = table("y", y, ~seen)
    drawn = idlfm.sample(idlfm.fit(table("y", y, seen)), test, 60).value.to_numpy().reshape(60, -1)
    days = pd.DataFrame(np.c_[test.value, drawn.T]).groupby([test.subject, test.time // 120])
    for summary in days.std(), days.max():
        assert summary[0].between(*np.quantile(summary.iloc[:, 1:], [0.05, 0.95], axis=1)).mean() > 0.8


@slow
def test_draws_hold_the_maximum_of_a_signal_that_is_squeezed_at_its_top_and_set_it_no_ceiling():
    """Under a power alone, the drawn maxima are too high on most days."""
    rng = np.random.default_rng(18)
    drive = wander(rng, 0.9, 10, 1200)
    x, y = drive + 0.4 * rng.normal(size=(2, 10, 1200))
    y, seen = 100 / (1 + np.exp(-1.2 * y)), rng.random(y.shape) < 0.3
    model, test = beside(x, y, seen), table("y", y, ~seen)
    drawn = idlfm.sample(model, test, 60).value.to_numpy().reshape(60, -1)
    highest = pd.DataFrame(np.c_[test.value, drawn.T]).groupby([test.subject, test.time // 120]).max()
    assert highest[0].between(*np.quantile(highest.iloc[:, 1:], [0.05, 0.95], axis=1)).mean() > 0.75
    new = pd.concat([table("x", x[:1]), table("y", y[:1] + 120, seen[:1])]).assign(subject=99)
    out = idlfm.predict(idlfm.fold_in(model, new), table("y", y[:1] + 120, ~seen[:1]).assign(subject=99))
    assert out["mean"].mean() == pytest.approx(out.value.mean(), rel=0.03)
    assert out.value.between(out.lower, out.upper).mean() > 0.8


def test_the_link_is_undone_exactly_and_has_the_slope_that_it_claims():
    rng, ones = np.random.default_rng(19), np.ones(6)
    form = np.c_[[1, 1], [0, 0], rng.random((2, 4))]
    curve = link.Link(ones, -ones, 0.5 * ones, 2 * ones, 1.5 * ones, ones, ones, 3 * ones).formed(form)
    signal, value = rng.integers(6, size=500), 3 * rng.standard_t(2, 500)
    z = curve.scores(signal, value)
    np.testing.assert_allclose(curve.values(signal, z), value, rtol=1e-9)
    np.testing.assert_allclose(z[signal == 0], value[signal == 0] / 0.75)
    rise = curve.scores(signal, value + 1e-6) - curve.scores(signal, value - 1e-6)
    np.testing.assert_allclose(curve.derivative(signal, value), rise / 2e-6, rtol=1e-5)


@slow
def test_draws_of_very_many_signals_vary_as_much_as_the_predictions_err():
    data = idlfm.simulate("3.1", n_subjects=6, n_signals=45, n_times=80)
    model = idlfm.fit(data.train, target=data.target)
    drawn = idlfm.sample(model, data.test, 60).value.to_numpy()
    assert drawn.reshape(60, -1).var(0, ddof=1).mean() == pytest.approx(error(model, data.test), rel=0.2)


@slow
def test_very_many_signals_with_three_readings_each_nearly_match_the_true_model(tmp_path):
    rng, loadings = np.random.default_rng(14), 0.6 * np.random.default_rng(15).normal(size=(45, 2))
    y = loadings @ wander(rng, 0.8, 120, 10).reshape(60, 2, 10) + 0.7 * rng.normal(size=(60, 45, 1))
    y += 0.5 * rng.normal(size=y.shape)
    seen = rng.random(y.shape).argsort(2) < 3
    given = np.where(seen, y, np.nan)
    newcomers = pd.concat([table(j, given[:, j], seen[:, j]) for j in range(45)]).query("subject >= 50")
    model = idlfm.fold_in(idlfm.fit(given[:50]), newcomers)
    at = pd.DataFrame(np.argwhere(~seen), columns=["subject", "signal", "time"]).assign(value=y[~seen])
    out = idlfm.predict(model, at)

    covariance = np.kron(loadings @ loadings.T, 0.8 ** abs(np.arange(10) - np.c_[:10]))
    covariance += np.kron(np.eye(45), 0.49 + 0.25 * np.eye(10))
    errors = [
        covariance[np.ix_(~read, read)] @ np.linalg.solve(covariance[np.ix_(read, read)], z[read]) - z[~read]
        for z, read in zip(y.reshape(60, -1), seen.reshape(60, -1), strict=True)
    ]
    for subjects in np.arange(50), np.arange(50, 60):
        some = out[out.subject.isin(subjects)]
        assert ((some["mean"] - some.value) ** 2).mean() < 1.2 * np.mean(np.array(errors)[subjects] ** 2)
        assert some.value.between(some.lower, some.upper).mean() == pytest.approx(0.9, abs=0.035)
    idlfm.save(model, tmp_path / "wide.npz")
    pd.testing.assert_frame_equal(idlfm.predict(idlfm.load(tmp_path / "wide.npz"), at), out)
    # A level's error is the same at all times, so it does not average out of a series' draws.
    drawn = idlfm.sample(model, at, 30).value.to_numpy().reshape(30, -1, 7).mean(2)
    missed = (out["mean"] - out.value).to_numpy().reshape(-1, 7).mean(1)
    assert drawn.var(0, ddof=1).mean() == pytest.approx(np.mean(missed**2), rel=0.25)


def test_levels_outside_the_state_match_dense_algebra():
    rng = np.random.default_rng(16)
    values = np.where(rng.random((3, 4, 5)) < 0.4, rng.normal(size=(3, 4, 5)), np.nan)
    prior = Levels(rng.normal(size=(1, 4)), rng.normal(size=(4, 2)), rng.uniform(0.3, 1, 4))
    (problem,) = starts(to_panel(values), np.zeros((3, 0)), None, [Options()])
    panel, rest = problem.panel, rng.uniform(0.2, 1, (2, len(problem.raw)))
    found = levels.posterior(problem._replace(rest=rest).sharing(levels=prior), panel).T
    between, error = prior.loadings @ prior.loadings.T + np.diag(prior.sd**2), panel.value - rest[0]
    for k, (i, j) in enumerate(2 * list(zip(panel.subject, panel.signal, strict=True))):
        rows = (panel.subject == i) & (
            np.arange(len(error)) != k
        )  # a reading is left out, and a query is not
        signal, expected = panel.signal[rows], prior.coefficients[0]
        gain = np.linalg.solve(between[np.ix_(signal, signal)] + np.diag(rest[1, rows]), between[signal, j])
        mean = expected[j] + gain @ (error[rows] - expected[signal])
        np.testing.assert_allclose(found[k], [mean, between[j, j] - gain @ between[signal, j]])


@slow
def test_rolling_means_are_learned_from_a_few_and_all_inform_the_curve():
    rng = np.random.default_rng(17)
    curve = wander(rng, 0.9, 2, 400)
    means = table("y", np.lib.stride_tricks.sliding_window_view(curve, 37, 1).mean(2))
    rows = pd.concat(
        [table("x", curve + 0.3 * rng.normal(size=curve.shape)), means.assign(end=means.time + 37)]
    )
    model = idlfm.fit(rows, target="y", windows={"y": "mean"})
    assert error(model, table("y", curve)) < 0.3**2 / 2
    assert learning.pooled(prepare(record_of(model)), 0)[0].data.windows.held.shape[1] <= 8


@slow
def test_intervals_hold_the_bursts_inside_daily_totals():
    rng, hours = np.random.default_rng(12), np.arange(480)
    rate = np.exp(0.4 * rng.normal(size=(8, 1)) + 0.7 * wander(rng, 0.9, 8, 480))
    steps = rng.gamma(rng.poisson(0.7 * rate), 300)
    days = table("y", steps.reshape(8, 20, 24).sum(2), True, hours[::24])
    readings = pd.concat([days.assign(end=days.time + 24), table("x", np.log(rate), True, hours + 0.5)])
    model, test = idlfm.fit(readings, target="y", windows={"y": "total"}), table("y", steps)
    assert coverage(model, test.assign(end=test.time + 1)) == pytest.approx(0.9, abs=0.06)
