"""Ellipsoids in 3-D that lie any way."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import hmle
from hmle.geometry.rotation import angles_of, principal_axes
from hmle.inference.chart import Chart
from hmle.process import posterior_of

LENGTHS, TURNED = (0.5, 0.2, 0.06), (40.0, 25.0, -30.0)
ANGLES = st.tuples(st.floats(1, 179), st.floats(-89, 89), st.floats(-89, 89))


def exponential(X, rotation):
    """About z, then about the new y, then about the new x."""
    scaled = Rotation.from_euler("ZYX", rotation, degrees=True).inv().apply(X) / LENGTHS
    return np.exp(-cdist(scaled, scaled))


def gslib_axes(ang1, ang2, ang3):
    """Deutsch and Journel (1998), with y to the north."""
    a, b, t = np.radians([90 - ang1, -ang2, ang3])
    first = np.array([np.cos(b) * np.cos(a), np.cos(b) * np.sin(a), -np.sin(b)])
    level = np.array([-np.sin(a), np.cos(a), 0])
    second = np.cos(t) * level + np.sin(t) * np.cross(first, level)
    return np.array([first, second, np.cross(first, second)])


@given(ANGLES)
def test_the_convention(angles):
    azimuth, dip, roll = angles
    np.testing.assert_allclose(angles_of(principal_axes(*angles) * [[-1], [1], [-1]]), angles, atol=1e-8)
    np.testing.assert_allclose(principal_axes(*angles), gslib_axes(90 - azimuth, -dip, roll), atol=1e-12)
    X = np.random.default_rng(0).random((20, 3))
    wanted = stats.multivariate_normal(cov=exponential(X, angles)).logpdf(X[:, 0])
    assert hmle.log_likelihood(X, X[:, 0], hmle.Matern(1, LENGTHS, 0.5, rotation=angles)) == pytest.approx(
        wanted
    )


@pytest.mark.parametrize("solver", ["hierarchical", "sparse"])
def test_the_large_solvers(solver):
    X, cov = np.random.default_rng(0).random((1500, 3)), hmle.Matern(1, LENGTHS, 0.5, 0.1, rotation=TURNED)
    y = hmle.simulate(X, cov, 0)
    assert hmle.log_likelihood(X, y, cov, solver=solver) == pytest.approx(
        hmle.log_likelihood(X, y, cov, solver="dense"), abs=0.02
    )


def test_a_fit_finds_the_angles(tmp_path):
    random = np.random.default_rng(0)
    X = random.random((500, 3))
    y = np.linalg.cholesky(exponential(X, TURNED)) @ random.standard_normal(500)
    gp = hmle.GaussianProcess(anisotropic="rotated", fixed={"nu": 0.5, "nugget": 0}).fit(X, y)
    errors = [gp.standard_errors_[name] for name in ("azimuth", "dip", "roll")]
    assert max(errors) < 10
    assert (np.abs(np.subtract(gp.covariance_.rotation, TURNED)) < 3.5 * np.array(errors)).all()
    assert gp.log_likelihood_ > stats.multivariate_normal(cov=exponential(X, TURNED)).logpdf(y)
    gp.save(tmp_path / "model.hmle")
    assert hmle.load(tmp_path / "model.hmle").covariance_ == gp.covariance_


def test_the_axis_that_ends_on_a_bound_is_the_one_named():
    """The values do not change with z, so the longest axis points along it."""
    places = np.random.default_rng(0).random((50, 2))
    X = np.column_stack([np.tile(places, (3, 1)), np.repeat([0, 0.1, 0.2], 50)])
    y = np.tile(hmle.simulate(places, hmle.Matern(1, 0.2, 1.5), 0), 3)
    gp = hmle.GaussianProcess(anisotropic="rotated", fixed={"nu": 1.5, "variance": 1, "nugget": 0.01})
    with pytest.warns(hmle.HmleWarning, match="length_scale_x ended on a bound"):
        gp.fit(X, y)
    assert abs(gp.covariance_.rotation[1]) > 85
    assert np.isnan(gp.standard_errors_["length_scale_x"])
    assert 0 < gp.standard_errors_["length_scale_z"] < 0.1


@pytest.mark.parametrize("angle", [0, 45, 90, 135])
def test_a_thin_ellipse_is_held_by_its_ratio_and_never_by_its_angle(angle):
    X = np.random.default_rng(0).random((20, 2))
    gp = hmle.GaussianProcess(anisotropic=True, fixed={"nu": 0.5})
    with warnings.catch_warnings(action="ignore"):
        chart = Chart(posterior_of(gp.fit(X, X[:, 0])).model)
    point = chart.coordinates({"length_scale": 1.0, "nugget": 0.1, "angle": angle, "ratio": 1e-4})
    assert chart.on_bounds(point) == ["ratio"]


def test_refusals():
    with pytest.raises(hmle.InputError, match="rotation"):
        hmle.Matern(1, LENGTHS, rotation=(10, 20))
    with pytest.raises(hmle.InputError, match="3 dimensions"):
        hmle.GaussianProcess(fixed={"dip": 10}).fit(np.random.default_rng(0).random((30, 2)), np.arange(30.0))
    with pytest.raises(hmle.InputError, match="no rotation"):
        hmle.whittle.fit(
            np.eye(8) + np.arange(8)[:, None, None], covariance=hmle.Matern(1, LENGTHS, rotation=TURNED)
        )
