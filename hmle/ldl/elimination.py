"""The elimination as tasks on a front. Threads and Dask workers run the same tasks."""

from typing import NamedTuple

import numpy as np

from hmle.covariance.kernel import Kernel, block, pack
from hmle.ldl import front as fronts
from hmle.ldl.compress import compress
from hmle.ldl.eliminate import eliminate
from hmle.ldl.front import DIAGONAL, INDEX, VALUES, Front
from hmle.ldl.proxies import FarField, far_field
from hmle.ldl.scales import local_variances
from hmle.ldl.step import Step
from hmle.ldl.tree import Tree
from hmle.runtime.cholesky import apply_triangle, cholesky
from hmle.runtime.threads import parallel_map

K = dict(grow=1.41, share=0.25, pw=5.0, floor=10.0, unit=1.0, white=3.0)
_VOLUME_MARGIN = 10  # singular values decay slowly in a volume, so more of them lie just under a threshold
_EPSILON = float(np.finfo(float).eps)


class Eliminated(NamedTuple):
    """Points that have left the front."""

    cell: int
    flops: int
    index: np.ndarray
    pivots: np.ndarray
    values: np.ndarray  # their rows of G⁻¹ · (right-hand sides)


class Elimination(NamedTuple):
    """All that a task needs besides the front and the points that enter it."""

    tree: Tree
    kernel: Kernel
    far_fields: dict[int, FarField]  # by level
    thresholds: np.ndarray  # by level

    def proxies_of(self, cell: int, size: int) -> np.ndarray:
        """The stand-ins for the far field of a cell with this many points."""
        return self.far_fields[self.tree.level[cell]](self.tree.centre(cell), size)

    def merge(self, front: Front, cell: int, entering: np.ndarray, first: int = 0) -> None:
        """Bring a cell into the front. `entering` is the table of all points, from the column `first` on."""
        start, stop = self.tree.entry_start[cell : cell + 2] - first
        fronts.merge(front, self.tree.links, cell, entering[:, start:stop].copy())

    def reduce(self, front: Front, cell: int) -> tuple[Step, Eliminated] | None:
        """Compress a cell, and eliminate its redundant points if there are enough of them."""
        tree = self.tree
        if not tree.crowded[cell]:
            return None
        proxies = self.proxies_of(cell, fronts.width(front, cell))
        threshold = self.thresholds[tree.level[cell]]
        order, interpolation = compress(front, tree.links, cell, self.kernel, proxies, threshold)
        if len(interpolation) <= K["share"] * len(order):
            return None
        return _split(Step(*eliminate(front, tree.links, cell, self.kernel, order, interpolation)))

    def finish(self, front: Front) -> tuple[Step, Eliminated]:
        """Factorise densely what the last level leaves. This top counts as the cell after the last."""
        links, roots = self.tree.links, self.tree.roots
        tables = [fronts.take(front, cell) for cell in roots]
        starts = np.cumsum([0, *(table.shape[1] for table in tables)])
        table = np.hstack(tables)
        matrix = np.zeros((starts[-1], starts[-1]))
        for cell, top in zip(roots, starts, strict=False):
            for other in self.tree.ring(cell):
                if other <= cell:
                    part, left = (
                        fronts.take(front, fronts.pair_slot(links, cell, other)),
                        starts[other - roots[0]],
                    )
                    part = part.T if other < cell else part
                    fronts.paste(np.ascontiguousarray(part), matrix, top, left)
        np.einsum("ii->i", matrix)[:] += table[DIAGONAL]

        def assemble(rows: slice, columns: slice) -> None:
            matrix[rows, columns] += block(self.kernel, table[:3, rows], table[:3, columns])

        cholesky(matrix, assemble)
        index, values = table[INDEX].astype(np.int32), table[VALUES:].T.copy()
        apply_triangle(matrix, values, inverse=True)
        r, top = len(index), self.tree.size
        step = Step(
            index, np.empty((r, 0)), matrix, np.arange(r), table[:3].copy(), np.array([top]), np.array([r, r])
        )
        return step, Eliminated(top, step.flops, index, np.square(matrix.diagonal()), values)


def _split(step: Step) -> tuple[Step, Eliminated]:
    """Take the right-hand sides off a step's factor."""
    factor, values = step.factor[:, : len(step.index)], step.factor[:, len(step.index) :]
    return step._replace(factor=factor), Eliminated(
        int(step.near[0]),
        step.flops,
        step.index[: len(factor)].copy(),
        np.square(factor.diagonal()),
        values.copy(),
    )


def prepare(
    tree: Tree, points: np.ndarray, kernel: Kernel, diagonal: np.ndarray, tol: float, values: np.ndarray
) -> tuple[Elimination, np.ndarray]:
    """The elimination of K + diag(diagonal), and the table of all points in the order of `tree.entries`."""
    packed, variance = pack(points), kernel.tables[:, 0, 0].sum()
    variances = local_variances(kernel, packed, diagonal, tree.curve)
    # A field absorbs most of a smooth error, but white noise absorbs none.
    variances /= 1 + K["white"] * np.minimum(diagonal / variances, 1)
    # Couplings below the rounding error of the kernel are noise, and chasing them would fill the ranks.
    variances = np.maximum(variances, K["floor"] * _EPSILON * variance / tol)
    atol = max(0.003 * tol * variances.min(), 4 * _EPSILON * variance)
    levels = np.unique(tree.level[tree.crowded]).tolist()
    far_fields = parallel_map(lambda level: far_field(kernel, tree.edges[level], atol, tree.radius), levels)
    # A level with fewer cells adds fewer errors to the total, so each of them may be larger.
    cells = np.maximum(np.bincount(tree.level, tree.crowded), 1)
    thresholds = K["unit"] * tol * K["grow"] ** np.log2(np.maximum.accumulate(cells) / cells)
    if points.shape[1] == 3 and not tree.radius:
        thresholds /= _VOLUME_MARGIN
    n = len(points)
    table = np.vstack([packed, np.arange(n), diagonal, variances**-0.5, np.full(n, -1), values.T])
    return Elimination(tree, kernel, dict(zip(levels, far_fields, strict=True)), thresholds), np.take(
        table, tree.entries, axis=1
    )
