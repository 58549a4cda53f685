"""A formula's terms as dense covariance matrices, from the textbook formulas (Green and Silverman, 1994)."""

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.interpolate import make_interp_spline
from scipy.spatial.distance import cdist

import hmle

KNOTS, YEAR = 12, 365.0
TERMS = {  # each with the variances that the tests hold
    "s(depth)": {"variance[s(depth)]": 0.4},
    f"s(day, period={YEAR})": {"variance[s(day)]": 0.3},
    "(1 | vessel)": {"variance[vessel]": 0.5},
    "(0 + heat | vessel)": {"variance[heat|vessel]": 0.2},
    "field(heat)": {"variance_2": 0.3, "length_scale_2": 0.3, "nu_2": 1.5},
}
FIELD = {"variance": 1.0, "length_scale": 0.1, "nu": 0.5}
NUGGET = 0.2


def survey(n, seed, vessels=8):
    """A table in which every term has an effect."""
    random = np.random.default_rng(seed)
    X, vessel = random.random((n, 2)), random.integers(vessels, size=n)
    depth, day, heat = random.gamma(4, 30, n), random.uniform(0, 2 * YEAR, n), random.normal(1, 1, n)
    offsets, slopes = random.normal(0, [[0.7], [0.4]], (2, vessels))
    value = hmle.simulate(X, hmle.Matern(**FIELD, nugget=NUGGET), seed)
    value += np.sin(depth / 50) + 0.7 * np.cos(2 * np.pi * day / YEAR) + offsets[vessel]
    value += heat * (slopes[vessel] + hmle.simulate(X, hmle.Matern(0.3, 0.3, 1.5), seed + 1))
    names = np.char.add("v", vessel.astype(str))
    return pd.DataFrame(
        {"x": X[:, 0], "y": X[:, 1], "depth": depth, "day": day, "heat": heat, "vessel": names, "z": value}
    )


def fit(table, formula, values="z", **options):
    gp = hmle.GaussianProcess(formula=formula, **options)
    return gp.fit(table[["x", "y"]], table[values], covariates=table)


def held(terms):
    """Values for all the parameters of a model with these terms."""
    suffix = "_1" if "field(heat)" in terms else ""
    values = {name + suffix: value for name, value in FIELD.items()} | {"nugget": NUGGET}
    return values | {name: value for term in terms for name, value in TERMS[term].items()}


def natural_spline(x, new):
    """A root of its prior covariance at both.

    It is free of the data's straight line, and of mean variance 1.
    """
    knots = np.quantile(np.unique(x), np.linspace(0, 1, KNOTS))
    h = np.diff(knots)
    q = np.diff(np.diff(np.eye(KNOTS), axis=0) / h[:, None], axis=0)
    r = np.diag(h[:-1] + h[1:]) / 3 + np.diag(h[1:-1], 1) / 6 + np.diag(h[1:-1], -1) / 6
    cardinal, both = make_interp_spline(knots, np.eye(KNOTS), bc_type="natural"), np.append(x, new)
    inside = np.clip(both, knots[0], knots[-1])
    basis = cardinal(inside) + (both - inside)[:, None] * cardinal(inside, 1)
    return _standard(basis, q.T @ np.linalg.solve(r, q), np.vander(both, 2), len(x))


def cyclic_spline(x, new):
    step, shift = YEAR / KNOTS, np.roll(np.eye(KNOTS), 1, 0)
    q, r = (shift + shift.T - 2 * np.eye(KNOTS)) / step, (shift + shift.T + 4 * np.eye(KNOTS)) * step / 6
    heights, both = np.eye(KNOTS)[np.arange(KNOTS + 1) % KNOTS], np.append(x, new) % YEAR
    basis = make_interp_spline(step * np.arange(KNOTS + 1), heights, bc_type="periodic")(both)
    return _standard(basis, q @ np.linalg.solve(r, q), np.vander(both, 1), len(x))


def _standard(basis, penalty, free, n):
    sizes, axes = np.linalg.eigh(penalty)
    root = basis @ (axes[:, free.shape[1] :] / np.sqrt(sizes[free.shape[1] :]))
    root -= free @ np.linalg.lstsq(free[:n], root[:n])[0]
    return root / np.sqrt(np.square(root[:n]).sum() / n)


class Oracle:
    """Of a constant, a slope of heat, and some of the `TERMS`; at the data and then at new rows."""

    def __init__(self, table, new, terms, values):
        both, self.n = pd.concat([table, new]), len(table)
        heat, levels = both.heat.to_numpy(), pd.get_dummies(both.vessel).to_numpy(float)
        roots = natural_spline(table.depth, new.depth), cyclic_spline(table.day, new.day), levels
        roots = dict(zip(TERMS, [*roots, levels * heat[:, None]], strict=False))
        self.roots = {
            one: roots[one] * values[next(iter(TERMS[one]))] ** 0.5 for one in terms if one in roots
        }
        self.distances = cdist(both[["x", "y"]], both[["x", "y"]])
        self.values = values
        self.covariance = self.structure("_1" if "field(heat)" in terms else "")
        if "field(heat)" in terms:
            self.covariance += self.structure("_2") * heat * heat[:, None]
        for root in self.roots.values():
            self.covariance += root @ root.T
        self.basis = np.column_stack([np.ones(len(both)), heat, *([both.depth] * ("s(depth)" in terms))])

    def structure(self, suffix):
        variance, length, nu = (self.values[name + suffix] for name in FIELD)
        scaled = self.distances / length
        return variance * np.polyval({0.5: [1], 1.5: [1, 1]}[nu], scaled) * np.exp(-scaled)

    def solve(self, z, noise):
        """The log-likelihood and REML's."""
        n, own = self.n, self.basis[: self.n]
        self.factor = linalg.cho_factor(self.covariance[:n, :n] + np.diag(noise * np.ones(n)))
        self.trend_weights = linalg.cho_solve(self.factor, own)
        self.coef_covariance = np.linalg.inv(own.T @ self.trend_weights)
        self.coef = self.coef_covariance @ self.trend_weights.T @ z
        self.weights = linalg.cho_solve(self.factor, z - own @ self.coef)
        logdet = 2 * np.log(self.factor[0].diagonal()).sum()
        plain = -(n * np.log(2 * np.pi) + logdet + z @ self.weights) / 2
        return plain, plain + np.linalg.slogdet(2 * np.pi * self.coef_covariance)[1] / 2

    def given_data(self, covariance, basis):
        """The mean and the covariance at the new rows, of a part of the model."""
        cross, prior = covariance[: self.n, self.n :], covariance[self.n :, self.n :]
        unmatched = basis - cross.T @ self.trend_weights
        joint = prior - cross.T @ linalg.cho_solve(self.factor, cross)
        return (
            basis @ self.coef + cross.T @ self.weights,
            joint + unmatched @ self.coef_covariance @ unmatched.T,
        )

    def predict(self):
        return self.given_data(self.covariance, self.basis[self.n :])
