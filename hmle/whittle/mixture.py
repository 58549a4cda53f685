"""Derivatives and parts of the Matérn correlation on a lattice.

The correlation is the mean of exp(−s/4G) over G ~ Gamma(ν), with s = (h/ℓ)². Weighting that mean by
ln G − ψ(ν) gives the derivative by ν, and by 2(G − ν) the derivative by ln ℓ. Cutting it at some G splits the
field into a short-ranged and a smooth part. Each is tabulated like the correlation itself.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import digamma

from hmle.covariance import Matern
from hmle.covariance.kernel import Kernel, block, pack
from hmle.covariance.lookup import FIRST_OCTAVE, LAST_OCTAVE, SEGMENTS, TERMS
from hmle.covariance.table import FASTEST, NODES, gaussian_polynomials, mixture_weights
from hmle.geometry.grid import Lattice


def _reweighted_table(nu: float, factor: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The table of the mean of factor(G) · exp(−s/4G), without its value at s = 0."""
    weights = mixture_weights(nu)[0]
    weights = weights * factor(np.exp2(FIRST_OCTAVE - 2 - FASTEST + np.arange(len(weights)) / NODES))
    gaussians = gaussian_polynomials()[0]
    windows = sliding_window_view(weights, len(gaussians))[::NODES][: LAST_OCTAVE - FIRST_OCTAVE]
    # Gaussians past a window are still 1 in its octave.
    beyond = np.append(np.cumsum(weights[::-1])[::-1], np.zeros(NODES))[len(gaussians) :: NODES]
    body = (windows.copy() @ gaussians).reshape(-1, SEGMENTS, TERMS)
    body[:, :, 0] += beyond[: len(body), None]
    body[np.abs(body[:, :, 0]) < 1e-40] = 0
    return np.vstack([np.zeros(TERMS), body.reshape(-1, TERMS), np.zeros(TERMS)])


@lru_cache(maxsize=8)
def length_slope_table(nu: float) -> np.ndarray:
    """∂/∂ ln ℓ of the correlation."""
    return _reweighted_table(nu, lambda g: 2 * (g - nu))


def smoothness_slope_table(nu: float) -> np.ndarray:
    """∂/∂ ln ν of the correlation, at a constant ℓ."""
    return _reweighted_table(nu, lambda g: nu * (np.log(g) - digamma(nu)))


def smooth_part_table(nu: float, cut: float) -> np.ndarray:
    """The part of the correlation that comes from G > cut."""
    table = _reweighted_table(nu, lambda g: g > cut)
    table[0, 0] = table[1, 0]
    return table


def as_kernel(table: np.ndarray, cov: Matern, d: int) -> Kernel:
    """A tabulated function of s, with the variance and the lengths of `cov`."""
    maps = np.zeros((1, 3, 3))
    maps[0, :d, :d] = cov.scaling(d)
    return Kernel(cov.variance * table[None], maps)


def packed_mesh(lattice: Lattice, offsets: Sequence[np.ndarray]) -> np.ndarray:
    """Every combination of these offsets along each axis, in cells, as packed points."""
    return pack(np.column_stack([part.ravel() for part in np.broadcast_arrays(*lattice.lags(offsets))]))


def on_offsets(kernel: Kernel, lattice: Lattice, offsets: Sequence[np.ndarray]) -> np.ndarray:
    """The kernel at every combination of these offsets, without storing the lags."""
    zero = np.zeros(1)
    rows = packed_mesh(lattice, [*offsets[:-1], zero])
    columns = packed_mesh(lattice, [*[zero] * (lattice.ndim - 1), offsets[-1]])
    return block(kernel, -rows, columns).reshape([len(along) for along in offsets])
