"""Tables that devices and databases export, as data. Each is recognised by its header.

Entries are regular expressions for whole column names, in any case. What a layout leaves unsaid is found
as in any other table, except that its subject is never guessed.
"""

from typing import NamedTuple


class Layout(NamedTuple):
    """What is known of one kind of export."""

    name: str = ""
    marks: tuple[str, ...] = ()  # each must fit a column, or the file's first cell
    time: tuple[str, ...] = ()  # the first of these that fits a column
    subject: tuple[str, ...] = ()  # likewise, if no column is named as a person
    ignored: str = "(?!)"  # columns that are no signals
    limits: tuple[tuple[str, float, float], ...] = ()  # columns, and what Low and High stand for in them
    stock_name: str = "(?!)"  # the part of a file's path that says nothing of whose it is
    topic: str = "(?!)"  # where its first cell, or else its name, says what the file is about
    in_utc: bool = False  # whether times without an offset are
    dayfirst: bool | None = None
    remark: str = ""


UNKNOWN = Layout()
LAYOUTS = (
    Layout(
        "Dexcom Clarity",
        marks=(r".*\(.+Thh:mm:ss\)", r".*\((mg/dl|mmol/l)\)"),
        time=(r".*\(.+Thh:mm:ss\)",),
        ignored=r"index|event .*|.* info|.*\bid|transmitter.*|.*\((long integer|hh:mm:ss|.*/min)\)",
        limits=((r".*\(mg/dl\)", 40, 400), (r".*\(mmol/l\)", 2.2, 22.2)),
    ),
    Layout(
        "LibreView",
        marks=("record type|aufzeichnungstyp", "(historic glucose|glukosewert-verlauf).*"),
        ignored="id|device|meter|serial number|record type|non-numeric.*|notes|(previous|updated) time"
        "|gerät|seriennummer|aufzeichnungstyp|nicht numerisch.*|notizen",
    ),
    Layout(
        "Medtronic CareLink",
        marks=(r"sensor glucose \(.*", r"bg reading \(.*"),
        ignored=r"index|new device time|.* (id|number|source|type|status|reason)|scroll step size"
        r"|insulin action curve time|bwz (target|carb ratio|insulin sensitivity).*|.*\(h:mm:ss\)",
    ),
    Layout(
        "Oura",
        marks=("date|day|summary_date", "bedtime[ _]start"),
        time=("date|day|summary_date",),
        ignored="id|bedtime[ _](start|end)|timezone|period(_id)?|type",
    ),
    Layout(
        "Samsung Health",
        marks=(r"com\.samsung\..*",),
        time=(r"(.*\.)?start_time", r"(.*\.)?day_time"),
        ignored=r"(.*\.)?(source|.*_(id|ver|type|info|name|data)|.*uuid|time_offset|custom|comment|algorithm)",
        stock_name=r"com\.samsung\.[\w.]+",
        topic=r"^com\.samsung\.[\w.]*[a-z]",
        in_utc=True,
        remark="its times are in UTC; for local times, give timezone= / --timezone",
    ),
    Layout(
        "Labfront",
        marks=("isoDate", "unixTimestampInMs"),
        time=("isoDate",),
        ignored=".*(?-i:Id)|timezoneOffsetInMs|.*TimestampInMs|deviceType",
        stock_name=r"([^/]+)/\d+_\1_|\d{6}_[^_/]+_",
        topic=r"(?<=^\d{6}_)[^_]+",
    ),
    Layout(
        "MIMIC",
        marks=("itemid", "charttime", "value|valuenum"),
        time=("charttime",),
        subject=("stay_id", "icustay_id", "hadm_id"),
        ignored=".*_id|cgid|storetime|ref_range_.*|warning|error|flag|priority|comments|resultstatus|stopped",
    ),
)
