"""A model's parameters by name: which exist, which are held, and their bounds, in every kind of fit."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from hmle.covariance import Covariance, Nested, Parameter, Structure, check_covariance, find_family
from hmle.covariance.base import check_time
from hmle.errors import InputError
from hmle.geometry.rotation import ANGLES
from hmle.models.observation import Gaussian, ObservationModel
from hmle.models.transforms import Transform

Values = dict[str, float]
AXES = ("_x", "_y", "_z")
TURN = ("angle", "ratio")
_EFFECT = Parameter(0.2, (1e-9, 1e8), unit="variance")
_ABSENT = 1e-100  # a variance that stands for 0, which a structure cannot have
RUGGED = (
    "The likelihood has many peaks in the range, and the standard errors describe only the best one found."
)


class Slot(NamedTuple):
    """One number of a model. Its name is the three texts joined, and stands under any name that omits one."""

    declared: Parameter
    key: str
    axis: str = ""
    suffix: str = ""  # the structure's number, if there are several

    @property
    def forms(self) -> tuple[str, ...]:
        return self.key + self.axis + self.suffix, self.key + self.axis, self.key + self.suffix, self.key


class Parameters:
    """The user's options, resolved to one name for each number.

    Where they name another of a family's `lengths`, such as ρ, that takes the place of `length_scale`.
    The keys in `unasked` are held at their starts or defaults. `effects` names the variances of a formula's
    terms.
    """

    variables: tuple[str, ...] = ()

    def __init__(
        self,
        covariance: Any,
        fixed: Any,
        bounds: Any,
        *,
        d: int,
        anisotropic: bool | str,
        structures: int = 1,
        transform: type[Transform] | None = None,
        unasked: tuple[str, ...] = (),
        timed: bool = False,
        sphere: bool = False,
        observation_models: Sequence[type[ObservationModel]] = (),
        effects: Sequence[str] = (),
    ) -> None:
        if isinstance(covariance, Covariance):
            check_covariance(covariance.spatial, plain=not self.variables)
        parts, given = _read_covariance(covariance, structures)
        for part in parts:
            check_time(part, timed and part.timed)
        keys = [fixed] if isinstance(fixed, str) else () if fixed is None else fixed
        if not isinstance(keys, Iterable):
            raise InputError(f"fixed must be parameter names, a dict of values or 'all', not {fixed!r}")
        if not isinstance(bounds := {} if bounds is None else bounds, Mapping):
            raise InputError(f"bounds must be a dict such as {{'nu': (0.5, 2.5)}}, not {bounds!r}")
        keys, given = list(keys), self._split(given, d)
        held = self._split(fixed, d) if isinstance(fixed, Mapping) else {}
        self.transform = transform
        self.observation_models = tuple(observation_models)
        self.slots: dict[str, Slot] = {}
        self.families = {f"_{k + 1}" * (len(parts) > 1): type(part) for k, part in enumerate(parts)}
        for suffix, part in zip(self.families, parts, strict=True):
            slots = _slots(part, suffix, [*given, *held], [*keys, *bounds], anisotropic, d)
            slots += [Slot(part.parameters["time_scale"], "time_scale", "", suffix)] * timed
            for k, (_, key, *_) in enumerate(slots):
                if key in part.shape_parameters:
                    slots[k] = slots[k]._replace(declared=part.declared(key, 3 if sphere else d))
            self.slots |= {
                slot.forms[0]: slot for slot in self._variance_slots(part, "variance", suffix) + slots
            }
        self.slots |= {slot.forms[0]: slot for slot in self._variance_slots(parts[0], "nugget", "")}
        self.names = list(self.slots)  # of the covariance
        self._add_own_slots()
        labels = map(self._label, range(len(self.variables) or 1))
        self.effects = {key + label: Slot(_EFFECT, key, label) for label in labels for key in effects}
        self.slots |= self.effects
        whole = isinstance(covariance, Covariance)
        self.start = self.flatten(covariance) if whole else self._resolve(given, "start")
        self.fixed = {n: self.start.get(n, self.slots[n].declared.default) for n in self.named(*unasked)}
        self.fixed |= {name: value for name, value in self.start.items() if value == np.inf}
        self.fixed |= self._resolve(held, "fix") if held else self._hold(keys)
        self._hold_absent_structures()
        self.bounds = self._resolve_bounds(bounds)

    def absent_structures(self) -> list[str]:
        """The suffixes of those whose variance is held at 0."""
        return [
            one
            for one in self.families
            if all(self.fixed.get(name) == 0 for name in self.variance_names(one))
        ]

    def shape_names(self, suffix: str) -> list[str]:
        """All that a report may say of a structure but its variance."""
        own = [self.slots[name] for name in self.names if name not in self.in_unit("variance")]
        own = [slot for slot in own if slot.suffix == suffix]
        return [key + slot.axis + suffix for slot in own for key in (slot.key, *Structure.lengths)]

    def _hold_absent_structures(self) -> None:
        for name in (name for one in self.absent_structures() for name in self.shape_names(one)):
            if name in self.slots:
                self.fixed.setdefault(name, self.start.get(name, self.declared(name).starts[0]))

    def _add_own_slots(self) -> None:
        """Those of the transform, and of each variable's observation model."""
        own = [Slot(one, key) for key, one in self.transform.parameters.items()] if self.transform else []
        for variable, model in enumerate(self.observation_models):
            own += [Slot(one, key, self._label(variable)) for key, one in model.parameters.items()]
        if taken := [slot.key for slot in own if self.named(slot.key)]:
            raise InputError(
                f"the covariance and the transform or likelihood both have a parameter called {taken[0]}"
            )
        self.slots |= {slot.forms[0]: slot for slot in own}

    def _label(self, variable: int) -> str:
        return f"[{self.variables[variable]}]" if self.variables else ""

    def observation_names(self, variable: int) -> dict[str, str]:
        """The name of each parameter of one variable's observation model, by its key."""
        return {key: key + self._label(variable) for key in self.observation_models[variable].parameters}

    def variance_names(self, suffix: str) -> list[str]:
        """That of one structure's variance, for each variable."""
        return ["variance" + suffix]

    def nugget_names(self, variable: int) -> list[str]:
        """That of a variable's own nugget, then those of its links with the others."""
        return ["nugget"]

    @property
    def free(self) -> list[str]:
        """The names that are estimated."""
        return [name for name in self.slots if name not in self.fixed]

    @property
    def holdable(self) -> list[str]:
        """The names that can be held one at a time."""
        return list(self.slots)

    @property
    def per_axis(self) -> bool:
        """Whether any structure has a length for each axis."""
        return any(slot.axis in AXES for slot in self.slots.values())

    def named(self, *keys: str) -> list[str]:
        """The names that these keys stand for."""
        return [name for name, slot in self.slots.items() if any(key in slot.forms for key in keys)]

    def in_unit(self, unit: str, suffix: str | None = None) -> list[str]:
        """The names that have this unit, in all the model or in one structure."""
        return [n for n, s in self.slots.items() if s.declared.unit == unit and suffix in (None, s.suffix)]

    def declared(self, name: str) -> Parameter:
        """A name's declaration. Those that are only derived are all lengths."""
        return self.slots[name].declared if name in self.slots else vars(Structure)["length_scale"]

    def holding(self, values: Values, start: Values) -> "Parameters":
        """A copy with more parameters held, and another start."""
        other = copy(self)
        other.fixed, other.start = self.fixed | values, start
        return other

    def roughly_gaussian(self) -> "Parameters":
        """A copy for rough values of η: without observation models, or a transform that is already undone.

        A free nugget stands for the spread that a model with parameters of its own adds to η.
        """
        other = copy(self)
        other.observation_models = (Gaussian,) * len(self.observation_models)
        other.transform = self.transform if self.transform and self.transform.parameters else None
        kept = {*self.names, *self.effects, *(other.transform.parameters if other.transform else ())}
        for key in ("slots", "start", "fixed", "bounds"):
            setattr(other, key, {name: one for name, one in getattr(self, key).items() if name in kept})
        for variable, model in enumerate(self.observation_models):
            if model.parameters and not model.has_noise:
                for name in self.nugget_names(variable):
                    other.fixed.pop(name, None)
        return other

    def limits(self, name: str, low: float, high: float) -> tuple[float, float]:
        """The user's bounds; where they leave an end open, the usual limit that is given here."""
        own_low, own_high = self.bounds.get(name, (-np.inf, np.inf))
        if np.isfinite(own_low) and (own_low > 0 or self.declared(name).domain[0] < 0):
            low = own_low
        if np.isfinite(own_high):
            return low if low == own_low else min(low, own_high - abs(own_high) / 2), own_high
        return low, max(high, low + abs(low)) if low == own_low or low >= high else high

    def rugged(self, names: Sequence[str]) -> list[int]:
        """The places among some names of kinked families' lengths, in which a likelihood has many peaks."""
        slots = {n: self.slots[n] for n in self.in_unit("length")}
        return [k for k, n in enumerate(names) if n in slots and self.families[slots[n].suffix]().kinked]

    def turns_freely(self, suffix: str, keys: Sequence[str] = TURN) -> bool:
        """Whether a structure's lengths and these keys are all free of the user's values and bounds."""
        names = [*self.in_unit("length", suffix), *(key + suffix for key in keys)]
        return all(name in self.free and name not in self.bounds for name in names)

    def lengths(self, cov: Covariance, key: str) -> Values:
        """One of the `lengths` of each structure that has it, by name."""
        parts, found = dict(zip(self.families, cov.components, strict=True)), {}
        for _, _, axis, suffix in (self.slots[name] for name in self.in_unit("length")):
            if key in (part := parts[suffix]).lengths:
                length = float(np.resize(part.length_scale, 3)[AXES.index(axis or AXES[0])])
                found[key + axis + suffix] = length * _factor(part, key)
        return found

    def flatten(self, cov: Covariance) -> Values:
        """A covariance's parameters by name."""
        parts, values = dict(zip(self.families, cov.components, strict=True)), self._variances(cov)
        for name in (name for name in self.names if name not in self.in_unit("variance")):
            key, part = self.slots[name].key, parts[self.slots[name].suffix]
            if key in ANGLES:
                values[name] = (part.structure.rotation or (0.0,) * 3)[ANGLES.index(key)]
            else:
                values[name] = self.lengths(cov, key)[name] if key in part.lengths else getattr(part, key)
        return {
            name: self.declared(name).check(value, name)
            for name, value in values.items()
            if value is not None
        }

    def assemble(self, values: Mapping[str, float]) -> Any:
        """The covariance with these parameters. The first structure carries the nugget."""
        parts: list[Structure] = []
        for suffix in self.families:
            nugget = 0.0 if parts else values["nugget"]
            parts.append(
                self._structure(
                    values, suffix, variance=values["variance" + suffix] or _ABSENT, nugget=nugget
                )
            )
        return parts[0] if len(parts) == 1 else Nested(tuple(parts))

    def _structure(self, values: Mapping[str, float], suffix: str, **variances: float) -> Structure:
        family = self.families[suffix]
        own = {key: values[key + suffix] for key in family.parameters if key + suffix in self.names}
        part = family(**own | variances)
        if ANGLES[0] + suffix in self.names:
            part = part.replace(length_scale=(1.0,) * 3, rotation=[values[key + suffix] for key in ANGLES])
        if "length_scale" in own:
            return part
        names = self.in_unit("length", suffix)
        _, key, axis, _ = self.slots[names[0]]
        lengths = [values[name] / _factor(part, key) for name in names]
        return part.replace(length_scale=lengths if axis else lengths[0])

    def _variance_slots(self, part: Structure, key: str, suffix: str) -> list[Slot]:
        return [Slot(part.parameters[key], key, "", suffix)]

    def _variances(self, cov: Covariance) -> Values:
        parts = zip(self.families, cov.components, strict=True)
        return {"variance" + suffix: part.variance for suffix, part in parts} | {"nugget": cov.nugget}

    def _split(self, values: Mapping[str, Any], d: int) -> dict[str, Any]:
        """One entry for each axis where a length is a sequence."""
        split = dict(values)
        for name, value in values.items():
            if isinstance(name, str) and np.asarray(value, object).ndim == 1:
                key = name.rstrip("0123456789").removesuffix("_")
                if len(split.pop(name)) != d:
                    raise InputError(f"{name} has {len(value)} values for {d} dimensions")
                split |= {key + axis + name[len(key) :]: one for axis, one in zip(AXES, value, strict=False)}
        return split

    def transform_at(self, values: Mapping[str, float]) -> Transform | None:
        """The transform with these parameters."""
        return self.transform(*(values[key] for key in self.transform.parameters)) if self.transform else None

    def _matching(self, key: Any, verb: str) -> list[str]:
        if not (found := self.named(key)) and key not in TURN:
            known = ", ".join(self.slots)
            raise InputError(f"cannot {verb} {key!r}, which is not a parameter; this model has {known}")
        return found

    def _resolve(self, values: Mapping[str, Any], verb: str) -> Values:
        keys = sorted(values, key=lambda key: len(str(key)))  # the general first
        return {n: self._checked(n, values[k], k, verb) for k in keys for n in self._matching(k, verb)}

    def _checked(self, name: str, value: Any, key: str, verb: str) -> float:
        """A structure may be left out, by holding its variance at 0."""
        if verb == "fix" and self.slots[name].key == "variance" and isinstance(value, Real) and value == 0:
            return 0.0
        return self.declared(name).check(value, key)

    def _hold(self, keys: list[str]) -> Values:
        names = [
            n
            for key in keys
            for n in ([*self.names, *self.effects] if key == "all" else self._matching(key, "fix"))
        ]
        if missing := [name for name in names if name not in self.start]:
            raise InputError(
                f"{missing[0]} has no value, and fixed parameters need values: give covariance=, or "
                "fixed={name: value}"
            )
        return {name: self.start[name] for name in names}

    def _resolve_bounds(self, bounds: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
        resolved = {}
        for key in sorted(bounds, key=lambda key: len(str(key))):
            names = self._matching(key, "bound")
            least, most = self.declared(names[0] if names else "").domain
            try:
                low, high = bounds[key]
                low = least if low is None else max(low, least)
                high = most if high is None else min(high, most)
            except (TypeError, ValueError) as error:
                raise InputError(f"the bounds of {key} must be two numbers, not {bounds[key]!r}") from error
            if not low < high or not names:
                raise InputError(f"the bounds {bounds[key]!r} leave no room for {key} in this model")
            for name in names:
                if not low <= self.fixed.get(name, low) <= high:
                    raise InputError(f"{name} is fixed at {self.fixed[name]:g}, outside its bounds")
                resolved[name] = float(low), float(high)
        return resolved


def _factor(part: Structure, key: str) -> float:
    """One of a structure's `lengths`, over ℓ."""
    return 1.0 if key == "length_scale" else getattr(part.unit, key)


def _read_covariance(covariance: Any, count: int) -> tuple[tuple[Structure, ...], dict[str, Any]]:
    """A structure of each family to fit, and any starts that are given by name."""
    if isinstance(covariance, Covariance):
        if count not in (1, len(covariance.components)):
            raise InputError(f"n_structures is {count}, so covariance must be a sum of as many structures")
        return tuple(term.structure for term in covariance.components), {}
    if not isinstance(covariance, str | Mapping | None):
        raise InputError(
            f"covariance must be a structure, a sum, a family's name or a dict, not {covariance!r}"
        )
    given = {"family": covariance} if isinstance(covariance, str) else dict(covariance or {})
    return (find_family(given.pop("family", "matern"))(),) * count, given


def _slots(
    part: Structure, suffix: str, valued: list[str], named: list[str], anisotropic: Any, d: int
) -> list[Slot]:
    """All but a structure's variance. To give a value to an axis, an angle or a ratio is to ask for one."""

    def among(names: list[str], keys: Iterable[str], axes: Iterable[str] = ("",)) -> list[str]:
        return [k for k in keys if any(k + axis + end in names for axis in axes for end in ("", suffix))]

    length, *others = among(valued + named, part.lengths, ("", *AXES)) or ["length_scale"]
    if others:
        raise InputError(f"name either {length} or {others[0]}, not both: each sets the other")
    per_axis = bool(np.ndim(part.length_scale) or among(valued, [length], AXES))
    rotated = part.ratio != 1 or among(valued, TURN)
    if rotated and (d != 2 or per_axis):
        raise InputError("angle and ratio hold in 2 dimensions, and not with a length_scale for each axis")
    part.spatial.scaling(d)
    tilted = bool(part.rotation or among(valued, ANGLES) or (anisotropic == "rotated" and d == 3))
    if tilted and d != 3:
        raise InputError(
            f"azimuth, dip and roll hold in 3 dimensions, not in {d}; a plane has angle and ratio"
        )
    per_axis = per_axis or tilted or anisotropic == "axes" or bool(anisotropic and d == 3)
    keys = [*part.shape_parameters, *(TURN if rotated or (anisotropic and d == 2 and not per_axis) else ())]
    lengths = [Slot(part.parameters["length_scale"], length, axis, suffix) for axis in AXES[:d]]
    rest = (Slot(part.parameters[key], key, "", suffix) for key in keys)
    angles = [Slot(part.parameters["angle"], key, "", suffix) for key in ANGLES if tilted]
    return [*(lengths if per_axis else [lengths[0]._replace(axis="")]), *rest, *angles]
