"""The declaration of a parameter."""

import math
from dataclasses import KW_ONLY, dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmle.errors import InputError
from hmle.validation import as_level, as_number, as_positive

_LINKS: dict[str, Any] = {"log": math.log, "linear": float, "correlation": math.atanh, "angle": math.radians}
INVERSE_LINKS: dict[str, Any] = {
    "log": np.exp,
    "linear": np.positive,
    "correlation": np.tanh,
    "angle": np.degrees,
}


@dataclass(frozen=True)
class Parameter:
    """A number that a covariance family or a transform declares, as an attribute of its class.

    Parameters
    ----------
    default : float
    limits : (float, float)
        Where a fit searches, unless it is given `bounds`.
    domain : (float, float)
        The valid values, with both ends; but 0 is not valid under a log link.
    starts : tuple of float
        Where a fit begins; at the default if there are none.
    link : {"log", "linear", "correlation", "angle"}
        The scale on which it is searched, and on which its intervals are symmetric.
    unit : {"", "variance", "length", "time", "level", "width"}
        Which measure of the data the limits and starts are relative to.
    advice : str
        A sentence, without its full stop, for a user whose fit ends on the upper limit. ``NAME`` stands
        for the parameter's name in that fit. It is left out where the options that it names would be refused.

    Examples
    --------
    >>> Parameter(1.0, limits=(0.05, 20.0)).check(3, "alpha")
    3.0
    """

    default: Any
    limits: tuple[float, float]
    _: KW_ONLY
    domain: tuple[float, float] = (0.0, math.inf)
    starts: tuple[float, ...] = ()
    link: str = "log"
    unit: str = ""
    advice: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "starts", tuple(self.starts) or (self.default,))
        if self.link not in _LINKS:
            raise InputError(f"link must be one of {', '.join(_LINKS)}, not {self.link!r}")
        low, *_, high = (
            self.check(x, "each limit and start") for x in (self.limits[0], *self.starts, self.limits[1])
        )
        if not low < high:
            raise InputError(f"the limits {self.limits} leave no room")

    def __get__(self, instance: object, owner: type) -> Any:
        return self.default

    def check(self, value: Any, name: str) -> float:
        """The value as a float, if it is valid."""
        if self.unit == "time" and isinstance(value, float) and value == math.inf:
            return math.inf
        number, (low, high) = (as_positive if self.link == "log" else as_number)(value, name), self.domain
        if not low <= number <= high:
            rule = "cannot be negative" if number < low == 0 else f"must lie between {low:g} and {high:g}"
            raise InputError(f"{name} {rule}, but is {number:g}")
        return number

    def advice_at(self, value: float) -> str:
        """A sentence to add to the message about a fit that ended on a bound, at this value; or nothing."""
        return f"{self.advice}." if self.advice and value > self.limits[1] - 1e-6 else ""

    def encode(self, value: float) -> float:
        """A value on the scale of the link."""
        return _LINKS[self.link](value)

    def decode(self, coordinate: float) -> float:
        """The inverse of `encode`, within the domain."""
        return min(max(float(INVERSE_LINKS[self.link](coordinate)), self.domain[0]), self.domain[1])

    def shifted(self, value: float, error: float, deviations: ArrayLike) -> np.ndarray:
        """Valid values that lie some standard errors from an estimate, on the scale of the link."""
        change = np.multiply(deviations, error)
        with np.errstate(over="ignore"):
            values = value * np.exp(change / value) if self.link == "log" else value + change
        if self.link == "correlation" and abs(value) < 1:
            values = np.tanh(math.atanh(value) + change / (1 - value**2))
        return np.clip(values, *((value - 90, value + 90) if self.link == "angle" else self.domain))

    def interval(self, value: float, error: float, level: float) -> tuple[float, float]:
        """Wald's confidence interval."""
        reach = NormalDist().inv_cdf((1 + as_level(level)) / 2)
        return tuple(self.shifted(value, error, [-reach, reach]).tolist())
