"""The several files of a shapefile: which they are, whether they are whole, and the encoding of the text."""

import codecs
import errno
import struct
from pathlib import Path

from hmle.errors import InputError, warn
from hmle.io.source import Source

_ENDINGS = ("shx", "dbf", "prj", "qpj", "cpg", "qix", "sbn", "sbx", "shp.xml")
COMPANIONS = tuple(f"{{stem}}.{ending}" for ending in _ENDINGS)
_DBF_HEADER = struct.Struct("<4xIHH17xB")  # rows, bytes of the header, bytes of a row, code page
_NO_CODE_PAGE = (0, 0x57)  # the second means that of whichever computer wrote the file
_SAMPLE = 2**22  # bytes of a table that are enough to tell its encoding


def parts(source: Source) -> list[Path]:
    """The files that GDAL may read with this one."""
    endings = ("shp", *_ENDINGS)
    return [source.path.with_suffix(f".{case(end)}") for end in endings for case in (str.lower, str.upper)]


def part(path: Path, ending: str) -> Path | None:
    """The file with this ending, in either letter case, if there is one."""
    spellings = (path.with_suffix(ending), path.with_suffix(ending.upper()))
    return next((one for one in spellings if one.exists()), None)


def check_free(path: Path, _: tuple[int, ...]) -> None:
    """Without a .shp file, any file with the name of one of its parts belongs to something else."""
    if path.exists():
        return
    for ending in _ENDINGS:
        if (other := path.resolve().with_suffix(f".{ending}")).exists():
            raise InputError(
                f"writing {path} would replace {other.name}, which is no part of an earlier shapefile; "
                "choose another name"
            )


def check_whole(path: Path) -> None:
    """Compare each new part with the size that it states, as GDAL does not report its last write."""
    sizes = {}
    for ending in (".shp", ".shx"):
        with path.with_suffix(ending).open("rb") as file:
            sizes[ending] = 2 * int.from_bytes(file.read(28)[24:], "big")  # in words of two bytes
    with path.with_suffix(".dbf").open("rb") as file:
        rows, header, row, _ = _DBF_HEADER.unpack(file.read(_DBF_HEADER.size))
    sizes[".dbf"] = header + rows * row + 1  # one byte marks the end
    sizes[".cpg"] = len("UTF-8")
    if any(path.with_suffix(ending).stat().st_size != size for ending, size in sizes.items()):
        raise OSError(errno.EIO, "it does not read back whole; is the disk full?")


def text_encoding(path: Path, source: str, given: str | None) -> str | None:
    """The encoding that GDAL must be told; None if it finds the right one itself."""
    if given is not None:
        try:
            return codecs.lookup(given).name
        except LookupError as error:
            raise InputError(f"unknown encoding {given!r}; try utf-8 or cp1252") from error
    table = part(path, ".dbf")
    if table is None or part(path, ".cpg"):
        return None
    with table.open("rb") as file:
        _, header, _, code_page = _DBF_HEADER.unpack(file.read(_DBF_HEADER.size))
        file.seek(header)
        sample = file.read(_SAMPLE)
    if code_page not in _NO_CODE_PAGE or sample.isascii():
        return None
    try:
        codecs.getincrementaldecoder("utf-8")().decode(sample)  # it may end within a letter
    except UnicodeDecodeError:
        warn(
            f"{source} does not name its encoding, and was read as Latin-1. Numbers are not affected; if "
            "names look wrong, set encoding=."
        )
        return None
    return "utf-8"
