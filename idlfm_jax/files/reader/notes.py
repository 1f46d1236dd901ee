"""Collect the guesses made and the data lost while reading."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from functools import partial

_MAX_LINES = 25


class ReadWarning(UserWarning):
    """Something was skipped or looks wrong. The report repeats it."""


class NotReadings(ValueError):
    """A file holds no table of readings that can be read. One that was found in a folder is then skipped."""


class Notes:
    """Remarks, each with the files it applies to, so that a thousand like files give one line."""

    def __init__(self) -> None:
        self._remarks: dict[tuple[bool, str], list[str]] = {}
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
            self._forget(self._file)
            self.warn(f"skipped: {error}")
        finally:
            self._file = ""

    def mark(self) -> Callable[[], None]:
        """Return a function that takes back every remark from here on."""
        return partial(setattr, self, "_remarks", deepcopy(self._remarks))

    def failure(self, text: str) -> ValueError:
        """An error that says this, and then the warnings that explain it."""
        return ValueError("\n".join([text, *self.lines(serious=True)]))

    def _forget(self, file: str) -> None:
        others = {remark: [x for x in files if x != file] for remark, files in self._remarks.items()}
        self._remarks = {remark: files for remark, files in others.items() if files}

    def add(self, text: str) -> None:
        self._remarks.setdefault((False, text), []).append(self._file)

    def warn(self, text: str) -> None:
        self._remarks.setdefault((True, text), []).append(self._file)

    def lines(self, *, serious: bool) -> list[str]:
        lines = [
            f"{some(dict.fromkeys(files), 2, quote=False)}: {text}" if files[0] else text
            for (level, text), files in self._remarks.items()
            if level == serious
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
