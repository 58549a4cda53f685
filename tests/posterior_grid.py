"""The posterior of a Matérn model with a constant mean, on a grid in plain SciPy."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.spatial.distance import cdist

LEVELS = (0.025, 0.5, 0.975)


class Exact(NamedTuple):
    parameters: dict  # the three quantiles, and the standard deviation
    mean: np.ndarray
    std: np.ndarray  # of the field, above that with the nugget


def documented_priors(X, y):
    """The defaults in the manual, for Gaussian values on a plane."""
    shortest = np.linalg.norm(np.ptp(X, axis=0)) * min(0.05, len(X) ** -0.5 / 2)
    variance = stats.weibull_min(0.5, scale=(5 * np.std(y) / np.log(20)) ** 2)
    return {
        "practical_range": stats.invweibull(1, scale=shortest * np.log(20)),
        "nu": stats.lognorm(np.log(400) / 6, scale=1.5),
        "variance": variance,
        "nugget": variance,
    }


def matern(x, nu):
    safe = np.maximum(x, 1e-9)
    return np.where(x > 0, 2 ** (1 - nu) / special.gamma(nu) * safe**nu * special.kv(nu, safe), 1.0)


def midpoints(low, high, count):
    edges = np.geomspace(low, high, count + 1)
    return np.sqrt(edges[1:] * edges[:-1])


def marginal(values, weights):
    logs = np.log(values)
    fine = np.linspace(1.5 * logs[0] - logs[1] / 2, 1.5 * logs[-1] - logs[-2] / 2, 20_000)
    density = CubicSpline(logs, np.sqrt(weights))(fine) ** 2
    quantiles = np.exp(np.interp(LEVELS, np.cumsum(density) / density.sum(), fine))
    return (*quantiles, np.sqrt(np.cov(values, aweights=weights, ddof=0)))


def _summed(grids, logs, moments, priors):
    """`moments` has each range and ν's weighted means, squares and squares with the nugget, and their log
    scale.
    """
    weights = np.exp(logs - special.logsumexp(logs))
    names, axes = list(grids), set(range(len(grids)))
    parameters = {
        name: marginal(grids[name], weights.sum(axis=tuple(axes - {k})))
        for k, name in enumerate(names)
        if name in priors
    }
    mean, *squares = np.tensordot(weights.sum(axis=(2, 3)), moments, 2)
    return Exact(parameters, mean, np.sqrt(np.array(squares) - mean**2))


def _log_prior(grids, priors):
    parts = [priors[name].logpdf(x) + np.log(x) if name in priors else 0 * x for name, x in grids.items()]
    return sum(np.ix_(*parts))


def gaussian_posterior(X, y, new, priors, grids):
    """`grids` are even in the logs of practical_range, nu, variance and nugget, in that order."""
    n, logs = len(y), _log_prior(grids, priors)
    distances, places = np.unique(cdist(np.vstack([X, new]), X), return_inverse=True)
    variance, nugget = (
        one.reshape(-1, 1) for one in np.meshgrid(grids["variance"], grids["nugget"], indexing="ij")
    )
    moments, longest = np.zeros((*logs.shape[:2], 3, len(new))), 100 * np.linalg.norm(np.ptp(X, axis=0))
    for j, nu in enumerate(grids["nu"]):
        factor = brentq(lambda x, nu=nu: matern(x, nu) - 0.05, 1e-6, 100)
        table = np.geomspace(1e-8, 1e5, 3000)
        curve = CubicSpline(np.log(table), np.nan_to_num(matern(table, nu), nan=1, posinf=1))
        for i, reach in enumerate(grids["practical_range"]):
            matrix = np.where(distances > 0, curve(np.log(distances * factor / reach + 1e-8)), 1)[
                places
            ].reshape(-1, n)
            sizes, axes = np.linalg.eigh(matrix[:n])
            z, ones, cross = y @ axes, axes.sum(axis=0), matrix[n:] @ axes
            inverse = 1 / (variance * np.maximum(sizes, 0) + nugget)
            information = (inverse @ ones**2)[:, None]
            level = (inverse @ (ones * z))[:, None] / information
            cost = (
                inverse @ z**2
                - np.log(inverse).sum(axis=1)
                + (np.log(information) - level**2 * information)[:, 0]
            )
            logs[i, j] -= cost.reshape(logs.shape[2:]) / 2 + 1e6 * (reach / factor > longest)
            shares = special.softmax(logs[i, j].ravel())
            own = shares > 1e-6
            weights, sill = variance[own] * inverse[own], variance[own]
            mean = level[own] + (weights * (z - level[own] * ones)) @ cross.T
            unmatched = 1 - (weights * ones) @ cross.T
            squares = mean**2 + sill * (1 - weights @ cross.T**2) + unmatched**2 / information[own]
            moments[i, j] = np.average([mean, squares, squares + nugget[own]], axis=1, weights=shares[own])
    return _summed(grids, logs, moments, priors)


def poisson_posterior(X, y, exposure, new, priors, grids, draws=200):
    """For ν = ½. Each likelihood comes from importance sampling about the mode."""
    n, logs, distances = len(y), _log_prior(grids, priors), cdist(np.vstack([X, new]), X)
    white = np.random.default_rng(0).standard_normal((n, draws // 2))
    white, moments = np.hstack([white, -white]), np.zeros((*logs.shape, 3, len(new)))
    eta = np.log((y + 0.5) / exposure)
    for i, j, k, m in np.ndindex(logs.shape):
        variance, nugget = grids["variance"][k], grids["nugget"][m]
        matrix = variance * 20 ** (-distances / grids["practical_range"][i])
        factor = linalg.cho_factor(matrix[:n] + nugget * np.eye(n))
        inverse = linalg.cho_solve(factor, np.eye(n))
        pulls = inverse.sum(axis=0)
        precision = inverse - np.outer(pulls, pulls) / pulls.sum()
        for _ in range(50):
            root = linalg.cholesky(precision + np.diag(exposure * np.exp(eta)))
            step = linalg.cho_solve((root, False), y - exposure * np.exp(eta) - precision @ eta)
            eta = eta + np.clip(step, -1, 1)
            if np.abs(step).max() < 1e-5:
                break
        sample = eta[:, None] + linalg.solve_triangular(root, white)
        own = (
            y @ sample
            - exposure @ np.exp(sample)
            - (sample * (precision @ sample) - white**2).sum(axis=0) / 2
        )
        logdet = np.log(factor[0].diagonal() * root.diagonal()).sum() + np.log(pulls.sum()) / 2
        logs[i, j, k, m] += special.logsumexp(own) - logdet
        weights = matrix[n:] @ inverse
        unmatched = 1 - weights.sum(axis=1)
        means = (weights + np.outer(unmatched, pulls) / pulls.sum()) @ sample
        squares = means**2 @ special.softmax(own) + variance - (weights * matrix[n:]).sum(axis=1)
        squares += unmatched**2 / pulls.sum()
        moments[i, j, k, m] = means @ special.softmax(own), squares, squares + nugget
    shares = special.softmax(logs, axis=(2, 3))[..., None, None]
    return _summed(grids, logs, (shares * moments).sum(axis=(2, 3)), priors)


def parameter_error(gp, exact):
    """The largest of a median or a 95% limit, in the posterior's standard deviations."""
    errors = [
        np.abs(np.quantile(gp.posterior_[name], LEVELS) - own[:3]).max() / own[3]
        for name, own in exact.parameters.items()
    ]
    return max(errors)
