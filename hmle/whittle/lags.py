"""A kernel's values at the lags of a lattice."""

from collections.abc import Sequence

import numpy as np

from hmle.covariance.kernel import Kernel, block, pack
from hmle.geometry.grid import Lattice


def packed_mesh(lattice: Lattice, offsets: Sequence[np.ndarray]) -> np.ndarray:
    """Every combination of these offsets along each axis, in cells, as packed points."""
    return pack(np.column_stack([part.ravel() for part in np.broadcast_arrays(*lattice.lags(offsets))]))


def on_offsets(kernel: Kernel, lattice: Lattice, offsets: Sequence[np.ndarray]) -> np.ndarray:
    """The kernel at every combination of these offsets, without storing the lags."""
    zero = np.zeros(1)
    rows = packed_mesh(lattice, [*offsets[:-1], zero])
    columns = packed_mesh(lattice, [*[zero] * (lattice.ndim - 1), offsets[-1]])
    return block(kernel, -rows, columns).reshape([len(along) for along in offsets])
