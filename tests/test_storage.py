import io
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import idlfm_jax as idlfm
from idlfm_jax.core.types import float64

FIXTURES = Path(__file__).parent / "fixtures"


def saved(version, name):
    """A model in this version of the format, and what the code that saved it made of it at some points."""
    model = idlfm.load(FIXTURES / f"version_{version}_{name}.npz")
    expected = pd.read_csv(FIXTURES / f"version_{version}_{name}.csv")
    if expected.time.dtype.kind not in "if":
        expected["time"] = pd.to_datetime(expected.time, utc=True, format="ISO8601")
    if expected.time.dtype.kind == "M" and model.readings.time.dt.tz:
        expected["time"] = expected.time.dt.tz_convert(model.readings.time.dt.tz)
    return model, expected.filter(["subject", "signal", "time", "end", "error"]), expected


@pytest.mark.parametrize("name", ["als", "agd", "auto", "regression", "own", "bursts", "population"])
def test_version_1_files_open_whole_and_predict_what_they_did(name, tmp_path):
    (model, at, expected), stored = saved(1, name), np.load(FIXTURES / f"version_1_{name}.npz")
    np.testing.assert_array_equal(model.readings.value, stored["record.panel.value"])
    np.testing.assert_array_equal(model.loadings, stored["record.loadings"])
    weights = zip(model.weights, stored["record.individuals.weights.sizes"], strict=True)
    np.testing.assert_array_equal(
        np.hstack([w[:, :n] for w, n in weights]), stored["record.individuals.weights"]
    )

    found = idlfm.predict(model, at).join(idlfm.latent(model, at).filter(like="factor"))[list(expected)]
    moving = ["mean", "sd", "lower", "upper"] if model.method == "auto" else []
    pd.testing.assert_frame_equal(found.drop(columns=moving), expected.drop(columns=moving), rtol=1e-6)
    for column in moving:
        assert np.sqrt((((found[column] - expected[column]) / expected.sd) ** 2).mean()) < 0.1, column

    idlfm.save(model, tmp_path / "again")
    pd.testing.assert_frame_equal(
        idlfm.predict(idlfm.load(tmp_path / "again"), at), idlfm.predict(model, at), check_exact=True
    )


@pytest.mark.parametrize("name", ["als", pytest.param("regression", marks=pytest.mark.slow)])
def test_version_1_files_work_with_every_call(name):
    model, at, expected = saved(1, name)
    same = idlfm.predict(idlfm.fold_in(model, model.readings), at)["mean"]
    assert np.corrcoef(same, expected["mean"])[0, 1] > 0.99
    continued = idlfm.predict(idlfm.fit(model.readings, init=model, max_iter=1), at)["mean"]
    assert np.corrcoef(continued, expected["mean"])[0, 1] > 0.95
    assert idlfm.plot.signals(model, model.subjects[0]).axes[0].has_data()
    if model.method == "auto":
        draws = idlfm.sample(model, at, 50).value.to_numpy().reshape(50, -1)
        assert (abs(draws.mean(0) - expected["mean"]) / expected.sd).mean() < 0.25
        assert idlfm.explain(model).query("part == 'regression'").share.max() > 0.05
    else:
        assert not hasattr(model, "params")


@pytest.mark.parametrize("name", ["auto", "support", "population", "bursts", "levels", "visits"])
def test_a_version_2_file_predicts_what_it_did(name):
    model, at, expected = saved(2, name)
    pd.testing.assert_frame_equal(idlfm.predict(model, at), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "likelihood"),
    [
        ("population", -1315.6732217),
        ("bursts", -1538.2036212),
        ("levels", -3278.2324180),
        ("visits", -370.7966705),
    ],
)
def test_a_version_2_file_keeps_its_factors_and_its_likelihood(name, likelihood):
    (model, at, _), expected = saved(2, name), pd.read_csv(FIXTURES / f"version_2_{name}_factors.csv")
    pd.testing.assert_frame_equal(idlfm.latent(model, at).filter(like="factor"), expected, rtol=1e-6)
    with float64():
        found = float(jax.jit(idlfm.core.log_likelihood)(model.params, model.data))
    assert found == pytest.approx(likelihood, rel=1e-8)


@pytest.mark.parametrize("name", ["population", "bursts", "levels", "visits"])
def test_a_version_2_files_subjects_can_be_solved_again(name):
    model, at, expected = saved(2, name)
    again = idlfm.predict(idlfm.fold_in(model, model.readings), at)
    assert (abs(again["mean"] - expected["mean"]) < 0.02 * expected.sd).all()


@pytest.mark.parametrize("name", ["regression", "visits", "windows", "angles", "errors", "fourier", "given"])
def test_a_version_3_file_predicts_what_it_did(name):
    model, at, expected = saved(3, name)
    found = idlfm.predict(model, at).join(idlfm.latent(model, at[["subject", "time"]]).filter(like="factor"))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6, atol=1e-8)


@pytest.fixture(scope="module")
def model(wearable):
    labels = {"ann": ("site", 1), "007": "007", "NA": 7, "=x": pd.Timestamp("2024-01-01")}
    table = wearable[0].assign(subject=wearable[0].subject.map(labels.get))
    return idlfm.fit(table, method="als", rank=2, penalty=1.0, n_basis=80)


def test_labels_and_time_zones_survive(model, tmp_path):
    idlfm.save(model, tmp_path / "model.npz")
    loaded = idlfm.load(tmp_path / "model.npz")
    pd.testing.assert_frame_equal(idlfm.predict(loaded), idlfm.predict(model), check_exact=True)
    assert repr(loaded) == repr(model)


def test_a_failed_save_leaves_the_old_file(model, tmp_path, monkeypatch):
    def fail(file, **_):
        file.write(b"half")
        raise OSError("disk full")

    (tmp_path / "model.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez_compressed", fail)
    with pytest.raises(OSError, match="disk full"):
        idlfm.save(model, tmp_path / "model.npz")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def rewritten(version=1, **members):
    arrays = dict(np.load(FIXTURES / "version_1_als.npz"))
    header = json.loads(arrays["header"].tobytes()) | {"version": version}
    np.savez(
        file := io.BytesIO(),
        **arrays | members | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)},
    )
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (lambda: b"", "damaged"),
        (lambda: rewritten()[:2000], "damaged"),
        (lambda: rewritten()[:5000] + b"flipped!" + rewritten()[5008:], "damaged"),
        (lambda: rewritten(**{"record.loadings": np.zeros((9, 9))}), "disagree in size"),
        (lambda: rewritten(**{"record.loadings": np.array([print], object)}), "damaged"),
        (lambda: rewritten(version=4), "newer"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, content, words):
    (tmp_path / "m.npz").write_bytes(content())
    with pytest.raises(ValueError, match=f"m.npz .*{words}"):
        idlfm.load(tmp_path / "m.npz")
