"""Awkward tables work, and bad ones get an error that names the cause."""

import dataclasses
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import idlfm_jax as idlfm

ALS = {"method": "als", "rank": 2, "penalty": 1.0, "n_basis": 80}
either_method = pytest.mark.parametrize("options", [ALS, {}], ids=["als", "auto"])
slowly_for_auto = pytest.mark.parametrize(
    "options", [ALS, pytest.param({}, marks=pytest.mark.slow)], ids=["als", "auto"]
)


def predictions(table, test, options):
    return idlfm.predict(idlfm.fit(table, target="stress", **options), test)["mean"]


def usual_error(table, test, options):
    """Over a few seeds, since one fit to so few readings varies by 5%."""
    found = [predictions(table, test, options | {"seed": seed}) for seed in range(5)]
    return np.mean((np.array(found) - test.value.to_numpy()) ** 2)


def rows(like, **columns):
    return like.iloc[:1].assign(**columns)


@slowly_for_auto
def test_order_units_and_dates_do_not_matter(wearable, options):
    train, test = wearable
    before, expected = train.copy(), predictions(train, test, options)
    pd.testing.assert_frame_equal(train, before)
    np.testing.assert_allclose(predictions(train.sample(frac=1, random_state=0), test, options), expected)

    def moved(table, signal):
        time = table.time + pd.to_timedelta(4000 * (table.subject == "ann"), "D")
        return table.assign(time=time, value=table.value + 1e12 * (table.signal == signal))

    # A target near 1e12 no longer moves in proportion to its value, so a logarithm helps it less.
    error = usual_error(train, test, options)
    for signal, slack in [("heart", 1.05), ("stress", 2)]:
        assert usual_error(moved(train, signal), moved(test, signal), options) < slack * error


@slowly_for_auto
def test_degenerate_series_give_finite_answers_and_do_no_harm(wearable, options):
    train, test = wearable
    extras = [
        train[train.signal == "heart"].assign(signal="constant", value=36.6),
        rows(train, signal="empty", value=np.nan),
        rows(train, signal="once", value=5.0),
        rows(train, subject="brief"),
        train[:30],
    ]
    with pytest.warns(UserWarning, match="No readings of .'empty'"):
        model = idlfm.fit(pd.concat([train, *extras]), target="stress", **options)
    everything = pd.MultiIndex.from_product([model.subjects, model.signals], names=["subject", "signal"])
    out = idlfm.predict(model, everything.to_frame(index=False).assign(time=train.time.iloc[9]))
    assert np.isfinite(out.select_dtypes(float)).all(axis=None)
    np.testing.assert_allclose(out["mean"][out.signal == "constant"], 36.6, atol=1e-3)
    with pytest.warns(UserWarning, match="No readings of .'empty'"):
        assert usual_error(pd.concat([train, *extras]), test, options) < 1.05 * usual_error(
            train, test, options
        )


@either_method
def test_a_single_reading_is_enough(wearable, options):
    table = pd.concat([rows(wearable[0], value=3.0), rows(wearable[0], signal="stress", value=8.0)])
    np.testing.assert_allclose(predictions(table, None, options), 8.0)


@slowly_for_auto
def test_a_stray_time_and_a_wild_value_are_named(wearable, options):
    train, test = wearable
    stray = rows(train, time=pd.Timestamp(0, tz="Europe/London"))
    rare = pd.concat([rows(train), stray]).assign(signal="weight")
    for extra in (stray, rare):
        with pytest.warns(UserWarning, match="1970"):
            model = idlfm.fit(pd.concat([train, extra]), **options)
        assert (model.n_basis < 1500, model.knot_spacing < 6000) == (True, True)
    with pytest.warns(UserWarning, match="heart = 7350 for subject ann"):
        assert np.isfinite(predictions(pd.concat([train, rows(train, value=7350.0)]), test, options)).all()


