"""Regions, and the weighted sites that stand for an average over each."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from hmle.geometry.polygons import polygon_parts

_FIRST_CELLS = 4  # across a square region, at level 0
_SLIVER = 16  # a part gets cells no shorter than if its width were its length over this
_QUARTERS = np.indices((2, 2)).reshape(2, 4).T


class Rule(NamedTuple):
    """Sites, with the size of the part that each stands for."""

    sites: np.ndarray
    weights: np.ndarray


# From a region's own coordinates to the model's, with the true area of a square unit at each place.
Convert = Callable[[np.ndarray], Rule]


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
    convert: Convert | None = None  # unless it is in the model's own flat coordinates

    @property
    def is_plain(self) -> bool:
        return self.convert is None

    def rule(self, level: int) -> Rule:
        offsets = _cell_centres(
            tuple(np.where(self.sides > 0, np.multiply(self.cells, 2**level), 1).tolist())
        )
        places = self.centre + offsets * self.sides
        return self.convert(places) if self.convert else Rule(places, np.ones(len(places)))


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
    convert: Convert
    aspect: float = 1.0  # the length on the ground of a unit of x, over that of y
    exact = False

    def rule(self, level: int) -> Rule:
        """Each part has cells of its own, so that distant ones do not make them large."""
        import shapely

        stretch = np.array([self.aspect, 1.0])
        parts = shapely.transform(polygon_parts(self.shape), lambda places: places * stretch)
        shapely.prepare(parts)
        low, high = np.split(shapely.bounds(parts), 2, axis=1)
        sides = (high - low).max(axis=1)
        finest = np.maximum(np.sqrt(self.shape.area * self.aspect), sides / _SLIVER) / _FIRST_CELLS / 2**level
        halvings = np.maximum(np.round(np.log2(sides / finest)), 0).astype(int)
        cells, pieces = _Squares(low, sides, np.arange(len(parts)), halvings), []
        while len(cells.corners):  # only the cells that its edge cuts are looked at again
            boxes = shapely.box(*cells.corners.T, *(cells.corners + cells.sides[:, None]).T)
            is_inside = shapely.contains_properly(parts[cells.owners], boxes)
            is_cut = ~is_inside & shapely.intersects(parts[cells.owners], boxes)
            is_last = is_cut & (cells.halvings == 0)
            cut = shapely.intersection(boxes[is_last], parts[cells.owners[is_last]])
            cut = cut[shapely.area(cut) > 0]
            pieces += [
                (shapely.get_coordinates(shapely.centroid(cut)), shapely.area(cut)),
                *cells.only(is_inside).whole(),
            ]
            cells = cells.only(is_cut & ~is_last).quartered()
        places, areas = (np.concatenate(columns) for columns in zip(*pieces, strict=True))
        sites, scales = self.convert(places / stretch)
        return Rule(sites, areas * scales / self.aspect)


class _Squares(NamedTuple):
    corners: np.ndarray
    sides: np.ndarray
    owners: np.ndarray  # the part that each belongs to
    halvings: np.ndarray  # that each still needs

    def only(self, chosen: np.ndarray) -> "_Squares":
        return _Squares(*(column[chosen] for column in self))

    def quartered(self) -> "_Squares":
        corners = self.corners[:, None] + self.sides[:, None, None] / 2 * _QUARTERS
        rest = (column.repeat(4) for column in (self.sides / 2, self.owners, self.halvings - 1))
        return _Squares(corners.reshape(-1, 2), *rest)

    def whole(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The centres and the areas of their smallest cells."""
        cells = self
        while len(cells.corners):
            done = cells.only(cells.halvings == 0)
            yield done.corners + done.sides[:, None] / 2, done.sides**2
            cells = cells.only(cells.halvings > 0).quartered()
