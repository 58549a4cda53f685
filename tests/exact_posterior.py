"""The exact likelihood and posterior of η, by annealed importance sampling with Hamiltonian moves.

It shares nothing with the package: the densities are SciPy's, and Tweedie's is summed term by term.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats


def tweedie_log_density(y, mean, dispersion, power, most=300):
    number = mean ** (2 - power) / (dispersion * (2 - power))
    scale = dispersion * (power - 1) * mean ** (power - 1)
    lumps = np.arange(1, most).reshape(-1, *[1] * np.ndim(y * mean))
    sums = stats.gamma.logpdf(np.where(y > 0, y, 1), lumps * (2 - power) / (power - 1), scale=scale)
    return np.where(y > 0, special.logsumexp(stats.poisson.logpmf(lumps, number) + sums, axis=0), -number)


def draw_tweedie(mean, dispersion, power, random):
    lumps = random.poisson(mean ** (2 - power) / (dispersion * (2 - power)))
    return random.gamma(lumps * (2 - power) / (power - 1)) * dispersion * (power - 1) * mean ** (power - 1)


def log_density(name, y, eta, own):
    """`own` may hold the `trials`, or the `censored` sides and the `nugget`."""
    mean, share = np.exp(eta), special.expit(eta)
    if name == "poisson":
        return stats.poisson.logpmf(y, mean)
    if name == "negative_binomial":
        return stats.nbinom.logpmf(y, own["size"], own["size"] / (own["size"] + mean))
    if name == "binomial":
        return stats.binom.logpmf(y, own.get("trials", 1), share)
    if name == "gamma":
        return stats.gamma.logpdf(y, own["shape"], scale=mean / own["shape"])
    if name == "beta":
        return stats.beta.logpdf(y, own["precision"] * share, own["precision"] * special.expit(-eta))
    if name == "tweedie":
        return tweedie_log_density(y, mean, own["dispersion"], own["power"])
    law = stats.norm(eta, np.sqrt(own["nugget"]))
    return np.where(
        own["censored"] < 0, law.logcdf(y), np.where(own["censored"] > 0, law.logsf(y), law.logpdf(y))
    )


def draw(name, eta, own, random):
    """Gaussian values are not yet censored."""
    mean, share = np.exp(eta), special.expit(eta)
    draws = {
        "poisson": lambda: random.poisson(mean),
        "negative_binomial": lambda: random.negative_binomial(
            own["size"], own["size"] / (own["size"] + mean)
        ),
        "binomial": lambda: random.binomial(own.get("trials", 1), share),
        "gamma": lambda: random.gamma(own["shape"], mean / own["shape"]),
        "beta": lambda: random.beta(own["precision"] * share, own["precision"] * (1 - share)).clip(
            1e-12, 1 - 1e-12
        ),
        "tweedie": lambda: draw_tweedie(mean, own["dispersion"], own["power"], random),
        "gaussian": lambda: random.normal(eta, np.sqrt(own["nugget"])),
    }
    return 1.0 * draws[name]()


class Exact(NamedTuple):
    log_likelihood: float
    error: float  # its standard error
    mean: np.ndarray
    std: np.ndarray


class Table:
    """Each value's log density on a fine grid, between whose nodes it is linear."""

    def __init__(self, function, low, high, nodes=1500):
        self.low, self.step = low, (high - low) / (nodes - 1)
        grid = np.linspace(low, high, nodes)
        self.logs = np.maximum(
            np.vstack([function(part) for part in np.array_split(grid, 50)]), -1e6
        ).T.ravel()
        self.starts, self.last = nodes * np.arange(len(low)), nodes - 2

    def __call__(self, eta):
        places = (eta - self.low) / self.step
        cells = np.clip(places, 0, self.last).astype(int)
        left = self.logs[cells + self.starts]
        rises = self.logs[cells + self.starts + 1] - left
        return (left + rises * (places - cells)).sum(axis=1), rises / self.step


def exact_posterior(name, y, own, trend, K, centre, weights, chains=400, stages=300, moves=150, seed=0):
    """`centre` and `weights` give the normal distribution that the annealing starts from. Any will do."""
    random, n = np.random.default_rng(seed), len(y)
    root = linalg.cholesky(K + 1e-10 * np.eye(n), lower=True)
    inner = linalg.cholesky(np.eye(n) + root.T * weights @ root, lower=True)
    to_white = linalg.solve_triangular(inner, np.eye(n), lower=True)  # from the start's normal variables
    to_eta, prior = to_white @ root.T, to_white @ to_white.T
    white_centre = linalg.solve_triangular(root, centre - trend, lower=True)
    pull, reach = to_white @ white_centre, 12 * np.linalg.norm(to_eta, axis=0)
    table = Table(lambda eta: log_density(name, y, eta, own), centre - reach, centre + reach)
    constant = -white_centre @ white_centre / 2 - np.log(inner.diagonal()).sum()

    def excess(u):
        """The log of the posterior over the start, and its slope."""
        logs, slopes = table(centre + u @ to_eta)
        bent = u - u @ prior
        return logs + (u * bent).sum(axis=1) / 2 - u @ pull + constant, slopes @ to_eta.T + bent - pull

    def move(u, here, heat):
        step = random.uniform(0.05, 0.35, (chains, 1))
        speed = random.standard_normal(u.shape)
        before = heat * here[0] - (u**2 + speed**2).sum(axis=1) / 2
        v, there = u, here
        for _ in range(6):
            speed = speed + step / 2 * (heat * there[1] - v)
            v = v + step * speed
            there = excess(v)
            speed = speed + step / 2 * (heat * there[1] - v)
        taken = np.log(random.random(chains)) < heat * there[0] - (v**2 + speed**2).sum(axis=1) / 2 - before
        kept = np.where(taken, there[0], here[0]), np.where(taken[:, None], there[1], here[1])
        return np.where(taken[:, None], v, u), kept

    u, logs, heats = random.standard_normal((chains, n)), np.zeros(chains), np.linspace(0, 1, stages + 1) ** 3
    here = excess(u)
    for heat, rise in zip(heats[1:], np.diff(heats), strict=True):
        logs += rise * here[0]
        u, here = move(u, here, heat)
    sums = np.zeros((2, n))
    for _ in range(moves):
        u, here = move(u, here, 1.0)
        offsets = u @ to_eta
        sums += offsets.mean(axis=0), np.square(offsets).mean(axis=0)
    first, second = sums / moves
    ratios = np.exp(logs - logs.max())
    error = ratios.std() / ratios.mean() / np.sqrt(chains)
    return Exact(logs.max() + np.log(ratios.mean()), error, centre + first, np.sqrt(second - first**2))
