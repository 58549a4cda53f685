"""From the field to the mean of a value."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from hmle.models.transforms.base import NODES, WEIGHTS, Transform

Curve = Callable[[np.ndarray], np.ndarray]


class MeanCurve(Transform):
    """A rising curve for each row, with its inverse by bisection and its moments by quadrature."""

    name = "mean"
    _curve: Curve

    @classmethod
    def of(cls, curve: Curve) -> "MeanCurve":
        made = cls()
        vars(made)["_curve"] = curve
        return made

    def forward(self, z: ArrayLike) -> np.ndarray:
        return self._curve(np.asarray(z, float))

    def inverse(self, y: ArrayLike) -> np.ndarray:
        """The least z whose mean exceeds y; infinite if none or all do."""
        low, high = np.full(np.shape(y), -40.0), np.full(np.shape(y), 40.0)
        for _ in range(60):  # in asinh z, as the field may have any unit
            middle = (low + high) / 2
            with np.errstate(over="ignore"):
                above = self.forward(np.sinh(middle)) > y
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return np.sinh(high)

    def log_slope(self, z: np.ndarray) -> np.ndarray:
        raise NotImplementedError("values are never transformed by their mean")

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = [self.forward(mean + np.sqrt(variance) * node) for node in NODES]
        centre = WEIGHTS @ values
        return centre, WEIGHTS @ np.square(values - centre)


def blurred(curve: Curve, variance: np.ndarray, z: np.ndarray) -> np.ndarray:
    """A curve's mean over normal noise of this variance."""
    if not variance.any():
        return curve(z)
    mean = np.zeros(z.shape)
    for node, weight in zip(NODES, WEIGHTS, strict=True):
        mean += weight * curve(z + np.sqrt(variance) * node)
    return mean


class LogLink:
    """For a model whose mean is exposure · exp(η)."""

    effort_keyword: ClassVar[str] = "exposure"
    effort: np.ndarray

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self.effort * np.exp(eta)

    def mean_curve(self, nugget: np.ndarray) -> Transform:
        return MeanCurve.of(lambda field: np.exp(field + nugget / 2))


class LogitLink:
    """For a model whose mean is its effort times 1/(1 + exp(−η))."""

    effort: np.ndarray

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self.effort * special.expit(eta)

    def mean_curve(self, nugget: np.ndarray) -> Transform:
        return MeanCurve.of(partial(blurred, special.expit, nugget))
