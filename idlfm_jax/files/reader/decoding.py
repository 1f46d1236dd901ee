"""Turn a text file, compressed or not and in any encoding, into UTF-8 with plain line ends."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from idlfm_jax.files.reader.notes import Notes
from idlfm_jax.files.reader.options import option

MAX_BYTES = 2**30

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def load_text(path: Path, encoding: str | None, notes: Notes) -> bytes:
    """Return the file's text as UTF-8."""
    data = _load_bytes(path)
    if data.startswith(codecs.BOM_UTF8):
        data, encoding = data.removeprefix(codecs.BOM_UTF8), None
    encoding = _marked_encoding(data) or encoding
    if encoding:
        try:
            data = data.decode(encoding).encode()
        except (UnicodeError, LookupError):
            raise ValueError(
                f"the text is not {encoding}. Name it with {option('encoding', 'NAME')}."
            ) from None
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", data[:1000])) > max(2, len(data[:1000]) // 50):
        raise ValueError("this is not a table of text. Save it as CSV, TSV, Parquet or xlsx.")
    if not data.isascii():
        data = _mend(data, notes)
    # A NUL would silently cut its cell short in pandas' parser.
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n").replace(b"\0", b" ").removesuffix(b"\x1a")


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"it holds more than {MAX_BYTES:,} bytes once unpacked. Split it into several files."
        )


def _load_bytes(path: Path) -> bytes:
    check_size(path.stat().st_size)
    chunks, size = [], 0
    with path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        try:
            while chunk := stream.read(2**22):
                chunks.append(chunk)
                check_size(size := size + len(chunk))
        except (EOFError, gzip.BadGzipFile, zlib.error):
            raise ValueError("the gzip file is damaged or cut short. Copy or export it again.") from None
    return b"".join(chunks)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:200]
    for zeros, others, encoding in (head[1::2], head[::2], "utf-16-le"), (head[::2], head[1::2], "utf-16-be"):
        if zeros.count(0) > len(zeros) / 2 and 0 not in others:
            return encoding
    return None


def _mend(data: bytes, notes: Notes) -> bytes:
    """Read the bytes that are not UTF-8 as Western European, unless they look like another script."""
    text = data.decode("utf-8", "surrogateescape")
    stray = re.search("[\udc80-\udcff]", text)
    if not stray:
        return data
    if run := re.search("[\udc80-\udcff]{4}|[\udc81-\udc83\udc8d\udc8f\udc90\udc9d]", text):
        line = text.count("\n", 0, run.start()) + 1
        raise ValueError(
            f"line {line} is neither UTF-8 nor Western European text. "
            f"Name the code page, as in {option('encoding', 'cp1251')}."
        )
    text = text.translate(_WESTERN)
    example = text[max(0, stray.start() - 8) : stray.end() + 8]
    notes.add(f"read as cp1252, giving {example!r}; if that is garbled, use {option('encoding', 'NAME')}")
    return text.encode()
