"""Sizes beyond a dense check."""

import json

import numpy as np
import pytest
from kalman import kalman_log_likelihood

import hmle


@pytest.mark.parametrize(("n", "nugget"), [(1_000_000, 0.1), (100_000, 0.0)])
@pytest.mark.slow
def test_a_line_against_the_kalman_filter(n, nugget):
    x, cov = np.random.default_rng(0).random(n), hmle.Matern(1.5, 0.01, 0.5, nugget)
    y = hmle.simulate(x[:, None], cov, random_state=1)
    assert hmle.log_likelihood(x[:, None], y, cov) == pytest.approx(
        kalman_log_likelihood(x, y, cov), abs=0.02
    )


@pytest.mark.parametrize("name", ["G1", "G4", "G5", "G8", "G11", "G13"])
@pytest.mark.slow
def test_the_competition_sets(data_dir, name):
    truth = json.loads((data_dir / "kaust/reference.json").read_text())[name]
    table = np.loadtxt(data_dir / f"kaust/{name}_train.csv", delimiter=",", skiprows=1)
    cov = hmle.Matern(truth["variance"], truth["length_scale"], truth["nu"], truth["nugget"])
    assert hmle.log_likelihood(table[:, :2], table[:, 2], cov) == pytest.approx(
        truth["log_likelihood"], abs=0.02
    )
