"""The maximin order: each point is the farthest from all those before it."""

import numpy as np

from hmle.geometry.cluster_tree import ClusterTree
from hmle.geometry.median_tree import median_tree
from hmle.runtime.jit import jit

_LEAF_SIZE = 32
_BLUR = 0.01  # of a squared distance: ties, as on a grid, are broken at random and not from left to right
_TOUCHING = 1e-30  # of the squared extent, added so that copies of one site are taken at random too


def maximin_order(points: np.ndarray, count: int) -> np.ndarray:
    """All the rows, of which the first `count` are in that order."""
    tree = median_tree(points, _LEAF_SIZE)
    blur = 1 + _BLUR * np.random.default_rng(0).random(len(points))
    touching = _TOUCHING * float(np.square(tree.diameter[0])) + 1e-300
    central = int(np.square(points[tree.order] - (tree.low[0] + tree.high[0]) / 2).sum(axis=1).argmin())
    gaps = np.full(len(points), np.inf)
    chosen = _choose(tree, points[tree.order], blur, touching, central, count, gaps)
    return tree.order[np.concatenate([chosen, np.flatnonzero(gaps >= 0)])]


@jit
def _choose(
    tree: ClusterTree,
    points: np.ndarray,
    blur: np.ndarray,
    touching: float,
    first: int,
    count: int,
    gaps: np.ndarray,
) -> np.ndarray:
    """`gaps` holds each point's squared distance from those chosen, and is negative once it is chosen."""
    widest = np.full(len(tree.child), np.inf)  # the largest gap in each cluster
    visited = np.empty(len(tree.child), np.int64)
    chosen, new = np.empty(count, np.int64), first
    for step in range(count):
        chosen[step] = new
        gaps[new] = -1.0
        visited[0], done, found = 0, 0, 1
        while done < found:
            child = tree.child[visited[done]]
            done += 1
            for cluster in range(child, child + 2 * (child >= 0)):
                distance = 2 * touching
                for axis in range(points.shape[1]):
                    x = points[new, axis]
                    distance += max(tree.low[cluster, axis] - x, x - tree.high[cluster, axis], 0.0) ** 2
                if distance < widest[cluster] or tree.start[cluster] <= new < tree.stop[cluster]:
                    visited[found] = cluster
                    found += 1
        for k in range(found - 1, -1, -1):
            cluster = visited[k]
            child = tree.child[cluster]
            if child >= 0:
                widest[cluster] = max(widest[child], widest[child + 1])
                continue
            widest[cluster] = -1.0
            for i in range(tree.start[cluster], tree.stop[cluster]):
                distance = touching
                for axis in range(points.shape[1]):
                    distance += (points[i, axis] - points[new, axis]) ** 2
                gaps[i] = min(gaps[i], distance * blur[i])
                widest[cluster] = max(widest[cluster], gaps[i])
        cluster = 0
        while tree.child[cluster] >= 0:
            cluster = tree.child[cluster] + (widest[tree.child[cluster]] < widest[cluster])
        new = tree.start[cluster]
        while gaps[new] < widest[cluster]:
            new += 1
    return chosen
