"""``hmle simulate`` draws fields with the covariance that its flags give."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracle import dense_covariance

import hmle


@pytest.mark.parametrize("where", ["-n 12", "--grid 4x3", "--grid 4x3 --solver dense"])
def test_draws_have_the_covariance(run, where):
    flags = "--variance 2 --length-scale 3 --nu 0.8 --nugget 0.3 --angle 30 --ratio 0.3"
    run(f"simulate {where} --extent 10,16,-1,1 {flags} --samples 3000 -o draws.csv")
    table = pd.read_csv("draws.csv").to_numpy()
    X, draws = table[:, :2], table[:, 2:]
    assert ((X >= [10, -1]) & (X <= [16, 1])).all()
    expected = dense_covariance(hmle.Matern(2, 3, 0.8, 0.3, 30, 0.3), X)
    np.testing.assert_allclose(np.cov(draws), expected, atol=0.2)


def test_the_seed_decides_the_draw(run):
    first, again, other = (run(f"simulate -n 20 --seed {seed}").out for seed in (1, 1, 2))
    assert first == again != other


def test_sites_on_the_sphere_are_even_in_area(run):
    run("simulate -n 1000 --metric sphere --length-scale 500 -o globe.csv")
    assert (pd.read_csv("globe.csv")["lat"].abs() < 30).mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("samples", [1, 2])
def test_one_place_gets_one_value(run, samples):
    Path("sites.csv").write_text("name,lat,lon\na,10,20\nb,11,20\nc,10,20\n")
    run(f"simulate sites.csv --length-scale 100 --samples {samples} -o draws.csv")
    a, b, c = pd.read_csv("draws.csv").iloc[:, -1]
    assert a == c != b


def test_conditional_draws_scatter_about_the_prediction(run, survey):
    run("fit train.csv -o m.hmle")
    run("simulate --model m.hmle --grid 3x2 --samples 1000 -o draws.csv")
    table = pd.read_csv("draws.csv").to_numpy()
    mean, std = hmle.load("m.hmle").predict(table[:, :2], return_std=True)
    scores = (table[:, 2:].T - mean) / std
    np.testing.assert_allclose([scores.mean(axis=0), scores.std(axis=0) - 1], 0, atol=0.12)
