"""The fast solvers against SciPy's dense Cholesky factor, on awkward layouts."""

import argparse

import numpy as np
from scipy import linalg

import hmle
from benchmarks.common import markdown_table
from tests.families import Cauchy
from tests.layouts import LAYOUTS, sites
from tests.oracle import HALF_INTEGERS, dense_covariance

MODELS = [
    hmle.Matern(1, 0.5, 0.3),
    hmle.Matern(1, 0.1, 1.5),
    hmle.Matern(1, 0.02, 2.5),
    hmle.Matern(1, 0.3, 2.5, 0.1),
]
FAMILIES = [
    hmle.Matern(1, 0.1, 1.5, 0.001),
    hmle.SquaredExponential(1, 0.02, 0.001),
    hmle.SquaredExponential(1, 0.2, 0.1),
    hmle.Spherical(1, 0.2),
    Cauchy(1, 0.001, 0.2, 0.01),
    Cauchy(1, 0.05, 1.0, 0.001),
]
DRAWS = 16


def errors(
    X: np.ndarray, cov: hmle.Structure, solvers: tuple[str, ...] = ("hierarchical",)
) -> list[list[float]]:
    """The worst errors of the log-likelihood, and of means and standard deviations in units of the latter.

    One row for each solver; none where rounding keeps the dense factor from being a reference.
    """
    rng = np.random.default_rng(1)
    # SciPy's Bessel function would take minutes.
    matrix = (
        cov.matrix(X)
        if isinstance(cov, hmle.Matern) and cov.nu not in HALF_INTEGERS
        else np.vstack([dense_covariance(cov, rows, X) for rows in np.array_split(X, 50)])
    )
    matrix[np.diag_indices(len(X))] += cov.nugget
    try:
        lower = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        return []
    if np.linalg.norm(np.finfo(float).eps / lower.diagonal() ** 2) > 1e-4:
        return []
    white = rng.standard_normal((len(X), DRAWS))
    fields = lower @ white
    new = X[rng.integers(len(X), size=200)] + 0.01 * rng.standard_normal((200, X.shape[1]))
    k = cov.matrix(X, new)
    half = linalg.solve_triangular(lower, k, lower=True, check_finite=False)
    std = np.sqrt(cov.variance - (half**2).sum(axis=0))
    rows = []
    for solver in solvers:
        F = hmle.factorize(X, cov, solver)
        excess = (
            F.logdet - 2 * np.log(lower.diagonal()).sum() + (F.whiten(fields) ** 2 - white**2).sum(axis=0)
        )
        means = np.abs(k.T @ F.accuracy(fields[:, 0]).weights - half.T @ white[:, 0]) / std
        stds = np.abs(np.sqrt(cov.variance - F.explained_variance(new)) / std - 1)
        rows.append([np.abs(excess).max() / 2, means.max(), stds.max()])
    return rows


def by_layout(layouts: list[str], n: int, solver: str) -> None:
    print(markdown_table(["layout", "models", "log-likelihood", "mean / std", "std"], []))
    for layout in layouts:
        least = 1e-3 if layout == "repeated" else 0.0
        models = [cov.replace(nugget=max(cov.nugget, least)) for cov in MODELS]
        found = [row for cov in models for row in errors(sites(layout, n), cov, (solver,))]
        print(
            f"| {layout} | {len(found)} |", *(f"{worst:.1g} |" for worst in np.max(found, axis=0)), flush=True
        )


def by_family(layouts: list[str], n: int, fast: str) -> None:
    print(markdown_table(["covariance", "solver", "log-likelihood", "mean / std", "std"], []))
    for cov in FAMILIES:
        solvers = ("dense",) if cov.kinked and fast == "hierarchical" else ("dense", fast)
        found = [rows for layout in layouts if (rows := errors(sites(layout, n), cov, solvers))]
        for solver, row in zip(solvers, np.max(found, axis=0), strict=True):
            print(f"| {cov} | {solver} |", *(f"{worst:.1g} |" for worst in row), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=12_000)
    parser.add_argument("--layouts", nargs="+", default=list(LAYOUTS), choices=LAYOUTS)
    parser.add_argument("--families", action="store_true", help="a row for each family and solver")
    parser.add_argument("--solver", default="hierarchical", choices=("hierarchical", "sparse", "hmatrix"))
    args = parser.parse_args()
    (by_family if args.families else by_layout)(args.layouts, args.n, args.solver)
