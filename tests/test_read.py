"""Layouts, encodings, numbers and options."""

import gzip
import subprocess
import sys

import pandas as pd
import pytest

from idlfm_jax.reader import ReadWarning, cells, read, read_queries
from idlfm_jax.reader.decoding import paths

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "subject,time,hr,température\n007,0,60,36.5\n007,5,,36.75\nNA,0,72,-1.5\n"
EXPECTED = [
    ("007", "hr", 0, 60),
    ("007", "température", 0, 36.5),
    ("007", "température", 5, 36.75),
    ("NA", "hr", 0, 72),
    ("NA", "température", 0, -1.5),
]


def rows(table):
    return sorted(table.itertuples(index=False, name=None))


FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-le"),
    "cp1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal comma": CLEAN.replace("36.5", '"36,5"').replace("36.75", '"36,75"'),
    "pipes": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "spaces": CLEAN.replace(",", " , "),
    "title": "Time series, by ward\nExported,2024-01-01\n\n" + CLEAN,
    "padded title": "Study,,,\n,,vitals,vitals\n" + CLEAN,
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": CLEAN.replace("\n007", "\n\n,,,\n007") + "  \n",
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "trailing separator": CLEAN.replace("5\n", "5,\n"),
    "na": CLEAN.replace(",,", ",#N/A,"),
    "minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "other names": CLEAN.replace("subject,time", "Patient ID,TIME (min)"),
    "index": "".join(f"{i},{line}\n" for i, line in zip(["", 0, 1, 5], CLEAN.splitlines(), strict=True)),
    "long": "Value,Parameter,id,t\n" + "".join(f"{v},{j},{i},{t}\n" for i, j, t, v in EXPECTED),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(file, form):
    table = read(file(FORMS[form]))
    assert list(table) == ["subject", "signal", "time", "value"]
    assert rows(table) == EXPECTED
    assert table["time"].dtype == table["value"].dtype == "float64"


@pytest.mark.parametrize("suffix", ["parquet", "xlsx"])
def test_typed_formats(tmp_path, suffix):
    times = pd.to_datetime(["2024-01-02 00:00", "2024-01-02 06:30"])
    wide = pd.DataFrame({"id": ["007", "NA"], "time": times, "x": [1.234, None], "n": [1, 2]})
    (wide.to_parquet if suffix == "parquet" else wide.to_excel)(tmp_path / f"a.{suffix}", index=False)
    assert rows(read(tmp_path / f"a.{suffix}", decimal=",")) == [
        ("007", "n", times[0], 1),
        ("007", "x", times[0], 1.234),
        ("NA", "n", times[1], 2),
    ]


def test_report(file):
    report = read(file("Title\n" + CLEAN)).attrs["report"]
    for fact in "5 readings", "2 signals", "1 missing value", "007, NA", "0 to 5", "1 row above":
        assert fact in report
    lines = read(file("time,a\n2024-01-01 00:00,1\n2024-01-01 00:15,2\n")).attrs["report"].splitlines()
    assert "a 2 1 15 min 1 2" in [" ".join(line.split()) for line in lines]


def test_air_quality_export(file):
    path = file(
        "Date;Time;CO(GT);T;;\n10/03/2004;18.00.00;2,6;13,6;;\n13/03/2004;00.00.00;-200,0;-1,9;;\n;;;;;\n"
    )
    first, last = pd.Timestamp("2004-03-10 18:00"), pd.Timestamp("2004-03-13")
    assert rows(read(path, missing=-200)) == [
        ("data", "CO(GT)", first, 2.6),
        ("data", "T", first, 13.6),
        ("data", "T", last, -1.9),
    ]
    with pytest.warns(ReadWarning, match="-200 in 'CO.*--missing"):
        read(path)


def test_calendar_columns_counter_and_text(file):
    lines = [f"{hour + 1},2013,3,1,{hour},{7 - hour},NW,Dongsi\n" for hour in range(3)]
    with pytest.warns(ReadWarning, match="left out the columns 'wd'"):
        table = read(file("No,year,month,day,hour,NO,wd,station\n" + "".join(lines)))
    assert rows(table) == [("Dongsi", "NO", pd.Timestamp(2013, 3, 1, hour), 7 - hour) for hour in range(3)]


