"""Covariates and masks from rasters: their gaps, classes and layers, and the memory that they take."""

import re
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hmle
from hmle.io import read_grid, write_grid, write_table
from hmle.process import Process

rasterio, shapely, xr = map(pytest.importorskip, ("rasterio", "shapely", "xarray"))

HELD = "--fix variance=1,length_scale=3,nu=0.5,nugget=0.1"
AXES = {"y": 9.5 - np.arange(10.0), "x": 0.5 + np.arange(10.0)}
HEIGHTS = np.random.default_rng(0).integers(300, 900, (10, 10)).astype(float)
SEA = np.tile(AXES["x"] < 2, (10, 1))


def with_covariate(values, **options):
    """A saved model with one covariate, c."""
    X = np.random.default_rng(0).uniform(0, 10, (len(values), 2))
    gp = hmle.GaussianProcess(hmle.Matern(1, 3, 0.5, 0.1), fixed="all", **options)
    gp.fit(pd.DataFrame(X, columns=["x", "y"]), np.sin(X[:, 0]), covariates=pd.DataFrame({"c": values}))
    gp.save("m.hmle")
    return gp


def advice(printed, flag):
    return re.search(rf"{flag} [^\s,]+(,[^\s,]+)*", printed.err)[0].rstrip(".")


@pytest.mark.parametrize("name", ["z.tif", "z.nc", "z.npy"])
def test_an_undeclared_code_gets_a_warning_whose_advice_works(run, name):
    write_grid(name, {"z": np.where(SEA, -99999, HEIGHTS)}, AXES)
    line = f"whittle {name} --fix nu=0.5 --no-errors --no-test"
    printed = run(line)
    assert "holds -99999 in 20 of its cells" in printed.err
    printed = run(f"{line} {advice(printed, '--missing')}")
    assert "code for missing" not in printed.err and "80 cells" in printed.out


@pytest.mark.parametrize("name", ["z.tif", "z.nc"])
def test_a_code_among_packed_values(run, name):
    def save(stored):
        if name == "z.nc":
            return xr.DataArray(stored, AXES, name="z", attrs={"scale_factor": 0.1}).to_netcdf(name)
        place = rasterio.Affine(1, 0, 0, 0, -1, 10)
        with rasterio.open(name, "w", "GTiff", 10, 10, 1, None, place, "int16") as file:
            file.write(stored, 1)
            file.scales = [0.1]

    save(np.where(SEA, -32768, HEIGHTS).astype("i2"))
    with pytest.warns(hmle.HmleWarning, match="missing='-32768'"):
        read_grid(name)
    np.testing.assert_allclose(read_grid(name, missing="-32768").values, np.where(SEA, np.nan, HEIGHTS / 10))
    save(np.linspace(-32768, 32767, 100).reshape(10, 10).astype("i2"))
    with warnings.catch_warnings(action="error"):
        assert np.isfinite(read_grid(name).values).all()


def test_missing_reaches_the_rasters_of_a_map(run):
    gp = with_covariate(HEIGHTS[0])
    write_grid("dem.tif", {"z": np.where(SEA, -32768, HEIGHTS)}, AXES)
    write_grid("land.tif", {"z": np.where(SEA.T, -32768, 1)}, AXES)
    line = "predict m.hmle --covariate-grid c=dem.tif --mask land.tif -o map.npy"
    printed = run(line)
    assert "dem.tif holds -32768" in printed.err and "land.tif holds -32768" in printed.err
    assert "warning" not in run(f"{line} {advice(printed, '--missing')}").err
    np.testing.assert_array_equal(np.isnan(np.load("map.npy")[0]), SEA | SEA.T)
    array = xr.DataArray(np.where(SEA, -32768, HEIGHTS), AXES)
    with pytest.warns(hmle.HmleWarning, match="the grid of c holds -32768"):
        hmle.io.predict_grid(gp, covariate_grids={"c": array})
    for grid in (array, hmle.whittle.as_grid(array), "dem.tif"):
        found = hmle.io.predict_grid(gp, covariate_grids={"c": grid}, missing=-32768)
        np.testing.assert_array_equal(found["mean"].isnull(), SEA)


