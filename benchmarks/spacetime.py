"""Space and time: accuracy, and three public data sets.

python -m benchmarks.spacetime [accuracy] [jason3] [ozone2] [kaust]
"""

import numpy as np
import pandas as pd
from scipy import linalg

import hmle
from benchmarks.common import data_dir, markdown_table, run_parts, unit_time
from benchmarks.measure import isolated, timed
from hmle import GaussianProcess, Gneiting, Matern
from hmle.covariance import embed
from tests.layouts import TIMED_LAYOUTS
from tests.oracle import dense_space_time

MODELS = {
    "Matérn": Matern(1.0, 0.1, 1.5, 0.01, time_scale=1.5),
    "Gneiting": Gneiting(1.0, 0.1, 1.5, 0.7, 0.6, 0.6, 0.02),
}
KAUST_TRUTH = Gneiting(0.9, 0.08, 1.0, 0.304, 0.6, 0.9)


def accuracy(n: int = 12_000) -> str:
    """The default solver against dense SciPy: the log-likelihood, and kriging in standard deviations."""
    rng, rows = np.random.default_rng(0), []
    for layout, make in TIMED_LAYOUTS.items():
        (X, t), options = make(rng, n), {"metric": "sphere", "radius": 0.5} if layout == "tracks" else {}
        new, when = 0.99 * X[::60], t[::60] + 2.3
        P, Q = embed(X, **options), embed(new, **options)
        for name, cov in MODELS.items():
            C = np.vstack(
                [dense_space_time(cov, P[part], t[part], P, t) for part in np.array_split(np.arange(n), 200)]
            )
            C[np.diag_indices(n)] += cov.nugget
            lower, white = linalg.cholesky(C.T, lower=True, overwrite_a=True), rng.standard_normal(n)
            exact = -0.5 * (n * np.log(2 * np.pi) + white @ white) - np.log(lower.diagonal()).sum()
            half = linalg.solve_triangular(
                lower, dense_space_time(cov, P, t, Q, when), lower=True, check_finite=False
            )
            wanted, y = np.array([white @ half, np.sqrt(cov.variance - (half**2).sum(axis=0))]), lower @ white
            value = hmle.log_likelihood(X, y, cov, time=t, **options)
            found = (
                GaussianProcess(cov, fixed="all", trend="zero", **options)
                .fit(X, y, time=t)
                .predict(new, True, time=when)
            )
            errors = abs(value - exact), *np.abs((found - wanted) / wanted[1]).max(axis=1)
            rows.append((layout, name, *(f"{error:.1g}" for error in errors)))
            print(rows[-1], flush=True)
    return markdown_table(("layout", "covariance", "log-likelihood", "mean", "standard deviation"), rows)


def _scored(gp: GaussianProcess, data: pd.DataFrame, value: str, clock: str, test: np.ndarray) -> tuple:
    X, y, t = data[["lon", "lat"]].to_numpy(), data[value].to_numpy(), data[clock].to_numpy()
    seconds = timed(gp.fit, X[~test], y[~test], time=t[~test])[1]
    scores = hmle.metrics.scores(y[test], *gp.predict(X[test], True, time=t[test], include_noise=True))
    print(gp.summary(), flush=True)
    return (
        f"{gp.bic_:.0f}",
        f"{scores['rmse']:.3f}",
        f"{scores['coverage']:.3f}",
        f"{seconds / unit_time():.1f}",
    )


def jason3() -> str:
    """Wind along satellite tracks."""
    data = pd.read_csv(data_dir() / "real" / "jason3.csv")
    row = _scored(GaussianProcess(metric="sphere"), data, "windspeed", "time", data.test.to_numpy() == 1)
    return markdown_table(("BIC", "RMSE", "coverage", "U"), [row])


def ozone2() -> str:
    """Daily ozone. The model with the lowest BIC then predicts whole stations, and the last days."""
    data = pd.read_csv(data_dir() / "real" / "ozone2.csv")
    lasting = Matern(200, 150, 0.5, 20, time_scale=2) + Matern(50, 30, 0.5, time_scale=np.inf)
    models = {
        "Matérn": GaussianProcess(metric="sphere"),
        "Matérn and a lasting one": GaussianProcess(lasting, metric="sphere"),
        "Gneiting": GaussianProcess("gneiting", metric="sphere"),
    }
    rows = [
        (name, "random rows", *_scored(gp, data, "ozone", "day", data.test.to_numpy() == 1))
        for name, gp in models.items()
    ]
    best = min(models, key=lambda name: models[name].bic_)
    for by in ("stations", "times"):
        test = hmle.baselines.holdout(data[["lon", "lat"]].to_numpy(), 0.1, by=by, time=data.day)
        rows.append((best, by, *_scored(models[best], data, "ozone", "day", test)))
    return markdown_table(("model", "held out", "BIC", "RMSE", "coverage", "U"), rows)


def _kaust() -> tuple[tuple, tuple]:
    tables = (pd.read_csv(data_dir() / "kaust2022" / f"spacetime_{part}.csv") for part in ("train", "test"))
    return tuple((table[["x", "y"]].to_numpy(), table.z.to_numpy(), table.t.to_numpy()) for table in tables)


def _fit_kaust() -> tuple:
    (X, y, t), (new, truth, when) = _kaust()
    gp, seconds = timed(GaussianProcess("gneiting").fit, X, y, time=t)
    print(gp.summary(), flush=True)
    mean, for_means = timed(gp.predict, new, time=when)
    for_stds = timed(gp.predict, new[::10], True, time=when[::10])[1]
    return gp.log_likelihood_, hmle.metrics.rmse(truth, mean), seconds, for_means, for_stds


def kaust() -> str:
    """1,000 stations at 100 times, with a tenth of the values held out."""
    (found, rmse, *seconds), _, peak = isolated(_fit_kaust)
    X, y, t = _kaust()[0]
    truth, once = timed(hmle.log_likelihood, X, y, KAUST_TRUTH, time=t)
    costs = (f"{one / unit_time():.1f}" for one in (*seconds, once))
    header = "log-likelihood", "the truth's", "RMSE", "peak GB", "U: fit", "means", "1,000 stds", "likelihood"
    return markdown_table(header, [(f"{found:.2f}", f"{truth:.2f}", f"{rmse:.4f}", f"{peak:.1f}", *costs)])


if __name__ == "__main__":
    run_parts(accuracy, jason3, ozone2, kaust)
