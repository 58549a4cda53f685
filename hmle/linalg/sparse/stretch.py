"""How to weigh time against space in an ordering."""

import numpy as np

from hmle.linalg.sparse.crews import Threads
from hmle.linalg.sparse.factor import Pattern
from hmle.linalg.sparse.ordering import Ordering, order_points
from hmle.linalg.sparse.pattern import KernelMatrix, make_parts

_SET_SIZE, _BLOCK_SIZE = 128, 32  # of the trials
_STEP = 2.0  # a stretch that is off by this much can double what a set misses
_MOST_STEPS = 5
_WORTH_A_STEP = 1e-5  # of the log-determinant, for each point


def order_events(points: np.ndarray, kinds: np.ndarray, matrix: KernelMatrix) -> Ordering:
    """`order_points` with time, the last coordinate, stretched so that the sets explain most.

    A field may be rough in time and smooth in space, so its two scales give only a start. Better sets give a
    lower log-determinant. Raises NotPositiveDefinite.
    """

    def trial(power: int) -> tuple[float, Ordering]:
        stretch = np.append(np.ones(points.shape[1] - 1), _STEP**power)
        ordering = order_points(points * stretch, kinds)
        parts = make_parts(ordering, ordering.blocks(_BLOCK_SIZE), _SET_SIZE)
        pivots = Pattern(parts, []).whiten(matrix, points[:, :0], Threads())[0]
        return float(np.log(pivots).mean()), ordering

    first = best = trial(0)
    for direction in (-1, 1):
        for count in range(1, _MOST_STEPS + 1):
            other = trial(direction * count)
            if other[0] > best[0] - _WORTH_A_STEP:
                break
            best = other
        if best is not first:
            break
    return best[1]
