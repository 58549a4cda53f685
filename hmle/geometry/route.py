"""The way from one coordinate system to another, with a warning where PROJ knows only a rough one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hmle.errors import warn

_WGS84_AXES = (6378137.0, 6356752.3)  # in m. Datums on this shape mostly agree to a metre or two.
# In m. The usual shifts of a national datum are good to a few, and PROJ's last resorts to 10 or more.
_ROUGH = 10


class Route:
    """A pyproj transformer between two `systems`, for so many coordinates. `names` is for messages."""

    def __init__(self, transformer: Any, systems: Sequence[Any], dimensions: int, names: str) -> None:
        self._transformer, self._dimensions, self._names = transformer, dimensions, names
        self._has_old_datum = not all(map(_is_modern, systems))

    def move(self, sites: np.ndarray) -> np.ndarray:
        """The sites in the second system. One that has no place there gets NaN."""
        moved, d = sites.astype(float), self._dimensions
        axes = sites[0, :d] if len(sites) == 1 else sites[:, :d].T  # pyproj wants one site as numbers
        moved[:, :d] = np.transpose(self._transformer.transform(*axes))
        placed = np.isfinite(moved[:, :d]).all(axis=1)
        moved[~placed] = np.nan
        if placed.any() and (self._has_old_datum or d == 3):
            self._check(sites[placed, :d])
        return moved

    def _check(self, sites: np.ndarray) -> None:
        """PROJ chooses an operation for each site, so the outermost ones stand for all."""
        outermost = {*sites[:, :2].argmin(axis=0), *sites[:, :2].argmax(axis=0)}
        for site in sites[sorted(outermost)]:
            if doubt := self._doubt(self._operation(site)):
                warn(f"The transformation {self._names} {doubt}")
                return

    def _operation(self, site: np.ndarray) -> Any:
        from pyproj.exceptions import ProjError

        self._transformer.transform(*site)
        try:
            return self._transformer.get_last_used_operation()
        except ProjError:  # it has only one
            return self._transformer

    def _doubt(self, operation: Any) -> str | None:
        steps = operation.description.lower()
        if "ballpark vertical" in steps:
            return (
                "lacks the geoid between their heights, which may be off by up to 100 m. Install PROJ's "
                "grids for the region, or give all heights in one system."
            )
        if self._has_old_datum and "ballpark" in steps:
            return (
                "knows no shift between their datums, so places may be off by some hundred metres. Name "
                "each system by its EPSG code, which has the datum."
            )
        if self._has_old_datum and operation.accuracy >= _ROUGH:
            return (
                f"is good to only about {operation.accuracy:g} m. If that matters, install PROJ's grids "
                "for the region, or give all the files in one system."
            )
        return None


def _is_modern(system: Any) -> bool:
    """Whether it needs no shift to speak of. A weather model's sphere takes degrees as they come."""
    if (shape := system.ellipsoid) is None:
        return True
    axes = (shape.semi_major_metre, shape.semi_minor_metre)
    return axes[0] == axes[1] or bool(np.allclose(axes, _WGS84_AXES, rtol=0, atol=1))
