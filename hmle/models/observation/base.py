"""The interface of an observation model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hmle.covariance import Parameter
from hmle.errors import InputError
from hmle.models.transforms import Transform
from hmle.models.transforms.base import NODES, WEIGHTS
from hmle.validation import RowNames

_FEWEST_NODES, _MOST_NODES = 25, 801
_AROUND_PEAK = np.linspace(-9, 9, 201)


class Terms(NamedTuple):
    """Of each value's log density, as a function of the field there."""

    log_density: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray  # minus the second derivative
    weight: np.ndarray  # W of Laplace's approximation: the curvature, where that cannot be negative


class ObservationModel(ABC):
    """The distribution of a value, given the field η and the row's `side`: its exposure, trials or censoring.

    Parameters
    ----------
    values : mapping
        The nugget, and the model's own `Parameter`s.
    transform : Transform or None
        Between the values and η, if the model `has_noise`.
    known : float or array
        A known variance of each value, if the model `has_noise`.
    """

    name: ClassVar[str]
    parameters: ClassVar[dict[str, Parameter]]
    side: ClassVar[str] = ""  # the keyword that gives it
    usual_side: ClassVar[float] = 1.0
    # Whether the nugget is the squared scale of its own noise. Otherwise it is a part of η, and values are
    # counts.
    has_noise: ClassVar[bool] = False
    approximation: ClassVar[str] = ""  # what a summary adds about Laplace's
    floor = -np.inf  # at which values that have noise stop

    def __init_subclass__(cls) -> None:
        cls.parameters = {key: one for key, one in vars(cls).items() if isinstance(one, Parameter)}

    def __init__(
        self, values: Mapping[str, float], transform: Transform | None = None, known: Any = 0.0
    ) -> None:
        vars(self).update({key: values[key] for key in self.parameters})
        self.nugget, self.transform, self.noise = values["nugget"], transform, values["nugget"] + known

    @classmethod
    def check(cls, y: np.ndarray, side: np.ndarray, rows: RowNames) -> None:
        """Refuse values that it cannot have given. Here: anything but counts."""
        for wrong, fault in ((y < 0, "is negative"), (y != np.round(y), "is not a whole number")):
            if wrong.any():
                raise InputError(
                    f"likelihood={cls.name!r} needs counts, but {y[wrong][0]:g} in {rows(wrong.argmax())} "
                    f"{fault}. For a rate or a share, give the counts with {cls.side}="
                )

    @classmethod
    def check_side(cls, side: np.ndarray, rows: RowNames) -> None:
        """Refuse what cannot be a row's `side`."""
        if (wrong := side <= 0).any():
            raise InputError(
                f"{cls.side} must be positive, but is {side[wrong][0]:g} in {rows(wrong.argmax())}"
            )

    @classmethod
    def has_nugget(cls, side: np.ndarray) -> bool:
        """Whether the data can tell a nugget from the model's own spread."""
        return True

    @classmethod
    def caution(cls, y: np.ndarray, side: np.ndarray, nugget_share: float) -> str:
        """Why Laplace's approximation may be poor for these data, if it may."""
        return ""

    @classmethod
    @abstractmethod
    def rough(cls, z: np.ndarray, side: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values of η with their known variances, for a Gaussian fit that finds starts."""

    @abstractmethod
    def terms(self, z: np.ndarray, side: np.ndarray, eta: np.ndarray) -> Terms:
        """z holds the values, after the inverse of any transform."""

    @abstractmethod
    def response(self, z: np.ndarray, side: np.ndarray) -> Transform | None:
        """From the field without its nugget to the mean for a `side` of 1, in a fit to these data."""

    @abstractmethod
    def mean_and_variance(self, eta: np.ndarray, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of z."""

    @abstractmethod
    def cdf(self, z: np.ndarray, side: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The probability of at most z."""

    @abstractmethod
    def draw(self, eta: np.ndarray, side: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Of z."""

    def moments(
        self, mean: np.ndarray, variance: np.ndarray, side: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of z, where η is normal."""
        means, variances = self.mean_and_variance(
            mean[:, None] + np.sqrt(variance)[:, None] * NODES, side[:, None]
        )
        centre = means @ WEIGHTS
        return centre, (variances + np.square(means - centre[:, None])) @ WEIGHTS

    def predictive_cdf(
        self, z: np.ndarray, side: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """The probability of at most z, where η is normal."""
        std = np.sqrt(variance)
        # Gauss's rule would not do: the distribution of a large count is nearly a step in the field.
        sharpness = (std * np.sqrt(1 / self.nugget if self.has_noise else np.maximum(z, 0) + 1)).max(
            initial=0
        )
        nodes = np.linspace(-6, 6, int(np.clip(24 * sharpness, _FEWEST_NODES, _MOST_NODES)))
        weights = np.exp(-(nodes**2) / 2)
        return self.cdf(z[:, None], side[:, None], mean[:, None] + std[:, None] * nodes) @ (
            weights / weights.sum()
        )

    def log_predictive(
        self, z: np.ndarray, side: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """The log density of z, where η is normal. Nodes gather at the prior's peak and the product's."""
        from scipy.special import logsumexp

        std, peak = np.sqrt(np.maximum(variance, 1e-300)), mean.copy()
        for _ in range(60):
            terms = self.terms(z, side, peak)
            precision = terms.weight + std**-2
            step = (terms.slope - (peak - mean) / std**2) / precision
            peak += step if self.has_noise else np.clip(step, -1, 1)
        nodes = np.sort(
            np.hstack(
                [(c[:, None] + s[:, None] * _AROUND_PEAK) for c, s in ((mean, std), (peak, precision**-0.5))]
            )
        )
        logs = (
            self.terms(z[:, None], side[:, None], nodes).log_density
            - np.square((nodes - mean[:, None]) / std[:, None]) / 2
        )
        return logsumexp(logs, axis=1, b=np.gradient(nodes, axis=1)) - np.log(np.sqrt(2 * np.pi) * std)
