"""The data of a model, in the form that likelihoods and kriging use."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hmle.covariance import embed
from hmle.inference.frame import Frame
from hmle.models.transforms import Transform
from hmle.models.trend import Trend


class Sample(NamedTuple):
    """Checked input, in the user's order."""

    sites: np.ndarray
    values: np.ndarray
    covariates: np.ndarray
    noise: np.ndarray | None
    terms: Sequence[str]  # a name for each column of covariates


class Observations:
    """A survey sorted by position, so that no result depends on the order of its rows."""

    def __init__(
        self, survey: Sample, *, metric: str, radius: float, trend: str, intercept: bool, rotated: bool
    ) -> None:
        embedded = embed(survey.sites, metric, radius)
        known = np.zeros(len(embedded)) if survey.noise is None else survey.noise
        self.order = np.lexsort([known, *survey.covariates.T, survey.values, *embedded.T[::-1]])
        self.frame = Frame(embedded[self.order], metric, radius, rotated)
        self.points = self.frame.points(survey.sites[self.order])
        self.values = survey.values[self.order]
        self.noise = known[self.order]
        self.n = len(self.values)
        variables = self._variables(self.points, survey.covariates[self.order])
        axes = ["east", "north"] if self.frame.regional else list("xyz"[: self.points.shape[1]])
        globe = metric == "sphere" and not self.frame.regional
        self.trend = Trend(trend, variables, axes, survey.terms, intercept, globe)
        self.basis = self.trend.matrix(variables)
        self.trend.check(self.basis)

    def _variables(self, points: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        return np.hstack([self.frame.trend_coordinates(points), covariates])

    def basis_at(self, points: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """The trend matrix at new points."""
        return self.trend.matrix(self._variables(points, covariates))

    def unsorted(self, values: np.ndarray) -> np.ndarray:
        """Values of the sorted rows, in the user's order."""
        return values[np.argsort(self.order)]

    def gaussian(self, transform: Transform | None) -> tuple[np.ndarray, np.ndarray]:
        """The values on the Gaussian scale, and the log slope of the transform at each."""
        if transform is None:
            return self.values, np.zeros(self.n)
        z = transform.inverse(self.values)
        return z, transform.log_slope(z)

    def detrend(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Ordinary least-squares coefficients and residuals. Whitening these loses no digits to the mean."""
        coef = self._pseudo_inverse @ z
        return coef, z - self.basis @ coef

    @cached_property
    def _pseudo_inverse(self) -> np.ndarray:
        return np.linalg.pinv(self.basis)

    @cached_property
    def site_numbers(self) -> np.ndarray:
        """A number for each row, shared only by rows at the same place."""
        return np.cumsum(np.append(False, np.diff(self.points, axis=0).any(axis=1)))

    @cached_property
    def gaps(self) -> np.ndarray:
        """The distance from each distinct site to the nearest other one."""
        distinct = self.points[np.diff(self.site_numbers, prepend=-1) > 0]
        return KDTree(distinct, balanced_tree=False).query(distinct, [2])[0][:, 0]

    @cached_property
    def extent(self) -> float:
        """The diagonal of the points' bounding box."""
        return float(np.linalg.norm(np.ptp(self.points, axis=0)))

    def repeated_rows(self) -> tuple[int, int] | None:
        """Two of the user's rows at one site, both without known noise, if there are any."""
        exact = np.flatnonzero(self.noise == 0)
        twins = np.flatnonzero(np.diff(self.site_numbers[exact]) == 0)
        if twins.size == 0:
            return None
        first, second = sorted(self.order[exact[twins[0] : twins[0] + 2]])
        return int(first), int(second)
