"""``hmle predict --total``, rasters with times, and maps that stream."""

import io
import subprocess
import sys

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray

import hmle
from hmle.io.rasters import as_raster
from hmle.maps import cells

AXIS, YEARS = (np.arange(20) + 0.5) / 20, [2001, 2002, 2003]
HELD = "--fix variance=0.5,length_scale=0.2,nu=1.5,nugget=0.05"


def warmth(x, year):
    return np.sin(5 * x + year)


@pytest.fixture
def survey(run):
    """Counts in three years, with a covariate whose raster has a layer for each."""
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"x": random.choice(AXIS, 90), "y": random.random(90), "year": np.repeat(YEARS, 30)})
    rows.assign(count=random.poisson(np.exp(1 + warmth(rows.x, rows.year)))).to_csv("a.csv", index=False)
    layers = warmth(np.tile(AXIS, (20, 1)), np.reshape(YEARS, (3, 1, 1)))
    xarray.Dataset({"sst": (("time", "y", "x"), layers)}, {"time": YEARS, "y": AXIS, "x": AXIS}).to_netcdf(
        "sst.nc"
    )
    run(f"fit a.csv --time year --covariate-grid sst=sst.nc --likelihood poisson {HELD},time_scale=2 -o m")
    sites = pd.DataFrame({"x": np.tile(AXIS, 20), "y": AXIS.repeat(20)})
    sites.assign(side=np.where(sites.x < 0.5, "west", "east"), size=1 / 400).to_csv("cells.csv", index=False)
    gp = hmle.load("m")
    return np.array(
        [gp.predict(sites, covariates=warmth(sites.x.to_numpy(), year), time=year) for year in YEARS]
    )


def table(printed):
    return pd.read_csv(io.StringIO(printed.out))


def test_a_raster_with_times_serves_the_fit_and_the_map(run, survey):
    assert hmle.load("m").coef_[1] == pytest.approx(1, abs=0.5)
    run("predict m --covariate-grid sst=sst.nc --times 2001,2002,2003 -o map.nc")
    with xarray.open_dataset("map.nc") as found:
        np.testing.assert_allclose(found["mean"].values.reshape(3, -1), survey, rtol=1e-6)
    assert "no cell" in run("predict m --covariate-grid sst=sst.nc --times 2009 -o map.nc", 2).err


def test_a_grid_a_table_and_zones_give_one_series(run, survey):
    given = "--covariate-grid sst=sst.nc --times 2001,2002,2003 --total"
    on_grid = table(run(f"predict m {given}"))
    assert list(on_grid.columns) == ["year", "mean", "std", "lower", "upper"]
    np.testing.assert_allclose(on_grid["mean"], survey.mean(axis=1), rtol=1e-6)
    on_rows = run(f"predict m cells.csv {given} --area size --by side")
    assert on_rows.err.count("sites; coordinates") == 1
    by_side = table(on_rows).set_index(["year", "side"])
    np.testing.assert_allclose(by_side["mean"].groupby("year").sum(), on_grid["mean"], rtol=1e-6)
    halves = [shapely.box(0.5, 0, 1, 1), shapely.box(0, 0, 0.5, 1)]
    pd.DataFrame({"side": ["east", "west"], "shape": shapely.to_wkt(halves)}).to_csv("zones.csv", index=False)
    zones = table(run(f"predict m --zones zones.csv {given.replace(',2002,2003', '')} --by side"))
    np.testing.assert_allclose(zones.iloc[:, 1:], by_side.loc[2001], rtol=0.02)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("cells.csv --total", "needs --area"),
        ("cells.csv --area 4", "need --total"),
        ("cells.csv --total --area 4 --quantiles 0.5", "--quantiles cannot go with --total"),
        ("--total --by side", "names a covariate's raster"),
        ("--total --area size", "must be a number"),
    ],
)
def test_flags_that_make_no_total_are_refused(run, survey, flags, message):
    assert message in run(f"predict m {flags} --covariate-grid sst=sst.nc --times 2001", 2).err


def test_monthly_layers_hold_for_their_months():
    months = pd.date_range("2020-01-01", periods=3, freq="MS")
    stack = xarray.DataArray(
        np.arange(3.0)[:, None, None] + np.zeros((2, 2)), {"time": months, "y": [0, 1], "x": [0, 1]}
    )
    days = pd.to_datetime(["2019-12-31", "2020-01-30", "2020-02-01", "2020-03-31", "2020-04-09"])
    found = as_raster(stack, "it").at(np.zeros((5, 2)), None, days)
    np.testing.assert_array_equal(found, [np.nan, 0, 1, 2, np.nan])


@pytest.mark.parametrize(
    ("name", "times"), [("map.tif", "2001"), ("map.nc", "2001"), ("map.nc", "2001,2003")]
)
def test_a_streamed_map_is_the_one_written_whole(run, survey, monkeypatch, name, times):
    geopandas.GeoSeries([shapely.Point(0.5, 0.3).buffer(0.3)]).to_wkt().to_frame("shape").to_csv("mask.csv")
    line = f"predict m --grid 23x37 --mask mask.csv --covariate-grid sst=sst.nc --times {times} -o"
    run(f"{line} whole_{name}")
    monkeypatch.setattr(cells, "_CHUNK", 150)
    monkeypatch.setattr(cells, "fill_canvas", None)
    run(f"{line} {name}")
    if name == "map.tif":
        with rasterio.open(name) as found, rasterio.open(f"whole_{name}") as wanted:
            assert (found.transform, found.descriptions) == (wanted.transform, wanted.descriptions)
            np.testing.assert_allclose(found.read(), wanted.read(), rtol=1e-9)
    else:
        with xarray.open_dataset(name) as found, xarray.open_dataset(f"whole_{name}") as wanted:
            assert found["mean"].isnull().any() and found["mean"].notnull().any()
            xarray.testing.assert_allclose(found, wanted)


def test_fitting_and_mapping_do_not_wait_for_scikit_learn(run, survey):
    code = (
        "import sys; from hmle.cli.main import main; "
        f"assert not main('fit a.csv --value count {HELD} -o plain -q'.split()); "
        "assert not main('predict plain --grid 3x3 -o map.csv -q'.split()); "
        "assert not {'sklearn', 'scipy.stats'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
