"""The interface of a transform."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.polynomial import hermite_e
from numpy.typing import ArrayLike
from scipy.special import factorial

from hmle.covariance import Parameter

NODES, WEIGHTS = hermite_e.hermegauss(48)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
_MEHLER_TERMS = 30


class Transform(ABC):
    """An increasing map from a Gaussian variable z to a value. Its constructor takes its `Parameter`s."""

    name: ClassVar[str]
    parameters: ClassVar[dict[str, Parameter]]
    positive: ClassVar[bool] = False  # whether the values must be
    # The parameter that sets the values' scale, if any. The field then has no constant, and variance 1.
    scale: ClassVar[str] = ""

    if TYPE_CHECKING:

        def __init__(self, *values: float) -> None: ...

    def __init_subclass__(cls) -> None:
        cls.parameters = {key: one for key, one in vars(cls).items() if isinstance(one, Parameter)}
        cls.__annotations__ = dict.fromkeys(cls.parameters, float)
        dataclass(frozen=True)(cls)

    @classmethod
    def rough_inverse(cls, y: np.ndarray) -> np.ndarray:
        """The Gaussian variables, as far as they are known before a fit."""
        return y if cls.parameters else cls().inverse(y)

    def rescaled(self, factor: float) -> "Transform":
        """The same map, as a function of z / factor. Only one that has a `scale` needs it."""
        raise NotImplementedError

    @abstractmethod
    def forward(self, z: ArrayLike) -> np.ndarray:
        """The values of these Gaussian variables."""

    @abstractmethod
    def inverse(self, y: ArrayLike) -> np.ndarray:
        """The Gaussian variables of these values."""

    @abstractmethod
    def log_slope(self, z: np.ndarray) -> np.ndarray:
        """log dy/dz."""

    @abstractmethod
    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of the value when z has this mean and variance."""

    def joint_moments(self, mean: np.ndarray, joint: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and the covariance matrix of the values, by Mehler's expansion in the correlations."""
        std = np.sqrt(joint.diagonal())
        divisor = np.where(std > 0, std, 1.0)
        correlation = np.clip(joint / np.outer(divisor, divisor), -1, 1)
        hermite = hermite_e.hermevander(NODES, _MEHLER_TERMS) / np.sqrt(
            factorial(np.arange(_MEHLER_TERMS + 1))
        )
        terms = (self.forward(mean[:, None] + std[:, None] * NODES) * WEIGHTS) @ hermite
        result = np.zeros_like(joint)
        for term in terms.T[:0:-1]:
            result = (result + np.outer(term, term)) * correlation
        centre, variance = self.moments(mean, joint.diagonal())
        np.fill_diagonal(result, variance)
        return centre, result
