"""What every covariance can do, and sums of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmle.covariance.kernel import Kernel, block, pack
from hmle.covariance.table import stack
from hmle.errors import InputError
from hmle.validation import as_finite, as_sites


class Covariance:
    """What a `Structure`, a `Coregional` and their sums share. Values never include the nugget.

    With p variables, a value is a p × p matrix, and `matrix` has the variables of a site side by side.
    """

    variance: Any
    nugget: Any
    n_variables = 0  # of a `Coregional`

    @property
    def components(self) -> tuple[Any, ...]:
        """The terms of this covariance."""
        raise NotImplementedError

    @property
    def kinked(self) -> bool:
        """Whether it has a kink away from the origin, or ends: its far field then has no low rank."""
        return any(part.structure.kinked for part in self.components)

    @property
    def practical_range(self) -> float:
        """Where the correlation falls to 0.05, along the major axis; in a sum, the farthest of those."""
        parts = self.components
        if self.n_variables:
            return max(part.structure.practical_range for part in parts)
        d = next((len(part.length_scale) for part in parts if np.ndim(part.length_scale)), 2)
        axes = (np.linalg.svd(part.scaling(d))[2][-1] for part in parts)
        return max(falls_to(lambda h: self.at_lags(np.outer(h, axis)), 0.05 * self.variance) for axis in axes)  # noqa: B023

    def __add__(self, other: "Covariance") -> "Nested":
        if not isinstance(other, Covariance):
            return NotImplemented
        return Nested(self.components + other.components)

    def __call__(self, distances: ArrayLike) -> np.ndarray:
        """The covariance at these distances; along the major or first axis if it is anisotropic."""
        h = as_finite(distances, "distances")
        if (h < 0).any():
            raise InputError("distances cannot be negative")
        if self.n_variables:
            return np.sum([np.multiply.outer(p.structure(h), p.sills) for p in self.components], axis=0)
        values = np.full(h.shape, self.variance)
        values[h > 0] = sum(
            p.variance * p.correlation(h[h > 0] / np.ravel(p.length_scale)[0]) for p in self.components
        )
        return values[()]

    def at_lags(self, lags: ArrayLike) -> np.ndarray:
        """The covariance at lag vectors of shape (..., d)."""
        if self.n_variables:
            return np.sum([np.multiply.outer(p.structure.at_lags(lags), p.sills) for p in self.components], 0)
        lags = np.atleast_1d(np.asarray(lags))
        flat = as_sites(lags.reshape(-1, lags.shape[-1]), "lags")
        return self.matrix(np.zeros((1, flat.shape[1])), flat).reshape(lags.shape[:-1])

    def matrix(self, X: ArrayLike, Y: ArrayLike | None = None) -> np.ndarray:
        """The dense covariance matrix of the Cartesian points X, with themselves or with Y."""
        if self.n_variables:
            return np.sum([np.kron(p.structure.matrix(X, Y), p.sills) for p in self.components], axis=0)
        rows = as_sites(X)
        columns = rows if Y is None else as_sites(Y, "Y")
        if rows.shape[1] != columns.shape[1]:
            raise InputError(f"X has {rows.shape[1]} dimensions but Y has {columns.shape[1]}")
        return block(self.kernel(rows.shape[1]), pack(rows), pack(columns))

    def kernel(self, d: int, table: np.ndarray | None = None) -> Kernel:
        """The form that compiled code evaluates in d dimensions; with `table` in place of the correlation."""
        parts = [part.structure for part in self.components]
        maps = np.zeros((len(parts), 3, 3))
        for padded, part in zip(maps, parts, strict=True):
            padded[:d, :d] = part.scaling(d)
        kernel = Kernel(
            stack([part.variance * (part.table() if table is None else table) for part in parts]), maps
        )
        if not self.n_variables:
            return kernel
        links = self.nugget - np.diag(self.nugget.diagonal())
        return kernel._replace(sills=np.array([*(part.sills for part in self.components), links]))


@dataclass(frozen=True)
class Nested(Covariance):
    """A sum of structures, made by adding them. Their variances and nuggets add up."""

    structures: tuple[Any, ...]

    def __post_init__(self) -> None:
        parts = tuple(self.structures)
        if not parts or not all(
            isinstance(part, Covariance) and not isinstance(part, Nested) for part in parts
        ):
            raise InputError("a nested covariance needs one or more structures, such as Matern")
        if len(counts := {part.n_variables for part in parts}) > 1:
            raise InputError(
                "the terms of a sum must all be plain structures, or all Coregional and of one size"
            )
        vars(self).update(structures=parts, n_variables=counts.pop())
        for name in ("variance", "nugget"):
            object.__setattr__(self, name, sum(getattr(part, name) for part in parts))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.structures))

    @property
    def components(self) -> tuple[Any, ...]:
        return self.structures


def check_covariance(cov: object, *, plain: bool = True) -> None:
    """Refuse anything but a covariance; a `plain` one is of one variable."""
    if not isinstance(cov, Covariance):
        raise InputError(
            f"the covariance must be an hmle.Matern, another family or a sum of them, not {cov!r}"
        )
    if plain and cov.n_variables:
        raise InputError("this takes the covariance of one variable, not a Coregional")


def falls_to(function: Callable[[np.ndarray], np.ndarray], level: float) -> float:
    """The distance at which a function first falls to a level; infinite if it never does."""
    low, high = 1e-19, 1e19
    for _ in range(6):
        distances = np.geomspace(low, high, 513)
        if not (below := function(distances[1:]) <= level).any():
            return high if high < 1e19 else np.inf
        low, high = distances[below.argmax() :][:2].tolist()
    return high
