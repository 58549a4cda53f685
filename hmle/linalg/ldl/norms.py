"""‖G⁻¹b‖² for many vectors b that each belong to one place.

That is the explained variance if b holds a site's covariances, and an entry of the inverse's diagonal if b
is a unit vector. Either has almost no component along the variables eliminated from distant cells, so a batch
of nearby vectors visits only the cells around it on each level. As in the front, only their fill is stored.
"""

from typing import NamedTuple, Protocol

import numpy as np

from hmle.covariance.kernel import Kernel
from hmle.covariance.points import Points, fill_items
from hmle.linalg.blas import gemm, syrk, trsm
from hmle.linalg.ldl.box_tree import BoxTree
from hmle.linalg.ldl.elimination import Eliminated
from hmle.linalg.ldl.front import Front, new_front, put
from hmle.linalg.ldl.step import Step
from hmle.runtime.jit import jit

BATCH_SIZE = 192
_NEGLIGIBLE = 1e-7  # as a share of a unit vector's squared norm so far


class Steps(Protocol):
    def get(self, cell: int, /) -> Step | None: ...


class Batch(NamedTuple):
    """Vectors for nearby points: their covariances with the data, or unit vectors if they are data."""

    points: Points
    entries: np.ndarray | None = None  # places in `tree.entries`, for unit vectors
    gram: bool = False  # whether the products of all pairs are wanted


class Sweep:
    """How the cells' remaining points line up from level to level, in one factorisation."""

    def __init__(self, tree: BoxTree, kernel: Kernel, eliminated: list[Eliminated]) -> None:
        self._tree, self._kernel = tree.without_points(), kernel
        self._parent = np.where(tree.links.parent < 0, tree.size, tree.links.parent)
        removed = {part.cell: len(part.rows) for part in eliminated}
        sizes, self._offset = [0] * (tree.size + 1), [0] * tree.size
        for cell, (parent, entering) in enumerate(
            zip(self._parent, np.diff(tree.entry_start).tolist(), strict=True)
        ):
            sizes[cell] += entering
            self._offset[cell] = sizes[parent]
            sizes[parent] += sizes[cell] - removed.get(cell, 0)
        self._size = np.array(sizes)
        self._kept = self._size - [removed.get(cell, 0) for cell in range(tree.size + 1)]

    @property
    def layout(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each cell's skeleton starts among its parent's points, and its size."""
        return np.array(self._offset, int), self._kept

    def window(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """The cells that a batch visits, the top included, and which of them are next to it."""
        tree = self._tree
        positions = np.floor(tree.locate(batch.points.coordinates))
        low, high = positions.min(axis=1)[tree.level], positions.max(axis=1)[tree.level]
        distance = np.append(np.maximum(low - tree.coordinates, tree.coordinates - high).max(axis=1), 0)
        cells = np.flatnonzero(distance <= 2)
        return cells, distance[cells] <= 1

    def squared_norms(self, batch: Batch, steps: Steps) -> np.ndarray:
        tree, totals = self._tree, np.zeros(len(batch.points))
        state, gram = new_front(tree.size + 1), np.zeros((len(totals) * batch.gram,) * 2)
        sites = batch.points.packed if batch.entries is None else np.empty((0, 0))
        vectors = self._kernel, sites, *batch.points.runs
        if batch.entries is not None:
            self._put_unit_vectors(state, batch.entries)
        cells, beside = self.window(batch)
        for level in np.split(
            np.arange(len(cells)), np.flatnonzero(np.diff(np.append(tree.level, -1)[cells])) + 1
        ):
            for cell, near in zip(cells[level].tolist(), beside[level].tolist(), strict=True):
                if step := steps.get(cell):
                    _advance(state, *step[1:], *vectors, near, totals, gram)
            for cell in cells[level].tolist():
                if cell < tree.size:
                    parent = self._parent[cell]
                    _lift(state, cell, parent, self._offset[cell], self._size[parent])
        return gram + np.tril(gram, -1).T if batch.gram else totals

    def _put_unit_vectors(self, state: Front, entries: np.ndarray) -> None:
        ends = self._tree.entry_start[1:]
        homes = np.searchsorted(ends, entries, side="right")
        for cell in np.unique(homes):
            vectors, columns = np.zeros((self._size[cell], len(entries))), np.flatnonzero(homes == cell)
            vectors[entries[columns] - ends[cell], columns] = 1  # entering points come last in a cell
            put(state, cell, vectors)


@jit
def _lift(state: Front, cell: int, parent: int, offset: int, size: int) -> None:
    """Move a cell's fill into its parent's."""
    part = state[cell]
    if part.size == 0:
        return
    if state[parent].size == 0:
        state[parent] = np.zeros((size, part.shape[1]))
    for i in range(len(part)):
        row = state[parent][offset + i]
        for j in range(len(row)):
            row[j] = part[i, j]
    state[cell] = np.empty((0, 0))


@jit
def _advance(
    state: Front,
    interpolation: np.ndarray,
    factor: np.ndarray,
    order: np.ndarray,
    points: np.ndarray,
    near: np.ndarray,
    starts: np.ndarray,
    kernel: Kernel,
    sites: np.ndarray,
    runs: np.ndarray,
    weights: np.ndarray,
    beside: bool,
    totals: np.ndarray,
    gram: np.ndarray,
) -> None:
    """Apply one step of G⁻¹, and add the squares of the finished rows to the totals.

    A cell that is not beside the batch has had its kernel part removed by the interpolation. What is left
    of its fill is counted, but too small to pass on.
    """
    (r, k), width = interpolation.shape, len(totals)
    own, with_kernel = state[near[0]], beside and sites.size > 0
    if own.size == 0 and not with_kernel:
        return
    b = np.empty((r + k, width)) if with_kernel else np.zeros((r + k, width))
    if with_kernel:
        fill_items(kernel, points, sites, runs, weights, b)
    if own.size:
        skeleton = state[near[0]] = np.empty((k, width))
        for i in range(r + k):
            row = own[order[i]]
            for j in range(width):
                b[i, j] += row[j]
            if i >= r:
                kept = skeleton[i - r]
                for j in range(width):
                    kept[j] = row[j]
    white = b[:r]
    gemm(-1.0, interpolation, False, b[r:], False, 1.0, white)
    trsm(factor[:, :r], False, white, False)
    if gram.size:
        syrk(1.0, white, True, 1.0, gram)
    squares = np.zeros(width)
    for i in range(r):
        for j in range(width):
            squares[j] += white[i, j] ** 2
    matters = False
    for j in range(width):
        totals[j] += squares[j]
        matters |= squares[j] > _NEGLIGIBLE * totals[j]
    # An explained variance nearly cancels against the prior one, so nothing of it is negligible.
    if not (with_kernel or (beside and matters)):
        return
    for n in range(len(near)):
        fresh = state[near[n]].size == 0
        if fresh:
            state[near[n]] = np.empty((starts[n + 1] - starts[n], width))
        gemm(
            -1.0,
            factor[:, starts[n] : starts[n + 1]],
            True,
            white,
            False,
            0.0 if fresh else 1.0,
            state[near[n]],
        )
