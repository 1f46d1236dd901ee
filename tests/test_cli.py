import io
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import idlfm_jax as idlfm
from idlfm_jax.cli import evaluate, main

ALS = "--method als --rank 2 --penalty 0.1 --n-basis 20"
SETTINGS = dict(method="als", rank=2, penalty=0.1, n_basis=20)


@pytest.fixture(scope="module")
def table():
    return idlfm.simulate("1.3", n_subjects=3, n_signals=8, n_times=60).train


@pytest.fixture(scope="module")
def model(table):
    return idlfm.fit(table, target=7, **SETTINGS)


@pytest.fixture(autouse=True)
def folder(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table.to_csv("in.csv", index=False)
    stamps = pd.Timestamp("2024-06-01 08:00") + pd.to_timedelta(table.time, "min")
    table.assign(time=stamps).to_csv("dated.csv", index=False)


@pytest.fixture
def run(capsys):
    def run(line, code=0):
        found = main(line.split())
        captured = capsys.readouterr()
        assert found == code, captured.err
        return captured

    return run


@pytest.fixture
def no_fit(monkeypatch):
    monkeypatch.setattr(idlfm, "fit", lambda *_, **__: pytest.fail("The fit began."))


def parsed(captured):
    return pd.read_csv(io.StringIO(captured.out))


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], stderr=subprocess.PIPE, text=True, timeout=120, **options
    )


def test_help_has_examples_and_loads_nothing_heavy(run):
    code = "import sys, idlfm_jax.cli as c; c.main(['--help']); print({'jax', 'pandas'} & set(sys.modules))"
    assert python(code, stdout=subprocess.PIPE).stdout.endswith("set()\n")
    for command in "demo", "interpolate", "complete", "evaluate", "features", "subtypes":
        assert f"examples:\n  idlfm {command}" in run(f"{command} --help").out
    assert idlfm.__version__ in run("--version").out


def test_interpolate_matches_the_library_and_keeps_the_readings(run, table, model):
    captured = run(f"interpolate in.csv --target 7 {ALS}")
    expected = idlfm.predict(model).merge(table.rename(columns={"value": "measured"}), how="left")
    pd.testing.assert_frame_equal(parsed(captured), expected, atol=1e-6)
    assert idlfm.read("in.csv").attrs["report"] in captured.err


def test_files_are_written_and_the_model_is_reusable(run):
    assert run(f"interpolate dated.csv {ALS} -o a.csv --plot a.png --save a.npz --quiet") == ("", "")
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert run("interpolate --model a.npz").out == Path("a.csv").read_text()
    assert pd.read_csv("a.csv").signal.nunique() == 8


def test_labels_are_matched_to_a_model_with_integers(run, table, model):
    idlfm.save(model, "m.npz")
    Path("at.csv").write_text("subject,time\n2,9.5\n00,3\n2,9.5\n")
    at = pd.DataFrame({"subject": [2, 0, 2], "time": [9.5, 3, 9.5]})
    found = parsed(run("interpolate --model m.npz --at at.csv"))
    np.testing.assert_allclose(found["mean"], idlfm.predict(model, at)["mean"])

    twin = table[table.subject == 1]
    pd.concat([twin, twin.assign(subject="=new")]).to_csv("new.csv", index=False)
    found = parsed(run("interpolate new.csv --model m.npz")).groupby("subject")["mean"]
    assert set(found.groups) == {"1", "'=new"}
    np.testing.assert_allclose(found.get_group("'=new"), found.get_group("1"), atol=0.05)


def test_at_without_subjects_asks_for_all(run, model):
    idlfm.save(model, "m.npz")
    Path("at.csv").write_text("time\n7\n2\n")
    found = parsed(run("interpolate --model m.npz --at at.csv --target 3"))
    assert found.iloc[:, :3].to_numpy().tolist() == [[i, 3, t] for i in range(3) for t in (7, 2)]


def test_a_decimal_grid_meets_the_readings(run, table):
    table.assign(time=table.time / 10).to_csv("tenths.csv", index=False)
    found = parsed(run(f"interpolate tenths.csv --target 7 --every 0.1 {ALS}"))
    np.testing.assert_allclose(found.measured.dropna(), table.value[table.signal == 7])


def test_a_grid_skips_the_years_after_a_stray_time(run):
    with open("dated.csv", "a") as file:
        file.write("0,1,1970-01-01 00:00:00,0.5\n0,1,2024-06-01 08:07:00,broken\n")
    captured = run(f"interpolate dated.csv --target 7 --every 30min --timezone Asia/Kathmandu {ALS}")
    times = parsed(captured).query("subject == 0").time.str[:16].tolist()
    assert times == ["1970-01-01 00:00", "2024-06-01 08:00", "2024-06-01 08:30", "2024-06-01 09:00"]
    assert "\nWarning: --every skips 1 long gap" in captured.err
    assert captured.err.count("with no number") == 1
    assert ".py" not in captured.err


