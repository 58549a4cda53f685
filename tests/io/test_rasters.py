"""One field in the grid formats that people publish. Each must put every value in its place."""

import gzip
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from hmle import HmleWarning, InputError, MemoryLimitError
from hmle.io import read_grid, write_grid
from hmle.whittle import as_grid

rasterio, xr, pyproj = map(pytest.importorskip, ("rasterio", "xarray", "pyproj"))

# Gravity in mGal, which single precision would ruin. The first row is the southern one.
Z = 979_800 + np.random.default_rng(0).normal(size=(6, 8)).round(4) / 100
Z[4:, 0] = Z[1, 3] = np.nan
X, Y = 500_012.5 + 25 * np.arange(8), 5_000_012.5 + 25 * np.arange(6)
UTM = {"grid_mapping_name": "transverse_mercator", "longitude_of_central_meridian": 15.0}
UTM |= {
    "latitude_of_projection_origin": 0.0,
    "scale_factor_at_central_meridian": 0.9996,
    "false_easting": 5e5,
}
UTM |= {"false_northing": 0.0, "semi_major_axis": 6378137.0, "inverse_flattening": 298.257223563}


def rows(z, gap):
    return "".join(" ".join(gap if np.isnan(v) else repr(v) for v in row) + "\n" for row in z.tolist())


def zmap_columns():
    cells = [[f"{1e30 if np.isnan(v) else v:20.12E}" for v in column] for column in Z[::-1].T]
    return "".join("".join(column[:4]) + "\n" + "".join(column[4:]) + "\n" for column in cells)


ESRI = "ncols 8\nnrows 6\nxllcorner 500000\nyllcorner 5000000\ncellsize 25\nNODATA_value -9999\n"
GRASS = "north: 5000150\nsouth: 5000000\neast: 500200\nwest: 500000\nrows: 6\ncols: 8\n"
TEXTS = {
    "ESRI": (ESRI + rows(Z[::-1], "-9999")).encode(),
    "ESRI with a mark": (ESRI.upper() + rows(Z[::-1], "-9999.0")).encode("utf-8-sig"),
    "ESRI in UTF-16": (" " + ESRI + rows(Z[::-1], "NA")).replace("\n", "\r\n").encode("utf-16"),
    "ESRI with commas": (ESRI + rows(Z[::-1], "-9999")).replace(".", ",").encode(),
    "ESRI by centres": (
        ESRI.replace("corner 500000\n", "center 500012.5\n").replace("corner 5000000", "center 5000012.5")
        + rows(Z[::-1], "nan")
    ).encode(),
    "ESRI gzipped": gzip.compress((ESRI + rows(Z[::-1], "-9999")).encode()),
    "GRASS": (GRASS + rows(Z[::-1], "*")).encode(),
    "GRASS with a factor": (GRASS + "null: -1\nmultiplier: 2\n" + rows(Z[::-1] / 2, "-1")).encode(),
    "Surfer": (f"DSAA\n8 6\n{X[0]} {X[-1]}\n{Y[0]} {Y[-1]}\n0 1\n" + rows(Z, "1.70141e38")).encode(),
    "Surfer with blanks": f"DSAA \n8 6\n{X[0]} {X[-1]}\n{Y[0]} {Y[-1]}\n0 1\n{rows(Z, '1.70141e38')}".encode(
        "utf-16"
    ),
    "ZMap": (
        f"! A grid\n@GRID, GRID, 4\n20, 1E+30, , 4, 1\n6, 8, {X[0]}, {X[-1]}, {Y[0]}, {Y[-1]}\n0, 0, 0\n@\n"
        + zmap_columns()
    ).encode(),
    "GSLIB": (
        f"SGSIM\n1 8 6 1 {X[0]} {Y[0]} 0.5 25 25 1 1\nvalue\n" + rows(Z.reshape(-1, 1), "NaN")
    ).encode(),
}


def assert_placed(grid, z=Z, x=X, y=Y, rtol=1e-12):
    sites = grid.sites()
    order = np.lexsort(sites.T.round(6))
    np.testing.assert_allclose(sites[order], np.stack(np.meshgrid(x, y), -1).reshape(-1, 2), rtol=1e-12)
    np.testing.assert_allclose(grid.values.ravel()[order], z.ravel(), rtol=rtol)


@pytest.mark.parametrize("name", TEXTS)
def test_grids_as_text(tmp_path, name):
    (tmp_path / "grid").write_bytes(TEXTS[name])
    assert_placed(read_grid(tmp_path / "grid"))


