"""Windows' ends and stated errors, from files to the fit."""

import pandas as pd
import pytest

import idlfm_jax as idlfm
from idlfm_jax.cli import main

RECORD = '<Record type="HKQuantityTypeIdentifier{}" value="{}" startDate="{day} {}Z" endDate="{day} {}Z"/>'
APPLE = "<HealthData>{}{}</HealthData>".format(
    RECORD.format("StepCount", 80, "08:00:00", "08:10:00", day="2024-05-13"),
    RECORD.format("HeartRate", 61, "08:03:00", "08:03:00", day="2024-05-13"),
)


def test_apple_healths_ends_are_kept_only_if_asked_for(file):
    plain, table = (idlfm.read(file(APPLE, "export.xml"), end=end) for end in (None, True))
    assert list(plain) == ["subject", "signal", "time", "value"] and plain.equals(table[list(plain)])
    assert "'endDate' seems to say when readings end" in plain.attrs["report"]
    assert (table.end - table.time).dt.seconds.tolist() == [600, 0]


@pytest.mark.parametrize(
    ("text", "options", "length"),
    [
        ("time,end,steps\n0.1,0.3,5\n1,,6", {"end": True}, 0.3 - 0.1),
        (
            "Start,Until,steps\n13/04/2024 23:00,14/04/2024 01:00,5\n15/04/2024 00:00,,6",
            {"end": "until"},
            "2h",
        ),
        (
            "Date,Time,To,steps\n2024-04-13,08:00,08:30,5\n2024-04-13,09:00,09:30,",
            {"end": "Date,To"},
            "30min",
        ),
        (
            "start_time,end_time,steps\n2024-03-31 00:00,2024-03-31 03:00,5",
            {"end": True, "timezone": "Europe/London"},
            "2h",
        ),
    ],
    ids=["numbers", "named", "two columns", "summer time"],
)
def test_an_end_is_read_as_the_time_is(file, text, options, length):
    table = idlfm.read(file(text), **options)
    assert set(table.signal) == {"steps"} and table.end[1:].isna().all()
    assert table.end[0] - table.time[0] == (pd.Timedelta(length) if isinstance(length, str) else length)


def test_files_with_and_without_ends_and_errors_merge(folder):
    points, windows = "id,time,hr,se\na,1,60,2\na,2,61,\n", "id,time,end,steps\na,0,4,9\na,0,8,9\n"
    path = folder({"hr.csv": points, "steps.csv": windows, "copy.csv": windows})
    table = idlfm.read(path, end=True, sd="se").sort_values(["signal", "time", "end"])
    assert table[["end", "se"]].fillna(-1).to_numpy().tolist() == [[-1, 2], [-1, -1], [4, -1], [8, -1]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,end,y\n1,2,5\n3,2,6", {"end": True}, "line 3, '2' in 'end' lies before the row's time"),
        ("time,end,y\n1,2,5\n3,soon,6", {"end": True}, "line 3, 'soon' in 'end' is no readable time"),
        ("time,end,y\n1,2024-01-01,5", {"end": True}, "not the same kind of time"),
        ("time,y\n1,5", {"end": "stop"}, "no column for end='stop'"),
        ("time,y,se\n1,5,-1", {"sd": "se"}, "line 2, '-1' in 'se' is no standard deviation"),
        ("time,y,z,se\n1,5,6,1", {"sd": "se"}, "could be the error of any of 'y', 'z'"),
    ],
)
def test_a_bad_end_or_error_is_named(file, text, options, message):
    with pytest.raises(ValueError, match=message):
        idlfm.read(file(text), **options)


@pytest.mark.parametrize("command", ["interpolate", "complete"])
def test_the_flags_reach_the_fit(file, monkeypatch, capsys, command):
    def fit(table, windows, circular, periods, sd, **_):
        assert (windows, circular, periods, sd) == ({"Steps": "total"}, {"wind": 360}, ["24", "168"], "se")
        assert table[["end", "se"]].fillna(0).to_numpy().tolist() == [[2, 0], [0, 5]]
        raise ValueError("Reached.")

    monkeypatch.setattr(idlfm, "fit", fit)
    line = [command, str(file("signal,time,end,value,se\nSteps,0,2,9,\nwind,1,,350,5\n")), "--no-cache"]
    flags = "--windows steps=total --circular wind=360 --periods 24,168 --sd se"
    for given, message in (flags, "Reached."), ("--windows steps=sum", "takes SIGNAL=mean|total|running"):
        assert main([*line, *given.split()]) == 2
        assert message in capsys.readouterr().err
