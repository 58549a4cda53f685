"""Regions, and the weighted sites that stand for an average over each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

_FIRST_CELLS = 4  # across a square region, at level 0


class Rule(NamedTuple):
    """Sites, with the size of the part that each stands for."""

    sites: np.ndarray
    weights: np.ndarray


class Region(Protocol):
    """Each level halves the cells of the one before."""

    @property
    def exact(self) -> bool:
        """Whether its sites are given, and so the same at every level."""

    def rule(self, level: int) -> Rule: ...


@dataclass(frozen=True)
class SiteList:
    """The plain average of some sites."""

    sites: np.ndarray
    exact = True

    def rule(self, level: int) -> Rule:
        return Rule(self.sites, np.ones(len(self.sites)))


class Box(NamedTuple):
    """A box along the axes, by the centres of equal cells."""

    centre: np.ndarray
    sides: np.ndarray
    cells: tuple[int, ...]  # along each axis, at level 0
    exact: bool
    degrees: bool

    def rule(self, level: int) -> Rule:
        offsets = _cell_centres(
            tuple(np.where(self.sides > 0, np.multiply(self.cells, 2**level), 1).tolist())
        )
        sites = self.centre + offsets * self.sides
        return Rule(sites, np.cos(np.radians(sites[:, 1])) if self.degrees else np.ones(len(sites)))


def square_cells(sides: np.ndarray) -> tuple[int, ...]:
    """The number of cells along each side of a box that makes them about square."""
    if not (sides > 0).any():
        return (1,) * len(sides)
    shares = sides / np.exp(np.log(sides[sides > 0]).mean())
    return tuple(np.clip(np.rint(_FIRST_CELLS * shares), 2, 4 * _FIRST_CELLS).astype(int).tolist())


@lru_cache(maxsize=16)
def _cell_centres(counts: tuple[int, ...]) -> np.ndarray:
    return (np.indices(counts).reshape(len(counts), -1).T + 0.5) / counts - 0.5


@dataclass(frozen=True)
class Outline:
    """A shapely polygon, by the centroids and areas of its parts in square cells."""

    shape: Any
    # From the polygon's coordinates to the model's, with the ratio of areas at each place.
    convert: Callable[[np.ndarray], Rule]
    exact = False

    def rule(self, level: int) -> Rule:
        import shapely

        shapely.prepare(self.shape)
        west, south, east, north = self.shape.bounds
        side, corners = max(east - west, north - south), np.array([[west, south]])
        # A sliver gets longer cells than its area asks for, or it would have thousands at the first level.
        finest = max(np.sqrt(self.shape.area), side / 16) / _FIRST_CELLS / 2**level
        while True:  # only the cells that meet it are halved, as it may fill little of its bounding box
            cells = shapely.box(*corners.T, *(corners + side).T)
            kept = shapely.intersects(self.shape, cells)
            corners, cells = corners[kept], cells[kept]
            if side < 1.4 * finest:
                break
            side /= 2
            corners = (corners[:, None] + side * np.indices((2, 2)).reshape(2, 4).T).reshape(-1, 2)
        cut = ~shapely.contains_properly(self.shape, cells)
        cells[cut] = shapely.intersection(cells[cut], self.shape)
        cells = cells[shapely.area(cells) > 0]
        sites, scales = self.convert(shapely.get_coordinates(shapely.centroid(cells)))
        return Rule(sites, shapely.area(cells) * scales)
