"""Each point's variance given its neighbours: the scale against which a dropped coupling is small.

On a smooth field it is a millionth of the variance or less, so a threshold relative to a block's norm fails.
"""

import numpy as np

from hmle.covariance.kernel import Kernel, fill
from hmle.linalg.blas import potrf, trtri
from hmle.linalg.cholesky import NotPositiveDefinite
from hmle.runtime.jit import jit
from hmle.runtime.threads import parallel_map, spans

_GROUP = 32
_OVERLAP = 4  # or two sites that nearly coincide could fall into different groups


@jit
def _precisions(kernel: Kernel, points: np.ndarray, diagonal: np.ndarray, groups: np.ndarray) -> np.ndarray:
    size = groups.shape[1]
    precisions, matrix, members = (
        np.zeros(groups.shape),
        np.empty((size, size)),
        np.empty((len(points), size)),
    )
    for g in range(len(groups)):
        for axis in range(len(points)):
            for i in range(size):
                members[axis, i] = points[axis, groups[g, i]]
        fill(kernel, members, members, matrix)
        for i in range(size):
            matrix[i, i] += diagonal[groups[g, i]]
        if potrf(matrix):
            trtri(matrix)
            for i in range(size):
                for j in range(i + 1):
                    precisions[g, j] += matrix[i, j] ** 2
    return precisions


def local_variances(
    kernel: Kernel, points: np.ndarray, diagonal: np.ndarray, curve: np.ndarray, spreads: np.ndarray
) -> np.ndarray:
    """Condition each packed point on a group of its neighbours along the curve. The unit is its spread²."""
    size = min(_GROUP, len(curve))
    groups = curve[
        np.minimum(np.arange(0, len(curve), _GROUP - _OVERLAP), len(curve) - size)[:, None] + np.arange(size)
    ]
    parts = parallel_map(
        lambda part: _precisions(kernel, points, diagonal, groups[part]), spans(len(groups), 512)
    )
    precisions = np.concatenate(parts) * spreads[groups] ** 2
    if not (precisions > 0).all():
        raise NotPositiveDefinite
    most = np.zeros(len(curve))
    # Points on a group's rim see few of their neighbours, so none may count as looser than the median.
    np.maximum.at(most, groups, np.maximum(precisions, np.median(precisions, axis=1, keepdims=True)))
    return 1 / most
