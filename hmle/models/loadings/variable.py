"""The loading of several variables."""

import numpy as np

from hmle.models.loadings.base import Loading, Locations


class ByVariable(Loading):
    """Each variable has a field of its own, and the term's sills relate them."""

    def __init__(self, count: int) -> None:
        self.width = count

    def rows(self, at: Locations) -> np.ndarray:
        return np.eye(self.width)[at.variable]
