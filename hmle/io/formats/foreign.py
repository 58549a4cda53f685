"""Formats that are recognised only to be named."""

import re
from collections.abc import Callable

from hmle.io.formats.base import Format, starts_with
from hmle.io.source import Source

_EXPORT = "export the data as CSV"


def _has_member(pattern: str) -> Callable[[Source], bool]:
    return lambda source: any(re.match(pattern, name) for name in source.members)


def _text_like(pattern: str) -> Callable[[Source], object]:
    return lambda source: re.match(pattern, source.start.lstrip(), re.IGNORECASE)


def _bytes_like(pattern: bytes) -> Callable[[Source], object]:
    return lambda source: re.match(pattern, source.head, re.DOTALL)


FORMATS = tuple(
    Format(name, signature, advice=advice)
    for name, signature, advice in (
        ("an old or encrypted Excel file", starts_with(b"\xd0\xcf\x11\xe0"), "save it as .xlsx or CSV"),
        ("a binary Excel workbook", _has_member(r"xl/workbook\.bin"), "save it as .xlsx or CSV"),
        ("an OpenDocument file", _has_member("mimetype"), "save it as .xlsx or CSV"),
        ("a Word or PowerPoint file", _has_member("word/|ppt/"), _EXPORT),
        ("an hmle model", _has_member(r"model\.json"), "give a file of data here"),
        ("a MATLAB 7.3 file", starts_with(b"MATLAB 7.3"), "save it with the option -v7"),
        ("an R data file", _bytes_like(rb"RD[XAB]\d\n|X\n\0\0\0"), "export it from R with write.csv"),
        (
            "a Python pickle",
            _bytes_like(rb"\x80[\x02-\x05]"),
            f"loading one could run any code, so {_EXPORT}",
        ),
        ("an Arrow or Feather file", starts_with(b"ARROW1", b"FEA1"), "save it as Parquet"),
        ("a Stata, SPSS or SAS file", _bytes_like(rb"<stata_dta>|\$FL[23]|\0{12}\xc2\xea\x81\x60"), _EXPORT),
        ("a LAS or LAZ point cloud", starts_with(b"LASF"), "export x, y and z as CSV"),
        ("an Access database", _bytes_like(rb"\0\x01\0\0Standard (Jet|ACE)"), _EXPORT),
        ("an HDF4 file", starts_with(b"\x0e\x03\x13\x01"), "convert it to NetCDF-4 or GeoTIFF"),
        ("a PDF document", starts_with(b"%PDF-"), _EXPORT),
        ("a tar archive", _bytes_like(rb".{257}ustar[\0 ]"), "unpack it first"),
        (
            "a 7-Zip, RAR or Zstandard archive",
            starts_with(b"7z\xbc\xaf", b"Rar!\x1a", b"(\xb5/\xfd"),
            "unpack it",
        ),
        ("a pointer of Git LFS", starts_with(b"version https://git-lfs"), "fetch the data with git lfs pull"),
    )
)
# After the formats that are written in these.
MARKUP = (
    Format("a web page", _text_like(r"<!doctype html|<html"), advice="perhaps its download failed"),
    Format("an XML file", _text_like(r"<\?xml"), advice=_EXPORT),
    Format("a JSON file, but not GeoJSON", _text_like(r'(\[\s*)?\{\s*"|\[\s*\['), advice=_EXPORT),
    Format("a text in Rich Text Format", _text_like(r"\{\\rtf"), advice="save it as plain text"),
)
