"""Features and subtypes. One cohort and one fit serve nearly all, since each new shape is compiled."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import idlfm_jax as idlfm
from idlfm_jax.analysis import past
from idlfm_jax.api.model import record_of
from idlfm_jax.auto import courses
from idlfm_jax.cli import main
from idlfm_jax.core import mixture
from idlfm_jax.tables.panel import to_panel


def cohort(seed=0, n=90, n_kinds=2):
    """Subjects whose two tests stay level or rise. Every third leaves early."""
    rng = np.random.default_rng(seed)
    truth = pd.DataFrame({"kind": rng.integers(n_kinds, size=n), "start": rng.normal(size=n)})
    truth["slope"] = 0.4 * truth.kind + 0.03 * rng.normal(size=n)
    table = pd.MultiIndex.from_product([range(n), ["a", "b"], range(11)]).to_frame(False, [*"ijt"])
    table = table[(rng.random(len(table)) < 0.7) & ((table.t < 4) | (table.i % 3 > 0))]
    course = table.i.map(truth.start) + table.i.map(truth.slope) * table.t
    value = course * np.where(table.j == "a", 1, -0.6) + 0.3 * rng.normal(size=len(table))
    return table.set_axis(["subject", "signal", "time"], axis=1).assign(value=value), truth


TABLE, TRUTH = cohort()


@pytest.fixture(scope="module")
def model():
    return idlfm.fit(TABLE, transform=False, without="correction")


def test_features_are_summaries_of_the_predicted_curve(model):
    found = idlfm.features(model)
    assert found.index.equals(model.subjects)
    assert np.isfinite(found).all(axis=None)
    subject = TABLE.groupby("subject").time.agg(np.ptp).idxmax()
    at = pd.DataFrame({"subject": subject, "signal": "a", "time": range(11)})
    curve = idlfm.predict(model, at)
    line = stats.linregress(curve.time, curve["mean"])
    strays = curve["mean"] - line.intercept - line.slope * curve.time
    expected = {
        "level": curve["mean"].mean(),
        "first": curve["mean"].iloc[0],
        "latest": curve["mean"].iloc[-1],
        "low": curve["mean"].quantile(0.1),
        "high": curve["mean"].quantile(0.9),
        "trend": line.slope,
        "variability": np.sqrt((strays**2 + curve.sd**2).mean()),
        "frequency": len(TABLE.query("subject == @subject and signal == 'a'")) / 11,
    }
    assert {name: found.loc[subject, f"a_{name}"] for name in expected} == pytest.approx(expected, abs=1e-4)
    values = TABLE.value[TABLE.signal == "a"]
    distance = np.sqrt(((curve["mean"] - values.mean()) ** 2).mean()) / values.std()
    assert found.a_deviation[subject] == pytest.approx(distance, rel=0.02)


def test_features_find_the_truth_whatever_a_records_length(model):
    found, short = idlfm.features(model), TRUTH.index % 3 == 0
    assert found.a_first.corr(TRUTH.start) > 0.9
    assert found.a_trend[~short].corr(TRUTH.slope) > 0.97
    for name in "a_trend", "a_variability", "a_frequency":
        assert found[name][short].mean() == pytest.approx(found[name][~short].mean(), rel=0.25)
    assert found.a_uncertainty[short].mean() > 1.15 * found.a_uncertainty[~short].mean()


def test_until_is_the_same_as_having_no_later_reading(model, tmp_path):
    options = {"transform": False, "without": "correction"}
    own, early = (
        TABLE[TABLE.subject == 1],
        idlfm.fit(TABLE.assign(value=TABLE.value.where(TABLE.time <= 5)), **options),
    )
    futures = own, own.assign(value=own.value.mask(own.time > 5, -own.value)), own[own.time <= 5]
    idlfm.save(model, tmp_path / "model.npz")
    newcomers = pd.concat([x.assign(subject=100 + k) for k, x in enumerate(futures)])
    grown = idlfm.fold_in(idlfm.load(tmp_path / "model.npz"), newcomers)
    with pytest.warns(UserWarning, match=r"no reading to use, such as \[102\]"):
        found = idlfm.features(grown, pd.Series(5, grown.subjects).mask(grown.subjects == 102, -1))
    pd.testing.assert_frame_equal(found.loc[:89], idlfm.features(early), atol=1e-8)
    np.testing.assert_allclose(found.loc[[100, 101]], found.loc[[1, 1]], atol=1e-8)
    whole = idlfm.features(grown)
    assert not np.allclose(whole.loc[100], whole.loc[101], atol=0.1)
    assert found.a_frequency[102] == 0
    assert found.a_level[102] == pytest.approx(TRUTH.start.mean(), abs=0.3)
    assert found.a_uncertainty[102] > 2 * found.a_uncertainty[1]


@pytest.mark.slow
def test_the_fit_that_until_makes_has_the_first_ones_options():
    rng, time = np.random.default_rng(0), pd.Timestamp("2024-03-01", tz="Asia/Tokyo")
    table = TABLE.assign(time=time + pd.to_timedelta(TABLE.time, "D"), error=rng.uniform(0, 0.2, len(TABLE)))
    table["value"] = table.value.where(table.signal == "a", table.value.round()).clip(upper=2)
    options = {"bounds": {"a": (None, 2)}, "discrete": ["b"], "sd": "error", "periods": ["3d"], "target": "a"}
    options |= {"rank": 1, "seed": 5, "tol": 0.01, "degree": 1, "without": ["correction", "own"]}
    options["covariates"] = pd.DataFrame({"arm": TRUTH.index % 2})
    until = time + pd.Timedelta("6D")
    expected = idlfm.features(idlfm.fit(table[table.time <= until], **options))
    pd.testing.assert_frame_equal(idlfm.features(idlfm.fit(table, **options), until), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("until", "message"),
    [
        (-1, "before every subject's first"),
        ("48h", "which are numbers"),
        ([1], "one time"),
        ({0: 1}, "subject 1"),
    ],
)
def test_a_wrong_until_is_named(model, until, message):
    with pytest.raises(ValueError, match=message):
        idlfm.features(model, until)


def test_until_takes_dates_lengths_and_whole_windows():
    time = pd.Timestamp("2024-06-01", tz="Asia/Tokyo") + pd.to_timedelta([0, 1, 2, 5, 6, 7], "D")
    table = pd.DataFrame({"subject": [*"aaabbb"], "signal": "x", "time": time, "value": range(6)})
    assert past.up_to(to_panel(table), "1d").value.tolist() == [0, 1, 3, 4]
    assert past.up_to(to_panel(table), "2024-06-02 23:00").value.tolist() == [0, 1]
    windows = to_panel(table.assign(end=time + pd.Timedelta("1D")), windows={"x": "total"})
    assert past.up_to(windows, "2024-06-02 23:00").value.tolist() == [0]


def test_the_transformer_learns_from_the_training_subjects_alone(model, monkeypatch):
    selection = pytest.importorskip("sklearn.model_selection")
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline

    from idlfm_jax.sklearn import Features

    fitted = []
    monkeypatch.setattr(idlfm, "fit", lambda table, **options: fitted.append((table, options)) or model)
    pipeline = make_pipeline(Features(TABLE, until=8, options={"seed": 3}), LogisticRegression())
    subjects, folds = TRUTH.index[::-1], selection.KFold(3)
    assert selection.cross_val_score(pipeline, subjects, TRUTH.kind[subjects], cv=folds).mean() > 0.8
    for (table, options), (train, _) in zip(fitted, folds.split(subjects), strict=True):
        assert (set(table.subject), table.time.max(), options) == (set(subjects[train]), 8, {"seed": 3})

    step = pipeline[0].fit(TABLE)
    expected = idlfm.features(idlfm.fold_in(model, TABLE[TABLE.time <= 8].eval("subject = subject + 100")))
    expected = expected.loc[100:].set_axis(expected.index[:90])
    pd.testing.assert_frame_equal(step.transform([5, 2, 5]), expected.loc[[5, 2, 5]])
    pd.testing.assert_frame_equal(step.transform(TABLE[::-1]), expected)
    assert step.get_feature_names_out().tolist() == expected.columns.tolist()
    with pytest.warns(UserWarning, match=r"\['c'\], so those go unused"):
        step.transform(pd.concat([TABLE, TABLE[:1].assign(signal="c")]))
    for x, y, message in [
        ([0, 500], None, "no row for subject 500"),
        (TABLE, TABLE.value, "one for each of the 90"),
        (TABLE, TRUTH.kind.sample(frac=1, random_state=0), "in the order"),
        (np.zeros((4, 2)), None, "X must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            step.fit(x, y)


def test_the_transformer_keeps_the_rows_index_in_a_union(model, monkeypatch):
    pipeline = pytest.importorskip("sklearn.pipeline")
    from sklearn.preprocessing import FunctionTransformer

    from idlfm_jax.sklearn import Features

    monkeypatch.setattr(idlfm, "fit", lambda *_, **__: model)
    people, step = pd.DataFrame({"subject": [2, 0, 1], "age": [50, 60, 70]}, index=[1, 2, 0]), Features(TABLE)
    union = pipeline.FeatureUnion([("curves", step), ("plain", FunctionTransformer())])
    found = union.set_output(transform="pandas").fit_transform(people, people.age)
    assert found.index.equals(people.index) and found.notna().all(axis=None)
    np.testing.assert_allclose(found.curves__a_level, idlfm.features(model).a_level[people.subject])
    assert step.fit(people).feature_names_in_.tolist() == ["subject", "age"]
    assert step.transform(people[["subject"]].to_numpy()).index.tolist() == [0, 1, 2]
    assert not hasattr(step.fit([2, 0]), "feature_names_in_")


def test_only_the_transformer_needs_scikit_learn():
    code = "import sys; sys.modules['sklearn'] = None; from idlfm_jax import *; print(1)"
    code += "; import idlfm_jax.sklearn"
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (ended.stdout, "idlfm-jax[sklearn]" in ended.stderr) == ("1\n", True)


def test_subtypes_are_found_and_are_less_sure_of_short_records(model):
    found, short = idlfm.subtypes(model), TRUTH.index % 3 == 0
    assert found.columns.tolist() == ["subtype", "probability_1", "probability_2"]
    chances = found.drop(columns="subtype")
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    assert chances.probability_1.mean() > 0.5
    assert abs(found.subtype[~short].corr(TRUTH.kind)) > 0.95
    assert chances.max(axis=1)[short].mean() < 0.97 < chances.max(axis=1)[~short].mean()
    pd.testing.assert_frame_equal(idlfm.subtypes(model), found)
    assert idlfm.subtypes(model, 3).shape == (90, 4)


def test_one_kind_is_one_subtype_and_too_few_subjects_are_named(model):
    def among(chosen):
        return idlfm.Model(record_of(model).only(np.array(chosen)))

    assert idlfm.subtypes(among(TRUTH.index[TRUTH.kind == 1])).columns.tolist() == [
        "subtype",
        "probability_1",
    ]
    with pytest.warns(UserWarning, match="5 subject.* too few"):
        assert (idlfm.subtypes(among(range(5))) == 1).all(axis=None)
    for n, message in (46, "at least 92"), (0, "positive whole"), (2.5, "positive whole"):
        with pytest.raises(ValueError, match=message):
            idlfm.subtypes(model, n)


def test_records_at_different_dates_are_aligned_by_their_starts(model):
    record = record_of(model)
    assert courses.alignment(record).shared
    later = record.panel._replace(time=record.panel.time + 7.0 * record.panel.subject)
    axis = courses.alignment(record._replace(panel=later))
    np.testing.assert_array_equal(axis.starts, later.ends()[0].min(1))
    assert (axis.length, axis.shared) == (10, False)


def test_the_mixture_has_scipys_likelihood_and_sees_through_errors():
    rng, within = np.random.default_rng(0), np.array([[0.3, 0.1], [0.1, 0.2]])
    means, errors = np.array([[-1.5, 0], [1.5, 1]]), rng.exponential(size=(2000, 1, 1)) * np.eye(2)
    shocks = np.linalg.cholesky(within + errors) @ rng.normal(size=(2000, 2, 1))
    data = mixture.Noisy(means[1 * (rng.random(2000) < 0.3)] + shocks[..., 0], errors)
    start = mixture.Mixture(np.full(2, 0.5), 0.3 * means, np.eye(2))
    found, _ = mixture.improved(start, data, 500)
    for ours, true in zip(found, ([0.7, 0.3], means, within), strict=True):
        np.testing.assert_allclose(ours, true, atol=0.07)
    few = data.where(np.arange(5))
    densities = [
        [stats.multivariate_normal(m, found.within + e).pdf(x) for m in found.means]
        for x, e in zip(*few, strict=True)
    ]
    joint = densities * found.shares
    chances, log_likelihood = mixture.memberships(found, few)
    np.testing.assert_allclose(chances, joint / joint.sum(1, keepdims=True))
    assert log_likelihood == pytest.approx(np.log(joint.sum(1)).sum())


@pytest.mark.parametrize("seed", range(3))
def test_two_groups_have_a_dip_and_a_skewed_one_has_none(seed):
    rng, start = (
        np.random.default_rng(seed),
        mixture.Mixture(np.array([0.9, 0.1]), np.c_[[1.0, 6]], np.eye(1)),
    )
    apart = rng.normal(size=1000) + 5 * (rng.random(1000) < 0.1)
    for points, is_two in (apart, True), (rng.lognormal(0, 0.8, 1000), False):
        data = mixture.Noisy(points[:, None], np.full((1000, 1, 1), 0.01))
        assert mixture.has_dips(mixture.improved(start, data, 500)[0], data) == is_two


@pytest.mark.slow
def test_one_group_with_skewed_slopes_is_one_subtype():
    rng = np.random.default_rng(0)
    course = rng.normal(size=(800, 1, 1)) + 0.12 * rng.lognormal(0, 0.9, (800, 1, 1)) * np.arange(10)
    model = idlfm.fit(course + 0.3 * rng.normal(size=(800, 2, 10)), without="correction")
    assert idlfm.subtypes(model).subtype.nunique() == 1


def test_the_plot_has_each_groups_curve(model):
    figure = idlfm.plot.subtypes(
        model, TRUTH.rename(columns={"kind": "subtype"}), signals="a", figure=Figure()
    )
    (ax,) = figure.axes
    slopes = [np.polyfit(*line.get_data(), 1)[0] for line in ax.lines]
    assert slopes == pytest.approx([0, 0.4], abs=0.06)
    assert ax.lines[1].get_label() == f"1 (n = {TRUTH.kind.sum()})"


def test_the_commands_write_what_the_library_gives(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    idlfm.save(model, "m.npz")
    TABLE[TABLE.subject == 4].assign(subject="new").to_csv("new.csv", index=False)
    assert main(["features", "new.csv", "--model", "m.npz", "--until", "6"]) == 0
    written = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col="subject")
    assert written.index.tolist() == ["new"]
    np.testing.assert_allclose(written, idlfm.features(model, 6).loc[[4]], atol=1e-6)
    assert main(["subtypes", "--model", "m.npz", "-o", "out.csv", "--plot", "out.png"]) == 0
    assert "2 subtypes" in capsys.readouterr().err
    pd.testing.assert_frame_equal(pd.read_csv("out.csv", index_col="subject"), idlfm.subtypes(model))
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_features_of_totals_angles_and_dates_are_per_day():
    rng, time = np.random.default_rng(0), pd.date_range("2024-01-01", periods=96, freq="h")
    days, parts = np.arange(96) / 24, []
    for subject in range(4):
        steps = 100 * (subject + 2) + 10 * rng.normal(size=96)
        columns = {
            "steps": steps,
            "odometer": steps.cumsum(),
            "weight": 70 + subject * days + 0.1 * rng.normal(size=96),
            "wind": (10 * rng.normal(size=96)) % 360,
        }
        wide = pd.DataFrame(columns).assign(subject=subject, time=time)
        parts.append(wide.melt(["subject", "time"], var_name="signal"))
    table = pd.concat(parts)
    table["end"] = (table.time + pd.Timedelta("1h")).where(table.signal == "steps")
    model = idlfm.fit(table, windows={"steps": "total", "odometer": "running"}, circular={"wind": 360})
    for until in None, "2d":
        found = idlfm.features(model, until)
        np.testing.assert_allclose(
            found[["steps_level", "odometer_level"]].T, [2400 * np.arange(2, 6)] * 2, rtol=0.03
        )
        np.testing.assert_allclose(found.steps_deviation, abs(np.arange(4) - 1.5) / 1.12, atol=0.1)
        np.testing.assert_allclose(found.weight_trend, range(4), atol=0.1)
        np.testing.assert_allclose(found.weight_frequency, 24, rtol=0.05)
        np.testing.assert_allclose(found[["wind_sine_level", "wind_cosine_level"]], [[0, 1]] * 4, atol=0.06)
    assert len(idlfm.plot.subtypes(model, idlfm.subtypes(model, 2), figure=Figure()).axes) == 5
