"""Clinical databases, study platforms, and devices whose tables need a layout to be read rightly."""

import json
import zipfile

import pandas as pd
import pyreadstat
import pytest
from test_read import rows
from test_read_devices import EXPORTS, T, dexcom, quietly

from idlfm_jax.reader import ReadWarning, read
from idlfm_jax.reader.layouts import LAYOUTS

pytestmark = pytest.mark.filterwarnings("error")

CYCLE = "Cycle start time,Cycle timezone,"
NIGHT = "2023-02-01 23:00:00,UTC+01:00,"
TAKEOUT = "ann/Takeout/Fitbit/Global Export Data/"
POLAR = "Name,Sport,Date,Start time,\nAnn,RUN,{},07:30:00,\nSample rate,Time,HR (bpm),\n1,00:00:02,{},\n"
LAYOUT_CASES = {
    "OMOP": (
        {
            "m.csv": "person_id,measurement_concept_id,measurement_date,measurement_datetime,"
            "measurement_time,value_as_number,range_low,measurement_source_value,value_source_value\n"
            "1,301,2023-02-01,2023-02-01 09:15:00,09:15:00,7.5,4,GLU,7.5\n"
            "1,302,2023-02-02,,10:30:00,,4,CRP,<5\n1,302,2023-02-03,,,8,4,CRP,8\n1,0,2023-02-03,,,2,4,LOCAL,2\n"
        },
        [
            ("1", "301", T("2023-02-01 09:15"), 7.5),
            ("1", "302", T("2023-02-02 10:30"), 5),
            ("1", "302", T("2023-02-03"), 8),
            ("1", "LOCAL", T("2023-02-03"), 2),
        ],
    ),
    "CDISC SDTM": (
        {
            "vs.csv": "SUBJID,USUBJID,VSSEQ,VSTESTCD,VSORRES,VSSTRESN,VSDTC,VSDY\n"
            "1,S-1,1,TEMP,98.6,37,2023-02-01T08:30,1\n1,S-1,2,PULSE,60,60,2023-02-02,2\n"
        },
        [("S-1", "PULSE", T("2023-02-02"), 60), ("S-1", "TEMP", T("2023-02-01 08:30"), 37)],
    ),
    "CDISC ADaM": (
        {
            "adlb.csv": "USUBJID,TRTSDT,ADY,ADT,ADTM,PARAM,PARAMCD,AVAL,CHG,DTYPE\n"
            "S-1,01FEB2023,2,02FEB2023,02FEB2023:08:30:00,Sodium,NA+,140,0,\n"
            "S-1,01FEB2023,3,03FEB2023,,Sodium,NA+,141,1,\nS-1,01FEB2023,9,09FEB2023,,Sodium,NA+,141,1,LOCF\n"
        },
        [("S-1", "NA+", T("2023-02-02 08:30"), 140), ("S-1", "NA+", T("2023-02-03"), 141)],
    ),
    "Synthea": (
        {
            "o.csv": "DATE,PATIENT,ENCOUNTER,CODE,DESCRIPTION,VALUE,TYPE\n"
            "2023-02-01,p,e,1-1,Pulse,60,numeric\n"
            "2023-02-01,p,e,2-2,Height,170,numeric\n2023-02-01,p,e,3-3,Smoking,Never,text\n"
        },
        [("p", "Height", T("2023-02-01"), 170), ("p", "Pulse", T("2023-02-01"), 60)],
    ),
    "eICU": (
        {
            "lab.csv": "labid,patientunitstayid,labresultoffset,labname,labresult,labresultrevisedoffset\n"
            "81,5,-30,pH,7.4,12\n",
            "vitals.csv": "vitalperiodicid,patientunitstayid,observationoffset,sao2\n93,5,10,97\n",
        },
        [("5", "pH", -30, 7.4), ("5", "sao2", 10, 97)],
    ),
    "MEDS": (
        {"0.csv": "subject_id,time,code,numeric_value\n1,,SEX,\n1,1950-01-02,BIRTH,\n1,2023-02-01,HR,60\n"},
        [("1", "HR", T("2023-02-01"), 60)],
    ),
    "REDCap": (
        {
            "s.csv": "kid,redcap_event_name,consent_date,seen_date,sbp,vitals_complete\n"
            "a,first_arm_1,2023-01-20,2023-02-01,120,2\na,last_arm_1,,2023-03-01,118,2\n"
        },
        [("a", "sbp", T("2023-02-01"), 120), ("a", "sbp", T("2023-03-01"), 118)],
    ),
    "m-Path": (
        {
            "m.csv": "connectionId;sentBeepId;timeStampScheduled;timeStampSent;timeStampStart;deltaUTC;calm\n"
            "71;4;0;1675245600;1675245660;0;55\n71;5;1675256400;1675256400;0;1;60\n"
        },
        [("71", "calm", T("2023-02-01 10:01"), 55), ("71", "calm", T("2023-02-01 13:00"), 60)],
    ),
    "Nightscout": (
        {
            "ann/entries.csv": "_id,date,dateString,sgv,noise\nb7,2023-02-01 10:00:00,Wed Feb 01,110,1\n",
            "bob/entries.json": '[{"_id": "c8", "date": 1675245600000, "dateString": "", "sgv": 95}]',
        },
        [("ann", "sgv", T("2023-02-01 10:00Z"), 110), ("bob", "sgv", T("2023-02-01 10:00Z"), 95)],
    ),
    "Whoop": (
        {
            "ann/physiological_cycles.csv": f"{CYCLE}Max HR,Sleep onset,REM\n{NIGHT}150,{NIGHT[:20]}90\n",
            "ann/sleeps.csv": f"{CYCLE}Sleep onset,REM\n{NIGHT}{NIGHT[:20]}90\n",
            "ann/workouts.csv": f"{CYCLE}Workout start time,Max HR\n{NIGHT[:20]}UTCZ,2023-02-02 09:00,140\n",
            "ann/journal_entries.csv": f"{CYCLE}Question text,Notes\n{NIGHT}Tea?,\n",
        },
        [
            ("ann", "Max HR", T("2023-02-01 22:00Z"), 150),
            ("ann", "Max HR (Workout)", T("2023-02-02 09:00Z"), 140),
            ("ann", "REM", T("2023-02-01 22:00Z"), 90),
        ],
    ),
    "Fitbit JSON, weight": (
        {
            f"{TAKEOUT}weight-2022-12-20.json": json.dumps(
                [{"logId": 1675235400000, "weight": 150.5, "date": "02/01/23", "time": "07:10:00"}]
            ),
            f"{TAKEOUT}steps-2022-12-10.json": '[{"dateTime": "01/02/23 08:00:00", "value": "9"}]',
            f"{TAKEOUT}steps-2023-01-09.json": '[{"dateTime": "01/09/23 08:00:00", "value": "4"}]',
        },
        [
            ("ann", "steps", T("2023-01-02 08:00"), 9),
            ("ann", "steps", T("2023-01-09 08:00"), 4),
            ("ann", "weight", T("2023-02-01 07:10"), 150.5),
        ],
    ),
    "LibreView, in any language": (
        {
            "ann.csv": "Apparaat,Serienummer,Tijdstempel,Gegevenstype,Glucose,Niet-numeriek voedsel"
            + "".join(f",{name}" for name in "abcdefgh")
            + "\nFreeStyle LibreLink,4401,13-02-2023 10:00,0,5.5,1,,,,,,,,\n"
        },
        [("ann", "Glucose", T("2023-02-13 10:00"), 5.5)],
    ),
    "Polar Flow": (
        {
            "Ann_2023-02-01_07-30-00.CSV": POLAR.format("01-02-2023", 90),
            "Ann_2023-02-03_07-30-00.CSV": POLAR.format("2023-02-03", 95),
        },
        [
            ("Ann", "HR (bpm)", T("2023-02-01 07:30:02"), 90),
            ("Ann", "HR (bpm)", T("2023-02-03 07:30:02"), 95),
        ],
    ),
}
CASES = EXPORTS | LAYOUT_CASES


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("zipped", [False, True], ids=["folder", "zip"])
def test_a_layout_is_recognised_and_read(folder, name, zipped):
    files, expected = CASES[name]
    path = folder(files)
    if zipped:
        with zipfile.ZipFile(path := path.with_suffix(".zip"), "w", zipfile.ZIP_DEFLATED) as archive:
            for member, text in files.items():
                archive.writestr(member, text)
    table = quietly(path)
    assert rows(table) == expected
    assert f"read as {name}:" in table.attrs["report"]


