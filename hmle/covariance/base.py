"""What every covariance can do, and sums of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hmle.covariance.kernel import Kernel, block, pack
from hmle.covariance.table import stack
from hmle.errors import InputError
from hmle.validation import as_finite, as_sites

if TYPE_CHECKING:
    from hmle.covariance.structure import Structure


class Covariance:
    """What a `Structure` and `Nested` share. Values never include the nugget."""

    variance: Any
    nugget: Any

    @property
    def components(self) -> tuple["Structure", ...]:
        """The structures in this covariance."""
        raise NotImplementedError

    @property
    def kinked(self) -> bool:
        """Whether it has a kink away from the origin, or ends: its far field then has no low rank."""
        return any(part.kinked for part in self.components)

    @property
    def practical_range(self) -> float:
        """Where the correlation falls to 0.05, along the major axis; in a sum, the farthest of those."""
        parts = self.components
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
        values = np.full(h.shape, self.variance)
        values[h > 0] = sum(
            p.variance * p.correlation(h[h > 0] / np.ravel(p.length_scale)[0]) for p in self.components
        )
        return values[()]

    def at_lags(self, lags: ArrayLike) -> np.ndarray:
        """The covariance at lag vectors of shape (..., d)."""
        lags = np.atleast_1d(np.asarray(lags))
        flat = as_sites(lags.reshape(-1, lags.shape[-1]), "lags")
        return self.matrix(np.zeros((1, flat.shape[1])), flat).reshape(lags.shape[:-1])

    def matrix(self, X: ArrayLike, Y: ArrayLike | None = None) -> np.ndarray:
        """The dense covariance matrix of the Cartesian points X, with themselves or with Y."""
        rows = as_sites(X)
        columns = rows if Y is None else as_sites(Y, "Y")
        if rows.shape[1] != columns.shape[1]:
            raise InputError(f"X has {rows.shape[1]} dimensions but Y has {columns.shape[1]}")
        return block(self.kernel(rows.shape[1]), pack(rows), pack(columns))

    def kernel(self, d: int, table: np.ndarray | None = None) -> Kernel:
        """The form that compiled code evaluates in d dimensions; with `table` in place of the correlation."""
        maps = np.zeros((len(self.components), 3, 3))
        for padded, part in zip(maps, self.components, strict=True):
            padded[:d, :d] = part.scaling(d)
        tables = [part.variance * (part.table() if table is None else table) for part in self.components]
        return Kernel(stack(tables), maps)


@dataclass(frozen=True)
class Nested(Covariance):
    """A sum of structures, made by adding them. Their variances and nuggets add up."""

    structures: tuple["Structure", ...]

    def __post_init__(self) -> None:
        parts = tuple(self.structures)
        if not parts or not all(
            isinstance(part, Covariance) and not isinstance(part, Nested) for part in parts
        ):
            raise InputError("a nested covariance needs one or more structures, such as Matern")
        object.__setattr__(self, "structures", parts)
        for name in ("variance", "nugget"):
            object.__setattr__(self, name, sum(getattr(part, name) for part in parts))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.structures))

    @property
    def components(self) -> tuple["Structure", ...]:
        return self.structures


def check_covariance(cov: object) -> None:
    """Refuse anything but a covariance."""
    if not isinstance(cov, Covariance):
        raise InputError(
            f"the covariance must be an hmle.Matern, another family or a sum of them, not {cov!r}"
        )


def falls_to(function: Callable[[np.ndarray], np.ndarray], level: float) -> float:
    """The distance at which a function first falls to a level; infinite if it never does."""
    low, high = 1e-19, 1e19
    for _ in range(6):
        distances = np.geomspace(low, high, 513)
        if not (below := function(distances[1:]) <= level).any():
            return high if high < 1e19 else np.inf
        low, high = distances[below.argmax() :][:2].tolist()
    return high
