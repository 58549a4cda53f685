"""``hmle fit`` and ``hmle predict`` against dense formulas, and each flag against the Python interface."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from oracle import dense_covariance

import hmle
from hmle.inference.checkpoint import Checkpoint
from hmle.io import write_table

HELD = "--trend zero --fix variance=2,length_scale=0.2,nu=1.5,nugget=0.1"


def test_fit_and_predict_match_dense_kriging(run, survey):
    X, y = survey
    printed = run(f"fit train.csv {HELD} --json -o m.hmle")
    assert "coordinates x, y; value zinc; metric euclidean" in printed.err
    sites = np.array([[0.3, 0.9], [0.5, 0.1]])
    joint = dense_covariance(hmle.Matern(2, 0.2, 1.5), np.vstack([X, sites]))
    C, k = joint[:100, :100] + 0.1 * np.eye(100), joint[:100, 100:]
    assert json.loads(printed.out)["log_likelihood"] == pytest.approx(
        scipy.stats.multivariate_normal(cov=C).logpdf(y)
    )

    Path("sites.csv").write_text("plot;Y;X\n007;0,9;0,3\n008;;0,2\n009;0,1;0,5\n")
    printed = run("predict m.hmle sites.csv --quantiles 0.5,0.975 --covariance joint.npy")
    found = pd.read_csv(io.StringIO(printed.out), dtype={"plot": str})
    assert list(found) == ["plot", "Y", "X", "mean", "std", "median", "q0.975"]
    assert list(found["plot"]) == ["007", "008", "009"]
    assert "1 of 3 rows" in printed.err
    assert found.iloc[1, 3:].isna().all()
    mean, covariance = k.T @ np.linalg.solve(C, y), joint[100:, 100:] - k.T @ np.linalg.solve(C, k)
    std = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(found.iloc[::2, 3:].T, [mean, std, mean, mean + 1.959964 * std], rtol=1e-6)
    np.testing.assert_allclose(np.load("joint.npy")[::2, ::2], covariance, atol=1e-8)
    noisy = pd.read_csv(io.StringIO(run("predict m.hmle sites.csv --include-noise").out))
    np.testing.assert_allclose(noisy["std"][::2] ** 2, std**2 + 0.1)


def test_published_fits_are_reproduced(run, data_dir):
    geor = json.loads(run(f"fit {data_dir}/small/elevation.csv --fix nu=1.5 --json").out)
    assert (geor["n"], geor["converged"], geor["nu"]) == (52, True, 1.5)
    assert geor["log_likelihood"] == pytest.approx(-242.1016, abs=0.01)
    flags = "--covariates log_dist2road --method reml --fix nu=0.5 --json"
    spmodel = json.loads(run(f"fit {data_dir}/small/moss.csv {flags}").out)
    assert spmodel["log_likelihood"] == pytest.approx(-183.598, abs=0.01)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--trend linear --method reml --optimizer brent", {"trend": "linear", "method": "reml"}),
        ("--anisotropic --transform log", {"anisotropic": True, "transform": "log"}),
        ("--metric sphere --radius 10", {"metric": "sphere", "radius": 10}),
        ("--structures 2 --fix nu_1=0.5,nu_2=2.5", {"n_structures": 2, "fixed": {"nu_1": 0.5, "nu_2": 2.5}}),
        ("--bounds nu=0.3:0.6 --start nu=0.4", {"bounds": {"nu": (0.3, 0.6)}, "covariance": {"nu": 0.4}}),
    ],
)
@pytest.mark.filterwarnings("ignore::hmle.HmleWarning")
def test_flags_give_the_model_of_the_python_options(run, survey, flags, options):
    run(f"fit train.csv {flags} --threads 1 --memory-limit 1GB -o m.hmle")
    saved, expected = hmle.load("m.hmle"), hmle.GaussianProcess(**options).fit(*survey)
    assert saved.covariance_ == expected.covariance_
    assert saved.log_likelihood_ == expected.log_likelihood_


def test_covariates_and_noise_follow_their_columns(run, survey):
    X, y = survey
    depth, noise = np.cos(np.arange(100)), np.linspace(0, 0.2, 100)
    write_table("t.csv", {"err": noise, "x": X[:, 0], "y": X[:, 1], "depth": depth, "mean": y + depth})
    run("fit t.csv --covariates depth --noise err -o m.hmle")
    gp = hmle.GaussianProcess().fit(X, y + depth, covariates=depth[:, None], noise=noise)
    assert "mean_input" in run("predict m.hmle t.csv --no-std -o p.csv").err
    found = pd.read_csv("p.csv")
    assert list(found)[-2:] == ["mean_input", "mean"]
    np.testing.assert_allclose(found["mean"], gp.predict(X, covariates=depth[:, None]))
    assert "covariates depth" in run("predict m.hmle train.csv", 2).err
    assert "values of depth" in run("predict m.hmle --grid 5x5 -o m.nc", 2).err


def test_diagnostics_are_written(run, survey):
    flags = "--intervals 0.9 --profile nu --leave-one-out loo.csv --variogram v.csv --plot fit.png"
    result = json.loads(run(f"fit train.csv {flags} --json -o m.hmle").out)
    low, high = result["intervals"]["nu"]
    assert low < result["nu"] < high
    assert max(result["profiles"]["nu"]["log_likelihood"]) == pytest.approx(
        result["log_likelihood"], abs=0.05
    )
    np.testing.assert_allclose(pd.read_csv("loo.csv")[["mean", "std"]].T, hmle.load("m.hmle").leave_one_out())
    assert pd.read_csv("v.csv")["count"].sum() <= 100 * 99 / 2
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    assert "90% confidence" in run("fit train.csv --intervals 0.9").out


def test_a_grid_holds_the_predictions_at_its_cells(run, survey, monkeypatch):
    monkeypatch.setattr("hmle.maps.cells._CHUNK", 5)
    run(f"fit train.csv {HELD} -o m.hmle")
    run("predict m.hmle --grid 4x3 --extent -1,2,0,1 -o map.npz --plot map.png")
    grid, gp = np.load("map.npz"), hmle.load("m.hmle")
    assert (grid["x"].tolist(), grid["y"].tolist()) == ([-1, 0, 1, 2], [0, 0.5, 1])
    expected = gp.predict([[x, y] for y in grid["y"] for x in grid["x"]], return_std=True)
    np.testing.assert_allclose([grid["mean"].ravel(), grid["std"].ravel()], expected, atol=1e-9)
    pytest.importorskip("xarray")
    dataset = hmle.io.predict_grid(gp, (4, 3), extent=(-1, 2, 0, 1))
    assert dataset["mean"].sel(x=1, y=0.5) == grid["mean"][1, 2]


def test_a_model_of_a_dataframe_keeps_its_column_order(run, survey):
    frame = pd.read_csv("train.csv")
    gp = hmle.GaussianProcess(hmle.Matern(1, 0.2, 1.5, 0.1), fixed="all").fit(
        frame[["y", "x"]], frame["zinc"]
    )
    gp.save("m.hmle")
    assert run("predict m.hmle train.csv -q -o p.csv").err == ""
    np.testing.assert_allclose(pd.read_csv("p.csv")["mean"], gp.predict(frame[["y", "x"]]))


def test_an_interrupted_fit_says_how_to_resume_and_does(run, survey, monkeypatch):
    expected = json.loads(run("fit train.csv --json").out)
    record, keys = Checkpoint.record, []

    def interrupted_once(checkpoint, key, result):
        record(checkpoint, key, result)
        keys.append(key)
        if len(keys) == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "record", interrupted_once)
    assert "resumes from saved" in run("fit train.csv --checkpoint saved", 130).err
    assert json.loads(run("fit train.csv --checkpoint saved --json").out)["nu"] == expected["nu"]
    assert keys.count(keys[0]) == 1


def test_the_scheduler_flag_sends_work_to_the_cluster(run, survey):
    from clusters import local_cluster

    local = json.loads(run("fit train.csv --fix nu=1.5 --json").out)
    with local_cluster(processes=False) as cluster:
        flags = f"--fix nu=1.5 --solver hierarchical --scheduler {cluster.scheduler_address}"
        remote = json.loads(run(f"fit train.csv {flags} --json").out)
        assert cluster.scheduler.n_tasks > 0
    assert remote["log_likelihood"] == pytest.approx(local["log_likelihood"], abs=0.02)


def test_no_sites_give_a_header_and_no_rows(run, survey):
    run(f"fit train.csv {HELD} -o m.hmle")
    Path("none.csv").write_text("id,x,y\n")
    assert run("predict m.hmle none.csv --quantiles 0.5").out == "id,x,y,mean,std,median\n"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit absent.csv", "cannot read absent.csv"),
        ("fit train.csv -o train.csv", "replace an input"),
        ("fit train.csv -o no/m.hmle", "does not exist"),
        ("fit train.csv -o a.png --plot a.png", "two outputs"),
        ("fit train.csv --plot fit.bmp", ".png"),
        ("fit train.csv --leave-one-out loo.doc", ".csv"),
        ("fit train.csv --value lead", "no column 'lead'"),
        ("fit train.csv --coords 1,2,3,1", "limit is 3"),
        ("fit train.csv --fix nu", "nu=1.5"),
        ("fit train.csv --memory-limit lots", "4GB"),
        ("fit train.csv --memory-limit 4", "add a unit"),
        ("fit train.csv --profile mu", "--profile"),
        ("fit train.csv --threads 0", "threads"),
        ("predict m.hmle", "--grid"),
        ("predict m.hmle train.csv -o train.csv", "replace an input"),
        ("predict m.hmle train.csv --quantiles 95", "between 0 and 1"),
        ("predict m.hmle --grid 50000x50000 -o m.nc", "limit is 100,000,000"),
        ("predict m.hmle --grid 5000x5000 --memory-limit 100MB -o m.npz", "limit is 100 MB"),
        ("predict m.hmle --grid 5x5 -o m.grd", ".nc"),
        ("simulate -n 99999999999999", "memory limit"),
        ("simulate -n 10 --model m.hmle --nu 2", "--nu cannot"),
        ("demo -o no/demo.png", "does not exist"),
    ],
)
def test_bad_input_is_refused_in_one_line_before_any_work(run, survey, monkeypatch, line, cause):
    monkeypatch.setattr(hmle.GaussianProcess, "fit", lambda *_, **__: pytest.fail("the work began"))
    before = Path("train.csv").read_bytes()
    printed = run(line + " -q", 2)
    assert cause in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert [path.read_bytes() for path in Path().iterdir()] == [before]
