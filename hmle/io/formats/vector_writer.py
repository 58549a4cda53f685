"""Writing points and polygons through GDAL."""

import errno
import io
import shutil
import warnings
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hmle.errors import InputError, warn
from hmle.geometry.crs import as_crs, crs_name, reproject, same_crs
from hmle.geometry.polygons import without_lines
from hmle.io.formats import plain_paths, shapefile
from hmle.io.formats.base import Rows

# GDAL counts a time zone in quarters of an hour, from 100 for UTC. 0 is none.
_UTC, _ZONE_STEP = 100, timedelta(minutes=15)
_SHAPEFILE_INTEGERS = 10**17  # a sign and more digits than these are read back as a rounded float


class GdalField(NamedTuple):
    """A column in a type that GDAL has."""

    cells: np.ndarray
    gaps: np.ndarray | None = None
    zones: np.ndarray | None = None  # of times


def write_geopackage(path: Path, rows: Rows) -> None:
    """One layer, whose key and geometry give way to columns with their names."""
    taken = {name.lower() for name in rows.columns if name not in rows.implied}
    own = {"FID": "fid", "GEOMETRY_NAME": "geom"}
    options = {key: f"hmle_{name}" for key, name in own.items() if name in taken}
    path.write_bytes(_in_memory("GPKG", path, rows, options).getbuffer())


def write_flatgeobuf(path: Path, rows: Rows) -> None:
    """Without an index, which would sort the rows."""
    path.write_bytes(_in_memory("FlatGeobuf", path, rows, {"SPATIAL_INDEX": "NO"}).getbuffer())


def write_geojson(path: Path, rows: Rows) -> None:
    """In the rows' own system where the file can name it, and else in WGS 84."""
    if not rows.crs:
        warn(f"{path.name} has no coordinate system, so readers will take it for degrees. Set crs=.")
    elif code := _geojson_code(rows.crs):
        rows = rows._replace(crs=code)
    else:
        warn(f"GeoJSON cannot name the system {crs_name(rows.crs)}, so the points are written in WGS 84.")
        rows = _in_degrees(rows)
    path.write_bytes(_in_memory("GeoJSON", path, rows, {"SIGNIFICANT_FIGURES": 17}).getbuffer())


def write_shapefile(path: Path, rows: Rows) -> None:
    """GDAL writes its parts to a disk only, so they are checked afterwards."""
    if plain_paths.is_literal(path):
        return _write_shapefile(path, rows)
    with plain_paths.stand_in(path) as other:
        _write_shapefile(other, rows)
        for part in other.parent.iterdir():
            shutil.copyfile(part, path.with_suffix(part.suffix))


def _write_shapefile(path: Path, rows: Rows) -> None:
    import pyogrio.raw

    if rows.shapes is not None:
        rows = rows._replace(shapes=np.array([without_lines(shape) for shape in rows.shapes], object))
    rows = rows._replace(columns={name: _long_as_text(cells) for name, cells in rows.columns.items()})
    remarks = _write("ESRI Shapefile", path, path, rows, {})
    shapefile.check_whole(path)
    about, _, shapes, _ = pyogrio.raw.read(path)
    if rows.crs and not path.with_suffix(".prj").exists():
        raise InputError(f"a shapefile cannot record the system {crs_name(rows.crs)}; write a .gpkg file")
    if len(shapes) != len(next(iter(rows.columns.values()))) or (rows.crs and not about["crs"]):
        raise OSError(errno.EIO, "it does not read back whole; is the disk full?")
    _pass_on(remarks, path)  # only now, as GDAL blames a full disk on the cells


def _long_as_text(cells: np.ndarray) -> np.ndarray:
    """A shapefile's table keeps very large whole numbers only as text."""
    if pd.api.types.infer_dtype(cells) != "integer":
        return cells
    filled = cells[~pd.isna(cells)]
    if ((filled > -_SHAPEFILE_INTEGERS) & (filled < 10 * _SHAPEFILE_INTEGERS)).all():
        return cells
    return _as_text(cells)


def _in_memory(driver: str, path: Path, rows: Rows, options: dict[str, Any]) -> io.BytesIO:
    """The file's content, for Python to write: GDAL does not always report a full disk."""
    content = io.BytesIO()
    _pass_on(_write(driver, content, path, rows, options), path)
    return content


