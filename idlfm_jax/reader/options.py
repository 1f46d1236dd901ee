"""The reader's options, checked once."""

import codecs
import re
import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any
from zoneinfo import ZoneInfo

TIME_UNITS = ("s", "ms", "us", "ns", "excel", "number")
DAYFIRST = "dayfirst=True / --dayfirst or dayfirst=False / --no-dayfirst"
_CODE_OF = re.compile(r"(|.*[^<>=])=(.*)")  # hr=0. After a bare =, a code may hold another

Code = str | float
Missing = Code | Iterable[Code] | Mapping[str, Code | Iterable[Code]]


def option(name: str, value: str) -> str:
    """Spell an option for both Python and the command line."""
    looks_like_a_flag = value.startswith("-") and not re.fullmatch(r"-\d*\.?\d+", value)
    flag = f"--{name.replace('_', '-')}{'=' if looks_like_a_flag else ' '}"
    return f"{name}={value!r} / {flag}{shlex.quote(value)}"


def listed(value: Any) -> list[Any]:
    """Take None, one item or several as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


@dataclass(frozen=True)
class Options:
    """What the user said about the files. `read` documents each field."""

    subject: str | None = None
    signal: str | None = None
    time: str | Iterable[str] | None = None
    value: str | None = None
    signals: str | Iterable[str] | None = None
    missing: Missing | None = None
    pattern: str | None = None
    dayfirst: bool | None = None
    time_unit: str | None = None
    timezone: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    end: str | Iterable[str] | bool | None = None
    sd: str | None = None

    def __post_init__(self) -> None:
        allowed: dict[str, tuple] = {
            "dayfirst": (True, False),
            "time_unit": TIME_UNITS,
            "decimal": (".", ","),
        }
        for name, choices in allowed.items():
            if getattr(self, name) not in (None, *choices):
                flag = name.replace("_", "-")
                raise ValueError(f"{name}= / --{flag} must be one of {choices}, not {getattr(self, name)!r}.")
        if self.pattern is not None and not ("{subject}" in self.pattern or "{signal}" in self.pattern):
            example = option("pattern", "{subject}_{signal}")
            raise ValueError(f"The pattern must hold {{subject}} or {{signal}}, as in {example}.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            example = option("encoding", "cp1252")
            raise ValueError(f"Unknown encoding {self.encoding!r}. Give one such as {example}.") from None
        try:
            if self.timezone is not None:
                ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError, TypeError):
            example = option("timezone", "Europe/London")
            raise ValueError(f"Unknown time zone {self.timezone!r}. Give one such as {example}.") from None

    def missing_codes(self) -> list[tuple[str | None, str]]:
        """List (signal, code) pairs, with None for a code that holds for every signal."""
        if isinstance(self.missing, Mapping):
            return [(str(name), str(code)) for name, codes in self.missing.items() for code in listed(codes)]
        pairs = ((code, _CODE_OF.fullmatch(code)) for code in map(str, listed(self.missing)))
        return [(pair[1] or None, pair[2]) if pair else (None, code) for code, pair in pairs]