def test_missing_reaches_the_rasters_of_a_fit(run):
    write_grid("dem.tif", {"z": np.where(SEA, -32768, HEIGHTS)}, AXES)
    x, y = np.meshgrid(AXES["x"], AXES["y"])
    write_table("t.csv", {"x": x.ravel(), "y": y.ravel(), "heat": 15 - 0.0065 * HEIGHTS.ravel()})
    line = f"fit t.csv --covariate-grid c=dem.tif {HELD} -o m.hmle"
    printed = run(f"{line} {advice(run(line), '--missing')}")
    assert "code for missing" not in printed.err and "20 of 100 rows" in printed.err
    assert hmle.load("m.hmle").coef_[1] == pytest.approx(-0.0065)
    with pytest.warns(hmle.HmleWarning, match="20 of 100 rows"):
        hmle.io.select_survey(hmle.io.read_table("t.csv", missing=-32768), covariate_grids={"c": "dem.tif"})


def test_a_class_that_the_fit_never_saw_stays_empty(run, monkeypatch):
    monkeypatch.setattr("hmle.maps.cells._CHUNK", 30)
    gp = with_covariate(pd.Categorical([1, 2] * 5))
    write_grid("soil.tif", {"c": np.where(SEA, 7, 2)}, AXES)
    printed = run("predict m.hmle --covariate-grid c=soil.tif -o map.npy")
    assert printed.err.count("never saw") == 1 and "class 7 of c, so 20 cells stay empty" in printed.err
    mean = np.load("map.npy")[0]
    np.testing.assert_array_equal(np.isnan(mean), SEA)
    expected = gp.predict(pd.DataFrame({"x": [2.5], "y": [9.5]}), covariates=pd.DataFrame({"c": ["2"]}))[0]
    write_table("sites.csv", {"x": [0.5, 2.5], "y": [9.5, 9.5]})
    assert "class 7 of c" in run("predict m.hmle sites.csv --covariate-grid c=soil.tif -o p.csv").err
    np.testing.assert_allclose([pd.read_csv("p.csv")["mean"], mean[0, 1:3]], [[np.nan, expected]] * 2)


def test_the_advice_on_layers_leads_to_one(run):
    with_covariate(HEIGHTS[0])
    write_grid("b.tif", {"c": HEIGHTS}, AXES)
    run("predict m.hmle --covariate-grid c=b.tif -o b.npy")
    cube = (("time", "member", "y", "x"), np.stack([[HEIGHTS, -HEIGHTS], [2 * HEIGHTS, 3 * HEIGHTS]]))
    xr.Dataset({"rain": cube, "snow": cube}, AXES | {"time": pd.date_range("2020", periods=2)}).to_netcdf(
        "a.nc"
    )
    name = "a.nc"
    for expected in ("a.nc:rain", "a.nc:rain:1,1"):
        name = advice(run(f"predict m.hmle --covariate-grid c={name} -o a.npy", 2), "as in").split()[-1]
        assert name == expected
    run(f"predict m.hmle --covariate-grid c={name} -o a.npy")
    np.testing.assert_array_equal(np.load("a.npy"), np.load("b.npy"))
    write_grid("two.nc", {"a": -HEIGHTS, "b": HEIGHTS}, AXES)
    run("predict m.hmle --covariate-grid c=two.nc:2 --mask two.nc:a --like a.nc -o a.npy")
    np.testing.assert_array_equal(np.load("a.npy"), np.load("b.npy"))


def test_the_advice_on_commands_leads_to_a_fit(run):
    quick = {"fit": HELD, "whittle": "--fix nu=0.5 --no-errors --no-test"}
    stations = {name: ("station", HEIGHTS[k] / 100) for k, name in enumerate("xy")}
    files = {
        "regular": xr.Dataset({"z": (("y", "x"), HEIGHTS)}, AXES),
        "uneven": xr.Dataset({"z": (("y", "x"), HEIGHTS)}, AXES | {"x": AXES["x"] ** 2}),
        "stations": xr.Dataset({"z": (("station", "time"), HEIGHTS)}, stations),
        "points": xr.Dataset({"z": ("station", HEIGHTS[2])} | stations),
        "versions": xr.Dataset({"z": (("v", "y", "x"), [HEIGHTS, HEIGHTS.T])}, AXES | {"v": [1, 5]}),
    }
    for name, dataset in files.items():
        dataset.to_netcdf(f"{name}.nc")
        first = "fit" if name in ("regular", "versions") else "whittle"
        second = re.search(r"hmle (fit|whittle)", run(f"{first} {name}.nc", 2).err)[1]
        line = f"{second} {name}.nc {quick[second]}"
        if name == "versions":
            printed = run(line, 2)
            assert (
                run(f"{line} {advice(printed, '--band')}").out
                == run(f"{line} {advice(printed, '--select')}").out
            )
        else:
            assert "100 cells" in run(line).out if name == "regular" else "value z" in run(line).err


