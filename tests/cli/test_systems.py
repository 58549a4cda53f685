"""Coordinate systems, units and identifiers come out as they went in."""

import json
import sqlite3
import warnings
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hmle
from hmle.geometry.crs import reproject
from hmle.io import read_grid, read_table, select_survey, write_grid, write_table
from hmle.io.overlay import sample

geopandas, pyogrio, pyproj, shapely, xr = map(
    pytest.importorskip, ("geopandas", "pyogrio", "pyproj", "shapely", "xarray")
)

BOX = shapely.box(501_000, 5_001_000, 502_000, 5_002_000)
VECTORS = ["gpkg", "shp", "geojson", "fgb"]


def fitted(X, y, crs, length):
    gp = hmle.GaussianProcess(hmle.Matern(1.0, length, 1.5, 0.01), fixed="all")
    gp.fit(geopandas.GeoSeries.from_xy(*X.T, crs=crs), y).save("m.hmle")
    return gp


@pytest.fixture
def model(run):
    random = np.random.default_rng(0)
    return fitted(random.uniform((5e5, 5e6), (504e3, 5004e3), (20, 2)), random.normal(size=20), 32633, 2000)


def test_keys_whole_numbers_and_zones_of_time_are_kept(run, model):
    columns = {
        "plot_id": [101, 205, 307],
        "cell": pd.array([617700169958293503, None, -(2**62) - 1], "Int64"),
        "wet": pd.array([True, None, False], "boolean"),
        "when": pd.to_datetime(["2024-06-01T08:00-03:30", None, "2024-06-01T00:00-03:30"]),
    }
    points = geopandas.points_from_xy([501e3, 502e3, 503e3], [5001e3] * 3)
    frame = geopandas.GeoDataFrame(columns, geometry=points, crs=32633)
    pyogrio.write_dataframe(frame, "in.gpkg", layer_options={"FID": "plot_id"})
    rows = []
    run("predict m.hmle in.gpkg -o out.gpkg")
    for name in ("in", "out"):
        with closing(sqlite3.connect(f"{name}.gpkg")) as database:
            rows.append(database.execute(f'select plot_id, cell, wet, "when" from "{name}"').fetchall())
    assert rows[0] == rows[1] and rows[1][0][1] == 617700169958293503
    assert "\n101,617700169958293503,True,2024-06-01T08:00:00-03:30," in run("predict m.hmle in.gpkg").out
    with warnings.catch_warnings(action="ignore"):  # a shapefile has no times
        run("predict m.hmle in.gpkg -o out.shp")
    assert int(read_table("out.shp").columns["cell"][2]) == -(2**62) - 1


