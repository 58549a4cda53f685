"""The cells of a grid, without any model."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from hmle.errors import InputError
from hmle.geometry.crs import axis_names
from hmle.geometry.grid import Grid
from hmle.io.dates import is_date, to_days
from hmle.io.formats.base import Arrays
from hmle.io.overlay import Mask
from hmle.io.rasters import Raster
from hmle.names import GEOGRAPHIC
from hmle.runtime.memory import require_memory
from hmle.validation import as_finite

MAX_CELLS = 100_000_000  # the results alone then take gigabytes


class Canvas(NamedTuple):
    """The cells of a map, and what lies under them."""

    axes: Arrays  # the cells' centres in the order of an array's dimensions: x last
    crs: str | None = None  # theirs, where a file, the user or the model's data gave one
    mask: Mask | None = None
    grids: Mapping[str, Raster] = {}  # for the model's covariates, in their order
    times: np.ndarray | None = None  # numbers or dates; several give the layers a first axis
    layers: int = 2  # results for each cell, over all variables and times

    @property
    def repeats(self) -> int:
        """How often each cell is kriged."""
        return 1 if self.times is None else len(self.times)


def check_grid_size(shape: Sequence[int], layers: int = 2, memory_limit: float | str | None = None) -> None:
    """Refuse a grid past the limits of dimension, size or memory."""
    if not all(isinstance(size, Integral) and size >= 1 for size in shape):
        raise InputError(
            f"a grid's shape must be the number of cells along each axis, as in (500, 400), not "
            f"{shape!r:.80}. Place the cells with extent= or like="
        )
    if not 1 <= len(shape) <= 3:
        raise InputError(f"the grid has {len(shape)} dimensions, but the limit is 3")
    cells = math.prod(map(int, shape))
    if cells > MAX_CELLS:
        raise InputError(
            f"the grid has {cells:,} cells, but the limit is {MAX_CELLS:,}; make it coarser, or split it"
        )
    # The writers hold a second copy.
    need = 2 * 8 * layers * cells
    job = f"a grid of {cells:,} cells" + f" and {layers:,} layers" * (layers > 2)
    require_memory(need, memory_limit, job, "Make it coarser.")


def data_extent(X: np.ndarray, metric: str = "euclidean") -> np.ndarray:
    """The low and high end of each coordinate; on the sphere, of the shortest arc with every longitude."""
    extent = np.column_stack([X.min(axis=0), X.max(axis=0)])
    if metric == "sphere":
        for wrapped in (X[:, 0] % 360, (X[:, 0] + 180) % 360 - 180):
            if np.ptp(wrapped) < 0.9 * np.ptp(extent[0]) or np.ptp(extent[0]) > 360:
                extent[0] = wrapped.min(), wrapped.max()
    return extent


def grid_axes(shape: Sequence[int], extent: Any, names: Sequence[str], degrees: bool = False) -> Arrays:
    """The cell centres of a grid given with x first, in the order of an array's dimensions: x last."""
    ends = as_finite([_as_end(end) for end in np.ravel(np.asarray(extent, object))], "extent=")
    if len(shape) != len(names):
        raise InputError(f"the grid has {len(shape)} dimensions, but the sites have {len(names)}")
    if ends.size != 2 * len(shape):
        raise InputError(
            f"extent= needs {2 * len(shape)} numbers: the low and high end of {', '.join(names)}"
        )
    if degrees and ends[1] < ends[0]:  # eastwards, across the date line
        ends[1] += 360
    axes = {}
    for name, size, (low, high) in zip(names, shape, ends.reshape(-1, 2), strict=True):
        if high < low or (high == low and size > 1):
            raise InputError(
                f"the extent of {name} runs from {low:g} to {high:g}; give the low end, then the high"
            )
        axes[name] = np.linspace(low, high, size) if size > 1 else np.array([(low + high) / 2])
    return dict(reversed(axes.items()))


def _as_end(end: Any) -> Any:
    return to_days(np.array([end], object))[0] if is_date(end) else end


def grid_shape(axes: Arrays) -> tuple[int, ...]:
    """The shape of an array on these axes."""
    return tuple(map(len, axes.values()))


def layer_shape(canvas: Canvas) -> tuple[int, ...]:
    """The shape of a result on a canvas."""
    return (
        *(() if canvas.times is None or len(canvas.times) < 2 else (len(canvas.times),)),
        *grid_shape(canvas.axes),
    )


def grid_sites(axes: Arrays, part: slice = slice(None)) -> np.ndarray:
    """The sites of some cells of the flattened grid, with x first."""
    shape = grid_shape(axes)
    indices = np.unravel_index(np.arange(*part.indices(math.prod(shape))), shape)
    return np.column_stack([axis[index] for axis, index in zip(axes.values(), indices, strict=True)][::-1])


def lattice_axes(grid: Grid, names: Sequence[str] | None = None) -> Arrays:
    """A grid's own cell centres under these names, which start with x's; by default those of its system."""
    if names is None:
        horizontal = axis_names(grid.crs) if grid.crs else GEOGRAPHIC
        names = (*horizontal, "z") if grid.geographic else "xyz"
    centres = dict(zip(grid.lattice.columns, grid.lattice.coordinates(), strict=True))
    return {names[column]: centres[column] for column in sorted(centres, reverse=True)}
