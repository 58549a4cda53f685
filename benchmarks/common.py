"""What the benchmarks share: the unit of time, the public data and the tables."""

import json
import os
import resource
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import hmle

KAUST_SETS = ("G1", "G2", "G3", "G4", "G5", "G6", "G7", "G8", "G11", "G13")

_CHOLESKY = """
import timeit, numpy, scipy.linalg
matrix = numpy.eye(10_000) + 1e-3
print(min(timeit.repeat(lambda: scipy.linalg.cholesky(matrix), number=1, repeat=2)))
"""


class KaustSet(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray
    covariance: hmle.Matern
    log_likelihood: float
    rmse: float


@cache
def unit_time() -> float:
    """U: the better of two runs of scipy.linalg.cholesky at n = 10,000, in seconds.

    It runs in a process of its own, to stay out of this one's peak memory.
    """
    return float(subprocess.check_output([sys.executable, "-c", _CHOLESKY]))


def data_dir() -> Path:
    """The folder of public data."""
    if not os.environ.get("HMLE_DATA"):
        sys.exit("Set HMLE_DATA to the folder of public data; datasets/README.md says where to get them.")
    return Path(os.environ["HMLE_DATA"])


def load_kaust(name: str) -> KaustSet:
    """A competition set with its true covariance and reference values."""
    folder = data_dir() / "kaust"
    train, test = (
        np.loadtxt(folder / f"{name}_{part}.csv", delimiter=",", skiprows=1) for part in ("train", "test")
    )
    truth = json.loads((folder / "reference.json").read_text())[name]
    log_likelihood, rmse = truth.pop("log_likelihood"), truth.pop("rmse")
    return KaustSet(
        train[:, :2], train[:, 2], test[:, :2], test[:, 2], hmle.Matern(**truth), log_likelihood, rmse
    )


def peak_gb() -> float:
    """This process's peak resident memory so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )


def quantile_crps(gp: hmle.GaussianProcess, X: np.ndarray, y: np.ndarray) -> float:
    """Of a model's first variable: twice the mean pinball loss of its predictive quantiles."""
    levels = (np.arange(40) + 0.5) / 40
    quantiles = gp.predict_quantiles(X, levels, include_noise=True).reshape(len(y), -1, len(levels))
    errors = y[:, None] - quantiles[:, 0]
    return float(2 * np.mean(errors * (levels - (errors < 0))))


def run_parts(*parts: Callable[[], str]) -> None:
    """Print the results of those that the command line names, or of all."""
    warnings.simplefilter("ignore", hmle.HmleWarning)
    known = {part.__name__: part for part in parts}
    for name in sys.argv[1:] or known:
        print(known[name](), end="\n\n", flush=True)
    if unit_time.cache_info().currsize:
        print(f"U = {unit_time():.2f} s")


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table to paste into the docs."""
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)
    )
