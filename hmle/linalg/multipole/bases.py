"""The fast multipole method, with nested skeletons in place of expansions."""

from typing import NamedTuple

import numpy as np

from hmle.covariance.kernel import pack
from hmle.geometry.cluster_tree import box_distance, cluster_tree
from hmle.linalg.multipole.direct import Group
from hmle.linalg.multipole.skeleton import Skeleton, Skeletonizer, seconds_per_skeleton
from hmle.runtime.threads import parallel_map

_SEPARATION = 2.0  # the far field begins this many radii from a cluster's centre


class Gathered(NamedTuple):
    """The state of one product."""

    groups: list[Group]  # by node
    sums: np.ndarray  # at all the points, in the tree's order; the leaves' groups are views of it


class NestedBasis:
    """A cluster tree in which each cluster's skeleton is drawn from those of its children.

    Node c is the skeleton of cluster c, which holds outside the ball of radius ``guard[c]``. Node
    ``clusters + c`` is all the points of leaf c, which hold everywhere.
    """

    def __init__(self, points: np.ndarray, skeletonize: Skeletonizer, leaf_size: int, rank: int) -> None:
        self.tree = tree = cluster_tree(skeletonize.geometry.scale(points), leaf_size)
        self.clusters = len(tree.child)
        self.centre = (tree.low + tree.high) / 2
        self.guard = _SEPARATION * tree.diameter / 2 + skeletonize.geometry.resolution(points)
        for parent in np.flatnonzero(tree.child >= 0)[::-1]:  # a parent's ball must hold its children's
            pair = slice(tree.child[parent], tree.child[parent] + 2)
            shifts = np.linalg.norm(self.centre[pair] - self.centre[parent], axis=1)
            self.guard[parent] = max(self.guard[parent], (shifts + self.guard[pair]).max())
        self._points, self._skeletonize, self._rank = pack(points[tree.order]), skeletonize, rank
        self._needed = np.zeros(self.clusters, bool)
        self._skeletons: dict[int, Skeleton] = {}
        self._is_kept = np.zeros(self.clusters, bool)

    def require(self, nodes: np.ndarray) -> None:
        """Note that these nodes take part in the product, and so do the skeletons below them."""
        self._needed[nodes[nodes < self.clusters]] = True
        for parent in np.flatnonzero(self.tree.child >= 0):
            self._needed[self.tree.child[parent] : self.tree.child[parent] + 2] |= self._needed[parent]

    def expected_sizes(self) -> np.ndarray:
        """The number of points in each node, before the skeletons are known."""
        return np.concatenate([np.minimum(self.tree.size, self._rank), self.tree.size])

    def expected_seconds(self) -> float:
        """The modelled cost of finding the skeletons."""
        tree = self.tree
        candidates = np.where(tree.child < 0, tree.size, np.minimum(tree.size, 2 * self._rank))
        return float(seconds_per_skeleton(candidates[self._needed], self._rank).sum())

    def keep_skeletons(self, room: float) -> None:
        """From their first use on. If the leaves' need more bytes than this, those are found each time."""
        self._is_kept = (self.tree.child >= 0) | (8 * self._rank * len(self.tree.order) <= room)

    def gather(self, weights: np.ndarray) -> Gathered:
        """The upward pass: move the weights on to the skeletons."""
        tree, weights = self.tree, weights.take(self.tree.order, axis=0)
        sums = np.zeros_like(weights)
        spans = map(slice, tree.start.tolist(), tree.stop.tolist())
        groups = 2 * [Group(self._points[:, span], weights[span], sums[span]) for span in spans]

        def climb(cluster: int) -> None:
            parts = self._parts(groups, cluster)
            points = np.concatenate([part.points for part in parts], axis=1)
            skeleton = self._skeleton(cluster, parts)
            moved = skeleton.gather(np.concatenate([part.weights for part in parts]))
            groups[cluster] = Group(points[:, skeleton.kept], moved, np.zeros_like(moved))

        for level in self._levels()[::-1]:
            parallel_map(climb, level)
        return Gathered(groups, sums)

    def spread(self, gathered: Gathered) -> np.ndarray:
        """The downward pass: the sums at all the points, in their first order."""

        def descend(cluster: int) -> None:
            parts = self._parts(gathered.groups, cluster)
            sums = self._skeleton(cluster, parts).spread(gathered.groups[cluster].sums)
            for part in parts:
                part.sums[:] += sums[: len(part.sums)]
                sums = sums[len(part.sums) :]

        for level in self._levels():
            parallel_map(descend, level)
        result = np.empty_like(gathered.sums)
        result[self.tree.order] = gathered.sums
        return result

    def _levels(self) -> list[np.ndarray]:
        needed = np.flatnonzero(self._needed)
        return np.split(needed, np.flatnonzero(np.diff(self.tree.depth[needed])) + 1)

    def _parts(self, groups: list[Group], cluster: int) -> list[Group]:
        first = self.tree.child[cluster]
        return groups[first : first + 2] if first >= 0 else [groups[self.clusters + cluster]]

    def _skeleton(self, cluster: int, parts: list[Group]) -> Skeleton:
        if cluster in self._skeletons:
            return self._skeletons[cluster]
        points = np.concatenate([part.points for part in parts], axis=1)
        guess = self._rank if len(parts) == 1 else max(len(part.weights) for part in parts) * 9 // 8
        skeleton = self._skeletonize(points, self.centre[cluster], self.guard[cluster], guess)
        if self._is_kept[cluster]:
            self._skeletons[cluster] = skeleton
        return skeleton

    def intrusion(self, nodes: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The guard radius of each node whose ball a box enters, and -1 for the others."""
        cluster = nodes % self.clusters
        distance = box_distance(self.centre[cluster], self.centre[cluster], low, high)
        return np.where((nodes < self.clusters) & (distance <= self.guard[cluster]), self.guard[cluster], -1)

    def boxes(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.tree.low[nodes % self.clusters], self.tree.high[nodes % self.clusters]

    def refine(self, pairs: np.ndarray, side: int) -> np.ndarray:
        """The pairs with the node on one side replaced by its children, or a leaf by its points."""
        first = self.tree.child[pairs[:, side]]
        one, other = pairs.copy(), pairs[first >= 0]
        one[:, side] = np.where(first >= 0, first, self.clusters + pairs[:, side])
        other[:, side] = first[first >= 0] + 1
        return np.concatenate([one, other])


def interactions(rows: NestedBasis, columns: NestedBasis, reach: float) -> np.ndarray:
    """Pairs of nodes, each outside the other's ball, that cover all pairs of points within reach."""
    pairs, found = np.zeros((1, 2), int), []
    while len(pairs):
        pairs = pairs[box_distance(*rows.boxes(pairs[:, 0]), *columns.boxes(pairs[:, 1])) <= reach]
        left = rows.intrusion(pairs[:, 0], *columns.boxes(pairs[:, 1]))
        right = columns.intrusion(pairs[:, 1], *rows.boxes(pairs[:, 0]))
        done = (left < 0) & (right < 0)
        found.append(pairs[done])
        # A tie refines both sides, so that the pairs of a tree with itself are symmetric.
        tied = columns.refine(rows.refine(pairs[~done & (left == right)], 0), 1)
        pairs = np.concatenate(
            [rows.refine(pairs[left > right], 0), columns.refine(pairs[right > left], 1), tied]
        )
    return np.concatenate(found)


def typical_rank(points: np.ndarray, skeletonize: Skeletonizer, count: int, guess: int) -> int:
    """The median rank of three round clusters of `count` points."""
    scaled = skeletonize.geometry.scale(points)

    def rank(seed: int) -> int:
        distances = np.linalg.norm(scaled - scaled[seed], axis=1)
        near = np.argpartition(distances, min(count, len(points)) - 1)[:count]
        guard = _SEPARATION * distances[near].max() + skeletonize.geometry.resolution(points[near])
        return len(skeletonize(pack(points[near]), scaled[seed], guard, guess).kept)

    return int(np.median(parallel_map(rank, [len(points) * sixths // 6 for sixths in (1, 3, 5)])))
