"""Vector files, through GDAL: GeoPackage, shapefile, GeoJSON and others."""

import re
import warnings
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hmle.errors import require, warn
from hmle.geometry.grid import Grid
from hmle.io.formats import geopackage, plain_paths, raster, shapefile, vector_writer
from hmle.io.formats.base import Arrays, Format, Request, choose_layer, make_table, other_kind, starts_with
from hmle.io.points import with_shapes
from hmle.io.source import Source
from hmle.io.table import Table
from hmle.io.text import decode

_NEEDS = ("pyogrio", "shapely", "pyproj")
_BYTES_PER_FEATURE, _BYTES_PER_FIELD = 400, 40
_BYTES_PER_WRITTEN_ROW = 800  # as measured: its geometry, and the file's content twice
_EXACT_IN_FLOATS = 2**53  # whole numbers below this survive a float
# GDAL gives every KML file these columns, which say only how to draw it.
_KML_STYLE = ("altitudeMode", "tessellate", "extrude", "visibility", "drawOrder", "icon")


def _read(source: Source, request: Request) -> Table:
    import shapely

    if source.start:  # text is parsed whole before its features can be counted
        source.reserve(2 * source.size)
    text = decode(source.read(4), source.name, request.encoding) if _is_geojson(source) else ""
    with (
        source.on_disk(text.encode() or None) as stored,
        plain_paths.readable(stored) as path,
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "(?i).*non.conformant")  # said of what it reads all the same
        if source.head.startswith(geopackage.MAGIC) and geopackage.is_raster(path):
            raise other_kind(source, "a GeoPackage of rasters", "read_table")
        columns, shapes, crs = _read_layer(path, source, request)
    rows = len(shapes if shapes is not None else next(iter(columns.values())))
    if (stated := len(re.findall(r'"geometry"\s*:\s*(?:\{|null)', text))) > rows:
        warn(f"{source.name}: {stated - rows:,} of its {stated:,} features are not valid, and were left out.")
    table = make_table(source, list(columns), list(columns.values()), rows=rows, word="feature")
    # GeoPackage has entries that stand for an unknown system.
    crs = None if re.search(r'^\w+\["Undefined', crs or "") else crs
    return table if shapes is None else with_shapes(table, shapely.from_wkb(shapes), crs)


def _read_layer(path: Path, source: Source, request: Request) -> tuple[Arrays, Any, str | None]:
    """The wanted layer's columns, its geometries as well-known binary, and their system."""
    import pyogrio.raw

    layer = choose_layer(dict(pyogrio.list_layers(path).tolist()), source.name, request.layer, "Point")
    info = pyogrio.read_info(path, layer=layer)
    count = info["features"]
    source.reserve(
        count * (_BYTES_PER_FEATURE + _BYTES_PER_FIELD * len(info["fields"])), f"{count:,} features"
    )
    encoding = None
    if info["driver"] == "ESRI Shapefile":
        encoding = shapefile.text_encoding(path, source.name, request.encoding)
        if shapefile.part(path, ".dbf") is None:
            warn(f"{source.name} has no .dbf file beside it, and so no columns.")
    about, keys, shapes, fields = pyogrio.raw.read(
        path, datetime_as_string=True, return_fids=True, encoding=encoding, layer=layer
    )
    columns = _key_column(info, keys)
    for name, cells, dtype in zip(about["fields"], fields, map(str, about["dtypes"]), strict=True):
        if dtype.startswith("date"):
            cells = _dates(cells)
        elif dtype.startswith(("int", "bool")) and cells.dtype.kind == "f":  # floats, for the gaps' sake
            rounded = (np.abs(cells) >= _EXACT_IN_FLOATS).any()
            cells = _read_exactly(path, layer, name) if rounded else _with_gaps(cells, dtype)
        if not (info["driver"] == "LIBKML" and name in _KML_STYLE):
            columns[name] = cells
    return columns, shapes, about["crs"]


def _layers(source: Source) -> dict[str, str | None]:
    import pyogrio

    with source.on_disk() as stored, plain_paths.readable(stored) as path:
        return dict(pyogrio.list_layers(path).tolist())