def test_every_layout_is_tested_and_documented(pytestconfig):
    manual = (pytestconfig.rootpath / "docs/reading.md").read_text(encoding="utf-8")
    assert set(LAYOUTS) == {*CASES, "ActiGraph"}
    assert [name for name in LAYOUTS if f"| {name.split(',')[0]} |" not in manual] == []


@pytest.mark.parametrize("people", [["ann"], ["ann", "bob"]])
def test_a_takeouts_other_folders_are_the_same_persons(folder, people):
    files = {
        "Global Export Data/steps-2023-02-01.json": '[{"dateTime": "02/01/23 08:00:00", "value": "9"}]',
        "Sleep Score/score.csv": "timestamp,score,steps\n2023-02-01 07:00,80,3\n",
    }
    path = folder({f"{who}/Takeout/Fitbit/{name}": text for who in people for name, text in files.items()})
    table = quietly(path)
    assert (sorted(set(table.subject)), table.signal.nunique()) == (people, 3)


def test_options_outrank_a_layout(folder):
    path = folder(LAYOUT_CASES["CDISC SDTM"][0])
    assert rows(read(path, subject="SUBJID", time="VSDY", value="VSORRES"))[1] == ("1", "TEMP", 1, 98.6)
    assert set(read(path, signals="VSSTRESN").signal) == {"VSSTRESN"}
    assert read(path, signals="TEMP").value.tolist() == [37]


