"""The coordinates in which the likelihood is searched."""

import math
from copy import copy
from typing import NamedTuple

import numpy as np

from hmle.covariance import Covariance
from hmle.inference.observations import Observations
from hmle.inference.parameters import AXES, Parameters, Values, assemble, family
from hmle.models.transforms import Log, Transform, Tukey

TUKEY_LIMITS = {"xi": (-20.0, 20.0), "g": (-10.0, 10.0), "h": (1e-8, 100.0)}
_MOST_STRETCH = math.log(1000)


class Candidate(NamedTuple):
    """A model whose likelihood can be evaluated, up to a common scale if that is profiled out."""

    cov: Covariance
    transform: Transform | None


class Chart:
    """Maps named values to a box of coordinates of about unit scale.

    Most are logarithms. The nugget's is log(1 + nugget/knee), which reaches 0. Free anisotropy is
    log(1/ratio)·(cos 2θ, sin 2θ) with the geometric mean length, which is smooth through isotropy.
    A Tukey map is searched with ω held, so that its scale is the field's and has a closed form.
    """

    def __init__(self, parameters: Parameters, data: Observations, transform: str | None) -> None:
        self.parameters, self._data, self.transform = parameters, data, transform
        self.fixed, bounds = dict(parameters.fixed), parameters.bounds
        variances = ["variance" + suffix for suffix in parameters.suffixes]
        self._relative = not (
            data.noise.any()
            or self.fixed.get("nugget")
            or any(name in self.fixed or name in bounds for name in variances)
            or bounds.get("nugget", (0, np.inf)) != (0, np.inf)
        )
        self.profiled = self._relative or transform == "tukey"
        if self.profiled and not any(name in self.fixed for name in variances):
            self.fixed[variances[0]] = 1.0
        z = np.log(data.values) if transform == "log" else data.values
        self.spread = 1.0 if self.profiled else float(np.square(data.detrend(z)[1]).mean()) or 1.0
        self._centre = float(np.median(z))
        self._width = float(np.abs(z - self._centre).mean())
        self.names = [name for name in parameters.names if name not in self.fixed]
        self.names += list(TUKEY_LIMITS) if transform == "tukey" else []
        self._polar = [
            suffix
            for suffix in parameters.suffixes
            if all(
                k + suffix in self.names and k + suffix not in bounds
                for k in ("length_scale", "angle", "ratio")
            )
        ]
        self._repeats = data.repeated_rows() is not None
        self.knee, self.jitter = 1e-3 * self.spread, 0.0
        self.limits = {name: self._limits(name) for name in self.names}

    def adjusted(self, *, knee: float | None = None, jitter: float | None = None) -> "Chart":
        """A copy with another knee, or with a share of the variance added to the nugget."""
        other = copy(self)
        other.knee, other.jitter = knee or self.knee, jitter or self.jitter
        return other

    def span(self, name: str) -> float:
        """The size of the data along a length's axis."""
        sides = dict(zip(AXES, np.ptp(self._data.points, axis=0), strict=False))
        return float(sides.get(name[: len(AXES[0])], 0.0)) or self._data.extent

    def _limits(self, name: str) -> tuple[float, float]:
        kind = family(name)
        if kind == "length_scale":
            finest = np.median(self._data.gaps) / self._data.extent
            low, high = 0.01 * finest * self.span(name), 100 * self.span(name)
        else:
            low, high = (
                TUKEY_LIMITS
                | {
                    "variance": (1e-8 * self.spread, 1e8 * self.spread),
                    "nugget": (1e-12 * self.spread * self._repeats, 1e8 * self.spread),
                    "nu": (0.05, 20.0),
                    "angle": (-720.0, 720.0),
                    "ratio": (1e-3, 1.0),
                }
            )[kind]
        own_low, own_high = self.parameters.bounds.get(name, (-np.inf, np.inf))
        has_low = np.isfinite(own_low) and (own_low > 0 or kind == "angle")
        low = own_low if has_low else min(low, own_high / 2)
        return low, own_high if np.isfinite(own_high) else max(high, 2 * low)

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper limits of the coordinates."""
        limits = {name: [self._encode(name, end) for end in ends] for name, ends in self.limits.items()}
        for suffix in self._polar:
            limits["angle" + suffix] = limits["ratio" + suffix] = [-_MOST_STRETCH, _MOST_STRETCH]
        low, high = np.reshape(list(limits.values()), (-1, 2)).T
        return low, high

    def _encode(self, name: str, value: float) -> float:
        if name in TUKEY_LIMITS:
            return value
        if name == "nugget":
            return math.log1p(value / self.knee)
        return math.radians(value) if family(name) == "angle" else math.log(value)

    def _decode(self, name: str, coordinate: float) -> float:
        if name in TUKEY_LIMITS:
            return coordinate
        if name == "nugget":
            return self.knee * math.expm1(coordinate)
        return math.degrees(coordinate) if family(name) == "angle" else math.exp(coordinate)

    def coordinates(self, values: Values) -> np.ndarray:
        """The point of the box nearest to these values."""
        u = {name: self._encode(name, values[name]) for name in self.names}
        for suffix in self._polar:
            stretch, turn = -u["ratio" + suffix], 2 * u["angle" + suffix]
            u["length_scale" + suffix] -= stretch / 2
            u["angle" + suffix], u["ratio" + suffix] = stretch * math.sin(turn), stretch * math.cos(turn)
        return np.clip(list(u.values()), *self.box)

    def values(self, point: np.ndarray) -> Values:
        """All named values at a point, before any common scale."""
        u = dict(zip(self.names, point.tolist(), strict=True))
        values = {name: self._decode(name, coordinate) for name, coordinate in u.items()}
        values = {k: min(max(v, self.limits[k][0]), self.limits[k][1]) for k, v in values.items()}
        for suffix in self._polar:
            sine, cosine = u["angle" + suffix], u["ratio" + suffix]
            values["ratio" + suffix] = math.exp(-math.hypot(sine, cosine))
            values["angle" + suffix] = math.degrees(math.atan2(sine, cosine) / 2) % 180
            values["length_scale" + suffix] /= math.sqrt(values["ratio" + suffix])
        return self.fixed | values

    def relative(self, values: Values) -> Values:
        """Values in the data's units, as they are before the common scale."""
        first = values.get("variance" + self.parameters.suffixes[0])
        if not self._relative:
            return values
        scaled = {k: v for k, v in values.items() if family(k) in ("variance", "nugget")}
        unit = first or float(np.square(self._data.detrend(self._data.values)[1]).mean())
        return values | {name: value / unit for name, value in scaled.items()}

    def _tukey(self, values: Values) -> Tukey:
        return Tukey(self._centre + self._width * values["xi"], self._width, values["g"], values["h"])

    def tukey_values(self, transform: Tukey) -> Values:
        """The values that stand for a Tukey map."""
        held = transform.rescaled(self._width / transform.omega)
        return {"xi": (held.xi - self._centre) / self._width, "g": held.g, "h": held.h}

    def candidate(self, point: np.ndarray) -> Candidate:
        """The model at a point, for the solver's points."""
        values = self.values(point)
        values["nugget"] += self.jitter * total_variance(values)
        transform = self._tukey(values) if self.transform == "tukey" else Log() if self.transform else None
        return Candidate(self._data.frame.lift(assemble(values)), transform)

    def estimates(self, point: np.ndarray, scale: float) -> Values:
        """The values to report at a point, given the common scale. A free nugget takes in the jitter."""
        values = self.values(point)
        if "nugget" in self.names:
            values["nugget"] += self.jitter * total_variance(values)
        if self.transform == "tukey":
            unit = total_variance(values) if self._relative else 1.0
            values |= vars(self._tukey(values).rescaled(math.sqrt(scale * unit)))
            scale = 1 / unit
        values |= {k: scale * v for k, v in values.items() if family(k) in ("variance", "nugget")}
        names = self.parameters.names + (["xi", "omega", "g", "h"] if self.transform == "tukey" else [])
        return {name: values[name] for name in names}

    def on_bounds(self, point: np.ndarray) -> list[str]:
        """The names on a limit, other than those that are valid answers: no nugget, no tail, isotropy."""
        low, high = self.box
        found = []
        for name, at_low, at_high in zip(self.names, point <= low + 1e-9, point >= high - 1e-9, strict=True):
            natural_low = name == "h" or (name == "nugget" and self.limits[name][0] == 0)
            natural_high = family(name) == "ratio" and abs(point[self.names.index(name)]) < 1e-9
            if (at_low and not natural_low) or (at_high and not natural_high):
                found.append(name)
        return found


def total_variance(values: Values) -> float:
    """The sum over the structures."""
    return sum(value for name, value in values.items() if family(name) == "variance")