def test_covariates_and_reader_flags_reach_the_fit(run, monkeypatch):
    def fit(table, covariates, **_):
        assert table.value.tolist() == [1.5]
        assert table.time.tolist() == [pd.Timestamp("2024-02-01")]
        assert covariates.to_dict("list") == {"subject": ["007"], "age": [41.5], "diet": ["none"]}
        raise ValueError("Reached.")

    monkeypatch.setattr(idlfm, "fit", fit)
    Path("w.csv").write_text("who;date;a;b\n007;01/02/2024;1,5;2\n007;02/02/2024;-1;2\n007;03/02/2024;0;2\n")
    Path("c.csv").write_text("who;age;diet\n007;41,5;none\n")
    flags = "--subject who --dayfirst --signals a --missing -1 --missing a=0 --covariates c.csv"
    assert "Reached." in run(f"interpolate w.csv {flags}", 2).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "usage"),
        ("interpolate", "Give the files"),
        ("interpolate absent.csv", "no file"),
        ("interpolate in.csv --target pulse", "one of the signals"),
        ("interpolate in.csv -o out.doc", "format"),
        ("interpolate in.csv --plot out.doc", "format"),
        ("interpolate in.csv --save out.csv", ".npz"),
        ("interpolate in.csv -o absent/out.csv", "does not exist"),
        ("interpolate . -o in.csv", "overwrite"),
        ("interpolate in.csv --at dated.csv -o dated.csv", "overwrite"),
        ("interpolate in.csv --at dated.csv", "datetimes"),
        ("interpolate in.csv --at at.csv", "subject 'nobody'"),
        ("interpolate in.csv --at at.csv --every 5", "not allowed"),
        ("interpolate in.csv --every 5min", "plain numbers"),
        ("interpolate in.csv --every 0", "positive"),
        ("interpolate in.csv --every 1e-9", "limit"),
        ("interpolate in.csv --every 1e-4 --target 7 -o out.xlsx", "xlsx"),
        ("interpolate dated.csv --every 5", "unit"),
        ("interpolate dated.csv --every 1M", "unit"),
        ("interpolate in.csv --level 90", "between 0 and 1"),
        ("interpolate --model in.csv", "not an idlfm model"),
        ("interpolate --model absent.npz", "absent.npz: No such file"),
        ("interpolate --model m.npz --n-basis 9", "--n-basis"),
        ("interpolate in.csv --bounds 7=1", "LOW:HIGH"),
        ("interpolate in.csv --bounds pulse=0:1", "--bounds pulse must name"),
        ("interpolate in.csv --discrete 7,pulse", "--discrete pulse must name"),
        ("complete in.csv --mice", "--draws"),
        ("complete in.csv --draws 5 --method als", "--method auto"),
        ("complete in.csv --every 0.01 --draws 100 -o out.xlsx", "xlsx"),
        ("evaluate few.csv", "any signal"),
        ("evaluate few.csv --target x", "Too few"),
        ("evaluate in.csv --horizons 1h", "plain numbers"),
        ("evaluate in.csv --contributions", "name the target"),
        ("evaluate in.csv -o in.csv", "in.csv"),
        ("features in.csv --until=-5", "before every subject's first reading"),
        ("features in.csv --method als", "--method auto"),
        ("subtypes in.csv -n 2", "too few for 2 groups"),
    ],
)
def test_mistakes_stop_before_the_fit(run, no_fit, line, message):
    Path("at.csv").write_text("subject,time\nnobody,1\n")
    Path("few.csv").write_text("time,x\n1,2\n2,3\n")
    captured = run(line, 2)
    assert message in captured.err
    assert not captured.out


def test_a_failed_figure_leaves_the_old_one(run, model, monkeypatch):
    def fail(self, path, **_):
        path.write_text("half")
        raise OSError("The disk is full.")

    idlfm.save(model, "m.npz")
    Path("old.png").write_text("old")
    monkeypatch.setattr(Figure, "savefig", fail)
    assert "disk is full" in run("interpolate --model m.npz --plot old.png", 2).err
    assert Path("old.png").read_text() == "old"
    assert sorted(os.listdir()) == ["dated.csv", "in.csv", "m.npz", "old.png"]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_does_not_wait_for_the_fit():
    ended = python(
        "import os, signal, sys, threading, idlfm_jax, idlfm_jax.cli\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "idlfm_jax.fit = lambda *_, **__: (os.kill(os.getpid(), signal.SIGINT), threading.Event().wait())\n"
        "sys.argv[1:] = ['interpolate', 'in.csv', '--quiet']\n"
        "idlfm_jax.cli.main()"
    )
    assert (ended.returncode, ended.stderr.strip()) == (130, "idlfm: interrupted")


def test_a_closed_pipe_is_quiet(model, monkeypatch, capsys):
    idlfm.save(model, "m.npz")
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert main(["interpolate", "--model", "m.npz", "--quiet"]) == 0
    assert not capsys.readouterr().err


