"""Times in their many spellings."""

import pandas as pd
import pytest

from idlfm_jax.reader import ReadWarning, parse_times, read

pytestmark = pytest.mark.filterwarnings("error")

LONDON = "Europe/London"


def parse(texts, **options):
    return parse_times(pd.Series(texts), **options).tolist()


def stamps(*texts):
    return [pd.Timestamp(text) for text in texts]


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%m-%d-%y %I:%M%p",
        "%d.%m.%Y %H.%M.%S",
        "%d.%m.%y, %H:%M",
        "%d-%b-%Y %H:%M",
        "%a, %d %B %Y %H:%M",
        "%b %d, %Y %I:%M %p",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M",
    ],
)
def test_formats(form):
    times = pd.date_range("2016-04-11 00:30", periods=9, freq="6h")
    assert parse(times.strftime(form)) == list(times)


@pytest.mark.parametrize(
    ("texts", "options", "expected"),
    [
        (["0", "1.5", "-3"], {}, [0, 1.5, -3]),
        (["00:07", "47:37", "1:00:30", "-0:30", "2 days 01:00:00"], {}, [7, 2857, 60.5, -30, 2940]),
        (["1700000000"], {}, stamps("2023-11-14 22:13:20Z")),
        (["1700000000123"], {}, stamps("2023-11-14 22:13:20.123Z")),
        (["60"], {"time_unit": "s"}, stamps("1970-01-01 00:01Z")),
        (["1700000000"], {"time_unit": "number"}, [1.7e9]),
        (["45292.75"], {"time_unit": "excel"}, stamps("2024-01-01 18:00")),
        (["20240131"], {}, stamps("2024-01-31")),
        (["2024-01-31 24:00", "2024-02-02"], {}, stamps("2024-02-01", "2024-02-02")),
        (["01/02/2024"], {"dayfirst": True}, stamps("2024-02-01")),
        (["01/02/2024"], {"dayfirst": False}, stamps("2024-01-02")),
        (["2024-01-02"], {"dayfirst": True}, stamps("2024-01-02")),
        (["03/03/2024"], {}, stamps("2024-03-03")),
        (["2024-07-01 10:00:00.5+0100 [Europe/London]"], {}, stamps("2024-07-01 09:00:00.5Z")),
        (["2024-01-01 10:00 -0330"], {}, stamps("2024-01-01 13:30Z")),
        (
            ["2023-10-29T01:30+01:00", "2023-10-29T01:30Z"],
            {},
            stamps("2023-10-29 00:30Z", "2023-10-29 01:30Z"),
        ),
        (["2024-07-01 12:00", "2024-07-01 11:00Z"], {"timezone": LONDON}, stamps("2024-07-01 11:00Z") * 2),
    ],
)
def test_values(texts, options, expected):
    assert parse(texts, **options) == expected


def test_one_late_date_settles_the_order():
    times = parse([f"01/02/2024 {minute // 60}:{minute % 60:02}" for minute in range(1440)] + ["13/02/2024"])
    assert times[0] == pd.Timestamp("2024-02-01")


def test_index_and_a_single_offset_are_kept():
    parsed = parse_times(pd.Series(["2024-01-01T10:00+05:30"], index=[7]))
    assert parsed[7].isoformat() == "2024-01-01T10:00:00+05:30"


@pytest.mark.parametrize(
    ("texts", "options", "message"),
    [
        (["01/02/2024", "02/02/2024"], {}, "dayfirst=True / --dayfirst"),
        (["13/02/2024", "02/14/2024"], {}, "mix day first"),
        (["13/02/2024"], {"dayfirst": False}, "cannot be month first"),
        (["24/03/01", "24/03/02", "24/03/15"], {}, "may begin with the year"),
        (["2024-02-28", "2024-02-30"], {}, "2024-02-30"),
        (["2024-02-28", None], {}, "no readable time"),
        (["2024-01-01 10:00 EST"], {}, "no readable time"),
        (["2024-01-01 10:00", "2024-01-01 11:00Z"], {}, "timezone=.*--timezone"),
        (["2024-03-31 01:30"], {"timezone": LONDON}, "does not exist"),
        (["22:00", "23:00", "00:00", "01:00"], {}, "no date"),
    ],
)
def test_refusals(texts, options, message):
    with pytest.raises(ValueError, match=message):
        parse(texts, **options)


@pytest.mark.parametrize("step", [1, -1])
def test_the_repeated_hour_is_settled_by_row_order_within_each_subject(tmp_path, step):
    times = pd.date_range("2023-10-28 23:00Z", periods=8, freq="30min").tz_convert(LONDON)[::step]
    lines = [f"{who},{time:%Y-%m-%d %H:%M},1\n" for time in times for who in "ab"]
    (tmp_path / "a.csv").write_text("id,time,x\n" + "".join(lines))
    assert read(tmp_path, timezone=LONDON)["time"].tolist() == list(times.repeat(2))


def test_a_lone_time_in_the_repeated_hour_warns():
    with pytest.warns(ReadWarning, match="came twice"):
        assert parse(["2023-10-29 01:30"], timezone=LONDON) == stamps("2023-10-29 00:30Z")


def test_lost_am_and_pm_are_restored_from_row_order():
    times = pd.date_range("2016-04-13", periods=55, freq="h")
    damaged = [f"{time:%d-%m-%Y %I:%M} {'PM' if time.hour % 12 == 0 else 'AM'}" for time in times]
    with pytest.warns(ReadWarning, match="AM and PM were lost"):
        assert parse(damaged) == list(times)


@pytest.mark.parametrize("hours", [[12, 9, 10], [9, 12, 9, 12], [12, 11, 10, 9], [12, 1, 12, 13]])
def test_unsorted_rows_are_left_as_typed(hours):
    texts = [f"2024-01-01 {hour:02}:00" for hour in hours]
    assert parse(texts) == stamps(*texts)


@pytest.mark.parametrize(
    ("header", "cells", "options", "expected"),
    [
        ("Time,Date", "6:30 PM,13/04/2016", {}, "2016-04-13 18:30"),
        ("date,time", "2016-04-13 00:00:00,1899-12-30 18:30:00", {}, "2016-04-13 18:30"),
        ("date,time", "20160413,930", {}, "2016-04-13 09:30"),
        ("date,hour", "2016-04-13,18", {}, "2016-04-13 18:00"),
        ("Day,Month,Year,Hour,Minute", "13,4,2016,18,5", {}, "2016-04-13 18:05"),
        ("year,month,day", "2016,Apr,13", {}, "2016-04-13"),
        ("year,month", "2016,4", {}, "2016-04-01"),
        ("date,timestamp", "2016-04-13,2016-04-13 18:30", {}, "2016-04-13 18:30"),
        ("Date", "42473.75", {}, "2016-04-13 18:00"),
        ("J,M,T,S", "2016,4,13,18", {"time": "J,M,T,S"}, "2016-04-13 18:00"),
        ("day,time", "2,01:30", {}, 2970),
    ],
)
def test_time_spread_over_columns(tmp_path, header, cells, options, expected):
    (tmp_path / "a.csv").write_text(f"{header},x\n{cells},1\n")
    table = read(tmp_path, **options)
    assert table["time"].tolist() == [pd.Timestamp(expected) if isinstance(expected, str) else expected]
    assert table["signal"].tolist() == ["x"]
