"""No output harms another file: not on a full disk, not through its sidecars, and not by its path."""

import os
import shutil
import sqlite3
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest

import hmle
from hmle.cli.main import main
from hmle.io import formats, read_table, write_grid, write_table
from hmle.plot.figures import _FORMATS as PICTURES
from hmle.plot.figures import new_figure, save

geopandas, pyproj, rasterio = map(pytest.importorskip, ("geopandas", "pyproj", "rasterio"))
pytest.importorskip("openpyxl")

DATA = [ending for form in formats.FORMATS for ending in form.suffixes]
TABLES = [ending for form in formats.FORMATS if form.write_table for ending in form.suffixes]
SITES = {"x": [500_010.0, 500_020.0], "y": [5_000_010.0, 5_000_020.0]}
GRID = "--grid 3x2 --extent 500000,500030,5000000,5000030"
ESRI = "ncols 2\nnrows 2\nxllcorner 499950\nyllcorner 4999950\ncellsize 50\n1 1\n1 1\n"


def snapshot():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.fixture
def model(run):
    gp = hmle.GaussianProcess(hmle.Matern(1, 10, 0.5), fixed="all")
    gp.fit(np.column_stack(list(SITES.values())), [1.0, 2.0])
    gp.crs_ = "EPSG:32633"
    gp.save("m.hmle")
    return gp


