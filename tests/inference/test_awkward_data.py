from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import hmle
from hmle import GaussianProcess, Matern

X = np.random.default_rng(0).random((120, 2))
y = hmle.simulate(X, Matern(1, 0.1, 1.0, 0.05), 1)


def numbers(gp, length=1.0, value=1.0):
    cov = gp.covariance_
    return [cov.variance / value**2, cov.length_scale / length, cov.nu, cov.nugget / value**2]


@pytest.mark.parametrize("value", [1e-9, 1e9])
def test_origin_and_units(value):
    plain = GaussianProcess(trend="quadratic").fit(X, y)
    moved = GaussianProcess(trend="quadratic").fit(1000 * X + [5e5, 5e6], value * (y + 100))
    np.testing.assert_allclose(numbers(moved, 1000, value), numbers(plain), rtol=1e-3)
    found = moved.predict(1000 * X[:5] + [5e5, 5e6]) / value - 100
    np.testing.assert_allclose(found, plain.predict(X[:5]), atol=1e-4)


def test_row_order_and_threads_change_nothing():
    sites = np.random.default_rng(0).random((1100, 2))
    values, order = (
        hmle.simulate(sites, Matern(1, 0.1, 1.0, 0.05), 1),
        np.random.default_rng(2).permutation(1100),
    )
    with hmle.num_threads(1):
        alone = GaussianProcess().fit(sites, values)
    with ThreadPoolExecutor(2) as pool:
        fits = pool.map(lambda rows: GaussianProcess().fit(sites[rows], values[rows]), [order, order[::-1]])
    assert all(gp.to_dict() == alone.to_dict() for gp in fits)


@pytest.mark.filterwarnings("ignore::hmle.HmleWarning")
def test_exact_duplicates():
    rows = [*range(20), 0, 0, 3, 7, 9]
    mean, std = GaussianProcess().fit(X[rows], y[rows]).predict(X[:30], return_std=True)
    np.testing.assert_allclose(mean[:20], y[:20], atol=0.3)
    assert np.isfinite(std).all()


@pytest.mark.filterwarnings("ignore::hmle.HmleWarning")
@pytest.mark.parametrize("n", [100, 1200])
def test_pure_noise(n):
    random = np.random.default_rng(3)
    assert (
        "no spatial structure"
        in GaussianProcess().fit(random.random((n, 2)), random.normal(size=n)).summary()
    )
    assert "no spatial structure" not in GaussianProcess().fit(X, y).summary()


@pytest.mark.parametrize("n", [150, 1100])
@pytest.mark.parametrize("fixed", [(), {"nugget": 0}])
@pytest.mark.parametrize("surface", [lambda x, y: 2 * x - y, lambda x, y: np.sin(x) * np.cos(y)])
def test_smooth_surfaces(surface, fixed, n):
    sites = 3 * np.random.default_rng(0).random((n, 2))
    with pytest.warns(hmle.HmleWarning):
        gp = GaussianProcess(fixed=fixed).fit(sites, surface(*sites.T))
    mean, std = gp.predict(1 + X, return_std=True)
    np.testing.assert_allclose(mean, surface(*(1 + X).T), atol=1e-3)
    assert std.max() < 1e-2


@pytest.mark.parametrize("difference", [0, 0.1])
def test_sites_that_nearly_coincide(difference):
    with pytest.warns(hmle.HmleWarning):
        gp = GaussianProcess().fit(np.vstack([X, X[0] + 1e-12]), [*y, y[0] + difference])
    assert gp.score(X, y) > 0.9


def test_sites_at_the_data_far_away_and_absent():
    gp = GaussianProcess(fixed={"nugget": 0}).fit(X, y)
    np.testing.assert_allclose(gp.predict(X, return_std=True), [y, 0 * y], atol=1e-5)
    np.testing.assert_allclose(gp.sample_y(X[:3], 2).T, [y[:3]] * 2, atol=1e-6)
    mean, std = gp.predict([[1e6, -1e6]], return_std=True)
    assert mean == pytest.approx(gp.coef_)
    assert std**2 == pytest.approx(gp.covariance_.variance + gp.coef_standard_errors_**2)
    for none in ([], np.empty((0, 2))):
        assert np.shape(gp.predict(none, return_std=True)) == (2, 0)
        assert gp.sample_y(none, 3).shape == gp.predict_quantiles(none, [0.1, 0.5, 0.9]).shape == (0, 3)


def test_bounds_and_failure_to_converge_are_reported(monkeypatch):
    with pytest.warns(hmle.HmleWarning, match="nu ended on a bound"):
        gp = GaussianProcess(bounds={"nu": (0.1, 0.2)}).fit(X, y)
    assert gp.covariance_.nu == pytest.approx(0.2)
    assert np.isnan(gp.standard_errors_["nu"])
    monkeypatch.setattr("hmle.optimize.scoring._ITERATIONS", 1)
    with pytest.warns(hmle.HmleWarning, match="did not converge"):
        assert not GaussianProcess(n_structures=2, anisotropic=True).fit(X, y).converged_


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, {"y": np.append(y[1:], np.nan)}, "NaN"),
        ({}, {"X": np.vstack([X[1:], [np.inf, 0]])}, "infinite"),
        ({}, {"y": y[1:]}, "120 sites"),
        ({}, {"y": 0 * y + 3}, "constant"),
        ({}, {"X": X[:1], "y": y[:1]}, "single site"),
        ({}, {"X": 0 * X}, "single site"),
        ({}, {"X": np.hstack([X, X])}, "3 dimensions"),
        ({}, {"covariates": np.column_stack([y**2, 1 - 2 * y**2])}, "collinear"),
        ({}, {"covariates": np.full(120, 0.1)}, "collinear"),
        ({}, {"noise": -1}, "negative"),
        ({"trend": "linear"}, {"y": X[:, 0]}, "explains the values"),
        ({"fixed": {"nugget": 0}}, {"X": np.vstack([X[:-1], X[4]])}, "repeated sites .rows 4 and 119"),
        ({"metric": "sphere"}, {"X": 100 * X}, "latitude"),
        ({"transform": "log"}, {}, "positive"),
        ({"trend": "cubic"}, {}, "trend must be"),
        ({"fixed": ["range"]}, {}, "not a parameter"),
        ({"fixed": ["nu"]}, {}, "no value"),
        ({"bounds": {"nu": (2, 1)}}, {}, "no room"),
        ({"covariate_columns": ["depth"]}, {}, "depth"),
    ],
)
def test_bad_input(options, arguments, message):
    with pytest.raises(hmle.InputError, match=message):
        GaussianProcess(**options).fit(**{"X": X, "y": y} | arguments)


def test_covariates_missing_at_prediction():
    with pytest.raises(hmle.InputError, match="1 covariates"):
        GaussianProcess().fit(X, y, covariates=X[:, 0]).predict(X)
