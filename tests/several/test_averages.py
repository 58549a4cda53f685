import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import dense_covariance, universal_kriging

import hmle
from hmle import GaussianProcess, InputError, Matern

shapely = pytest.importorskip("shapely")
ROUGH = Matern(1.0, 0.2, 0.5, 0.02)


def model(n=120, cov=ROUGH, **options):
    X = np.random.default_rng(0).random((n, 2))
    z = hmle.simulate(X, cov, 1)
    return GaussianProcess(cov, fixed="all", **options).fit(X, np.exp(z) if "transform" in options else z)


@pytest.fixture(scope="module")
def gp():
    return model(trend="linear")


def cells(centre, sides, count):
    return centre + ((np.indices((count, count)).reshape(2, -1).T + 0.5) / count - 0.5) * sides


@given(st.integers(0, 10**6), st.lists(st.integers(1, 300), min_size=1, max_size=4))
def test_averages_of_sites_match_dense_kriging(gp, seed, sizes):
    new, X = np.random.default_rng(seed).random((sum(sizes), 2)), gp.X_train_
    F, f = (np.column_stack([np.ones(len(sites)), sites]) for sites in (X, new))
    C, k = dense_covariance(ROUGH, X), dense_covariance(ROUGH, X, new)
    mean, joint = universal_kriging(C, F, gp.y_train_, k, f, dense_covariance(ROUGH, new, new))
    shares, regions = (
        np.repeat(np.diag(1 / np.array(sizes)), sizes, axis=1),
        np.split(new, np.cumsum(sizes)[:-1]),
    )
    found = gp.predict_average(regions, return_cov=True)
    np.testing.assert_allclose(found[0], shares @ mean, atol=1e-9)
    np.testing.assert_allclose(found[1], shares @ joint @ shares.T, atol=1e-9)
    np.testing.assert_allclose(gp.predict_average(regions, True)[1] ** 2, found[1].diagonal(), atol=1e-10)


def test_the_default_points_are_enough_for_boxes_and_polygons(gp):
    centres, sides = np.array([[0.3, 0.4], [0.7, 0.7]]), np.array([0.3, 0.1])
    mean, std = gp.predict(centres, True, block=sides, block_points=90)
    boxes = [shapely.box(*(centre - sides / 2), *(centre + sides / 2)) for centre in centres]
    for found in (gp.predict(centres, True, block=sides), gp.predict_average(boxes, True)):
        np.testing.assert_allclose((found - np.array([mean, std])) / std, 0, atol=0.02)
    assert np.abs(gp.predict(centres, True, block=sides, block_points=3)[1] / std - 1).max() > 0.05
    np.testing.assert_allclose(gp.predict(centres, block=sides), gp.predict(centres, True, block=sides)[0])


def test_a_polygon_with_a_hole_and_an_island(gp):
    shape = shapely.Point(0.4, 0.5).buffer(0.2) - shapely.Point(0.45, 0.5).buffer(0.1) | shapely.box(
        0.8, 0.1, 0.9, 0.2
    )
    sites = cells(0.5, 1, 400)
    mean, std = gp.predict_average([shape, sites[shapely.contains_xy(shape, *sites.T)]], True)
    assert abs(mean[0] - mean[1]) < 0.04 * std[1]
    assert std[0] == pytest.approx(std[1], rel=0.02)


@pytest.mark.parametrize("transform", [{}, {"transform": "log"}])
def test_the_hierarchical_solver_agrees_with_the_dense(transform):
    centres = np.random.default_rng(3).random((60, 2))
    dense, found = (
        np.array(model(2500, solver=solver, **transform).predict(centres, True, block=0.05, block_points=4))
        for solver in ("dense", "hierarchical")
    )
    np.testing.assert_allclose((found - dense) / dense[1], 0, atol=2e-3)


def test_after_a_transform_the_values_are_averaged():
    gp, regions = model(transform="log"), [cells([0.5, 0.5], 0.3, 4), cells([0.6, 0.5], 0.3, 3)]
    draws = gp.sample_y(np.vstack(regions), 100_000)
    averages = np.array([draws[:16].mean(axis=0), draws[16:].mean(axis=0)])
    mean, joint = gp.predict_average(regions, return_cov=True)
    np.testing.assert_allclose(mean, averages.mean(axis=1), rtol=0.005)
    np.testing.assert_allclose(joint, np.cov(averages), atol=0.03 * joint.max())
    np.testing.assert_allclose(gp.predict_average(regions, True), [mean, np.sqrt(joint.diagonal())])


def test_on_the_sphere_cells_count_by_their_area():
    X = np.random.default_rng(0).uniform([-40, 0], [40, 85], (60, 2))
    height = np.sin(np.radians(X[:, 1]))
    gp = GaussianProcess(Matern(1, 2e4, 2.5, 1e-6), fixed="all", metric="sphere").fit(X, height)
    exact = (np.sin(np.radians(20)) + np.sin(np.radians(80))) / 2
    assert gp.predict([[0, 50]], block=(20, 60))[0] == pytest.approx(exact, abs=1e-3)
    assert gp.predict_average([shapely.box(-10, 20, 10, 80)])[0] == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        ([shapely.Polygon()], "region 0 is an empty Polygon"),
        (
            [shapely.box(0, 0, 1, 1), shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])],
            "region 1 .*Self-inter",
        ),
        ([shapely.LineString([(0, 0), (1, 1)])], "no area"),
        ([np.empty((0, 2))], "region 0 is empty"),
        ([None], "missing"),
        (np.zeros((3, 2)), "a list with an array of sites for each"),
        ([np.zeros((3, 3))], "3 columns"),
        ([], "no region"),
    ],
)
def test_bad_regions_are_named(gp, regions, message):
    with pytest.raises(InputError, match=message):
        gp.predict_average(regions)


@pytest.mark.parametrize(
    "options",
    [
        {"block": (1, 1, 1)},
        {"block": -1},
        {"block": 1, "block_points": 0},
        {"block_points": 3},
        {"block": 1, "include_noise": True},
    ],
)
def test_bad_blocks_are_refused(gp, options):
    with pytest.raises(InputError, match="block"):
        gp.predict([[0.5, 0.5]], **options)
