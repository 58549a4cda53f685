import json

import numpy as np
import pytest
from oracle import dense_covariance

import hmle
from hmle.datasets import DESIGNS, competition_sites, make_design


def test_a_million_sites_fill_the_jittered_grid():
    cells, offsets = np.divmod(1000 * competition_sites(1_000_000), 1)
    assert (np.bincount((cells @ [1000, 1]).astype(int)) == 1).all()
    assert np.abs(offsets - 0.5).max() == pytest.approx(0.4, abs=1e-4)


@pytest.mark.parametrize("name", ["G3", "G13"])
def test_a_draw_whitens_under_its_design(name):
    data = make_design(name, 600)
    assert (len(data.y), len(data.y_test)) == (540, 60)
    lower = np.linalg.cholesky(dense_covariance(data.design.covariance, np.vstack([data.X, data.X_test])))
    assert np.linalg.solve(lower, np.append(data.y, data.y_test)).var() == pytest.approx(1, abs=0.15)
    np.testing.assert_array_equal(make_design(name, 600).y, data.y)
    assert not np.array_equal(make_design(name, 600, random_state=1).y, data.y)


def test_tukey_fields_transform_a_gaussian_one():
    random = np.random.default_rng(0)
    z = hmle.simulate(competition_sites(200, random), hmle.Matern(1, 0.1, 1), random)
    expected = 1 + 2 * (np.exp(0.5 * z) - 1) / 0.5 * np.exp(0.3 * z**2 / 2)
    np.testing.assert_allclose(make_design("tukey2", 200, test_fraction=0).y, expected)


def test_designs_are_those_of_the_public_sets(data_dir):
    for name, truth in json.loads((data_dir / "kaust" / "reference.json").read_text()).items():
        parameters = (truth[key] for key in ("variance", "length_scale", "nu", "nugget"))
        assert DESIGNS[name].covariance == hmle.Matern(*parameters)


@pytest.mark.parametrize(("name", "n", "cause"), [("G17", 10, "no design"), ("G1", 1_000_001, "1,000,000")])
def test_bad_input(name, n, cause):
    with pytest.raises(hmle.InputError, match=cause):
        make_design(name, n)
