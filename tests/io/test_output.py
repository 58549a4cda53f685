"""Files are written whole, never over an input, and other programs read them back."""

import csv
import os

import numpy as np
import pandas as pd
import pytest

from hmle import InputError, MemoryLimitError
from hmle.io import read_table, to_xarray, write_grid, write_table
from hmle.io.table_writer import carried_columns, check_table_output
from hmle.maps.axes import check_grid_size, data_extent
from hmle.runtime.files import atomic_path, check_output, check_outputs

AXES = {"lat": np.array([50.0, 51.0, 52.0]), "lon": np.array([4.0, 4.5, 5.0, 5.5])}
LAYER = 100 * AXES["lat"][:, None] + AXES["lon"]


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_write_keeps_links_and_permissions(tmp_path):
    real, link = tmp_path / "real.csv", tmp_path / "link.csv"
    real.write_text("old")
    real.chmod(0o640)
    link.symlink_to(real)
    write_table(link, {"a": [1]})
    assert link.is_symlink()
    assert (real.read_text(), real.stat().st_mode & 0o777) == ("a\n1\n", 0o640)


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_recognised_under_another_name(tmp_path, link):
    (tmp_path / "in.csv").write_text("data")
    link(tmp_path / "in.csv", tmp_path / "other.csv")
    with pytest.raises(InputError, match="replace an input"):
        check_output(tmp_path / "other.csv", [tmp_path / "in.csv"])


