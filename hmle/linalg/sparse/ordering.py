"""The points from coarse to fine, in levels that grow fourfold, each with a tree of compact blocks."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hmle.geometry.cluster_tree import ClusterTree
from hmle.geometry.maximin import maximin_order
from hmle.geometry.median_tree import median_tree
from hmle.runtime.threads import parallel_map, thread_count

FIRST_LEVEL = 192  # points at most, which form one block
_GROWTH = 4  # twofold needs far larger sets, and eightfold suits clusters badly
_LEAF_SIZE = 12  # below the smallest block
_SPACING_RANK = 8  # the neighbour whose distance is a point's spacing; a nearer one is too erratic
_AXES = 4  # compiled code takes three of space and one of time


class Ordering(NamedTuple):
    """A point's *position* is its place in this order. Its *spacing* is that of the earlier levels there."""

    forest: ClusterTree  # each level's tree, one after another; its order gives the row at each position
    roots: np.ndarray  # of each level
    level: np.ndarray  # of each cluster
    points: np.ndarray  # of shape (4, n), by position
    fineness: np.ndarray  # 1/spacing, by position
    coarsest: np.ndarray  # the least fineness in each cluster

    def blocks(self, size: float) -> list[np.ndarray]:
        """For each level, the clusters that are nearest to this size. The first level is one."""
        forest, found = self.forest, [self.roots[:1]]
        for root, end in pairwise([*self.roots[1:], len(self.level)]):
            depths = forest.depth[root:end]
            depth = np.clip(np.rint(np.log2((forest.stop[root] - forest.start[root]) / size)), 0, depths[-1])
            found.append(root + np.flatnonzero(depths == depth))
        return found


def order_points(points: np.ndarray, kinds: np.ndarray | None = None) -> Ordering:
    """For points scaled so that distance measures correlation. Every kind gets its share of each level."""
    n = len(points)
    count = max(int(np.ceil(np.log(n / FIRST_LEVEL) / np.log(_GROWTH))), 0)
    ends = [n // _GROWTH**k for k in range(count, -1, -1)]
    levels = np.split(_coarse_first(points, np.zeros(n, int) if kinds is None else kinds), ends[:-1])
    trees = parallel_map(lambda rows: median_tree(points[rows], _LEAF_SIZE), levels[::-1])[::-1]
    forest, roots = _joined(trees, levels)
    level = np.repeat(np.arange(len(trees)), [len(tree.child) for tree in trees])
    ordered = points[forest.order]
    padded = np.zeros((_AXES, n))
    padded[: points.shape[1]] = ordered.T
    fineness = 1 / _spacings(ordered, ends)
    return Ordering(forest, roots, level, padded, fineness, _least_in_clusters(forest, fineness))


def _coarse_first(points: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """The last level needs no order, and it holds most of the points."""
    shares = np.empty(len(points))
    for kind in np.unique(kinds):
        rows = np.flatnonzero(kinds == kind)
        order = maximin_order(points[rows], len(rows) // _GROWTH + 1)
        shares[rows[order]] = np.arange(len(rows)) / len(rows)
    return np.argsort(shares, kind="stable")


def _joined(trees: list[ClusterTree], levels: list[np.ndarray]) -> tuple[ClusterTree, np.ndarray]:
    roots = np.cumsum([0, *(len(tree.child) for tree in trees[:-1])])
    offsets = np.cumsum([0, *map(len, levels[:-1])])
    padding = (0, 0), (0, _AXES - trees[0].low.shape[1])
    moved = [
        ClusterTree(
            order=rows[tree.order],
            start=tree.start + offset,
            stop=tree.stop + offset,
            child=np.where(tree.child >= 0, tree.child + root, -1),
            depth=tree.depth,
            low=np.pad(tree.low, padding),
            high=np.pad(tree.high, padding),
        )
        for tree, rows, root, offset in zip(trees, levels, roots, offsets, strict=True)
    ]
    return ClusterTree(*map(np.concatenate, zip(*moved, strict=True))), roots


def _spacings(ordered: np.ndarray, ends: list[int]) -> np.ndarray:
    """The first level has no earlier one, so its own points serve."""
    found = []
    for start, stop in pairwise([0, *ends]):
        earlier = KDTree(ordered[: start or stop], balanced_tree=False)
        rank = min(_SPACING_RANK * (1 if start else _GROWTH), earlier.n)
        found.append(earlier.query(ordered[start:stop], [rank], workers=thread_count())[0][:, 0])
    spacings = np.concatenate(found)
    # Many copies of one site have no spacing, so they take the least that others have.
    return np.maximum(spacings, spacings[spacings > 0].min() if spacings.any() else 1.0)


def _least_in_clusters(forest: ClusterTree, values: np.ndarray) -> np.ndarray:
    least, is_leaf = np.empty(len(forest.child)), forest.child < 0
    least[is_leaf] = np.minimum.reduceat(values, forest.start[is_leaf])
    for depth in range(forest.depth.max() - 1, -1, -1):
        parents = np.flatnonzero((forest.depth == depth) & ~is_leaf)
        least[parents] = np.minimum(least[forest.child[parents]], least[forest.child[parents] + 1])
    return least
