"""Monitoring data through the commands. Where a message gives advice, following it works."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from surveys import LOW, SITES, VALUE, repeated

import hmle
from hmle.cli.main import main

HELD = "--fix variance=4,length_scale=30,nu=0.5,nugget=0.2"
TIMES = pd.to_datetime(["2024-01-02 03:00", "2024-01-02 15:00", "2024-01-03 09:00"])
ADVISED = {
    "parameters": repeated(**{"Parameter Name": ["Temperature, water", "O'Brien's {index}"]}),
    "copies": repeated(parameter=["no2", "o3"]).assign(result=np.outer(VALUE, [1, 3]).ravel()),
    "copies by label": repeated(horizon=["A", "B"]).assign(result=np.outer(VALUE, [1, 3]).ravel()),
    "units": SITES.assign(result=VALUE, unit=["mg/l as N", "ug/l", "mg/l as N"] * 4),
    "a level on the sphere": repeated(pressure=[5, 10, 20]),
    "a level on a plane": repeated(depth=[5, 10, 20]).rename(columns={"lon": "x", "lat": "y"}),
    "labels": repeated(horizon=["A", "B"]),
    "a clock": repeated(date=TIMES.strftime("%F"), time=TIMES.strftime("%R")),
    "a flag": SITES.assign(result=VALUE, flag=np.where(LOW, "U", "")),
    "two limits": SITES.assign(result=np.where(LOW, "ND", VALUE.astype(str)), MDL=1, PQL=4),
    "a code": SITES.assign(result=np.where(LOW, -999, 400 * VALUE)),
    "presences": SITES.assign(result=np.where(LOW, "TRUE", "FALSE")),
    "open dates": repeated(date=TIMES.strftime("%d/%m/%y %R")),
}
FLAG = r"--(?:where|variables-from|covariates|coords|time|qualifier|limit|missing|likelihood|date-format)"


def advice_in(text):
    found = re.findall(rf"""{FLAG} (?:'[^']*'|"[^"]*"|[^\s'"])+""", text)
    return [shlex.split(one.rstrip(",")) for one in found]


@pytest.mark.parametrize("name", ADVISED)
def test_each_piece_of_advice_settles_its_doubt(run, capsys, name):
    ADVISED[name].to_csv("a.csv", index=False)
    command = ["fit", "a.csv", "--value", "result", "-q", *["--time", "date"] * (name == "open dates")]

    def outcome(flags):
        held = "length_scale=30,nu=0.5" + ",time_scale=1" * ("--time" in (*command, *flags))
        code, printed = main([*command, "--fix", held, *flags]), capsys.readouterr().err
        return code, advice_in("\n".join(line for line in printed.splitlines() if "a.csv" in line))

    assert (choices := outcome([])[1])
    assert [outcome(flags) for flags in choices] == [(0, [])] * len(choices)


def test_a_long_table_is_fitted_as_the_wide_one_and_scored_row_by_row(run):
    long = repeated(parameter=["co", "no2"])
    long.loc[1::2, "result"] += np.cos(np.arange(12))
    long.to_csv("long.csv", index=False)
    SITES.assign(co=long.result[::2].to_numpy(), no2=long.result[1::2].to_numpy()).to_csv(
        "wide.csv", index=False
    )
    model = "--fix length_scale=30,nu=0.5 --leave-one-out"
    run(f"fit long.csv --variables-from parameter {model} by_row.csv")
    run(f"fit wide.csv --value co,no2 {model} by_site.csv")
    means = pd.read_csv("by_site.csv")[["co_mean", "no2_mean"]].to_numpy()
    np.testing.assert_allclose(pd.read_csv("by_row.csv")["mean"], means.ravel())
    assert "--where parameter=co" in run("score by_row.csv").err
    scores = json.loads(run("score by_row.csv --where parameter=co --json").out)
    assert scores["mae"] == pytest.approx(np.abs(means[:, 0] - long.result[::2]).mean())
    compared = run("compare long.csv long.csv --variables-from parameter --methods knn --json").out
    assert [row["variable"] for row in json.loads(compared)["results"]] == ["co", "no2"]


def test_qualified_values_are_fitted_as_censored_and_left_out_of_scores(run):
    SITES.assign(qualifier=np.where(LOW, "<", ""), result=np.maximum(VALUE, 4)).to_csv("a.csv", index=False)
    found = json.loads(run(f"fit a.csv {HELD} --json --leave-one-out loo.csv").out)
    gp = hmle.GaussianProcess(hmle.Matern(4, 30, 0.5, 0.2), fixed="all", metric="sphere")
    gp.fit(SITES, np.maximum(VALUE, 4), censored=-1 * LOW)
    assert found["log_likelihood"] == pytest.approx(gp.log_likelihood_)
    assert json.loads(run("score loo.csv --json").out)["n"] == (~LOW).sum()


