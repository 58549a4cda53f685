"""The coordinates in which the likelihood is searched."""

import math
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from hmle.covariance.parameter import INVERSE_LINKS
from hmle.geometry.rotation import ANGLES, angles_of, principal_axes
from hmle.inference.latent import Candidate, LatentModel
from hmle.models.parameters import AXES, Values

_MOST_STRETCH = math.log(1000)
_FIRST_KNEE = 1e-3  # of the data's variance: a smaller nugget is searched on a linear scale
LEAST_NUGGET = 1e-12  # of that variance, where sites repeat: enough to keep the covariance regular
LEAST_DISPERSION = 1e-6  # where an observation model needs noise of its own, whose inverse is W
_MOST_BEHIND_LINK = 1e4  # a variance of η, with which every presence is as good as certain
# Of a symmetric matrix in 3-D: the diagonal, then those below.
_ENTRIES = ((0, 1, 2, 1, 2, 2), (0, 1, 2, 0, 0, 1))
_ON_LIMIT = 1e-9  # in a coordinate


class Chart:
    """Maps named values to a box of coordinates of about unit scale.

    Most are those of the parameter's link. The nugget's is log(1 + nugget/knee), which reaches 0. Free
    anisotropy is log(1/ratio)·(cos 2θ, sin 2θ) with the geometric mean length, which is smooth through
    isotropy; in 3-D it is the logarithm of the ellipsoid's matrix. A transform's own scale is held, so
    that the scale is the field's and has a closed form.
    """

    def __init__(self, model: LatentModel) -> None:
        self.model = model
        self.parameters = parameters = model.parameters
        self._data = data = model.data
        self._variances = parameters.named("variance")
        self._centre = float(np.median(data.rough_values))
        self._width = float(np.abs(data.rough_values - self._centre).mean())
        self.fixed = dict(parameters.fixed)
        self._choose_scale()
        self.standard = self.profiled or self._scaled
        self.spread = 1.0 if self.standard else data.rough_spread**2
        self.names = [name for name in parameters.slots if name not in self.fixed]
        self.polar = {
            s: parameters.in_unit("length", s)[0] for s in parameters.families if parameters.turns_freely(s)
        }
        self.ellipsoids = {
            s: [*parameters.in_unit("length", s), *(key + s for key in ANGLES)]
            for s in parameters.families
            if parameters.turns_freely(s, ANGLES)
        }
        self.knee = _FIRST_KNEE * self.spread
        self.jitter = 0.0
        self.limits = {name: self._limits(name) for name in self.names}

    def _choose_scale(self) -> None:
        """Whether variances are relative to the first, and whether their common scale has a closed form."""
        parameters, transform = self.parameters, self.parameters.transform
        chosen = {*parameters.fixed, *parameters.bounds}
        is_set = (
            self._data.noise.any()
            or parameters.fixed.get("nugget")
            or chosen.intersection([*self._variances, *parameters.effects])
            or parameters.bounds.get("nugget", (0, np.inf)) != (0, np.inf)
        )
        self._relative = bool(self._variances) and not is_set
        self._scaled = bool(transform and transform.scale)
        # A change of scale would move the transform's parameters, so none of them may be the user's.
        self.profiled = chosen <= set(parameters.names) if self._scaled else self._relative
        if not self._data.is_gaussian or self.model.surfaces:
            self.profiled = False
            self._relative &= self._scaled
        if (self.profiled or self._relative) and not self.fixed.keys() & self._variances:
            self.fixed[self._variances[0]] = 1.0
        if transform and transform.scale and self.profiled:
            self.fixed[transform.scale] = self._width

    def adjusted(self, *, knee: float | None = None, jitter: float | None = None) -> Self:
        """A copy with another knee, or with a share of the variance added to the nugget."""
        other = copy(self)
        other.knee = knee or self.knee
        other.jitter = jitter or self.jitter
        vars(other).pop("box", None)
        return other

    def with_model(self, model: LatentModel) -> Self:
        """A copy whose model has other loadings."""
        other = copy(self)
        other.model = model
        return other

    def raised(self, term: int, step: float) -> Self:
        """A copy whose model is `raised`."""
        return self.with_model(self.model.raised(term, step))

    @property
    def estimated(self) -> list[str]:
        """The free names that a fit determines. Behind a transform with a scale, a lone variance is 1."""
        is_unit = self._scaled and self._relative and len(self._variances) == 1
        return [name for name in self.parameters.free if not (is_unit and name in self._variances)]

    @property
    def own_axes(self) -> list[int]:
        """The coordinates of the parameters of observation models that have a link."""
        linked = [k for k, model in enumerate(self._data.models) if not model.has_noise]
        own = {name for k in linked for name in self.parameters.observation_names(k).values()}
        return [axis for axis, name in enumerate(self.names) if name in own]

    @property
    def periodic_axes(self) -> list[int]:
        """The coordinates that are plain angles, which repeat after half a turn."""
        joint = {"angle" + suffix for suffix in self.polar}.union(*self.ellipsoids.values())
        angles = set(self.parameters.named("angle", *ANGLES)) - joint - set(self.parameters.bounds)
        return [axis for axis, name in enumerate(self.names) if name in angles]

    @property
    def is_normalised(self) -> bool:
        """Behind a transform that has a scale, the field's variance is 1."""
        return self._relative and not self.profiled

    @property
    def trend_unit(self) -> float:
        """A large change in one of the trend's coefficients. Behind a link, that is 1."""
        return math.sqrt(self.spread) if self._data.models[0].has_noise else 1.0

    def least_nugget(self, values: Values) -> float:
        """In the unit of the knee."""
        return values["nugget"]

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
        sides = dict(zip(AXES, self._data.sides, strict=False))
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
        origin = self._centre if declared.unit == "level" else 0.0
        return origin, sizes.get(declared.unit, 1.0) * self.model.scales.get(name, 1.0)

    def variance(self, values: Values) -> float:
        """The sum over the structures."""
        return sum(values[name] / self.model.scales.get(name, 1.0) for name in self._variances)

    def _limits(self, name: str) -> tuple[float, float]:
        declared, (origin, size) = self.parameters.declared(name), self.measure(name)
        low, high = declared.limits
        if declared.unit == "length":
            low *= np.median(self._data.gaps) / self._data.extent
        elif declared.unit == "time":
            low *= np.median(self._data.time_steps) / self._data.duration
        elif name == "nugget":
            low = self._least_pivot
        high = origin + high * size
        if declared.unit == "variance" and not any(model.has_noise for model in self._data.models):
            high = min(high, _MOST_BEHIND_LINK * self.model.scales.get(name, 1.0))
        low, high = self.parameters.limits(name, origin + low * size, high)
        return low, min(high, declared.domain[1])

    @cached_property
    def _least_pivot(self) -> float:
        """Of the nugget, as a share of the data's variance."""
        if self._data.dispersed.any():
            return LEAST_DISPERSION
        return LEAST_NUGGET if self._data.repeated_rows() else 0.0

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper limits of the coordinates."""
        limits = {name: [self._encode(name, end) for end in ends] for name, ends in self.limits.items()}
        for suffix in self.polar:
            limits["angle" + suffix] = limits["ratio" + suffix] = [-_MOST_STRETCH, _MOST_STRETCH]
        for names in self.ellipsoids.values():
            ends = np.array([limits[name] for name in names[:3]])
            limits |= {name: [ends.min(), ends.max()] for name in names[:3]}
            limits |= {name: [-_MOST_STRETCH / 2, _MOST_STRETCH / 2] for name in names[3:]}
        low, high = np.reshape(list(limits.values()), (-1, 2)).T
        return low, high

    def _encode(self, name: str, value: float) -> float:
        if name == "nugget":
            return math.log1p(value / self.knee)
        declared = self.parameters.declared(name)
        origin, size = self.measure(name) if declared.link == "linear" else (0, 1)
        return declared.encode((value - origin) / size)

    def decoded(self, name: str, coordinates: Any) -> Any:
        """The inverse of `_encode`, for one coordinate or many, and without regard to the limits."""
        if name == "nugget":
            return self.knee * np.expm1(coordinates)
        declared = self.parameters.declared(name)
        origin, size = self.measure(name) if declared.link == "linear" else (0, 1)
        return origin + size * INVERSE_LINKS[declared.link](coordinates)

    def _decode(self, name: str, coordinate: float) -> float:
        low, high = self.limits[name]
        return min(max(float(self.decoded(name, coordinate)), low), high)

    def coordinates(self, values: Values) -> np.ndarray:
        """The point of the box nearest to these values."""
        u = {name: self._encode(name, values[name]) for name in self.names}
        for suffix, length in self.polar.items():
            stretch, turn = -u["ratio" + suffix], 2 * u["angle" + suffix]
            u[length] -= stretch / 2
            u["angle" + suffix], u["ratio" + suffix] = stretch * math.sin(turn), stretch * math.cos(turn)
        for names in self.ellipsoids.values():
            axes = principal_axes(*(values[name] for name in names[3:]))
            logarithm = axes.T * [u[name] for name in names[:3]] @ axes
            u |= zip(names, logarithm[_ENTRIES].tolist(), strict=True)
        return np.clip(list(u.values()), *self.box)

    def values(self, point: np.ndarray) -> Values:
        """All named values at a point, before any common scale."""
        u = dict(zip(self.names, point.tolist(), strict=True))
        values = {name: self._decode(name, coordinate) for name, coordinate in u.items()}
        for suffix, length in self.polar.items():
            sine, cosine = u["angle" + suffix], u["ratio" + suffix]
            values["ratio" + suffix] = math.exp(-math.hypot(sine, cosine))
            values["angle" + suffix] = math.degrees(math.atan2(sine, cosine) / 2) % 180
            values[length] /= math.sqrt(values["ratio" + suffix])
        for names in self.ellipsoids.values():
            logarithm = np.zeros((3, 3))
            logarithm[_ENTRIES] = [u[name] for name in names]
            logs, axes = np.linalg.eigh(logarithm)
            values |= zip(names, (*np.exp(logs[::-1]).tolist(), *angles_of(axes.T[::-1])), strict=True)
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
        if not first:
            first = float(np.square(self._data.detrend(self._data.values)[1]).mean())
        return self._times(values, 1 / first)

    def _jittered(self, values: Values) -> Values:
        return values | {"nugget": values["nugget"] + self.jitter * self.variance(values)}

    def _with_jitter(self, point: np.ndarray) -> Values:
        values = self.values(point)
        return self._jittered(values) if self.jitter else values

    def _normalised(self, values: Values) -> Values:
        return self._times(values, 1 / self.variance(values)) if self.is_normalised else values

    def candidate(self, point: np.ndarray) -> Candidate:
        """The model at a point."""
        candidate = self.model.candidate(self._normalised(self._with_jitter(point)))
        return replace(candidate, profiled=self.profiled)

    def estimates(self, point: np.ndarray, scale: float) -> Values:
        """The values to report at a point, given the common scale. A free nugget takes in the jitter."""
        parameters = self.parameters
        values = self._normalised(self._with_jitter(point) if self.reports_jitter else self.values(point))
        if self._scaled and self.profiled and (transform := parameters.transform_at(values)):
            unit = self.variance(values) if self._relative else 1.0
            values |= vars(transform.rescaled(math.sqrt(scale * unit)))
            scale = 1 / unit
        values = self._times({name: values[name] for name in parameters.slots}, scale)
        return values | parameters.lengths(parameters.assemble(values), "length_scale")

    def is_inside(self, point: np.ndarray) -> np.ndarray:
        """For each coordinate, whether it is off its limits."""
        low, high = self.box
        return (point > low + _ON_LIMIT) & (point < high - _ON_LIMIT)

    def limited_name(self, axis: int, point: np.ndarray) -> str:
        """The parameter that a coordinate on its limit holds back. Turned axes mix theirs."""
        name = self.names[axis]
        for suffix in self.polar:
            if name == "angle" + suffix:
                return "ratio" + suffix
        for names in self.ellipsoids.values():
            if name in names:
                return names[self._most_stretched(names, axis, point)]
        return name

    def _most_stretched(self, names: list[str], axis: int, point: np.ndarray) -> int:
        """The principal axis of an ellipsoid that an entry of its logarithm would change most."""
        values = self.values(point)
        axes = principal_axes(*(values[name] for name in names[3:]))
        row, column = (indices[names.index(self.names[axis])] for indices in _ENTRIES)
        slopes = axes[:, row] * axes[:, column]
        if row != column:  # it lengthens one axis as it shortens another; the long one is the vague one
            slopes *= np.sign(point[axis])
        return int(slopes.argmax())

    def on_bounds(self, point: np.ndarray) -> list[str]:
        """The names on a limit, but for valid answers: no nugget, no effect, no tail, isotropy."""
        found = []
        for axis, (name, u, low, high) in enumerate(zip(self.names, point, *self.box, strict=True)):
            declared, key, *_ = self.parameters.slots[name]
            least, most = self.limits[name]
            valid_low = declared.link == "linear" and least == declared.domain[0]
            valid_low |= name in self.parameters.effects and name not in self.parameters.bounds
            valid_high = abs(u) < _ON_LIMIT if key == "ratio" else most == declared.domain[1] <= 1
            if (u <= low + _ON_LIMIT and not valid_low) or (u >= high - _ON_LIMIT and not valid_high):
                found.append(self.limited_name(axis, point))
        return list(dict.fromkeys(found))
