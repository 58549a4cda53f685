"""Weighted sums of a curve of the field: the averages and totals of rates, and of transformed values.

By Mehler's expansion, the covariance of two points' curves is a power series in the correlation of their η. A
sum's first term is the variance of a sum of η itself, which is exact at any size. The further terms need
every pair of points, so a very large sum takes those from a sample.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import ndtri

from hmle.geometry.groups import compact_groups
from hmle.kriging.posterior import Layout
from hmle.kriging.predictive import Predictive, correlations
from hmle.kriging.responses import Circumstances
from hmle.kriging.universal import Kriging, Targets
from hmle.runtime.threads import spans

_MOST_PAIRED = 2000  # points of one sum; a sample of so many gives its standard deviation to about 1%
_POINTS_PER_GROUP = 192
_POINTS_AT_ONCE = 20_000  # each with its nodes of quadrature
_LINEAR_SHARE = 0.1  # of a point's first term, in its chance; the sample also gives the sum's shape
_NEGLIGIBLE = 1e-9  # of the points' own variances, in the terms that are left
_DRAWS = 2000  # with their main direction spread evenly, they give a quantile to 3% of a standard deviation


class Pointwise(NamedTuple):
    """What a large sum takes from all its points."""

    mean: float
    first_term: float
    own_terms: float  # the further terms of each point with itself
    pairs: float  # the further terms between points if all were fully correlated, over those of the sample


class Paired(NamedTuple):
    """The points of one sum, or a sample of them, with their joint distribution."""

    item: int
    weights: np.ndarray
    mean: np.ndarray
    joint: np.ndarray
    curve: Predictive


class Sums:
    """For the items of a layout. `curve_for` gives what is summed at some of its points."""

    def __init__(
        self, kriging: Kriging, layout: Layout, curve_for: Callable[[Circumstances], Predictive]
    ) -> None:
        self._kriging = kriging
        self._layout = layout
        self._curve_for = curve_for
        self._points, self._basis = layout.targets
        self._weights = self._points.runs[1].copy()  # of a sampled point, over its chance
        self._rows = [np.arange(*ends) for ends in pairwise(self._points.runs[0].tolist())]
        self._whole: dict[int, Pointwise] = {}
        if (large := np.flatnonzero(self._points.sizes > _MOST_PAIRED)).size:
            self._sample(large)

    def moments(self) -> np.ndarray:
        """The mean of each sum, above its variance."""
        found = np.zeros((2, len(self._points)))
        for paired in self._joints():
            found[:, paired.item] = self._corrected(paired.item, *_moments(paired))
        return found

    def summary(self, levels: np.ndarray) -> np.ndarray:
        """The mean, the variance and these quantiles.

        A sample's own quantiles are moved to the true moments.
        """
        found = np.zeros((2 + len(levels), len(self._points)))
        for paired in self._joints():
            own_mean, *terms = _moments(paired)
            mean, variance = self._corrected(paired.item, own_mean, *terms)
            stretch = np.sqrt(variance / max(sum(terms), 1e-300))
            found[:, paired.item] = (
                mean,
                variance,
                *(mean + stretch * (_quantiles(paired, levels) - own_mean)),
            )
        return found

    def _corrected(
        self, item: int, mean: float, first: float, own: float, between: float
    ) -> tuple[float, float]:
        if whole := self._whole.get(item):
            mean, first, own, between = whole.mean, whole.first_term, whole.own_terms, between * whole.pairs
        return mean, max(first + own + between, 0.0)

    def _curve(self, rows: np.ndarray) -> Predictive:
        return self._curve_for(self._layout.circumstances.of(rows))

    def _joints(self) -> Iterator[Paired]:
        sizes = np.array([len(rows) for rows in self._rows])
        groups = compact_groups(self._points.centres(), max(1, int(_POINTS_PER_GROUP / sizes.mean())))
        rows = np.concatenate([self._rows[item] for group in groups for item in group])
        places = np.split(np.arange(len(rows)), np.cumsum([sizes[group].sum() for group in groups])[:-1])
        joints = self._kriging.local_joints(Targets(self._points.singly()[rows], self._basis[rows]), places)
        for group, (mean, joint) in zip(groups, joints, strict=True):
            for item, end in zip(group.tolist(), np.cumsum(sizes[group]).tolist(), strict=True):
                own, part = self._rows[item], slice(end - sizes[item], end)
                yield Paired(item, self._weights[own], mean[part], joint[part, part], self._curve(own))

    def _sample(self, large: np.ndarray) -> None:
        """Each point is taken by its own chance, in proportion to what it adds to the further terms."""
        points, rows = self._points[large], self._points.rows(large)
        mean, variance = self._kriging.predict(Targets(points.singly(), self._basis[rows]))
        std, terms = np.sqrt(variance), np.empty((3, len(rows)))
        for part in spans(len(rows), _POINTS_AT_ONCE):
            series = self._curve(rows[part]).hermite_terms(mean[part], std[part]) * self._weights[rows[part]]
            terms[:, part] = series[0], series[1], np.linalg.norm(series[2:], axis=0)
        slopes = np.divide(terms[1], std, out=np.zeros(len(std)), where=std > 0)
        first_terms = self._kriging.predict(Targets(replace(points, weights=slopes), self._basis[rows]))[1]
        by_item = np.split(terms, points.runs[0][1:-1], axis=1)
        for item, first, (means, linear, further) in zip(large.tolist(), first_terms, by_item, strict=True):
            chances = _chances(np.hypot(further, _LINEAR_SHARE * linear))
            taken = np.random.default_rng(0).random(len(chances)) < chances
            self._rows[item] = self._rows[item][taken]
            self._weights[self._rows[item]] /= chances[taken]
            pairs = _pair_sum(further) / max(_pair_sum(further[taken] / chances[taken]), 1e-300)
            self._whole[item] = Pointwise(means.sum(), first, further @ further, pairs)


def _chances(sizes: np.ndarray) -> np.ndarray:
    """In proportion to the sizes, as far as a chance can be."""
    sizes = sizes + 1e-300
    return np.minimum(_MOST_PAIRED * sizes / sizes.sum(), 1)


def _pair_sum(sizes: np.ndarray) -> float:
    return float(sizes.sum() ** 2 - sizes @ sizes)


def _moments(paired: Paired) -> tuple[float, float, float, float]:
    """The mean; the first term of the variance; and the further ones, of each point and between points."""
    std, correlation = correlations(paired.joint)
    mean, linear, *further = paired.curve.hermite_terms(paired.mean, std) * paired.weights
    first, sizes = linear @ correlation @ linear, np.square(further).sum(axis=1)
    np.fill_diagonal(correlation, 0)
    power, between = correlation.copy(), 0.0
    for term, left in zip(further, np.cumsum(sizes[::-1])[::-1], strict=True):
        if left <= _NEGLIGIBLE * (linear @ linear):
            break
        power *= correlation
        between += term @ power @ term
    return float(mean.sum()), float(first), float(sizes.sum()), float(between)


def _quantiles(paired: Paired, levels: np.ndarray) -> np.ndarray:
    std, correlation = correlations(paired.joint)
    lower, order, rank, _ = lapack.dpstrf(correlation, tol=_NEGLIGIBLE, lower=True)
    root = np.tril(lower)[np.argsort(order), :rank]
    main = (paired.curve.hermite_terms(paired.mean, std)[1] * paired.weights) @ root
    main /= np.linalg.norm(main) + 1e-300
    white = np.random.default_rng(0).standard_normal((_DRAWS, rank))
    white += np.outer(ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS) - white @ main, main)
    sums = paired.curve.mean_given(paired.mean + std * (white @ root.T)) @ paired.weights
    return np.quantile(sums, levels, method="hazen")
