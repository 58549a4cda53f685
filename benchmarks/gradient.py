"""The gradient: its time, its error against the dense solver's, and what it saves a fit.

python -m benchmarks.gradient [time] [error] [fit]
"""

import sys
import warnings

import numpy as np
import scipy.linalg

import hmle
from benchmarks.common import load_kaust, markdown_table
from benchmarks.measure import timed, warm_up

_PATCH = 6000  # points


def time_it() -> str:
    rows = []
    for name in ("G13", "G5"):
        X, y, _, _, cov, *_ = load_kaust(name)
        third = cov.replace(variance=cov.variance / 3, nugget=cov.nugget / 3, ratio=0.9)
        rich = third + third.replace(angle=60) + third.replace(angle=120)
        for model in (cov, rich):
            plain = min(timed(hmle.log_likelihood, X, y, model)[1] for _ in range(2))
            (_, gradient), seconds = timed(hmle.log_likelihood, X, y, model, gradient=True)
            rows.append((name, len(gradient), f"{plain:.1f}", f"{seconds:.1f}", f"{seconds / plain:.1f}"))
    return markdown_table(("set", "parameters", "likelihood, s", "with gradient, s", "ratio"), rows)


def information(X: np.ndarray, cov: hmle.Matern, names: list[str]) -> np.ndarray:
    """Fisher's, from dense matrices and their differences."""

    def matrix(name: str, factor: float) -> np.ndarray:
        other = cov.replace(**{name: getattr(cov, name) * factor})
        return other.matrix(X) + other.nugget * np.eye(len(X))

    lower = scipy.linalg.cholesky(matrix("nu", 1), lower=True)
    slopes = ((matrix(name, 1.001) - matrix(name, 0.999)) / (0.002 * getattr(cov, name)) for name in names)
    white = np.array(
        [scipy.linalg.lapack.dsygst(slope, lower, lower=1)[0][np.tril_indices(len(X))] for slope in slopes]
    )
    diagonal = white[:, np.cumsum(np.arange(1, len(X) + 1)) - 1]
    return white @ white.T - diagonal @ diagonal.T / 2


def error() -> str:
    """A patch keeps the set's density, which is what makes a smooth field hard."""
    rows = []
    for name in ("G13", "G8", "G5", "G4"):
        X, y, _, _, cov, *_ = load_kaust(name)
        patch = np.argsort(np.abs(X - 0.5).max(axis=1))[:_PATCH]
        names = ["variance", "length_scale", "nu", *["nugget"] * bool(cov.nugget)]
        both = (
            hmle.log_likelihood(X[patch], y[patch], cov, s, gradient=True)[1]
            for s in ("hierarchical", "dense")
        )
        miss = np.subtract(*([gradient[key] for key in names] for gradient in both))
        fisher = information(X[patch], cov, names)
        # The length of the error in standard errors, which no single parameter's exceeds.
        rows.append((name, f"{np.sqrt(miss @ np.linalg.solve(fisher, miss)):.1g}"))
    return markdown_table(("set", "error, in standard errors"), rows)


def fit() -> str:
    rows = []
    for name, options in (("G13", {}), ("G5", {}), ("G13", {"anisotropic": True})):
        X, y, *_ = load_kaust(name)
        for optimizer in ("auto", "brent"):
            gp, seconds = timed(hmle.GaussianProcess(optimizer=optimizer, **options).fit, X, y)
            cells = len(gp.standard_errors_), optimizer, gp.n_evaluations_, f"{seconds:.1f}"
            rows.append((name, *cells, f"{gp.log_likelihood_:.3f}"))
    return markdown_table(
        ("set", "parameters", "optimizer", "factorisations", "seconds", "log-likelihood"), rows
    )


def main() -> None:
    warnings.simplefilter("ignore", hmle.HmleWarning)
    warm_up()
    hmle.log_likelihood(
        np.random.default_rng(0).random((4000, 2)), np.zeros(4000), hmle.Matern(nu=1), gradient=True
    )
    for part in sys.argv[1:] or ("time", "error", "fit"):
        print({"time": time_it, "error": error, "fit": fit}[part](), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
