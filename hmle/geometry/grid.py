"""Values on a regular grid, and where each cell lies."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmle.errors import InputError
from hmle.geometry import cf, cf_values
from hmle.geometry.crs import crs_radius, degrees_per_unit
from hmle.geometry.metric import EARTH_RADIUS
from hmle.validation import as_positive


@dataclass(frozen=True)
class Lattice:
    """The geometry of a grid. Each field has one item for each array axis."""

    shape: tuple[int, ...]
    steps: tuple[float, ...]  # negative where the coordinate falls as the index rises
    columns: tuple[int, ...]  # the coordinate that the axis carries: 0 for x, 1 for y, 2 for z
    origin: tuple[float, ...]  # the centre of the first cell

    @classmethod
    def regular(cls, shape: Any, spacing: ArrayLike | None = None, north_up: bool = False) -> "Lattice":
        """The lattice of a plain array: x along the last axis, y along the one before it."""
        sizes = tuple(np.atleast_1d(shape).tolist())
        if not 1 <= len(sizes) <= 3 or not all(isinstance(n, Integral) and int(n) > 0 for n in sizes):
            raise InputError(f"a grid's shape must be 1, 2 or 3 positive whole numbers, not {shape!r}")
        d = len(sizes)
        lattice = cls(sizes, _as_spacing(spacing, d), tuple(reversed(range(d))), (0.0,) * d)
        return lattice.with_north_up() if north_up else lattice

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def spacing(self) -> np.ndarray:
        return np.abs(self.steps)

    @property
    def is_placed(self) -> bool:
        """Whether it has coordinates of its own, rather than those of a plain array."""
        return any(self.origin) or set(self.steps) != {1.0}

    def with_spacing(self, spacing: ArrayLike) -> "Lattice":
        steps = np.copysign(_as_spacing(spacing, self.ndim), self.steps)
        return dataclasses.replace(self, steps=tuple(steps.tolist()))

    def with_north_up(self) -> "Lattice":
        """The same cells, with the largest y first."""
        if self.ndim == 1:
            raise InputError("north_up needs a grid of 2 or 3 dimensions")
        axis = self.columns.index(1)
        steps, origin = list(self.steps), list(self.origin)
        if steps[axis] > 0:
            origin[axis] += steps[axis] * (self.shape[axis] - 1)
            steps[axis] *= -1
        return dataclasses.replace(self, steps=tuple(steps), origin=tuple(origin))

    def coordinates(self) -> list[np.ndarray]:
        """The cell centres along each array axis."""
        return [o + s * np.arange(n) for o, s, n in zip(self.origin, self.steps, self.shape, strict=True)]

    def lags(self, indices: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The x, y and z parts of these index offsets along each axis, as arrays that broadcast."""
        return self.by_coordinate([i * step for i, step in zip(indices, self.steps, strict=True)])

    def by_coordinate(self, vectors: Sequence[np.ndarray]) -> list[np.ndarray]:
        """One vector for each array axis, shaped to broadcast and put in the order x, y, z."""
        mesh = np.meshgrid(*vectors, indexing="ij", sparse=True)
        return [mesh[axis] for axis in np.argsort(self.columns)]


