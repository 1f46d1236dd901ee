"""Turn a file, compressed or not and in any encoding, into UTF-8, or name its format if it is no text."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from idlfm_jax.reader.decoding.paths import File, check_bytes
from idlfm_jax.reader.notes import Notes, NotReadings
from idlfm_jax.reader.options import option

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = dict.fromkeys((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32")
_MARKS |= dict.fromkeys((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16")
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_EXPORT = "Export its table as CSV."
_UNPACK = "Unpack it and give its folder."
_BY_SUFFIX = {
    ".ods": ("an OpenDocument spreadsheet", "Save it as xlsx or CSV."),
    ".xlsm": ("an Excel workbook with macros", "Save it as xlsx or CSV."),
    ".xlsb": ("a binary Excel workbook", "Save it as xlsx or CSV."),
    ".numbers": ("a Numbers spreadsheet", _EXPORT),
    ".docx": ("a Word document", _EXPORT),
    ".gt3x": ("ActiGraph's raw format", "Export epochs as CSV from ActiLife."),
    ".agd": ("ActiGraph's epoch database", "Export it as CSV from ActiLife."),
    ".npz": ("a NumPy archive", "If it is a saved model, use idlfm.load or --model."),
    ".cwa": ("Axivity's raw format", _EXPORT),
    ".pkl": ("a Python pickle", _EXPORT),
}
_BY_START = {
    rb"\xd0\xcf\x11\xe0": ("an old Excel workbook (xls), or one with a password", "Save it as xlsx or CSV."),
    rb"PK\x03\x04": ("a zip archive or an Excel workbook", "End its name in .zip or .xlsx."),
    rb"PAR1\x15": ("a Parquet file", "End its name in .parquet."),
    rb"<stata_dta>": ("a Stata file", "End its name in .dta."),
    rb"\$FL[23]": ("an SPSS file", "End its name in .sav."),
    rb"%PDF": ("a PDF document", "Export the readings as CSV."),
    rb"MATLAB \d": ("a MATLAB file", _EXPORT),
    rb"\x89HDF|CDF[\x01\x02\x05]": ("an HDF5 or NetCDF file", _EXPORT),
    rb"SQLite format": ("an SQLite database", _EXPORT),
    rb"ARROW1\x00": ("an Arrow (Feather) file", "Save it as Parquet."),
    rb"\x93NUMPY": ("a NumPy array", _EXPORT),
    rb"RD[XA]\d\n|X\n\x00\x00": ("an R data file", "Save it with write.csv."),
    rb"Obj\x01": ("an Avro file", _EXPORT),
    rb"[\x0c\x0e].{7}\.FIT": ("a FIT file", "Convert it to CSV."),
    rb"0 {7}.{160}\d\d\.\d\d\.\d{4}\.\d\d\.\d\d|\xffBIOSEMI": ("an EDF recording", "Convert it to CSV."),
    rb".{256}\x00ustar": ("a tar archive", _UNPACK),
    rb"7z\xbc\xaf|Rar!\x1a": ("a 7z or RAR archive", _UNPACK),
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": ("compressed with bzip2, xz or zstd", "Unpack it, or use gzip."),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": ("a picture", "Export the readings as CSV."),
    rb"(?i:\s*<(!doctype html|html|table))": ("a web page", _EXPORT),
    rb"\s*<\?xml": ("XML, but not an export.xml of Apple Health", "Convert it to CSV."),
    rb'\s*(\[\s*)?\{\s*"': ("JSON, but not a .json file in a known layout", "Convert it to CSV."),
}


def load_text(file: File, encoding: str | None, notes: Notes) -> bytes:
    """Return the file's text as UTF-8."""
    data = _load_bytes(file)
    if file.path.suffix.lower() != ".json":
        refuse_format(file.path, data[:512].removeprefix(codecs.BOM_UTF8))
    if data.startswith(codecs.BOM_UTF8):
        data, encoding = data.removeprefix(codecs.BOM_UTF8), None
    encoding = marked_encoding(data) or encoding
    if encoding:
        try:
            data = data.decode(encoding).encode()
        except (UnicodeError, LookupError):
            raise ValueError(f"it is not {encoding} text. Correct {option('encoding', 'NAME')}.") from None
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
                check_bytes(size := size + len(chunk))
        except (EOFError, gzip.BadGzipFile, zlib.error):
            if not zipped:
                raise
            raise ValueError("the gzip file is damaged or cut short. Copy or export it again.") from None
    return b"".join(chunks)


def marked_encoding(data: bytes) -> str | None:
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


def refuse_format(path: Path, start: bytes) -> None:
    """Raise if the file is in a format that is known and not read."""
    found = (known for mark, known in _BY_START.items() if re.match(mark, start[:512], re.DOTALL))
    if known := _BY_SUFFIX.get(path.suffix.lower()) or next(found, None):
        raise NotReadings("this is {}, which is not read. {}".format(*known))