def test_no_other_column_stands_in_for_a_standards_empty_values(file):
    text = "person_id,measurement_concept_id,measurement_date,value_as_number,range_low\n1,3,2023-02-01,,4\n"
    with pytest.raises(ValueError, match="Every value"):
        read(file(text))


def test_low_and_high_are_limits_in_other_languages(file):
    table = quietly(file(dexcom("mg/dL", "Niedrig", 95, "Élevé")))
    assert table.value.tolist() == [40, 95, 400]


def test_a_zone_converts_instants_and_leaves_dates_and_local_clocks(folder):
    fitbit = '[{{"dateTime": "05/13/24 {}", "value": "5"}}]'.format
    samsung = "com.samsung.shealth.step_daily_trend,1,1\nsource_type,day_time,count\n"
    files = {
        "steps-2024-05-13.json": fitbit("04:00:00"),
        "sedentary_minutes-2024-05-13.json": fitbit("00:00:00"),
        "samsung.csv": samsung + "0,1715558400000,2\n-2,1715558400000,5\n",
        "mpath.csv": "connectionId,timeStampSent,calm\n1,1715558400,5\n",
    }
    for name in files:
        table = quietly(folder(files) / name, timezone="America/New_York")
        assert (table.time.tolist(), table.value.tolist()) == ([T("2024-05-13 00:00-04:00")], [5])


def apple(*records, head="", tail=""):
    line = '<Record type="HKQuantityTypeIdentifierStepCount" sourceName="{}" value="{}" startDate="{}"/>\n'
    body = "".join(
        line.format(source, k, f"2023-02-0{day} 10:00:00 +0100") for k, (source, day) in enumerate(records)
    )
    return f"{head}<HealthData>\n{body}{tail}</HealthData>"


def test_apple_healths_sources_are_kept_apart_only_where_they_overlap(file):
    records = [("Old watch", 1), ("Ann's Watch", 2), ("Ann's iPhone", 3), ("Ann's Watch", 4)]
    with pytest.warns(ReadWarning, match="overlap"):
        table = read(file(apple(*records), "export.xml"))
    assert table.signal.tolist() == ["StepCount", "StepCount", "StepCount (iPhone)", "StepCount"]


@pytest.mark.parametrize("name", ["export", "Exportar", "vienti", "导出"])
def test_apple_health_is_read_under_its_local_names_and_with_the_faults_of_ios_16(folder, name):
    head = "<!DOCTYPE HealthData [\n<!ATTLIST Eye\n<!ELEMENT Lens EMPTY>\n>\n]>\n"
    tail = '<Workout note="a\vb"><WorkoutStatistics startDate="1" startDate="2"/></Workout>'
    path = folder({f"ann/apple_health_export/{name}.xml": apple(("Watch", 1), head=head, tail=tail)})
    assert rows(read(path)) == [("ann", "StepCount", T("2023-02-01 09:00Z"), 0)]


def test_apple_health_cut_short_is_refused(file):
    with pytest.raises(ValueError, match="cut short"):
        read(file(apple(("Watch", 1))[:-9], "vienti.xml"))


@pytest.mark.parametrize(("suffix", "form"), [("sav", "TIME8"), ("sav", "DTIME11"), ("xpt", "TIME8.")])
def test_durations_do_not_wrap_at_a_day(tmp_path, suffix, form):
    table = pd.DataFrame({"time": [-1800.0, 0, 30 * 3600, None], "conc": [1.0, 2, 3, 4]})
    write = pyreadstat.write_sav if suffix == "sav" else pyreadstat.write_xport
    write(table, str(path := tmp_path / f"a.{suffix}"), variable_format={"time": form})
    assert quietly(path).time.tolist() == [-30, 0, 1800]