def test_the_ids_of_geojson_features_are_kept(run):
    point = {"type": "Point", "coordinates": [5, 50]}
    features = [{"type": "Feature", "id": k, "geometry": point, "properties": {"v": 1}} for k in (17, 4)]
    Path("a.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    assert read_table("a.geojson").columns["id"].tolist() == [17, 4]


def test_the_encoding_of_a_shapefile(run):
    frame = geopandas.GeoDataFrame({"soil": ["глина"]}, geometry=[shapely.Point(5, 50)], crs=4326)
    for encoding in ("cp1251", "utf-8"):
        frame.to_file(f"{encoding}.shp", encoding=encoding)
        Path(f"{encoding}.cpg").unlink()
    with pytest.warns(hmle.HmleWarning, match="set encoding="):
        read_table("cp1251.shp")
    assert read_table("cp1251.shp", encoding="cp1251").columns["soil"][0] == "глина"
    assert read_table("utf-8.shp").columns["soil"][0] == "глина"


def test_a_kmz_file_may_hold_icons(run):
    marks = "".join(
        f'<Placemark><ExtendedData><Data name="zinc"><value>{k}.5</value></Data></ExtendedData>'
        f"<Point><coordinates>5.{k},51</coordinates></Point></Placemark>"
        for k in range(3)
    )
    with zipfile.ZipFile("a.kmz", "w") as archive:
        archive.writestr("files/pin.png", b"\x89PNG")
        archive.writestr("files/model.dae", "<COLLADA/>")
        archive.writestr(
            "doc.kml", f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{marks}</Document></kml>'
        )
    table = read_table("a.kmz")
    assert table.numbers("lon").tolist() == [5, 5.1, 5.2]
    if "LIBKML" in pyogrio.list_drivers():  # GDAL's other driver reads no columns
        assert select_survey(table).y.tolist() == [0.5, 1.5, 2.5]


@pytest.mark.parametrize(
    "crs",
    [
        pyproj.CRS(32633).to_wkt("WKT1_ESRI"),
        "+proj=utm +zone=33 +datum=WGS84",
        "EPSG:25833+7837",
        "ESRI:102003",
        "+proj=tmerc +lon_0=14.3 +datum=WGS84",
    ],
    ids=["ESRI text", "PROJ string", "compound", "ESRI code", "without a code"],
)
@pytest.mark.filterwarnings("ignore:GeoJSON cannot name")
def test_geojson_keeps_its_system_or_moves_the_points(run, crs):
    write_table("a.geojson", {"x": [5e5], "y": [1e6]}, crs=crs)
    found = geopandas.read_file("a.geojson").to_crs(crs).get_coordinates()
    np.testing.assert_allclose(found, [[5e5, 1e6]], rtol=0, atol=1e-3)


def test_heights_change_their_unit():
    metres = np.array([[585_000.0, 4_510_000.0, 30.48006096]])
    feet = reproject(metres, "EPSG:26918+5703", "EPSG:2263+6360")
    assert feet[0, 2] == pytest.approx(100)
    np.testing.assert_allclose(reproject(feet, "EPSG:2263+6360", "EPSG:26918+5703"), metres)
    assert reproject(feet, "EPSG:2263", "EPSG:26918+5703")[0, 2] == feet[0, 2]  # its unit is not known


@pytest.mark.parametrize("ending", VECTORS)
def test_points_keep_their_heights(run, ending):
    write_table(f"a.{ending}", {"x": [5e5], "y": [5e6], "z": [7.5]}, coords=["x", "y", "z"], crs="EPSG:32633")
    assert geopandas.read_file(f"a.{ending}").geometry[0] == shapely.Point(5e5, 5e6, 7.5)


def test_geocentric_points_get_their_latitude():
    places = geopandas.points_from_xy([10.0, 11.0], [50.8, 51.0], [300.0, 300.0])
    frame = geopandas.GeoDataFrame({"v": [1.0, 2.0]}, geometry=places, crs=4979).to_crs(4978)
    with warnings.catch_warnings(action="ignore"):  # z is not used
        survey = select_survey(frame, value="v", crs="EPSG:4326")
    np.testing.assert_allclose(survey.X, [[10, 50.8], [11, 51]])
    assert select_survey(frame, value="v").coords == ("x", "y", "z")
    with pytest.raises(hmle.InputError, match="needs all three"):
        reproject(frame.get_coordinates().to_numpy(), "EPSG:4978", "EPSG:4326")


def test_an_unknown_shift_of_datum_gets_a_warning():
    site = np.array([[3.5e6, 5.5e6]])
    with pytest.warns(hmle.HmleWarning, match="no shift between their datums"):
        reproject(site, "+proj=tmerc +lon_0=9 +x_0=3500000 +ellps=bessel", "EPSG:4326")
    with warnings.catch_warnings(action="error"):
        assert reproject(site, "EPSG:31467", "EPSG:4326")[0, 0] == pytest.approx(8.99896, abs=1e-4)
        reproject(site, "+proj=tmerc +lon_0=9 +x_0=3500000 +R=6371000", "EPSG:4326")


@pytest.mark.parametrize(
    ("crs", "degrees", "radius"), [("EPSG:4807", 0.9, 6371.0088), ("IAU_2015:49900", 1, 3396.19)]
)
def test_kilometres_follow_the_unit_and_the_planet(run, crs, degrees, radius):
    write_grid("a.tif", {"v": np.eye(3)}, {"lat": [51, 52, 53], "lon": [0, 1, 2]}, crs=crs)
    step = radius * np.radians(degrees)
    expected = (step, step * np.cos(np.radians(52 * degrees)))
    assert read_grid("a.tif").in_kilometres().spacing == pytest.approx(expected)


CONIC = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": [25.0, 60.0]}
CONIC |= {"longitude_of_central_meridian": -100.0, "latitude_of_projection_origin": 42.5}
CONIC |= {"earth_radius": 6371000.0, "horizontal_datum_name": "sphere", "prime_meridian_name": "Greenwich"}


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize(
    ("unit", "metres"),
    [("Kilometers", 1000), ("US_survey_foot", 1200 / 3937), ("nautical_miles", 1852), ("100 km", 1e5)],
)
def test_axes_in_any_unit_of_length(run, unit, metres, as_text):
    km = np.arange(-500.0, 501, 100)
    system = pyproj.CRS.from_cf(CONIC | {"false_easting": 1e5})
    mapping = {"crs_wkt": system.to_wkt()} if as_text else CONIC | {"false_easting": 1e5 / metres}
    axes = {name: (name, 1000 * km / metres, {"units": unit}) for name in "yx"}
    layer = (("y", "x"), np.tile(km, (len(km), 1)), {"grid_mapping": "p"})
    xr.Dataset({"v": layer, "p": ((), 0, mapping)}, axes).to_netcdf("a.nc")
    site = np.array([pyproj.Transformer.from_crs(system, 4326, always_xy=True).transform(3e5, 1e5)])
    grid = read_grid("a.nc")
    write_grid("b.nc", {"v": grid.values}, {name: axis[1] for name, axis in axes.items()}, crs=grid.crs)
    assert [sample(one, site, "EPSG:4326")[0] for one in (grid, read_grid("b.nc"))] == [300, 300]


def test_a_unit_that_is_no_length_loses_the_system(run):
    axes = {name: (name, [0.0, 1.0], {"units": "cells"}) for name in "yx"}
    xr.Dataset({"v": (("y", "x"), np.eye(2)), "crs": ((), 0, CONIC)}, axes).to_netcdf("a.nc")
    with pytest.warns(hmle.HmleWarning, match="'cells' of x is no length"):
        assert read_grid("a.nc").crs is None


def test_a_rotated_pole_is_not_taken_for_the_true_one(run):
    X = np.random.default_rng(0).uniform((5, 47), (15, 54), (30, 2))
    gp = fitted(X, X[:, 1], 4326, 300)
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    pole["grid_mapping_name"] = "rotated_latitude_longitude"
    axes = {name: (name, [-1.0, 0.0], {"units": "degrees"}) for name in ("rlat", "rlon")}
    layer = (("rlat", "rlon"), np.eye(2), {"grid_mapping": "p"})
    xr.Dataset({"v": layer, "p": ((), 0, pole)}, axes).to_netcdf("a.nc")
    run("predict m.hmle --like a.nc -o b.nc")
    run("predict m.hmle --like b.nc -o b.csv")
    origin = [18, 50.75, gp.predict([[18, 50.75]])[0]]  # opposite the pole
    with xr.open_dataset("b.nc") as found:
        assert (found.rlon.standard_name, found.rlat.units) == ("grid_longitude", "degrees")
        cell = found["mean"].sel(rlon=0, rlat=0)
        assert [cell.lon, cell.lat, cell] == pytest.approx(origin)
    last = pd.read_csv("b.csv").iloc[-1]
    assert last[["rlon", "rlat", "lon", "lat", "mean"]].tolist() == pytest.approx([0, 0, *origin])


@pytest.mark.parametrize("spelling", ["text", "binary"])
def test_polygons_in_a_table_keep_their_system(run, model, spelling):
    zone = shapely.set_srid(geopandas.GeoSeries([BOX], crs=32633).to_crs(4326)[0], 4326)
    cell = f"SRID=4326;{zone.wkt}" if spelling == "text" else shapely.to_wkb(zone, True, include_srid=True)
    pd.DataFrame({"id": [1], "geom": [cell]}).to_csv("z.csv", index=False)
    run("predict m.hmle --zones z.csv -o a.gpkg")
    found = geopandas.read_file("a.gpkg")
    assert (found.crs.to_epsg(), list(found)) == (4326, ["id", "mean", "std", "geometry"])
    assert found.geometry[0].equals_exact(zone, 1e-12)
    assert found["mean"][0] == pytest.approx(model.predict_average([BOX])[0], abs=0.01)
    run("predict m.hmle --grid 2x1 --extent 501500,502500,5001500,5001500 --mask z.csv -o a.npy")
    assert np.isnan(np.load("a.npy")[0, 0]).tolist() == [False, True]


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_a_table_of_polygons_needs_no_numbers(run, model, delimiter):
    pd.DataFrame({"name": ["a", "b"], "WKT": [BOX.wkt] * 2}).to_csv("z.csv", sep=delimiter, index=False)
    run("predict m.hmle --zones z.csv -o a.csv")
    found = pd.read_csv("a.csv")
    assert found["name"].tolist() == ["a", "b"]
    np.testing.assert_allclose(found["mean"], model.predict_average([BOX])[0])


def test_polygons_in_metres_are_not_taken_for_degrees(run, model):
    Path("z.geojson").write_text(shapely.to_geojson(BOX))
    assert "cannot be degrees" in run("predict m.hmle --zones z.geojson --crs EPSG:32633 -o a.csv").err
    assert pd.read_csv("a.csv")["mean"][0] == pytest.approx(model.predict_average([BOX])[0])


@pytest.mark.parametrize("ending", [*VECTORS, "geoparquet"])
def test_polygons_with_heights_and_collections_are_written(run, model, ending):
    load = geopandas.read_parquet if ending == "geoparquet" else geopandas.read_file
    spiked = shapely.GeometryCollection([BOX, shapely.LineString([(501e3, 5001e3), (5e5, 5e6)])])
    geopandas.GeoSeries([shapely.Point(0, 0)], crs=32633).to_file("z.gpkg", layer="wells")
    for shapes in ([shapely.force_3d(BOX, 5)], [spiked, BOX]):
        geopandas.GeoSeries(shapes, crs=32633).to_file("z.gpkg", layer="zones")
        run(f"predict m.hmle --zones z.gpkg {'--layer zones' * (len(shapes) > 1)} -o a.{ending}")
        found = load(f"a.{ending}")
        assert found.has_z.tolist() == shapely.has_z(shapes).tolist()
        assert found.geometry[0].equals(BOX if ending == "shp" else shapes[0])
        np.testing.assert_allclose(found["mean"], model.predict_average([BOX])[0])


def test_a_mask_does_not_pass_over_a_broken_polygon(run, model):
    pd.DataFrame({"id": [1, 2], "geom": [BOX.wkt, BOX.wkt[:-9]]}).to_csv("z.csv", index=False)
    printed = run("predict m.hmle --grid 3x3 --mask z.csv -o a.npy", 2)
    assert "line 3" in printed.err and "cannot be read as a polygon" in printed.err


def test_a_mask_names_its_layer_after_the_file(run, model):
    for name, shape in (("far", shapely.box(0, 0, 1, 1)), ("near", BOX)):
        geopandas.GeoSeries([shape], crs=32633).to_file("z.gpkg", layer=name)
    write_table("sites.csv", {"x": [501_500, 503_000], "y": [5_001_500] * 2})
    assert "far, near; name one after the file" in run("predict m.hmle sites.csv --mask z.gpkg", 2).err
    run("predict m.hmle sites.csv --mask z.gpkg:near -o a.csv")
    assert pd.read_csv("a.csv")["mean"].isna().tolist() == [False, True]


def test_overlapping_parts_count_once(model):
    other = shapely.box(501_500, 5_000_900, 503_000, 5_002_100)
    both = shapely.MultiPolygon([BOX, other])
    assert model.predict_average([both]) == pytest.approx(model.predict_average([BOX.union(other)]))
    cells = hmle.io.predict_grid(model, (4, 1), extent=(501_250, 503_050, 5_001_500, 5_001_500), mask=both)
    assert cells["mean"].notnull().values.tolist() == [[True, True, True, False]]