def _key_column(info: dict[str, Any], keys: np.ndarray) -> Arrays:
    """The features' keys, which GDAL holds apart from the columns; unless they are only its own numbers."""
    name, first = (info["fid_column"] or "id", 0) if "JSON" in info["driver"] else (info["fid_column"], 1)
    counts_rows = np.array_equal(keys, first + np.arange(len(keys)))
    is_default = info["fid_column"] in ("", "fid", "hmle_fid")
    if not name or name in info["fields"] or (is_default and counts_rows):
        return {}
    return {name: keys}


def _with_gaps(cells: np.ndarray, dtype: str) -> np.ndarray:
    """Floats as the whole numbers or truth values that they stand for, with None for NaN."""
    exact = np.nan_to_num(cells).astype(dtype).astype(object)
    exact[np.isnan(cells)] = None
    return exact


def _read_exactly(path: Path, layer: str, name: str) -> np.ndarray:
    """Arrow's whole numbers can have gaps."""
    import pyogrio.raw

    require("pyarrow", "gis")
    _, content = pyogrio.raw.read_arrow(path, layer=layer, columns=[name], read_geometry=False)
    return np.array(content[name].to_pylist(), object)


def _dates(cells: np.ndarray) -> np.ndarray:
    """NumPy's dates have no zone, so times with one stay Python's."""
    if cells.dtype.kind == "M":
        return cells
    if any(cell and re.search(r"T.*[Z+-]", cell) for cell in cells):
        return np.array([datetime.fromisoformat(cell) if cell else None for cell in cells], object)
    return pd.to_datetime(cells, format="ISO8601").to_numpy()


def _read_raster(source: Source, request: Request) -> Grid:
    with source.on_disk() as path:
        if "raster" not in geopackage.contents(path).values():
            raise other_kind(source, "a GeoPackage without rasters", "read_grid")
    return raster.read(source, request)


def _is_geojson(source: Source) -> object:
    kinds = r'"type"\s*:\s*"(Feature|FeatureCollection|Topology|(Multi)?(Point|Polygon))"|"esriGeometry'
    return source.start.lstrip("\x1e \n\r\t").startswith("{") and re.search(kinds, source.start)


def _format(name: str, signature: Any, suffixes: tuple[str, ...] = (), **others: Any) -> Format:
    needs: dict[str, Any] = {
        "extra": "gis",
        "read_needs": _NEEDS,
        "write_needs": _NEEDS,
        "choices": ("layer",),
        "placed": True,
        "row_bytes": _BYTES_PER_WRITTEN_ROW,
    }
    return Format(name, signature, suffixes, _read, **needs | others)


FORMATS = (
    _format(
        "a GeoPackage or SQLite file",
        starts_with(geopackage.MAGIC),
        (".gpkg",),
        read_grid=_read_raster,
        write_table=vector_writer.write_geopackage,
        layers=_layers,
        check=geopackage.check_replaceable,
        choices=("layer", "variable", "bands"),
        companions=("{name}-wal", "{name}-shm", "{name}-journal", "{name}.aux.xml"),
    ),
    _format(
        "a shapefile",
        lambda source: (
            source.head.startswith(b"\0\0\x27\x0a") or (source.suffix == ".dbf" and not source.start)
        ),
        (".shp",),
        write_table=vector_writer.write_shapefile,
        check=shapefile.check_free,
        companions=shapefile.COMPANIONS,
        parts=shapefile.parts,
    ),
    _format("a GeoJSON file", _is_geojson, (".geojson",), write_table=vector_writer.write_geojson),
    _format(
        "a FlatGeobuf file", starts_with(b"fgb\x03"), (".fgb",), write_table=vector_writer.write_flatgeobuf
    ),
    _format(
        "a KML, GML or GPX file",
        lambda source: re.search(r"<kml|<gpx|xmlns:gml", source.start[:2000]),
        layers=_layers,
    ),
    _format(
        "a file geodatabase", lambda source: source.suffix == ".gdb" and source.path.is_dir(), layers=_layers
    ),
)
