"""The loading of a variance that varies."""

import numpy as np

from hmle.models.loadings.base import Loading, Locations
from hmle.models.surfaces import Surfaces


class Amplitude(Loading):
    """A standard deviation, from a surface of log variance for each variable."""

    def __init__(self, surfaces: Surfaces) -> None:
        self._surfaces = surfaces

    def rows(self, at: Locations) -> np.ndarray:
        logs = self._surfaces(at.places)
        return np.exp(np.take_along_axis(logs, at.variable[:, None], axis=1) / 2)

    def pull_back(self, at: Locations, slopes: np.ndarray) -> np.ndarray:
        own = np.eye(self._surfaces.heights.shape[1])[at.variable]
        return self._surfaces.gathered(at.places, slopes[:, None] * own)