def _write(
    driver: str, target: Path | io.BytesIO, path: Path, rows: Rows, options: dict[str, Any]
) -> list[str]:
    """Write the file `path` to a target, and return GDAL's remarks."""
    import pyogrio.raw
    import shapely

    if rows.points is None and rows.shapes is None:
        raise InputError(f"{path.name} needs sites with 2 or 3 coordinates; name them with coords=")
    fields = {name: _field(cells) for name, cells in rows.columns.items() if name not in rows.implied}
    geometry, kinds = rows.geometry()
    kind = _common_kind(kinds)
    if any(one.endswith(" Z") for one in kinds):  # pyogrio 0.10 knows heights only in the older dialect
        geometry = shapely.to_wkb(shapely.from_wkb(geometry), flavor="extended")
    with warnings.catch_warnings(record=True) as remarks:
        warnings.filterwarnings("ignore", "'crs' was not provided")
        warnings.filterwarnings("ignore", "(?i).*non.conformant")  # said of a time that keeps its zone
        pyogrio.raw.write(
            target,
            geometry,
            [field.cells for field in fields.values()],
            list(fields),
            [field.gaps for field in fields.values()],
            layer=path.stem,
            driver=driver,
            geometry_type=kind,
            promote_to_multi=kind.startswith("Multi"),
            crs=rows.crs,
            layer_options=options,
            gdal_tz_offsets={name: one.zones for name, one in fields.items() if one.zones is not None},
        )
    return [str(remark.message) for remark in remarks]


def _pass_on(remarks: list[str], path: Path) -> None:
    if remarks:  # GDAL has one for every cell that it shortens
        warn(f"{path.name}: {remarks[0]}" + f" (and {len(remarks) - 1:,} more)" * (len(remarks) > 1))


def _common_kind(kinds: list[str]) -> str:
    """The type of a layer that holds geometries of these types."""
    flat = {kind.removesuffix(" Z") for kind in kinds}
    height = " Z" if any(kind.endswith(" Z") for kind in kinds) else ""
    if flat == {"Polygon", "MultiPolygon"}:
        return f"MultiPolygon{height}"
    return f"{flat.pop()}{height}" if len(flat) == 1 else "Unknown"


def _field(cells: np.ndarray) -> GdalField:
    if cells.dtype.kind in "fiub":
        return GdalField(cells)
    gaps, kind = pd.isna(cells), pd.api.types.infer_dtype(cells)
    if kind in ("datetime", "datetime64", "date"):
        return _times(cells, gaps)
    if dtype := {"integer": "i8", "floating": "f8", "mixed-integer-float": "f8", "boolean": "?"}.get(kind):
        return GdalField(np.where(gaps, 0, cells).astype(dtype), gaps)
    return GdalField(_as_text(cells))


def _as_text(cells: np.ndarray) -> np.ndarray:
    gaps = pd.isna(cells)
    return np.array([None if gap else str(cell) for cell, gap in zip(cells, gaps, strict=True)], object)


def _times(cells: np.ndarray, gaps: np.ndarray) -> GdalField:
    """Each time as its own clock shows it, with its zone."""
    times = pd.to_datetime(cells, utc=True).tz_convert(None)
    zones = np.zeros(len(cells), int)
    if cells.dtype == object:
        zones[~gaps] = [_zone(cell) for cell in cells[~gaps]]
    if zones.any():
        shifts = np.where(zones > 0, zones - _UTC, 0) * np.timedelta64(_ZONE_STEP)
        return GdalField((times + shifts).to_numpy("M8[ms]"), zones=zones)
    whole_days = (times == times.normalize())[~gaps].all()
    return GdalField(times.to_numpy("M8[D]" if whole_days else "M8[ms]"))


def _zone(time: Any) -> int:
    offset = time.utcoffset() if isinstance(time, datetime) else None
    return 0 if offset is None else _UTC + offset // _ZONE_STEP


def _geojson_code(crs: str) -> str | None:
    """The code under which a system comes back from GeoJSON, if it has one. GDAL tells by a trial."""
    import pyogrio

    system = as_crs(crs)
    codes = [_code(part) for part in system.sub_crs_list or [system]]
    if not all(codes):
        return None
    code = "+".join(codes)
    trial = _in_memory("GeoJSON", Path("trial"), Rows({}, np.zeros((1, 2)), code), {})
    return code if same_crs(pyogrio.read_info(trial.getvalue())["crs"], code) else None


def _code(system: Any) -> str:
    """Such as "EPSG:32633", for a system that has this code's name or all its parameters; else nothing."""
    code = ":".join(system.to_authority() or ())
    return code if code and (system.to_authority(min_confidence=100) or same_crs(system, code)) else ""


def _in_degrees(rows: Rows) -> Rows:
    import shapely

    def moved(points: np.ndarray) -> np.ndarray:
        return reproject(points, rows.crs, "EPSG:4326")

    if rows.shapes is None:
        assert rows.points is not None
        return rows._replace(points=moved(rows.points), crs="EPSG:4326")
    shapes = [shapely.transform(shape, moved, include_z=shape.has_z) for shape in rows.shapes]
    return rows._replace(shapes=np.array(shapes, object), crs="EPSG:4326")
