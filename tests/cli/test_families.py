import json

import numpy as np
import pytest

import hmle
from hmle.cli.main import main


def test_every_command_takes_a_family(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line):
        assert main(f"{line} --covariance spherical".split()) == 0
        return capsys.readouterr().out

    run("simulate -n 80 --length-scale 0.4 --nugget 0.05 -o a.csv")
    run("simulate -n 20 --seed 1 -o b.csv")
    run("simulate --grid 24x24 --length-scale 0.2 -o z.npy")
    run("fit a.csv --fix variance=1,length_scale=0.4,nugget=0.05 -o m.hmle")
    assert hmle.load("m.hmle").covariance_ == hmle.Spherical(1, 0.4, 0.05)
    assert (
        json.loads(run("score m.hmle b.csv --true variance=1,length_scale=0.4,nugget=0.05 --json"))["mloe"]
        == 0
    )
    with pytest.warns(hmle.HmleWarning, match="bound"):
        fit = hmle.whittle.fit(np.load("z.npy"), covariance="spherical", bounds={"length_scale": (1, 3)})
    found = json.loads(run("whittle z.npy --bounds length_scale=1:3 --json --no-test"))
    assert (found["family"], found["variance"]) == ("spherical", fit.covariance.variance)
    for line, message in (
        ("simulate -n 9 --nu 1 -o c.csv", "--nu is not"),
        ("fit a.csv --profile nu", "--profile"),
    ):
        assert main(f"{line} --covariance spherical".split()) != 0
        assert message in capsys.readouterr().err
