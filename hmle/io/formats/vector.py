"""Vector files, through GDAL: GeoPackage, shapefile, GeoJSON and others."""

import errno
import re
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hmle.errors import InputError, warn
from hmle.geometry.crs import as_crs, crs_name, reproject
from hmle.io.formats import raster
from hmle.io.formats.base import Format, Request, Rows, make_table, starts_with
from hmle.io.points import with_shapes
from hmle.io.source import Source
from hmle.io.table import Table
from hmle.io.text import decode
from hmle.names import fold

_NEEDS = ("pyogrio", "shapely", "pyproj")
_BYTES_PER_FEATURE, _BYTES_PER_FIELD = 400, 40


def _read(source: Source, request: Request) -> Table:
    import pyogrio.raw
    import shapely

    if source.start:  # text is parsed whole before its features can be counted
        source.reserve(2 * source.size)
    text = decode(source.read(4), source.name, request.encoding) if _is_geojson(source) else ""
    with source.on_disk(text.encode() or None) as path, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?i).*non.conformant")  # said of what it reads all the same
        if path.suffix.lower() == ".shp" and not any(path.with_suffix(s).exists() for s in (".dbf", ".DBF")):
            warn(f"{source.name} has no .dbf file beside it, and so no columns.")
        layer = _choose_layer(dict(pyogrio.list_layers(path).tolist()), source.name, request)
        info = pyogrio.read_info(path, layer=layer)
        count = info["features"]
        source.reserve(
            count * (_BYTES_PER_FEATURE + _BYTES_PER_FIELD * len(info["fields"])), f"{count:,} features"
        )
        about, _, shapes, fields = pyogrio.raw.read(path, layer=layer, datetime_as_string=True)
    columns = [
        _dates(f) if str(t).startswith("date") else f for f, t in zip(fields, about["dtypes"], strict=True)
    ]
    rows = len(shapes if shapes is not None else columns[0])
    if (stated := len(re.findall(r'"geometry"\s*:\s*(?:\{|null)', text))) > rows:
        warn(f"{source.name}: {stated - rows:,} of its {stated:,} features are not valid, and were left out.")
    table = make_table(source, list(about["fields"]), columns, rows=rows, word="feature")
    # GeoPackage has entries that stand for an unknown system.
    crs = None if re.search(r'^\w+\["Undefined', about["crs"] or "") else about["crs"]
    return table if shapes is None else with_shapes(table, shapely.from_wkb(shapes), crs)


def _choose_layer(layers: dict[str, str | None], source: str, request: Request) -> str:
    if request.layer is not None:
        found = [name for name in layers if fold(name) == fold(request.layer)]
    else:
        found = [name for name, kind in layers.items() if request.shapes in (kind or "")]
        found = found or [name for name, kind in layers.items() if kind] or list(layers)
    if len(found) != 1:
        raise InputError(f"{source} has the layers {', '.join(layers) or '(none)'}; choose one with layer=")
    return found[0]


def _dates(cells: np.ndarray) -> np.ndarray:
    if cells.dtype.kind == "M":
        return cells
    return pd.to_datetime(cells, format="ISO8601", utc=True).tz_convert(None).to_numpy()


