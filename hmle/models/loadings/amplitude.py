"""The loading of a variance that varies."""

import numpy as np

from hmle.models.loadings.base import Loading, Locations


class Amplitude(Loading):
    """A standard deviation, from a surface of log variance for each variable."""

    def __init__(self, first_surface: int) -> None:
        self._first_surface = first_surface

    def rows(self, at: Locations) -> np.ndarray:
        logs = np.take_along_axis(at.surfaces, self._first_surface + at.variable[:, None], axis=1)
        return np.exp(logs / 2)
