"""The elimination as coarse tasks on tiles of cells, and the slots of the front that pass between them."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hmle.ldl.tree import Tree, tiles

_NOBODY = -1


class TileTask(NamedTuple):
    """Merge the cells of one tile, or reduce them; the last task is the dense top."""

    cells: np.ndarray
    reduces: bool
    stage: int  # tasks of one stage are independent
    place: float  # where the tile lies along the curve through all points, from 0 to 1
    sources: list[int]  # the tasks that it receives slots from
    deliveries: dict[int, np.ndarray]  # the slots that it hands to each later task


def plan_tiles(tree: Tree) -> list[TileTask]:
    """The tasks for a tiled tree, in an order in which they can run."""
    places = _places(tree)
    tasks: list[TileTask] = []
    writer = np.full(tree.slots, _NOBODY)
    for stage, jobs in enumerate(_stages(tree)):
        written = []
        for cells, reduces, reads, writes in jobs:
            sources = defaultdict(list)
            for slot, source in zip(reads.tolist(), writer[reads].tolist(), strict=True):
                sources[source].append(slot)
            sources.pop(_NOBODY, None)
            for source, slots in sources.items():
                tasks[source].deliveries[len(tasks)] = np.array(slots)
            written.append((writes, len(tasks)))
            tasks.append(TileTask(cells, reduces, stage, float(np.median(places[cells])), list(sources), {}))
        # Only now, so that a task reads what the stage before left: its peers change nothing that it uses.
        for writes, task in written:
            writer[writes] = task
    return tasks


def _stages(tree: Tree) -> Iterator[list[tuple[np.ndarray, bool, np.ndarray, np.ndarray]]]:
    """Level by level, merges and then reductions, by colour; each with the slots it reads and writes."""
    slots = _Slots(tree)
    for level in range(len(tree.edges)):
        cells = np.flatnonzero(tree.level == level)
        colour, tile = tiles(tree.coordinates[cells])
        groups = [[cells[tile == t] for t in np.unique(tile[colour == c])] for c in np.unique(colour)]
        yield from ([(group, False, *slots.of_merging(group)) for group in stage] for stage in groups)
        for stage in groups:
            yield [(group, True, *slots.of_reducing(group)) for group in stage if tree.crowded[group].any()]
    roots = tree.roots
    yield [(roots, True, np.concatenate([roots, slots.pairs(slots.links_of(roots))]), roots[:0])]


class _Slots:
    """Which slots the work on a group of cells touches."""

    def __init__(self, tree: Tree) -> None:
        self._tree, self._ring = tree, tree.links.ring
        self._owner = np.repeat(np.arange(tree.size), np.diff(tree.links.ring_start))
        # A pair is linked from both its cells; its slot is at the later cell's link.
        reverse = np.searchsorted(self._owner * tree.size + self._ring, self._ring * tree.size + self._owner)
        self._slot = tree.size + np.maximum(np.arange(len(reverse)), reverse)

    def links_of(self, cells: np.ndarray) -> np.ndarray:
        starts = self._tree.links.ring_start
        return np.concatenate([np.arange(starts[cell], starts[cell + 1]) for cell in cells] or [starts[:0]])

    def pairs(self, links: np.ndarray) -> np.ndarray:
        return np.unique(self._slot[links])

    def of_merging(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        children = np.concatenate([self._tree.children(cell) for cell in cells])
        below, own = self.links_of(children), self.links_of(cells)
        below = below[
            self._tree.links.parent[self._ring[below]] <= self._tree.links.parent[self._owner[below]]
        ]
        own = own[self._ring[own] <= self._owner[own]]
        reads = np.concatenate([children, self.pairs(below), np.unique(self._ring[own])])
        return reads, np.concatenate([cells, self.pairs(own)])

    def of_reducing(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own = self.links_of(cells)
        near = np.unique(self._ring[own[self._tree.links.adjacent[own]]])
        around = self.links_of(near)
        pairs = self.pairs(np.concatenate([own, around[np.isin(self._ring[around], near)]]))
        return np.concatenate([np.unique(self._ring[own]), pairs]), np.concatenate([near, pairs])


def _places(tree: Tree) -> np.ndarray:
    """The mean place along the curve of each cell's points."""
    n = len(tree.curve)
    counts = np.diff(tree.entry_start).astype(float)
    sums = np.bincount(
        np.repeat(np.arange(tree.size), counts.astype(int)), np.argsort(tree.curve)[tree.entries], tree.size
    )
    for cell, parent in enumerate(tree.links.parent.tolist()):
        if parent >= 0:
            counts[parent] += counts[cell]
            sums[parent] += sums[cell]
    return sums / counts / n