@pytest.mark.parametrize(("driver", "name"), [("ENVI", "z.bil"), ("HFA", "z.img"), ("GS7BG", "z.grd")])
def test_other_formats_of_gdal(tmp_path, driver, name):
    about = {"transform": rasterio.Affine(25, 0, 5e5, 0, -25, 5_000_150), "nodata": 1.70141e38}
    with rasterio.open(tmp_path / name, "w", driver, 8, 6, 1, dtype="float64", **about) as file:
        file.write(np.nan_to_num(Z[::-1], nan=1.70141e38), 1)
    assert_placed(read_grid(tmp_path / name))


def test_a_packed_grid_keeps_its_system(tmp_path):
    wkt = pyproj.CRS(32633).to_wkt("WKT1_ESRI")
    (tmp_path / "a.asc.gz").write_bytes(TEXTS["ESRI gzipped"])
    (tmp_path / "a.prj").write_text(wkt)
    with zipfile.ZipFile(tmp_path / "b.zip", "w") as archive:
        archive.writestr("dem/b.asc", TEXTS["ESRI"])
        archive.writestr("dem/b.prj", wkt)
    for name in ("a.asc.gz", "b.zip"):
        assert pyproj.CRS(read_grid(tmp_path / name).crs).to_epsg() == 32633


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ESRI + rows(Z, "dry"), "line 8: 'dry' is not a number"),
        (ESRI + rows(Z[1:], "-9999"), "40 cells, but its header says 6 × 8"),
        ("Samples\n5\nXlocation\nYlocation\nA\nB\nC\n" + rows(Z[:, 3:], "0"), "table of points"),
        ("Xloc Yloc A B C\n" + rows(Z[:, 3:], "0"), "table of points"),
        ("SGSIM\n1 8 5 1\nvalue\n" + rows(Z.reshape(-1, 1), "0"), "do not fill 8 × 5 × 1"),
        ("\x01\x02\x03" * 99, "not text, nor a raster"),
    ],
)
def test_faults_are_named(tmp_path, content, message):
    (tmp_path / "grid").write_text(content)
    with pytest.raises(InputError, match=message):
        read_grid(tmp_path / "grid")


def test_whole_numbers_under_a_title(tmp_path):
    z = np.random.default_rng(0).integers(200, 400, (6, 8))
    (tmp_path / "z").write_text("# DEM, metres\n" + rows(z, ""))
    np.testing.assert_array_equal(read_grid(tmp_path / "z").values, z)
    (tmp_path / "z").write_text("# cellsize = 25\n" + rows(z, ""))
    with pytest.warns(HmleWarning, match="spacing is 1"):
        read_grid(tmp_path / "z")


@pytest.mark.parametrize("pixels", [0, 1])
def test_gmt_version_3(tmp_path, pixels):
    edges = 12.5 * pixels * np.array([-1, 1])
    sides = {
        "x_range": X[[0, -1]] + edges,
        "y_range": Y[[0, -1]] + edges,
        "spacing": [25.0, 25],
        "dimension": [8, 6],
    }
    variables = {name: ("side", ends) for name, ends in sides.items()}
    xr.Dataset(variables | {"z": ("xysize", Z[::-1].ravel(), {"node_offset": pixels})}).to_netcdf(
        tmp_path / "z"
    )
    assert_placed(read_grid(tmp_path / "z", variable="z"))


PACKING = {"scale_factor": 1e-6, "add_offset": 979_800.0}
PACKED = ((Z - 979_800) / 1e-6).round()


@pytest.mark.parametrize(
    ("cells", "attrs"),
    [
        (np.nan_to_num(Z, nan=5), {"valid_range": [9e5, 1e6]}),
        (np.nan_to_num(Z, nan=2e6), {"valid_max": 1e6}),
        (np.nan_to_num(Z, nan=9.969209968386869e36), {}),
        (np.nan_to_num(PACKED, nan=-32767).astype("i2"), PACKING),
        (np.nan_to_num(PACKED, nan=-31000).astype("i2"), PACKING | {"valid_min": np.int16(-30000)}),
        (np.nan_to_num(PACKED, nan=-31000).astype("i2"), PACKING | {"valid_min": 979_799.97}),
        (
            np.nan_to_num(PACKED + 30000, nan=65535).astype("u2").view("i2"),
            {
                "_Unsigned": "true",
                "valid_range": np.array([0, -9], "i2"),
                "scale_factor": 1e-6,
                "add_offset": 979_799.97,
            },
        ),
    ],
)
def test_cf_gaps(tmp_path, cells, attrs):
    array = xr.DataArray(cells, {"y": Y, "x": X}, name="z", attrs=attrs)
    array.to_netcdf(tmp_path / "z.nc", encoding={"z": {"_FillValue": None}})
    assert_placed(read_grid(tmp_path / "z.nc"))
    with xr.open_dataarray(tmp_path / "z.nc") as decoded:
        assert_placed(as_grid(decoded))


