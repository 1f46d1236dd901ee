import json
import re
import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import idlfm_jax as idlfm
from experiments import cohorts, fits, report, search, store, study, wearables
from experiments.__main__ import main
from experiments.studies import (
    ablation,
    convergence,
    curve_summaries,
    downstream,
    extrapolation,
    real_data,
    validity,
)

# The fits here share one shape (4 subjects, 5 signals, 100 times), as each new one must be compiled.
RUNS = {
    "multiresolution": "--methods spline spline_gcv --reps 2",
    "heterogeneity": "--methods spline spline_gcv",
    "many_signals": "--methods spline spline_gcv",
    "missingness": "--methods spline_gcv als --settings MCAR/few MNAR/few --reps 3",
    "rank": "--methods als --reps 2",
    "downstream": "--methods als --settings 100 --reps 3",
    "extrapolation": "--methods als als_wide als_held --reps 3",
    "penalties": "--settings 1.3",
    "bases": "--settings 1.3 --methods splines",
    "convergence": "--methods als --settings K --reps 2",
    "validity": "--methods complete_cases chained --reps 2",
    "multisensor": "--methods linear als auto --settings random",
    "garmin": "--methods linear agd --settings random",
    "physionet": "--methods linear auto",
    "outcomes": "--methods summaries --settings liver",
}
SLOW_RUNS = {"subtypes": "--settings three --option n_subjects=200", "curve_summaries": "--settings normal"}


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    """Gives a study's results at --quick size, running it on first use."""
    folder = tmp_path_factory.mktemp("results")

    def results(name):
        assert main([name, "--quick", "--out", str(folder), *RUNS[name].split()]) == 0
        return store.read(folder / f"{name}.csv")

    results.folder = folder
    return results


def job(setting, function, method="stub", **options):
    return study.Job(setting, method, 0, 0, function, options)


def test_every_study_is_run_here():
    assert {*RUNS, *SLOW_RUNS, "ablation", "real_data"} == set(study.names())


@pytest.mark.parametrize("name", ["multiresolution", "heterogeneity", "many_signals"])
def test_a_tuned_spline_beats_the_default_in_the_main_tables(quick, name):
    table = quick(name)
    assert table.setting.nunique() == 3
    errors = table.groupby("method").test_mse.median()
    assert 0.15 < errors["spline_gcv"] < errors["spline"]


def test_hiding_the_highest_values_is_harder_than_hiding_at_random(quick):
    errors = quick("missingness").query("method == 'als'").groupby("setting").test_mse.mean()
    assert 0.2 < errors["MCAR/few"] < min(errors["MNAR/few"], 0.6)


@pytest.mark.parametrize("setting", study.load("ablation").settings)
def test_the_ablation_scores_only_readings_that_the_fit_lacks(setting):
    plan = study.load("ablation")
    train, test, _ = ablation.split(job(setting, None, **plan.options | plan.quick))
    keys = ["subject", "signal", "time", "value"]
    assert len(test) > 20
    assert test[keys].merge(train[keys]).empty
    assert set(test.subject) <= set(train.subject)


@pytest.mark.slow
def test_the_ablation_switches_a_part_off(tmp_path):
    command = f"ablation --quick --methods auto no_population --settings 2.1 --out {tmp_path}"
    assert main(command.split()) == 0
    errors = store.read(tmp_path / "ablation.csv").set_index("method").test_mse
    assert errors["auto"] < errors["no_population"]


@pytest.mark.slow
def test_the_studies_of_decisions_run(tmp_path):
    def results(name, flags):
        assert main([name, "--quick", "--out", str(tmp_path), *flags.split()]) == 0
        return store.read(tmp_path / f"{name}.csv")

    assert results("outcomes", "--methods features --settings liver").auc.min() > 0.8
    assert results("subtypes", SLOW_RUNS["subtypes"]).set_index("grouping").rand_index["subtypes"] > 0.8
    assert 0.8 < results("curve_summaries", SLOW_RUNS["curve_summaries"]).reading.item() < 0.97


def test_a_quick_run_scores_one_day_of_five_minute_readings(monkeypatch):
    table = curve_summaries.simulate("normal", 3, 2, 0).replace({"signal": {"y": "stress"}})
    monkeypatch.setattr(wearables, "load", lambda *_: table)

    def noise(_, at, n_draws, seed, **options):
        return np.random.default_rng(seed).normal(size=(n_draws, len(at)))

    options = {**curve_summaries.STUDY.options, **curve_summaries.STUDY.quick}
    assert curve_summaries.run(job("stress", noise, **options))["days"] == 3


