"""Averages over regions, each on as many points as its standard deviation asks for."""

from collections.abc import Iterator, Sequence

import numpy as np

from hmle.covariance.points import Points
from hmle.errors import warn
from hmle.geometry.groups import compact_groups
from hmle.geometry.regions import Box, Region
from hmle.kriging.posterior import Layout, Posterior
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
        self, posterior: Posterior, regions: Sequence[Region], covariates: np.ndarray, times: np.ndarray
    ) -> None:
        self._posterior = posterior
        self._kriging = posterior.kriging
        self._regions = regions
        self._covariates = covariates
        self._times = times
        self._p = len(posterior.data.models)
        self._levels = np.zeros(len(regions), int)
        self._everything = np.arange(len(regions))
        self._is_linear = posterior.responses.is_linear
        self._is_settled = all(region.exact for region in regions)
        # Equal boxes have equal priors wherever they lie, if the covariance is the same everywhere.
        self._alike = all(isinstance(one, Box) for one in regions) and posterior.is_homogeneous

    def mean(self) -> np.ndarray:
        if not (self._is_linear and self._is_settled):
            return self.mean_and_std()[0]
        means = np.zeros((len(self._regions), self._p))
        for places in self._batches(self._everything):
            means[places] = self._kriging.means(self._layout(places).targets).reshape(-1, self._p)
        return self._checked(means)

    def mean_and_std(self) -> tuple[np.ndarray, np.ndarray]:
        if self._is_linear:
            mean, variance = self._refine()
        else:
            self._settle()
            mean, variance = self._transformed()
        return self._checked(mean), self._posterior.shaped(np.sqrt(variance).ravel())

    def mean_and_covariance(self) -> tuple[np.ndarray, np.ndarray]:
        self._settle()
        mean, joint = self._joint(self._layout(self._everything))
        return self._checked(mean), joint

    def _settle(self) -> None:
        if not self._is_settled:
            self._refine()

    def _checked(self, means: np.ndarray) -> np.ndarray:
        self._posterior.responses.check_means(means.ravel(), np.arange(means.size) % self._p)
        return self._posterior.shaped(means.ravel())

    def _points(self, chosen: np.ndarray, finer: int = 0) -> Points:
        rules = [self._regions[k].rule(self._levels[k] + finer) for k in chosen.tolist()]
        sites, weights = (np.concatenate(parts) for parts in zip(*rules, strict=True))
        starts, frame = np.cumsum([0, *(len(rule.sites) for rule in rules)]), self._kriging.data.frame
        weights /= np.repeat(np.add.reduceat(weights, starts[:-1]), np.diff(starts))
        sites = np.hstack([sites, np.repeat(self._times[chosen], np.diff(starts), axis=0)])
        return Points(frame.points(sites), sites[:, :0], starts, weights)

    def _layout(self, chosen: np.ndarray, points: Points | None = None) -> Layout:
        """Of some regions, on their own rules or on other points."""
        points = self._points(chosen) if points is None else points
        return self._posterior.lay_out(points, np.repeat(self._covariates[chosen], points.sizes, axis=0))

    def _batches(self, chosen: np.ndarray) -> Iterator[np.ndarray]:
        """Places among `chosen`, of regions at one level that have few enough points together."""
        for level in np.unique(self._levels[chosen]):
            places = np.flatnonzero(self._levels[chosen] == level)
            size = self._p * len(self._regions[chosen[places[0]]].rule(level).sites)
            yield from np.array_split(places, min(len(places), -(-size * len(places) // _POINTS_AT_ONCE)))

    def _priors(self, chosen: np.ndarray, points: Points | None = None) -> np.ndarray:
        return self._kriging.prior_variances(self._layout(chosen, points).targets.points).reshape(-1, self._p)

    def _gaussian(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The averages of the Gaussian field, of shape (regions, variables)."""
        means, variances = np.zeros((2, len(chosen), self._p))
        for places in self._batches(chosen):
            targets, priors = self._layout(chosen[places]).targets, None
            if self._alike:
                priors = np.resize(self._priors(chosen[places[:1]]), len(targets.points))
            mean, variance = self._kriging.predict(targets, priors)
            means[places] = mean.reshape(-1, self._p)
            variances[places] = variance.reshape(-1, self._p)
        return means, variances

    def _errors(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The root mean square error of each region's rule under the model, and the size of the next rule."""
        errors, sizes = np.zeros((len(chosen), self._p)), np.zeros(len(chosen), int)
        for places in self._batches(chosen):
            some = chosen[places[:1] if self._alike else places]
            coarse, fine = self._points(some), self._points(some, 1)
            differences = self._priors(some, coarse.less(fine))
            errors[places] = _ERROR_PER_DIFFERENCE * np.sqrt(np.maximum(differences, 0))
            sizes[places] = fine.sizes
        return errors, sizes

    def _refine(self) -> tuple[np.ndarray, np.ndarray]:
        """Raise each region's level until its rule is good enough."""
        most = _MOST_POINTS if self._is_linear else _MOST_TRANSFORMED
        means, variances = self._gaussian(self._everything)
        shares, raised = np.zeros(len(means)), np.zeros(len(means), bool)
        unsure = np.flatnonzero([not region.exact for region in self._regions])
        floor = 1e-12 * self._posterior.covariance.variance  # of rounding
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

    def _joint(self, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        points, basis = layout.targets
        if self._is_linear:
            return self._kriging.means(layout.targets), self._kriging.joint(layout.targets)
        single = Targets(points.singly(), basis)
        signal = self._posterior.responses.signal(layout.circumstances)
        mean, joint = signal.joint_moments(self._kriging.means(single), self._kriging.joint(single))
        return points.summed(mean), points.summed(points.summed(joint).T)

    def _transformed(self) -> tuple[np.ndarray, np.ndarray]:
        """The average of the values needs the joint distribution of each region's points."""
        moments = np.zeros((2, len(self._regions), self._p))
        for places in self._batches(self._everything):
            moments[:, places] = self._item_moments(self._layout(places)).reshape(2, -1, self._p)
        return moments[0], moments[1]

    def _item_moments(self, layout: Layout) -> np.ndarray:
        points, basis = layout.targets
        starts, weights = points.runs
        groups = compact_groups(points.centres(), max(1, int(_POINTS_PER_GROUP / points.sizes.mean())))
        joints = self._kriging.local_joints(Targets(points.singly(), basis), list(map(points.rows, groups)))
        found = np.zeros((2, len(points)))
        for group, (mean, joint) in zip(groups, joints, strict=True):
            for item, end in zip(group, np.cumsum(points.sizes[group]), strict=True):
                in_group = slice(end - points.sizes[item], end)
                own = slice(starts[item], starts[item + 1])
                signal = self._posterior.responses.signal(layout.circumstances.of(own))
                centre, matrix = signal.joint_moments(mean[in_group], joint[in_group, in_group])
                found[:, item] = weights[own] @ centre, max(weights[own] @ matrix @ weights[own], 0)
        return found
