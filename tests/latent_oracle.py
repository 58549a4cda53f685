"""Every model in dense SciPy, from the formulas in the manual. It shares no numerics with the package."""

from typing import NamedTuple

import numpy as np
from exact_posterior import draw_tweedie, tweedie_log_density
from oracle import correlation
from scipy import linalg, special, stats
from scipy.spatial.distance import cdist

MEASUREMENTS = ("gaussian", "student_t")
COUNTS = ("poisson", "negative_binomial", "binomial")


class Rows(NamedTuple):
    """One entry for each value."""

    X: np.ndarray
    time: np.ndarray
    variable: np.ndarray
    row: np.ndarray  # values of one row share their nugget
    y: np.ndarray = None
    effort: np.ndarray = None
    censored: np.ndarray = None


class Tweedie:
    """The few methods of SciPy's distributions that are needed here."""

    LUMPS = 60

    def __init__(self, mean, dispersion, power):
        self.arguments = mean, dispersion, power
        lumps = np.arange(1, self.LUMPS).reshape(-1, *[1] * np.ndim(mean))
        self.number = mean ** (2 - power) / (dispersion * (2 - power))
        self.chances = stats.poisson.pmf(lumps, self.number)
        self.sums = stats.gamma(
            lumps * (2 - power) / (power - 1), scale=dispersion * (power - 1) * mean ** (power - 1)
        )

    def logpdf(self, z):
        return tweedie_log_density(z, *self.arguments, self.LUMPS)

    def cdf(self, z):
        return np.exp(-self.number) + (self.chances * self.sums.cdf(z)).sum(axis=0)

    def sf(self, z):
        return (self.chances * self.sums.sf(z)).sum(axis=0) + stats.poisson.sf(self.LUMPS - 1, self.number)

    def rvs(self, size, random):
        return draw_tweedie(*self.arguments, random)


def distribution(name, eta, effort, dispersion, own):
    if name == "gamma":
        return stats.gamma(own["shape"], scale=effort * np.exp(eta) / own["shape"])
    if name == "tweedie":
        return Tweedie(effort * np.exp(eta), own["dispersion"], own["power"])
    if name == "beta":
        return stats.beta(own["precision"] * special.expit(eta), own["precision"] * special.expit(-eta))
    if name == "poisson":
        return stats.poisson(effort * np.exp(eta))
    if name == "negative_binomial":
        return stats.nbinom(own["size"], own["size"] / (own["size"] + effort * np.exp(eta)))
    if name == "binomial":
        return stats.binom(np.asarray(effort, int), special.expit(eta))
    if name == "student_t":
        return stats.t(own["df"], eta, np.sqrt(dispersion))
    return stats.norm(eta, np.sqrt(dispersion))


def log_probability(name, z, side, eta, effort, dispersion, own):
    law, counts = distribution(name, eta, effort, dispersion, own), name in COUNTS
    if not side.any():
        return law.logpmf(z) if counts else law.logpdf(z)
    below, above = law.cdf(z - counts * (side > 0)), law.sf(z - counts * (side > 0))
    inside, outside = np.where(side < 0, below, above), np.where(side < 0, above, below)
    with np.errstate(divide="ignore"):
        tail = np.where(outside < 0.5, np.log1p(-outside), np.log(inside))
    return np.where(side, tail, law.logpmf(z) if counts else law.logpdf(z))


