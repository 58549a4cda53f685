"""Vector files, rasters and masks at the command line, against the same work done on tables."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hmle
from hmle.cli.spelling import with_flags
from hmle.io import write_grid, write_table

geopandas, rasterio, shapely, xr = map(pytest.importorskip, ("geopandas", "rasterio", "shapely", "xarray"))

HELD = "--fix variance=1,length_scale=150,nu=1.5,nugget=0.1"
AXES = {"y": 5e6 + 25 + 50 * np.arange(20.0), "x": 5e5 + 20 + 40 * np.arange(25.0)}


def points(frame, crs=32633):
    return geopandas.GeoDataFrame(
        frame.drop(columns=["x", "y"]), geometry=geopandas.points_from_xy(frame.x, frame.y), crs=crs
    )


@pytest.fixture
def field(run, survey):
    frame = pd.DataFrame(1000 * survey[0] + [5e5, 5e6], columns=["x", "y"]).assign(zinc=survey[1])
    frame.to_csv("plain.csv", index=False)
    run(f"fit plain.csv {HELD} -o plain.hmle")
    return frame


def test_meuse_becomes_a_geotiff_in_two_commands(run, data_dir):
    meuse, cells = (pd.read_csv(data_dir / f"real/{name}.csv") for name in ("meuse", "meuse_grid"))
    axes = {name: np.arange(cells[name].min(), cells[name].max() + 1, 40) for name in "yx"}
    for name in ("dist", "ffreq"):
        layer = cells.pivot(index="y", columns="x", values=name).reindex(axes["y"], columns=axes["x"])
        write_grid(f"{name}.tif", {name: layer}, axes, crs="EPSG:28992")
        with rasterio.open(f"{name}.tif") as file:
            meuse[name] = [value for (value,) in file.sample(meuse[["x", "y"]].to_numpy())]
    points(meuse[["x", "y", "zinc"]], 28992).to_file("meuse.gpkg")
    outline = shapely.Point(180_000, 331_500).buffer(1200)
    geopandas.GeoSeries([outline], crs=28992).to_file("outline.gpkg")

    grids = "--covariate-grid dist=dist.tif --covariate-grid ffreq=ffreq.tif"
    assert "ffreq[3]" in run(f"fit meuse.gpkg --transform log {grids} --categorical ffreq -o m.hmle").out
    run(f"predict m.hmle --like dist.tif {grids} --mask outline.gpkg -o map.tif")

    meuse.to_csv("meuse.csv")
    run("fit meuse.csv --value zinc --transform log --covariates dist,ffreq --categorical ffreq -o t.hmle")
    run(f"predict t.hmle {data_dir}/real/meuse_grid.csv -o table.csv")
    expected = pd.read_csv("table.csv")[["mean", "std"]].to_numpy().copy()
    expected[~shapely.contains_xy(outline, cells.x, cells.y)] = np.nan
    with rasterio.open("map.tif") as file, rasterio.open("dist.tif") as template:
        assert (file.crs.to_epsg(), file.transform, file.shape) == (28992, template.transform, template.shape)
        np.testing.assert_allclose(list(file.sample(cells[["x", "y"]].to_numpy())), expected, rtol=1e-9)
        assert np.isfinite(file.read()).sum() == np.isfinite(expected).sum() > 2000


@pytest.mark.parametrize("ending", ["gpkg", "shp", "geojson", "parquet", "fgb"])
def test_vector_files_in_and_out(run, field, ending):
    def save(frame, name):
        frame.to_parquet(name) if ending == "parquet" else frame.to_file(
            name, **{"SPATIAL_INDEX": "NO"} if ending == "fgb" else {}
        )

    load = geopandas.read_parquet if ending == "parquet" else geopandas.read_file
    expected = hmle.load("plain.hmle").predict(field[["x", "y"]].to_numpy())
    save(points(field), f"in.{ending}")
    run(f"fit in.{ending} {HELD} -o m.hmle --leave-one-out loo.{ending}")
    assert hmle.load("m.hmle").crs_.to_epsg() == load(f"loo.{ending}").crs.to_epsg() == 32633
    save(points(field).to_crs(4326).assign(plot="007"), f"sites.{ending}")
    run(f"predict m.hmle sites.{ending} -o out.{ending}")
    found = load(f"out.{ending}")
    assert (found.crs.to_epsg(), list(found), found["plot"][0]) == (
        4326,
        ["zinc", "plot", "mean", "std", "geometry"],
        "007",
    )
    np.testing.assert_allclose(found["mean"], expected, atol=1e-6)
    np.testing.assert_allclose(found.to_crs(32633).get_coordinates(), field[["x", "y"]], rtol=0, atol=1e-6)
    run(f"predict m.hmle plain.csv -o out.{ending}")
    assert load(f"out.{ending}").crs.to_epsg() == 32633
    assert json.loads(run(f"score out.{ending} in.{ending} --json").out)["n"] == 100


def test_the_system_reaches_every_grid(run, field):
    assert (
        json.loads(run(f"fit plain.csv {HELD} --crs EPSG:32633 --json -o m.hmle").out)["length_unit"] == "m"
    )
    for line in ("predict m.hmle", "simulate --model m.hmle"):
        for name in ("map.tif", "map.nc"):
            run(f"{line} --grid 5x4 {'--no-std' * line.startswith('p')} -o {name}")
            with rasterio.open(name) as file:
                assert file.crs.to_epsg() == 32633
    run("predict m.hmle --grid 5x4 -o map.gpkg")
    assert geopandas.read_file("map.gpkg").crs.to_epsg() == 32633
    assert "32633" in hmle.io.predict_grid(hmle.load("m.hmle"), (5, 4)).spatial_ref.crs_wkt
    degrees = points(field).to_crs(4326).get_coordinates().set_axis(["lon", "lat"], axis=1)
    degrees.to_csv("degrees.csv", index=False)
    run("predict m.hmle degrees.csv -o p.csv")
    assert run("predict m.hmle degrees.csv --crs EPSG:4326").out == Path("p.csv").read_text()
    points(field).to_crs(4326).to_file("degrees.gpkg")
    assert "system is not known" in run("predict plain.hmle degrees.gpkg", 2).err
    np.testing.assert_allclose(
        pd.read_csv("p.csv")["mean"], hmle.load("m.hmle").predict(field[["x", "y"]]), atol=1e-7
    )
    assert "cannot be degrees" in run("fit plain.csv --crs EPSG:4326", 2).err


def test_a_template_a_mask_and_a_covariate_in_other_systems(run, field):
    east = np.tile(np.arange(25.0), (20, 1))
    east[3, 4] = np.nan
    write_grid("east.tif", {"east": east}, AXES, crs="EPSG:32633")
    points(field).to_crs(4326).to_file("in.gpkg")
    held = HELD.replace("150", "0.15")
    run(f"fit in.gpkg {held} --covariate-grid east=east.tif -o m.hmle")
    box = shapely.box(500_200, 5_000_100, 500_800, 5_000_700)
    geopandas.GeoSeries([box], crs=32633).to_crs(3857).to_file("box.shp")
    run("predict m.hmle --covariate-grid east=east.tif --mask box.shp -o map.tif --plot map.png")
    cells = pd.DataFrame(hmle.io.read_grid("east.tif").sites(), columns=["x", "y"])
    inside = shapely.contains_xy(box, cells.x, cells.y)
    gp = hmle.load("m.hmle")
    expected = gp.predict(points(cells[inside]), covariates=east[::-1].ravel()[inside])
    found = hmle.io.read_grid("map.tif", band=1).values.ravel()
    np.testing.assert_allclose(found[inside], expected, atol=1e-9)
    assert np.isnan(found[~inside]).all() and gp.metric_ == "sphere"
    dataset = hmle.io.predict_grid(gp, covariate_grids={"east": "east.tif"}, mask=box)
    np.testing.assert_array_equal(dataset["mean"].values.ravel(), found)
    assert "--covariate-grid east=FILE" in run("predict m.hmle --like east.tif -o map.tif", 2).err
    assert (
        "no polygons" in run("predict m.hmle --covariate-grid east=east.tif --mask in.gpkg -o m.tif", 2).err
    )
    assert "replace an input" in run("predict m.hmle --covariate-grid east=east.tif -o east.tif", 2).err


def test_points_are_fitted_in_the_system_that_is_named(run, field):
    points(field).to_crs(4326).to_file("in.gpkg")
    xr.Dataset({"a": (("y", "x"), np.eye(20, 25)), "b": (("y", "x"), np.tri(20, 25))}, AXES).to_netcdf(
        "both.nc"
    )
    assert "both.nc:1" in run("fit in.gpkg --covariate-grid b=both.nc", 2).err
    for source in ("in.gpkg --crs EPSG:32633", "plain.csv"):
        run(f"fit {source} {HELD} --covariate-grid b=both.nc:b -o {source[:2]}.hmle")
    assert hmle.load("in.hmle").log_likelihood_ == pytest.approx(hmle.load("pl.hmle").log_likelihood_)
    run("predict plain.hmle --like both.nc -o map.npy")
    assert np.load("map.npy").shape == (2, 20, 25)


def test_easting_is_the_x_of_a_map(run, field):
    field.rename(columns={"x": "easting", "y": "northing"}).to_csv("t.csv", index=False)
    run(f"fit t.csv --coords northing,easting {HELD} -o m.hmle")
    for model, name in (("m", "a.tif"), ("plain", "b.tif")):
        run(f"predict {model}.hmle --grid 12x8 -o {name}")
    first, second = (hmle.io.read_grid(name, band=1) for name in ("a.tif", "b.tif"))
    assert first.lattice == second.lattice
    np.testing.assert_allclose(first.values, second.values, atol=1e-9)


def test_degrees_get_a_system_and_may_cross_the_date_line(run, survey):
    X, y = survey
    write_table("t.csv", {"lon": (175 + 10 * X[:, 0] + 180) % 360 - 180, "lat": 5 * X[:, 1] - 20, "t": y})
    run(f"fit t.csv {HELD} -o m.hmle")
    run("predict m.hmle --grid 5x3 --extent 172,-172,-20,-15 -o m.tif")
    with rasterio.open("m.tif") as file:
        assert (file.crs.to_epsg(), file.xy(0, 4)) == (4326, (188, -15))
        assert file.read(1)[0, 4] == pytest.approx(hmle.load("m.hmle").predict([[-172, -15]])[0])
    assert "projected" in run("predict m.hmle --grid 5x3 --crs EPSG:32633 -o m.tif", 2).err


def test_layers_are_chosen_and_never_lost(run, field):
    geopandas.GeoSeries([shapely.box(0, 0, 1, 1)], crs=32633).to_file("all.gpkg", layer="outline")
    points(field).to_file("all.gpkg", layer="soil")
    run(f"fit all.gpkg {HELD}")
    points(field[:9]).to_file("all.gpkg", layer="water")
    assert "outline, soil, water; choose one with --layer" in run("fit all.gpkg", 2).err
    assert "9 rows" in run(f"fit all.gpkg --layer water {HELD}").err
    assert "single points" in run("fit all.gpkg --layer outline", 2).err
    assert "would lose its 3 layers" in run("predict plain.hmle plain.csv -o all.gpkg", 2).err


def test_covariates_by_name_and_categories(run, field):
    field = field.assign(a=np.sin(field.x), b=50 * np.cos(field.y), soil=np.arange(100) % 3)
    field.assign(rock=["clay", "sand"] * 50).to_csv("t.csv", index=False)
    run(f"fit t.csv --value zinc --covariates a,b,rock --categorical soil {HELD} -o m.hmle")
    assert hmle.load("m.hmle").coef_names_ == ["constant", "a", "b", "rock[sand]", "soil[1]", "soil[2]"]
    expected = run("predict m.hmle t.csv").out
    assert run("predict m.hmle t.csv --covariates soil,b,rock,a").out == expected
    Path("u.csv").write_text(Path("t.csv").read_text().replace(",a,", ",c,"))
    assert run("predict m.hmle u.csv --covariates b,c,rock,soil").out == expected.replace(",a,", ",c,")
    Path("u.csv").write_text(Path("t.csv").read_text().replace("sand", "peat"))
    assert "line 3: 'peat' is a new level of rock" in run("predict m.hmle u.csv", 2).err
    run(f"compare t.csv --value zinc --covariates rock --categorical soil {HELD} --methods gp,knn")


def test_a_series_of_dates(run, survey):
    days = pd.date_range("2020-01-01", periods=100)
    pd.DataFrame({"day": days.strftime("%d.%m.%Y"), "level": survey[1]}).to_csv("t.csv", index=False)
    run(f"fit t.csv {HELD} -o m.hmle")
    Path("new.csv").write_text("day\n2020-02-01\n2020-02-02T00:00Z\n")
    run("predict m.hmle new.csv -o p.csv")
    run("predict m.hmle --grid 2 --extent 2020-02-01,2020-02-02 -o p.nc")
    expected = hmle.load("m.hmle").predict(pd.DataFrame({"day": days[31:33]}))
    with xr.open_dataset("p.nc") as found:
        np.testing.assert_allclose(
            [found["mean"].sel(day=days[31:33]), pd.read_csv("p.csv")["mean"]], [expected] * 2
        )


def test_faults_are_named_by_the_lines_of_the_file(run, field):
    Path("t.csv").write_text("A title\n" + pd.concat([field, field[5:6]]).to_csv(index=False))
    assert "lines 8 and 103" in run("fit t.csv").err


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("choose with value=", "choose with --value"),
        ("set header_row=0.", "set --header-row 0."),
        ("with decimal=',' or decimal='.'", "with --decimal comma or --decimal point"),
        ("add missing='-9999', or missing='<1'", "add --missing -9999, or --missing '<1'"),
        ("set by memory_limit, or solver='dense'", "set by --memory-limit, or --solver dense"),
        ("the value of 'north_up' in /a/tol=1/memory_limit.csv", None),
        ("Matern(variance=1.0, length_scale=2.0)", None),
    ],
)
def test_keywords_become_flags(python, command):
    assert with_flags(python) == (command or python)
