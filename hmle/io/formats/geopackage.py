"""What a GeoPackage holds. GDAL lists its vector layers and its rasters apart, and passes over the rest."""

import sqlite3
from contextlib import closing
from pathlib import Path

from hmle.errors import InputError

MAGIC = b"SQLite format 3\0"
# The tables with which SQLite and the standard keep their own books.
_BOOKKEEPING = ("gpkg_", "rtree_", "sqlite_", "ogr_empty_table")


def contents(path: Path) -> dict[str, str]:
    """Each table of data by name, with its kind: "vector", "raster" or "other"."""
    # Without a log of pending changes nothing need be locked, and so no file appears beside it.
    has_log = path.with_name(f"{path.name}-wal").exists()
    address = f"{path.resolve().as_uri()}?{'mode=ro' if has_log else 'immutable=1'}"
    with closing(sqlite3.connect(address, uri=True)) as database:
        rows = database.execute("select name from sqlite_master where type in ('table', 'view')")
        names = [name for (name,) in rows]
        declared = {}
        if "gpkg_contents" in names:
            declared = dict(database.execute("select table_name, data_type from gpkg_contents"))
    kinds = {"features": "vector", "tiles": "raster", "2d-gridded-coverage": "raster"}
    own = [name for name in names if not name.startswith(_BOOKKEEPING)]
    return {name: kinds.get(declared.get(name, ""), "other") for name in own}


def is_raster(path: Path, layer: str | None = None) -> bool:
    """Whether this layer is one; or, of all the layers, whether some are and none is a vector layer."""
    try:
        kinds = {kind for name, kind in contents(path).items() if layer in (None, name)}
    except sqlite3.Error:  # it is damaged, which GDAL will say
        return False
    return "raster" in kinds and "vector" not in kinds


def check_replaceable(path: Path, _: tuple[int, ...]) -> None:
    """Refuse to replace more than an earlier output would hold, which is one vector layer."""
    if not path.is_file():
        return
    with path.open("rb") as file:
        if file.read(len(MAGIC)) != MAGIC:
            return
    try:
        found = contents(path)
    except sqlite3.Error as error:
        raise InputError(f"cannot tell what {path} holds ({error}); choose another name") from error
    if list(found.values()) not in ([], ["vector"]):
        layers = "layer" if len(found) == 1 else f"{len(found)} layers"
        raise InputError(f"writing {path} would lose its {layers} ({', '.join(found)}); choose another name")
