"""Variances and sums at very many sites, against those at a few."""

import numpy as np
import pytest
from oracle import dense_covariance
from scipy import linalg

import hmle
from hmle import GaussianProcess, Gneiting, Matern
from hmle.covariance import embed
from hmle.covariance.kernel import block, pack
from hmle.linalg.multipole import crowded
from hmle.linalg.multipole.product import kernel_product
from hmle.solvers import tiles
from hmle.solvers.polynomials import interpolate_logs

CELLS = np.indices((150, 150)).reshape(2, -1).T / 125 - 0.1
SOME = np.random.default_rng(0).choice(len(CELLS), 1500, replace=False)


@pytest.fixture
def interpolated(monkeypatch):
    """Tiles small maps too, and collects how many variances of each were not solved exactly."""
    counts, fill = [], tiles.Tiling._fill

    def counted(tiling, sites, *rest):
        misfit = fill(tiling, sites, *rest)
        counts.append(len(sites) * (misfit < 1))
        return misfit

    monkeypatch.setattr(tiles, "_WORTH_TILING", 5e9)
    monkeypatch.setattr(tiles.Tiling, "_fill", counted)
    return counts


def layout(kind, random):
    X = random.random((1200, 2))
    if kind == "gap":
        return X[np.hypot(*(X - 0.5).T) > 0.25]
    if kind == "lines":
        return np.column_stack([X[:, 0], np.round(X[:, 1] * 6) / 6])
    if kind == "clusters":
        return X[:25].repeat(48, axis=0) + 0.004 * random.standard_normal(X.shape)
    return CELLS[random.choice(len(CELLS), 1200, replace=False)]  # so that some variances are 0


@pytest.mark.parametrize(
    ("kind", "cov"),
    [
        ("gap", Matern(1.5, 0.06, 1.5, 0.3)),
        ("lines", Matern(1.0, 0.2, 0.5, 0.01, angle=30, ratio=0.3)),
        ("clusters", Matern(1.0, 0.02, 0.8, 0.1) + Matern(2.0, 0.5, 2.5)),
        ("cells", Matern(1.0, 0.05, 1.5)),
    ],
)
def test_a_map_has_the_variances_of_dense_kriging(kind, cov, interpolated):
    X = layout(kind, np.random.default_rng(1))
    gp = GaussianProcess(cov, fixed="all", trend="zero").fit(X, hmle.simulate(X, cov, 0))
    std = gp.predict(CELLS, True)[1][SOME]
    cross = block(cov.kernel(2), pack(X), pack(CELLS[SOME]))
    white = linalg.solve_triangular(linalg.cholesky(dense_covariance(cov, X), lower=True), cross, lower=True)
    wanted = np.sqrt(np.maximum(cov.variance - np.square(white).sum(axis=0), 0))
    np.testing.assert_allclose(std, wanted, rtol=0.002, atol=1e-5)
    assert sum(interpolated) > len(CELLS) / 2


def test_several_variables_and_times_on_the_sphere_are_tiled_apart(interpolated):
    random = np.random.default_rng(0)
    X, time = 20 * random.random((700, 2)), random.integers(0, 3, 700)
    cov = hmle.Coregional([[1, 0.5], [0.5, 2]], Matern(1, 200, 1.0, time_scale=2.0), 0.1 * np.eye(2))
    gp = GaussianProcess(cov, fixed="all", metric="sphere").fit(X, random.normal(size=(700, 2)), time=time)
    sites, times = np.tile(20 * CELLS[::2], (2, 1)), np.repeat([0, 1.5], len(CELLS) // 2)
    std = gp.predict(sites, True, time=times)[1][SOME[:300]]
    assert sum(interpolated) > len(sites)
    np.testing.assert_allclose(
        std, gp.predict(sites[SOME[:300]], True, time=times[SOME[:300]])[1], rtol=0.002
    )


def test_tiles_do_not_depend_on_the_threads(interpolated):
    X, cov = np.random.default_rng(0).random((900, 2)), Matern(1.0, 0.05, 0.8, 0.1)
    gp, found = GaussianProcess(cov, fixed="all").fit(X, X[:, 0]), []
    for count in (1, 3):
        with hmle.num_threads(count):
            found.append(gp.predict(CELLS, True))
    np.testing.assert_array_equal(*found)
    assert sum(interpolated)


@pytest.mark.parametrize(
    ("cov", "place"),
    [
        (Matern(1.0, 0.1, 0.5, angle=40, ratio=0.2) + Matern(1.0, 0.002, 8.0), lambda X: X + 1e5),
        (Matern(1.0, 900.0, 1.5), lambda X: embed((X - 0.5) * [250, 140], "sphere")),
        (Gneiting(1.0, 0.1, 1.0, time_scale=1.0), lambda X: np.column_stack([X, np.arange(len(X)) % 2])),
    ],
)
def test_sums_at_crowded_targets_are_the_direct_ones(cov, place, monkeypatch):
    monkeypatch.setattr(crowded, "_FEWEST_TARGETS", 1000)
    random = np.random.default_rng(0)
    sources, targets, weights = place(random.random((400, 2))), place(CELLS), random.normal(size=(400, 2))
    assert crowded.tile_size(targets, sources, cov.timed)
    found = kernel_product(targets, sources, cov, weights, atol=1e-8)
    wanted = block(cov.kernel(sources.shape[1]), pack(targets), pack(sources)) @ weights
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-6)


@pytest.mark.parametrize("detail", [0, 0.02], ids=["smooth", "with a dip at each datum"])
def test_local_variances_are_interpolated_only_where_they_are_smooth(detail, interpolated, monkeypatch):
    spared = []

    def counted(places, nodes, logs):
        found = interpolate_logs(places, nodes, logs)
        spared.append(np.isfinite(found).sum() - len(nodes))
        return found

    monkeypatch.setattr(tiles, "interpolate_logs", counted)
    X, cov = np.random.default_rng(1).random((1200, 2)), Matern(1.0, 0.2, 2.5, 1.0)
    cov = cov + Matern(detail, 0.001, 0.5) if detail else cov
    gp = GaussianProcess(cov, fixed="all", trend="zero").fit(X, X[:, 0])
    std = gp.predict(CELLS, True)[1]
    cross = block(cov.kernel(2), pack(X), pack(CELLS))
    white = linalg.solve_triangular(linalg.cholesky(dense_covariance(cov, X), lower=True), cross, lower=True)
    np.testing.assert_allclose(std, np.sqrt(cov.variance - np.square(white).sum(axis=0)), rtol=0.002)
    assert detail or sum(spared) > len(CELLS) / 10
