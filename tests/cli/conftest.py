import numpy as np
import pytest

import hmle
from hmle.cli.main import main
from hmle.io import write_table


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in a scratch folder, checks its exit code and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        try:
            outcome = main(line.split())
        except SystemExit as stop:
            outcome = stop.code
        printed = capsys.readouterr()
        assert outcome == code, printed.err
        return printed

    return run


@pytest.fixture
def survey(run):
    """Writes train.csv with 100 noisy values, and returns its sites and values."""
    X = np.random.default_rng(0).random((100, 2))
    y = 5 + hmle.simulate(X, hmle.Matern(1.0, 0.15, 1.5, 0.05), random_state=1)
    write_table("train.csv", {"x": X[:, 0], "y": X[:, 1], "zinc": y})
    return X, y
