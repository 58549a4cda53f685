"""Which parameters a fit estimates, and the coordinates in which it moves them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hmle.covariance import NU_MAX, NU_MIN, Matern
from hmle.errors import InputError
from hmle.geometry.grid import Lattice
from hmle.validation import as_positive

AXIS_LENGTHS = ("length_scale_x", "length_scale_y", "length_scale_z")
# All other parameters move on a log scale.
LINEAR = {"nugget": 1.0, "angle": math.pi / 180}
_FIXABLE = ("variance", "length_scale", "rho", "nu", "nugget", "angle", "ratio")


def named_values(cov: Matern) -> dict[str, float]:
    """Every parameter as one number, followed by ρ."""
    per_axis = isinstance(cov.length_scale, tuple)
    lengths = (
        dict(zip(AXIS_LENGTHS, cov.length_scale, strict=False))
        if per_axis
        else {"length_scale": cov.length_scale}
    )
    ranges = {
        name.replace("length_scale", "rho"): rho
        for name, rho in zip(lengths, np.ravel(cov.rho).tolist(), strict=True)
    }
    others = {name: getattr(cov, name) for name in ("nu", "nugget", "angle", "ratio")}
    return {"variance": cov.variance, **lengths, **others, **ranges}


@dataclass(frozen=True)
class Parameters:
    """The free parameters, and what is known of the others."""

    free: tuple[str, ...]
    given: dict[str, Any]  # fixed and starting values
    axes: int  # how many lengths there are, if one for each axis; else 0

    @classmethod
    def choose(cls, d: int, start: Matern | None, fixed: Any, nugget: Any, anisotropic: Any) -> "Parameters":
        if start is not None and not isinstance(start, Matern):
            raise InputError(f"covariance must be one Matern, not {start!r}")
        if not isinstance(nugget, bool | np.bool_):
            raise InputError(f"nugget must be True or False; to hold it, use fixed={{'nugget': {nugget!r}}}")
        if anisotropic not in (True, False, "axes"):
            raise InputError(f"anisotropic must be True, False or 'axes', not {anisotropic!r}")
        if anisotropic and d == 1:
            raise InputError("a 1-D grid cannot be anisotropic")
        held = _held_values(start, fixed)
        given = ({} if start is None else dict(vars(start))) | held
        per_axis = np.ndim(given.get("length_scale", 1)) or anisotropic == "axes" or (anisotropic and d == 3)
        names = ["variance", "length_scale", "nu"] + ["nugget"] * bool(nugget)
        names += ["angle", "ratio"] * bool(anisotropic and not per_axis)
        free = [name for name in names if name not in held and (name != "length_scale" or "rho" not in held)]
        if per_axis and "length_scale" in free:
            place = free.index("length_scale")
            free[place : place + 1] = AXIS_LENGTHS[:d]
        return cls(tuple(free), given, d if per_axis else 0)

    @property
    def holds_rho(self) -> bool:
        return "rho" in self.given

    def complete(self, **guesses: Any) -> Matern:
        """The given values, and guesses for the rest."""
        values = guesses | self.given
        if self.holds_rho:
            values.pop("length_scale", None)
            return Matern.from_rho(**values)
        if self.axes and np.ndim(values["length_scale"]) == 0:
            values["length_scale"] = (values["length_scale"],) * self.axes
        return Matern(**values)

    def coordinates(self, values: Mapping[str, float]) -> np.ndarray:
        return np.array([values[n] * LINEAR[n] if n in LINEAR else math.log(values[n]) for n in self.free])

    def units(self, cov: Matern) -> np.ndarray:
        """The change in each free parameter for a unit change in its coordinate."""
        values = named_values(cov)
        return np.array([1 / LINEAR[name] if name in LINEAR else values[name] for name in self.free])

    def moved(self, cov: Matern, coordinates: np.ndarray) -> Matern:
        """`cov` with its free parameters at these coordinates."""
        new: dict[str, Any] = {
            name: x / LINEAR[name] if name in LINEAR else math.exp(x)
            for name, x in zip(self.free, coordinates.tolist(), strict=True)
        }
        if AXIS_LENGTHS[0] in new:
            new["length_scale"] = tuple(new.pop(name) for name in AXIS_LENGTHS[: self.axes])
        if "nu" in new:
            new["nu"] = min(max(new["nu"], NU_MIN), NU_MAX)
            if self.holds_rho:
                new["length_scale"] = cov.length_scale * math.sqrt(cov.nu / new["nu"])
        if new.get("ratio", 1) > 1:  # the axes have changed places
            new |= {"length_scale": new["length_scale"] * new["ratio"], "ratio": 1 / new["ratio"]}
            new["angle"] += 90
        if "angle" in new:
            new["angle"] %= 180
        return cov.replace(**new)

    def bounds(self, lattice: Lattice, variance: float) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest coordinates, for data of this variance."""
        lengths = (lattice.spacing.min() / 50, 100 * (lattice.spacing * lattice.shape).max())
        may_swap = {"length_scale", "angle", "ratio"} <= set(self.free)
        limits = dict.fromkeys(("length_scale", *AXIS_LENGTHS), lengths) | {
            "variance": (1e-10 * variance, math.inf),
            "nu": (NU_MIN, NU_MAX),
            "nugget": (0.0, math.inf),
            "angle": (-math.inf, math.inf),
            "ratio": (1e-3, 1e3 if may_swap else 1.0),
        }
        lower, upper = (
            self.coordinates({name: pair[side] for name, pair in limits.items()}) for side in (0, 1)
        )
        return lower, upper


def _held_values(start: Matern | None, fixed: Any) -> dict[str, Any]:
    if isinstance(fixed, str):
        fixed = [name for name in _FIXABLE if name != "rho"] if fixed == "all" else [fixed]
    for name in fixed or ():
        if name not in _FIXABLE:
            raise InputError(f"cannot fix {name!r}; the parameters are {', '.join(_FIXABLE)}")
    if not fixed or isinstance(fixed, Mapping):
        held = dict(fixed or {})
    elif start is None:
        raise InputError(
            "fixed parameters need values: give covariance=, or a dict such as fixed={'nu': 0.5}"
        )
    else:
        held = {name: getattr(start, name) for name in fixed}
    if "rho" in held:
        if "length_scale" in held:
            raise InputError("fix either length_scale or rho, not both")
        as_positive(held["rho"], "rho")
    return held
