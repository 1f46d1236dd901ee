"""The usual names of columns, most telling first."""

# ruff: noqa: SIM905 (a list literal would take a line per word)
import re
from collections.abc import Iterable, Sequence

from idlfm_jax.reader.cells import Column, tidy
from idlfm_jax.reader.options import listed

PEOPLE = "subject participant patient person individual user subj sub".split()
_PLACES = "record stay animal station site".split()
_ENDINGS = ("id", "", "no", "nr", "number", "code", "name")

PERSON = [word + ending for word in PEOPLE for ending in _ENDINGS]
SUBJECT = [*PERSON, *"id pid usubjid subjid ptid uniqueid patid patientnum".split()]
SUBJECT += [word + ending for word in _PLACES for ending in _ENDINGS]
# These may stand for a subject, or be shared by several.
HOLDER = ["locationid", "deviceid"]
SIGNAL = "signal signalname parameter parametername param variable variablename metric".split()
SIGNAL += ["pollutant", "analyte"]
# These name a signal only when a value column stands beside them.
VAGUE_SIGNAL = "measure measurement channel feature sensor datatype type itemid item test key name".split()
VALUE = "valuenum value values val reading measurement result".split()
# These name the values only when a signal column stands beside them.
VAGUE_VALUE = "concentration y mean".split()
TIME = "time timestamp datetime epoch unixtime elapsed elapsedtime times".split()
# T is as often a temperature, so these name the time only when nothing else does.
VAGUE_TIME = ["t", "ts"]
CALENDAR = "year month day hour minute second".split()
COUNTER = ["", *"no nr n index idx row rowid id record recordid unnamed0 line".split()]
END = r"(.*\.)?(window|period|interval)?[ _]?(end|stop)[ _]?(date|time|datetime|timestamp|at)?( ?\(.*\))?"

_UNITS = r"(.*[ _])?units?|(value)?uom|einheit|unité|unidad|..stresu|unit_source_value|labmeasurenamesystem"
_VALUE = "values?|n?val|result(ado)?|res|reading|amount|score|answer|response|wert|ergebnis|valeur|valor"
_BESIDE_VALUE = "lab|test|obs|observation|measure(d|ment)?|mess|numeric|num|number|as|std|raw|ord"
_TEST = "test|param|analy[ts]|concept|component|variable|measure|item|question|descr|marker|loinc|signal"
_PHONE = re.compile(r"iphone|ipad|android|galaxy|pixel \d|apple watch|\bsm-[a-z]\d", re.IGNORECASE)
_TIME_WORDS = {*TIME, *"ts date unix zeit uhrzeit datum heure hora ora tijd tid fecha".split()}
_SPANS = {*CALENDAR, *(f"{unit}s" for unit in CALENDAR), *"week weeks min mins sec secs".split()}
_CATEGORIES = set("source phone app context type category status state mode stage event activity".split())
_CONTEXTS = _CATEGORIES | set(
    "model client data tag session summary log meter transmitter sample specimen batch order".split()
)
_CODES = set("uuid guid code type ver version firmware serial seq idx rowname rownames".split())
_NUMBERED = re.compile(
    r"(row|line|record|sample|sequence|seq|packet|frame|serial|batch|version)(names?|no|nr|num|number|index|counter)"
    r"|(time|timezone|zone|tz|utc|gmt)?offset(in)?(ms|s|sec|seconds|min|minutes|h|hours)?|timezone|sequence"
)


def key(name: str) -> str:
    """Reduce a name so that case, spaces and punctuation do not count."""
    return re.sub(r"[\W_]", "", tidy(name).casefold())


def bare_key(name: str) -> str:
    """Reduce a name as `key` does, also dropping a unit in brackets."""
    return key(re.sub(r"(?<=.)[(\[].*", "", name))


