"""A cluster tree whose clusters are halved by count, so that all of one depth have the same size."""

import numpy as np

from hmle.geometry.cluster_tree import ClusterTree
from hmle.runtime.jit import jit


def median_tree(points: np.ndarray, leaf_size: int) -> ClusterTree:
    """Halve each cluster across its longest side, until none holds more than `leaf_size` points."""
    n, d = points.shape
    height = max(int(np.ceil(np.log2(n / leaf_size))), 0)
    depth = np.repeat(np.arange(height + 1), 2 ** np.arange(height + 1))
    cluster = np.arange(len(depth))
    place = cluster + 1 - 2**depth
    tree = ClusterTree(
        order=np.arange(n),
        start=n * place >> depth,
        stop=n * (place + 1) >> depth,
        child=np.where(depth < height, 2 * cluster + 1, -1),
        depth=depth,
        low=np.empty((len(depth), d)),
        high=np.empty((len(depth), d)),
    )
    _arrange(tree, np.array(points, float, order="C"))
    return tree


@jit
def _arrange(tree: ClusterTree, points: np.ndarray) -> None:
    """Fill in the order and the boxes."""
    for cluster in range(len(tree.child)):
        start, stop = tree.start[cluster], tree.stop[cluster]
        longest, length = 0, 0.0
        for axis in range(points.shape[1]):
            low = high = points[start, axis]
            for i in range(start, stop):
                low = min(low, points[i, axis])
                high = max(high, points[i, axis])
            tree.low[cluster, axis] = low
            tree.high[cluster, axis] = high
            if high - low > length:
                longest, length = axis, high - low
        if tree.child[cluster] >= 0:
            _partition(points, tree.order, longest, start, stop - 1, tree.stop[tree.child[cluster]])


@jit
def _partition(points: np.ndarray, order: np.ndarray, axis: int, first: int, last: int, middle: int) -> None:
    """Hoare's selection: afterwards no point before `middle` lies beyond one from there on."""
    while first < last:
        pivot, i, j = points[middle, axis], first, last
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                for k in range(points.shape[1]):
                    points[i, k], points[j, k] = points[j, k], points[i, k]
                i += 1
                j -= 1
        if j < middle:
            first = i
        if middle < i:
            last = j
