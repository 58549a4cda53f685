"""Rasters, through GDAL: GeoTIFF, grids written as text, and whatever else it knows."""

import errno
import re
import warnings
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from hmle.errors import InputError, MissingExtraError, require
from hmle.geometry.grid import Grid, Lattice, as_cells, as_grid
from hmle.io import gap_codes
from hmle.io.formats.base import Format, Layers, Request, Strip, choose_array, reserve_cells, starts_with
from hmle.io.numerals import is_missing, parse_number
from hmle.io.source import Source
from hmle.io.text import decode
from hmle.runtime.threads import spans

# Left to itself, GDAL reads text in single precision, and takes ZMap's outer nodes for the grid's edges.
_SETTINGS = {f"{driver}_DATATYPE": "Float64" for driver in ("AAIGRID", "GRASSASCIIGRID", "GXF", "ISG")}
_SETTINGS |= {"ZMAP_PIXEL_IS_POINT": "TRUE"}
_REMOTE = {
    "WMS",
    "WMTS",
    "WCS",
    "HTTP",
    "DAAS",
    "EEDA",
    "EEDAI",
    "PLMOSAIC",
    "STACIT",
    "STACTA",
    "OGCAPI",
    "NGW",
}
_KEYS = r"ncols|nrows|[xy]ll(?:corner|cent(?:er|re))|cellsize|d[xy]|nodata_value"
_GRASS_KEYS = r"(?:north|south|east|west|rows|cols|null|type|multiplier|proj|zone) ?:"
_HEADER = re.compile(rf"\s*(?:[ \t]*(?:(?:{_KEYS})[ \t]+|{_GRASS_KEYS}[ \t]*)\S+\s*?\n){{5,}}", re.IGNORECASE)
_OTHER_TEXT = re.compile(
    r"\s*DSAA\s|(?:\s*!.*\n)*\s*@.*, *GRID *,|(?s:.*)^#POINTS\b|(?s:.*)^begin_of_head", re.M
)
_ROWS = 256
_CACHE_BYTES = 64_000_000  # GDAL would take a twentieth of the machine's memory
# The text beside a binary raster: of ENVI and ESRI, SAGA, IDRISI, R's raster package, ER Mapper and PDS.
_HEADER_ENDINGS = (".hdr", ".sgrd", ".rdc")
_HEADER_WORDS = re.compile(r"(?im)^\s*(\[georeference\]|DatasetHeader Begin|PDS_VERSION_ID *=)")


@contextmanager
def _gdal() -> Iterator[Any]:
    rasterio = require("rasterio", "geotiff")
    with warnings.catch_warnings(), rasterio.Env(**_SETTINGS) as environment:
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        drivers = [name for name in environment.drivers() if name not in _REMOTE]
        yield lambda path: rasterio.io.DatasetReader(path, driver=drivers)


def read(source: Source, request: Request, content: bytes | None = None) -> Grid:
    """One band, in double precision, with its geometry."""
    with source.on_disk(content) as path, _gdal() as open_raster:
        return _read_file(open_raster, str(path), source, request)


def _read_file(open_raster: Any, path: str, source: Source, request: Request) -> Grid:
    with open_raster(path) as file:
        inner = {name.rpartition(":")[2]: name for name in file.subdatasets if not file.count}
        if not inner:  # a file with one raster opens as that raster
            return _placed(file, _read_band(file, source, request), source, request)
    chosen = choose_array(dict.fromkeys(inner, (2, 2)), source, request)  # any shape tells that it is a grid
    with open_raster(inner[chosen]) as file:
        return _placed(file, _read_band(file, source, request), source, request)


def _read_band(file: Any, source: Source, request: Request) -> np.ndarray:
    if not request.values:
        return np.broadcast_to(np.nan, file.shape)
    band, *others = request.bands or (1,)
    if others or not 1 <= band <= file.count or (file.count > 1 and not request.bands):
        raise InputError(f"{source.name} has {file.count} bands; choose one of them with band=")
    reserve_cells(source, file.shape)
    stored = file.read(band, masked=True)
    values, scale, offset = as_cells(stored), file.scales[band - 1], file.offsets[band - 1]
    if (scale, offset) != (1, 0):
        values *= scale
        values += offset
        gap_codes.screen_packed(values, stored.data, request.missing, source.name)
    return values


