"""Averages over regions, each on as many points as its standard deviation asks for."""

from collections.abc import Callable, Sequence

import numpy as np

from hmle.covariance.points import Points
from hmle.errors import warn
from hmle.geometry.regions import Box, Region
from hmle.kriging.posterior import Layout, Posterior
from hmle.kriging.predictive import Predictive
from hmle.kriging.region_rules import Cells, Covariates, RegionRules
from hmle.kriging.responses import Circumstances
from hmle.kriging.sums import Sums
from hmle.kriging.universal import Targets

QUADRATURE_SHARE = 0.02  # of an average's standard deviation, that the choice of points may move it
_ROUGH = 2.5 * QUADRATURE_SHARE
# The error of a rule over its difference from the next: 4/3 for a smooth field, and less for a rough one.
_ERROR_PER_DIFFERENCE = 4 / 3
_FEW_POINTS = 80  # of a rule that the prior judges for less than it takes to krige the next
_MOST_POINTS = 20_000  # of a rule that is still refined, to four times as many
_FIRST_MAPPED_LEVEL = 1  # fewer points could miss a raster's hills and valleys alike
_UNCOVERED = 0.01  # of a region, that may lack a covariate without a word
_ROUNDING = 1e-9  # of the field's variance


class Averages:
    """The regions of one request.

    `times` has a row for each, and any number of columns. `curve_for` gives what is averaged at some points.
    """

    def __init__(
        self,
        posterior: Posterior,
        regions: Sequence[Region],
        covariates: Covariates,
        times: np.ndarray,
        curve_for: Callable[[Circumstances], Predictive],
    ) -> None:
        self._posterior = posterior
        self._kriging = posterior.kriging
        self._p = len(posterior.data.models)
        self._rules = RegionRules(posterior.data.frame, regions, times, self._p)
        self._covariates = covariates
        self._curve_for = curve_for
        self._everything = np.arange(len(regions))
        self._inexact = np.flatnonzero([not region.exact for region in regions])
        self._levels = np.zeros(len(regions), int)
        self._levels[self._inexact] = _FIRST_MAPPED_LEVEL * covariates.is_mapped
        self._sizes = np.zeros(len(regions), int)
        self._uncovered = np.zeros(len(regions))
        self._is_linear = posterior.responses.is_linear
        # Equal boxes have equal priors wherever they lie, if the covariance is the same everywhere.
        self._alike = posterior.is_homogeneous and all(
            isinstance(one, Box) and one.is_plain for one in regions
        )

    def mean(self) -> np.ndarray:
        if self._inexact.size or not self._is_linear:
            return self.mean_and_std()[0]
        means = np.zeros((len(self._everything), self._p))
        for places in self._rules.batches(self._everything, self._levels):
            means[places] = self._kriging.means(self._layout(places).targets).reshape(-1, self._p)
        return self._checked(means)

    def mean_and_std(self) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self._refine()
        return self._checked(mean), self._posterior.shaped(np.sqrt(variance).ravel())

    def mean_and_covariance(self) -> tuple[np.ndarray, np.ndarray]:
        layout = self._laid_out(self.settled_cells())
        points, basis = layout.targets
        if self._is_linear:
            return self._checked(self._kriging.means(layout.targets)), self._kriging.joint(layout.targets)
        single = Targets(points.singly(), basis)
        curve = self._curve_for(layout.circumstances)
        mean, joint = curve.joint_moments(self._kriging.means(single), self._kriging.joint(single))
        return self._checked(points.summed(mean)), points.summed(points.summed(joint).T)

    def settled_cells(self) -> Cells:
        """All the regions, each on enough points."""
        if self._inexact.size:
            self._refine()
        return self._cells(self._everything)

    def _checked(self, means: np.ndarray) -> np.ndarray:
        self._posterior.responses.check_means(means.ravel(), np.arange(means.size) % self._p)
        return self._posterior.shaped(means.ravel())

    def _cells(self, chosen: np.ndarray) -> Cells:
        cells = self._rules.cells(chosen, self._levels[chosen], self._covariates)
        self._sizes[chosen] = cells.points.sizes
        self._uncovered[chosen] = cells.uncovered
        return cells

    def _laid_out(self, cells: Cells) -> Layout:
        return self._posterior.lay_out(cells.points, cells.covariates)

    def _layout(self, chosen: np.ndarray) -> Layout:
        return self._laid_out(self._cells(chosen))

    def _priors(self, points: Points) -> np.ndarray:
        return self._kriging.prior_variances(self._posterior.marked(points))

    def _moments(self, chosen: np.ndarray) -> np.ndarray:
        """The means above the variances, each of shape (regions, variables)."""
        found = np.zeros((2, len(chosen), self._p))
        for places in self._rules.batches(chosen, self._levels[chosen]):
            cells = self._cells(chosen[places])
            layout = self._laid_out(cells)
            if not self._is_linear:
                moments = Sums(self._kriging, layout, self._curve_for).moments()
            elif self._alike and not cells.uncovered.any():
                priors = np.resize(self._priors(cells.points[:1]), len(layout.targets.points))
                moments = np.array(self._kriging.predict(layout.targets, priors))
            else:
                moments = np.array(self._kriging.predict(layout.targets))
            found[:, places] = moments.reshape(2, -1, self._p)
        return found

    def _refine(self) -> np.ndarray:
        """`_moments`, with each region's level raised until one more hardly changes them."""
        moments, shares = self._moments(self._everything), np.zeros(len(self._everything))
        # A raster's cells fall on the points by chance, so one small change may be luck.
        wanted, passes = 1 + self._covariates.is_mapped, np.zeros(len(shares), int)
        unsure = self._inexact
        while (unsure := unsure[~self._is_fine_anyway(unsure, moments[1, unsure])]).size:
            self._levels[unsure] += 1
            before, moments[:, unsure] = moments[:, unsure], self._moments(unsure)
            changes = np.maximum(
                np.abs(moments[0, unsure] - before[0]),
                np.abs(np.sqrt(moments[1, unsure]) - np.sqrt(before[1])),
            )
            shares[unsure] = self._shares(changes, moments[1, unsure])
            passes[unsure] = np.where(shares[unsure] <= QUADRATURE_SHARE, passes[unsure] + 1, 0)
            unsure = unsure[(passes[unsure] < wanted) & (self._sizes[unsure] <= _MOST_POINTS)]
        self._warn(shares[self._sizes > _MOST_POINTS])
        return moments

    def _shares(self, errors: np.ndarray, variances: np.ndarray) -> np.ndarray:
        floor = _ROUNDING * self._posterior.covariance.variance * self._is_linear
        return (errors / np.sqrt(np.maximum(variances, floor) + 1e-300)).max(axis=1)

    def _is_fine_anyway(self, chosen: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Whether the field's prior alone shows that a small rule is good enough."""
        shares = np.full(len(chosen), np.inf)
        design = self._posterior.data.design
        if not self._is_linear or self._covariates.is_mapped or (design and design.formula.fields):
            return shares <= QUADRATURE_SHARE
        small = np.flatnonzero(self._sizes[chosen] <= _FEW_POINTS)
        for places in self._rules.batches(chosen[small], self._levels[chosen[small]]):
            some = chosen[small[places[:1] if self._alike else places]]
            coarse, fine = (self._rules.cells(some, self._levels[some] + k, self._covariates) for k in (0, 1))
            differences = self._priors(coarse.points.less(fine.points)).reshape(-1, self._p)
            errors = _ERROR_PER_DIFFERENCE * np.sqrt(np.maximum(differences, 0))
            shares[small[places]] = self._shares(errors, variances[small[places]])
        return shares <= QUADRATURE_SHARE

    def _warn(self, shares: np.ndarray) -> None:
        if (rough := shares > _ROUGH).any():
            warn(
                f"{rough.sum():,} regions are too large for the points that an average may have, so their "
                f"means and standard deviations may be off by {shares.max():.0%} of the latter. Split them."
            )
        if (bare := self._uncovered > _UNCOVERED).any():
            warn(
                f"In {bare.sum():,} regions, up to {self._uncovered.max():.0%} of the area has no value in a "
                "covariate's raster, or a class that the fit never saw. That part is left out."
            )
