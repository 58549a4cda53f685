"""Textbook formulas in plain SciPy, sharing no numerics with the package."""

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

HALF_INTEGERS = {0.5: [1], 1.5: [1, 1], 2.5: [1 / 3, 1, 1]}
FORMULAS = {
    "matern": lambda r, part: correlation(r, part.nu),
    "squared-exponential": lambda r, part: np.exp(-0.5 * r * r),
    "spherical": lambda r, part: np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0),
}


def correlation(x, nu):
    if nu in HALF_INTEGERS:
        return np.polyval(HALF_INTEGERS[nu], x) * np.exp(-x)
    safe = np.where(x > 0, x, 1.0)
    return np.where(x > 0, 2 ** (1 - nu) / special.gamma(nu) * safe**nu * special.kv(nu, safe), 1.0)


def formula(r, part):
    """A user's family is its own formula."""
    return FORMULAS[part.name](r, part) if part.name in FORMULAS else part.correlation(r)


def scaled(X, part):
    X = np.asarray(X, float).reshape(len(X), -1)
    if part.ratio != 1:
        cos, sin = np.cos(np.radians(part.angle)), np.sin(np.radians(part.angle))
        X = np.column_stack([X @ [cos, sin], X @ [-sin, cos] / part.ratio])
    return X / np.asarray(part.length_scale)


def dense_covariance(cov, X, Y=None, noise=0.0):
    """The covariance of X with Y; or with itself, and then with the nugget and noise on the diagonal."""
    other = X if Y is None else Y
    matrix = sum(p.variance * formula(cdist(scaled(X, p), scaled(other, p)), p) for p in cov.components)
    if Y is None:
        matrix[np.diag_indices(len(X))] += cov.nugget + noise
    return matrix


def dense_log_likelihood(matrix, y):
    lower = linalg.cholesky(matrix, lower=True)
    white = linalg.solve_triangular(lower, y, lower=True)
    return -0.5 * (len(y) * np.log(2 * np.pi) + white @ white) - np.log(np.diag(lower)).sum()


def dense_joint(cov, X, Y=None):
    """`dense_covariance` for several variables, with those of a site side by side."""
    matrix = sum(np.kron(dense_covariance(t.structure, X, Y), t.sills) for t in cov.components)
    return matrix if Y is not None else matrix + np.kron(np.eye(len(X)), cov.nugget)


def universal_kriging(C, F, z, k, f, prior):
    """The means and their error covariance, from the bordered system."""
    system = np.block([[C, F], [F.T, np.zeros((F.shape[1],) * 2)]])
    right = np.vstack([k, f.T])
    weights = linalg.solve(system, right, assume_a="sym")
    return weights[: len(z)].T @ z, prior - right.T @ weights


def dense_space_time(cov, X, t, Y=None, s=None):
    """`dense_covariance` for sites with times."""
    lags, matrix = np.abs(np.subtract.outer(t, t if Y is None else s)), 0.0
    for p in cov.components:
        h, r = cdist(scaled(X, p), scaled(X if Y is None else Y, p)), lags / p.time_scale
        if p.name == "gneiting":
            psi = 1 + r ** (2 * p.alpha)
            matrix = matrix + p.variance / psi * correlation(h / psi ** (p.beta / 2), p.nu)
        else:
            matrix = matrix + p.variance * formula(np.hypot(h, r), p)
    return matrix + (cov.nugget * np.eye(len(t)) if Y is None else 0)