def test_two_variables_may_both_be_censored(run):
    y = np.column_stack([np.maximum(VALUE, 4), 9 + VALUE + 2 * np.cos(np.arange(12))])
    y[0, 1], sides = np.nan, np.column_stack([-1 * LOW, np.arange(12) == 5])
    cells = np.where(sides, np.char.add(np.where(sides < 0, "<", ">"), y.astype(str)), y.astype(str))
    SITES.assign(As=cells[:, 0], Fe=cells[:, 1]).to_csv("a.csv", index=False)
    found = json.loads(run("fit a.csv --value As,Fe --fix length_scale=30,nu=0.5 --json").out)
    gp = hmle.GaussianProcess(fixed={"length_scale": 30, "nu": 0.5}, metric="sphere")
    assert found["log_likelihood"] == pytest.approx(gp.fit(SITES, y, censored=sides).log_likelihood_)


@pytest.mark.parametrize(
    ("columns", "when"),
    [
        ({"date": TIMES.strftime("%F"), "time": TIMES.strftime("%R")}, "2024-01-02T15:00"),
        ({"date": TIMES.strftime("%FT%R-07:00")}, "2024-01-02T22:00"),
        ({"start": TIMES.strftime("%Y%m%d%H%M%S")}, "202401021500"),
        ({"month": [202311, 202312, 202401]}, "202312"),
    ],
)
def test_a_prediction_reads_times_as_the_fit_did(run, columns, when):
    table = repeated(**columns)
    table.to_csv("a.csv", index=False)
    exact = HELD.replace("nugget=0.2", "nugget=0")
    run(f"fit a.csv --time {','.join(columns)} {exact},time_scale=1 -o m")
    assert "warning" not in run("predict m a.csv -o all.csv").err
    np.testing.assert_allclose(pd.read_csv("all.csv")["mean"], table.result, atol=1e-6)
    printed = run(f"predict m a.csv --times {when} -o one.csv").err
    assert ("taken as UTC" in printed) == ("-07:00" in table.to_csv())
    np.testing.assert_allclose(pd.read_csv("one.csv")["mean"], table.result[1::3].repeat(3), atol=1e-6)


def test_a_model_of_plain_numbers_keeps_reading_them_so(run):
    table = repeated(date=[202311, 202312, 202401])
    table.to_csv("a.csv", index=False)
    run(f"fit a.csv --time date --date-format number {HELD},time_scale=1 -o m")
    run("predict m a.csv -o p.csv")
    expected = hmle.load("m").predict(table[["lon", "lat"]], time=table.date)
    np.testing.assert_allclose(pd.read_csv("p.csv")["mean"], expected)


def test_a_wide_table_is_checked_in_its_long_form(run):
    long = repeated(date=["2024-01-01", "2024-01-02", "2024-01-03"])
    long.pivot(index=["lon", "lat"], columns="date", values="result").to_csv("a.csv")
    run(f"fit a.csv {HELD},time_scale=1 --leave-one-out loo.csv")
    found = pd.read_csv("loo.csv").merge(long)
    assert found["value"].tolist() == found["result"].tolist() and len(found) == 36


def test_levels_that_look_like_formulas_are_read_back(run):
    SITES.assign(treatment=["+N", "-N"] * 6, crop=VALUE).to_csv("a.csv", index=False)
    run(f"fit a.csv --covariates treatment {HELD} --leave-one-out loo.csv -o m")
    run("predict m a.csv -o first.csv")
    run("predict m loo.csv -o second.csv")
    assert pd.read_csv("second.csv")["mean"].tolist() == pd.read_csv("first.csv")["mean"].tolist()


@pytest.mark.parametrize(("likelihood", "flag"), [("poisson", "--exposure"), ("binomial", "--trials")])
def test_effort_counts_once_in_a_score(run, likelihood, flag):
    effort, rate = np.array([10, 20, 30] * 4), VALUE / 10
    table = SITES.assign(n=np.random.default_rng(0).binomial(effort, rate), effort=effort)
    table.assign(mean=rate).to_csv("rates.csv", index=False)
    table.assign(mean=rate * effort).to_csv("counts.csv", index=False)
    options = f"--value n --likelihood {likelihood} {flag} effort --json"
    expected = json.loads(run(f"score rates.csv {options} --predicted rates").out)
    for given in ("rates.csv", "counts.csv", "counts.csv --predicted counts"):
        printed = run(f"score {given} {options}")
        assert json.loads(printed.out) == pytest.approx(expected) and "warning" not in printed.err
    if likelihood == "poisson":
        assert expected["rmse"] == pytest.approx(np.sqrt(np.mean((table.n - rate * effort) ** 2)))
        table.assign(effort=1 + effort / 1000, mean=table.n + 0.5).to_csv("near.csv", index=False)
        assert "--predicted" in run(f"score near.csv {options}").err
