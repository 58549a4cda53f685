"""The coordinates in which the likelihood is searched."""

import hashlib
import math
from copy import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hmle.covariance import Covariance
from hmle.inference.observations import Observations
from hmle.models.parameters import AXES, Parameters, Values
from hmle.models.surfaces import Surfaces, amplitudes, with_amplitudes
from hmle.models.transforms import Transform

_MOST_STRETCH = math.log(1000)


@dataclass(frozen=True)
class Local:
    """The marks and the nugget that surfaces give each observation."""

    key: str  # tells models apart, as the arrays would
    marks: np.ndarray = field(compare=False, repr=False)
    nugget: np.ndarray = field(compare=False, repr=False)


class Candidate(NamedTuple):
    """A model whose likelihood can be evaluated, up to a common scale if that is profiled out."""

    cov: Covariance
    transform: Transform | None
    local: Local | None = None

    def at(self, data: Observations) -> dict[str, Any]:
        """The noise and the marks of these data, as a solver's keywords."""
        if self.local is None:
            return {"noise": data.noise, "marks": data.marks}
        return {"noise": data.noise + self.local.nugget, "marks": self.local.marks}


class Chart:
    """Maps named values to a box of coordinates of about unit scale.

    Most are those of the parameter's link. The nugget's is log(1 + nugget/knee), which reaches 0. Free
    anisotropy is log(1/ratio)·(cos 2θ, sin 2θ) with the geometric mean length, which is smooth through
    isotropy. A transform's own scale is held, so that the scale is the field's and has a closed form.
    """

    def __init__(self, parameters: Parameters, data: Observations, profile: bool = True) -> None:
        self.surfaces: Surfaces | None = None
        self._logs = np.empty((0, 0))  # the surfaces at the data
        self.parameters, self._data, transform = parameters, data, parameters.transform
        self.fixed, bounds = dict(parameters.fixed), parameters.bounds
        self._variances, chosen = parameters.named("variance"), {*self.fixed, *bounds}
        self._relative = bool(self._variances) and not (
            data.noise.any()
            or self.fixed.get("nugget")
            or chosen.intersection(self._variances)
            or bounds.get("nugget", (0, np.inf)) != (0, np.inf)
        )
        z = data.rough_values
        self._centre = float(np.median(z))
        self._width = float(np.abs(z - self._centre).mean())
        self._scaled = bool(transform and transform.scale)
        # A change of scale would move the transform's parameters, so none of them may be the user's.
        self.profiled = chosen <= set(parameters.names) if self._scaled else self._relative
        if not profile:
            self.profiled, self._relative = False, self._relative and self._scaled
        if (self.profiled or self._relative) and not self.fixed.keys() & self._variances:
            self.fixed[self._variances[0]] = 1.0
        if transform and transform.scale and self.profiled:
            self.fixed[transform.scale] = self._width
        self.standard = self.profiled or self._scaled
        self.spread = 1.0 if self.standard else float(np.square(data.rough_residuals).mean()) or 1.0
        self.names = [name for name in parameters.slots if name not in self.fixed]
        self._polar = {
            s: parameters.in_unit("length", s)[0] for s in parameters.families if parameters.turns_freely(s)
        }
        self.knee, self.jitter = 1e-3 * self.spread, 0.0
        self.limits = {name: self._limits(name) for name in self.names}

    def adjusted(self, *, knee: float | None = None, jitter: float | None = None) -> "Chart":
        """A copy with another knee, or with a share of the variance added to the nugget."""
        other = copy(self)
        other.knee, other.jitter = knee or self.knee, jitter or self.jitter
        return other

    def varied(self, surfaces: Surfaces) -> "Chart":
        """A copy whose variances and nugget follow these surfaces."""
        other = copy(self)
        other.surfaces, other._logs = surfaces, surfaces(self._data.places)
        return other

    def raised(self, surface: int, step: float) -> "Chart":
        """A copy with one surface moved up as a whole."""
        other = copy(self)
        other._logs = self._logs + step * np.eye(self._logs.shape[1])[surface]
        return other

    @property
    def has_knee(self) -> bool:
        """Whether any coordinate depends on the knee."""
        return "nugget" in self.names

    @property
    def reports_jitter(self) -> bool:
        """Whether the estimate of the nugget takes in the jitter."""
        return "nugget" in self.names

    def shares(self, nugget: float) -> Values:
        """Starts that split the data's variance evenly among the structures, with this ratio of noise."""
        variance = 1.0 if self.standard else self.spread / (1 + nugget) / len(self._variances)
        return dict.fromkeys(self._variances, variance) | {"nugget": nugget * variance}

    def span(self, axis: str) -> float:
        """The size of the data along an axis, or else their diagonal."""
        sides = dict(zip(AXES, np.ptp(self._data.places, axis=0), strict=False))
        return float(sides.get(axis, 0.0)) or self._data.extent

    def measure(self, name: str) -> tuple[float, float]:
        """The origin and the size of a parameter's unit in these data."""
        declared, _, axis, _ = self.parameters.slots[name]
        if declared.unit == "length":
            return 0.0, self.span(axis)
        sizes = {
            "time": self._data.duration,
            "variance": self.spread,
            "level": self._width,
            "width": self._width,
        }
        return self._centre * (declared.unit == "level"), sizes.get(declared.unit, 1.0)

    def variance(self, values: Values) -> float:
        """The sum over the structures."""
        return sum(values[name] for name in self._variances)

    def _limits(self, name: str) -> tuple[float, float]:
        declared, (origin, size) = self.parameters.declared(name), self.measure(name)
        low, high = declared.limits
        if declared.unit == "length":
            low *= np.median(self._data.gaps) / self._data.extent
        elif declared.unit == "time":
            low *= np.median(self._data.time_steps) / self._data.duration
        elif name == "nugget" and self._data.repeated_rows():
            low = 1e-12
        return self.parameters.limits(name, origin + low * size, origin + high * size)

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper limits of the coordinates."""
        limits = {name: [self._encode(name, end) for end in ends] for name, ends in self.limits.items()}
        for suffix in self._polar:
            limits["angle" + suffix] = limits["ratio" + suffix] = [-_MOST_STRETCH, _MOST_STRETCH]
        low, high = np.reshape(list(limits.values()), (-1, 2)).T
        return low, high

    def _encode(self, name: str, value: float) -> float:
        if name == "nugget":
            return math.log1p(value / self.knee)
        declared = self.parameters.declared(name)
        origin, size = self.measure(name) if declared.link == "linear" else (0, 1)
        return declared.encode((value - origin) / size)

    def _decode(self, name: str, coordinate: float) -> float:
        declared, (low, high) = self.parameters.declared(name), self.limits[name]
        origin, size = self.measure(name) if declared.link == "linear" else (0, 1)
        value = (
            self.knee * math.expm1(coordinate)
            if name == "nugget"
            else origin + size * declared.decode(coordinate)
        )
        return min(max(value, low), high)

    def coordinates(self, values: Values) -> np.ndarray:
        """The point of the box nearest to these values."""
        u = {name: self._encode(name, values[name]) for name in self.names}
        for suffix, length in self._polar.items():
            stretch, turn = -u["ratio" + suffix], 2 * u["angle" + suffix]
            u[length] -= stretch / 2
            u["angle" + suffix], u["ratio" + suffix] = stretch * math.sin(turn), stretch * math.cos(turn)
        return np.clip(list(u.values()), *self.box)

    def values(self, point: np.ndarray) -> Values:
        """All named values at a point, before any common scale."""
        u = dict(zip(self.names, point.tolist(), strict=True))
        values = {name: self._decode(name, coordinate) for name, coordinate in u.items()}
        for suffix, length in self._polar.items():
            sine, cosine = u["angle" + suffix], u["ratio" + suffix]
            values["ratio" + suffix] = math.exp(-math.hypot(sine, cosine))
            values["angle" + suffix] = math.degrees(math.atan2(sine, cosine) / 2) % 180
            values[length] /= math.sqrt(values["ratio" + suffix])
        return self.fixed | values

    def _times(self, values: Values, factor: float) -> Values:
        return values | {n: factor * values[n] for n in self.parameters.in_unit("variance") if n in values}

    def relative(self, values: Values) -> Values:
        """Some values in the data's units, as they are before the common scale."""
        kind = self.parameters.transform
        if kind and kind.scale in self.fixed and self.profiled and values.keys() >= kind.parameters.keys():
            transform = kind(*(values[key] for key in kind.parameters))
            values = values | vars(transform.rescaled(self._width / values[kind.scale]))
        if not self._relative:
            return values
        first = values.get(self._variances[0])
        return self._times(
            values, 1 / (first or float(np.square(self._data.detrend(self._data.values)[1]).mean()))
        )

    def _jittered(self, values: Values) -> Values:
        return values | {"nugget": values["nugget"] + self.jitter * self.variance(values)}

    def _model(self, point: np.ndarray, jittered: bool) -> Values:
        values = self._jittered(self.values(point)) if jittered and self.jitter else self.values(point)
        # Behind a transform that has a scale, the field's variance is 1.
        return (
            self._times(values, 1 / self.variance(values)) if self._relative and not self.profiled else values
        )

    def candidate(self, point: np.ndarray) -> Candidate:
        """The model at a point, for the solver's points."""
        return self.model(self._model(point, True))

    def model(self, values: Values) -> Candidate:
        """That of some named values."""
        cov, transform = (
            self._data.frame.lift(self.parameters.assemble(values)),
            self.parameters.transform_at(values),
        )
        if self.surfaces is None:
            return Candidate(cov, transform)
        key = f"{cov.nugget!r} {hashlib.sha256(self._logs.tobytes()).hexdigest()}"
        return Candidate(
            with_amplitudes(cov),
            transform,
            Local(key, amplitudes(self._logs), cov.nugget * np.exp(self._logs[:, -1])),
        )

    def estimates(self, point: np.ndarray, scale: float) -> Values:
        """The values to report at a point, given the common scale. A free nugget takes in the jitter."""
        values, parameters = self._model(point, self.reports_jitter), self.parameters
        if self._scaled and self.profiled and (transform := parameters.transform_at(values)):
            unit = self.variance(values) if self._relative else 1.0
            values |= vars(transform.rescaled(math.sqrt(scale * unit)))
            scale = 1 / unit
        values = self._times({name: values[name] for name in parameters.slots}, scale)
        return values | parameters.lengths(parameters.assemble(values), "length_scale")

    def on_bounds(self, point: np.ndarray) -> list[str]:
        """The names on a limit, other than those that are valid answers: no nugget, no tail, isotropy."""
        found = []
        for name, u, low, high in zip(self.names, point, *self.box, strict=True):
            declared, key, *_ = self.parameters.slots[name]
            natural_low = declared.link == "linear" and self.limits[name][0] == declared.domain[0]
            natural_high = (
                abs(u) < 1e-9 if key == "ratio" else self.limits[name][1] == declared.domain[1] <= 1
            )
            if (u <= low + 1e-9 and not natural_low) or (u >= high - 1e-9 and not natural_high):
                found.append(name)
        return found
