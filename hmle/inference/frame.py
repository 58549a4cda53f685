"""The Cartesian frame in which a model works."""

import numpy as np

from hmle.covariance import Covariance, Structure, embed
from hmle.covariance.base import map_structures

_REGIONAL = np.cos(np.radians(45))


class Frame:
    """Maps sites to points. On the sphere, the local axes point east, north and up at the data's centre.

    With an `epoch`, the last column of both is time, which a point counts from then.
    """

    def __init__(
        self, points: np.ndarray, metric: str, radius: float, rotated: bool, epoch: float | None
    ) -> None:
        self._epoch, self.d = epoch, points.shape[1]
        self.metric, self.radius, self._rotated = metric, radius, rotated and metric == "sphere"
        self._axes = np.eye(points.shape[1])
        self.regional = False
        if metric == "sphere":
            centre = points.mean(axis=0)
            up = centre / np.linalg.norm(centre) if centre.any() else np.array([1.0, 0.0, 0.0])
            longitude = np.arctan2(up[1], up[0])
            east = np.array([-np.sin(longitude), np.cos(longitude), 0.0])
            self._axes = np.array([east, np.cross(up, east), up])
            self.regional = bool((points @ up > _REGIONAL * radius).all())

    def points(self, sites: np.ndarray) -> np.ndarray:
        """The points that the solvers see."""
        if self._epoch is None:
            return self.places(sites)
        return np.column_stack([self.places(sites[:, :-1]), sites[:, -1] - self._epoch])

    def places(self, sites: np.ndarray) -> np.ndarray:
        """The same for sites without times."""
        points = embed(sites, self.metric, self.radius)
        return self._local(points) if self._rotated else points

    def trend_coordinates(self, points: np.ndarray) -> np.ndarray:
        """What a polynomial trend is a function of: east and north for a region of the sphere."""
        points = points[:, : self.d]
        if not self.regional:
            return points
        return (points if self._rotated else self._local(points))[:, :2]

    def lift(self, cov: Covariance) -> Covariance:
        """A covariance as it applies to the points."""
        if not self._rotated:
            return cov
        return map_structures(cov, Structure._on_tangent_plane)

    def _local(self, points: np.ndarray) -> np.ndarray:
        # Not a matrix product, whose rounding may differ from row to row: one site must give one point.
        return np.add.reduce([np.outer(x, axis) for x, axis in zip(points.T, self._axes.T, strict=True)])
