"""A choice of roles is judged by its result: mixed signals, subjects of one row, and times in 1970."""

import numpy as np
import pandas as pd
import pytest
from test_read import rows
from test_read_devices import quietly

from idlfm_jax.reader import ReadWarning, read

pytestmark = pytest.mark.filterwarnings("error")

TIMES = pd.date_range("2024-05-01", periods=60, freq="5min")
EPOCHS = TIMES.as_unit("s").asi8


@pytest.fixture
def saved(tmp_path):
    def save(columns):
        pd.DataFrame(columns).to_csv(tmp_path / "data.csv", index=False)
        return tmp_path / "data.csv"

    return save


def labs(seed=0, together=True):
    """Three tests of six people, on five days."""
    who, day, test = np.indices((6, 5, 3)).reshape(3, -1)
    level, rng = np.array([140, 4, 13])[test], np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "who": [f"p{k}" for k in who],
            "visit": [f"v{k}" for k in 5 * who + day],
            "when": day + (0 if together else test / 4),
            "what": np.array(["Na", "K", "Hb"])[test],
            "code": 500 + test,
            "kind": np.array(["blood", "blood", "cells"])[test],
            "number": (level * np.exp(0.1 * rng.normal(size=len(who)))).round(1),
            "rating": rng.integers(1, 6, len(who)),
            "low": 0.8 * level,
        }
    )


def named(table, **names):
    return table[list(names)].rename(columns=names)


@pytest.mark.parametrize(
    "names",
    [
        dict(who="id", what="tutkimus", number="tulos"),
        dict(who="potilas", what="tutkimus", number="tulos"),
        dict(visit="ENCOUNTER", who="PAT", what="COMPONENT", number="ORD_NUM_VALUE", low="REFERENCE_LOW"),
        dict(who="id", code="variableid", number="value"),
        dict(who="id", kind="type", what="what", number="value"),
        dict(who="id", what="frage", rating="answer"),
        dict(visit="visit_id", who="child_id", what="what", number="result"),
    ],
    ids=["foreign", "no subject", "ranges", "codes", "finer", "one scale", "visits"],
)
@pytest.mark.parametrize("seed", range(2))
def test_a_long_table_with_unfamiliar_names_keeps_its_tests_apart(saved, names, seed):
    source = labs(seed)
    with pytest.warns(ReadWarning) as caught:
        table = read(saved(named(source, when="time", **names)))
    label, value = ("code" if "code" in names else "what"), ("rating" if "rating" in names else "number")
    assert rows(table) == rows(source[["who", label, "when", value]].astype({label: str}))
    assert any(f"took {names[label]!r} for the signals" in str(warning.message) for warning in caught)


def test_tests_that_never_share_a_time_are_told_by_name_or_else_warned_of(saved):
    source = labs(together=False)
    table = quietly(saved(named(source, who="id", when="time", what="lab_test", number="result_value")))
    assert set(table.signal) == {"Na", "K", "Hb"}
    with pytest.warns(ReadWarning, match="left out the columns 'kind_id'"):
        read(saved(named(source, who="id", when="time", code="kind_id", number="value")))


def test_several_numbers_beside_a_test_are_refused_with_remedies_that_work(saved):
    path = saved(named(labs(), who="id", when="time", what="tutkimus", number="tulos", low="ala"))
    with pytest.raises(ValueError, match=r"--signal tutkimus.*--value.*'tulos', 'ala'.*--signals"):
        read(path)
    assert set(quietly(path, signal="tutkimus", value="tulos").signal) == {"Na", "K", "Hb"}
    assert set(quietly(path, signals="tulos,ala").signal) == {"tulos", "ala"}


def test_a_trait_of_the_subjects_is_not_a_signal(saved):
    firm, year = np.divmod(np.arange(60), 10)
    traits = {"firm": np.array([*"abcdef"])[firm], "listed": np.where(firm < 3, "no", "yes"), "year": year}
    table = quietly(saved(traits | {"value": 10 * firm + year, "sales": 1}))
    assert (table.subject.nunique(), set(table.signal)) == (6, {"data", "sales"})


