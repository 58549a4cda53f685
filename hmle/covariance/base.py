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
    def timed(self) -> bool:
        """Whether it is a covariance of space and time."""
        return self.components[0].structure.timed

    @property
    def spatial(self) -> "Covariance":
        """The covariance of space alone, at a time lag of 0."""
        return map_structures(self, lambda part: part.spatial) if self.timed else self

    @property
    def is_warped(self) -> bool:
        """Whether time damps and stretches any of its structures."""
        return any(part.structure.warps for part in self.components)

    @property
    def has_smooth_far_field(self) -> bool:
        """Whether it is smooth at every lag but 0, which a multipole sum relies on."""
        return not (self.kinked or self.is_warped)

    @property
    def practical_range(self) -> float:
        """Where the correlation falls to 0.05, along the major axis; in a sum, the farthest of those."""
        parts = self.components
        if self.timed:
            return self.spatial.practical_range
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
        """The covariance at these distances; along the major or first axis if it is anisotropic.

        Parameters
        ----------
        distances : array

        Returns
        -------
        array of the same shape

        Examples
        --------
        >>> hmle.Spherical(variance=2.0, length_scale=4.0)([0.0, 2.0, 5.0])
        array([2.   , 0.625, 0.   ])
        """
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
        """The covariance between two points that are some lag apart.

        Parameters
        ----------
        lags : array of shape (..., d)
            Any time comes last.

        Returns
        -------
        array of shape (...)

        Examples
        --------
        >>> hmle.Matern(nu=0.5, ratio=0.5).at_lags([[1.0, 0.0], [0.0, 0.5]]).round(4)
        array([0.3679, 0.3679])
        """
        if self.n_variables:
            return np.sum([np.multiply.outer(p.structure.at_lags(lags), p.sills) for p in self.components], 0)
        lags = np.atleast_1d(np.asarray(lags))
        flat = as_sites(lags.reshape(-1, lags.shape[-1]), "lags", self.timed)
        return self.matrix(np.zeros((1, flat.shape[1])), flat).reshape(lags.shape[:-1])

    def matrix(self, X: ArrayLike, Y: ArrayLike | None = None) -> np.ndarray:
        """The dense covariance matrix of some Cartesian points, without the nugget.

        Parameters
        ----------
        X : array of shape (n, d)
        Y : array of shape (m, d), optional
            X by default.

        Returns
        -------
        array of shape (n, m), or (n·p, m·p) for p variables

        Examples
        --------
        >>> hmle.Matern(nu=0.5).matrix([[0.0]], [[0.0], [1.0]]).round(4)
        array([[1.    , 0.3679]])
        """
        if self.n_variables:
            return np.sum([np.kron(p.structure.matrix(X, Y), p.sills) for p in self.components], axis=0)
        rows = as_sites(X, "X", self.timed)
        columns = rows if Y is None else as_sites(Y, "Y", self.timed)
        if rows.shape[1] != columns.shape[1]:
            raise InputError(f"X has {rows.shape[1]} dimensions but Y has {columns.shape[1]}")
        return block(self.kernel(rows.shape[1]), pack(rows), pack(columns))

    def kernel(self, d: int, table: np.ndarray | None = None) -> Kernel:
        """The form that compiled code evaluates in d dimensions; with `table` in place of the correlation."""
        parts = [part.structure for part in self.components]
        space, scalings = d - self.timed, np.array([part.scaling(d) for part in parts])
        maps = np.zeros((len(parts), 3, 3))
        maps[:, :space, :space] = scalings[:, :space, :space]
        tables = [part.variance * (part.table() if table is None else table) for part in parts]
        warps = np.zeros(len(parts), np.int64)
        for k, part in enumerate(parts):
            warps[k] = len(tables) * part.warps
            tables += part.time_tables()
        clock = (space, scalings[:, -1, -1].copy(), warps) if self.timed else ()
        kernel = Kernel(stack(tables), maps, *clock)
        if not self.n_variables:
            return kernel
        links = self.nugget - np.diag(self.nugget.diagonal())
        return kernel._replace(sills=np.array([*(part.sills for part in self.components), links]))


@dataclass(frozen=True)
class Nested(Covariance):
    """A sum of structures, made by adding them. Their variances and nuggets add up.

    Parameters
    ----------
    structures : tuple of Structure, or of Coregional

    Examples
    --------
    >>> (hmle.Matern(1.0, 0.1) + hmle.Spherical(2.0, 5.0)).variance
    3.0
    """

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
        if len({part.timed for part in parts}) > 1:
            raise InputError(
                "in a sum, every structure needs a time_scale if one has; inf makes it constant in time"
            )
        vars(self).update(structures=parts, n_variables=counts.pop())
        for name in ("variance", "nugget"):
            object.__setattr__(self, name, sum(getattr(part, name) for part in parts))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.structures))

    @property
    def components(self) -> tuple[Any, ...]:
        return self.structures


def map_structures(cov: Covariance, change: Callable[[Any], Any]) -> Nested:
    """The covariance with each term's structure changed."""
    return Nested(
        tuple(
            t.replace(structure=change(t.structure)) if t.n_variables else change(t) for t in cov.components
        )
    )


def check_time(cov: Covariance, given: bool) -> None:
    """Refuse times without a time scale, and a time scale without times."""
    if given and not cov.timed:
        raise InputError("with time=, the covariance needs a time_scale, as in Matern(time_scale=2.0)")
    if cov.timed and not given:
        raise InputError(
            f"the {cov.components[0].name} covariance has a time_scale, so it needs time= as well"
        )


def check_covariance(cov: object, *, plain: bool = True) -> None:
    """Refuse anything but a covariance; a `plain` one is of one variable, and has no time."""
    if not isinstance(cov, Covariance):
        raise InputError(
            f"the covariance must be an hmle.Matern, another family or a sum of them, not {cov!r}"
        )
    if plain and cov.n_variables:
        raise InputError("this takes the covariance of one variable, not a Coregional")
    if plain and cov.timed:
        raise InputError("this takes a covariance of space alone, without a time_scale")


def falls_to(function: Callable[[np.ndarray], np.ndarray], level: float) -> float:
    """The distance at which a function first falls to a level; infinite if it never does."""
    low, high = 1e-19, 1e19
    for _ in range(6):
        distances = np.geomspace(low, high, 513)
        if not (below := function(distances[1:]) <= level).any():
            return high if high < 1e19 else np.inf
        low, high = distances[below.argmax() :][:2].tolist()
    return high
