import gzip
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.io

from hmle import HmleWarning, InputError, Matern, MissingExtraError, whittle
from hmle.io import read_grid
from hmle.io.overlay import read_overlay

Z = np.random.default_rng(0).normal(size=(7, 9)).round(4) * 100
Z[0, 0] = Z[3, 4] = Z[6, 8] = np.nan
Y, X = 5000 + 20.0 * np.arange(7), 300 + 10.0 * np.arange(9)


def as_text(z=Z, delimiter=",", gap="NaN", end="\n"):
    return "".join(delimiter.join(gap if np.isnan(v) else repr(v) for v in row) + end for row in z.tolist())


def write_tiff(path, bands, transform=(10, 0, 295, 0, -20, 5130), **options):
    rasterio = pytest.importorskip("rasterio")
    size = {"count": len(bands), "height": bands.shape[1], "width": bands.shape[2], "dtype": bands.dtype}
    with rasterio.open(path, "w", "GTiff", transform=rasterio.Affine(*transform), **size, **options) as file:
        file.write(bands)
    return path


TEXTS = {
    "plain": as_text().encode(),
    "empty cells": as_text(gap="").encode(),
    "blanks": as_text(delimiter="   ", gap="NA").encode(),
    "tabs in UTF-16": as_text(delimiter="\t", gap="", end="\r\n").encode("utf-16"),
    "decimal commas": as_text(delimiter=";", gap="#N/A").replace(".", ",").encode("utf-8-sig"),
    "title and footnote": f"Patch 53, 2024\n# metres\n\n{as_text()}\nSource: survey\n".encode(),
    "padded title": f"Heights{',' * 8}\n{',' * 8}\n{as_text()}{',' * 8}\n".encode(),
    "title with a year": f"Heights,2024{',' * 7}\n{as_text()}".encode(),
    "closing delimiter": as_text(end=",\n").encode(),
    "a column of remarks": as_text(end=",checked\n").encode(),
    "minus signs": as_text().replace("-", "−").encode(),
    "pandas": pd.DataFrame(Z).to_csv().encode(),
    "pandas without an index": pd.DataFrame(Z).to_csv(index=False).encode(),
    "names": pd.DataFrame(Z, list("abcdefg"), [f"V{i}" for i in range(9)]).to_csv().encode(),
    "gzip": gzip.compress(as_text().encode()),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_matrices(tmp_path, name):
    (tmp_path / "z.csv").write_bytes(TEXTS[name])
    grid = read_grid(tmp_path / "z.csv")
    np.testing.assert_array_equal(grid.values, Z)
    assert grid.spacing == (1, 1)


def test_a_text_matrix_may_carry_its_coordinates(tmp_path):
    pd.DataFrame(Z, Y[::-1], X).to_csv(tmp_path / "z.csv", index_label="y\\x")
    grid = read_grid(tmp_path / "z.csv")
    np.testing.assert_array_equal(grid.values, Z)
    assert grid.sites()[[0, -1]].tolist() == [[300, 5120], [380, 5000]]


def test_a_ramp_is_not_taken_for_coordinates(tmp_path):
    ramp = np.add(*np.indices((7, 9))) + 0.001 * np.nan_to_num(Z) / 100
    np.savetxt(tmp_path / "z.txt", ramp)
    np.testing.assert_array_equal(read_grid(tmp_path / "z.txt").values, ramp)


def test_a_row_of_gaps_keeps_its_place(tmp_path):
    z = np.insert(Z, 2, np.nan, axis=0)
    (tmp_path / "z.csv").write_text(as_text(z, gap=""))
    with pytest.warns(HmleWarning, match="line 3"):
        np.testing.assert_array_equal(read_grid(tmp_path / "z.csv").values, z)


@pytest.mark.parametrize("times", [None, 0.5 * np.arange(9)])
def test_a_series_is_one_column_with_or_without_its_times(tmp_path, times):
    pd.Series(Z[3], times, name="height").to_csv(tmp_path / "z.csv", index=times is not None, na_rep="NaN")
    grid = read_grid(tmp_path / "z.csv")
    np.testing.assert_array_equal(grid.values, Z[3])
    assert grid.spacing == (1 if times is None else 0.5,)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("only words\n", "no matrix"),
        (as_text() + "1,2,3\n", "line 8: 3 cells"),
        (as_text().replace(repr(Z[2, 2].item()), "12 m"), "line 3: '12 m' is not a number"),
        ("x,y,z\n" + as_text(Z[:, 1:4]), "table of points"),
        (as_text(Z[:, 1:4]), "table of points"),
        ("1,234;2,345;7,111;4,222;9,000\n" * 6, "decimal="),
    ],
)
def test_bad_text_is_named(tmp_path, content, message):
    (tmp_path / "z.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        read_grid(tmp_path / "z.csv")


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_one_of_several_arrays(tmp_path, suffix):
    path, save = (
        tmp_path / f"z.{suffix}",
        scipy.io.savemat if suffix == "mat" else lambda p, a: np.savez(p, **a),
    )
    save(path, {"x": X, "height": Z, "name": "patch"})
    np.testing.assert_array_equal(read_grid(path).values, Z)
    save(path, {"height": Z, "error": -Z})
    np.testing.assert_array_equal(read_grid(path, variable="error").values, -Z)
    for variable, message in ((None, "several grids"), ("depth", "no variable 'depth'")):
        with pytest.raises(InputError, match=message):
            read_grid(path, variable=variable)


def test_a_layer_and_a_no_data_code_in_single_precision(tmp_path):
    np.save(tmp_path / "z.npy", np.nan_to_num([2 * Z, Z], nan=-999.9).astype("f4"))
    np.testing.assert_allclose(read_grid(tmp_path / "z.npy", band=2, nodata=-999.9).values, Z, rtol=1e-6)


def test_pickles_are_not_loaded(tmp_path):
    np.save(tmp_path / "z.npy", np.array([{"a": 1}]))
    with pytest.raises(InputError, match="cannot read"):
        read_grid(tmp_path / "z.npy")


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "nc", "cdf", "tif"])
def test_a_truncated_file_is_named(tmp_path, suffix):
    path = tmp_path / f"z.{suffix}"
    {
        "npy": lambda: np.save(path, Z),
        "npz": lambda: np.savez(path, Z),
        "mat": lambda: scipy.io.savemat(path, {"z": Z}),
        "nc": lambda: pytest.importorskip("xarray").DataArray(Z).to_netcdf(path),
        "cdf": lambda: pytest.importorskip("xarray").DataArray(Z).to_netcdf(path, engine="scipy"),
        "tif": lambda: write_tiff(path, Z[None]),
    }[suffix]()
    path.write_bytes(path.read_bytes()[:400])
    with pytest.raises(InputError, match="cut short"):
        read_grid(path)