def test_replicates_and_flags_are_not_signals(saved):
    rng = np.random.default_rng(0)
    twice = {"id": "a", "time": np.arange(60) // 2, "eye": ["left", "right"] * 30}
    assert set(quietly(saved(twice | {"x": rng.random(60), "y": rng.random(60)})).signal) == {"x", "y"}
    flagged = {"time": np.arange(60), "value": np.arange(60), "flag": np.repeat(["L", "N", "H"], 20)}
    assert set(quietly(saved(flagged)).signal) == {"data"}


@pytest.mark.parametrize("name", ["id", "_id", "entry_id"])
def test_an_id_of_rows_is_passed_over_with_a_warning(saved, name):
    path = saved({name: [f"x{max(k, 1)}" for k in range(60)], "time": TIMES, "hr": 60})
    with pytest.warns(ReadWarning, match=f"did not take '{name}'"):
        assert set(read(path).subject) == {"data"}
    assert quietly(path, subject=name).subject.nunique() == 59


def test_subjects_with_one_time_each_warn(saved):
    with pytest.warns(ReadWarning, match="30 of 30 subjects have one time only"):
        read(saved({"patient": np.arange(30), "date": TIMES[:30], "a": 1, "b": 2}))


def test_a_column_per_visit_is_refused_or_warned_of(saved):
    visits = {"id": [*"abc"], "week 1": 1, "week 2": 2, "male": 0}
    with pytest.raises(ValueError, match="column per visit or time, 'week 1' to 'week 2'"):
        read(saved(visits))
    with pytest.warns(ReadWarning, match="one row. It seems to have a column per visit"):
        read(saved(visits | {"date": TIMES[:3]}))


def test_a_time_with_gaps_or_zeros_yields_to_a_whole_one(saved):
    for gap in 0, np.nan:
        planned = np.where(np.arange(60) % 5, EPOCHS - 60, gap)
        table = quietly(saved({"planned_time": planned, "sent_time": EPOCHS, "hr": 60}))
        assert table.time.tolist() == TIMES.tz_localize("UTC").tolist()


def test_times_in_1970_are_skipped_refused_or_warned_of(saved):
    with pytest.warns(ReadWarning, match="skipped 2 rows with a time in 1970"):
        assert len(read(saved({"time": np.where(np.arange(60) % 50, EPOCHS, 0), "hr": 60}))) == 58
    with pytest.raises(ValueError, match=r"12 rows with a time in 1970.*--time"):
        read(saved({"time": np.where(np.arange(60) % 5, EPOCHS, 0), "hr": 60}))
    with pytest.warns(ReadWarning, match="start of 1970.*--time-unit"):
        read(saved({"time": EPOCHS, "hr": 60}), time_unit="ms")
    with pytest.warns(ReadWarning, match="kept 1 time at the start of 1970"):
        assert len(read(saved({"date": ["1970-01-01", "2024-01-01", "2024-02-01"], "hr": 60}))) == 3
    assert len(read(saved({"date": ["1970-01-01", "1990-01-01", "2010-01-01"], "people": 1}))) == 3


@pytest.mark.parametrize("people", [["study"], ["P1", "P2"]])
def test_one_persons_unlike_tables_are_not_several_people(folder, people):
    tables = {"days": "time,steps,floors,kcal\n0,1,2,2000\n", "sports": "time,pulse,laps,kcal\n0,3,4,300\n"}
    tables["nights"] = "time,rem\n0,90\n"
    path = folder({f"{who}/{name}.csv": text for who in people for name, text in tables.items()})
    table = quietly(path)
    assert sorted(set(table.subject)) == people
    kcal = table[table.signal.str.startswith("kcal")]
    assert dict(zip(kcal.signal, kcal.value, strict=True)) == {"kcal (days)": 2000, "kcal (sports)": 300}


@pytest.mark.parametrize("other", ["time,hr\n0,3\n", "time,hr,eda,skin\n0,3,4,5\n"])
def test_people_with_different_devices_stay_apart_with_a_warning(folder, other):
    path = folder({"ann.csv": "time,hr,steps,kcal\n0,1,2,3\n", "bob.csv": other})
    with pytest.warns(ReadWarning, match="the subject is 'ann'.*one subject's tables.*--pattern"):
        assert set(read(path).subject) == {"ann", "bob"}
    assert {"hr (ann)", "hr (bob)"} < set(quietly(path, pattern="{subject}/{signal}").signal)


def test_a_table_below_a_summary_of_its_own_width_is_found(file):
    text = "Name,Sport,Date,Laps,Notes\nAnn,Run,2024-05-01,,\nTime,HR,Pace\n0,60,5\n1,61,5\n"
    assert set(read(file(text)).signal) == {"HR", "Pace"}


def test_a_no_break_space_does_not_split_a_signal(file):
    table = read(file("time,signal,value\n0,heart rate,60\n1,heart\N{NO-BREAK SPACE}rate,61\n"))
    assert set(table.signal) == {"heart rate"}
