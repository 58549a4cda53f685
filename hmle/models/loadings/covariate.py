"""The loading of a coefficient that varies in space."""

from collections.abc import Callable

import numpy as np

from hmle.models.loadings.base import Loading, Locations


class ByCovariate(Loading):
    """The field multiplies a function of the covariates.

    At locations without any, it is the coefficient itself.
    """

    def __init__(self, values: Callable[[np.ndarray], np.ndarray]) -> None:
        self._values = values

    def rows(self, at: Locations) -> np.ndarray:
        return (
            self._values(at.covariates)[:, None] if at.covariates.shape[1] else np.ones((len(at.places), 1))
        )
