"""Formats that the reader does not take, known by their first bytes, and what to do about each."""

import re
from pathlib import Path

from idlfm_jax.files.reader.notes import NotReadings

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
    rb'\s*(\[\s*)?\{\s*"': ("JSON, but not a .json file of Fitbit's readings", "Convert it to CSV."),
}


def refuse(path: Path, start: bytes) -> None:
    """Raise if the file is in a format that is known and not read."""
    found = (known for mark, known in _BY_START.items() if re.match(mark, start[:512], re.DOTALL))
    if known := _BY_SUFFIX.get(path.suffix.lower()) or next(found, None):
        raise NotReadings("this is {}, which is not read. {}".format(*known))