def test_the_liver_cohort_has_only_early_readings_of_patients_whose_fate_is_known(tmp_path):
    fates = {1: (400, 2), 2: (1000, 2), 3: (1000, 1), 4: (1000, 0), 5: (3000, 2), 6: (3000, 0)}
    rows = [
        {"id": i, "futime": end, "status": s, "day": day} for i, (end, s) in fates.items() for day in (0, 800)
    ]
    tests = dict.fromkeys(["bili", "albumin", "alk.phos", "ast", "platelet", "protime"], 1.0)
    pd.DataFrame(rows).assign(chol=np.nan, **tests).to_csv(tmp_path / "pbcseq.csv")
    readings, died = cohorts.liver(str(tmp_path))
    assert died.to_dict() == {2: 1, 5: 0, 6: 0}
    assert (len(readings), readings.time.max()) == (18, 0)


@pytest.mark.slow
def test_the_benchmarks_run(capsys):
    assert main(["benchmark", "--quick", "als", "banded", "basis", "demo", "budgets"]) == 0
    out = capsys.readouterr().out
    assert (out.count(" speed_up"), out.count("idlfm --help")) == (2, 1)


def test_many_signals_go_missing_too(tmp_path):
    assert main(f"missingness --quick --methods spline_gcv --settings MAR/many --out {tmp_path}".split()) == 0
    assert store.read(tmp_path / "missingness.csv").n_signals.tolist() == [10]


@pytest.mark.slow
def test_the_rank_is_chosen_by_validation(quick):
    table = quick("rank")
    best = table.groupby(["setting", "replication"]).validation_mse.idxmin()
    assert table.index[table.chosen == 1].tolist() == best.tolist()
    errors = table.groupby("rank").test_mse.mean()
    assert errors[3] < errors[1]


def test_algorithm_1_is_tuned_by_its_own_search_penalty_first(monkeypatch):
    sweeps, sweep = [], idlfm.sweep

    def spy(*args, **options):
        sweeps.append((options, sweep(*args, **options)))
        return sweeps[-1][1]

    monkeypatch.setattr(idlfm, "sweep", spy)
    monkeypatch.setattr(search, "RANKS", (1, 2, 4))
    data = idlfm.simulate("1.3", n_subjects=4, n_times=100)
    model = fits.fit(data.train, data.target, 100, 7, method="agd")
    assert [(options["method"], options["split_seed"]) for options, _ in sweeps] == [("agd", 7)] * 2
    first, second = (table.sort_values("validation_mse") for _, table in sweeps)
    assert (set(first["rank"]), first.penalty.nunique(), len(second)) == ({4}, 7, 9)
    assert (second.status == "converged").all()
    assert (model.penalty, model.rank) == (first.penalty.iloc[0], second["rank"].iloc[0])


@pytest.mark.parametrize("name", ["multiresolution", "missingness"])
def test_a_replications_seed_reaches_the_fit(name, monkeypatch):
    def spy(*_, seed, **options):
        raise KeyError(seed)

    monkeypatch.setattr(idlfm, "fit", spy)
    found = study.load(name)
    for method in ("als", "auto"):
        options = {**found.options, **found.quick}
        with pytest.raises(KeyError, match="41"):
            found.run(study.Job(found.settings[0], method, 1, 41, found.methods[method].function, options))


@pytest.mark.parametrize(
    "name", ["missingness", "rank", "downstream", "extrapolation", "convergence", "penalties", "bases"]
)
def test_the_noise_option_reaches_the_readings(name):
    def spy(data, *_):
        raise KeyError(getattr(data, "train", data).value.std())

    found = study.load(name)
    with pytest.raises(KeyError) as caught:
        found.run(job(found.settings[0], spy, **{**found.options, **found.quick, "noise": 100}))
    assert caught.value.args[0] == pytest.approx(100, rel=0.1)


def test_a_rare_target_has_three_readings_and_is_scored_alone(monkeypatch):
    tables = []
    monkeypatch.setattr(convergence.fits, "mse", lambda _, scored: tables.append(scored) or 1.0)
    convergence.run(job("I-rare", lambda train, *_: tables.append(train), I=2, J=3, K=7, growth=[1, 2]))
    assert tables[2].groupby(["subject", "signal"]).size().tolist() == ([7] * 9 + [3]) * 4
    assert set(tables[3].signal) == {9}