def test_an_array_fits_like_its_table(small):
    array = np.full((6, 5, 200), np.nan)
    array[small.train.subject, small.train.signal, small.train.time.astype(int) - 1] = small.train.value
    assert idlfm.fit(array, times=np.arange(1, 201), **ALS).loss == pytest.approx(
        idlfm.fit(small.train, **ALS).loss
    )


def test_default_queries_come_back_in_the_users_times(wearable):
    train, _ = wearable
    model = idlfm.fit(train, target="stress", **ALS)
    out = idlfm.predict(model)
    assert (len(out), set(out.signal), str(out.time.dt.tz)) == (960, {"stress"}, "Europe/London")
    assert set(out.time) == set(train.time)
    assert idlfm.predict(model, out[:0]).empty
    with pytest.raises(ValueError, match="read-only"):
        model.loadings[0, 0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.status = "done"


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda t: t.assign(value=t.value.where(t.index != 5, np.inf)), "row 5 is inf"),
        (lambda t: t.assign(value="high"), "value column"),
        (lambda t: t.drop(columns="time"), "column named 'time'"),
        (lambda t: t[:0], "empty"),
        (lambda t: t.assign(value=np.nan), "missing"),
        (lambda t: t.assign(time=t.time.where(t.index != 5)), "time in row 5"),
        (lambda t: t.assign(subject=t.subject.where(t.index != 5)), "Row 5 has no subject"),
        (lambda t: np.zeros((3, 4)), "shape"),
    ],
)
def test_a_bad_table_is_named(wearable, spoil, words):
    with pytest.raises(ValueError, match=words):
        idlfm.fit(spoil(wearable[0]), **ALS)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "sgd"}, "method"),
        ({"rank": 0}, "rank"),
        ({"rank": 2.5}, "rank"),
        ({"penalty": -1}, "penalty"),
        ({"n_basis": 3}, "n_basis"),
        ({"n_basis": 10**7}, "Too large"),
        ({"step_size": 0.1}, "step_size applies"),
        ({"penalty_kind": "total_variation"}, "agd"),
        ({"time_range": (5, 1)}, "time_range"),
        ({"time_range": (0, 100)}, "outside time_range"),
        ({"target": "mood"}, "mood"),
        ({"covariates": pd.DataFrame({"age": [30]})}, "'age' for subject 1"),
    ],
)
def test_an_impossible_option_is_named(small, options, words):
    with pytest.raises(ValueError, match=words):
        idlfm.fit(small.train, **ALS | options)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"subject": "bob"}, "Unknown subject 'bob'"),
        ({"signal": "mood"}, "Unknown signal 'mood'"),
        ({"time": 3}, "numbers"),
    ],
)
def test_a_bad_query_is_named(wearable, change, words):
    with pytest.raises(ValueError, match=words):
        idlfm.predict(idlfm.fit(wearable[0], **ALS), wearable[1].assign(**change))


def test_importing_and_fitting_leave_jax_as_it_was():
    code = """
import jax
before = dict(jax.config.values)
import idlfm_jax as idlfm
idlfm.fit(idlfm.simulate(n_subjects=2, n_times=30).train, method="als", rank=1, penalty=1, n_basis=8)
assert all(jax.config.values[name] == value for name, value in before.items())
assert jax.numpy.zeros(1).dtype == "float32"
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_imports_point_down():
    layers = [
        ["tuning", "seeds"],
        ["core"],
        ["tables"],
        ["record", "runtime", "options"],
        ["spacing"],
        ["reader"],
        ["auto", "paper", "files"],
        ["storage"],
        ["api"],
        ["analysis"],
    ]
    height = {name: k for k, layer in enumerate(layers) for name in layer}
    package = Path(idlfm.__file__).parent
    for path in package.rglob("*.py"):
        home = path.relative_to(package).parts[0].removesuffix(".py")
        for module, names in re.findall(r"from idlfm_jax(?:\.(\w+)\S*)? import (.*)", path.read_text()):
            for name in [module] if module else re.findall(r"(?<!as )\b(?!as\b)\w+", names):
                assert home not in height or name == home or height.get(name, np.inf) < height[home], (
                    path,
                    name,
                )
