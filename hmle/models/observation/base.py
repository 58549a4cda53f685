"""The interface of an observation model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import copy
from functools import partial
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from hmle.covariance import Parameter
from hmle.errors import InputError
from hmle.models.observation import quadrature
from hmle.models.observation.tilting import Tilted, tilt
from hmle.models.transforms import Transform
from hmle.models.transforms.base import NODES, WEIGHTS
from hmle.optimize.roots import rising_root
from hmle.validation import RowNames

_STENCIL_STEP = 0.01  # of the density's width: rounding and truncation both stay below 1e-8
_LEAST_PROBABILITY = 1e-280  # near underflow
_SUREST = 1e-15  # the least share of a tail that its complement can tell from 0


class Density(NamedTuple):
    """Each value's log density, as a function of η there."""

    log: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray  # minus the second derivative
    weight: np.ndarray  # W of Laplace's approximation: the curvature, where that cannot be negative


class ObservationModel(ABC):
    """The distribution of the values of some rows, given η at each.

    The values z are those after the inverse of any transform. The rows lie along the last axis of η.
    A new model gives the abstract methods; censoring and every prediction follow from those.

    Parameters
    ----------
    values : mapping
        Of the model's own `Parameter`s.
    effort : array
        Each row's exposure or trials.
    noise : array
        The squared scale of each row's noise, if the model `has_noise`.
    """

    name: ClassVar[str]
    parameters: ClassVar[dict[str, Parameter]]
    effort_keyword: ClassVar[str] = ""  # the argument of `fit` that gives the effort
    # Whether a value is η plus noise, whose scale the nugget sets. Only then may it have a transform or a
    # known noise. Otherwise the nugget is a part of η.
    has_noise: ClassVar[bool] = False
    is_gaussian: ClassVar[bool] = False  # so that a measured value needs no approximation
    step: ClassVar[float] = 0.0  # between the values that can occur
    has_zeros: ClassVar[bool] = False  # whether exactly 0 has a probability
    # Whether its log density is concave in η, or nearly so. Expectation propagation needs that.
    is_log_concave: ClassVar[bool] = True
    approximation: ClassVar[str] = ""  # what a summary adds about Laplace's
    heavier: ClassVar[str] = ""  # the name of a like model with heavier tails

    def __init_subclass__(cls) -> None:
        cls.parameters = {key: one for key, one in vars(cls).items() if isinstance(one, Parameter)}

    def __init__(self, values: Mapping[str, float], effort: np.ndarray, noise: np.ndarray) -> None:
        vars(self).update({key: values[key] for key in self.parameters})
        self.effort = effort
        self.noise = noise

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        other = copy(self)
        other.effort = self.effort[rows]
        other.noise = self.noise[rows]
        return other

    @classmethod
    @abstractmethod
    def check(cls, y: np.ndarray, effort: np.ndarray, rows: RowNames) -> None:
        """Refuse values that it cannot have given."""

    @classmethod
    @abstractmethod
    def rough(cls, z: np.ndarray, effort: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values of η with their known variances, for a Gaussian fit that finds starts."""

    @abstractmethod
    def density(self, z: np.ndarray, eta: np.ndarray) -> Density:
        """Of measured values."""

    @abstractmethod
    def cdf(self, z: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The probability of at most z."""

    @abstractmethod
    def mean_and_variance(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of z."""

    @abstractmethod
    def draw(self, eta: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Of z."""

    @abstractmethod
    def mean_curve(self, nugget: np.ndarray) -> Transform | None:
        """From the field without this nugget to z's mean at an effort of 1; None if that is the field."""

    @classmethod
    def check_effort(cls, effort: np.ndarray, rows: RowNames) -> None:
        """Refuse what cannot be a row's effort."""
        if (wrong := effort <= 0).any():
            raise InputError(
                f"{cls.effort_keyword} must be positive, but is {effort[wrong][0]:g} in "
                f"{rows(wrong.argmax())}"
            )

    @classmethod
    def refuse(cls, wrong: np.ndarray, y: np.ndarray, rows: RowNames, wanted: str, fault: str) -> None:
        """For `check`: name the first row that is wrong, if any is."""
        if wrong.any():
            raise InputError(
                f"likelihood={cls.name!r} needs {wanted}, but {y[wrong][0]:g} in {rows(wrong.argmax())} "
                f"{fault}"
            )

    @classmethod
    def first_values(cls, z: np.ndarray, scatter: float) -> dict[str, float]:
        """Of its own parameters, if the `rough` values lie about η with this much more variance."""
        return {key: one.default for key, one in cls.parameters.items()}

    @classmethod
    def ends(cls, z: np.ndarray, side: np.ndarray, effort: np.ndarray) -> dict[str, np.ndarray]:
        """The values that an ever lower η suits ever better, and those for a higher; by a word for each."""
        is_zero = cls.has_zeros & (z == 0)
        low = "below a limit" if not is_zero.any() else "0 or below a limit" if (side < 0).any() else "0"
        return {low: is_zero | (side < 0), "above a limit": side > 0}

    @classmethod
    def has_nugget(cls, effort: np.ndarray) -> bool:
        """Whether the data can tell a nugget from the model's own spread."""
        return True

    @classmethod
    def caution(cls, effort: np.ndarray, dispersion_share: float) -> str:
        """Why Laplace's approximation may be poor for these data, if it may."""
        return ""

    @property
    def width(self) -> np.ndarray:
        """A change of η that matters to each row."""
        return np.ones(len(self.effort))

    def sharpness(self, z: np.ndarray) -> np.ndarray:
        """The inverse of the change of η over which the `cdf` of z falls."""
        return 1 / self.width

    def survival(self, z: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The probability of more than z. Censoring from above wants it accurate where it is tiny."""
        return 1 - self.cdf(z, eta)

    def censored_density(self, z: np.ndarray, side: np.ndarray, eta: np.ndarray) -> Density:
        """Of values that are at most z where the side is −1, and at least z where it is +1."""
        step = _STENCIL_STEP / self.sharpness(z)
        far_left, left, here, right, far_right = (
            self._log_tail(z, side, eta + k * step) for k in range(-2, 3)
        )
        slope = (8 * (right - left) - (far_right - far_left)) / (12 * step)
        curvature = (30 * here - 16 * (left + right) + far_left + far_right) / (12 * step**2)
        # The tails of a log-concave density are log-concave, so only rounding makes the curvature negative.
        found = Density(here, slope, curvature, np.maximum(curvature, 0))
        # So far on the wrong side, nearly all of the tail lies at its edge.
        lost = np.minimum(far_left, far_right) <= np.log(_LEAST_PROBABILITY)
        return Density(*np.where(lost, self.density(z, eta), found)) if lost.any() else found

    def _log_tail(self, z: np.ndarray, side: np.ndarray, eta: np.ndarray) -> np.ndarray:
        edge = z - self.step * (side > 0)
        below = self.cdf(edge, eta)
        above = self.survival(edge, eta)
        inside = np.where(side < 0, below, above)
        outside = np.where(side < 0, above, below)
        nearly_certain = np.log1p(-np.minimum(outside, 0.5))
        return np.where(outside < 0.5, nearly_certain, np.log(np.maximum(inside, _LEAST_PROBABILITY)))

    def any_density(self, z: np.ndarray, side: np.ndarray, eta: np.ndarray) -> Density:
        """Of values that are measured where the side is 0, and else censored."""
        censored = side != 0
        if not censored.any():
            return self.density(z, eta)
        found = np.array(self.density(z, eta))
        found[..., censored] = self[censored].censored_density(
            z[censored], side[censored], eta[..., censored]
        )
        return Density(*found)

    # The rest describe z where η is normal, with this mean and variance.

    def tilted(
        self, z: np.ndarray, side: np.ndarray, mean: np.ndarray, variance: np.ndarray, guess: np.ndarray
    ) -> Tilted:
        """The distribution of η once z is known. `guess` is where its peak may be."""
        return tilt(lambda rows, eta: self[rows].any_density(z[rows], side[rows], eta), mean, variance, guess)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means, variances = self.mean_and_variance(mean + np.outer(NODES, np.sqrt(variance)))
        centre = WEIGHTS @ means
        return centre, WEIGHTS @ (variances + np.square(means - centre))

    def predictive_cdf(self, z: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return quadrature.blurred_step(partial(self.cdf, z), self.sharpness(z), mean, variance)

    def predictive_survival(self, z: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return 1 - self.predictive_cdf(z, mean, variance)

    def log_predictive(
        self, z: np.ndarray, side: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """The log density of z, or the log probability of its side."""
        longest_step = np.inf if self.has_noise else 1.0  # behind a link, a full step could overflow
        return quadrature.log_integral(partial(self.any_density, z, side), mean, variance, longest_step)

    def quantile(self, level: float, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The least z with this probability."""

        def excess(z: np.ndarray, rows: np.ndarray) -> np.ndarray:
            shares = self[rows].predictive_cdf(z, mean[rows], variance[rows])
            return special.ndtri(np.clip(shares, 1e-300, 1 - 1e-16)) - special.ndtri(level)

        return rising_root(excess, *self._bracket(mean, variance), self.step)

    def _bracket(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """First guesses on either side of a quantile."""
        centre, spread = self.moments(mean, variance)
        return centre - np.sqrt(spread), centre + np.sqrt(spread)

    def normal_scores(
        self, z: np.ndarray, side: np.ndarray, mean: np.ndarray, variance: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        """Standard normal if the model is right (Dunn and Smyth, 1996).

        A count or a censored value spans a stretch of probability, and `shares` say where in it to stand.
        """
        high = self.predictive_cdf(z, mean, variance)
        low = self.predictive_cdf(z - self.step, mean, variance) if self.step else high
        low = np.where(side < 0, 0, low)
        high = np.where(side > 0, 1, high)
        return special.ndtri(np.clip(low + shares * (high - low), _SUREST, 1 - _SUREST))