@contextmanager
def room_for(size):
    """A write past this byte of any file fails, as on a full disk."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def writer(kind, name, gp):
    """A function that writes one kind of output, whose content depends on a number."""
    figure = new_figure(0.2, 0.2)

    def picture(number):
        figure.set_facecolor(str(number / 10))
        save(figure, name)

    def saved_model(number):
        gp.metadata_["number"] = number
        gp.save(name)

    def grid(number):
        write_grid(name, {"v": number + np.eye(2)}, {"y": SITES["y"], "x": SITES["x"]}, crs="EPSG:32633")

    def table(number):
        write_table(name, SITES | {"v": [number, 0.5]}, crs="EPSG:32633")

    return {"picture": picture, "model": saved_model, "grid": grid, "table": table}[kind]


OUTPUTS = [
    *(("table", ending) for ending in TABLES),
    *(("grid", ending) for form in formats.FORMATS if form.write_grid for ending in form.suffixes),
    *(("picture", ending) for ending in PICTURES),
    ("model", ".hmle"),
]


def some_bytes(size):
    """The first, the last, where buffers hide a failure, and a few between."""
    return {0, *np.random.default_rng(size).integers(size, size=2).tolist(), max(size - 9, 0), size - 1}


def every_byte(size):
    """In a large file, each of the last 600 and each 97th."""
    return {*range(max(size - 600, 0), size), *range(0, size, 1 if size < 3000 else 97)}


@pytest.mark.parametrize("places", [some_bytes, pytest.param(every_byte, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("kind", "ending"), OUTPUTS)
@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_write_that_fails_at_any_byte_changes_nothing(model, kind, ending, places):
    write = writer(kind, f"out{ending}", model)
    write(2.0)
    sizes = {path.stat().st_size for path in Path().glob("out.*")}
    write(1.0)
    before = snapshot()
    # A workbook holds the time of writing, so its packed size varies a little.
    slack = 8 * (ending == ".xlsx")
    for room in sorted({place for size in sizes for place in places(size - slack)}):
        with room_for(room), pytest.raises(hmle.InputError, match="cannot write"):
            write(2.0)
        assert snapshot() == before, room


@pytest.mark.parametrize(
    "line",
    [
        "simulate --grid 20x20 -o out.npy",
        "predict m.hmle sites.csv --covariance out.npy -o p.csv",
        f"predict m.hmle {GRID} -o out.shp",
    ],
)
def test_a_command_fails_when_its_last_byte_does_not_fit(run, model, line):
    write_table("sites.csv", SITES)
    run(line)
    before = snapshot()
    with room_for(max(path.stat().st_size for path in Path().glob("out.*")) - 1):
        code = main([*line.split(), "-q"])
    assert (code, snapshot()) == (2, before)


@pytest.mark.parametrize("ending", DATA)
def test_inputs_that_share_the_stem_of_an_output_are_kept(run, model, ending):
    """An output is refused if it needs the name of any of their files, and else leaves them alone."""
    write_table("a.shp", SITES, crs="EPSG:32633")
    Path("a.shp").unlink()
    Path("a.asc").write_text(ESRI)
    write_grid("a.tif", {"v": np.eye(2)}, {"y": SITES["y"], "x": SITES["x"]}, crs="EPSG:32633")
    before = snapshot()
    target = "a.dbf --coords x,y" if ending in TABLES else "--like a.tif"
    refused = ending in (".shp", ".tif")
    run(f"predict m.hmle {target} --mask a.asc -o a{ending}", 2 * refused)
    after = snapshot()
    assert {path: after[path] for path in before} == before
    assert len(after) == len(before) + (not refused)
    # The output of that run is the input of this one.
    if not refused:
        flag = "" if ending in TABLES else "--like"
        assert "replace an input" in run(f"predict m.hmle {flag} a{ending} -o a{ending}", 2).err
        assert snapshot() == after


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("predict m.hmle plots.dbf --coords x,y -o plots.shp", "a part of the input plots.dbf"),
        (f"predict m.hmle {GRID} --mask plots.asc -o plots.shp", "plots.prj, a part of the input plots.asc"),
        (f"predict m.hmle {GRID} -o plots.shp", "plots.prj, which plots.asc needs"),
        ("fit plots.shp -o plots.dbf", "a part of the input plots.shp"),
        ("fit plots.dbf --leave-one-out plots.shp", "a part of the input plots.dbf"),
        ("predict m.hmle --like cube.nc:v -o cube.nc", "would replace an input"),
        ("predict m.hmle --like mosaic.vrt -o tile.tif", "a part of the input mosaic.vrt"),
    ],
)
def test_the_parts_of_an_input_are_inputs_too(run, model, line, message):
    write_table("plots.shp", SITES, crs="EPSG:32633")
    Path("plots.asc").write_text(ESRI)
    for name in ("cube.nc", "tile.tif"):
        write_grid(name, {"v": np.eye(2)}, {"y": SITES["y"], "x": SITES["x"]}, crs="EPSG:32633")
    pytest.importorskip("rasterio.shutil").copy("tile.tif", "mosaic.vrt", driver="VRT")
    before = snapshot()
    assert message in run(line, 2).err
    assert snapshot() == before


def test_a_shapefile_replaces_its_own_parts(run, model):
    write_table("plots.csv", SITES)
    for flags in ("", "--no-std"):
        run(f"predict m.hmle plots.csv {flags} -o plots.shp")
    assert list(geopandas.read_file("plots.shp")) == ["x", "y", "mean", "geometry"]


def test_a_failed_move_puts_the_earlier_parts_back(model, monkeypatch):
    write_table("plots.shp", SITES, crs="EPSG:32633")
    before, replace = snapshot(), Path.replace

    def refuse(path, target):
        if target.suffix == ".shp":
            raise PermissionError(13, "The file is open in another program")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.raises(hmle.InputError, match="another program"):
        write_table("plots.shp", SITES | {"v": [1, 2]}, crs="EPSG:32632")
    assert snapshot() == before


def add_raster(path, name, value):
    place = rasterio.Affine(50, 0, 499_950, 0, -50, 5_000_050)
    options = {"RASTER_TABLE": name, "APPEND_SUBDATASET": "YES"}
    with rasterio.open(path, "w", "GPKG", 2, 2, 1, "EPSG:32633", place, "float32", **options) as file:
        file.write(np.full((2, 2), value, "f4"), 1)


def test_the_rasters_of_a_geopackage_are_read_and_never_lost(run, model):
    line = f"predict m.hmle {GRID} -o all.gpkg"
    add_raster("all.gpkg", "dem", 7)
    assert "would lose its layer (dem)" in run(line, 2).err
    assert "hmle whittle" in run("fit all.gpkg", 2).err
    run(f"predict m.hmle {GRID} --mask all.gpkg -o masked.csv")
    add_raster("all.gpkg", "slope", 3)
    before = snapshot()
    assert "would lose its 2 layers (dem, slope)" in run(line, 2).err
    assert snapshot() == before
    assert "(dem, slope); choose one with --variable" in run("whittle all.gpkg", 2).err
    assert hmle.io.read_grid("all.gpkg", variable="slope").values.tolist() == [[3, 3], [3, 3]]


def test_other_tables_of_a_geopackage_are_never_lost(run, model):
    line = f"predict m.hmle {GRID} -o all.gpkg"
    run(line)
    run(line)
    assert "hmle fit" in run("whittle all.gpkg", 2).err
    with closing(sqlite3.connect("all.gpkg")) as database:
        database.execute("create table qgis_projects (name text)")
    assert "qgis_projects" in run(line, 2).err


@pytest.mark.parametrize("ending", [".gpkg", ".shp", ".geojson", ".fgb"])
@pytest.mark.parametrize("name", ["new!soil", "!data/soil", "a;b", "a#b?c=%20"])
def test_a_path_is_only_a_path(run, name, ending):
    if "?" in name and os.name == "nt":
        pytest.skip("Windows has no such names")
    Path("!data").mkdir()
    write_table(f"soil{ending}", SITES | {"v": [1.0, 2.0]}, crs="EPSG:32633")
    before = snapshot()
    write_table(name + ending, SITES | {"v": [3.0, 4.0]}, crs="EPSG:32633")
    table = read_table(name + ending)
    assert (table.numbers("v").tolist(), pyproj.CRS(table.crs).to_epsg()) == ([3, 4], 32633)
    assert before.items() <= snapshot().items()


@pytest.mark.parametrize("ending", [".tif", ".nc"])
def test_a_grid_may_lie_in_any_folder(run, ending):
    Path("zip!a;b#c").mkdir()
    write_grid(f"z{ending}", {"v": np.eye(2)}, {"y": [1, 0], "x": [0, 1]})
    shutil.copy(f"z{ending}", "zip!a;b#c")
    write_grid(f"zip!a;b#c/z{ending}", {"v": 2 * np.eye(2)}, {"y": [1, 0], "x": [0, 1]})
    assert [hmle.io.read_grid(f"{folder}/z{ending}").values.max() for folder in (".", "zip!a;b#c")] == [1, 2]
