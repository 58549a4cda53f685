import json

import numpy as np
import pandas as pd
import pytest

import hmle
from hmle.cli.main import main

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")
COV = hmle.Coregional([[1.0, 0.9], [0.9, 1.0]], hmle.Matern(1, 150, 1.5), nugget=0.02)
ORIGIN = np.array([500_000, 5_000_000])


def run(line):
    assert main(line.split()) == 0


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, X = tmp_path_factory.mktemp("several"), ORIGIN + 1000 * np.random.default_rng(0).random((120, 2))
    table = pd.DataFrame(np.hstack([X, hmle.simulate(X, COV, 0)]), columns=["x", "y", "Lead", "zinc"])
    table[["x", "y", "Lead"]][:60].to_csv(folder / "test.csv", index=False)
    table.assign(Lead=table.Lead.where(table.index >= 60)).to_csv(folder / "soil.csv", index=False)
    options = "--value Lead,zinc --fix nu=1.5,nugget[Lead,zinc]=0 --crs EPSG:32633"
    run(f"fit {folder}/soil.csv {options} -o {folder}/m.hmle")
    return folder


@pytest.fixture
def gp(folder, monkeypatch):
    monkeypatch.chdir(folder)
    return hmle.load("m.hmle")


def test_tables_grids_and_draws_have_columns_for_each_variable(gp):
    assert gp.to_dict()["n"] == 180
    run("predict m.hmle test.csv -o out.csv --quantiles 0.5 --covariance joint.npy --plot sites.png")
    out = pd.read_csv("out.csv")
    mean, joint = gp.predict(out[["x", "y"]].to_numpy(), return_cov=True)
    np.testing.assert_allclose(out[["Lead_mean", "zinc_median"]], mean)
    np.testing.assert_allclose(np.load("joint.npy"), joint)
    run("predict m.hmle --grid 6x5 --block 40x30 --block-points 3 -o map.npz --plot map.png")
    layers = np.load("map.npz")
    corner = gp.predict([[layers["x"][0], layers["y"][0]]], True, block=(40, 30), block_points=3)
    assert layers["zinc_std"][0, 0] == pytest.approx(corner[1][0, 1])
    run("simulate test.csv --model m.hmle --samples 2 -o draws.csv")
    assert {"Lead_sample_1", "zinc_sample_2"} < set(pd.read_csv("draws.csv"))


def test_checks_of_a_fit(gp):
    run("fit soil.csv --value Lead,zinc --fix nu=1.5 --variogram v.csv --leave-one-out loo.csv --plot c.png")
    assert set(pd.read_csv("v.csv").groupby(["first", "second"]).groups) == {
        ("Lead", "Lead"),
        ("Lead", "zinc"),
        ("zinc", "zinc"),
    }
    assert pd.read_csv("loo.csv").Lead_std.notna().sum() == 60
    assert sum(ax.get_visible() for ax in hmle.plot.variogram(gp).axes) == 3


@pytest.mark.parametrize("ending", ["gpkg", "csv", "parquet"])
def test_zones_in_another_system_keep_their_columns_and_shapes(gp, ending):
    shapes = [
        shapely.box(*ORIGIN, *ORIGIN + 300),
        shapely.MultiPoint([ORIGIN + 500, ORIGIN + 800]).buffer(80),
    ]
    fields = geopandas.GeoDataFrame({"owner": ["a", "b"]}, geometry=shapes, crs=32633)
    fields.to_crs(4326).to_file("fields.gpkg")
    run(f"predict m.hmle --zones fields.gpkg -o zones.{ending}")
    out = {"gpkg": geopandas.read_file, "csv": pd.read_csv, "parquet": geopandas.read_parquet}[ending](
        f"zones.{ending}"
    )
    mean, std = gp.predict_average(fields, return_std=True)
    assert list(out.owner) == ["a", "b"]
    np.testing.assert_allclose((out[["Lead_mean", "zinc_mean"]] - mean) / std, 0, atol=0.04)
    if ending != "csv":
        np.testing.assert_allclose(out.to_crs(32633).area, fields.area)


def test_a_bad_zone_is_named(gp, capsys):
    pd.DataFrame({"wkt": ["POLYGON ((0 0, 1 0, 0 1, 0 0))", "POLYGON ((0 0, 1 1, 1 0, 0 1, 0 0))"]}).to_csv(
        "bad.csv", index=False
    )
    assert main(["predict", "m.hmle", "--zones", "bad.csv"]) != 0
    assert "line 3 is not a valid Polygon" in capsys.readouterr().err


def test_cokriging_beats_the_neighbours_where_the_other_variable_is_known(gp, capsys):
    run("compare soil.csv test.csv --value Lead,zinc --fix nu=1.5 --methods gp,knn --json")
    kriged, neighbours = json.loads(capsys.readouterr().out)["results"]
    assert kriged["variable"] == neighbours["variable"] == "Lead"
    assert kriged["rmse"] < 0.8 * neighbours["rmse"]


def test_a_family_without_a_shape_can_be_compared(gp, capsys):
    run("compare soil.csv --value zinc --covariance squared-exponential --methods gp --json")
    assert set(json.loads(capsys.readouterr().out)["results"][0]["setting"]) == {
        "variance",
        "length_scale",
        "nugget",
    }
