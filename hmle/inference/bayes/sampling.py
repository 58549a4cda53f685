"""Adaptive importance sampling of a cheap density on a box."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, logsumexp, ndtri, softmax
from scipy.stats import qmc

from hmle.errors import InputError

_FREEDOM = 4  # of Student's t, whose χ² is then the log of two uniform numbers
_LEAST_SHARE = 0.1  # of a sample, that an adaptation rests on
_NARROWER = 0.9  # than a part's spread, which the t's own tails widen
_SPANNING = 0.15  # the share of the part that spans the others
_MOST_PARTS, _POINTS_PER_PART = 8, 20  # the latter are effective ones, for each coordinate
_FITTED, _EM_STEPS = 1024, 6  # a rough fit serves, as the weights correct it
_FLATTER = 0.65  # a power of the density; it costs a quarter of the effective sample, all from the bulk
_WIDENING_POINTS = 4096  # enough to find a tail that holds a hundredth of the weight
_OFF_LIMIT = 1e-9  # of the box
_IMPOSSIBLE = -1e300  # a log density

Box = tuple[np.ndarray, np.ndarray]


class Weighted(NamedTuple):
    points: np.ndarray
    weights: np.ndarray  # they add up to 1

    @property
    def effective(self) -> float:
        """Kish's number of independent draws that would do as well."""
        return float(1 / np.square(self.weights).sum())

    def choose(self, count: int, order: np.ndarray | None = None) -> np.ndarray:
        """The places of so many equally weighted draws, spread evenly along an order."""
        order = np.arange(len(self.weights)) if order is None else order
        ends = np.cumsum(self.weights[order])
        return order[np.searchsorted(ends, ends[-1] * (np.arange(count) + 0.5) / count)]


class Mixture(NamedTuple):
    """Of Student's t distributions. The first spans the others, so that no weight is unbounded."""

    shares: np.ndarray
    centres: np.ndarray
    roots: np.ndarray  # of their scale matrices

    def log_parts(self, x: np.ndarray) -> np.ndarray:
        """Of the density, up to a constant: a row for each part."""
        white = (x - self.centres[:, None]) @ np.linalg.inv(self.roots).swapaxes(1, 2)
        heights = np.log(self.shares) - np.log(self.roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        squares = np.einsum("kij,kij->ki", white, white)
        return heights[:, None] - (_FREEDOM + x.shape[1]) / 2 * np.log1p(squares / _FREEDOM)

    def draws(self, uniform: np.ndarray) -> np.ndarray:
        """From three more uniform numbers each than there are coordinates."""
        parts = np.searchsorted(np.cumsum(self.shares[:-1]), uniform[:, 0])
        chi_squares = -2 * np.log(uniform[:, 1:3]).sum(axis=1, keepdims=True)
        white = ndtri(uniform[:, 3:]) / np.sqrt(chi_squares / _FREEDOM)
        for part, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True)):
            white[parts == part] = centre + white[parts == part] @ root.T
        return white


def _fitted_mixture(sample: Weighted) -> Mixture:
    """By expectation and maximisation, from slices along the first coordinate."""
    x = sample.points[sample.choose(_FITTED, np.argsort(sample.points[:, 0]))]
    d, whole = x.shape[1], np.atleast_2d(np.cov(sample.points.T, aweights=sample.weights))
    count = int(np.clip(sample.effective / (_POINTS_PER_PART * d), 1, _MOST_PARTS))
    members = np.eye(count)[:, np.arange(len(x)) * count // len(x)]
    for _ in range(_EM_STEPS):
        sizes = members.sum(axis=1) + 1
        centres = (members @ x + x.mean(axis=0)) / sizes[:, None]
        steps = x - centres[:, None]
        scatters = (steps * members[..., None]).swapaxes(1, 2) @ steps + d * whole
        parts = Mixture(
            sizes / sizes.sum(), centres, np.linalg.cholesky(scatters / (sizes + d)[:, None, None])
        )
        members = softmax(parts.log_parts(x), axis=0)
    return Mixture(
        np.append(_SPANNING, (1 - _SPANNING) * parts.shares),
        np.vstack([x.mean(axis=0), centres]),
        np.concatenate([[np.linalg.cholesky(whole)], _NARROWER * parts.roots]),
    )


class ImportanceSampler:
    """Its proposal is a mixture in the logits of the box, and starts from a normal distribution."""

    def __init__(self, box: Box, centre: np.ndarray, covariance: np.ndarray) -> None:
        self._low, self._widths = box[0], box[1] - box[0]
        self._random = np.random.default_rng(0)
        first = self._random.multivariate_normal(centre, covariance, _FITTED, check_valid="ignore")
        reflected = 1 - np.abs(1 - np.abs((first - self._low) / self._widths) % 2)
        logits = logit(np.clip(reflected, _OFF_LIMIT, 1 - _OFF_LIMIT))
        self._proposal = _fitted_mixture(Weighted(logits, np.full(_FITTED, 1 / _FITTED)))

    def log_slopes(self, points: np.ndarray) -> np.ndarray:
        """They make a density one of the logits."""
        shares = (points - self._low) / self._widths
        return np.log(shares * (1 - shares)).sum(axis=1)

    def widen(self, log_density: Callable[[np.ndarray], np.ndarray]) -> None:
        """Follow a flatter density, so that the tails, where the limits lie, get more than their share."""

        def flatter(points: np.ndarray) -> np.ndarray:
            slopes = self.log_slopes(points)
            return _FLATTER * (log_density(points) + slopes) - slopes

        self.draw(flatter, _WIDENING_POINTS)

    def draw(self, log_density: Callable[[np.ndarray], np.ndarray], count: int) -> Weighted:
        """About so many points of a scrambled Sobol sequence. The next proposal follows them."""
        sequence = qmc.Sobol(len(self._low) + 3, seed=self._random).random_base2(int(np.ceil(np.log2(count))))
        logits = self._proposal.draws(np.clip(sequence, _OFF_LIMIT, 1 - _OFF_LIMIT))
        logits = logits[np.abs(logits).max(axis=1) < -logit(_OFF_LIMIT)]
        points = self._low + self._widths * expit(logits)
        with np.errstate(all="ignore"):
            logs = (
                log_density(points)
                + self.log_slopes(points)
                - logsumexp(self._proposal.log_parts(logits), axis=0)
            )
        logs[~np.isfinite(logs)] = -np.inf
        if np.count_nonzero(logs > _IMPOSSIBLE) <= _LEAST_SHARE * len(logs):
            raise InputError("the priors rule out all that the data allow; are they in the data's units?")
        self._proposal = _fitted_mixture(tempered(logits, logs, _LEAST_SHARE))
        return Weighted(points, softmax(logs))


def tempered(points: np.ndarray, logs: np.ndarray, share: float) -> Weighted:
    """With weights so much more even than their logs say, that this share of the possible points count."""
    least = share * np.count_nonzero(logs > _IMPOSSIBLE)
    while (sample := Weighted(points, softmax(logs))).effective < least:
        logs = 0.7 * logs
    return sample
