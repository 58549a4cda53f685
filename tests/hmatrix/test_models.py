"""All that stands on a solver, on the H-matrix solver."""

import json

import numpy as np
import pytest
from layouts import sites
from oracle import dense_covariance, dense_log_likelihood

import hmle
from hmle.cli.main import main

COV = hmle.Matern(1.5, 0.1, 1.5, 0.01)
X, NEW = np.split(sites("uniform", 1120), [1100])  # enough for the search that large fits use


@pytest.fixture(scope="module")
def y():
    return np.linalg.cholesky(dense_covariance(COV, X)) @ np.random.default_rng(0).standard_normal(len(X))


@pytest.fixture(scope="module")
def gp(y):
    options = {"solver": "hmatrix", "rank": 20, "optimizer": "brent", "trend": "zero", "fixed": {"nu": 1.5}}
    return hmle.GaussianProcess(**options).fit(X, y)


@pytest.fixture(scope="module")
def inverse(gp):
    return np.linalg.inv(dense_covariance(gp.covariance_, X))


def test_a_fit_reaches_the_maximum(gp, y):
    best = hmle.GaussianProcess(solver="dense", trend="zero", fixed={"nu": 1.5}).fit(X, y)
    exact = dense_log_likelihood(dense_covariance(gp.covariance_, X), y)
    assert "hmatrix solver" in gp.summary()
    assert gp.log_likelihood_ == pytest.approx(exact, abs=1e-3)
    assert exact > best.log_likelihood_ - 0.01


def test_kriging_and_draws(gp, y, inverse):
    k = dense_covariance(gp.covariance_, X, NEW)
    mean, std = k.T @ inverse @ y, np.sqrt(gp.covariance_.variance - (k * (inverse @ k)).sum(axis=0))
    np.testing.assert_allclose(gp.predict(NEW, return_std=True), [mean, std], atol=1e-5)
    errors = (gp.sample_y(NEW, 200, random_state=0) - mean[:, None]) / std[:, None]
    assert (errors.mean(), errors.std()) == pytest.approx((0, 1), abs=0.05)


def test_averages(gp, y, inverse):
    k = dense_covariance(gp.covariance_, X, NEW).mean(axis=1)
    std = np.sqrt(dense_covariance(gp.covariance_, NEW, NEW).mean() - k @ inverse @ k)
    found = gp.predict_average([NEW], return_std=True)
    np.testing.assert_allclose(np.ravel(found), [k @ inverse @ y, std], atol=1e-5)


def test_leave_one_out(gp, y, inverse):
    expected = y - inverse @ y / inverse.diagonal(), inverse.diagonal() ** -0.5
    np.testing.assert_allclose(gp.leave_one_out(), expected, atol=1e-5)


def test_mloe(gp, inverse):
    K, k = dense_covariance(COV, X), dense_covariance(COV, X, NEW)
    fitted, believed = gp.covariance_, dense_covariance(gp.covariance_, X, NEW)
    w, total = inverse @ believed, COV.variance + COV.nugget
    best = total - (k * np.linalg.solve(K, k)).sum(axis=0)
    actual = total + (w * (K @ w - 2 * k)).sum(axis=0)
    claimed = fitted.variance + fitted.nugget - (w * believed).sum(axis=0)
    expected = (actual / best).mean() - 1, (claimed / actual).mean() - 1
    assert hmle.metrics.mloe_mmom(X, NEW, COV, fitted, solver="hmatrix", rank=20) == pytest.approx(
        expected, 0.01
    )


def test_save_and_load(gp, tmp_path):
    gp.save(tmp_path / "model.hmle")
    loaded = hmle.load(tmp_path / "model.hmle")
    assert (loaded.solver, loaded.rank) == ("hmatrix", 20)
    np.testing.assert_allclose(loaded.predict(NEW, return_std=True), gp.predict(NEW, return_std=True), 1e-9)


def test_a_fit_names_a_rank_that_is_too_low():
    smooth = COV.replace(nugget=0)
    gp = hmle.GaussianProcess(smooth, solver="hmatrix", rank=1, fixed=["nu", "nugget"])
    with pytest.raises(hmle.NumericalError, match="rank=1"):
        gp.fit(X, hmle.simulate(X, smooth, random_state=0))


def test_commands(y, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = np.column_stack([X, y])
    for name, rows in (("train.csv", table[:400]), ("test.csv", table[-20:])):
        np.savetxt(name, rows, delimiter=",", header="x,y,z", comments="")
    flags = ["--solver", "hmatrix", "--rank", "20", "--json"]
    assert main(["fit", "train.csv", "-o", "model.hmle", *flags]) == 0
    found, model = json.loads(capsys.readouterr().out), hmle.load("model.hmle")
    exact = dense_log_likelihood(dense_covariance(model.covariance_, X[:400]), y[:400] - found["coef"][0])
    assert (found["solver"], model.rank) == ("hmatrix", 20)
    assert found["log_likelihood"] == pytest.approx(exact, abs=1e-3)
    truth = "variance=1.5,length_scale=0.1,nu=1.5,nugget=0.01"
    assert main(["score", "model.hmle", "test.csv", "--true", truth, *flags]) == 0
    assert 0 < json.loads(capsys.readouterr().out)["mloe"] < 0.1
