"""Coordinates in which a covariance is isotropic, so that round clusters have the lowest ranks."""

import numpy as np

from hmle.covariance import Covariance, Nested, Structure

_DISTANCES = np.geomspace(1e-3, 1e3, 400)  # in length scales


class Geometry:
    """The frame of the structure with the most variance, in units of its length scale."""

    def __init__(self, cov: Covariance, origin: np.ndarray) -> None:
        d = len(origin)
        self._origin = origin
        self._scaling = max(cov.components, key=lambda part: part.variance).scaling(d)
        self._inverse = np.linalg.inv(self._scaling)
        lengths = [1 / np.linalg.norm(part.scaling(d) @ self._inverse, -2) for part in cov.components]
        # Isotropic in this frame, and as long as the covariance in any direction.
        pairs = zip(cov.components, lengths, strict=True)
        self.envelope = Nested(tuple(p.unit.replace(variance=p.variance, length_scale=x) for p, x in pairs))

    def scale(self, points: np.ndarray) -> np.ndarray:
        return (points - self._origin) @ self._scaling.T

    def unscale(self, scaled: np.ndarray) -> np.ndarray:
        return scaled @ self._inverse.T + self._origin

    def resolution(self, points: np.ndarray) -> float:
        """A distance in this frame that is safely above the rounding error of these points."""
        return 1e-13 * float(np.linalg.norm(self._scaling * np.abs(points).max(axis=0)))

    def reach(self, negligible: float) -> float:
        """A distance beyond which the covariance is below this value."""
        parts = self.envelope.components
        distances = np.sort(np.concatenate([part.length_scale * _DISTANCES for part in parts]))
        # From the far end, since a correlation may cross zero and return.
        beyond = np.maximum.accumulate(sum(np.abs(part(distances[::-1])) for part in parts))[::-1]
        return float(distances[beyond <= negligible].min(initial=np.inf))


def by_shape(cov: Covariance, d: int) -> list[Covariance]:
    """The covariance as a sum of terms, in each of which the structures have about the same anisotropy."""
    groups: list[list[Structure]] = []
    for part in cov.components:
        inverse = np.linalg.inv(part.scaling(d))
        alike = [group for group in groups if np.linalg.cond(group[0].scaling(d) @ inverse) < 1.1]
        alike = [group for group in alike if group[0].warps == part.warps]
        if alike:
            alike[0].append(part)
        else:
            groups.append([part])
    return [Nested(tuple(group)) for group in groups]
