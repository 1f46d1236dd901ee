"""Collect the guesses made and the data lost while reading."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_MAX_LINES = 25


class ReadWarning(UserWarning):
    """Something was skipped or looks wrong. The report repeats it."""


class NotReadings(ValueError):
    """A file holds no table of readings that can be read. One that was found in a folder is then skipped."""


class Unrelated(NotReadings):
    """A file is in a format that seldom holds readings, so that skipping it is no cause for a warning."""


class Notes:
    """Remarks, each with the files it applies to, so that a thousand like files give one line."""

    def __init__(self) -> None:
        self._remarks: dict[tuple[bool, str], dict[str, None]] = {}  # the files are an ordered set
        self._file = ""

    @contextmanager
    def about(self, file: object, *, optional: bool = False) -> Iterator[None]:
        """Attribute the block's remarks and errors to a file. An `optional` one need not hold readings."""
        self._file = str(file)
        try:
            yield
        except ValueError as error:
            if not (optional and isinstance(error, NotReadings)):
                raise ValueError(f"{file}: {error}") from None
            for files in self._remarks.values():
                files.pop(self._file, None)
            (self.add if isinstance(error, Unrelated) else self.warn)(f"skipped: {error}")
        finally:
            self._file = ""

    def failure(self, text: str) -> ValueError:
        """An error that says this, and then the warnings that explain it."""
        return ValueError("\n".join([text, *(self.lines(serious=True) or self.lines(serious=False))]))

    def add(self, text: str) -> None:
        self._remarks.setdefault((False, text), {})[self._file] = None

    def warn(self, text: str) -> None:
        self._remarks.setdefault((True, text), {})[self._file] = None

    def lines(self, *, serious: bool) -> list[str]:
        lines = [
            f"{some(files, 2, quote=False)}: {text}" if next(iter(files)) else text
            for (level, text), files in self._remarks.items()
            if level == serious and files
        ]
        if len(lines) > _MAX_LINES:
            lines[_MAX_LINES:] = [
                f"{len(lines) - _MAX_LINES:,} more are not shown: read fewer files to see them"
            ]
        return lines

    def emit(self) -> None:
        """Raise the warnings at the line that called the reader."""
        for line in self.lines(serious=True):
            warnings.warn(line, ReadWarning, stacklevel=3)


def some(items: Iterable[object], limit: int = 5, *, quote: bool = True) -> str:
    """List the first few items and count the rest."""
    texts = [str(item) for item in items]
    shown = ", ".join(repr(text[:60]) if quote else text for text in texts[:limit])
    return shown + (f" and {len(texts) - limit:,} more" if len(texts) > limit else "")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