@pytest.mark.parametrize(
    ("text", "signals"),
    [
        ("date,T,hours\n2024-01-01,5,8\n2024-01-02,6,7\n", {"T", "hours"}),
        ("created_at,T\n2024-01-01 10:00,5\n", {"T"}),
        ("T,t\n20,0\n21,1\n", {"T"}),
        ("time,x,y,z\n0,1,2,3\n", {"x", "y", "z"}),
        ("time,signal,noise\n0,1,2\n", {"signal", "noise"}),
        ("time,sleep_time,1,2\n0,400,5,6\n", {"sleep_time", "1", "2"}),
        ('"date","a"\n"1","2024-01-01",5\n"2","2024-01-02",6\n', {"a"}),
        ("dob,time,a\n1970-01-01,0,1\n", {"a"}),
        ("Time,Parameter,Value\n00:00,RecordID,5\n47:37,HR,70\n", {"HR"}),
    ],
)
def test_signals_are_not_mistaken_for_other_roles(file, text, signals):
    assert set(read(file(text))["signal"]) == signals


def test_options_name_columns_and_choose_signals(file):
    path = file("cow,what,when,amount\n1,milk,0,20\n1,feed,0,3\n2,milk,1,25\n")
    table = read(path, subject="Cow", signal="what", time="when", value="amount", signals="milk")
    assert rows(table) == [("1", "milk", 0, 20), ("2", "milk", 1, 25)]


def test_a_label_column_that_separates_rows_is_not_ignored(file):
    assert set(read(file("cow,time,a,b\nx,0,1,2\ny,0,3,4\nx,1,1,2\n"))["subject"]) == {"x", "y"}
    with pytest.raises(ValueError, match=r"--subject cow.*--signal cow"):
        read(file("cow,time,value\nx,0,1\ny,0,3\nx,1,1\n"))


@pytest.mark.parametrize("missing", [{"a": [0, "err"], "B": -1}, ["a=0", "err", "-1"]])
def test_missing_codes(file, missing):
    table = read(file("time,a,b\n0,0.0,0\n1,ERR,-1\n2,5,6\n"), missing=missing)
    assert rows(table) == [("data", "a", 2, 5), ("data", "b", 0, 0), ("data", "b", 2, 6)]


@pytest.mark.parametrize(
    ("cells", "decimal", "values"),
    [
        (["1,234", "2,5"], None, [1.234, 2.5]),
        (["1,234", "2.5"], None, [1234, 2.5]),
        (["1.234", "1.234,5"], None, [1234, 1234.5]),
        (["1,234", "1,234,567"], None, [1234, 1234567]),
        (["1,234", "7"], ".", [1234, 7]),
        (["1,234", "7"], ",", [1.234, 7]),
        (["1.234", "2.000"], None, [1.234, 2]),
        (["1 234,5", "(3)", "4-", "1e12"], None, [1234.5, -3, -4, 1e12]),
    ],
)
def test_numbers(file, cells, decimal, values):
    text = "time;a\n" + "".join(f"{i};{cell}\n" for i, cell in enumerate(cells))
    assert read(file(text), decimal=decimal)["value"].tolist() == values


