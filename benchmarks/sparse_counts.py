"""Expectation propagation against exact answers, on sparse surveys, and on catches and rain.

python -m benchmarks.sparse_counts [exact] [maps] [sizes] [solvers] [catches] [rain]
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import hmle
from benchmarks.common import data_dir, markdown_table, run_parts
from benchmarks.measure import on_two_cores
from hmle import GaussianProcess, Matern
from hmle.inference.approximations import Trial
from hmle.process import posterior_of
from tests import exact_posterior
from tests.oracle import dense_covariance

FIELD = Matern(1.0, 0.08, 1.5)
CELLS = (np.indices((20, 20)).reshape(2, -1).T + 0.5) / 20


class Setting(NamedTuple):
    label: str
    name: str
    own: dict[str, float]
    level: float = 0.0  # of η
    variance: float = 1.0


SETTINGS = (
    Setting("counts", "poisson", {}),
    Setting("counts, 90% zeros", "poisson", {}, -3.5, 3.0),
    Setting("overdispersed counts", "negative_binomial", {"size": 0.5}, 1.0),
    Setting("presences", "binomial", {}, 0.0, 4.0),
    Setting("rare presences", "binomial", {}, -4.0, 4.0),
    Setting("half censored", "gaussian", {"nugget": 0.1}),
    Setting("half censored, little noise", "gaussian", {"nugget": 0.001}),
    Setting("gamma", "gamma", {"shape": 1.0}),
    Setting("Tweedie, half zeros", "tweedie", {"dispersion": 3.0, "power": 1.5}, 0.0, 2.0),
    Setting("beta", "beta", {"precision": 10.0}),
    Setting("beta, crowded at 0", "beta", {"precision": 3.0}, -2.0),
)


def _survey(setting: Setting, n: int, seed: int) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    random = np.random.default_rng(seed)
    X = random.random((n, 2))
    eta = setting.level + hmle.simulate(X, FIELD.replace(variance=setting.variance), seed)
    y = exact_posterior.draw(setting.name, eta, setting.own, random)
    if setting.name != "gaussian":
        return X, y, {}
    limit = np.median(y)
    return X, np.maximum(y, limit), {"censored": -1 * (y < limit)}


def _held(setting: Setting, **options: Any) -> GaussianProcess:
    fixed = {"variance": setting.variance, "length_scale": FIELD.length_scale, "nu": FIELD.nu, "nugget": 0.0}
    return GaussianProcess(fixed=fixed | setting.own, likelihood=setting.name, **options)


def _against_exact(setting: Setting) -> tuple[str, ...]:
    """The exact method is given each fit's own level of η."""
    X, y, keywords = _survey(setting, 300, 0)
    K, row = dense_covariance(FIELD.replace(variance=setting.variance), X), [setting.label]
    for approximation in ("ep", "laplace"):
        gp = _held(setting, approximation=approximation).fit(X, y, **keywords)
        posterior = posterior_of(gp)
        noise = posterior.data.unsorted(posterior.working_noise)
        mean = gp.predict_latent(X)
        std = np.sqrt(np.diag(K - K @ np.linalg.solve(K + np.diag(noise), K)))  # given the level
        if approximation == "ep":
            start = mean, 1 / noise
        exact = exact_posterior.exact_posterior(
            setting.name, y, setting.own | keywords, gp.coef_[0], K, *start
        )
        errors = np.abs([mean - exact.mean, std - exact.std]) / exact.std
        row.append(f"{gp.log_likelihood_ - exact.log_likelihood:+.2f} ± {exact.error:.2f}")
        row.append("{:.1%}, {:.1%}".format(*errors.max(axis=1)))
    return tuple(row)


def exact() -> str:
    """The error of the log-likelihood; and the worst of η's mean and standard deviation, at 300 sites."""
    header = "values", "EP: log-likelihood", "mean, std", "Laplace: log-likelihood", "mean, std"
    return markdown_table(header, on_two_cores(_against_exact, SETTINGS))


def _sparse_field(job: tuple[str, int]) -> tuple[float, float, bool, float]:
    """The share of zeros, the map's mean over the truth's, whether it warned, and new values' coverage."""
    kind, seed = job
    random = np.random.default_rng(seed)
    X, zeros = random.random((300, 2)), random.uniform(0.5, 0.97)
    cov = Matern(random.uniform(0.5, 2), random.uniform(0.04, 0.12), random.choice([0.5, 1.5]))
    field = hmle.simulate(np.vstack([X, CELLS]), cov, seed)
    name = {"counts": "poisson", "overdispersed": "negative_binomial", "presences": "binomial"}[kind]
    own = {"size": random.uniform(0.3, 1.5)}

    def excess_of_zeros(level: float) -> float:
        return np.exp(exact_posterior.log_density(name, 0, level + field, own)).mean() - zeros

    eta = optimize.brentq(excess_of_zeros, -20, 5) + field
    y, new = np.split(exact_posterior.draw(name, eta, own, random), [len(X)])
    truth = (special.expit if name == "binomial" else np.exp)(eta[len(X) :])
    # Every other overdispersed survey is left to the Poisson model's nugget.
    gp = GaussianProcess(likelihood="poisson" if kind == "overdispersed" and seed % 2 else name).fit(X, y)
    low, high = gp.predict_quantiles(CELLS, [0.025, 0.975], include_noise=True).T
    warned = any("cannot be trusted" in text for text in gp.to_dict()["warnings"])
    return (
        np.mean(y == 0),
        gp.predict(CELLS).mean() / truth.mean(),
        warned,
        np.mean((low <= new) & (new <= high)),
    )


