import json

import numpy as np
import pandas as pd
import pytest

from hmle import Matern, whittle
from hmle.cli.main import main
from hmle.io import write_grid
from hmle.io.grid_reader import read_grid
from hmle.plot.whittle import whittle_diagnostics, whittle_model

FIELD = whittle.simulate((28, 32), Matern(2, 15, 1), (20, 10), 0)
FIELD[5:9, 7:12] = np.nan


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("z.npy", FIELD)


def run(line):
    return main(["whittle", *line.split()])


def test_json_holds_the_fit(capsys):
    assert run("z.npy --json --spacing 20,10 --taper 0.3 --fix nu=1 --trend linear --simulations 39") == 0
    fit = whittle.fit(FIELD, (20, 10), taper=0.3, fixed={"nu": 1}, trend="linear", n_simulations=39)
    assert json.loads(capsys.readouterr().out) == json.loads(json.dumps(fit.to_dict()))


def test_summary_and_pictures(capsys, tmp_path):
    assert run("z.npy --spacing 10 --plot a.png --plot-model b.svg") == 0
    assert f"{whittle.fit(FIELD, 10).rho:.6g}" in capsys.readouterr().out
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG") and "<svg" in (
        tmp_path / "b.svg"
    ).read_text()


@pytest.mark.parametrize("suffix", ["tif", "nc"])
def test_a_filled_map_lies_where_its_source_did(suffix):
    pytest.importorskip("rasterio"), pytest.importorskip("xarray")
    axes = {"lat": 50 - 0.1 * np.arange(28), "lon": 7 + 0.1 * np.arange(32)}
    write_grid(f"z.{suffix}", {"z": FIELD}, axes, crs="EPSG:4326")
    assert run(f"z.{suffix} --km --no-test --no-errors --fill out.{suffix}") == 0
    source = read_grid(f"z.{suffix}")
    filled = read_grid(f"out.{suffix}", **({"band": 1} if suffix == "tif" else {"variable": "mean"}))
    np.testing.assert_allclose(filled.sites(), source.sites())
    np.testing.assert_allclose(filled.values, whittle.fit(source.in_kilometres()).fill()[0])
    assert filled.geographic and "WGS 84" in filled.crs


def test_patches(capsys):
    np.save("labels.npy", np.broadcast_to(1 + (np.arange(32) > 15), FIELD.shape))
    assert run("z.npy --labels labels.npy --no-test -o table.csv") == 0
    assert run("z.npy --tile 28,16 --no-test --json") == 0
    tiles = pd.DataFrame(json.loads(capsys.readouterr().out))
    np.testing.assert_allclose(pd.read_csv("table.csv")[["n", "nu", "nu_se"]], tiles[["n", "nu", "nu_se"]])
    assert run("z.npy --tile 28,30 --no-test --no-errors") == 0
    assert "patch 2: " in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::hmle.HmleWarning")
def test_patches_go_to_the_scheduler():
    from clusters import local_cluster

    with local_cluster(processes=False) as cluster:
        assert run(f"z.npy --tile 28,16 --no-test --scheduler {cluster.scheduler_address}") == 0
        assert cluster.workers[0].state.executed_count == 2


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("absent.npy", "cannot read absent.npy"),
        ("z.npy --mask small.npy", "mask has shape"),
        ("small.npy", "too small"),
        ("z.npy --spacing 0", "positive"),
        ("z.npy --fill z.npy", "replace an input"),
        ("z.npy --plot no/a.png", "does not exist"),
        ("z.npy --tile 16 --plot a.png", "not for patches"),
        ("z.npy --km", "longitude and latitude"),
    ],
)
def test_bad_input_exits_with_one_message(capsys, line, message):
    np.save("small.npy", np.eye(3))
    assert run(line) == 2
    out, err = capsys.readouterr()
    assert not out and message in err and err.count("\n") == 1


@pytest.mark.parametrize("shape", [(300,), (20, 24), (8, 9, 10)])
def test_figures_show_the_fit(shape):
    fit = whittle.fit(whittle.simulate(shape, Matern(1, 1, 1), random_state=0), warn=False)
    axes = whittle_diagnostics(fit, test=False).axes
    assert axes[1].lines[0].get_ydata().max() == np.nanmax(fit.residuals)
    if len(shape) == 2:
        shown = axes[3].images[0].get_array().filled(np.nan)
        np.testing.assert_array_equal(shown, np.fft.fftshift(fit.residuals))
    assert whittle_model(fit).axes[1].lines[1].get_xdata()[0] == pytest.approx(np.pi * fit.rho)
