"""Compact groups of points, for work that is done a neighbourhood at a time."""

import numpy as np

from hmle.geometry.median_tree import median_tree


def compact_groups(points: np.ndarray, size: int) -> list[np.ndarray]:
    """The leaves of a k-d tree, in order, with at most `size` points each."""
    groups, waiting = [], [np.arange(len(points))] if len(points) else []
    while waiting:
        group = waiting.pop()
        leaves = -(-len(group) // size)
        if leaves == 1:
            groups.append(group)
            continue
        members, split = points[group], len(group) * (leaves // 2) // leaves
        order = np.argpartition(members[:, np.ptp(members, axis=0).argmax()], split)
        waiting += [group[order[split:]], group[order[:split]]]
    return groups


def equal_groups(points: np.ndarray, size: int) -> list[np.ndarray]:
    """The same for very many points, several times sooner. A group may have as few as half of `size`."""
    tree = median_tree(points, size)
    return np.split(tree.order, tree.start[tree.child < 0][1:])


def by_label(labels: np.ndarray) -> list[np.ndarray]:
    """The places of each distinct label, the least first."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