def maps(fields: int = 100) -> str:
    """Default fits to 300 sites, with 50% to 97% zeros."""
    rows = []
    for kind in ("counts", "overdispersed", "presences"):
        found = on_two_cores(_sparse_field, [(kind, seed) for seed in range(fields)])
        _, ratios, warned, coverage = np.array(found).T
        silent = np.sum((np.abs(np.log(ratios)) > np.log(3)) & (warned == 0))
        spread = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
        rows.append((kind, spread, silent, int(warned.sum()), f"{coverage.mean():.1%}"))
    return markdown_table(("values", "map over truth", "3 times off in silence", "warned", "coverage"), rows)


def _shortfall(seed: int) -> float:
    random = np.random.default_rng(seed)
    X, size = random.random((200, 2)), random.choice([0.2, 0.4, 1.0, 5.0])
    cov = Matern(random.choice([1e-6, 0.1, 0.5, 1.5]), random.uniform(0.02, 0.15), random.choice([0.5, 1.5]))
    eta = random.uniform(-1.5, 3) + hmle.simulate(X, cov, seed)
    y = exact_posterior.draw("negative_binomial", eta, {"size": size}, random)
    free, *held = (
        GaussianProcess(likelihood="negative_binomial", fixed=fixed).fit(X, y).log_likelihood_
        for fixed in ({}, {"size": size}, {"size": 3 * size}, {"size": 1000})
    )
    independent = optimize.minimize_scalar(
        lambda log: -stats.nbinom.logpmf(y, np.exp(log), special.expit(log - np.log(y.mean()))).sum(),
        bounds=(-4, 11),
    )
    return max(*held, -independent.fun) - free


def sizes(fields: int = 60) -> str:
    """How far a negative binomial fit ends below three with the size held, and one with no field."""
    found = np.array(on_two_cores(_shortfall, range(fields)))
    return f"at most {found.max():.3f} below; more than 0.05 in the fields {np.flatnonzero(found > 0.05)}"


def solvers(n: int = 12_000) -> str:
    """The error of the log-likelihood against the dense solver's, which starts from their sites."""
    rows = []
    for setting in (SETTINGS[k] for k in (1, 3, 5, 8)):
        X, y, keywords = _survey(setting, n, 0)
        fits = [_held(setting, solver=name).fit(X, y, **keywords) for name in ("hierarchical", "sparse")]
        posterior = posterior_of(fits[0])
        trial, options = Trial(posterior.candidate, None, slack=1e-4), fits[0].get_params()
        state = posterior.problem.likelihood(options).solve(trial).state
        dense = posterior.problem.likelihood(options | {"solver": "dense"})
        wanted = -dense.approximation.solve(dense.solver, trial, state).evaluation.cost
        rows.append((setting.label, *(f"{gp.log_likelihood_ - wanted:+.4f}" for gp in fits)))
        print(rows[-1], flush=True)
    return markdown_table(("values", "hierarchical", "sparse"), rows)


def _scores(gp: GaussianProcess, X: np.ndarray, y: np.ndarray, **keywords: Any) -> tuple[str, str]:
    """RMSE and CRPS, the second from draws."""
    draws = np.sort(gp.sample_y(X, 4000, include_noise=True, **keywords), axis=1)
    levels, errors = (np.arange(draws.shape[1]) + 0.5) / draws.shape[1], y[:, None] - draws
    crps = 2 * np.mean(errors * (levels - (errors < 0)))
    return f"{hmle.metrics.rmse(y, gp.predict(X, include_noise=True, **keywords)):.1f}", f"{crps:.2f}"


def catches() -> str:
    """Pacific cod, with a quadratic in log depth and ν = 1; all rows, and then with a tenth held out."""
    data = pd.read_csv(data_dir() / "real" / "pcod.csv")
    X, y, depth = data[["X", "Y"]].to_numpy(), data.density.to_numpy(), np.log(data.depth.to_numpy())
    terms = np.column_stack([depth, depth**2])
    tweedie = GaussianProcess(likelihood="tweedie", fixed={"nu": 1, "nugget": 0})
    whole = tweedie.fit(X, y, covariates=terms).summary()
    coarse = tweedie.fit(X // 10 * 10, y, covariates=terms).likelihood_parameters_
    whole += f"\nwith the sites moved to a grid of 10 km: {coarse}"
    test, train = np.split(np.random.default_rng(0).permutation(len(y)), [len(y) // 10])
    censored = GaussianProcess(fixed={"nu": 1})
    tweedie.fit(X[train], y[train], covariates=terms[train])
    censored.fit(X[train], y[train], covariates=terms[train], censored=-1 * (y[train] == 0))
    models = {"Tweedie": tweedie, "zeros censored": censored}
    rows = [(name, *_scores(gp, X[test], y[test], covariates=terms[test])) for name, gp in models.items()]
    return f"{whole}\n{markdown_table(('model', 'RMSE', 'CRPS'), rows)}"


def rain() -> str:
    """A month's rain in the dry south-west of the United States, with 300 gauges fitted."""
    data, rows = pd.read_csv(data_dir() / "real" / "usprecip.csv").query("lon < -102 and lat < 38"), []
    train, test = np.split(np.random.default_rng(0).permutation(len(data)), [300])
    X, y = data[["lon", "lat"]].to_numpy(), data.raw.to_numpy()
    for name, likelihood, flags in (
        ("plain", "gaussian", None),
        ("zeros censored", "gaussian", -1 * (y[train] == 0)),
        ("Tweedie", "tweedie", None),
    ):
        gp = GaussianProcess(metric="sphere", likelihood=likelihood).fit(X[train], y[train], censored=flags)
        rows.append((name, f"{gp.predict(X[test]).min():.3g}", *_scores(gp, X[test], y[test])))
    return markdown_table(("model", "least prediction", "RMSE", "CRPS"), rows)


if __name__ == "__main__":
    run_parts(exact, maps, sizes, solvers, catches, rain)