def words(name: str) -> list[str]:
    """Split a name at punctuation and at capitals, leaving out a unit in brackets."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"(?<=.)[(\[].*", "", name))
    return re.findall(r"[^\W_]+", spaced.casefold())


def hints_at_time(name: str) -> bool:
    """Tell whether a name has a word such as time, date or hour in it."""
    return bare_key(name) in _TIME_WORDS or not (_TIME_WORDS | _SPANS).isdisjoint(words(name))


def names_a_time(name: str) -> bool:
    """Tell whether a name is that of a time axis, as `time_min` is and `sleep_time` is not."""
    axis = _TIME_WORDS | _SPANS | set("s ms us ns h d utc local abs rel relative study stamp in".split())
    return hints_at_time(name) and (bare_key(name) in TIME or axis.issuperset(words(name)))


def may_be_time(name: str) -> bool:
    """Tell whether a title could be that of a time, if only for lack of a better."""
    return hints_at_time(name) or bare_key(name) in VAGUE_TIME


def is_title(text: str) -> bool:
    """Tell whether a cell could name a column, as a number, a date or a time of day could not."""
    return not re.search(r"^[-+(.]?\d|\b\d{4}\b|\d:\d\d", text)


def is_id(name: str) -> bool:
    return words(name)[-1:] == ["id"] or fits("(subject|participant|patient).*id", key(name))


def is_person(name: str) -> bool:
    return bare_key(name) in PERSON


def is_value(name: str) -> bool:
    """Tell whether a name says that it holds values and not of what, as `result_num` does."""
    return fits(f"({_BESIDE_VALUE})*({_VALUE})({_BESIDE_VALUE}|{_VALUE})*", bare_key(name))


def is_test(name: str) -> bool:
    """Tell whether a name is that of what was measured, as `component_name` is."""
    return fits(f".*({_TEST}).*|(lab)?(code|name)", key(name))


def can_label(column: Column) -> bool:
    """Tell whether a column holds anything, and not phones' models under a name such as `device_id`."""
    return any(column.texts) and (is_person(column.name) or not any(map(_PHONE.search, column.sample())))


def is_context(name: str) -> bool:
    """Tell whether a name is that of a device or an occasion, of which one subject may have many."""
    return not _CONTEXTS.isdisjoint(words(name))


def is_category(name: str) -> bool:
    """Tell whether a name is that of a kind of row, which is never a subject."""
    return not _CATEGORIES.isdisjoint(words(name))


def is_code(name: str) -> bool:
    """Tell whether a name is that of an id, a code, a version, a counter, a clock's offset or a time."""
    parts = words(name)
    tails = ("".join(parts[k:]) for k in range(len(parts)) if k == 0 or parts[k] != "offset")
    has_role = bare_key(name) in [*SUBJECT, *HOLDER, *TIME, *CALENDAR, "date", "weekday", "dayofweek"]
    is_kind = not _CODES.isdisjoint(parts[-1:]) or fits(r"counter|(type|tipo) (d|de|di|of)\b.*", name)
    return has_role or is_kind or is_id(name) or any(map(_NUMBERED.fullmatch, tails))


def fits(pattern: str, name: str) -> bool:
    return bool(re.fullmatch(pattern, name, re.IGNORECASE))


def units(columns: Iterable[Column]) -> Column | None:
    return next((column for column in columns if fits(_UNITS, column.name)), None)


def usual(columns: Iterable[Column], names: Sequence[str]) -> Column | None:
    """Return the column whose name comes first in `names`."""
    found = {bare_key(column.name): column for column in reversed(list(columns))}
    return next((found[name] for name in names if name in found), None)


def match(wanted: str, names: Iterable[str]) -> list[str]:
    """Return the name that a user meant: as typed if it is there, otherwise whatever its case."""
    names, wanted = list(names), tidy(str(wanted))
    return [wanted] if wanted in names else [name for name in names if key(name) == key(wanted) != ""]


def named(columns: Sequence[Column], wanted: str | Iterable[str] | bool | None) -> list[Column]:
    """Return the columns that the user named, or nothing unless all are here."""
    titles = [column.name for column in columns]
    found = [match(name, titles) for name in expand(wanted, titles)]
    return [columns[titles.index(matches[0])] for matches in found] if all(found) else []


def chosen(columns: Sequence[Column], wanted: str | Iterable[str] | None) -> list[Column]:
    """Return those of the columns that the user named."""
    return [c for name in expand(wanted, (column.name for column in columns)) for c in named(columns, name)]


def expand(wanted: str | Iterable[str] | bool | None, names: Iterable[str]) -> list[str]:
    """List an option's names, split at commas unless the comma is part of a name."""
    names, items = list(names), [] if isinstance(wanted, bool) else map(str, listed(wanted))
    return [part for item in items for part in ([item] if item in names else item.split(","))]
