"""The coordinates in which a grid fit moves its parameters: those of their links."""

from typing import Any

import numpy as np

from hmle.covariance import Structure
from hmle.errors import InputError
from hmle.geometry.grid import Lattice
from hmle.geometry.rotation import ANGLES
from hmle.models.parameters import TURN, Parameters, Values


class GridChart:
    """The options of `fit` that choose the model. A nugget and anisotropy are estimated only if asked for."""

    def __init__(
        self, d: int, covariance: Any, fixed: Any, bounds: Any, nugget: Any, anisotropic: Any
    ) -> None:
        if not isinstance(nugget, bool | np.bool_):
            raise InputError(f"nugget must be True or False; to hold it, use fixed={{'nugget': {nugget!r}}}")
        if anisotropic not in (True, False, "axes"):
            raise InputError(f"anisotropic must be True, False or 'axes', not {anisotropic!r}")
        if anisotropic and d == 1:
            raise InputError("a 1-D grid cannot be anisotropic")
        unasked = (*["nugget"] * (not nugget), *TURN * (not anisotropic))
        self.parameters = Parameters(covariance, fixed, bounds, d=d, anisotropic=anisotropic, unasked=unasked)
        if len(self.parameters.families) > 1:
            raise InputError(
                f"a grid fit takes one Matern or other structure as its covariance, not {covariance!r}"
            )
        if self.parameters.named(*ANGLES):
            raise InputError("a grid fit takes no rotation in 3-D; fit the cells as scattered points instead")
        self.free = tuple(sorted(self.parameters.free, key=lambda name: name in TURN))
        self.slots = [self.parameters.slots[name] for name in self.free]
        self.lengths = self.parameters.in_unit("length")

    def coordinates(self, values: Values) -> np.ndarray:
        return np.array([self.parameters.declared(name).encode(values[name]) for name in self.free])

    def units(self, cov: Structure) -> np.ndarray:
        """The change in each free parameter for a unit change in its coordinate."""
        values, pairs = self.parameters.flatten(cov), zip(self.free, self.slots, strict=True)
        return np.array(
            [values[n] if s.declared.link == "log" else 1 / s.declared.encode(1) for n, s in pairs]
        )

    def covariance(self, point: np.ndarray) -> Structure:
        """The model at these coordinates."""
        u = dict(zip(self.free, point.tolist(), strict=True))
        if u.get("ratio", 0) > 0 and self.parameters.turns_freely(""):  # the axes have changed places
            u[self.lengths[0]] += u["ratio"]
            u |= {"ratio": -u["ratio"], "angle": u["angle"] + np.pi / 2}
        if "angle" in u and "angle" not in self.parameters.bounds:
            u["angle"] %= np.pi
        values = {name: self.parameters.declared(name).decode(x) for name, x in u.items()}
        return self.parameters.assemble(self.parameters.fixed | values)

    def tie(self, cov: Structure, length: str, name: str) -> float:
        """How the logarithm of one of the family's `lengths` follows a shape parameter's coordinate."""
        keys = length, self.parameters.slots[self.lengths[0]].key
        if name not in cov.shape_parameters or keys[0] == keys[1]:
            return 0.0
        return cov.shape_slope(
            name, lambda *ends: [np.log(getattr(e, keys[0]) / getattr(e, keys[1])) for e in ends]
        )

    def box(self, lattice: Lattice, variance: float) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest coordinates, for data of this variance. A shape may fill its domain."""
        ends = []
        for name, (declared, key, *_) in zip(self.free, self.slots, strict=True):
            pairs = zip(declared.domain, declared.limits, strict=True)
            low, high = (valid if 0 < abs(valid) < np.inf else usual for valid, usual in pairs)
            if name in self.lengths:
                low, high = lattice.spacing.min() / 50, high * (lattice.spacing * lattice.shape).max()
            elif declared.unit == "variance":
                low, high = low * variance / 100, np.inf
            elif key == "ratio" and self.parameters.turns_freely(""):
                high = 1 / low
            ends.append([declared.encode(end) for end in self.parameters.limits(name, low, high)])
        lower, upper = np.reshape(ends, (-1, 2)).T
        return lower, upper
