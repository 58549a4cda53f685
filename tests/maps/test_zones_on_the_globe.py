"""One zone is one zone, whatever its system, its cut or its parts."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

import hmle
from hmle import GaussianProcess, Matern


def on_globe(west, south, east, north):
    X = np.random.default_rng(0).uniform([west, south], [east, north], (120, 2))
    y = 0.3 * X[:, 1] + np.sin(np.radians(9 * X[:, 0]))
    return GaussianProcess(Matern(1, 600, 1.5, 0.02), fixed="all", metric="sphere").fit(X, y)


def zone(shape, crs=4326):
    return geopandas.GeoSeries([shape], crs=crs)


def assert_alike(gp, first, *others):
    mean, std = gp.predict_average(first, True)
    for other in others:
        np.testing.assert_allclose(gp.predict_average(other, True), [mean, std], rtol=0, atol=0.02 * std[0])


def test_every_system_gives_one_average_and_the_true_area():
    gp, box = on_globe(10, 55, 25, 70), zone(shapely.box(10, 55, 25, 70).segmentize(0.2))
    assert_alike(gp, box, box.to_crs(3857), box.to_crs(3035), box.to_crs(4807))
    area = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(box[0])[0] / 1e6
    total = gp.predict_total(box.to_crs(3857))["mean"].iloc[0]
    assert total == pytest.approx(area * gp.predict_average(box)[0], rel=1e-3)


def test_a_zone_may_cross_the_antimeridian():
    gp, hole = on_globe(170, 50, 190, 56), shapely.box(181, 52.5, 182, 53.5)
    west_hole = shapely.box(-179, 52.5, -178, 53.5)
    wrapped = shapely.Polygon([(177, 52), (-177, 52), (-177, 54), (177, 54)], [west_hole.exterior])
    cut = shapely.MultiPolygon([shapely.box(177, 52, 180, 54), shapely.box(-180, 52, -177, 54) - west_hole])
    assert_alike(gp, [shapely.box(177, 52, 183, 54) - hole], [wrapped], zone(wrapped), zone(cut))
    grid = hmle.io.predict_grid(gp, (5, 3), extent=(170, 190, 50, 56), mask=zone(wrapped))
    assert grid["mean"].notnull().values[1].tolist() == [False, False, True, False, False]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_zone_may_hold_a_pole(sign):
    gp = on_globe(-180, min(75 * sign, 89 * sign), 180, max(75 * sign, 89 * sign))
    cap = shapely.box(-180, 80 * sign, 180, 90 * sign)
    ring = shapely.Polygon([(longitude, 80 * sign) for longitude in np.arange(-179, 180)])
    assert_alike(gp, zone(cap), zone(ring), zone(ring).to_crs(3413 if sign > 0 else 3031))


def test_a_box_around_nearly_all_the_globe_goes_the_long_way():
    gp = on_globe(-170, -40, 170, 40)
    world = shapely.box(-179, -40, 179, 40)
    assert_alike(gp, [world.segmentize(30)], [world])


def plane(columns=("easting", "northing")):
    X = pd.DataFrame(np.random.default_rng(0).uniform(0, 1000, (60, 2)), columns=["easting", "northing"])
    return GaussianProcess(Matern(1, 60, 1.5, 0.01), fixed="all").fit(
        X[list(columns)], np.sin(X.easting / 60)
    )


def test_a_distant_speck_changes_nothing():
    field = shapely.box(400, 400, 600, 600)
    assert_alike(plane(), [field], [shapely.MultiPolygon([field, shapely.box(3e4, 3e4, 3e4 + 1, 3e4 + 1)])])


def test_a_block_has_the_order_and_the_units_of_its_sites():
    wanted = plane().predict_average([shapely.box(100, 499, 500, 501)], True)
    turned = plane(("northing", "easting"))
    site = pd.DataFrame({"northing": [500.0], "easting": [300.0]})
    np.testing.assert_allclose(turned.predict(site, True, block=(2, 400)), wanted, atol=0.005)
    grid = hmle.io.predict_grid(turned, (1, 1), extent=(300, 300, 500, 500), block=(400, 2))
    assert grid["mean"].item() == pytest.approx(wanted[0][0], abs=0.005)
    gp, centre = on_globe(10, 55, 25, 70), zone(shapely.Point(17, 62)).to_crs(3035)
    square = centre.buffer(1e5, cap_style="square")
    np.testing.assert_allclose(
        gp.predict(centre, True, block=2e5), gp.predict_average(square, True), atol=0.003
    )
