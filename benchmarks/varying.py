"""Variance that varies: held-out scores on public data, recovery, and the check of an ordinary fit.

python -m benchmarks.varying [argo] [nonstationary] [stationary] [recovery] [alarms]
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

import hmle
from benchmarks.common import data_dir, load_kaust, markdown_table, run_parts, unit_time
from benchmarks.measure import timed
from hmle import GaussianProcess, Matern
from tests.oracle import dense_covariance

BOTH = ("variance", "nugget")


def _compare(train: tuple, test: tuple, zones: np.ndarray, models: dict[str, dict[str, Any]]) -> str:
    rows = []
    for name, options in models.items():
        gp, seconds = timed(GaussianProcess(**options).fit, *train)
        print(gp.summary(), flush=True)
        mean, std = gp.predict(test[0], True, include_noise=True)
        covered = (
            hmle.metrics.coverage(*(one[zones == k] for one in (test[1], mean, std)))
            for k in np.unique(zones)
        )
        scores = (f"{score:.4g}" for score in hmle.metrics.scores(test[1], mean, std).values())
        rows.append(
            (
                name,
                f"{gp.bic_:.0f}",
                *scores,
                " ".join(f"{c:.3f}" for c in covered),
                f"{seconds / unit_time():.1f}",
            )
        )
    header = "model", "BIC", "RMSE", "MAE", "CRPS", "interval score", "coverage", "by zone", "U"
    return markdown_table(header, rows)


def argo() -> str:
    """Ocean temperature at 100 m. The zones are bands of latitude, cut at ±10° and ±45°."""
    data = pd.read_csv(data_dir() / "real" / "argo2016.csv")
    train, test = (
        (part[["lon", "lat"]].to_numpy(), part.temp100.to_numpy()) for _, part in data.groupby("test")
    )
    models = {"stationary": {"metric": "sphere"}, "varying": {"metric": "sphere", "varying": BOTH}}
    models["varying, two structures"] = models["varying"] | {"n_structures": 2}
    return _compare(train, test, np.digitize(test[0][:, 1], [-45, -10, 10, 45]), models)


def nonstationary() -> str:
    """The KAUST 2022 field. The zones are its quadrants."""
    tables = (
        pd.read_csv(data_dir() / "kaust2022" / f"nonstationary_{part}.csv") for part in ("train", "test")
    )
    train, test = ((table[["x", "y"]].to_numpy(), table.z.to_numpy()) for table in tables)
    return _compare(train, test, (test[0] > 0.5) @ [1, 2], {"stationary": {}, "varying": {"varying": BOTH}})


def stationary() -> str:
    """G13, on which there is nothing to find."""
    data = load_kaust("G13")
    return _compare(data[:2], data[2:4], 0 * data.y_test, {"stationary": {}, "varying": {"varying": BOTH}})


def recovery(n: int = 12_000) -> str:
    """A field whose variance spans a hundredfold, and its fitted likelihood against dense SciPy."""
    rng = np.random.default_rng(0)
    X = rng.random((n, 2))
    truth = 10 ** (np.sin(6 * X[:, 0]) * np.cos(4 * X[:, 1]))
    y = np.sqrt(truth) * hmle.simulate(X, Matern(1, 0.03, 1.5), 0) + 0.03 * rng.standard_normal(n)
    gp = GaussianProcess(varying="variance", fixed={"nu": 1.5}, trend="zero").fit(X, y)
    (field, nugget), unit = gp.local_variance(X), gp.covariance_.replace(variance=1, nugget=0)
    C = dense_covariance(unit, X)
    C *= np.outer(np.sqrt(field), np.sqrt(field))
    C[np.diag_indices(n)] += nugget
    lower = linalg.cholesky(C.T, lower=True, overwrite_a=True)
    white = linalg.solve_triangular(lower, y, lower=True, check_finite=False)
    exact = -0.5 * (n * np.log(2 * np.pi) + white @ white) - np.log(lower.diagonal()).sum()
    misses = np.log(field / truth)
    error = gp.log_likelihood_ - exact
    return f"log variance off by {misses.mean():.2f} ± {misses.std():.2f}; log-likelihood by {error:.1g}"


def alarms(fields: int = 300) -> str:
    """How often an ordinary fit to a field that suits it remarks on its errors."""
    count = 0
    for seed in range(fields):
        X = np.random.default_rng(seed).random(((100, 200, 400)[seed % 3], 2))
        y = hmle.simulate(X, Matern(1, 0.1, (0.5, 1.5)[seed % 2], 0.05), seed)
        count += any("errors" in note for note in GaussianProcess().fit(X, y).to_dict()["notes"])
    return f"{count} of {fields} fits"


if __name__ == "__main__":
    run_parts(argo, nonstationary, stationary, recovery, alarms)
