"""Formulas, posteriors and the search for a model, at the command line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from formula_oracle import fit, survey

import hmle


@pytest.fixture
def table(run):
    found = survey(80, 0).round(5)
    found.to_csv("train.csv", index=False)
    return found


def test_a_formula_names_its_columns_and_groups_are_left_out(run, table):
    text = "s(depth)+heat+(1|vessel)"
    line = f"fit train.csv --value z --formula {text} --fix nu=1 -o m.hmle --json --plot-terms terms.png"
    printed = run(f"{line} --leave-out vessel --leave-one-out left.csv")
    gp = fit(table, text, fixed={"nu": 1})
    assert json.loads(printed.out)["coef_table"]["heat"] == pytest.approx(
        gp.coef_table_.loc["heat"].to_dict()
    )
    np.testing.assert_allclose(
        pd.read_csv("left.csv")["mean"], gp.leave_one_out(groups=table.vessel)[0], atol=1e-5
    )
    assert "RMSE with each vessel left out" in printed.err
    assert Path("terms.png").stat().st_size
    for new in (table, table.assign(vessel="other"), table.drop(columns="vessel")):
        new.drop(columns="z").to_csv("new.csv", index=False)
        run("predict m.hmle new.csv -o out.csv")
        wanted = gp.predict(new[["x", "y"]], True, covariates=new)
        np.testing.assert_allclose(pd.read_csv("out.csv")[["mean", "std"]].T, wanted, atol=1e-5)
    assert "salt is not a column of train.csv" in run("fit train.csv --value z --formula heat+salt", 2).err


def test_a_formulas_column_may_be_a_raster(run, table):
    axis = np.linspace(-0.05, 1.05, 23)
    hmle.io.write_grid("h.tif", {"h": np.add.outer(axis, 2 * axis)}, {"y": axis, "x": axis})
    run("fit train.csv --value z --formula s(h)+(1|vessel) --covariate-grid h=h.tif --fix nu=1 -o m.hmle")
    run("predict m.hmle --like h.tif --covariate-grid h=h.tif -o map.csv")
    cells = pd.read_csv("map.csv")
    wanted = hmle.load("m.hmle").predict(
        cells[["x", "y"]].to_numpy(), covariates={"h": cells.y + 2 * cells.x}
    )
    np.testing.assert_allclose(cells["mean"], wanted, atol=1e-4)


def test_a_posterior_with_a_prior(run, table):
    line = "fit train.csv --value z --method bayes --fix nu=1,nugget=1"
    line += " --prior practical_range=uniform(0.2,scale=0.1)"
    found = json.loads(run(f"{line} --json --plot-posterior p.png -o m.hmle").out)["posterior"][
        "practical_range"
    ]
    assert 0.2 < found["lower"] < found["median"] < found["upper"] < 0.3
    run("predict m.hmle --grid 3x3 --quantiles 0.9 -o map.csv")
    assert "not a continuous distribution" in run("fit train.csv --prior nu=print(1)", 2).err
    assert "credible" in run(f"{line} --interval-method profile", 2).err


def test_the_search_prints_the_command_that_repeats_its_choice(run, table):
    table[:55].assign(z=np.exp(table.z)).to_csv("train.csv", index=False)
    table[55:][["y", "x"]].to_csv("new.csv", index=False)
    first, _, rest = run(
        "fit train.csv --auto --value z --targets=new.csv --budget 60 --fix nu=1"
    ).out.partition("  hmle ")
    command, _, summary = rest.partition("\n\n")
    assert "CRPS" in first
    assert command.startswith("fit train.csv --value z --fix nu=1 --transform log")
    assert run(command).out == summary
    assert "need --auto" in run("fit train.csv --value z --targets new.csv", 2).err


def test_a_subsample_leaves_the_other_rows_empty(run, table):
    run("fit train.csv --value z --subsample 30 --fix nu=1 --leave-one-out left.csv -o m.hmle")
    left = pd.read_csv("left.csv").dropna()
    np.testing.assert_allclose(
        left[["z", "mean"]].T, [(gp := hmle.load("m.hmle")).y_train_, gp.leave_one_out()[0]]
    )