def test_interpolation_helps_a_regression_on_few_complete_rows(quick):
    means = quick("downstream").query("regression == 'per subject'").mean(numeric_only=True)
    assert 0.25 < means.full_mse < means.after_mse < means.before_mse


def test_the_regression_uses_only_complete_rows():
    table = np.array([[0, 1], [1, 3], [np.nan, 50], [7, np.nan]])
    assert downstream.regression_error(table, np.array([[2, 5], [3, 9]])) == pytest.approx(2)


def test_an_extended_cubic_is_worse_than_a_held_value(quick):
    errors = quick("extrapolation").pivot_table("all_mse", "horizon", "method")
    assert errors.index.tolist() == [0, 1, 3, 6, 10]
    assert errors.als[0] == pytest.approx(errors.als_held[0])
    assert errors.als[10] > errors.als_held[10] > errors.als_held[0]
    assert errors.als[10] > 10 * errors.als_wide[10]


def test_a_forecast_sees_nothing_past_the_end():
    def zero(train, target, at, n_times, seed):
        assert train.time.max() == n_times == 20
        return np.zeros(len(at))

    rows = extrapolation.run(job("1.1", zero, n_subjects=3, n_times=20))
    future = idlfm.simulate("1.1", n_subjects=3, n_times=30).truth.query("time == 23")
    assert rows[2]["all_mse"] == pytest.approx((future.value**2).mean(), abs=1e-6)


def test_imputing_mends_the_bias_of_complete_cases_under_selective_dropout():
    naive, imputed = (
        validity.run(job("bent dropout", method, n_patients=40_000, n_draws=5))[0]["error"]
        for method in (validity.complete_cases, validity.chained)
    )
    assert abs(imputed) < 0.3 < 1 < naive


def test_the_report_names_intervals_that_cover_too_little(quick):
    table = quick("validity").query("setting == 'dropout'")
    table = pd.concat([table] * 50).assign(covered=lambda rows: 1.0 * (rows.method == "chained"))
    notes = report.validity.section(table)[1]
    assert notes == "- `complete_cases` **covers too little** of the effect in dropout."


def test_each_penalty_gives_its_own_fit_and_beats_the_mean(quick):
    errors = quick("penalties").test_mse
    assert errors.nunique() == 4
    data = idlfm.simulate("1.3", n_subjects=4, n_times=100)
    means = data.train[data.train.signal == data.target].groupby("subject").value.mean()
    assert errors.between(0.2, ((data.test.value - data.test.subject.map(means)) ** 2).mean()).all()


def test_more_readings_lower_the_integrated_error(quick):
    errors = quick("convergence").groupby("size").error.mean()
    assert errors[100] < errors[50] < 0.5


@pytest.mark.parametrize(("name", "shape"), [("I", (4, 3, 7)), ("J", (2, 6, 7)), ("K", (2, 3, 14))])
def test_one_size_grows_at_a_time(name, shape, monkeypatch):
    tables = []
    monkeypatch.setattr(convergence.fits, "mse", lambda *_: 1.0)
    convergence.run(job(name, lambda train, *_: tables.append(train), I=2, J=3, K=7, growth=[2]))
    counts = tables[0].groupby(["subject", "signal"]).size().unstack().to_numpy()
    np.testing.assert_array_equal(counts, np.full(shape[:2], shape[2]), strict=True)


@pytest.mark.slow
def test_the_real_data_protocol_on_a_stand_in(quick):
    table = quick("multisensor").set_index(["method", "covariates"])
    errors = table.test_mse
    assert errors["auto", "none"] < errors["linear", "none"] < 1.5
    assert 0.75 < table.coverage["auto", "none"] < 0.99
    assert errors["als", "reading count"] == pytest.approx(errors["als", "none"], abs=1e-5)
    assert len(json.loads(table.figure["auto", "none"])) == 2


@pytest.fixture
def watch():
    times = pd.date_range("2024-03-01 10:00", periods=2000, freq="5min")
    spans = {("a", "hr"): times[100:], ("a", "stress"): times, ("b", "stress"): times[:5]}
    rng = np.random.default_rng(0)
    parts = [
        pd.DataFrame({"subject": subject, "signal": signal, "time": t, "value": rng.normal(50, 9, len(t))})
        for (subject, signal), t in spans.items()
    ]
    return pd.concat(parts, ignore_index=True)


