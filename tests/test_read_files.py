"""Several files: labels from their names, and one clock for all."""

import pandas as pd
import pytest

from idlfm_jax.reader import ReadWarning, read

pytestmark = pytest.mark.filterwarnings("error")


# Each entry is "file name, name of its value column, expected subject, expected signal".
NAMINGS = [
    ["heart value study heart", "stress value study stress"],
    ["no2 value study no2", "pm25 value study pm25", "o3 value study o3"],
    ["ann hr ann hr", "bob hr bob hr"],
    ["007 hr 007 hr", "132539 hr 132539 hr"],
    ["A01 hr A01 hr", "B01 hr B01 hr"],
    ["subject_1 hr subject_1 hr", "subject_2 hr subject_2 hr"],
    ["P01 value P01 value", "P02 value P02 value"],
    ["LabGlucose2307 value 2307 LabGlucose", "Labsleep2307 hr 2307 hr"],
    ["hr_P1 value P1 hr", "hr_P2 value P2 hr", "eda_P1 value P1 eda"],
    ["hr01 value 01 hr", "eda01 value 01 eda"],
    ["ann_hr hr ann hr", "ann_eda eda ann eda"],
    ["ann_hr hr ann hr", "bob_hr hr bob hr", "ann_eda eda ann eda"],
    ["ann/hr value ann hr", "ann/eda value ann eda", "bob/hr value bob hr"],
    ["hr/ann hr ann hr", "hr/bob hr bob hr", "eda/ann eda ann eda", "eda/bob eda bob eda"],
    ["hr/P1 value P1 hr", "eda/P1 value P1 eda", "hr/P2 value P2 hr"],
    ["ann_2024-01-01 hr ann hr", "ann_2024-01-02 hr ann hr"],
    ["P1_part1 hr P1 hr", "P1_part2 hr P1 hr", "P2_part1 hr P2 hr"],
]


@pytest.mark.parametrize("naming", NAMINGS, ids=lambda naming: naming[0])
def test_labels_from_file_names(folder, naming):
    entries = [entry.split() for entry in naming]
    files = {f"{e[0]}.csv": f"time,{e[1]}\n2024-01-0{i + 1},{i}\n" for i, e in enumerate(entries)}
    table = read(folder(files)).sort_values("value")
    assert table[["subject", "signal"]].to_numpy().tolist() == [entry[2:] for entry in entries]


def test_names_with_two_meanings_need_a_pattern(folder):
    path = folder({f"{who}_{what}.csv": "time,value\n0,1\n" for who in ("ann", "bob") for what in ("a", "b")})
    with pytest.raises(ValueError, match=r"pattern=.*--pattern"):
        read(path)
    table = read(path, pattern="{subject}_{signal}")
    assert (table["subject"] + table["signal"]).tolist() == ["anna", "annb", "boba", "bobb"]
    with pytest.raises(ValueError, match="does not fit"):
        read(path, pattern="{subject}-*")


def test_a_file_without_subjects_joins_the_only_one(folder):
    path = folder({"a.csv": "id,time,a\nann,0,1\n", "b.csv": "time,b\n0,2\n"})
    assert read(path)["subject"].tolist() == ["ann", "ann"]
    with pytest.raises(ValueError, match="whose readings"):
        read(folder({"a.csv": "id,time,a\nann,0,1\nbob,0,1\n"}))


def test_folders_lists_and_repeated_paths(folder):
    path = folder(
        {"a.csv": "t,a\n0,1\n", "b.TSV": "t\tb\n0\t2\n", "README.txt": "Hi", "._a.csv": "", "p.png": ""}
    )
    table = read(path)
    assert table["value"].tolist() == [1, 2]
    assert "p.png" in table.attrs["report"]
    assert read([path / "a.csv", str(path / "b.TSV")], path / "a.csv").equals(table)
    with pytest.raises(FileNotFoundError, match=r"c\.csv"):
        read(path / "c.csv")


def test_day_order_is_borrowed_only_from_like_files_nearby_in_time(folder):
    unsure = {"a.csv": "time,a\n4/12/2016 7:00 AM,1\n"}
    table = read(
        folder(unsure | {"b.csv": "time,b\n4/13/2016 7:00 AM,1\n", "c.csv": "time,c\n13-04-2016,1\n"})
    )
    assert table["time"][0] == pd.Timestamp("2016-04-12 07:00")
    for other in "4/13/2016 19:00", "12/13/2016 7:00 AM":
        with pytest.raises(ValueError, match=r"a\.csv.*--dayfirst"):
            read(folder({"b.csv": f"time,b\n{other},1\n"}))


def test_overlapping_exports(folder):
    path = folder({"a.csv": "id,time,x\np,0,1\np,1,2\n", "b.csv": "id,time,x\np,1,2\np,2,3\n"})
    assert read(path)["value"].tolist() == [1, 2, 3]
    more = "".join(f"p,{time},0\n" for time in range(2, 9))
    with pytest.warns(ReadWarning, match="disagree on 1 reading"):
        assert len(read(folder({"c.csv": "id,time,x\n" + more}))) == 10


def test_clocks_must_agree(folder):
    path = folder({"a.csv": "time,a\n2023-11-14 23:13:20,1\n", "b.csv": "time,b\n1700000000,1\n"})
    with pytest.raises(ValueError, match=r"different clocks.*--timezone"):
        read(path)
    assert read(path, timezone="Europe/Zurich")["time"].nunique() == 1
    with pytest.raises(ValueError, match="has numbers"):
        read(folder({"b.csv": "time,b\n5,1\n"}))
    with pytest.warns(ReadWarning, match="same unit"):
        read(folder({"a.csv": "time_s,a\n300,1\n"}))


def test_an_id_that_lost_its_zeros_warns(folder):
    with pytest.warns(ReadWarning, match="'007' and '7'"):
        read(folder({"a.csv": "id,time,a\n007,0,1\n", "b.csv": "id,time,b\n7,0,1\n"}))


def test_a_name_that_an_ascii_locale_could_not_decode_is_a_label(folder):
    name = "zoé".encode().decode("ascii", "surrogateescape")
    path = folder({f"{name}/a.csv": "time,a\n0,1\n", f"{name}/b.csv": "time,b\n0,1\n"})
    assert set(read(path).subject) == {"zoé"}
