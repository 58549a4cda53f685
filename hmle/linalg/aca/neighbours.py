"""Each point's variance given its nearest neighbours: the scale of the errors that a factor can bear.

On a smooth field it is a millionth of the variance or less, so a threshold relative to a block's norm fails.
Close points on either side of a cluster's edge get unrelated errors, so the neighbours are the true nearest
ones, and not those along the tree.
"""

import numpy as np
from scipy.spatial import KDTree

from hmle.covariance.kernel import Kernel, fill
from hmle.linalg.blas import potrf
from hmle.linalg.cholesky import NotPositiveDefinite
from hmle.runtime.jit import jit
from hmle.runtime.threads import parallel_map, spans

_NEIGHBOURS = 15
_POINTS = 4096  # in a task


def conditional_variances(
    kernel: Kernel, packed: np.ndarray, scaled: np.ndarray, diagonal: np.ndarray
) -> np.ndarray:
    """The variances of packed points, which lie at `scaled`, with `diagonal` added to their covariance."""
    tree, count = KDTree(scaled, balanced_tree=False), min(_NEIGHBOURS + 1, len(scaled))

    def condition(part: slice) -> np.ndarray:
        nearest = tree.query(scaled[part], range(1, count + 1))[1]
        return _last_pivots(kernel, packed, diagonal, part.start, nearest)

    variances = np.concatenate(parallel_map(condition, spans(len(scaled), _POINTS)))
    if not (variances > 0).all():
        raise NotPositiveDefinite
    return variances


@jit
def _last_pivots(
    kernel: Kernel, packed: np.ndarray, diagonal: np.ndarray, first: int, nearest: np.ndarray
) -> np.ndarray:
    size = nearest.shape[1]
    pivots, matrix, members = np.zeros(len(nearest)), np.empty((size, size)), np.empty((len(packed), size))
    for g in range(len(nearest)):
        group = nearest[g]
        # The point itself goes last. Among many copies of one site, the search may have missed it.
        for i in range(size):
            if group[i] == first + g:
                group[i] = group[-1]
        group[-1] = first + g
        for row in range(len(packed)):
            for i in range(size):
                members[row, i] = packed[row, group[i]]
        fill(kernel, members, members, matrix)
        for i in range(size):
            matrix[i, i] += diagonal[group[i]]
        if potrf(matrix):
            pivots[g] = matrix[-1, -1] ** 2
    return pivots
