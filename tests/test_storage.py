import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import idlfm_jax as idlfm
from idlfm_jax.api.model import uncertainty_of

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


OLDER = {
    1: ["als", "agd", "auto", "regression", "own", "bursts", "population"],
    2: ["auto", "support", "population", "bursts", "levels", "visits"],
    3: [
        "regression",
        "visits",
        "windows",
        "angles",
        "errors",
        "fourier",
        "given",
        "wild",
        "large",
        "coarse",
        "processes",
    ],
}
QUICK = {
    (1, "als"),
    (1, "agd"),
    (1, "regression"),
    (2, "support"),
    (3, "visits"),
    (3, "windows"),
    (3, "fourier"),
}


def moves(found, expected, column):
    return np.sqrt((((found[column] - expected[column]) / expected.sd) ** 2).mean())


@pytest.mark.parametrize(
    ("version", "name"),
    [
        pytest.param(version, name, marks=[] if (version, name) in QUICK else pytest.mark.slow)
        for version, names in OLDER.items()
        for name in names
    ],
)
def test_older_files_open_whole_and_predict_what_they_did(version, name, tmp_path):
    (model, at, expected), stored = saved(version, name), np.load(FIXTURES / f"version_{version}_{name}.npz")
    np.testing.assert_array_equal(model.readings.value, stored["record.panel.value"])
    (loadings,) = (
        stored[key] for key in stored if re.fullmatch(r"record(\.shared(\.params)?)?\.loadings", key)
    )
    np.testing.assert_array_equal(model.loadings, loadings[: len(model.signals)])
    weights = zip(model.weights, stored["record.individuals.weights.sizes"], strict=True)
    np.testing.assert_array_equal(
        np.hstack([w[:, :n] for w, n in weights]), stored["record.individuals.weights"]
    )

    found = idlfm.predict(model, at)
    if model.method != "auto":
        found = found.join(idlfm.latent(model, at).filter(like="factor"))
        pd.testing.assert_frame_equal(found[list(expected)], expected, rtol=1e-6)
    else:
        assert moves(found, expected, "mean") < 0.15
        # The stored ends of a window's interval came from 200 draws, and are themselves off by about so much.
        for column in ["sd"] if "end" in at else ["sd", "lower", "upper"]:
            rows = ~at.signal.isin(model.discrete) | (column == "sd")  # an end at a level can only jump
            assert moves(found[rows], expected[rows], column) < 0.15, column

    idlfm.save(model, tmp_path / "again")
    again = idlfm.load(tmp_path / "again")
    pd.testing.assert_frame_equal(idlfm.predict(again, at), idlfm.predict(model, at), check_exact=True)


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


@pytest.mark.slow
@pytest.mark.parametrize("name", ["population", "bursts", "levels", "visits"])
def test_a_version_2_file_shows_its_factors_and_its_subjects_can_be_solved_again(name):
    (model, at, expected), factors = saved(2, name), pd.read_csv(FIXTURES / f"version_2_{name}_factors.csv")
    missed = idlfm.latent(model, at).filter(like="factor") - factors
    assert (missed**2).mean(axis=None) < 0.02 * factors.var().mean()
    if name != "bursts":  # a subject that is solved again has none
        assert moves(idlfm.predict(idlfm.fold_in(model, model.readings), at), expected, "mean") < 0.15


def test_an_older_file_keeps_the_bends_of_its_splines_until_it_is_solved_again():
    model, at, expected = saved(3, "coarse")  # three readings to a knot, no noise, and a few forecasts
    assert moves(idlfm.predict(model, at), expected, "mean") < 0.01
    factors = pd.read_csv(FIXTURES / "version_3_coarse_factors.csv")
    pd.testing.assert_frame_equal(idlfm.latent(model, at)[list(factors)], factors, atol=1e-5)

    first = at.subject == "s0"
    mixed = idlfm.predict(idlfm.fold_in(model, model.readings.query("subject == 's0'"), replace=True), at)
    filtered = idlfm.predict(idlfm.with_params(model, model.params), at)
    assert moves(mixed[~first], expected[~first], "mean") < 0.01
    assert moves(mixed[first], filtered[first], "mean") < 0.01 < moves(mixed[first], expected[first], "mean")


@pytest.mark.slow
def test_an_older_file_of_several_processes_is_saved_again_without_the_others_subjects(tmp_path):
    old, model = np.load(FIXTURES / "version_3_processes.npz"), saved(3, "processes")[0]
    theirs = np.setdiff1d(old["record.shared.pooled.panel.value"], model.readings.value)
    assert np.isin(old["record.frame.warps.origin"], theirs).any() and b"site0" in old["header"].tobytes()
    idlfm.save(model, tmp_path / "again.npz")
    for array in np.load(tmp_path / "again.npz").values():
        assert not np.isin(theirs, array).any() and b"site0" not in array.tobytes()


def test_a_version_4_file_predicts_what_it_did():
    model, at, expected = saved(4, "correction")
    pd.testing.assert_frame_equal(
        idlfm.predict(model, at), expected, rtol=1e-4
    )  # the networks work in float32


def test_a_migration_keeps_the_options_and_that_parameters_were_given():
    assert saved(3, "windows")[0].windows == {"steps": "total"}
    assert saved(3, "angles")[0].circular == {"wind": 360}
    assert saved(3, "errors")[0].sd == "error"
    assert uncertainty_of(saved(3, "given")[0]) is None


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
        (lambda: rewritten(version=5), "newer"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, content, words):
    (tmp_path / "m.npz").write_bytes(content())
    with pytest.raises(ValueError, match=f"m.npz .*{words}"):
        idlfm.load(tmp_path / "m.npz")
