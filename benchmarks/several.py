"""Several variables, and averages: accuracy, real data, speed and calibration.

python -m benchmarks.several [accuracy] [jura] [censored] [bivariate] [blocks] [calibration]
"""

import numpy as np
import pandas as pd
from scipy import linalg

import hmle
from benchmarks.common import data_dir, load_kaust, markdown_table, quantile_crps, run_parts, unit_time
from benchmarks.measure import isolated, timed
from hmle import Coregional, GaussianProcess, Matern
from tests.oracle import dense_covariance

PAIR = Coregional([[1.0, 0.6], [0.6, 2.0]], Matern(1, 0.08, 1.5), nugget=[[0.005, 0.003], [0.003, 0.01]])
RANK_ONE = Coregional(np.outer([1, -2], [1, -2]), Matern(1, 0.1, 0.5), nugget=[0.001, 0.002])


def accuracy(n: int = 12_000) -> str:
    """Against dense SciPy: the log-likelihood, and kriging at 200 sites in standard deviations."""
    rng, rows = np.random.default_rng(0), []
    for name, cov, kept in (
        ("shared sites", PAIR, np.ones((n // 2, 2), bool)),
        ("partly shared", PAIR, np.array([[1, 1], [1, 0], [0, 1]], bool)[np.arange(3 * n // 4) % 3]),
        ("disjoint", PAIR, np.eye(2, dtype=bool)[np.arange(n) % 2]),
        ("sills of rank one", RANK_ONE, np.ones((n // 2, 2), bool)),
    ):
        X, new, (site, variable) = rng.random((len(kept), 2)), rng.random((200, 2)), np.nonzero(kept)
        C = dense_covariance(cov.structure, X[site])
        C *= cov.sills[variable][:, variable]
        i, j = np.nonzero(site[:, None] == site)
        C[i, j] += cov.nugget[variable[i], variable[j]]
        lower, white, Y = (
            linalg.cholesky(C.T, lower=True, overwrite_a=True),
            rng.standard_normal(n),
            np.where(kept, 0, np.nan),
        )
        Y[kept] = lower @ white
        exact = -0.5 * (n * np.log(2 * np.pi) + white @ white) - np.log(lower.diagonal()).sum()
        k = dense_covariance(cov.structure, X[site], new)[:, :, None] * cov.sills[variable][:, None]
        half = linalg.solve_triangular(lower, k.reshape(n, -1), lower=True, check_finite=False)
        mean, std = (
            (white @ half).reshape(-1, 2),
            np.sqrt(cov.variance - (half**2).sum(axis=0).reshape(-1, 2)),
        )
        found = (
            GaussianProcess(cov, fixed="all", trend="zero", solver="hierarchical")
            .fit(X, Y)
            .predict(new, True)
        )
        errors = (
            abs(hmle.log_likelihood(X, Y, cov, "hierarchical") - exact),
            *np.abs((found - np.array([mean, std])) / std).max(axis=(1, 2)),
        )
        rows.append((name, *(f"{error:.1g}" for error in errors)))
    return markdown_table(("12,000 values", "log-likelihood", "mean", "standard deviation"), rows)


def jura() -> str:
    """Cadmium at the test sites, where nickel and zinc are known. No test value of cadmium enters a fit."""
    data, rows = pd.read_csv(data_dir() / "real" / "jura.csv"), []
    X, test = data[["Xloc", "Yloc"]].to_numpy(), data.test == 1
    Y = data[["Cd", "Ni", "Zn"]].assign(Cd=data.Cd.where(~test))
    for transform in (None, "log"):
        for structures in (1, 2):
            gp, seconds = timed(GaussianProcess(transform=transform, n_structures=structures).fit, X, Y)
            mean, std = (one[:, 0] for one in gp.predict(X[test], True, include_noise=True))
            low, median, high = gp.predict_quantiles(X[test], [0.025, 0.5, 0.975], include_noise=True)[:, 0].T
            truth = data.Cd[test].to_numpy()
            scores = (
                hmle.metrics.mae(truth, mean),
                hmle.metrics.mae(truth, median),
                hmle.metrics.rmse(truth, mean),
            )
            scores += (np.mean((low <= truth) & (truth <= high)), hmle.metrics.coverage(truth, mean, std))
            rows.append(
                (
                    transform,
                    structures,
                    f"{gp.bic_:.1f}",
                    *(f"{s:.3f}" for s in scores),
                    f"{seconds:.0f}",
                    gp.converged_,
                )
            )
    header = (
        "transform",
        "structures",
        "BIC",
        "MAE",
        "MAE of the median",
        "RMSE",
        "coverage",
        "± 1.96 std",
        "seconds",
        "converged",
    )
    return markdown_table(header, rows)


def censored() -> str:
    """As `jura`, under a log, with the lowest third of the training values of cadmium below a limit."""
    data, rows = pd.read_csv(data_dir() / "real" / "jura.csv"), []
    X, test = data[["Xloc", "Yloc"]].to_numpy(), (data.test == 1).to_numpy()
    Y = data[["Cd", "Ni", "Zn"]].assign(Cd=data.Cd.where(~test))
    limit = Y.Cd.quantile(1 / 3)
    below = Y.Cd <= limit
    flags = pd.DataFrame({"Cd": -1 * below, "Ni": 0, "Zn": 0})
    at_limit, at_half = Y.assign(Cd=Y.Cd.mask(below, limit)), Y.assign(Cd=Y.Cd.mask(below, limit / 2))
    surveys = {
        "censored, with nickel and zinc": (X, at_limit, flags),
        "half the limit, with nickel and zinc": (X, at_half, None),
        "every value known, with nickel and zinc": (X, Y, None),
        "censored, alone": (X[~test], at_limit.Cd[~test], flags.Cd[~test]),
    }
    for name, (sites, values, marks) in surveys.items():
        for structures in (1, 2):
            gp = GaussianProcess(transform="log", n_structures=structures).fit(sites, values, censored=marks)
            score = quantile_crps(gp, X[test], data.Cd[test].to_numpy())
            rows.append((name, structures, f"{gp.bic_:.1f}", f"{score:.4f}"))
    return markdown_table(("cadmium", "structures", "BIC", "CRPS"), rows)


def bivariate() -> str:
    """The KAUST 2022 pair: the whole fit, then cokriging with nine tenths of z2 removed."""
    train, test = (
        pd.read_csv(data_dir() / "kaust2022" / f"bivariate_{part}.csv") for part in ("train", "test")
    )
    X, Y, new = train[["x", "y"]].to_numpy(), train[["z1", "z2"]], test[["x", "y"]].to_numpy()
    gp, seconds = timed(GaussianProcess().fit, X, Y)
    one = timed(hmle.log_likelihood, X, Y - gp.coef_, gp.covariance_)[1]
    kept = np.random.default_rng(0).random(len(X)) < 0.1
    together = GaussianProcess().fit(X, Y.assign(z2=Y.z2.where(kept))).predict(new)[:, 1]
    alone = GaussianProcess().fit(X[kept], Y.z2[kept]).predict(new)
    return (
        f"{gp.summary()}\nthe fit: {seconds / unit_time():.1f} U; one likelihood: {one / unit_time():.2f} U\n"
        f"RMSE of z2: {hmle.metrics.rmse(test.z2, together):.4f} by cokriging, "
        f"{hmle.metrics.rmse(test.z2, alone):.4f} alone"
    )


def _block_seconds() -> float:
    data = load_kaust("G13")
    gp = GaussianProcess(data.covariance, fixed="all", trend="zero").fit(data.X, data.y)
    centres = (np.indices((100, 100)).reshape(2, -1).T + 0.5) / 100
    gp.predict(centres[:2], True, block=0.01)
    return timed(gp.predict, centres, True, block=0.01)[1]


def blocks() -> str:
    """10,000 boxes that tile G13, with standard deviations."""
    seconds, _, peak = isolated(_block_seconds)
    return f"10,000 blocks: {seconds:.1f} s, {seconds / unit_time():.1f} U, {peak:.1f} GB"


def calibration(fields: int = 200) -> str:
    """How often 95% intervals hold the true correlation, and a triangle's true average."""
    import shapely

    cov, hits = Coregional(PAIR.sills, Matern(1, 0.04, 1.5), 10 * PAIR.nugget), []
    triangle, cells = (
        shapely.Polygon([(0.3, 0.3), (0.61, 0.3), (0.3, 0.6)]),
        (np.indices((100, 100)).reshape(2, -1).T + 0.5) / 100,
    )
    X = np.random.default_rng(0).random((150, 2))
    everywhere = np.vstack([X, cells[shapely.contains_xy(triangle, *cells.T)]])
    for seed in range(fields):
        field = hmle.simulate(everywhere, cov.replace(nugget=0), seed)
        noise = np.random.default_rng([seed, 1]).multivariate_normal([0, 0], cov.nugget, len(X))
        gp = GaussianProcess(fixed={"nu": 1.5}, method="reml").fit(X, field[: len(X)] + noise)
        (low, high), (mean, std) = (
            gp.confidence_intervals()["correlation[0,1]"],
            gp.predict_average([triangle], True),
        )
        hits.append(
            [low < 0.6 / np.sqrt(2) < high, *(np.abs(mean - field[len(X) :].mean(axis=0)) < 1.96 * std)[0]]
        )
    return "of {} fields: the correlation {:.1%}; the two averages {:.1%} and {:.1%}".format(
        fields, *np.mean(hits, axis=0)
    )


if __name__ == "__main__":
    run_parts(accuracy, jura, censored, bivariate, blocks, calibration)
