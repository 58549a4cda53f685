import json
from pathlib import Path

import numpy as np
import pytest

import hmle
from hmle.cli.main import main

TABLES = {
    "truth.csv": "x,y,z\n0,0,1\n1,0,2\n0,1,3\n",
    "values.csv": "z\n1\n2\n3\n",
    "kriged.csv": "x,y,z,mean,std\n0,0,1,1,1\n1,0,2,2,1\n0,1,3,6,1\n",
    "other.csv": "x,y,predicted\n0,0,1\n1,0,2\n0,1,6\n",
    "bare.csv": "mean\n1\n2\n6\n",
    "short.csv": "x,y,mean\n0,0,1\n1,0,2\n",
    "shuffled.csv": "x,y,mean\n0,0,1\n0,1,3\n1,0,2\n",
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, text in TABLES.items():
        Path(name).write_text(text)
    data = hmle.datasets.make_design("G13", 400, test_fraction=0.25)
    for name, columns in (("train.csv", data[:2]), ("test.csv", data[2:4])):
        np.savetxt(name, np.column_stack(columns), delimiter=",", header="x,y,z", comments="")

    def run(command, code=0):
        status, output = main(command.split()), capsys.readouterr()
        assert status == code, output.err
        return output.err if code else json.loads(output.out) if "--json" in command else output.out

    return run


@pytest.mark.parametrize(
    "files",
    [
        "kriged.csv",
        "kriged.csv truth.csv",
        "kriged.csv values.csv",
        "other.csv truth.csv",
        "bare.csv truth.csv",
    ],
)
def test_score_predictions(run, files):
    result = run(f"score {files} --json")
    assert (result["n"], result["mae"], result["rmse"]) == pytest.approx((3, 1, 3**0.5))
    assert result.get("coverage") == (2 / 3 if "kriged" in files else None)
    assert "RMSE" in run(f"score {files}")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("score short.csv truth.csv", "lengths differ"),
        ("score shuffled.csv truth.csv", "sites differ in 2 of 3 rows: line 3"),
        ("score truth.csv", "--mean"),
        ("score kriged.csv --level 95", "level"),
        ("score model.hmle truth.csv", "--true"),
        ("score model.hmle truth.csv --true nu=1", "variance"),
        ("compare train.csv --methods svm", "svm"),
        ("compare train.csv test.csv --blocks 3", "test file"),
    ],
)
def test_bad_input(run, command, cause):
    assert cause in run(command, code=2)


def test_score_a_model(run):
    run("fit train.csv -o model.hmle")
    result = run(
        "score model.hmle test.csv --true variance=1,length_scale=0.1,nu=1,nugget=0.2 --exclude-noise --json"
    )
    gp, sites = hmle.load("model.hmle"), np.loadtxt("test.csv", delimiter=",", skiprows=1)[:, :2]
    expected = hmle.metrics.mloe_mmom(gp.X_train_, sites, hmle.Matern(1, 0.1, 1, 0.2), gp.covariance_, False)
    assert (result["mloe"], result["mmom"]) == pytest.approx(expected)


def test_compare_agrees_with_fit_predict_and_score(run):
    gp, *others = run("compare train.csv test.csv --epochs 20 --json --plot scores.png")["results"]
    assert [row["method"] for row in others] == ["knn", "forest", "network"]
    assert gp["rmse"] < min(row["rmse"] for row in others)
    assert Path("scores.png").read_bytes().startswith(b"\x89PNG")
    run("fit train.csv -o model.hmle")
    run("predict model.hmle test.csv --include-noise -o predictions.csv")
    assert run("score predictions.csv test.csv --json")["crps"] == pytest.approx(gp["crps"], rel=1e-4)


def test_blocks_are_harder_than_random_points(run):
    points, blocks = (
        run(f"compare train.csv --methods knn --holdout 0.3 --json {flag}") for flag in ("", "--blocks 3")
    )
    assert points["n_test"] == 90
    assert blocks["results"][0]["rmse"] > points["results"][0]["rmse"]
    assert "knn" in run("compare train.csv --methods knn --tune")
