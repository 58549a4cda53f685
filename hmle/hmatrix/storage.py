"""Blocks in flat arrays, and their product with a matrix."""

from typing import NamedTuple

import numpy as np

from hmle.linalg.blas import gemm
from hmle.runtime.jit import jit


class BlockStore(NamedTuple):
    """Some blocks of an H-matrix. Each is stored whole, or as U and then V for the product Uᵀ V."""

    table: np.ndarray  # first row, rows, first column, columns, and the rank or -1 if dense
    data: np.ndarray


@jit
def add_product(
    batch: BlockStore, transpose: bool, skip_diagonal: bool, x: np.ndarray, out: np.ndarray
) -> None:
    """Add the blocks, or their transposes, times x to `out`."""
    data, stop = batch.data, 0
    for entry in batch.table:
        row, m, column, n, rank = entry[0], entry[1], entry[2], entry[3], entry[4]
        start, stop = stop, stop + (m * n if rank < 0 else rank * (m + n))
        if rank == 0 or (skip_diagonal and row == column):
            continue
        source = x[row : row + m] if transpose else x[column : column + n]
        target = out[column : column + n] if transpose else out[row : row + m]
        if rank < 0:
            gemm(1.0, data[start:stop].reshape(m, n), transpose, source, False, 1.0, target)
            continue
        U, V = data[start : start + rank * m].reshape(rank, m), data[start + rank * m : stop].reshape(rank, n)
        inner = np.empty((rank, x.shape[1]))
        gemm(1.0, U if transpose else V, False, source, False, 0.0, inner)
        gemm(1.0, V if transpose else U, True, inner, False, 1.0, target)