def _placed(file: Any, values: np.ndarray, source: Source, request: Request) -> Grid:
    affine, crs, tied = file.transform, file.crs, file.gcps[0] or file.rpcs
    if request.spacing is not None and (tied or affine.b or affine.d):
        return as_grid(values, north_up=True)
    if affine.b or affine.d or (tied and affine.is_identity):
        raise InputError(
            f"{source.name} is rotated, sheared or placed by control points; warp it to north-up, or "
            "give spacing="
        )
    if affine.is_identity:
        return Grid(values, Lattice.regular(values.shape, north_up=True))
    origin = (affine.f + affine.e / 2, affine.c + affine.a / 2)
    lattice = Lattice(values.shape, (affine.e, affine.a), (1, 0), origin)
    return Grid(
        values, lattice, bool(crs and crs.is_geographic), crs.to_wkt(version="WKT2_2019") if crs else None
    )


def _read_ascii(source: Source, request: Request) -> Grid:
    """GDAL wants plain bytes, reads a word as 0 and does not count the cells, so the text is vetted first."""
    text = decode(source.read(8), source.name, request.encoding)
    end = _HEADER.match(text).end()  # type: ignore[union-attr]
    keys = dict(re.findall(r"([a-z_]+)[ \t:]+(\S+)", text[:end].lower().replace("centre", "center")))
    grass = "north" in keys
    shape = [int(keys[key]) for key in (("rows", "cols") if grass else ("nrows", "ncols"))]
    reserve_cells(source, shape)
    code, factor = keys.pop("null" if grass else "nodata_value", "*"), float(keys.pop("multiplier", 1))

    def gap(word: re.Match[str]) -> str:
        if is_missing(word[0]) or word[0].lower() in ("*", code):
            return "nan"
        line = text.count("\n", 0, end + word.start()) + 1
        raise InputError(f"{source.name}, line {line}: {word[0]!r} is not a number")

    body = text[end:]
    if re.search(r"[^\d\s.,eE+-]|[.-](?!\S)", body):
        body = re.sub(r"(?<!\S)(?![+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?(?!\S))\S+", gap, body)
    if (count := sum(len(line.split()) for line in body.splitlines())) != shape[0] * shape[1]:
        raise InputError(f"{source.name} has {count:,} cells, but its header says {shape[0]} × {shape[1]}")
    order = (
        ("north", "south", "east", "west", "rows", "cols")
        if grass
        else sorted(keys, key=lambda k: k[0] != "n")
    )
    header = "".join(f"{key}{':' * grass} {keys[key]}\n" for key in order)
    # A row that began with a letter would be taken for one more line of the header.
    grid = read(source, request, f"{header}{body.replace('nan', '+nan')}".encode())
    if request.values:
        if (number := parse_number(code.replace(",", "."), ".")) is not None:
            grid.values[np.isclose(grid.values, number, rtol=1e-7 * (abs(number) > 1e7), atol=0)] = np.nan
        grid.values[:] *= factor
    return grid


def _read_text(source: Source, request: Request) -> Grid:
    lines = decode(source.read(6), source.name, request.encoding).lstrip().split("\n")
    return read(source, request, "\n".join(map(str.rstrip, lines)).encode())


def _read_unknown(source: Source, request: Request) -> Grid:
    rasterio = require("rasterio", "geotiff")
    try:
        return read(source, request)
    except rasterio.errors.RasterioIOError as error:
        with suppress(InputError):  # the cells of R's rasters, which open by their header
            return _read_by_header(source, request)
        raise InputError(f"{source.name} is not text, nor a raster that GDAL can read: {error}") from error


def _is_header(source: Source) -> object:
    return source.start and (source.suffix in _HEADER_ENDINGS or _HEADER_WORDS.search(source.start[:2000]))


def _read_by_header(source: Source, request: Request) -> Grid:
    """GDAL opens some rasters by their header and some by their cells. Either name will do here."""
    with source.on_disk() as path, _gdal() as open_raster:
        siblings = sorted(one for one in path.parent.iterdir() if one.name.startswith(f"{path.stem}."))
        for candidate in (path, *siblings, path.with_suffix("")):
            if path in _files(open_raster, candidate):
                return _read_file(open_raster, str(candidate), source, request)
    raise InputError(
        f"{source.name} is the header of a raster, but no file of cells that fits it lies beside it"
    )


def _files(open_raster: Any, path: Path) -> list[Path]:
    """All the files of a raster; none if GDAL cannot open it."""
    import rasterio

    try:
        with open_raster(str(path)) as file:
            return list(map(Path, file.files))
    except rasterio.errors.RasterioError:
        return []


def _parts(source: Source) -> list[Path]:
    """What GDAL reads beside a raster, the sources of a virtual one included."""
    with suppress(MissingExtraError), _gdal() as open_raster:
        if source.is_plain and (files := _files(open_raster, source.path.resolve())):
            return files
    return source.companions()


