"""The block tree of a strongly admissible partition."""

from typing import NamedTuple

import numpy as np

from hmle.geometry.cluster_tree import ClusterTree, box_distance

_ETA = 2.0  # a block is admissible if its smaller diameter is at most this many times its gap


class BlockTree(NamedTuple):
    """Pairs of clusters in depth-first order, so that block b and all within it are ``range(b, stop[b])``."""

    rows: np.ndarray  # the cluster of each block's rows
    columns: np.ndarray
    gap: np.ndarray  # between the two
    far: np.ndarray  # whether the block is admissible or out of reach
    children: np.ndarray  # (blocks, 2, 2), with -1 for none; a leaf cluster is its own first half
    stop: np.ndarray


def partition(rows: ClusterTree, columns: ClusterTree, reach: float, smooth: bool) -> BlockTree:
    """Split blocks until they are far or cannot be split. A tree with itself gives the lower triangle.

    Unless the kernel is `smooth`, only blocks beyond `reach` are far. Both clusters are always halved
    together, so the parts of any two blocks fit each other in a product.
    """
    heights, widths = rows.diameter, columns.diameter
    a, b = np.zeros((2, 1), int)
    levels, count = [], 0
    while len(a):
        gap = box_distance(rows.low[a], rows.high[a], columns.low[b], columns.high[b])
        diagonal = (a == b) & (rows is columns)  # holds the nugget, even if all its sites are one
        small, large = np.sort([heights[a], widths[b]], axis=0)
        admissible = (small <= _ETA * gap) & ((gap > 0) | (large == 0)) & smooth
        far = (admissible | (gap > reach)) & ~diagonal
        upper, left = _halves(rows, a), _halves(columns, b)
        split = ~far & ((upper[:, 1] >= 0) | (left[:, 1] >= 0))
        present = split[:, None, None] & (upper >= 0)[:, :, None] & (left >= 0)[:, None, :]
        present[diagonal, 0, 1] = False
        count += len(a)
        children = np.where(present, count + present.cumsum().reshape(-1, 2, 2) - 1, -1)
        levels.append((a, b, gap, far, children))
        parent, i, j = np.nonzero(present)
        a, b = upper[parent, i], left[parent, j]
    a, b, gap, far, children = map(np.concatenate, zip(*levels, strict=True))
    order = _depth_first(children)
    number = np.append(np.argsort(order), -1)
    children = number[children[order]]
    stop = np.arange(1, len(order) + 1)
    for block, last in reversed(list(enumerate(children.max(axis=(1, 2)).tolist()))):
        if last >= 0:
            stop[block] = stop[last]
    return BlockTree(a[order], b[order], gap[order], far[order], children, stop)


def _halves(tree: ClusterTree, clusters: np.ndarray) -> np.ndarray:
    first = tree.child[clusters]
    return np.column_stack([np.where(first < 0, clusters, first), np.where(first < 0, -1, first + 1)])


def _depth_first(children: np.ndarray) -> list[int]:
    order, waiting, lists = [], [0], children.reshape(-1, 4)[:, ::-1].tolist()
    while waiting:
        order.append(waiting.pop())
        waiting += [child for child in lists[order[-1]] if child >= 0]
    return order
