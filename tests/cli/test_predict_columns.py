"""Columns of the sites' table that a prediction would pass over, or take at their word."""

import numpy as np
import pandas as pd
import pytest

import hmle


def test_times_move_a_trend_in_time_too(run, survey):
    X, y = survey
    year = 2015 + np.arange(100) % 5
    frame = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "year": year, "v": y + 0.5 * (year - 2015)})
    gp = hmle.GaussianProcess(hmle.Gneiting(), fixed="all")
    gp.fit(frame[["x", "y"]], frame.v, covariates=frame[["year"]], time=frame.year).save("m.hmle")
    site = pd.DataFrame({"x": [0.5], "y": [0.5]})
    expected = gp.predict(site, covariates=pd.DataFrame({"year": [2022]}), time=2022)[0]
    site.assign(year=2015, then=2022).to_csv("old.csv", index=False)
    site.assign(id=1, shape="POLYGON ((.5 .5, .5001 .5, .5 .5001, .5 .5))").to_csv("bare.csv", index=False)
    for target in (
        "old.csv --times 2022",
        "old.csv --time then",
        "bare.csv --times 2022",
        "--zones bare.csv --times 2022",
        "--grid 1x1 --extent 0,1,0,1 --times 2020,2022",
    ):
        run(f"predict m.hmle {target} -o p.csv")
        assert pd.read_csv("p.csv")["mean"].iloc[-1] == pytest.approx(expected, abs=1e-3), target
    gp.fit(frame[["x", "y"]], frame.v, covariates=frame[["year"]], time=frame.year.rename("t")).save("m.hmle")
    assert "does not change the covariate year" in run("predict m.hmle old.csv --times 2022").err


def test_a_second_variable_among_the_sites_is_named(run, survey):
    X, y = survey
    noise = np.random.default_rng(0).normal(size=100)
    frame = pd.DataFrame(
        {"x": X[:, 0], "y": X[:, 1], "pb": y + noise, "cu": y + 0.9 * noise + 0.1 * noise[::-1]}
    )
    frame[30:60].drop(columns="pb").to_csv("sites.csv", index=False)
    errors = []
    for table in (frame[:30], frame[:60].assign(pb=frame.pb[:30])):  # the second follows the advice
        table.to_csv("t.csv", index=False)
        run("fit t.csv --value pb,cu --fix nu=1.5,length_scale=0.15 -o m.hmle")
        printed = run("predict m.hmle sites.csv --include-noise -o p.csv")
        assert ("values of cu in 30 of its rows are not used" in printed.err) == (len(table) == 30)
        errors.append(np.std(pd.read_csv("p.csv").pb_mean - frame.pb[30:60].to_numpy()))
    assert errors[1] < errors[0] / 3