def test_a_raster_opens_by_its_header_or_by_its_cells(run):
    place = rasterio.Affine(1, 0, 0, 0, -1, 10)
    for driver, name, other in (
        ("RRASTER", "r.grd", "r.gri"),
        ("EHdr", "e.flt", "e.hdr"),
        ("ENVI", "n.dat", "n.hdr"),
        ("SAGA", "s.sdat", "s.sgrd"),
    ):
        with rasterio.open(name, "w", driver, 10, 10, 1, None, place, "float32") as file:
            file.write(HEIGHTS.astype("f4"), 1)
        for grid in map(read_grid, (name, other)):
            assert (grid.values.tolist(), grid.sites()[0].tolist()) == (HEIGHTS.tolist(), [0.5, 9.5])
    Path("r.gri").unlink()
    assert "no file of cells" in run("whittle r.grd", 2).err


def test_many_levels_stay_within_the_memory_limit(run):
    gp = with_covariate(pd.Categorical(np.arange(300) % 100), memory_limit="60MB")
    axes = {name: np.linspace(0, 10, 200) for name in "yx"}
    classes = xr.DataArray(np.arange(200.0**2).reshape(200, 200) % 100, axes)
    corner = pd.DataFrame({"x": [10], "y": [10]})
    last, _ = gp.predict(corner, True, covariates=pd.DataFrame({"c": ["99"]}))  # first, as it may compile
    tracemalloc.start()
    try:
        found = hmle.io.predict_grid(gp, covariate_grids={"c": classes})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 60e6  # one copy of all the cells' terms takes 32 MB
    assert found["mean"][-1, -1] == pytest.approx(last[0])


def test_a_long_table_is_kriged_in_parts(run, monkeypatch):
    with_covariate(HEIGHTS[0])
    write_table("sites.csv", {"x": AXES["x"], "y": AXES["y"], "c": HEIGHTS[1]})
    run("predict m.hmle sites.csv -o whole.csv")
    monkeypatch.setattr("hmle.maps.cells._CHUNK", 3)
    run("predict m.hmle sites.csv -o parts.csv")
    pd.testing.assert_frame_equal(pd.read_csv("parts.csv"), pd.read_csv("whole.csv"))


def test_results_that_cannot_be_held_are_refused_first(run, survey, monkeypatch):
    run(f"fit train.csv {HELD} -o m.hmle")
    for method in ("predict", "predict_average"):
        monkeypatch.setattr(Process, method, lambda *_, **__: pytest.fail("the work began"))
    thresholds = ",".join(map(str, range(300)))
    line = f"predict m.hmle --exceeds {thresholds} --memory-limit"
    assert "302 layers needs about 4.8 GB" in run(f"{line} 1GB --grid 1000x1000 -o a.npz", 2).err
    assert "100 sites and 302 results" in run(f"{line} 500kB".replace("m.hmle", "m.hmle train.csv"), 2).err
    with pytest.raises(hmle.MemoryLimitError, match="302 layers"):
        hmle.io.predict_grid(
            hmle.load("m.hmle").set_params(memory_limit=1e9), (1000, 1000), exceeds=range(300)
        )
    assert "as points" in run("predict m.hmle --grid 1000x1000 --memory-limit 100MB -o a.gpkg", 2).err
    write_table("zones.csv", {"id": np.arange(3000), "shape": [shapely.box(0, 0, 1, 1).wkt] * 3000})
    printed = run("predict m.hmle --zones zones.csv --covariance c.npy --memory-limit 100MB", 2)
    assert "joint covariance of 3,000 zones" in printed.err