def _check(_: Path, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or min(shape) < 2:
        raise InputError("GeoTIFF holds 2-D grids of at least 2×2 cells only; write NetCDF (.nc) instead")


def _write(path: Path, grid: Layers) -> None:
    parts = spans(len(next(iter(grid.axes.values()))), _ROWS)
    _stream(
        path, grid, (Strip(rows, {name: one[rows] for name, one in grid.layers.items()}) for rows in parts)
    )


def _stream(path: Path, grid: Layers, strips: Iterable[Strip]) -> None:
    import rasterio

    y, x = grid.axes.values()
    for name, axis in grid.axes.items():
        if axis.dtype.kind == "M":
            raise InputError(f"GeoTIFF cannot hold the dates along {name}; write NetCDF (.nc) instead")
        if not np.allclose(np.diff(axis), (axis[-1] - axis[0]) / (len(axis) - 1), rtol=1e-3, atol=0):
            raise InputError(f"GeoTIFF needs evenly spaced cells, and those along {name} are not")
    north_up = np.s_[:: -1 if y[0] < y[-1] else 1, :: 1 if x[0] < x[-1] else -1]
    dx, dy = np.ptp(x) / (len(x) - 1), np.ptp(y) / (len(y) - 1)
    transform = rasterio.Affine(dx, 0, x.min() - dx / 2, 0, -dy, y.max() + dy / 2)
    size = {
        "width": len(x),
        "height": len(y),
        "count": len(grid.layers),
        "dtype": "float64",
        "interleave": "band",
    }
    checksums = {}
    with _gdal() as open_raster, rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        with rasterio.open(
            path, "w", "GTiff", crs=grid.crs, transform=transform, nodata=np.nan, **size
        ) as file:
            file.descriptions = tuple(grid.layers)
            for rows, layers in strips:
                top = len(y) - rows.stop if y[0] < y[-1] else rows.start
                window = (top, top + rows.stop - rows.start), (0, len(x))
                for band, layer in enumerate(layers.values(), 1):
                    file.write(layer[north_up], band, window=window)
                    checksums[band, window] = _checksum(layer[north_up])
        # GDAL writes its last blocks when the file closes, and only logs a failure then.
        try:
            with open_raster(str(path)) as file:
                whole = bool(file.crs) == bool(grid.crs) and file.descriptions == tuple(grid.layers)
                whole &= file.transform.almost_equals(transform) and np.isnan(file.nodata or 0)
                whole &= all(
                    _checksum(file.read(band, window=at)) == one for (band, at), one in checksums.items()
                )
        except rasterio.errors.RasterioError:
            whole = False
    if not whole:
        raise OSError(errno.EIO, "it does not read back whole; is the disk full?")


def _checksum(cells: np.ndarray) -> int:
    """NaN has many patterns of bits."""
    return zlib.crc32(np.where(np.isnan(cells), np.nan, cells).tobytes())


def _format(name: str, signature: Any, reader: Any = read, **others: Any) -> Format:
    needs: dict[str, Any] = {"extra": "geotiff", "read_needs": ("rasterio",), "choices": ("bands",)}
    return Format(name, signature, read_grid=reader, parts=_parts, **needs | others)


FORMATS = (
    _format(
        "a TIFF file",
        starts_with(b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
        suffixes=(".tif", ".tiff"),
        write_grid=_write,
        stream_grid=_stream,
        write_needs=("rasterio", "pyproj"),
        check=_check,
        companions=(
            "{name}.ovr",
            "{name}.aux.xml",
            "{name}.msk",
            "{name}.ovr.aux.xml",
            "{stem}.tfw",
            "{stem}.rrd",
        ),
        placed=True,
    ),
    _format("the header of a raster", _is_header, _read_by_header),
    _format("an ESRI or GRASS ASCII grid", lambda source: _HEADER.match(source.start), _read_ascii),
    _format(
        "a Surfer, ZMap, GXF or ISG grid", lambda source: _OTHER_TEXT.match(source.start[:4000]), _read_text
    ),
    _format("a virtual raster", lambda source: "<VRTDataset" in source.start[:2000]),
    _format("a USGS elevation model", lambda s: s.suffix == ".dem" and s.start and "\n" not in s.start[:800]),
    _format("a picture", starts_with(b"\x89PNG", b"\xff\xd8\xff", b"GIF8")),
    _format("a folder", lambda source: source.path.is_dir(), advice="name a file in it"),
    _format("a GRIB file", starts_with(b"GRIB")),
    _format("a binary Surfer grid", starts_with(b"DSBB", b"DSRB")),
)
ANY_OTHER = _format(
    "not text, nor a table in any format that hmle knows",
    lambda _: True,
    _read_unknown,
    advice="export it as CSV",
)
