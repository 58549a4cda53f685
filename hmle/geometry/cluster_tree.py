"""The cluster tree."""

from typing import NamedTuple

import numpy as np


class ClusterTree(NamedTuple):
    """A binary tree of boxes as flat arrays, level by level from the root, which is cluster 0."""

    order: np.ndarray  # cluster c holds the points order[start[c]:stop[c]]
    start: np.ndarray
    stop: np.ndarray
    child: np.ndarray  # the first of two consecutive children, or -1 for a leaf
    depth: np.ndarray
    low: np.ndarray  # (clusters, d): corners of the bounding boxes
    high: np.ndarray

    @property
    def size(self) -> np.ndarray:
        return self.stop - self.start

    @property
    def diameter(self) -> np.ndarray:
        return np.linalg.norm(self.high - self.low, axis=1)

    def span(self, cluster: int) -> slice:
        return slice(self.start[cluster], self.stop[cluster])


def cluster_tree(points: np.ndarray, leaf_size: int) -> ClusterTree:
    """Halve the longest side of each bounding box until it holds at most `leaf_size` points.

    Halving the box, not the count, keeps outliers from stretching the boxes of dense clumps.
    """
    order, axes = np.arange(len(points)), points.T.copy()
    clusters, children, boxes = [(0, len(points), 0)], [], []
    for start, stop, depth in clusters:  # grows as clusters are split
        own = axes[:, start:stop]
        low, high = own.min(axis=1), own.max(axis=1)
        boxes.append((low, high))
        children.append(len(clusters) if stop - start > leaf_size else -1)
        if children[-1] < 0:
            continue
        axis = (high - low).argmax()
        upper = own[axis] > (low[axis] + high[axis]) / 2
        shuffle = np.argsort(upper, kind="stable")
        own[:], order[start:stop] = own.take(shuffle, axis=1), order[start:stop][shuffle]
        middle = stop - (int(upper.sum()) or (stop - start) // 2)  # copies of one site are split by count
        clusters += [(start, middle, depth + 1), (middle, stop, depth + 1)]
    starts, stops, depths = np.array(clusters).T
    lows, highs = np.array(boxes).transpose(1, 0, 2)
    return ClusterTree(order, starts, stops, np.array(children), depths, lows, highs)


def box_distance(
    low: np.ndarray, high: np.ndarray, other_low: np.ndarray, other_high: np.ndarray
) -> np.ndarray:
    """The distances between pairs of boxes; a point is a box with equal corners."""
    return np.linalg.norm(np.maximum(0, np.maximum(low - other_high, other_low - high)), axis=-1)
