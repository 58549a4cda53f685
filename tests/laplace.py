"""Laplace's approximation in dense SciPy, with its own densities."""

import numpy as np
from scipy import linalg, special, stats


def log_density(name, y, side, eta, nugget=1.0, size=5.0, df=4.0):
    if name == "poisson":
        return stats.poisson.logpmf(y, side * np.exp(eta))
    if name == "negative_binomial":
        return stats.nbinom.logpmf(y, size, size / (size + side * np.exp(eta)))
    if name == "binomial":
        return stats.binom.logpmf(y, side, special.expit(eta))
    if name == "student_t":
        return stats.t.logpdf(y, df, eta, np.sqrt(nugget))
    normal = stats.norm(eta, np.sqrt(nugget))
    return np.choose(side.astype(int) + 1, [normal.logcdf(y), normal.logpdf(y), normal.logsf(y)])


def slope_and_weight(name, y, side, eta, nugget=1.0, size=5.0, df=4.0):
    if name == "student_t":  # its scale mixture
        weight = (df + 1) / (df * nugget + (y - eta) ** 2)
        return weight * (y - eta), weight
    if name == "gaussian":
        u = side * (eta - y) / np.sqrt(nugget)
        ratio = np.exp(stats.norm.logpdf(u) - stats.norm.logcdf(u))
        slope = np.where(side, side * ratio / np.sqrt(nugget), (y - eta) / nugget)
        return slope, np.where(side, ratio * (ratio + u), 1) / nugget
    mean = side * (special.expit(eta) if name == "binomial" else np.exp(eta))
    if name == "negative_binomial":
        return size * (y - mean) / (size + mean), size * mean * (y + size) / (size + mean) ** 2
    return y - mean, mean * (1 - mean / side if name == "binomial" else 1)


def laplace(name, K, y, side, trend=0.0, start=None, steps=400, **values):
    """The log-likelihood, the mode and its weights, by algorithm 3.1 of Rasmussen and Williams."""
    f = np.zeros(len(y)) if start is None else start - trend
    for _ in range(steps):
        slope, weight = slope_and_weight(name, y, side, f + trend, **values)
        root, b = np.sqrt(weight), weight * f + slope
        lower = linalg.cholesky(np.eye(len(y)) + root[:, None] * K * root, lower=True, overwrite_a=True)
        a = b - root * linalg.cho_solve((lower, True), root * (K @ b))
        step = K @ a - f
        f = f + step / max(1, np.abs(step).max() / 2)
        if np.abs(step).max() < 1e-9:
            break
    value = log_density(name, y, side, f + trend, **values).sum() - a @ f / 2 - np.log(lower.diagonal()).sum()
    return value, f + trend, weight


def simulate(name, eta, rng, nugget=0.1, size=5.0, df=4.0):
    """Values, and their exposure, trials or censoring."""
    n = len(eta)
    if name == "binomial":
        side = rng.integers(1, 6, n)
        return 1.0 * rng.binomial(side, special.expit(eta)), 1.0 * side
    if name == "student_t":
        return eta + np.sqrt(nugget) * rng.standard_t(df, n), np.ones(n)
    if name == "gaussian":
        y = eta + np.sqrt(nugget) * rng.standard_normal(n)
        return np.clip(y, -0.4, 1.5), 1.0 * (y > 1.5) - (y < -0.4)
    side = rng.uniform(0.5, 4, n)
    extra = rng.gamma(size, 1 / size, n) if name == "negative_binomial" else 1
    return 1.0 * rng.poisson(side * extra * np.exp(eta)), side


SIDES = {"poisson": "exposure", "negative_binomial": "exposure", "binomial": "trials", "gaussian": "censored"}
