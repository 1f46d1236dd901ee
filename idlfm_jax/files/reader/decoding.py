"""Turn a text file, compressed or not and in any encoding, into UTF-8 with plain line ends."""

import codecs
import gzip
import re
import zlib

from idlfm_jax.files.reader import foreign, sizes
from idlfm_jax.files.reader.files import File
from idlfm_jax.files.reader.notes import Notes, NotReadings
from idlfm_jax.files.reader.options import option

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def load_text(file: File, encoding: str | None, notes: Notes) -> bytes:
    """Return the file's text as UTF-8."""
    data = _load_bytes(file)
    if file.path.suffix.lower() != ".json":
        foreign.refuse(file.path, data[:512].removeprefix(codecs.BOM_UTF8))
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
        raise NotReadings("this is not a table of text. Save it as CSV, TSV, Parquet or xlsx.")
    if not data.isascii():
        data = _mend(data, notes)
    # A NUL would silently cut its cell short in pandas' parser.
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n").replace(b"\0", b" ").removesuffix(b"\x1a")


def _load_bytes(file: File) -> bytes:
    with file.open() as raw:
        zipped = raw.peek(2).startswith(b"\x1f\x8b")  # type: ignore[attr-defined]
        stream, chunks, size = gzip.GzipFile(fileobj=raw) if zipped else raw, [], 0
        try:
            while chunk := stream.read(2**22):
                chunks.append(chunk)
                sizes.check_bytes(size := size + len(chunk))
        except (EOFError, gzip.BadGzipFile, zlib.error):
            if not zipped:
                raise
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
    if run := next(filter(_is_another_script, re.finditer(rb"[\x80-\xff]+", data)), None):
        line = data.count(b"\n", 0, run.start()) + 1
        raise ValueError(
            f"line {line} is neither UTF-8 nor Western European text. "
            f"Name the code page, as in {option('encoding', 'cp1251')}, or gbk, big5, shift_jis or euc_kr."
        )
    text = text.translate(_WESTERN)
    example = text[max(0, stray.start() - 8) : stray.end() + 8]
    notes.add(f"read as cp1252, giving {example!r}; if that is garbled, use {option('encoding', 'NAME')}")
    return text.encode()


def _is_another_script(run: re.Match[bytes]) -> bool:
    """Western accents come alone, or two or three within a word. Other scripts fill every byte they take."""
    if not re.search("[\udc80-\udcff]", run[0].decode("utf-8", "surrogateescape")):
        return False
    if len(run[0]) > 3 or re.search(rb"[\x81-\x83\x8d\x8f\x90\x9d]", run[0]):
        return True
    word = run[0].decode("cp1252")
    letters = "".join(c for c in word if c.isalpha() and c != "\N{MICRO SIGN}")
    if len(word) < 2 or re.search("[\xa0«»“”„\u2018\u2019]", word):
        return False
    beside = run.string[run.start() - 1 : run.start()] + run.string[run.end() : run.end() + 1]
    in_a_word = re.search(rb"[A-Za-z]", beside) and letters in (word, "")
    return not (in_a_word and letters[1:] in (letters[1:].lower(), letters[1:].upper() * letters.isupper()))
