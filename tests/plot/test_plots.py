"""Each picture shows the numbers that it claims to."""

import numpy as np
import pytest

import hmle
from hmle import plot


def fitted(d, fixed="all"):
    X, cov = np.random.default_rng(0).random((80, d)), hmle.Matern(1.0, 0.2, 1.5, 0.05)
    return hmle.GaussianProcess(cov, fixed=fixed).fit(X, hmle.simulate(X, cov, random_state=0))


@pytest.mark.parametrize(
    ("shape", "extent", "site"),
    [((3, 2), (0, 1, 0, 2), [1, 0]), ((3, 2, 3), (0, 1, 0, 2, 0, 1), [1, 0, 0.5])],
)
def test_maps_put_each_value_in_its_place(shape, extent, site):
    gp = fitted(len(shape))
    panels = plot.maps(gp, shape, extent=extent).axes
    for ax, expected in zip(panels, gp.predict([site], return_std=True), strict=True):
        image = ax.images[0]
        assert (image.origin, list(image.get_extent())) == ("lower", [-0.25, 1.25, -1, 3])
        assert image.get_array()[0, 2] == pytest.approx(expected[0])


def test_a_line_gets_a_curve():
    gp = fitted(1)
    x, mean = plot.maps(gp).axes[0].lines[0].get_data()
    np.testing.assert_allclose(mean, gp.predict(x[:, None]))


def test_diagnostics_show_the_checks():
    gp = fitted(2, fixed=("nu",))
    variogram, agreement, quantiles, profile = plot.diagnostics(gp, profiles=["nugget"]).axes
    h, model = variogram.lines[0].get_data()
    cov = gp.covariance_
    np.testing.assert_allclose(model, cov.nugget + cov.variance - cov(h), rtol=0.1)
    np.testing.assert_allclose(agreement.collections[0].get_offsets().T, [gp.leave_one_out()[0], gp.y_train_])
    assert np.polyfit(*quantiles.collections[0].get_offsets().T, 1)[0] == pytest.approx(1, abs=0.2)
    assert max(profile.lines[0].get_ydata()) == pytest.approx(0, abs=0.05)


def test_blocks_cover_the_matrix():
    H = hmle.HMatrix(np.linspace(0, 1, 600), hmle.Matern(1.0, 0.3, 0.5), Y=np.linspace(0, 1, 400))
    squares = plot.blocks(H).axes[0].collections[0]
    assert sum(path.get_extents().size.prod() for path in squares.get_paths()) == 600 * 400
    # Away from the diagonal, an exponential covariance on a line has rank 1.
    assert set(squares.get_array()) == {-1, 1}


def test_a_name_with_dollars_is_not_mathematics(tmp_path):
    gp = fitted(1)
    gp.metadata_["value"] = "cost_$_per_$"
    plot.save(plot.maps(gp), tmp_path / "map.svg")
    assert "per" in (tmp_path / "map.svg").read_text()
