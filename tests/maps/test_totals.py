"""Totals, and averages whose covariates vary, against sums of dense draws."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray
from oracle import dense_covariance
from scipy import special

import hmle
from hmle import GaussianProcess, HmleWarning, InputError, Matern
from hmle.kriging import sums
from hmle.process import posterior_of

FIELD = Matern(0.8, 0.1, 1.5, 0.3)
CELLS = (np.indices((24, 24)).reshape(2, -1).T + 0.5) / 24
WEST = CELLS[:, 0] < 0.4
MODELS = {"plain": {}, "log": {"transform": "log"}, "poisson": {"likelihood": "poisson"}}


def depth(X):
    return pd.DataFrame({"depth": np.sin(7 * X[:, 0]) + X[:, 1]})


def raster(count=60):
    axis = (np.arange(count) + 0.5) / count
    return xarray.DataArray(np.sin(7 * axis) + axis[:, None], {"y": axis, "x": axis}, ("y", "x"))


def fit(kind):
    random = np.random.default_rng(0)
    X = random.random((90, 2))
    eta = hmle.simulate(X, FIELD, 0) + depth(X).depth
    y = {"plain": eta, "log": np.exp(eta), "poisson": random.poisson(np.exp(eta))}[kind]
    return GaussianProcess(FIELD, fixed="all", **MODELS[kind]).fit(X, y, covariates=depth(X))


def dense_draws(gp, kind, count=40_000):
    """Of E[value] in each cell, from universal kriging of the working values in SciPy."""
    posterior = posterior_of(gp)
    values, noise = (
        posterior.data.unsorted(one) for one in (posterior.working_values, posterior.working_noise)
    )
    both, n = np.vstack([gp.X_train_, CELLS]), len(values)
    F = np.column_stack([np.ones(len(both)), depth(both)])
    K = dense_covariance(FIELD.replace(nugget=0), both) + 1e5 * F @ F.T
    gain = np.linalg.solve(K[:n, :n] + np.diag(noise + FIELD.nugget), K[:n, n:]).T
    eta = np.random.default_rng(1).multivariate_normal(
        gain @ values, K[n:, n:] - gain @ K[:n, n:], count, check_valid="ignore", method="eigh"
    )
    return eta if kind == "plain" else np.exp(eta + FIELD.nugget / 2)


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    gp = fit(request.param)
    return gp, dense_draws(gp, request.param)


def assert_describes(row, draws, within):
    wanted = [draws.mean(), draws.std(), *np.quantile(draws, [0.05, 0.95])]
    np.testing.assert_allclose((row.to_numpy() - wanted) / draws.std(), 0, atol=within)


def test_a_total_has_the_distribution_of_the_sum(case):
    gp, draws = case
    areas, zones = 1 + CELLS[:, 1], np.where(WEST, "west", "east")
    table = gp.predict_total(CELLS, areas, zones, covariates=depth(CELLS), level=0.9)
    assert list(table.index) == ["east", "west"]
    assert list(table.columns) == ["mean", "std", "lower", "upper"]
    assert_describes(table.loc["west"], draws[:, WEST] @ areas[WEST], 0.07)
    assert_describes(table.loc["east"], draws[:, ~WEST] @ areas[~WEST], 0.07)


def test_so_has_one_that_pairs_only_a_sample_of_its_cells(case, monkeypatch):
    gp, draws = case
    monkeypatch.setattr(sums, "_MOST_PAIRED", 250)
    table = gp.predict_total(CELLS, 4.0, covariates=depth(CELLS), level=0.9)
    assert_describes(table.loc["total"], 4 * draws.sum(axis=1), 0.12)


def test_an_average_takes_a_row_for_each_site(case):
    gp, draws = case
    regions, rows = [CELLS[WEST], CELLS[~WEST]], [depth(CELLS[WEST]), depth(CELLS[~WEST])]
    means = np.array([draws[:, WEST].mean(axis=1), draws[:, ~WEST].mean(axis=1)])
    for covariates in (rows, pd.concat(rows)):
        mean, std = gp.predict_average(regions, True, covariates=covariates, include_noise=True)
        np.testing.assert_allclose(
            np.array([mean - means.mean(axis=1), std - means.std(axis=1)]) / std, 0, atol=0.03
        )


def test_a_polygon_and_a_block_take_a_raster(case):
    gp, draws = case
    box, wanted = shapely.box(0, 0, 0.5, 1), draws[:, CELLS[:, 0] < 0.5].mean(axis=1)
    rasters = {"depth": raster()}
    mean, std = gp.predict_average([box], True, covariates=rasters, include_noise=True)
    np.testing.assert_allclose(np.array([mean - wanted.mean(), std - wanted.std()]) / std, 0, atol=0.08)
    total = gp.predict_total([box], covariates=rasters).iloc[0]
    np.testing.assert_allclose(total[["mean", "std"]], 0.5 * np.ravel([mean, std]), rtol=1e-6)
    noise = {"include_noise": gp.transform_ is not None}
    assert gp.predict([[0.25, 0.5]], block=(0.5, 1), covariates=rasters, **noise) == pytest.approx(
        mean, abs=0.03 * std[0]
    )


def test_what_an_average_leaves_out_is_told():
    box = [shapely.box(0.1, 0.1, 0.3, 0.3)]
    with pytest.warns(HmleWarning, match="about 1.16 times as high, which include_noise=True"):
        fit("log").predict_average(box, covariates={"depth": raster()})
    with pytest.warns(HmleWarning, match="One value of depth stands for each region"):
        fit("poisson").predict_average(box, covariates=[1.0])
    with pytest.warns(HmleWarning, match="50% of the area has no value"):
        fit("plain").predict_average([shapely.box(0.9, 0, 1.1, 0.2)], covariates={"depth": raster()})
    with pytest.raises(InputError, match="no value in region 0"):
        fit("plain").predict_average([shapely.box(1.1, 0, 1.2, 0.2)], covariates={"depth": raster()})


def test_totals_of_several_variables_by_two_labels():
    random = np.random.default_rng(0)
    X, cov = (
        random.random((40, 2)),
        hmle.Coregional([[1, 0.5], [0.5, 1]], Matern(1, 0.2, 1.5), np.diag([0.1, 0])),
    )
    eta = hmle.simulate(X, cov, 0)
    y = pd.DataFrame({"mud": eta[:, 0], "seen": random.binomial(1, special.expit(eta[:, 1]))})
    gp = GaussianProcess(cov, fixed="all", likelihood=["gaussian", "binomial"]).fit(X, y)
    labels = pd.DataFrame({"west": WEST, "north": CELLS[:, 1] > 0.5})
    table = gp.predict_total(CELLS, by=labels)
    assert table.index.names == ["west", "north", "variable"]
    wanted = gp.predict(CELLS[WEST & ~labels.north]).sum(axis=0)
    np.testing.assert_allclose(table["mean"].loc[True, False], wanted, rtol=1e-6)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"area": [1, 2]}, "one for each of the 3 rows"),
        ({"area": [1, -2, 1]}, "negative, but is -2 in row 1"),
        ({"by": ["a", None, "b"]}, "no label in row 1"),
        ({"by": ["a"]}, "for each of the 3 rows"),
        ({"level": 95}, "level"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises(InputError, match=message):
        fit("plain").predict_total(CELLS[:3], covariates=depth(CELLS[:3]), **keywords)


def test_draws_of_a_lasting_field_and_yearly_ones_have_the_joint_covariance():
    random = np.random.default_rng(0)
    X, year = random.random((60, 2)), random.integers(0, 3, 60)
    cov = Matern(0.5, 0.1, 1.0, 0.05, time_scale=0.01) + Matern(1.0, 0.3, 1.0, time_scale=np.inf)
    gp = GaussianProcess(cov, fixed="all").fit(X, hmle.simulate(X, FIELD, 0), time=year)
    sites, times = np.tile([[0.5, 0.5], [0.55, 0.5]], (3, 1)), np.repeat([0, 1, 7], 2)
    mean, joint = gp.predict(sites, return_cov=True, time=times)
    draws = gp.sample_y(sites, 30_000, time=times)
    np.testing.assert_allclose(draws.mean(axis=1), mean, atol=0.02)
    np.testing.assert_allclose(np.cov(draws), joint, atol=0.02)