def _field(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """A column in a type that GDAL has, and which of its cells are empty."""
    if cells.dtype.kind in "fiub":
        return cells, None
    gaps, kind = pd.isna(cells), pd.api.types.infer_dtype(cells)
    if kind in ("datetime", "datetime64", "date"):
        times = pd.to_datetime(cells, utc=True).tz_convert(None)
        return times.to_numpy("M8[D]" if (times == times.normalize())[~gaps].all() else "M8[ms]"), None
    if dtype := {"integer": "i8", "floating": "f8", "mixed-integer-float": "f8", "boolean": "?"}.get(kind):
        return np.where(gaps, 0, cells).astype(dtype), gaps
    return np.array([None if gap else str(cell) for cell, gap in zip(cells, gaps, strict=True)], object), None


def _write(driver: str, path: Path, rows: Rows) -> None:
    import pyogrio.raw

    crs = rows.crs
    if rows.points is None and rows.shapes is None:
        raise InputError(f"{path.name} needs sites with 2 or 3 coordinates; name them with coords=")
    options: dict[str, Any] = {"SIGNIFICANT_FIGURES": 17} if driver == "GeoJSON" else {}
    if driver == "GeoJSON" and crs and not as_crs(crs).to_authority(min_confidence=100):
        warn(f"GeoJSON cannot name the system {crs_name(crs)}, so the points are written in WGS 84.")
        rows, crs = _in_degrees(rows), "EPSG:4326"
    if driver == "GeoJSON" and not crs:
        warn(f"{path.name} has no coordinate system, so readers will take it for degrees. Set crs=.")
    if driver == "FlatGeobuf":
        options["SPATIAL_INDEX"] = "NO"  # it would sort the rows
    names = [name for name in rows.columns if name not in rows.implied]
    if driver == "GPKG":
        taken = set(map(str.lower, names))
        options = {
            key: f"hmle_{own}" for key, own in (("FID", "fid"), ("GEOMETRY_NAME", "geom")) if own in taken
        }
    fields, masks = zip(*(_field(rows.columns[name]) for name in names), strict=True) if names else ((), ())
    geometry, kinds = rows.geometry()
    with warnings.catch_warnings(record=True) as remarks:
        warnings.filterwarnings("ignore", "'crs' was not provided")
        pyogrio.raw.write(
            *(path, geometry, list(fields), names, list(masks)),
            driver=driver,
            geometry_type=kinds[0],
            promote_to_multi=len(kinds) > 1,
            crs=crs,
            layer_options=options,
        )
    # GDAL reports some failed writes only in its log.
    about, _, shapes, _ = pyogrio.raw.read(path)
    unindexed = driver == "GPKG" and not pyogrio.read_info(path)["capabilities"]["fast_spatial_filter"]
    if (
        unindexed
        or len(shapes) != len(geometry)
        or len(about["fields"]) != len(names)
        or (crs and not about["crs"])
    ):
        raise OSError(errno.EIO, "it does not read back whole; is the disk full?")
    if remarks:  # GDAL has one for every cell that it shortens
        warn(f"{path.name}: {remarks[0].message}" + f" (and {len(remarks) - 1:,} more)" * (len(remarks) > 1))


def _in_degrees(rows: Rows) -> Rows:
    import shapely

    def moved(points: np.ndarray) -> np.ndarray:
        return reproject(points, rows.crs, "EPSG:4326")

    if rows.points is not None:
        return rows._replace(points=moved(rows.points))
    return rows._replace(shapes=shapely.transform(rows.shapes, moved))


def _check_layers(path: Path, _: tuple[int, ...]) -> None:
    import pyogrio

    try:
        layers = pyogrio.list_layers(path) if path.is_file() else []
    except pyogrio.errors.DataSourceError:
        return
    if len(layers) > 1:
        raise InputError(f"writing {path} would lose its {len(layers)} layers; choose another name")


def _is_geojson(source: Source) -> object:
    kinds = r'"type"\s*:\s*"(Feature|FeatureCollection|Topology|(Multi)?(Point|Polygon))"|"esriGeometry'
    return source.start.lstrip("\x1e \n\r\t").startswith("{") and re.search(kinds, source.start)


def _format(
    name: str, signature: Any, suffixes: tuple[str, ...] = (), driver: str = "", **others: Any
) -> Format:
    writer = partial(_write, driver) if driver else None
    needs: dict[str, Any] = {
        "extra": "gis",
        "read_needs": _NEEDS,
        "write_needs": _NEEDS,
        "choices": ("layer",),
        "placed": True,
    }
    return Format(name, signature, suffixes, _read, write_table=writer, **needs | others)


FORMATS = (
    _format(
        "a GeoPackage or SQLite file",
        starts_with(b"SQLite format 3\0"),
        (".gpkg",),
        "GPKG",
        read_grid=raster.read,
        check=_check_layers,
        choices=("layer", "bands"),
        companions=("{name}-wal", "{name}-shm", "{name}-journal", "{name}.aux.xml"),
    ),
    _format(
        "a shapefile",
        lambda source: (
            source.head.startswith(b"\0\0\x27\x0a") or (source.suffix == ".dbf" and not source.start)
        ),
        (".shp",),
        "ESRI Shapefile",
        companions=tuple(f"{{stem}}.{end}" for end in ("prj", "qpj", "cpg", "qix", "sbn", "sbx", "shp.xml")),
    ),
    _format("a GeoJSON file", _is_geojson, (".geojson",), "GeoJSON"),
    _format("a FlatGeobuf file", starts_with(b"fgb\x03"), (".fgb",), "FlatGeobuf"),
    _format("a KML, GML or GPX file", lambda source: re.search(r"<kml|<gpx|xmlns:gml", source.start[:2000])),
    _format("a file geodatabase", lambda source: source.suffix == ".gdb" and source.path.is_dir()),
)