class Oracle:
    """One Matérn structure, with a constant for each variable.

    `values` are named as in a fit, and `surfaces` is None or holds knots, widths and heights.
    """

    def __init__(self, data, names, values, surfaces=None, log=False, reml=False):
        self.data, self.names, self.values, self.surfaces, self.reml = data, names, values, surfaces, reml
        self.p = p = len(names)
        self.logged = np.array([log and name in MEASUREMENTS for name in names])
        self.z = np.log(data.y, out=data.y.copy(), where=self.logged[data.variable])
        is_gaussian = np.array([name == "gaussian" for name in names])
        self.exact = is_gaussian[data.variable] & (data.censored == 0)
        self.sills, nugget = self.matrix("sills" if p > 1 else "variance"), self.matrix("nugget")
        # Noise that is not normal, or is censored, is as much of the nugget as can be made independent.
        own = np.array(
            [names[a] in MEASUREMENTS and not self.exact[data.variable == a].all() for a in range(p)]
        )
        self.dispersions = np.zeros(p)
        if own.any():
            kept = own | (nugget.diagonal() > 0)
            left = linalg.inv(linalg.inv(nugget[np.ix_(kept, kept)])[np.ix_(own[kept], own[kept])])
            share = linalg.eigvalsh(left, np.diag(left.diagonal()))[0]
            self.dispersions[own] = share * left.diagonal()
        self.nugget = nugget - np.diag(self.dispersions)
        self.F = np.eye(p)[data.variable]
        self.K = self.field(data, data) + self.linked(data, data)
        self.K += np.diag(self.dispersion(data) * self.exact)

    def matrix(self, key):
        if self.p == 1:
            return np.array([[self.values[key]]])
        return np.array(
            [[self.values[f"{key}[{min(a, b)},{max(a, b)}]"] for b in range(self.p)] for a in range(self.p)]
        )

    def own(self, a):
        label = f"[{a}]" if self.p > 1 else ""
        return {
            key: self.values.get(key + label)
            for key in ("size", "df", "shape", "dispersion", "power", "precision")
        }

    def amplitude(self, at, term):
        if self.surfaces is None:
            return np.ones(len(at.X))
        bumps = np.exp(-np.square(cdist(at.X, self.surfaces.knots) / self.surfaces.widths) / 2)
        return np.exp((bumps * self.surfaces.heights[:, term * self.p + at.variable].T).sum(axis=1) / 2)

    def field(self, one, other):
        lags = np.subtract.outer(one.time, other.time) / self.values.get("time_scale", np.inf)
        rho = correlation(
            np.hypot(cdist(one.X, other.X) / self.values["length_scale"], lags), self.values["nu"]
        )
        sills = self.sills[np.ix_(one.variable, other.variable)]
        return np.outer(self.amplitude(one, 0), self.amplitude(other, 0)) * sills * rho

    def linked(self, one, other):
        nugget = self.nugget[np.ix_(one.variable, other.variable)] * np.equal.outer(one.row, other.row)
        return np.outer(self.amplitude(one, 1), self.amplitude(other, 1)) * nugget

    def dispersion(self, at):
        return self.dispersions[at.variable] * self.amplitude(at, 1) ** 2

    def evidence(self, eta):
        """The log probability of each value that is not exact, its slope, its curvature and its weight."""
        data, found = self.data, np.zeros((4, len(eta)))
        for a, name in enumerate(self.names):
            own = (data.variable == a) & ~self.exact
            z, side, dispersion = self.z[own], data.censored[own], self.dispersion(data)[own]
            step = 0.02 * (np.sqrt(dispersion) if name in MEASUREMENTS else 1)
            nodes = eta[own] + np.arange(-3, 4)[:, None] * step
            logs = log_probability(name, z, side, nodes, data.effort[own], dispersion, self.own(a))
            slope = np.array([-1, 9, -45, 0, 45, -9, 1]) @ logs / (60 * step)
            weight = curvature = -np.array([2, -27, 270, -490, 270, -27, 2]) @ logs / (180 * step**2)
            if name == "student_t":  # the weights of its scale mixture
                df = self.own(a)["df"]
                measured = (df + 1) / (df * dispersion + (z - eta[own]) ** 2)
                weight = np.where(side, curvature + 2 * slope**2 / df, measured)
            if name == "beta":  # its expected information
                law = distribution(name, eta[own], 1, 0, self.own(a))
                spread = np.prod(law.args, axis=0) / np.sum(law.args, axis=0)
                weight = np.where(side, curvature, spread**2 * special.polygamma(1, law.args).sum(axis=0))
            found[:, own] = logs[3], slope, curvature, weight
        return found

    def solve(self, coef, start):
        """Newton's steps on η and, unless they are given, on the coefficients."""
        eta, inexact = np.where(self.exact, self.z, start), ~self.exact
        for _ in range(500):
            log, slope, _, weight = self.evidence(eta)
            noise = np.where(self.exact, 0, 1 / np.maximum(weight, 1e-10))
            self.C, working = self.K + np.diag(noise), eta + slope * noise
            factor = linalg.cho_factor(self.C)
            self.information = self.F.T @ linalg.cho_solve(factor, self.F)
            self.coef = coef
            if coef is None:
                self.coef = linalg.solve(self.information, self.F.T @ linalg.cho_solve(factor, working))
            self.alpha = linalg.cho_solve(factor, working - self.F @ self.coef)
            step = working - noise * self.alpha - eta
            if np.abs(step).max() < 1e-10:
                break
            eta = eta + step / max(1, np.abs(step).max())
        self.eta = eta
        value = log.sum() - self.alpha @ (eta - self.F @ self.coef) / 2 - np.log(factor[0].diagonal()).sum()
        value += np.log(noise[inexact]).sum() / 2 - self.exact.sum() * np.log(2 * np.pi) / 2
        return self.completed(value)

    def completed(self, value):
        """With the slopes of any log transform, and with the trend integrated out under REML."""
        value -= self.z[self.logged[self.data.variable] & (self.data.censored == 0)].sum()
        if self.reml:
            value += (self.p * np.log(2 * np.pi) - np.linalg.slogdet(self.information)[1]) / 2
        return value

    def tilted(self, mean, variance):
        """The log integral, the mean and the variance of each cavity times its value's density."""
        data, found = self.data, np.array([0 * mean, mean, variance])
        for a, name in enumerate(self.names):
            own = (data.variable == a) & ~self.exact
            z, side, dispersion = self.z[own], data.censored[own], self.dispersion(data)[own]
            m, v = mean[own], variance[own]
            if name == "gaussian":  # equations 3.58 of Rasmussen and Williams
                root = np.sqrt(v + dispersion)
                u = side * (m - z) / root
                ratio = np.exp(stats.norm.logpdf(u) - stats.norm.logcdf(u))
                found[:, own] = (
                    stats.norm.logcdf(u),
                    m + side * v * ratio / root,
                    v - v**2 * ratio * (u + ratio) / root**2,
                )
                continue
            nodes = np.linspace(-8, 8, 161)[:, None]
            eta = m + np.sqrt(v) * nodes
            logs = log_probability(name, z, side, eta, data.effort[own], dispersion, self.own(a))
            weights = np.exp(logs) * special.softmax(-(nodes**2) / 2)
            total = weights.sum(axis=0)
            centre = (weights * eta).sum(axis=0) / total
            found[:, own] = np.log(total), centre, (weights * (eta - centre) ** 2).sum(axis=0) / total
        return found

    def propagate(self, working, noise):
        """Expectation propagation from these sites, with the coefficients that suit its working values."""
        working, noise = np.where(self.exact, self.z, working), np.where(self.exact, 0, noise)
        inexact = ~self.exact
        for _ in range(200):
            self.C = self.K + np.diag(noise)
            inverse = linalg.inv(self.C)
            self.information = self.F.T @ inverse @ self.F
            self.coef = linalg.solve(self.information, self.F.T @ inverse @ working)
            self.alpha = inverse @ (working - self.F @ self.coef)
            if self.reml:
                inverse -= inverse @ self.F @ linalg.solve(self.information, self.F.T @ inverse)
            spread = 1 / inverse.diagonal()
            mean, variance = working - self.alpha * spread, spread - noise
            log, centre, tilted = self.tilted(mean, variance)
            precision = np.maximum(1 / tilted - 1 / variance, 1e-7)
            new = np.where(
                inexact, [centre + (centre - mean) / variance / precision, 1 / precision], [working, noise]
            )
            if np.abs((centre - working + noise * self.alpha)[inexact]).max() < 1e-7:
                break
            working, noise = new
        value = -(self.alpha @ (working - self.F @ self.coef) + np.linalg.slogdet(2 * np.pi * self.C)[1]) / 2
        return self.completed(
            value + (log - stats.norm.logpdf(working, mean, np.sqrt(spread)))[inexact].sum()
        )

    def krige(self, at, cross, prior):
        """After `solve`. The trend's uncertainty is included."""
        f, solved = np.eye(self.p)[at.variable], linalg.solve(self.C, cross, assume_a="pos")
        unmatched = f - solved.T @ self.F
        variance = prior - (cross * solved).sum(axis=0)
        variance += (unmatched * linalg.solve(self.information, unmatched.T).T).sum(axis=1)
        return f @ self.coef + cross.T @ self.alpha, np.maximum(variance, 0)

    def latent(self, at):
        return self.krige(at, self.field(self.data, at), self.field(at, at).diagonal())

    def exceedance(self, at, threshold):
        """Of a new value; or of one in a row of the data, where `at` has that row's number."""
        cross = self.field(self.data, at) + self.linked(self.data, at)
        mean, variance = self.krige(at, cross, (self.field(at, at) + self.linked(at, at)).diagonal())
        nodes, found = np.linspace(-8, 8, 3201), np.empty(len(mean))
        for i, a in enumerate(at.variable):
            z = np.log(threshold) if self.logged[a] else threshold
            if self.names[a] == "gaussian":
                found[i] = stats.norm.sf(z, mean[i], np.sqrt(variance[i] + self.dispersion(at)[i] + 1e-300))
                continue
            eta = mean[i] + np.sqrt(variance[i]) * nodes
            law = distribution(self.names[a], eta, at.effort[i], self.dispersion(at)[i], self.own(a))
            found[i] = np.average(law.sf(z), weights=stats.norm.pdf(nodes))
        return found
