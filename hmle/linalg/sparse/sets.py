"""The earlier points on which a block is conditioned.

They are the nearest, by a squared distance over the product of the two points' spacings. So a set reaches
farther among coarse points than among fine ones, and a dense cluster cannot crowd out its surroundings.
"""

import numpy as np

from hmle.linalg.sparse.ordering import Ordering
from hmle.runtime.jit import in_place, jit

_STACK = 256  # more than the levels and the depth of a tree together
_SPARE = 1.3  # times the last block's reach, so that one search mostly finds enough
_LEAST_LIMIT = 1e-3  # copies of one site reach nowhere, and a limit of 0 could never grow


@in_place(fastmath=True)
def _remoteness(members: np.ndarray, fineness: np.ndarray, low: np.ndarray, high: np.ndarray) -> float:
    """The least squared distance of a box from a member, over that member's spacing."""
    # The bits of positive numbers have their order, and only a minimum of integers is vectorised.
    least = np.float64(1e300).view(np.int64)
    for i in range(len(fineness)):
        total = 0.0
        for axis in range(4):
            x = members[axis, i]
            total += max(low[axis] - x, x - high[axis], 0.0) ** 2
        least = min(least, np.float64(total * fineness[i]).view(np.int64))
    return np.int64(least).view(np.float64)


@jit
def _keep_nearest(scores: np.ndarray, found: np.ndarray, count: int) -> None:
    order = np.argsort(scores, kind="mergesort")[:count]
    kept_scores, kept = scores[order], found[order]
    for k in range(len(order)):
        scores[k] = kept_scores[k]
        found[k] = kept[k]


@jit
def _search(ordering: Ordering, block: int, limit: float, out: np.ndarray) -> float:
    """Fill `out` with the nearest earlier positions, and give the last's score; -1 if the limit hid some."""
    forest, count = ordering.forest, len(out)
    start, stop = forest.start[block], forest.stop[block]
    members, fineness = ordering.points[:, start:stop].copy(), ordering.fineness[start:stop]
    scores, found, size = np.empty(2 * count), np.empty(2 * count, np.int64), 0
    waiting, point = np.empty(_STACK, np.int64), np.empty(4)
    top = ordering.level[block] + 1
    for level in range(top):
        waiting[level] = ordering.roots[level]
    while top:
        top -= 1
        cluster = waiting[top]
        if forest.start[cluster] >= start:
            continue
        remoteness = _remoteness(members, fineness, forest.low[cluster], forest.high[cluster])
        if remoteness * ordering.coarsest[cluster] >= limit:
            continue
        if forest.child[cluster] >= 0:
            waiting[top], waiting[top + 1] = forest.child[cluster], forest.child[cluster] + 1
            top += 2
            continue
        for position in range(forest.start[cluster], forest.stop[cluster]):
            for axis in range(4):
                point[axis] = ordering.points[axis, position]
            scores[size] = _remoteness(members, fineness, point, point) * ordering.fineness[position]
            found[size] = position
            size += scores[size] < limit
            if size == len(scores):
                _keep_nearest(scores, found, count)
                size, limit = count, scores[count - 1]
    if size < count:
        return -1.0
    _keep_nearest(scores[:size], found[:size], count)
    for k in range(count):
        out[k] = found[k]
    return scores[count - 1]


@jit
def fill_sets(ordering: Ordering, blocks: np.ndarray, starts: np.ndarray, members: np.ndarray) -> None:
    """Each block's run of `members` gets the positions of its set, the nearest first, and then its own."""
    forest, limit = ordering.forest, 1.0
    for k in range(len(blocks)):
        start, stop = forest.start[blocks[k]], forest.stop[blocks[k]]
        first_own = starts[k + 1] - (stop - start)
        for position in range(start, stop):
            members[first_own + position - start] = position
        reached = -1.0
        while first_own > starts[k] and reached < 0:
            reached = _search(ordering, blocks[k], limit, members[starts[k] : first_own])
            # The next block is a neighbour, and will reach about as far.
            limit = 4 * limit if reached < 0 else max(_SPARE * reached, _LEAST_LIMIT)
