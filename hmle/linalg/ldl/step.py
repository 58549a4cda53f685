"""One step of the factor G, and its action on vectors."""

from typing import NamedTuple

import numpy as np

from hmle.linalg.blas import gemm, trmm, trsm
from hmle.runtime.jit import jit

_COLUMNS = 96  # at a time, to stay in cache


class Step(NamedTuple):
    """What eliminating one cell's redundant points R leaves behind. S is its skeleton, N its neighbours."""

    rows: np.ndarray  # the points R, S, N
    interpolation: np.ndarray  # T, of shape (|R|, |S|)
    factor: np.ndarray  # a lower triangle L, then E = L⁻¹ · (coupling of R to S and N)
    order: np.ndarray  # the columns of the cell's table that became R, then S
    points: np.ndarray  # R and S, packed
    near: np.ndarray  # the cell, then its neighbours
    starts: np.ndarray  # where S and each neighbour start in `rows`, and its length

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self)

    @property
    def flops(self) -> int:
        """Of the change of variables, the triangular solve and the Schur complement."""
        (r, k), width = self.interpolation.shape, len(self.rows)
        return r * (2 * k + r) * width + r * (width - r) ** 2


@jit
def apply_step(
    index: np.ndarray, t: np.ndarray, factor: np.ndarray, b: np.ndarray, inverse: bool, transpose: bool
) -> None:
    """Overwrite the rows `index` of b with this step of G, G⁻¹, Gᵀ or G⁻ᵀ times them."""
    r, k = t.shape
    lower, coupling = factor[:, :r], factor[:, r:]
    sign = -1.0 if inverse else 1.0
    buffer = np.empty((len(index), min(_COLUMNS, b.shape[1])))
    for start in range(0, b.shape[1], _COLUMNS):
        width = min(_COLUMNS, b.shape[1] - start)
        for i in range(len(index)):
            row = index[i]  # read once, or the copy is not vectorised
            for j in range(width):
                buffer[i, j] = b[row, np.uint64(start + j)]
        redundant, skeleton, rest = buffer[:r, :width], buffer[r : r + k, :width], buffer[r:, :width]
        # G⁻¹ and Gᵀ take the three stages in the order of elimination; G and G⁻ᵀ in reverse.
        for turn in range(3):
            stage = turn if inverse != transpose else 2 - turn
            if stage == 0 and transpose:
                gemm(sign, t, True, redundant, False, 1.0, skeleton)
            elif stage == 0:
                gemm(sign, t, False, skeleton, False, 1.0, redundant)
            elif stage == 1 and inverse:
                trsm(lower, transpose, redundant, False)
            elif stage == 1:
                trmm(lower, transpose, redundant, False)
            elif transpose:
                gemm(sign, coupling, False, rest, False, 1.0, redundant)
            else:
                gemm(sign, coupling, True, redundant, False, 1.0, rest)
        for i in range(r + k if transpose else len(index)):
            row = index[i]
            for j in range(width):
                b[row, np.uint64(start + j)] = buffer[i, j]