def test_a_window_opens_when_all_signals_have_begun(watch):
    table = wearables.window(watch, "stress", None, 600, 10)
    assert set(table.subject) == {"a"}
    assert table.time[table.signal == "stress"].tolist() == list(range(1100, 1700, 5))


@pytest.mark.parametrize(
    ("split", "share", "run"), [("random", 0.3, 1), ("thinned", 0.8, 1), ("gaps", 0.3, 24)]
)
def test_a_split_hides_its_share_of_the_target(watch, split, share, run):
    table = wearables.window(watch, "stress", None, 10**5, 10)
    test = wearables.hidden(table, "stress", split, 0)
    assert set(table.signal[test]) == {"stress"}
    marks = test[table.signal == "stress"].to_numpy()
    assert marks.mean() == pytest.approx(share, abs=0.1)
    assert np.diff(np.flatnonzero(np.diff(marks))).min() == run


def test_test_values_reach_no_method(watch, monkeypatch):
    seen = []

    def spy(train, target, at, seed):
        seen.append(train)
        return np.zeros(len(at))

    table = wearables.window(watch, "stress", None, 10**5, 10)
    changed = table.assign(value=table.value.mask(wearables.hidden(table, "stress", "gaps", 0), 999))
    options = {**real_data.STUDY.options, "target": "stress", "window": 10**5}
    errors = []
    for readings in (table, changed):
        monkeypatch.setattr(wearables, "load", lambda *_, readings=readings: readings)
        errors += real_data.run(job("gaps", spy, **options))
    pd.testing.assert_frame_equal(*seen)
    assert errors[0]["train_mse"] == pytest.approx(1)
    assert errors[1]["test_mse"] > 100 * errors[0]["test_mse"]


def test_any_table_gets_its_own_results_without_its_path(watch, tmp_path, capsys):
    watch.to_csv(tmp_path / "private.csv", index=False)
    command = ["real_data", "--methods", "linear", "--reps", "1", "--out", str(tmp_path)]
    command += ["--option", f"table={tmp_path / 'private.csv'}", "--option", "label=watch"]
    assert main(command) == 1
    assert "no signal 'hrv_rmssd'" in capsys.readouterr().err
    assert main([*command, "--option", "label=a/b"]) == 2
    assert main([*command, "--option", "target=stress"]) == 0
    path = tmp_path / "real_data_watch.csv"
    assert store.read(path)[["n_subjects", "n_left_out"]].to_numpy().tolist() == [[1, 1]] * 3
    assert "private" not in path.read_text()
    assert "### watch" in report.pages(tmp_path)[0]["results.md"]


def test_covariates_come_from_a_file(tmp_path):
    (tmp_path / "people.csv").write_text("subject,age,sex\n0,30,f\n1,41,m\n2,52,f\n3,67,m\n")
    command = f"real_data --quick --methods als --settings random --out {tmp_path}".split()
    assert main([*command, "--option", f"covariates={tmp_path / 'people.csv'}"]) == 0
    assert store.read(tmp_path / "real_data.csv").covariates.tolist() == ["none", "age + sex"]


@pytest.mark.slow
def test_the_report_covers_every_study(quick, tmp_path):
    tables = {name: quick(name) for name in RUNS}
    for name in [*SLOW_RUNS, "ablation"]:
        shutil.copy(store.RESULTS / f"{name}.csv", quick.folder)
    assert main(["report", "--results", str(quick.folder), "--out", str(tmp_path)]) == 0
    page = (tmp_path / "results.md").read_text()
    assert not re.search(r"Not run yet|{{|\bnan\b", page)
    assert "were made with other sizes" in page
    errors = tables["missingness"].query("method == 'als' and setting == 'MNAR/few'").test_mse
    assert f"| {np.mean(errors):.3f} ({np.std(errors, ddof=1):.3f})" in page
    images = re.findall(r"!\[.*\]\((.*)\)", page)
    tables_only = {"missingness", "downstream", "penalties", "bases", "validity", "physionet", "outcomes"}
    assert sorted(images) == sorted(f"figures/{name}.png" for name in RUNS.keys() - tables_only)
    assert all((tmp_path / image).read_bytes().startswith(b"\x89PNG") for image in images)


def test_benchmark_is_listed_and_gets_its_arguments(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "experiments.benchmarks", SimpleNamespace(main=lambda argv: len(argv)))
    assert main(["benchmark", "--rows", "solve", "sweep"]) == 3
    assert main(["list"]) == 0
    assert "\nbenchmark: " in capsys.readouterr().out
