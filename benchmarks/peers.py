"""hmle beside GPBoost's Vecchia approximation, george's HODLR solver and dense SciPy.

Needs the `peers` extra. Each figure is one likelihood from raw points, in a process of its own, on the same
data and cores. Errors are against dense SciPy where it fits, and otherwise against hmle at tol/10.
"""

import argparse
from functools import partial

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

import hmle
from benchmarks.common import markdown_table, unit_time
from benchmarks.measure import MODELS, field, isolated
from hmle.solvers import DEFAULT_TOL


def dense(X: np.ndarray, y: np.ndarray, cov: hmle.Matern) -> float:
    h = cdist(X, X) / cov.length_scale
    matrix = cov.variance * (1 + h) * np.exp(-h)  # both models have ν = 3/2
    matrix[np.diag_indices(len(y))] += cov.nugget
    lower = linalg.cholesky(matrix.T, lower=True, overwrite_a=True)
    white = linalg.solve_triangular(lower, y, lower=True)
    return -0.5 * (len(y) * np.log(2 * np.pi) + white @ white) - np.log(lower.diagonal()).sum()


def vecchia(neighbours: int, X: np.ndarray, y: np.ndarray, cov: hmle.Matern) -> float:
    import gpboost

    model = gpboost.GPModel(gp_coords=X, cov_fct_shape=cov.nu, gp_approx="vecchia", num_neighbors=neighbours)
    # GPBoost needs a positive nugget.
    return -model.neg_log_likelihood(
        np.array([max(cov.nugget, 1e-12), cov.variance, cov.sklearn_length_scale]), y
    )


def hodlr(X: np.ndarray, y: np.ndarray, cov: hmle.Matern) -> float:
    import george

    order = george.utils.nd_sort_samples(X)
    kernel = cov.variance * george.kernels.Matern32Kernel(cov.sklearn_length_scale**2, ndim=2)
    model = george.GP(kernel, solver=george.HODLRSolver, tol=1e-8, seed=0)
    model.compute(X[order], np.sqrt(cov.nugget))
    return model.log_likelihood(y[order])


# Each with the largest n that it is given.
METHODS = {
    "hmle": (hmle.log_likelihood, np.inf),
    "Vecchia, 20 neighbours": (partial(vecchia, 20), np.inf),
    "Vecchia, 60 neighbours": (partial(vecchia, 60), 100_000),
    "HODLR": (hodlr, 5000),
    "dense SciPy": (dense, 12_000),
}


def likelihoods(sizes: list[int]) -> list[tuple[str, int, str, float, float, float]]:
    rows = []
    print(markdown_table(["model", "n", "method", "seconds", "peak GB", "error"], []))
    for model, cov in MODELS.items():
        for n in sizes:
            X, y = field(model, n)
            runs = {
                name: isolated(method, X, y, cov) for name, (method, limit) in METHODS.items() if n <= limit
            }
            exact = (
                runs.get("dense SciPy") or isolated(hmle.log_likelihood, X, y, cov, tol=DEFAULT_TOL / 10)
            )[0]
            for name, (value, seconds, peak) in runs.items():
                rows.append((model, n, name, seconds, peak, value - exact))
                figures = f"{seconds:.2f} | {peak:.2f} | {value - exact:+.4g}"
                print(f"| {model} | {n:,} | {name} | {figures} |", flush=True)
    return rows


def plot(rows: list[tuple[str, int, str, float, float, float]], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure((9, 3.8), layout="constrained")
    for axes, (model, cov) in zip(figure.subplots(1, 2, sharey=True), MODELS.items(), strict=True):
        for name in list(METHODS)[:-1]:
            points = [
                (n, s, max(abs(e), 1e-6)) for m, n, method, s, _, e in rows if (m, method) == (model, name)
            ]
            axes.loglog(*np.transpose(points)[1:], "o-", label=name)
            for n, *place in points:
                axes.annotate(f"{n // 1000}k", place, xytext=(4, -9), textcoords="offset points", fontsize=7)
        axes.set(
            title=f"{'Noisy' if cov.nugget else 'Smooth'}: ν = {cov.nu}, nugget {cov.nugget}",
            xlabel="seconds for one likelihood",
        )
    figure.axes[0].set_ylabel("error of the log-likelihood (at least 1e-6)")
    figure.axes[0].legend(fontsize=8)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, nargs="*", default=[1000, 4000, 10_000, 90_000, 900_000])
    parser.add_argument("--plot", help="a picture of error against time")
    args = parser.parse_args()
    print(f"U = {unit_time():.2f} s")
    measured = likelihoods(args.n)
    if args.plot:
        plot(measured, args.plot)
