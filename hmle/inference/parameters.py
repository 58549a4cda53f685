"""The covariance parameters by name: which exist, which are held, and their limits."""

import re
from collections.abc import Iterable, Mapping
from copy import copy
from typing import Any

import numpy as np

from hmle.covariance import NU_MAX, NU_MIN, Covariance, Matern, Nested
from hmle.errors import InputError
from hmle.validation import as_number

Values = dict[str, float]
AXES = ("length_scale_x", "length_scale_y", "length_scale_z")
_FAMILIES = ("variance", "length_scale", "nu", "nugget", "angle", "ratio")
_DOMAINS = {"nu": (NU_MIN, NU_MAX), "ratio": (0.0, 1.0), "angle": (-np.inf, np.inf)}


def family(name: str) -> str:
    """A name without its axis and its structure's number."""
    return re.sub(r"(_[xyz])?(_\d+)?$", "", name)


def suffixes(count: int) -> list[str]:
    """What tells the structures' parameters apart."""
    return [""] if count == 1 else [f"_{k + 1}" for k in range(count)]


def flatten(cov: Covariance) -> Values:
    """A covariance's parameters by name; angle and ratio only where it has them."""
    values: Values = {}
    for part, suffix in zip(cov.components, suffixes(len(cov.components)), strict=True):
        own = {"variance": part.variance}
        per_axis = isinstance(part.length_scale, tuple)
        own |= (
            dict(zip(AXES, part.length_scale, strict=False))
            if per_axis
            else {"length_scale": part.length_scale}
        )
        own |= {"nu": part.nu} | ({} if part.ratio == 1 else {"angle": part.angle, "ratio": part.ratio})
        values |= {name + suffix: value for name, value in own.items()}
    return values | {"nugget": cov.nugget}


def assemble(values: Mapping[str, float]) -> Covariance:
    """The covariance with these parameters. The first structure carries the nugget."""
    parts: list[Matern] = []
    for suffix in suffixes(sum(family(name) == "variance" for name in values)):
        own: dict[str, Any] = {k: values[k + suffix] for k in _FAMILIES if k + suffix in values}
        own.setdefault("length_scale", tuple(values[k + suffix] for k in AXES if k + suffix in values))
        parts.append(Matern(**own | {"nugget": 0.0 if parts else values["nugget"]}))
    return parts[0] if len(parts) == 1 else Nested(tuple(parts))


