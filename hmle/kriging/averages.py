"""Averages over regions, each on as many points as its standard deviation asks for."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hmle.covariance.points import Points
from hmle.errors import warn
from hmle.geometry.groups import compact_groups
from hmle.geometry.regions import Box, Region
from hmle.kriging.fitted import Fitted
from hmle.kriging.universal import Targets

QUADRATURE_SHARE = 0.02  # of an average's standard deviation, that the choice of points may move it
# The error of a rule over its difference from the next: 4/3 for a smooth field, and less for a rough one.
_ERROR_PER_DIFFERENCE = 4 / 3
_MOST_POINTS, _MOST_TRANSFORMED = 70_000, 4500  # in one region
_POINTS_AT_ONCE = 500_000
_POINTS_PER_GROUP = 192


class Averages:
    """The regions of one request. `covariates` and `times` have a row for each, and any number of columns."""

    def __init__(
        self, fitted: Fitted, regions: Sequence[Region], covariates: np.ndarray, times: np.ndarray
    ) -> None:
        self._times = times
        self._fitted, self._kriging, self._regions, self._covariates = (
            fitted,
            fitted.kriging,
            regions,
            covariates,
        )
        self._p, self._levels = max(len(fitted.survey.variables), 1), np.zeros(len(regions), int)
        # Equal boxes have equal priors wherever they lie, if the covariance is the same everywhere.
        self._alike = all(isinstance(one, Box) for one in regions) and fitted.is_homogeneous

    def predict(self, std: bool, joint: bool) -> Any:
        """As `GaussianProcess.predict`."""
        fitted, everything = self._fitted, np.arange(len(self._regions))
        settled = all(region.exact for region in self._regions)
        mean, variance = (
            self._gaussian(everything, std and not fitted.transform) if settled else self._refine()
        )
        if joint:
            mean, variance = self._joint(self._targets(everything))
        elif fitted.transform:
            mean, variance = self._transformed()
        if fitted.transform:
            fitted.check_means(mean.ravel())
        spread = variance if joint else fitted.shaped(np.sqrt(variance).ravel())
        return (fitted.shaped(mean.ravel()), spread) if std or joint else fitted.shaped(mean.ravel())

    def _points(self, chosen: np.ndarray, finer: int = 0) -> Points:
        rules = [self._regions[k].rule(self._levels[k] + finer) for k in chosen.tolist()]
        sites, weights = (np.concatenate(parts) for parts in zip(*rules, strict=True))
        starts, frame = np.cumsum([0, *(len(rule.sites) for rule in rules)]), self._kriging.data.frame
        weights /= np.repeat(np.add.reduceat(weights, starts[:-1]), np.diff(starts))
        sites = np.hstack([sites, np.repeat(self._times[chosen], np.diff(starts), axis=0)])
        return Points(frame.points(sites), sites[:, :0], starts, weights)

    def _targets(self, chosen: np.ndarray) -> Targets:
        points = self._points(chosen)
        return self._fitted.targets(points, np.repeat(self._covariates[chosen], points.sizes, axis=0))

    def _batches(self, chosen: np.ndarray) -> Iterator[np.ndarray]:
        """Places among `chosen`, of regions at one level that have few enough points together."""
        for level in np.unique(self._levels[chosen]):
            places = np.flatnonzero(self._levels[chosen] == level)
            size = self._p * len(self._regions[chosen[places[0]]].rule(level).sites)
            yield from np.array_split(places, min(len(places), -(-size * len(places) // _POINTS_AT_ONCE)))

    def _priors(self, points: Points) -> np.ndarray:
        return self._kriging.prior_variances(self._fitted.marked(points)).reshape(-1, self._p)

    def _gaussian(self, chosen: np.ndarray, with_variance: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The averages of the Gaussian field, of shape (regions, variables)."""
        means, variances = np.zeros((2, len(chosen), self._p))
        for places in self._batches(chosen):
            targets, priors = self._targets(chosen[places]), None
            if self._alike and with_variance:
                priors = np.resize(self._priors(self._points(chosen[places[:1]])), len(targets.points))
            mean, variance = self._kriging.predict(targets, with_variance, priors)
            means[places], variances[places] = mean.reshape(-1, self._p), variance.reshape(-1, self._p)
        return means, variances

    def _errors(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The root mean square error of each region's rule under the model, and the size of the next rule."""
        errors, sizes = np.zeros((len(chosen), self._p)), np.zeros(len(chosen), int)
        for places in self._batches(chosen):
            some = chosen[places[:1] if self._alike else places]
            coarse, fine = self._points(some), self._points(some, 1)
            errors[places] = _ERROR_PER_DIFFERENCE * np.sqrt(np.maximum(self._priors(coarse.less(fine)), 0))
            sizes[places] = fine.sizes
        return errors, sizes

    def _refine(self) -> tuple[np.ndarray, np.ndarray]:
        """Raise each region's level until its rule is good enough."""
        most = _MOST_TRANSFORMED if self._fitted.transform else _MOST_POINTS
        means, variances = self._gaussian(np.arange(len(self._regions)))
        shares, raised = np.zeros(len(means)), np.zeros(len(means), bool)
        unsure = np.flatnonzero([not region.exact for region in self._regions])
        floor = 1e-12 * self._kriging.solution.cov.variance  # of rounding
        while unsure.size:
            errors, sizes = self._errors(unsure)
            shares[unsure] = (errors / np.sqrt(np.maximum(variances[unsure], floor * 1e3) + 1e-300)).max(
                axis=1
            )
            coarse = unsure[(shares[unsure] > QUADRATURE_SHARE) & (sizes <= most)]
            self._levels[coarse] += 1
            raised[coarse], unsure = True, coarse
            # Rules are cheaper to judge than to krige, so levels settle before their variances are renewed.
            if not unsure.size and raised.any():
                unsure = np.flatnonzero(raised)
                (means[unsure], variances[unsure]), raised[:] = self._gaussian(unsure), False
        if (rough := shares > 2.5 * QUADRATURE_SHARE).any():
            warn(
                f"{rough.sum():,} regions are too large for the points that an average may have, so their "
                f"means and standard deviations may be off by {shares.max():.0%} of the latter. Split them."
            )
        return means, variances

    def _joint(self, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
        transform, points = self._fitted.transform, targets.points
        if transform is None:
            return self._kriging.predict(targets, False)[0], self._kriging.joint(targets)
        single = Targets(points.singly(), targets.basis)
        mean, joint = transform.joint_moments(
            self._kriging.predict(single, False)[0], self._kriging.joint(single)
        )
        return points.summed(mean), points.summed(points.summed(joint).T)

    def _transformed(self) -> tuple[np.ndarray, np.ndarray]:
        """The average of the values needs the joint distribution of each region's points."""
        transform, everything = self._fitted.transform, np.arange(len(self._regions))
        assert transform
        moments = np.zeros((2, len(everything), self._p))
        for places in self._batches(everything):
            points, basis = self._targets(places)
            found, (starts, weights) = np.zeros((2, len(points))), points.runs
            groups = compact_groups(points.centres(), max(1, int(_POINTS_PER_GROUP / points.sizes.mean())))
            rows = [points.rows(group) for group in groups]
            for group, (mean, joint) in zip(
                groups, self._kriging.local_joints(Targets(points.singly(), basis), rows), strict=True
            ):
                for item, end in zip(group, np.cumsum(points.sizes[group]), strict=True):
                    own, shares = (
                        slice(end - points.sizes[item], end),
                        weights[starts[item] : starts[item + 1]],
                    )
                    centre, matrix = transform.joint_moments(mean[own], joint[own, own])
                    found[:, item] = shares @ centre, max(shares @ matrix @ shares, 0)
            moments[:, places] = found.reshape(2, -1, self._p)
        return moments[0], moments[1]
