"""Who, when and what: where a guess could go wrong in silence."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from test_read import rows
from test_read_devices import T, quietly

import idlfm_jax as idlfm
from idlfm_jax.cli import main
from idlfm_jax.reader import ReadWarning, read
from idlfm_jax.tables import foreign, support
from idlfm_jax.tables.panel import to_panel

pytestmark = pytest.mark.filterwarnings("error")


def labelled(name, labels, start=0):
    return f"{name},time,hr\n" + "".join(f"{x},{start + k},{60 + start + k}\n" for k, x in enumerate(labels))


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("watch_id", ["w1"] * 4),
        ("device_id", ["w1"] * 4),
        ("handset_id", ["iPhone 12", "iPhone 12", "Pixel 7", "Pixel 7"]),
        ("tag_id", [21, 22, 21, 22]),
        ("zone_id", [21, 22, 21, 22]),
        ("subject_id", [""] * 4),
    ],
)
def test_two_peoples_files_are_not_joined_on_a_doubtful_column(folder, name, labels):
    table = quietly(folder({"P1.csv": labelled(name, labels), "P2.csv": labelled(name, labels, 10)}))
    assert table.groupby("subject").value.min().to_dict() == {"P1": 60, "P2": 70}
    assert set(table.signal) == {"hr"}


def test_an_unusual_id_is_taken_with_a_warning_unless_it_tells_rows_apart(folder):
    path = folder({"spring.csv": labelled("cow_id", "aabb"), "autumn.csv": labelled("cow_id", "abab", 10)})
    with pytest.warns(ReadWarning, match="took 'cow_id'.*--subject cow_id"):
        assert read(path).subject.value_counts().to_dict() == {"a": 4, "b": 4}
    assert len(read(path, subject="cow_id")) == 8
    proven = folder({"herd.csv": "cow_id,time,hr\na,0,1\nb,0,2\na,1,3\nb,1,4\n"}) / "herd.csv"
    assert read(proven).subject.tolist() == [*"abab"]
    with pytest.warns(ReadWarning, match="did not take 'session_id'"):
        assert set(read(folder({"ann.csv": labelled("session_id", [1, 1, 2, 2])}) / "ann.csv").subject) == {
            "ann"
        }


@pytest.mark.parametrize(("name", "labels"), [("child_id", "abab"), ("device_id", "aaaa")])
def test_files_that_continue_each_other_are_joined(folder, name, labels):
    path = folder({"wave1.csv": labelled(name, labels), "wave2.csv": labelled(name, labels, 10)})
    assert quietly(path).subject.tolist() == [*labels, *labels]


def test_a_kind_of_row_is_never_the_subject(file):
    text = "time,activity_type,steps,kcal\n" + "".join(f"{k // 2},{'ab'[k % 2]},1,2\n" for k in range(8))
    with pytest.warns(ReadWarning):
        assert set(read(file(text)).subject) == {"data"}


def test_a_pattern_outranks_a_column_or_says_why_not(folder):
    path = folder({"ann.csv": labelled("user", "xx"), "bob.csv": labelled("id", "xx")})
    assert read(path, pattern="{subject}").subject.tolist() == ["ann", "ann", "bob", "bob"]
    with pytest.warns(ReadWarning, match="holds several subjects"):
        assert set(read(folder({"all.csv": labelled("patient", "pq")}), pattern="{subject}").subject) > {
            *"pq"
        }


def test_a_pattern_tells_apart_columns_of_one_name(folder):
    path = folder({"ann_wrist.csv": "time,x\n0,1\n", "ann_hip.csv": "time,x\n0,2\n"})
    table = quietly(path, pattern="{subject}_{signal}")
    assert rows(table) == [("ann", "x (hip)", 0, 2), ("ann", "x (wrist)", 0, 1)]


@pytest.mark.parametrize("options", [{"timezone": "UTC"}, {"time_unit": "s"}])
def test_an_option_that_cannot_apply_says_so(file, options):
    with pytest.warns(ReadWarning, match="has no effect"):
        read(file("time,a\n10:30,1\n"), **options)


@pytest.mark.parametrize(
    ("header", "cells", "expected"),
    [
        ("synced_at,measured_at", "2024-03-09 08:00,2024-03-01 07:00", "2024-03-01 07:00"),
        ("upload_time,sample_time", "2024-03-09 08:00,1709276400", "2024-03-01 07:00Z"),
        ("last_sync,date", "2024-03-09 08:00,2024-03-01", "2024-03-01"),
        ("received,date,ActivityHour", "2024-03-09 08:00,2024-03-01,7:00 AM", None),
        ("day,went_to_bed", "2024-03-01,2024-02-29 23:10", "2024-03-01"),
        ("date,measured_at", "2024-03-01,2024-03-01 07:00", "2024-03-01 07:00"),
    ],
)
def test_the_time_of_measurement_wins_and_the_rival_is_named(file, header, cells, expected):
    text = f"{header},x\n{cells},1\n" + ("" if expected else f"{cells.replace('7:00', '8:00')},2\n")
    table = read(file(text))
    assert (table.time[0], set(table.signal)) == (T(expected or "2024-03-01 07:00"), {"x"})
    assert re.search("for the time, and not .* --time", table.attrs["report"])


def test_a_time_that_is_fixed_for_each_subject_is_not_a_readings(file):
    lines = (f"p{k % 2},2024-01-0{k % 2 + 1} 10:30,2024-03-0{k + 1},{k}\n" for k in range(4))
    assert read(file("patient,admitted,drawn,crp\n" + "".join(lines))).time.dt.day.tolist() == [1, 2, 3, 4]


def test_times_that_are_equally_likely_warn(file):
    with pytest.warns(ReadWarning, match="took 'ordered' for the time.*--time drawn"):
        read(file("ordered,drawn,x\n2024-03-01 07:00,2024-03-01 09:00,1\n"))


def test_codes_counters_versions_and_offsets_are_no_signals_unless_asked_for(file):
    others = "Zeile,error_code,app_version,utc_offset,timezoneOffsetInMs,record_number,activity_type"
    lines = (f"{k + 1},3,2.1,60,0,{7 * k},2,{5 * k},{k},4,7.5\n" for k in range(12))
    path = file(f"{others},time,steps,uv_index,sleep_offset\n" + "".join(lines))
    assert set(read(path).signal) == {"steps", "uv_index", "sleep_offset"}
    assert set(read(path, signals=["activity_type", "Zeile"]).signal) == {"activity_type", "Zeile"}


def calories(times, value):
    return "id,time,kcal\n" + "".join(f"a,{time},{value}\n" for time in times)


def test_one_name_at_two_resolutions_is_two_signals(folder):
    hours = pd.date_range("2024-03-01", periods=72, freq="h")
    path = folder({"daily.csv": calories(hours[::24], 2000), "hourly.csv": calories(hours, 80)})
    with pytest.warns(ReadWarning, match="not the same in all files"):
        assert read(path).groupby("signal").value.mean().to_dict() == {"kcal (1 d)": 2000, "kcal (1 h)": 80}
    assert [len(quietly(path, signals=name)) for name in ("kcal (1 d)", "kcal")] == [3, 75]
    for other in calories(hours[::24], 80), calories(hours[::24] + pd.Timedelta(days=9), 70):
        assert set(read(folder({"daily.csv": other})).signal) == {"kcal"}


TABLE = "Line,Stamp,hr\n" + "".join(f"{k + 1},2024-03-01 07:0{k},6{k}\n" for k in range(4))
SUMMARY = "Interval,Start Date,Start Time,Duration\n" + "REST,2024-03-01,22:00,480\n" * 2


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("Device,Start time,Serial,Rate\nwatch,2024-03-01 07:00,17,1\n" + TABLE, None),
        ("".join(f"Setting {chr(65 + k % 26)},{k}\n" for k in range(400)) + "\n" + TABLE, None),
        (SUMMARY + "\n" + TABLE, "several tables.*'Interval'"),
        (TABLE + "\nSleep\n" + SUMMARY, "several tables.*'Interval'"),
        (TABLE.replace("\n3,", "\nLine,Stamp,hr\n3,"), "come again on line 4"),
    ],
    ids=["metadata", "long metadata", "table above", "table below", "header again"],
)
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_the_table_is_found_among_others(file, text, warning, suffix):
    path = file(text, f"a.{suffix}")
    if suffix == "xlsx":
        pd.DataFrame([dict(enumerate(line.split(","))) for line in text.splitlines()]).to_excel(
            path, header=False, index=False
        )
    table = quietly(path)
    assert rows(table) == [("a", "hr", T(f"2024-03-01 07:0{k}"), 60 + k) for k in range(4)]
    assert re.search(f"Warning: .*{warning}", table.attrs["report"]) if warning else len(read(path)) == 4


def test_a_row_without_numbers_does_not_begin_a_table(file):
    with pytest.warns(ReadWarning, match="1 row with no readable time"):
        assert len(read(file("time,hr\n0,1\n\npaused,resumed later\n1,2\n2,3\n3,4\n"))) == 4


def test_blank_ids_settings_and_repeated_names_do_not_block_a_file(file):
    text = "id,time,a,b,b,a\n" + ",0,1,1,1,1\n" * 5 + "x,alarm on,,,,\n" * 5 + "x,1,2,3,3,4\n"
    with pytest.warns(ReadWarning) as caught:
        assert rows(read(file(text))) == [("x", "a", 1, 2), ("x", "a (2)", 1, 4), ("x", "b", 1, 3)]
    assert len(caught) == 4


def bounds(table, stated=None):
    panel = to_panel(table)
    return support.learn(panel, stated, None, foreign.limits_of(table)).bounds[:, 0]


def test_marked_limits_become_bounds_while_the_readings_end_there(file):
    table = read(file("time;crp\n0;<0,5\n1;7,25\n2;> 400\n3;12\n"))
    assert table.value.tolist() == [0.5, 7.25, 400, 12]
    assert bounds(table).tolist() == [0.5, 400]
    assert np.isinf([bounds(table.assign(value=table.value / 10)), bounds(table, {})]).all()
    assert read(file("time,a\n0,<=5\n1,7\n2,Low\n"), missing=["<=5", "low"]).value.tolist() == [7]


def test_limits_that_are_unstated_or_passed_warn(file):
    with pytest.warns(ReadWarning, match="what High stands for"):
        assert read(file("time,a\n0,1\n1,High\n2,3\n")).value.tolist() == [1, 3, 3]
    with pytest.warns(ReadWarning, match="takes those as exact"):
        assert "limits" not in read(file("time,a\n0,<5\n1,3\n")).attrs


@pytest.mark.slow
def test_a_fit_takes_the_readers_limits(file):
    cells = ["<2", *np.round(5 + np.sin(np.arange(39)), 3)]
    table = read(file("time,a\n" + "".join(f"{k},{cell}\n" for k, cell in enumerate(cells))))
    assert idlfm.fit(table).bounds == {"a": (2, np.inf)}


def test_a_folders_unrelated_files_are_skipped_and_listed(folder):
    unrelated = {
        "people.csv": "id,dob,height\nann,1980-01-01,170\n",
        "notes.txt": "Worn on the left wrist, mostly.\nOff for swimming, showers, and once, sadly, lost.\n",
        "minutes.csv": "time," + ",".join(f"s{k:02}" for k in range(60)) + "\n0" + ",1" * 60 + "\n",
        "lists.csv": 'start,value\n2024-03-01 07:00,"[1,2]"\n',
    }
    path = folder(
        unrelated | {"settings.json": '{"rate": 1}', "layout.xml": "<", "ann.csv": "time,hr\n0,60\n"}
    )
    with pytest.warns(ReadWarning) as caught:
        table = read(path)
    assert rows(table) == [("ann", "hr", 0, 60)]
    assert all(f"{name}: skipped" in table.attrs["report"] for name in ("settings.json", "layout.xml"))
    assert sorted(re.search(r"(\w+\.\w+): skipped", str(w.message))[1] for w in caught) == sorted(unrelated)
    for name, words in {
        "people.csv": "no time",
        "minutes.csv": "column per minute",
        "lists.csv": "lists",
    }.items():
        with pytest.raises(ValueError, match=words):
            read(path / name)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.xls", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(99), "old Excel"),
        ("a.xlsx", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(99), "password"),
        ("a.ods", b"PK\x03\x04", "OpenDocument"),
        ("a.mat", b"MATLAB 5.0 MAT-file", "MATLAB"),
        ("a.csv", b"<!DOCTYPE html><html>", "web page"),
        ("a.json", b'[{"time": 0, "hr": 1}]', "JSON"),
        ("a.xml", b"<gpx/>", "XML"),
    ],
)
def test_a_format_that_is_not_read_is_named(file, name, content, words):
    with pytest.raises(ValueError, match=words):
        read(file(content, name))


@pytest.mark.parametrize("word", ["心率", "心", "时间x", "ID号", "步数(步)"])
def test_chinese_is_refused_until_its_code_page_is_named(file, word):
    path = file(f"time,{word}\n0,1\n".encode("gbk"))
    with pytest.raises(ValueError, match="gbk"):
        read(path)
    assert read(path, encoding="gbk").signal[0] == word


@pytest.mark.parametrize("word", ["Größe", "GRÖßE", "pressão", "SITUAÇÃO", "créée", "µg/m³", "T (°C)", "«é»"])
def test_western_accents_need_no_code_page(file, word):
    assert read(file(f"time,{word}\n0,1\n".encode("cp1252"))).signal[0] == word


def test_spreadsheet_day_numbers_are_hinted_at_or_joined_to_their_clock(file):
    with pytest.warns(ReadWarning, match="--time-unit excel"):
        read(path := file("time,a\n45292.5,1\n"))
    assert read(path, time_unit="number").time[0] == 45292.5
    for clock in "18:00", "0.75":
        assert read(file(f"Date,Time,a\n45292,{clock},1\n"), time="Date,Time").time[0] == T(
            "2024-01-01 18:00"
        )


def test_a_code_for_missing_matches_single_precision(tmp_path):
    pd.DataFrame({"time": [0, 1], "a": np.float32([-99.9, 2])}).to_parquet(path := tmp_path / "a.parquet")
    with pytest.warns(ReadWarning, match="a=-99.9"):
        read(path)
    assert read(path, missing=-99.9).value.tolist() == [2]


@pytest.mark.parametrize(
    "text",
    [
        "time,a\n0,1\n1,-inf\n",
        "time,a\n0,1\n1,2\n2,err = 7\n",
        "time,a\n0,1\n1,2\n2,-999\n",
        "time,a\n0,1\n1,2\n2,High\n",
        "time,a\n45292.5,1\n",
        "cow,time,value\nx,0,1\ny,0,3\nx,1,1\n",
        labelled("cow id", "aabb"),
        labelled("tag_id", [1, 1, 2, 2]),
        "ordered,drawn,x\n2024-03-01 07:00,2024-03-01 09:00,1\n",
    ],
)
def test_the_remedy_that_inspect_names_works(file, capsys, text):
    line = ["inspect", str(file(text))]
    main(line)
    complaint = re.search("(Warning|error): .*", "".join(capsys.readouterr()))[0]
    flag = re.search(r" / (--[\w-]+[ =](?:'.*?'|[^\s,]*[^\s,.]))", complaint)[1]
    assert main([*line, *shlex.split(flag)]) == 0
    out, err = capsys.readouterr()
    assert ("Warning" in out, "first reading" in out, err) == (False, True, "")