@pytest.mark.parametrize("linked", [True, False])
def test_coordinates_in_two_dimensions(tmp_path, linked):
    lon, lat = 10 + 0.04 * np.arange(8), 60 + 0.02 * np.arange(6)
    mesh = dict(zip(("lon", "lat"), ((("j", "i"), part) for part in np.meshgrid(lon, lat)), strict=True))
    dataset = xr.Dataset({"z": (("j", "i"), Z)} | mesh)
    (dataset.set_coords(mesh) if linked else dataset).to_netcdf(tmp_path / "z.nc")
    assert_placed(grid := read_grid(tmp_path / "z.nc"), x=lon, y=lat)
    assert grid.geographic
    dataset.assign(lat=dataset.lat + dataset.lon / 3).to_netcdf(tmp_path / "z.nc")
    with pytest.raises(InputError, match="curved or turned"):
        read_grid(tmp_path / "z.nc")
    assert read_grid(tmp_path / "z.nc", spacing=2).spacing == (2, 2)


@pytest.mark.parametrize("unit", [1, 1000])
def test_a_grid_mapping_without_text(tmp_path, unit):
    about = {"units": "m" if unit == 1 else "km"}
    mapping = UTM | {"false_easting": 5e5 / unit}
    variables = {"z": (("y", "x"), Z, {"grid_mapping": "tm"}), "tm": ((), 0, mapping)}
    xr.Dataset(variables, {"y": ("y", Y / unit, about), "x": ("x", X / unit, about)}).to_netcdf(
        tmp_path / "z.nc"
    )
    crs = pyproj.CRS(read_grid(tmp_path / "z.nc").crs)
    moved = pyproj.Transformer.from_crs(crs, 32633, always_xy=True).transform(X[3] / unit, Y[3] / unit)
    assert moved == pytest.approx((X[3], Y[3]), abs=1e-3)
    assert unit > 1 or crs.to_epsg() == 32633


def test_a_time_and_a_level(tmp_path):
    coordinates = {
        "time": np.array(["2020-01-01", "2020-06-01"], "M8[s]"),
        "level": [200, 500, 850],
        "y": Y,
        "x": X,
    }
    cells = np.zeros((2, 3, 6, 8))
    cells[1, 1] = Z
    xr.DataArray(cells, coordinates, name="z").to_netcdf(tmp_path / "z.nc")
    for choice in (
        {"band": (2, 2)},
        {"select": {"time": "2020-06-01", "level": 500}},
        {"band": 2, "select": {"level": "500"}},
    ):
        assert_placed(read_grid(tmp_path / "z.nc", **choice))
    with pytest.raises(InputError, match=r"2 times and 3 steps of level.*band=1,1.*select="):
        read_grid(tmp_path / "z.nc")
    with pytest.raises(InputError, match="that axis has 200, 500, 850"):
        read_grid(tmp_path / "z.nc", select={"level": 300})


def test_arrays_with_their_axes(tmp_path):
    write_grid(tmp_path / "z.npz", {"z": Z}, {"y": Y, "x": X}, crs="EPSG:32633")
    assert_placed(grid := read_grid(tmp_path / "z.npz"))
    assert pyproj.CRS(grid.crs).to_epsg() == 32633
    scipy.io.savemat(
        tmp_path / "z.mat", dict(zip("XYZ", (*np.meshgrid(X, Y, indexing="ij"), Z.T), strict=True))
    )
    assert_placed(read_grid(tmp_path / "z.mat"))
    scipy.io.savemat(tmp_path / "z.mat", {"z": scipy.sparse.eye(9).tocsc()})
    with pytest.raises(InputError, match="sparse"):
        read_grid(tmp_path / "z.mat")


def test_a_grid_is_refused_from_its_declared_size(tmp_path):
    about = {"transform": rasterio.Affine(2, 0, 0, 0, -2, 0), "tiled": True, "sparse_ok": True}
    rasterio.open(tmp_path / "z.tif", "w", "GTiff", 200_000, 200_000, 1, dtype="float32", **about).close()
    with pytest.importorskip("netCDF4").Dataset(tmp_path / "z.nc", "w") as file:
        file.createVariable("z", "f4", [file.createDimension(name, 200_000).name for name in "yx"], zlib=True)
    with (tmp_path / "z.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (200_000,) * 2}
        )
    for name in ("z.tif", "z.nc", "z.npy"):
        with pytest.raises(MemoryLimitError, match="200000 × 200000 cells"):
            read_grid(tmp_path / name, memory_limit="100MB")
