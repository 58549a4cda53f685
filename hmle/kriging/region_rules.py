"""The points that stand for some regions, each with its weight and its covariates."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hmle.covariance.points import Points
from hmle.errors import InputError
from hmle.geometry.regions import Region
from hmle.inference.frame import Frame

_POINTS_AT_ONCE = 500_000


class Covariates(ABC):
    """Those of any points of some regions."""

    is_mapped = False  # whether they change within a region as a raster does, so that more points tell more

    @abstractmethod
    def at(self, regions: np.ndarray, sizes: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """For so many sites of each of these regions in turn. A site that has none gets NaN."""


class RowsByRegion(Covariates):
    def __init__(self, rows: np.ndarray) -> None:
        self._rows = rows

    def at(self, regions: np.ndarray, sizes: np.ndarray, sites: np.ndarray) -> np.ndarray:
        return np.repeat(self._rows[regions], sizes, axis=0)


class Cells(NamedTuple):
    """An item for each of some regions, whose weights add up to 1."""

    points: Points
    covariates: np.ndarray
    areas: np.ndarray  # of what each region's points stand for
    uncovered: np.ndarray  # the share of each region that lacks a covariate, and is left out


class RegionRules:
    """`times` has a row for each region, and any number of columns."""

    def __init__(self, frame: Frame, regions: Sequence[Region], times: np.ndarray, variables: int) -> None:
        self.regions = regions
        self._frame = frame
        self._times = times
        self._variables = variables

    def cells(self, chosen: np.ndarray, levels: np.ndarray, covariates: Covariates) -> Cells:
        rules = [
            self.regions[k].rule(level) for k, level in zip(chosen.tolist(), levels.tolist(), strict=True)
        ]
        sites, weights = (np.concatenate(parts) for parts in zip(*rules, strict=True))
        sizes = np.array([len(rule.sites) for rule in rules])
        owners, rows = np.repeat(np.arange(len(chosen)), sizes), covariates.at(chosen, sizes, sites)
        whole = np.bincount(owners, weights)
        known = ~np.isnan(rows).any(axis=1)
        owners, sites, weights, rows = (column[known] for column in (owners, sites, weights, rows))
        areas = np.bincount(owners, weights, len(chosen))
        if not areas.all():
            raise InputError(
                f"the covariates' rasters have no value in region {chosen[areas.argmin()]}. Are they in one "
                "coordinate system, and do they cover its time?"
            )
        coordinates = self._frame.points(np.hstack([sites, self._times[chosen][owners]]))
        starts = np.searchsorted(owners, np.arange(len(chosen) + 1))
        points = Points(coordinates, coordinates[:, :0], starts, weights / areas[owners])
        return Cells(points, rows, areas, 1 - areas / whole)

    def batches(self, chosen: np.ndarray, levels: np.ndarray) -> Iterator[np.ndarray]:
        """Places among `chosen`, of regions at one level that have few enough points together."""
        for level in np.unique(levels).tolist():
            places = np.flatnonzero(levels == level)
            size = self._variables * len(self.regions[chosen[places[0]]].rule(level).sites)
            yield from np.array_split(places, min(len(places), -(-size * len(places) // _POINTS_AT_ONCE)))
