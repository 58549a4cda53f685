"""The hierarchical solver against SciPy's dense Cholesky factor, on awkward layouts."""

import argparse

import numpy as np
from scipy import linalg

import hmle
from benchmarks.common import markdown_table
from tests.layouts import LAYOUTS, sites

MODELS = [
    hmle.Matern(1, 0.5, 0.3),
    hmle.Matern(1, 0.1, 1.5),
    hmle.Matern(1, 0.02, 2.5),
    hmle.Matern(1, 0.3, 2.5, 0.1),
]
DRAWS = 16


def errors(X: np.ndarray, cov: hmle.Matern) -> list[float] | None:
    """The worst errors of the log-likelihood, and of means and standard deviations in units of the latter.

    None where rounding keeps the dense factor from being a reference.
    """
    rng = np.random.default_rng(1)
    matrix = cov.matrix(X)
    matrix[np.diag_indices(len(X))] += cov.nugget
    try:
        lower = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        return None
    if np.linalg.norm(np.finfo(float).eps / lower.diagonal() ** 2) > 1e-4:
        return None
    white = rng.standard_normal((len(X), DRAWS))
    fields = lower @ white
    F = hmle.factorize(X, cov, "hierarchical")
    excess = F.logdet - 2 * np.log(lower.diagonal()).sum() + (F.whiten(fields) ** 2 - white**2).sum(axis=0)
    new = X[rng.integers(len(X), size=200)] + 0.01 * rng.standard_normal((200, X.shape[1]))
    k = cov.matrix(X, new)
    half = linalg.solve_triangular(lower, k, lower=True, check_finite=False)
    std = np.sqrt(cov.variance - (half**2).sum(axis=0))
    means = np.abs(k.T @ F.accuracy(fields[:, 0]).weights - half.T @ white[:, 0]) / std
    return [
        np.abs(excess).max() / 2,
        means.max(),
        np.abs(np.sqrt(cov.variance - F.explained_variance(new)) / std - 1).max(),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=12_000)
    parser.add_argument("--layouts", nargs="+", default=list(LAYOUTS), choices=LAYOUTS)
    args = parser.parse_args()
    print(markdown_table(["layout", "models", "log-likelihood", "mean / std", "std"], []))
    for layout in args.layouts:
        least = 1e-3 if layout == "repeated" else 0.0
        found = [
            e
            for cov in MODELS
            if (e := errors(sites(layout, args.n), cov.replace(nugget=max(cov.nugget, least))))
        ]
        print(
            f"| {layout} | {len(found)} |", *(f"{worst:.1g} |" for worst in np.max(found, axis=0)), flush=True
        )
