"""The strongly admissible block partition."""

import numpy as np

from hmle.geometry.cluster_tree import ClusterTree, box_distance

DENSE, LOW_RANK, ZERO = range(3)

_ETA = 2.0  # a block is admissible if its larger diameter is at most this many times its gap


def partition(rows: ClusterTree, columns: ClusterTree, reach: float, smooth: bool) -> np.ndarray:
    """Rows of (row cluster, column cluster, kind) that tile the matrix. Blocks beyond `reach` are zero.

    Only a `smooth` kernel gets low-rank blocks. The partition of a tree with itself is symmetric.
    """
    pairs, found = np.zeros((1, 2), int), []
    while len(pairs):
        a, b = pairs.T
        gap = box_distance(rows.low[a], rows.high[a], columns.low[b], columns.high[b])
        height, width = rows.diameter[a], columns.diameter[b]
        diagonal = (a == b) & (rows is columns)  # holds the nugget, even if all its sites are one
        admissible = (np.maximum(height, width) <= _ETA * gap) & ~diagonal & smooth
        kind = np.select([gap > reach, admissible], [ZERO, LOW_RANK], DENSE)
        can_a, can_b = rows.child[a] >= 0, columns.child[b] >= 0
        done = (kind != DENSE) | ~(can_a | can_b)
        found.append(np.column_stack([pairs[done], kind[done]]))
        # Split both clusters, unless one is much the smaller.
        split_a = can_a & ~(can_b & (2 * height < width))
        split_b = can_b & ~(can_a & (2 * width < height))
        a, b = np.where(split_a, rows.child[a], a), np.where(split_b, columns.child[b], b)
        pairs = np.concatenate(
            [
                np.column_stack([a + i, b + j])[~done & (split_a >= i) & (split_b >= j)]
                for i, j in np.ndindex(2, 2)
            ]
        )
    return np.concatenate(found)