@pytest.mark.parametrize(
    ("text", "message", "n_rows"),
    [
        ("time,a\n0,1\n1,Error\n2,3\n", r"1 cell .*'Error'.*line 3", 2),
        ("time,a\nmin,bpm\n0,1\n1,2\n", "'min' on line 2", 2),
        ("id,time,a\nx,0,1\nx,1,2\nTotal,1,3\n", "totals", 2),
        ("id,time,a\nx,0,1\n,1,2\nx,2,2\n", "no label", 2),
        ("time,a,b\n0,1,\n1,2,NA\n", "'b', with no values", 2),
        ("time,a\n0,1\n0,2\n1,1\n1,2\n", "2 readings at a time", 4),
        ("time,signal,value\n0,hr,1\n1,HR,2\n", "differ only in spelling", 2),
        ("time,signal,value,unit\n0,g,5,mmol/L\n1,g,90,mg/dL\n", "several units", 2),
        ("time,signal,value,quality\n0,g,5,1\n", "left out the columns 'quality'", 1),
        ('time,signal,value\n0,"a,1\n1,b,2\n2,a",3\n', "stray quote", 1),
    ],
)
def test_what_is_lost_or_suspect_warns(file, text, message, n_rows):
    with pytest.warns(ReadWarning, match=message):
        table = read(file(text))
    assert len(table) == n_rows
    assert "Warning: " in table.attrs["report"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no rows"),
        ("time,a\n", {}, "no rows"),
        ("0,1\n1,2\n", {}, "column names"),
        ("a,b\n0,1\n", {}, "time=.*--time"),
        ("time,a\n0,x\n", {}, "no column holds numbers"),
        ("time,a\n0,NA\n", {}, "missing"),
        ("time,a\n0,1\n1,inf\n", {}, "line 3.*infinite"),
        ("time,a\n0,1\n1,2,5\n", {}, "line 3 has more cells"),
        ("time,a\n" + "0,1\n" * 400 + "1,2,5,6\n", {}, "line 402 has more cells"),
        ('time,a\n0,1\n1,"2\n', {}, "quotation"),
        ("time;a\n0;1,234\n1;7\n", {}, "decimal=.*--decimal"),
        ("time;a\n0;1.234\n1;7\n", {}, "decimal=.*--decimal"),
        ("time,пульс\n0,1\n".encode("cp1251"), {}, "encoding=.*--encoding"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "cut short"),
        (bytes(range(256)), {}, "not a table"),
        (CLEAN, {"time": "when"}, "no column .*--time when"),
        (CLEAN, {"signals": ["pulse"]}, "no signal 'pulse'"),
        (CLEAN, {"missing": {"pulse": 0}}, "no signal 'pulse'"),
        (CLEAN, {"timezone": "Mars"}, "--timezone"),
        (CLEAN, {"time_unit": "years"}, "--time-unit"),
        (CLEAN, {"encoding": "runes"}, "--encoding"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals_name_the_cause(file, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(file(content), **options)


@pytest.mark.parametrize("suffix", ["parquet", "xlsx"])
def test_damaged_typed_files(file, suffix):
    with pytest.raises(ValueError, match=f"a.{suffix}: cannot read"):
        read(file("time,a\n0,1\n", f"a.{suffix}"))


def test_named_encoding(file):
    assert read(file("time,пульс\n0,1\n".encode("cp1251")), encoding="cp1251")["signal"][0] == "пульс"


def test_limits(file, monkeypatch):
    path = file(gzip.compress(b"time,a\n" + b"0,1\n" * 1000))
    monkeypatch.setattr(cells, "MAX_CELLS", 1000)
    with pytest.raises(ValueError, match="1,000 cells"):
        read(path)
    monkeypatch.setattr(paths, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="1,000 bytes"):
        read(path)


def test_queries_keep_every_row_in_order(file):
    table = read_queries(file("id,signal,time,value\n3,a,5,\n1,b,0,\n1,b,0,\n"), signals="a", missing=0)
    assert table.to_dict("list") == {"subject": ["3", "1", "1"], "signal": ["a", "b", "b"], "time": [5, 0, 0]}
    only_times = read_queries(file("time\n2024-01-02 10:00\n2024-01-01 09:00\n"), time="Stamp", subject="cow")
    assert only_times.to_dict("list") == {"time": [pd.Timestamp(2024, 1, 2, 10), pd.Timestamp(2024, 1, 1, 9)]}
    with pytest.warns(ReadWarning, match="'cow'.*--subject"):
        read_queries(file("cow,time\nx,1\n"))
    with pytest.raises(ValueError, match="'soon' on line 3"):
        read_queries(file("id,time\na,1\na,soon\na,2\n"))


def test_reading_does_not_import_jax():
    code = "import sys, idlfm_jax; idlfm_jax.read; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
