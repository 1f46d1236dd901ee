import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, pyplot
from matplotlib.figure import Figure

import idlfm_jax as idlfm
from idlfm_jax import plot

SETTINGS = dict(method="als", rank=2, penalty=0.1, n_basis=20)
START = pd.Timestamp("2024-06-01", tz="Asia/Tokyo")


@pytest.fixture(scope="module")
def table():
    return idlfm.simulate("1.3", n_subjects=3, n_signals=8, n_times=60).train


@pytest.fixture(scope="module")
def model(table):
    return idlfm.fit(table, target=7, **SETTINGS)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_signals_draws_the_readings_and_the_prediction(model, table):
    figure = Figure()
    assert plot.signals(model, 1, between=(10, 30), figure=figure) is figure
    assert len(figure.axes) == 6
    top = figure.axes[0]
    assert (top.get_ylabel(), top.get_xlim()) == ("7", (10, 30))
    assert "6 of 8 signals" in top.get_title("left")
    readings, curve = top.lines
    own = table.query("subject == 1 and signal == 7 and 10 <= time <= 30")
    np.testing.assert_array_equal(readings.get_xydata(), own[["time", "value"]])
    expected = idlfm.predict(model, pd.DataFrame({"subject": 1, "time": curve.get_xdata()}))
    np.testing.assert_allclose(curve.get_ydata(), expected["mean"])
    assert not top.collections


def test_signals_shades_the_interval(model, monkeypatch):
    def predict(model, at, level):
        return at.assign(mean=0.0, lower=-level, upper=2 * level)

    monkeypatch.setattr(idlfm, "predict", predict)
    [band] = plot.signals(model, signals=[2], level=0.8, figure=Figure()).axes[0].collections
    assert band.get_label() == "80% interval"
    assert set(band.get_paths()[0].vertices[:, 1]) == {-0.8, 1.6}


def test_datetimes_are_drawn_in_their_zone(table):
    dated = idlfm.fit(table.assign(time=START + pd.to_timedelta(table.time, "min")), **SETTINGS)
    figure = plot.signals(dated, signals=[0], between=("2024-06-01 00:10", None), figure=Figure())
    figure.draw_without_rendering()
    assert figure.axes[0].get_xlim()[0] == pytest.approx(dates.date2num(START) + 10 / 1440, abs=1e-8)
    assert "00:30" in [label.get_text() for label in figure.axes[0].get_xticklabels()]


def test_a_stray_time_does_not_crush_the_record(ax):
    times = pd.date_range("2024-06-01", periods=100, freq="min").insert(0, pd.Timestamp(0))
    plot.missing(pd.DataFrame({"subject": "a", "signal": "$x^$", "time": times, "value": 1.0}), "a", ax=ax)
    ax.figure.draw_without_rendering()
    left, right = ax.transData.transform([(x, 0) for x in dates.date2num(times[[1, -1]])])[:, 0]
    assert 0.8 < (right - left) / ax.bbox.width < 1
    assert ax.get_xticklabels()[0].get_text().startswith("1970-01-01")


def test_latent_curves_are_shifted_but_not_scaled(model, ax):
    assert plot.latent(model, 2, ax=ax) is ax
    curves = ax.lines[1::2]
    expected = idlfm.latent(model, pd.DataFrame({"subject": 2, "time": curves[0].get_xdata()}))
    for name, curve, zero in zip(["factor_1", "factor_2"], curves, ax.get_yticks(), strict=True):
        np.testing.assert_allclose(curve.get_ydata() - zero, expected[name], atol=1e-12)
    assert curves[0].get_ydata().min() > curves[1].get_ydata().max()


def test_loadings_and_history(model):
    left, right = Figure().subplots(1, 2)
    np.testing.assert_array_equal(plot.loadings(model, ax=left).images[0].get_array(), model.loadings)
    np.testing.assert_array_equal(plot.history(model, ax=right).lines[0].get_ydata(), model.history)


def test_missing_tells_a_slow_signal_from_an_absent_one(ax):
    values = np.full((2, 2, 100), np.nan)
    values[:, 1, ::5], values[0, 0], values[1, 0, :60] = 1, 1, 1
    values[1, 0, -1] = 1
    np.testing.assert_allclose(plot.missing(values, ax=ax).images[0].get_array(), [[0, 39], [0, 0]])
    bars = plot.missing(values, 1, ax=Figure().subplots()).collections[0].get_paths()
    assert [tuple(bar.get_extents().intervalx) for bar in bars] == [(-0.5, 59.5), (98.5, 99.5)]


def test_sweep_marks_the_diverged_and_the_best(ax):
    results = pd.DataFrame(
        {"rank": [1, 1, 2, 2, 2], "penalty": [1, 9, 1, 9, 9], "validation_mse": [np.inf, 3, 2, 4, np.inf]}
    )
    results["status"] = np.where(np.isinf(results.validation_mse), "diverged", "converged")
    assert plot.sweep(results, ax=ax).images[0].get_array().tolist() == [[None, 3], [2, 4]]
    marks = {mark.get_label(): mark.get_offsets().round().tolist() for mark in ax.collections}
    assert marks == {"diverged": [[0, 0]], "some diverged": [[1, 1]]}
    assert tuple(ax.patches[0].get_center()) == (0, 1)
    hopeless = plot.sweep(results[:1], ax=Figure().subplots())
    hopeless.figure.draw_without_rendering()
    assert not hopeless.patches


def test_a_new_figure_changes_no_style(model):
    pyplot.switch_backend("agg")
    before = dict(mpl.rcParams)
    figure = plot.loadings(model).figure
    assert pyplot.fignum_exists(figure.number)
    pyplot.close(figure)
    assert dict(mpl.rcParams) == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(subject="nobody"), "Unknown subject"),
        (dict(signals=["pulse"]), "Unknown signal"),
        (dict(signals=[]), "empty"),
        (dict(between=(30, 10)), "start before"),
        (dict(between=5), "pair"),
    ],
)
def test_mistakes_are_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        plot.signals(model, figure=Figure(), **options)


def test_signals_keeps_the_sparsest_signal(table):
    sparse = table[(table.signal != 3) | (table.time % 9 == 0)]
    figure = plot.signals(idlfm.fit(sparse, **SETTINGS), figure=Figure())
    assert len(figure.axes) == 6 and "3" in [ax.get_ylabel() for ax in figure.axes]
