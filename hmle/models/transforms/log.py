"""The log transform."""

import numpy as np
from numpy.typing import ArrayLike

from hmle.models.transforms.base import Transform


class Log(Transform):
    """y = exp(z)."""

    name, positive = "log", True

    def forward(self, z: ArrayLike) -> np.ndarray:
        return np.exp(z)

    def inverse(self, y: ArrayLike) -> np.ndarray:
        return np.log(y)

    def log_slope(self, z: np.ndarray) -> np.ndarray:
        return z

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centre = np.exp(mean + variance / 2)
        return centre, centre**2 * np.expm1(variance)
