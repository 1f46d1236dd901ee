import csv
import os
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from idlfm_jax.files.writing import atomic, refuse_overwrite, write_table
from idlfm_jax.reader import read, read_queries

LABELS = ["=1+1", "+a", "-b", "@c", "'=d", "'e", "-1", "007", "NA", 'x,"y"', "é"]
TIMES = {
    "numbers": [0.125 * i for i in range(len(LABELS))],
    "local": pd.date_range("2024-01-01", periods=len(LABELS), freq="90min"),
    "summer": pd.date_range("2023-10-29", periods=len(LABELS), freq="30min", tz="Europe/London"),
}


def table(times="numbers"):
    return pd.DataFrame({"subject": LABELS, "signal": LABELS[::-1], "time": TIMES[times], "value": -1.234})


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("suffix", ["csv", "tsv", "csv.gz", "TSV.GZ", "parquet", "xlsx"])
def test_round_trip(tmp_path, suffix, times):
    written, path = table(times), tmp_path / f"out.{suffix}"
    write_table(written, path)
    assert written.equals(table(times))
    assert read(path).to_dict("list") == written.to_dict("list")
    assert read_queries(path).to_dict("list") == written.drop(columns="value").to_dict("list")


@pytest.mark.parametrize("kind", ["category", "string[pyarrow]", pd.ArrowDtype(pa.string())], ids=str)
def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path, kind):
    written = table().astype({"subject": kind}).rename(columns={"value": "=v"})
    write_table(written, tmp_path / "a.csv")
    header, *rows = csv.reader((tmp_path / "a.csv").read_text(encoding="utf-8").splitlines())
    assert [row[0] for row in rows[:7]] == ["'=1+1", "'+a", "'-b", "'@c", "''=d", "'e", "-1"]
    assert (header[3], rows[0][3]) == ("'=v", "-1.234")
    write_table(written, tmp_path / "a.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "a.xlsx").active
    assert [(sheet[at].value, sheet[at].data_type) for at in ("A2", "D2")] == [("=1+1", "s"), (-1.234, "n")]


@pytest.mark.parametrize("n_rows", [0, 6, 7])
def test_text_written_in_pieces_is_what_pandas_writes(tmp_path, monkeypatch, n_rows):
    monkeypatch.setattr("idlfm_jax.files.delimited._ROWS", 3)
    values = np.array([1, np.nan, 1e-7, 1e22, -np.inf, 0.1 + 0.2, -0.0])
    written = pd.DataFrame({"double": values, "single": values.astype("float32"), "label": 'a,"b'})[:n_rows]
    write_table(written, tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text() == written.to_csv(index=False, lineterminator="\n")


def test_truth_is_spelled_as_both_r_and_pandas_read_it(tmp_path):
    write_table(written := pd.DataFrame({"x_measured": [True, False]}), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text() == "x_measured\nTRUE\nFALSE\n"
    assert pd.read_csv(tmp_path / "a.csv").equals(written)


def test_every_kind_of_column_is_written_as_pandas_writes_it(tmp_path):
    rng = np.random.default_rng(0)
    n = 3000
    columns = {
        "number": rng.normal(size=n) * 10.0 ** rng.integers(-20, 20, n),
        "whole": rng.integers(-9, 9, n),
        "rounded": rng.integers(-9, 9, n) * 1e15,
        "gaps": pd.array([1, None, 3] * (n // 3), "Int64"),
        "a,b": pd.Categorical(["x\ny", None, '"'] * (n // 3)),
        "day": pd.date_range("2024-01-01", periods=n).where(rng.random(n) < 0.9),
        "instant": pd.date_range("2024-01-01", periods=n, freq="250ms"),
        "zoned": pd.date_range("2024-03-01", periods=n, freq="h", tz="Europe/London"),
        "span": pd.to_timedelta(rng.integers(10**6, size=n), "s"),
    }
    for written in pd.DataFrame(columns), pd.DataFrame(columns)[["gaps"]]:
        write_table(written, tmp_path / "a.csv")
        assert (tmp_path / "a.csv").read_text() == written.to_csv(index=False, lineterminator="\n")


def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_permissions_and_links_are_kept(tmp_path):
    usual, new, link = tmp_path / "usual", tmp_path / "new", tmp_path / "link"
    usual.touch()
    with atomic(new) as temporary:
        temporary.write_text("one")
    assert new.stat().st_mode == usual.stat().st_mode
    new.chmod(0o640)
    link.symlink_to(new)
    with atomic(link) as temporary:
        temporary.write_text("two")
    assert (new.read_text(), new.stat().st_mode & 0o777, link.is_symlink()) == ("two", 0o640, True)


@pytest.mark.skipif(not hasattr(os, "geteuid") or os.geteuid(), reason="only root can give a file away")
def test_owner_and_group_are_kept(tmp_path):
    (path := tmp_path / "a.csv").touch()
    os.chown(path, 1234, 5678)
    write_table(table(), path)
    assert (path.stat().st_uid, path.stat().st_gid) == (1234, 5678)


def test_what_a_killed_run_left_is_removed_and_a_live_runs_is_not(tmp_path):
    killed = (
        "import os, sys; from idlfm_jax.files.writing import atomic\n"
        "with atomic(sys.argv[1]) as temporary: temporary.write_text('half'); os._exit(9)"
    )
    subprocess.run([sys.executable, "-c", killed, tmp_path / "killed.csv"])
    assert len(list(tmp_path.iterdir())) == 1
    with atomic(tmp_path / "live.csv") as temporary:
        temporary.write_text("whole")
        write_table(table(), tmp_path / "other.csv")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["live.csv", "other.csv"]


def test_bad_targets(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"folder .*absent does not exist"):
        write_table(table(), tmp_path / "absent" / "a.csv")
    with pytest.raises(ValueError, match="format"):
        write_table(table(), tmp_path / "a.json")
    with pytest.raises(IsADirectoryError):
        refuse_overwrite([tmp_path], [])


def test_inputs_are_not_overwritten(tmp_path):
    source, soft, hard = tmp_path / "in.csv", tmp_path / "soft", tmp_path / "hard"
    source.touch()
    soft.symlink_to(source)
    hard.hardlink_to(source)
    for output in source, soft, hard:
        for given in source, tmp_path:
            with pytest.raises(ValueError, match="overwrite the input"):
                refuse_overwrite([None, tmp_path / "new.csv", output], [given, None])
    with pytest.raises(ValueError, match="Two outputs"):
        refuse_overwrite([tmp_path / "a.csv"] * 2, [source])