@dataclass(frozen=True, eq=False)
class Grid:
    """Values with their geometry, as `hmle.io.read_grid` and `hmle.whittle.as_grid` return them.

    Attributes
    ----------
    values : ndarray
        In the layout of the source, with NaN in the gaps.
    geographic : bool
        Whether x and y are longitude and latitude: in degrees, unless `crs` has another unit.
    crs : str or None
        The coordinate reference system that the file names.
    """

    values: np.ndarray
    lattice: Lattice
    geographic: bool = False
    crs: str | None = None

    @property
    def spacing(self) -> tuple[float, ...]:
        """The distance between cells along each array axis."""
        return tuple(self.lattice.spacing.tolist())

    @property
    def latitude(self) -> float:
        """The y of the grid's middle; in degrees, if it is a latitude."""
        middle = float(self.lattice.coordinates()[self.lattice.columns.index(1)].mean())
        return middle * degrees_per_unit(self.crs) if self.geographic else middle

    def sites(self) -> np.ndarray:
        """The x, y and z of every cell: the X of a `hmle.GaussianProcess`.

        Returns
        -------
        array of shape (n, d)
            In the order of ``values.ravel()``.

        Examples
        --------
        >>> as_grid(np.zeros((2, 3)), spacing=(10, 20)).sites()[-1]
        array([40., 10.])
        """
        parts = np.broadcast_arrays(*self.lattice.by_coordinate(self.lattice.coordinates()))
        return np.column_stack([part.ravel() for part in parts])

    def crop(self, box: tuple[slice, ...]) -> "Grid":
        """A part of the grid.

        Parameters
        ----------
        box : tuple of slice
            One for each array axis.

        Returns
        -------
        Grid

        Examples
        --------
        >>> as_grid(np.zeros((4, 6))).crop(np.s_[:2, 3:]).values.shape
        (2, 3)
        """
        values = self.values[box]
        origin = tuple(float(c[part][0]) for c, part in zip(self.lattice.coordinates(), box, strict=True))
        lattice = dataclasses.replace(self.lattice, shape=values.shape, origin=origin)
        return dataclasses.replace(self, values=values, lattice=lattice)

    def in_kilometres(self, radius: float = EARTH_RADIUS) -> "Grid":
        """A 2-D grid of longitude and latitude, laid flat at its middle.

        Parameters
        ----------
        radius : float
            Of the sphere, in km. By default that of the planet in the grid's system, or else the Earth's.

        Returns
        -------
        Grid

        Examples
        --------
        >>> hmle.io.write_grid("dem.nc", {"z": np.eye(3)}, {"lat": [0, 1, 2], "lon": [5, 6, 7]})
        >>> round(hmle.io.read_grid("dem.nc").in_kilometres().spacing[0], 1)
        111.2
        """
        if self.lattice.ndim != 2 or not self.geographic:
            raise InputError("only a 2-D grid whose file gives longitude and latitude converts to kilometres")
        if self.crs and radius == EARTH_RADIUS:
            radius = crs_radius(self.crs)
        unit = math.radians(as_positive(radius, "radius")) * degrees_per_unit(self.crs)
        scale = np.array([unit * math.cos(math.radians(self.latitude)), unit])[list(self.lattice.columns)]
        steps, origin = (tuple((scale * part).tolist()) for part in (self.lattice.steps, self.lattice.origin))
        return Grid(self.values, dataclasses.replace(self.lattice, steps=steps, origin=origin))


def as_grid(z: Any, spacing: ArrayLike | None = None, *, north_up: bool = False) -> Grid:
    """An array, a masked array or an xarray DataArray as a `Grid`.

    Parameters
    ----------
    z : array_like, DataArray or Grid
        In a plain array x runs along the last axis and y rises along the one before it: ``z[y, x]``.
        A DataArray's coordinates give its spacing and directions.
    spacing : float or sequence of float, optional
        One value, or one for each array axis: ``(dy, dx)``. It overrides that of `z`; the default is 1.
    north_up : bool
        The first row has the largest y, as in an image.

    Returns
    -------
    Grid

    Examples
    --------
    >>> as_grid(np.zeros((2, 3)), spacing=(10, 20)).spacing
    (10.0, 20.0)
    """
    if hasattr(z, "dims") and hasattr(z, "coords"):
        z = _from_data_array(z, check_steps=spacing is None)
    if not isinstance(z, Grid):
        values = as_cells(z)
        return Grid(values, Lattice.regular(values.shape, spacing, north_up))
    if spacing is not None:
        z = Grid(z.values, z.lattice.with_spacing(spacing))
    return dataclasses.replace(z, lattice=z.lattice.with_north_up()) if north_up else z


def as_cells(z: Any) -> np.ndarray:
    """A float64 copy with NaN in the gaps."""
    try:
        raw = np.ma.asarray(z)
        values = None if raw.dtype.kind in "cmM" else np.ma.filled(raw.astype(float, order="C"), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"the grid must be a rectangular array of numbers: {error}") from error
    if values is None:
        raise InputError(f"the grid must hold real numbers, not {raw.dtype}")
    if not 1 <= values.ndim <= 3 or values.size == 0:
        raise InputError(f"the grid must have 1, 2 or 3 dimensions and some cells, not shape {values.shape}")
    return values


def _as_spacing(spacing: Any, d: int) -> tuple[float, ...]:
    if np.ndim(spacing) == 0:
        return (1.0 if spacing is None else as_positive(spacing, "spacing"),) * d
    if len(spacing) != d:
        raise InputError(f"spacing has {len(spacing)} values, but the grid has {d} dimensions")
    return tuple(as_positive(step, "spacing") for step in spacing)


def _from_data_array(array: Any, check_steps: bool) -> Grid:
    array = array.squeeze()
    values = as_cells(cf_values.unpacked(array) if array.ndim else array.values)
    *lattice, geographic, crs = cf.placement(array, check_steps)
    return Grid(values, Lattice(values.shape, *lattice), geographic, crs)  # type: ignore[arg-type]
