"""The elimination as coarse tasks on tiles of cells, and the slots of the front that pass between them.

A merged block of fill is much larger than its parts, so it is made by the first task that changes it, just in
time. Only the small tables are merged in tasks of their own.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hmle.linalg.ldl.box_tree import BoxTree, tiles

_NOBODY = -1


class TileTask(NamedTuple):
    """Make the tables of one tile's cells, or reduce them; the last task is the dense top."""

    cells: np.ndarray
    reduces: bool
    stage: int  # tasks of one stage are independent
    place: float  # where the tile lies along the curve through all points, from 0 to 1
    writes: np.ndarray  # the slots that it changes
    merges: list[np.ndarray]  # for each cell, the pairs whose fill must be merged before it is reduced
    sources: list[int]  # the tasks that it receives slots from
    deliveries: dict[int, np.ndarray]  # the slots that it hands to each later task


def plan_tiles(tree: BoxTree) -> list[TileTask]:
    """The tasks for a tiled tree, in an order in which they can run."""
    places, slots = _places(tree), _Slots(tree)
    tasks: list[TileTask] = []
    writer = np.full(tree.slots, _NOBODY)
    for stage, (groups, reduces) in enumerate(_stages(tree)):
        first = len(tasks)
        for cells in groups:
            reads, writes = slots.of_reducing(cells) if reduces else slots.of_entering(cells)
            unmerged = writes[(writes >= tree.size) & (writer[writes] == _NOBODY)]
            reads = np.concatenate([reads, slots.parts_of(unmerged)])
            sources = defaultdict(list)
            for slot, source in zip(reads.tolist(), writer[reads].tolist(), strict=True):
                sources[source].append(slot)
            sources.pop(_NOBODY, None)
            for source, wanted in sources.items():
                tasks[source].deliveries[len(tasks)] = np.array(wanted)
            place, merges = float(np.median(places[cells])), slots.due(unmerged, cells) if reduces else []
            tasks.append(TileTask(cells, reduces, stage, place, writes, merges, list(sources), {}))
        # Only now, so that a task reads what the stage before left: its peers change nothing that it uses.
        for number in range(first, len(tasks)):
            writer[tasks[number].writes] = number
    return tasks


def _stages(tree: BoxTree) -> Iterator[tuple[list[np.ndarray], bool]]:
    """The tiles of each stage, and whether they are reduced: level by level, tables and then each colour."""
    for level in range(len(tree.edges)):
        cells = np.flatnonzero(tree.level == level)
        colour, tile = tiles(tree.coordinates[cells])
        stages = [[cells[tile == t] for t in np.unique(tile[colour == c])] for c in np.unique(colour)]
        yield [group for stage in stages for group in stage], False
        yield from ((stage, True) for stage in stages)
    yield [tree.roots], True


class _Slots:
    """Which slots the work on a group of cells touches."""

    def __init__(self, tree: BoxTree) -> None:
        self._tree, self._ring = tree, tree.links.ring
        self._owner = np.repeat(np.arange(tree.size), np.diff(tree.links.ring_start))
        self._keys = self._owner * tree.size + self._ring
        self._slot = self._between(self._owner, self._ring)
        parent = tree.links.parent
        merged = np.flatnonzero((self._ring <= self._owner) & (parent[self._owner] >= 0))
        wholes = self._between(parent[self._owner[merged]], parent[self._ring[merged]])
        order = np.argsort(wholes)
        self._parts, self._wholes = self._slot[merged[order]], wholes[order]

    def of_entering(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slots that making these cells' tables reads, and those it writes."""
        return np.concatenate([self._tree.children(cell) for cell in cells]), cells

    def of_reducing(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slots that reducing these cells reads, and those it writes."""
        own = self._links_of(cells)
        near = np.unique(self._ring[own[self._tree.links.adjacent[own]]])
        around = self._links_of(near)
        pairs = np.unique(self._slot[np.concatenate([own, around[np.isin(self._ring[around], near)]])])
        return np.concatenate([np.unique(self._ring[own]), pairs]), np.concatenate([near, pairs])

    def parts_of(self, pairs: np.ndarray) -> np.ndarray:
        """The children's slots that are merged into these."""
        return self._parts[_ranges(*(np.searchsorted(self._wholes, pairs + end) for end in (0, 1)))]

    def due(self, pairs: np.ndarray, cells: np.ndarray) -> list[np.ndarray]:
        """Slots as pairs of cells, each listed under the first of `cells` that is next to either."""
        own = self._links_of(cells)
        own = own[self._tree.links.adjacent[own]]
        first = np.full(self._tree.size, self._tree.size)
        np.minimum.at(first, self._ring[own], self._owner[own])
        links = pairs - self._tree.size
        ends = np.column_stack([self._ring[links], self._owner[links]])
        turn = first[ends].min(axis=1)
        order = np.argsort(turn)
        return np.split(ends[order], np.searchsorted(turn[order], cells[1:]))

    def _between(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """A pair is linked from both its cells; its slot is at the later cell's link."""
        keys = np.maximum(one, other) * self._tree.size + np.minimum(one, other)
        return self._tree.size + np.searchsorted(self._keys, keys)

    def _links_of(self, cells: np.ndarray) -> np.ndarray:
        return _ranges(self._tree.links.ring_start[cells], self._tree.links.ring_start[cells + 1])


def _ranges(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The integers of all these ranges, one after the other."""
    counts = stops - starts
    return np.repeat(stops - counts.cumsum(), counts) + np.arange(counts.sum())


def _places(tree: BoxTree) -> np.ndarray:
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