def test_unusable_outputs_are_named(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, message in (
        ("", "is a folder"),
        ("no/a.csv", "does not exist"),
        ("pipe", "not a regular"),
        ("a" * 300, "too long"),
    ):
        with pytest.raises(InputError, match=message):
            check_output(tmp_path / name)
    with pytest.raises(InputError, match="two outputs"):
        check_outputs([tmp_path / "a", None, tmp_path / "." / "a"])


@pytest.fixture
def labelled(tmp_path):
    text = "plot;note;=x\n007;=1+1;-1,5\n012;@Zürich;2,25\n"
    (tmp_path / "in.csv").write_text(text, encoding="utf-8")
    return read_table(tmp_path / "in.csv")


def test_text_stays_text_in_csv(labelled, tmp_path):
    write_table(tmp_path / "out.csv", carried_columns(labelled, None) | {"mean": [np.nan, -0.1]})
    assert (tmp_path / "out.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    assert list(csv.reader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines())) == [
        ["plot", "note", "'=x", "mean"],
        ["007", "'=1+1", "-1.5", ""],
        ["012", "'@Zürich", "2.25", "-0.1"],
    ]


def test_text_stays_text_in_excel(labelled, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    path = tmp_path / "out.xlsx"
    write_table(path, carried_columns(labelled, path) | {"id": [2**60, 1]})
    row = [(cell.value, cell.data_type) for cell in openpyxl.load_workbook(path).active[2]]
    assert row == [("007", "s"), ("=1+1", "s"), (-1.5, "n"), (str(2**60), "s")]
    with pytest.raises(InputError, match="limit of 1,048,575"):
        check_table_output(path, 2_000_000)


def test_parquet_keeps_its_types(tmp_path):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    original = arrow.table({"id": [2**60 + 1, None], "name": ["007", None], "x": [0.1, None]})
    parquet.write_table(original, tmp_path / "in.parquet")
    table = read_table(tmp_path / "in.parquet")
    np.testing.assert_array_equal(table.numbers("X"), [0.1, np.nan])
    write_table(tmp_path / "out.parquet", carried_columns(table, tmp_path / "out.parquet"))
    assert parquet.read_table(tmp_path / "out.parquet").equals(original)


def test_netcdf_is_read_by_the_reference_library(tmp_path):
    xarray = pytest.importorskip("xarray")
    write_grid(tmp_path / "map.nc", {"mean": LAYER}, AXES)
    with xarray.open_dataset(tmp_path / "map.nc", engine="netcdf4") as found:
        assert found["mean"].sel(lon=4.5, lat=52) == 5204.5
        assert found.lon.units == "degrees_east"
        assert found.equals(to_xarray({"mean": LAYER}, AXES))


@pytest.mark.parametrize("name", ["map.tif", "map.nc"])
@pytest.mark.parametrize("step", [1, -1])
def test_a_gis_finds_each_cell_in_its_place(tmp_path, name, step):
    rasterio = pytest.importorskip("rasterio")
    write_grid(tmp_path / name, {"mean": LAYER[::step]}, AXES | {"lat": AXES["lat"][::step]}, crs="EPSG:4326")
    with rasterio.open(tmp_path / name) as file:
        assert [cell[0] for cell in file.sample([(4.5, 52), (5.7, 49.6)])] == [5204.5, 5005.5]
        assert (file.crs.to_epsg(), tuple(file.bounds)) == (4326, (3.75, 49.5, 5.75, 52.5))


def test_a_grid_as_a_table_has_a_row_for_each_cell(tmp_path):
    write_grid(tmp_path / "map.csv", {"mean": LAYER}, AXES)
    lon, lat, mean = np.loadtxt(tmp_path / "map.csv", delimiter=",", skiprows=1).T
    assert len(mean) == 12
    np.testing.assert_array_equal(mean, 100 * lat + lon)


def test_grid_limits_are_named():
    with pytest.raises(InputError, match="limit is 100,000,000"):
        check_grid_size((100_000, 100_000))
    with pytest.raises(InputError, match="limit is 3"):
        check_grid_size((2, 2, 2, 2))
    with pytest.raises(MemoryLimitError, match="limit is 10 MB"):
        check_grid_size((1000, 1000), memory_limit="10MB")


@pytest.mark.parametrize(
    ("longitudes", "ends"), [([175, -170], [175, 190]), ([355, 5], [-5, 5]), ([-9, 9], [-9, 9])]
)
def test_the_default_extent_takes_the_short_way_round(longitudes, ends):
    assert data_extent(np.column_stack([longitudes, [0.0, 1.0]]), "sphere")[0].tolist() == ends


def test_a_geotiff_takes_its_companions_along(tmp_path):
    rasterio, pyproj = pytest.importorskip("rasterio"), pytest.importorskip("pyproj")
    path, axes = tmp_path / "map.tif", {"y": AXES["lat"], "x": AXES["lon"]}
    rotated = "+proj=ob_tran +o_proj=longlat +o_lat_p=39 +lon_0=18 +R=6371229"  # GeoTIFF has no keys for it
    write_grid(path, {"mean": LAYER}, axes, crs=rotated)
    with rasterio.open(path) as file:
        assert pyproj.CRS(file.crs).equals(rotated, ignore_axis_order=True)
    for name in ("map.tif.ovr", "map.tfw", "map.prj"):
        (tmp_path / name).write_text("old")
    write_grid(path, {"mean": LAYER}, axes, crs="EPSG:32633")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["map.prj", "map.tif"]


def test_a_protected_folder_is_tried_once(tmp_path, monkeypatch):
    attempts = []

    def refuse(path, *_):
        attempts.append(path)
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(os, "mkdir", refuse)
    with pytest.raises(InputError, match="Access is denied"):
        check_output(tmp_path / "out.csv")
    assert len(attempts) == 1


@pytest.mark.parametrize("ending", [".csv", ".xlsx", ".parquet", ".npy", ".gpkg"])
def test_dates_stay_dates(tmp_path, ending):
    pytest.importorskip("pyogrio"), pytest.importorskip("openpyxl")
    times = pd.Series(pd.to_datetime(["1970-01-02 06:00", None, "1970-01-04 00:00"]))
    dates = {"ns": times.astype("M8[ns]"), "zoned": times.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")}
    dates |= {"day": times.to_numpy().astype("M8[D]")}
    write_table(tmp_path / f"t{ending}", {"x": [1.0, 2, 3], "y": [4.0, 5, 6]} | dates)
    table = read_table(tmp_path / f"t{ending}")
    assert [table.kind(name) for name in dates] == ["date"] * 3
    np.testing.assert_array_equal(
        [table.numbers(name) for name in dates], [[t, np.nan, 3] for t in (1.25, 1.25, 1)]
    )