class Parameters:
    """The user's options, resolved to one name for each number.

    A name without an axis or a structure's number, such as ``nu``, stands for all that it covers.
    """

    def __init__(
        self, covariance: Any, fixed: Any, bounds: Any, *, anisotropic: bool, structures: int, d: int
    ) -> None:
        whole = isinstance(covariance, Covariance)
        if not (whole or covariance is None or isinstance(covariance, Mapping)):
            raise InputError(f"covariance must be a Matern, a sum of them or a dict, not {covariance!r}")
        if whole and len(covariance.components) > 1:
            if structures not in (1, len(covariance.components)):
                raise InputError(f"n_structures is {structures}, but covariance has another number of them")
            structures = len(covariance.components)
        if whole and len(covariance.components) < structures:
            raise InputError(f"n_structures is {structures}, so covariance must be a sum of as many Matérns")
        given = flatten(covariance) if whole else _split_lengths(covariance or {})
        held = _split_lengths(fixed) if isinstance(fixed, Mapping) else {}
        self.suffixes = suffixes(structures)
        self.names = [
            name + suffix
            for suffix in self.suffixes
            for name in _structure_names([*given, *held], suffix, anisotropic, d)
        ] + ["nugget"]
        self.start = self._resolve(given)
        if whole:
            self.start = {
                n: float(family(n) == "ratio") for n in self._matching("angle", "ratio")
            } | self.start
            for part, suffix in zip(covariance.components, self.suffixes, strict=True):
                if "angle" + suffix in self.names:
                    self.start["angle" + suffix] = part.angle
        self.fixed = self._resolve(held) if isinstance(fixed, Mapping) else self._hold(fixed)
        if whole and not anisotropic:
            self.fixed = {name: self.start[name] for name in self._matching("angle", "ratio")} | self.fixed
        self.bounds = self._resolve_bounds({} if bounds is None else bounds)
        assemble(dict.fromkeys(self.names, 1.0) | self.start)
        assemble(dict.fromkeys(self.names, 1.0) | self.fixed)

    @property
    def free(self) -> list[str]:
        """The names that are estimated."""
        return [name for name in self.names if name not in self.fixed]

    @property
    def rotated(self) -> bool:
        """Whether any structure has an angle and a ratio."""
        return bool(self._matching("angle"))

    def holding(self, values: Values, start: Values) -> "Parameters":
        """A copy with more parameters held, and another start."""
        other = copy(self)
        other.fixed, other.start = self.fixed | values, start
        return other

    def _matching(self, *keys: str) -> list[str]:
        for key in keys:
            if not isinstance(key, str) or family(key) not in _FAMILIES:
                raise InputError(f"{key!r} is not a parameter; this model has {', '.join(self.names)}")
        forms = {n: (n, family(n), re.sub(r"_\d+$", "", n), re.sub(r"_[xyz]", "", n)) for n in self.names}
        found = [name for name in self.names if any(key in forms[name] for key in keys)]
        if not found and not set(keys) <= {"angle", "ratio"}:
            raise InputError(f"{keys[0]!r} is not a parameter; this model has {', '.join(self.names)}")
        return found

    def _resolve(self, values: Mapping[str, Any]) -> Values:
        general_first = sorted(values, key=lambda key: len(str(key)))
        return {name: as_number(values[key], key) for key in general_first for name in self._matching(key)}

    def _hold(self, fixed: Any) -> Values:
        keys = [fixed] if isinstance(fixed, str) else () if fixed is None else fixed
        if not isinstance(keys, Iterable):
            raise InputError(f"fixed must be parameter names, a dict of values or 'all', not {fixed!r}")
        names = [name for key in keys for name in (self.names if key == "all" else self._matching(key))]
        if missing := [name for name in names if name not in self.start]:
            raise InputError(
                f"{missing[0]} is fixed but has no value: give covariance=, or fixed={{name: value}}"
            )
        return {name: self.start[name] for name in names}

    def _resolve_bounds(self, bounds: Any) -> dict[str, tuple[float, float]]:
        if not isinstance(bounds, Mapping):
            raise InputError(f"bounds must be a dict such as {{'nu': (0.5, 2.5)}}, not {bounds!r}")
        resolved = {}
        for key in sorted(bounds, key=lambda key: len(str(key))):
            names = self._matching(key)
            least, most = _DOMAINS.get(family(key), (0.0, np.inf))
            try:
                low, high = bounds[key]
                low, high = (
                    max(least, -np.inf if low is None else low),
                    min(most, np.inf if high is None else high),
                )
            except (TypeError, ValueError) as error:
                raise InputError(f"the bounds of {key} must be two numbers, not {bounds[key]!r}") from error
            if not low < high or any(limit != limit for limit in bounds[key]) or not names:
                raise InputError(f"the bounds {bounds[key]!r} leave no room for {key} in this model")
            for name in names:
                if not low <= self.fixed.get(name, low) <= high:
                    raise InputError(f"{name} is fixed at {self.fixed[name]:g}, outside its bounds")
                resolved[name] = float(low), float(high)
        return resolved


def _split_lengths(values: Mapping[str, Any]) -> dict[str, Any]:
    """One entry for each axis where a length is a sequence."""
    split: dict[str, Any] = {}
    for key, value in values.items():
        if family(str(key)) == "length_scale" and np.ndim(value) == 1 and len(value) <= len(AXES):
            split |= {a + key.removeprefix("length_scale"): v for a, v in zip(AXES, value, strict=False)}
        else:
            split[key] = value
    return split


def _structure_names(keys: list[str], suffix: str, anisotropic: bool, d: int) -> list[str]:
    def mentioned(name: str) -> bool:
        return name in keys or name + suffix in keys

    per_axis, rotated = [axis for axis in AXES if mentioned(axis)], mentioned("angle") or mentioned("ratio")
    if rotated and (d != 2 or per_axis):
        raise InputError("angle and ratio hold in 2 dimensions, and not with a length_scale for each axis")
    if per_axis and mentioned(AXES[0]) and mentioned("variance") and len(per_axis) != d:
        raise InputError(f"length_scale has {len(per_axis)} values for {d} dimensions")
    if per_axis or (anisotropic and d == 3):
        return ["variance", *AXES[:d], "nu"]
    return [
        "variance",
        "length_scale",
        "nu",
        *(("angle", "ratio") if rotated or (anisotropic and d == 2) else ()),
    ]
