"""Compact groups of points, for work that is done a neighbourhood at a time."""

import numpy as np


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