def test_geotiff(tmp_path):
    packed = np.nan_to_num(Z, nan=-32768).astype("i2")
    path = write_tiff(tmp_path / "z.tif", np.array([packed * 0, packed]), nodata=-32768, crs="EPSG:32633")
    grid = read_grid(path, band=2)
    np.testing.assert_array_equal(grid.values, np.trunc(Z))
    assert grid.spacing == (20, 10) and "UTM zone 33N" in grid.crs and not grid.geographic
    assert grid.sites()[[0, -1]].tolist() == [[300, 5120], [380, 5000]]
    with pytest.raises(InputError, match="2 bands"):
        read_grid(path)
    with pytest.raises(InputError, match="rotated"):
        read_grid(write_tiff(path, Z[None], (10, 1, 0, 1, -10, 0)))


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf(tmp_path, kind):
    xr = pytest.importorskip("xarray")
    times = pd.date_range("2020", periods=2)
    array = xr.DataArray([-Z, Z], {"time": times, "y": Y, "x": X}, name="z")
    encoding = {"z": {"dtype": "i4", "scale_factor": 0.01, "_FillValue": -999_999}}
    array.to_netcdf(tmp_path / "z.nc", format=kind, encoding=encoding)
    grid = read_grid(tmp_path / "z.nc", band=2)
    np.testing.assert_allclose(grid.values, Z)
    assert grid.spacing == (20, 10)
    with pytest.raises(InputError, match="2 times"):
        read_grid(tmp_path / "z.nc")
    mask = write_tiff(tmp_path / "mask.tif", (Z > 0)[None, ::-1].astype("u1"))
    np.testing.assert_array_equal(read_overlay(mask, grid), Z > 0)
    with pytest.raises(InputError, match="same cells"):
        read_overlay(write_tiff(mask, Z[None], (10, 0, 0, 0, -20, 0)), grid)


def test_every_layout_of_a_map_gives_the_same_angle(tmp_path):
    xr = pytest.importorskip("xarray")
    z = whittle.simulate((40, 50), Matern(1, 40, 1, angle=30, ratio=0.4), (20, 10), 0)
    array = xr.DataArray(z, {"y": 20.0 * np.arange(40), "x": 10.0 * np.arange(50)})
    expected = whittle.fit(z, (20, 10), anisotropic=True).estimates
    for source in (
        array,
        array.T,
        array[::-1],
        array[:, ::-1].T,
        read_grid(write_tiff(tmp_path / "z.tif", z[None, ::-1])),
    ):
        assert whittle.fit(source, anisotropic=True).estimates == pytest.approx(expected, rel=1e-3)
    with pytest.raises(InputError, match="not evenly spaced"):
        whittle.fit(array.assign_coords(x=np.arange(50) ** 1.1))


def test_degrees_warn_and_convert_to_kilometres():
    xr = pytest.importorskip("xarray")
    z = whittle.simulate((31, 30), Matern(), random_state=0)
    array = xr.DataArray(z, {"lat": np.linspace(58.5, 61.5, 31), "lon": (359 + np.arange(30) / 10) % 360})
    with pytest.warns(HmleWarning, match="only 0.50"):
        whittle.fit(array)
    assert whittle.as_grid(array).in_kilometres().spacing == pytest.approx((11.1195, 5.55975), rel=1e-5)


@pytest.mark.parametrize(
    ("start", "module", "extra"), [(b"CDF\x01", "xarray", "netcdf"), (b"II*\0", "rasterio", "geotiff")]
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, start, module, extra):
    (tmp_path / "grid").write_bytes(start)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingExtraError, match=f"'{extra}' extra"):
        read_grid(tmp_path / "grid")
