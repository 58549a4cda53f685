"""Exact simulation by circulant embedding."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike
from scipy import fft
from scipy.linalg import lapack

from hmle.covariance import Covariance, Structure, check_covariance
from hmle.covariance.kernel import Kernel, block
from hmle.errors import NumericalError, warn
from hmle.geometry.grid import Lattice
from hmle.runtime.memory import require_memory
from hmle.runtime.threads import serial_blas
from hmle.solvers import make_solver
from hmle.validation import as_count, as_generator
from hmle.whittle.design import wrapped_offsets
from hmle.whittle.lags import on_offsets, packed_mesh

_ROUNDING = 1e-13  # of the variance
_PADDINGS = (1.0, 1.5)
_MAX_NODES = 10_000
_BYTES_PER_CELL = 40


class Circulant:
    """A periodic field of which the lattice is a corner, from the eigenvalues of its covariance."""

    def __init__(self, shape: tuple[int, ...], eigenvalues: np.ndarray) -> None:
        self.shape = shape
        # The error in any covariance that dropping the negative eigenvalues can cause.
        self.shortfall = -eigenvalues[eigenvalues < 0].sum() / eigenvalues.size
        self.amplitudes = np.sqrt(np.maximum(eigenvalues, 0) / eigenvalues.size)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Each complex transform gives two independent fields."""
        fields = np.empty((count + count % 2, *self.shape))
        batch = 2 * max(1, 2**18 // self.amplitudes.size)
        for start in range(0, len(fields), batch):
            part = fields[start : start + batch]
            waves = rng.standard_normal((len(part) // 2, *self.amplitudes.shape, 2)).view(complex)[..., 0]
            waves *= self.amplitudes
            for axis in range(len(self.shape), 0, -1):
                corner = (*[slice(None)] * axis, slice(self.shape[axis - 1]))
                waves = fft.fft(waves, axis=axis, overwrite_x=True)[corner]
            part[0::2], part[1::2] = waves.real, waves.imag
        return fields[:count]


class SmoothField:
    """A field so smooth that its values at a few Chebyshev nodes determine it to rounding."""

    def __init__(self, lattice: Lattice, kernel: Kernel, counts: Sequence[int]) -> None:
        nodes, self.interpolators = zip(*map(_chebyshev, lattice.shape, counts), strict=True)
        points = packed_mesh(lattice, nodes)
        matrix = block(kernel, points, points)
        lower, order, rank, _ = lapack.dpstrf(matrix.T, tol=1e-14 * matrix[0, 0], lower=1, overwrite_a=1)
        self.factor = np.tril(lower[:, :rank])[np.argsort(order)]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        fields = rng.standard_normal((count, self.factor.shape[1])) @ self.factor.T
        fields = fields.reshape(count, *(matrix.shape[1] for matrix in self.interpolators))
        for matrix in self.interpolators:
            fields = np.tensordot(fields, matrix, (1, 1))
        return fields


class FactorisedField:
    """A field drawn as at scattered sites, with its nugget, for what cannot be embedded."""

    def __init__(self, lattice: Lattice, cov: Covariance) -> None:
        points = packed_mesh(lattice, list(map(np.arange, lattice.shape)))[: lattice.ndim].T.copy()
        self.shape, self.factor = lattice.shape, make_solver(points).factorize(cov)
        if self.factor.jitter:
            warn(f"The field is so smooth that the draws needed a jitter of {self.factor.jitter:.3g}.")

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.factor.sample(count, rng).T.reshape(count, *self.shape)


class Sampler:
    """Draws fields of a covariance, with its nugget, on a lattice."""

    def __init__(self, lattice: Lattice, cov: Covariance) -> None:
        self.nugget = cov.nugget
        embedded = [_embed(lattice, structure) for structure in cov.components]
        self.parts: list[Any] = [part for parts in embedded for part in parts]
        if not all(embedded):
            self.nugget, self.parts = 0.0, [FactorisedField(lattice, cov)]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        fields = self.parts[0].draw(count, rng)
        for part in self.parts[1:]:
            fields += part.draw(count, rng)
        if self.nugget:
            fields += math.sqrt(self.nugget) * rng.standard_normal(fields.shape)
        return fields


def simulate(
    shape: int | Sequence[int],
    cov: Covariance,
    spacing: ArrayLike = 1.0,
    random_state: Any = None,
    *,
    size: int | None = None,
    north_up: bool = False,
) -> np.ndarray:
    """Simulate a zero-mean Gaussian field on a grid, exactly.

    The grid is embedded in a periodic one. Where the correlation reaches too far for that, the field is split
    into a short-ranged part that can be embedded and a smooth part that is drawn at Chebyshev nodes. A family
    that has no such split is then factorised as for scattered sites, which is slower.

    Parameters
    ----------
    shape : int or sequence of int
        The cells along 1, 2 or 3 array axes; x runs along the last.
    cov : Structure or Nested
        Its nugget is added as independent noise.
    spacing : float or sequence of float
        One value, or one for each array axis.
    random_state : int or numpy.random.Generator, optional
    size : int, optional
        The number of independent fields, stacked along a new first axis.
    north_up : bool
        The first row has the largest y. It matters only to an `angle`.

    Returns
    -------
    array of shape `shape`, or ``(size, *shape)``

    Examples
    --------
    >>> simulate((20, 30), hmle.Matern(1.0, 2.0), random_state=0, size=4).shape
    (4, 20, 30)
    """
    check_covariance(cov)
    with serial_blas():
        return draw_fields(Sampler(Lattice.regular(shape, spacing, north_up), cov), size, random_state)


def draw_fields(source: Sampler | Circulant, size: int | None, random_state: Any) -> np.ndarray:
    """One field, or a stack of this size."""
    fields = source.draw(1 if size is None else as_count(size, "size"), as_generator(random_state))
    return fields[0].copy() if size is None else fields


def as_seed(random_state: Any) -> int:
    """A number from which independent jobs can each derive a stream."""
    return int(as_generator(random_state).integers(2**62))


def periods_for(shape: Sequence[int], least: ArrayLike) -> list[int]:
    """Quick FFT sizes of at least these, if they fit in memory. An axis of one cell needs no period."""
    periods = [
        fft.next_fast_len(math.ceil(m)) if n > 1 else 1 for n, m in zip(shape, np.ravel(least), strict=True)
    ]
    if (need := _BYTES_PER_CELL * math.prod(periods)) > 1e8:
        require_memory(need, None, f"a periodic grid of {' × '.join(map(str, periods))} cells")
    return periods


def _embed(lattice: Lattice, cov: Structure) -> list[Circulant | SmoothField]:
    """Fields that sum to the structure; none if it cannot be embedded."""
    kernel = cov.kernel(lattice.ndim)

    def circulant(kernel: Kernel, least: np.ndarray) -> Circulant:
        offsets = [wrapped_offsets(m) for m in periods_for(lattice.shape, least)]
        return Circulant(lattice.shape, fft.fftn(on_offsets(kernel, lattice, offsets)).real)

    for padding in _PADDINGS:
        whole = circulant(kernel, 2 * padding * np.array(lattice.shape))
        if whole.shortfall <= _ROUNDING * cov.variance:
            return [whole]
    cut, periods, counts = _plan_split(lattice, cov)
    if (table := cov.smooth_table(cut)) is None:
        # A covariance that ends is embedded by any period of twice its range.
        reaches = 2 * np.linalg.norm(np.linalg.inv(_cell_scaling(lattice, cov)), axis=1)
        whole = circulant(kernel, np.clip(reaches, 2 * np.array(lattice.shape), 12 * np.array(lattice.shape)))
        return [whole] if whole.shortfall <= _ROUNDING * cov.variance else []
    smooth = cov.kernel(lattice.ndim, table)
    short = circulant(kernel._replace(tables=kernel.tables - smooth.tables), periods)
    if short.shortfall > 100 * _ROUNDING * cov.variance or math.prod(counts) > _MAX_NODES:
        raise NumericalError(f"{cov} cannot be embedded exactly on this grid; use hmle.simulate on its sites")
    return [short, SmoothField(lattice, smooth, counts)]


def _cell_scaling(lattice: Lattice, cov: Structure) -> np.ndarray:
    return cov.scaling(lattice.ndim)[:, list(lattice.columns)] * lattice.spacing


def _plan_split(lattice: Lattice, cov: Structure) -> tuple[float, np.ndarray, list[int]]:
    """Where to cut the mixture of Gaussians, with the periods and the node counts that this takes."""
    shape = np.array(lattice.shape)
    scaling = _cell_scaling(lattice, cov)
    extents = shape * np.linalg.norm(scaling, axis=0)
    reaches = np.linalg.norm(np.linalg.inv(scaling), axis=1)
    plans = []
    for width in extents.max() / 2 ** np.arange(0, 12, 0.5):
        # exp(−(h/width)²) is below rounding at six widths.
        periods = np.where(shape > 1, np.maximum(2 * shape, 12 * width * reaches), 1)
        counts = np.minimum(shape, np.ceil(11 + 6 * extents / width)).astype(int).tolist()
        nodes = math.prod(counts)
        plans.append(((nodes > _MAX_NODES, nodes**2 + 30 * periods.prod()), (width**2 / 4, periods, counts)))
    return min(plans, key=lambda plan: plan[0])[1]


def _chebyshev(cells: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes along an axis, in cells, and the matrix that interpolates from them to every cell."""
    if count >= cells:
        return np.arange(cells), np.eye(cells)
    nodes = chebyshev.chebpts1(count)
    at_cells, at_nodes = (chebyshev.chebvander(u, count - 1) for u in (np.linspace(-1, 1, cells), nodes))
    return (nodes + 1) * (cells - 1) / 2, np.linalg.solve(at_nodes.T, at_cells.T).T