def test_demo_beats_straight_lines(run):
    out = run("demo --method als --rank 3 --penalty 1 --n-basis 50").out
    ours, linear, floor = map(float, re.findall(r"\d\.\d{3}", out))
    assert floor == pytest.approx(0.25, abs=0.03)
    assert floor < ours < linear
    assert len(pd.read_csv("idlfm_demo.csv")) == 2000
    assert Path("idlfm_demo.png").read_bytes().startswith(b"\x89PNG")


def test_evaluate_scores_only_unseen_readings_and_admits_a_loss(run, table, monkeypatch):
    fitted = []

    def predict(model, at, level):
        assert at.merge(fitted[-1], on=["subject", "signal", "time"]).empty
        assert len(at) + len(fitted[-1]) == len(table)
        return at.assign(mean=at.value + 50, lower=at.value + 49, upper=at.value + 51)

    real = idlfm.fit
    monkeypatch.setattr(idlfm, "fit", lambda data, **options: fitted.append(data) or real(data, **options))
    monkeypatch.setattr(idlfm, "predict", predict)
    out = run(f"evaluate in.csv --target 7 --level 0.8 {ALS}").out
    assert len(fitted) == 2
    assert len(re.findall(r"IDLFM \(als\) +50.00 +50.00", out)) == out.count("does not win") == 2
    assert out.count("80% intervals: 0.0%, at a mean width of 2.") == 2


def test_evaluate_without_a_target_says_where_a_rival_wins(run, table, monkeypatch):
    def predict(model, at, level):
        return at.assign(mean=at.value + 50 * at.signal.astype(int).isin([2, 5]))

    monkeypatch.setattr(idlfm, "predict", predict)
    out = run(f"evaluate in.csv {ALS}").out.split("\n\n")[1]
    winners = re.findall(r"^  \d +\d+ +\S+ +\S+ +- +(\w+)", out, re.M)
    assert [name == "model" for name in winners] == [signal not in (2, 5) for signal in range(8)]
    assert out.endswith("A rival wins for 2, 5.")


def test_evaluate_prints_and_writes_the_librarys_table(run, monkeypatch):
    model = "--signals 0,7 --method als --rank 1 --penalty 0.1 --n-basis 20"
    real, tables = idlfm.evaluate, []
    monkeypatch.setattr(
        idlfm, "evaluate", lambda *x, **options: tables.append(real(*x, **options)) or tables[0]
    )
    out = run(f"evaluate dated.csv --target 7 --horizons 2min --contributions {model} -o out.csv").out
    assert "Forecasts 00:02:00 ahead" in out
    printed = re.findall(r"^  (\S.{19})  +([\d.]+) ", out, re.M)
    assert [name.strip().replace("IDLFM (als)", "model") for name, _ in printed] == tables[0].method.tolist()
    assert [float(rmse) for _, rmse in printed] == pytest.approx(tables[0].rmse.tolist(), rel=1e-3)
    np.testing.assert_allclose(pd.read_csv("out.csv").rmse, tables[0].rmse)


def test_bounds_and_discrete_signals_reach_the_fit(run, monkeypatch):
    def fit(table, bounds, discrete, **_):
        raise ValueError(f"{bounds} {discrete}")

    monkeypatch.setattr(idlfm, "fit", fit)
    error = run("complete in.csv --bounds 1=-2:3.5 --bounds 2=:9 --discrete 3,4", 2).err
    assert "{'1': [-2.0, 3.5], '2': [None, 9.0]} ['3', '4']" in error
    assert "{} []" in run("complete in.csv --bounds none --discrete none", 2).err


@pytest.mark.parametrize(
    ("rmse", "p_value", "words"),
    [(1.0, 0.01, "wins: its RMSE is 50.0% lower"), (1.0, 0.2, "not clearly"), (3.0, 0.01, "50.0% higher")],
)
def test_verdict(rmse, p_value, words):
    columns = {"rmse": [rmse, 9, 2], "mae": 1.0, "p_value": [np.nan, 0, p_value]}
    assert re.search(f"{words}.*good", evaluate.verdict(pd.DataFrame(columns, ["model", "poor", "good"])))


def test_an_accented_label_survives_an_ascii_locale(table, monkeypatch):
    table.assign(signal="é").drop_duplicates(["subject", "time"]).to_csv("accent.csv", index=False)
    for command, expected in ("inspect", rb"\xe9"), (f"interpolate {ALS} --no-cache", ",é,".encode()):
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "ascii"))
        assert main([*command.split(), "accent.csv"]) == 0
        assert expected in written.getvalue()


def test_a_lack_of_memory_in_compiled_code_is_a_message_and_any_other_failure_a_bug(run, monkeypatch, capsys):
    failures = [
        RuntimeError("other"),
        jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating"),
    ]

    def fit(*_, **__):
        raise failures.pop()

    monkeypatch.setattr(idlfm, "fit", fit)
    assert main(["interpolate", "in.csv"]) == 2
    assert "error: Out of memory" in capsys.readouterr().err
    with pytest.raises(RuntimeError, match="other"):
        main(["interpolate", "in.csv"])
