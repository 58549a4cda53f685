"""The memory and the work that an elimination will need, estimated before it starts."""

from typing import NamedTuple

import numpy as np

from hmle.linalg.ldl.box_tree import Links
from hmle.linalg.ldl.compress import compress
from hmle.linalg.ldl.elimination import Elimination
from hmle.linalg.ldl.front import PACKED, WEIGHT, new_front, put
from hmle.runtime.threads import parallel_map

_PILOT_POINTS = {1: 200, 2: 400, 3: 1200, 4: 1200}
# Fill raises the kernel's own rank by about these factors: when points are first compressed, and later.
_FIRST_GROWTH, _LATER_GROWTH = 1.15, 1.7
_BAND = 8  # rows of cells that the wave of elimination holds on each level
_OVERLAP = 1.25  # while cells merge, the blocks of two levels exist at once
_BYTES_PER_POINT = 400
_LONE_CELL = Links(
    np.arange(2), np.zeros(1, int), np.ones(1, bool), np.zeros(2, int), np.zeros(0, int), np.full(1, -1)
)


class Footprint(NamedTuple):
    front: float  # bytes at its largest; it must be in memory
    factor: float  # bytes that may be on disk
    operations: float  # of the Schur complements and the top


def estimate_footprint(elimination: Elimination, table: np.ndarray) -> Footprint:
    """Count the entries that the elimination would make, with ranks from one pilot cell on each level."""
    tree = elimination.tree
    links, d = tree.links, len(tree.origin)
    ranks = parallel_map(lambda level: _pilot_rank(elimination, table, level), range(len(tree.edges)))
    before, after = np.diff(tree.entry_start).astype(float), np.zeros(tree.size)
    inherited = np.zeros(tree.size, bool)
    owner = np.repeat(np.arange(tree.size), np.diff(links.ring_start))
    held = np.zeros(tree.size)  # the most that a cell's region holds at a time
    front = factor = operations = 0.0
    for level, rank in enumerate(ranks):
        cells = np.flatnonzero(tree.level == level)
        limit = rank * np.where(inherited[cells], _LATER_GROWTH, _FIRST_GROWTH)
        after[cells] = np.where(tree.crowded[cells], np.minimum(before[cells], limit), before[cells])
        inherited[cells] |= after[cells] < before[cells]
        pairs = slice(links.ring_start[cells[0]], links.ring_start[cells[-1] + 1])
        one, other, adjacent = owner[pairs], links.ring[pairs], links.adjacent[pairs]
        seen = np.where(other < one, after[other], before[other])
        factor += ((before - after)[one] * seen)[adjacent].sum() + ((before - after) * after)[cells].sum()
        operations += (before - after) @ np.bincount(one, seen * adjacent, tree.size) ** 2
        rows = max(len(np.unique(tree.coordinates[cells, axis])) for axis in range(d))
        # Most of the band is reduced already; its leading rows are not.
        blocks = (
            after[one] * after[other] * min(_BAND / rows, 1) + before[one] * seen * min(2 / rows, 1)
        ) / 2
        front += blocks[inherited[one]].sum()
        unreduced = np.bincount(one, before[one] * before[other] / 2 * inherited[one], tree.size)
        held[cells] = np.maximum(held[cells], unreduced[cells])
        if level + 1 < len(ranks):
            np.add.at(before, links.parent[cells], after[cells])
            np.add.at(held, links.parent[cells], held[cells])
            np.logical_or.at(inherited, links.parent[cells], inherited[cells])
    # In a volume each band is most of its level, but a parent's blocks replace its children's.
    front = min(front, _OVERLAP * held[tree.roots].sum())
    top = after[tree.roots].sum() ** 2
    working = 8 * (front + top) + _BYTES_PER_POINT * table.shape[1] + 2 * table.nbytes
    return Footprint(working, 8 * (factor + top), float(operations + top**1.5 / 3))


def _pilot_rank(elimination: Elimination, table: np.ndarray, level: int) -> int:
    """The rank of the kernel's far field, on a sample of the fullest among a few of the level's cells."""
    tree = elimination.tree
    d, crowded = len(tree.origin), np.flatnonzero(tree.crowded & (tree.level == level))
    if not crowded.size:
        return 0
    # Cells nest, so the entries of this level and the finer ones are all that its cells hold.
    held = table[:, : tree.entry_start[crowded[-1] + 1]]
    places = np.floor(np.linalg.inv(tree.edges[level]).T @ (held[PACKED : PACKED + d] - tree.origin[:, None]))
    trials = crowded[np.linspace(0, len(crowded) - 1, 7)[1:-1].astype(int)]
    members = {
        cell: np.flatnonzero((places == tree.coordinates[cell][:, None]).all(axis=0)) for cell in trials
    }
    cell = max(members, key=lambda cell: len(members[cell]))
    sample = np.ascontiguousarray(
        held[:, np.random.default_rng(0).permutation(members[cell])[: _PILOT_POINTS[d]]]
    )
    if not sample.size:
        return 0
    sample[WEIGHT] *= np.sqrt(len(members[cell]) / sample.shape[1])
    front = new_front(2)
    put(front, 0, sample)
    proxies, threshold = elimination.proxies_of(cell, sample), elimination.thresholds[level]
    return compress(front, _LONE_CELL, 0, elimination.kernel, proxies, threshold, False)[1].shape[1]
