"""A zip archive of one JSON header and plain arrays. Nothing in it is ever executed."""

import io
import json
import math
import struct
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hmle.runtime.files import PathLike, atomic_path

_HEADER = "model.json"
_END_SIGNATURE = b"PK\x05\x06"
_LONGEST_END = 22 + 65_535  # bytes of the record that ends a zip file, with the longest comment
_COUNT_IN_END = 10  # where that record holds the number of members


def write_archive(path: PathLike, header: str, arrays: Mapping[str, np.ndarray]) -> None:
    """Write the file whole, or not at all."""
    with atomic_path(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        # A ZipInfo has no clock time, so the same model gives the same bytes.
        archive.writestr(zipfile.ZipInfo(_HEADER), header)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array, "<f8", order="C"), (1, 0))


def read_header(archive: zipfile.ZipFile) -> Any:
    return json.loads(_member(archive, _HEADER))


def read_arrays(archive: zipfile.ZipFile, path: PathLike) -> dict[str, np.ndarray]:
    """Every other member. The directory has no checksum, but each member repeats its entry there."""
    names = archive.namelist()
    if len(names) != _stated_count(Path(path)):
        raise ValueError("its directory has lost members")
    return {name.removesuffix(".npy"): _array(archive, name) for name in names if name != _HEADER}


def _stated_count(path: Path) -> int:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _LONGEST_END, 0))
        end = file.read()
    return struct.unpack_from("<H", end, end.rindex(_END_SIGNATURE) + _COUNT_IN_END)[0]


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    # Members are not compressed, so none can take more memory than the file's size.
    if archive.getinfo(name).compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"{name} is compressed")
    return archive.read(name)


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    content = io.BytesIO(_member(archive, name))
    np.lib.format.read_magic(content)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(content)
    numbers = content.read()
    if dtype != "<f8" or fortran or len(numbers) != 8 * math.prod(shape):
        raise ValueError(f"{name} is not an array of float64")
    return np.frombuffer(numbers, "<f8").reshape(shape).copy()
