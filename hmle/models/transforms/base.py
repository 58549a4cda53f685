"""The interface of a transform."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.polynomial import hermite_e
from numpy.typing import ArrayLike

from hmle.covariance import Parameter

NODES, WEIGHTS = hermite_e.hermegauss(48)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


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
