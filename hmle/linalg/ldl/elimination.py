"""The elimination as tasks on a front. Threads and Dask workers run the same tasks."""

from functools import partial
from typing import NamedTuple

import numpy as np

from hmle.covariance.kernel import Kernel, block, packed_rows
from hmle.covariance.points import Points
from hmle.linalg.cholesky import apply_triangle, cholesky
from hmle.linalg.ldl import front as fronts
from hmle.linalg.ldl.box_tree import BoxTree
from hmle.linalg.ldl.compress import compress
from hmle.linalg.ldl.front import DIAGONAL, INDEX, PACKED, Front
from hmle.linalg.ldl.proxies import FarField, far_field, with_marks, with_shadows
from hmle.linalg.ldl.scales import local_variances
from hmle.linalg.ldl.schur import decouple
from hmle.linalg.ldl.step import Step
from hmle.linalg.ldl.update import rounded, update
from hmle.runtime.threads import parallel_map, share

_WORTH_ELIMINATING = 0.1  # share of a cell's points
_WORTH_SHARING = 2e8  # operations in a step
_VOLUME_MARGIN = 3  # singular values decay slowly in a volume, so more of them lie just under a threshold
_NOISE_MARGIN = 7
_ROUNDING_SHARE = 0.5  # of a threshold, that single precision may use
_EPSILON = float(np.finfo(float).eps)


class Eliminated(NamedTuple):
    """Points that have left the front."""

    cell: int
    flops: int
    rows: np.ndarray
    pivots: np.ndarray
    values: np.ndarray  # their rows of G⁻¹ · (right-hand sides)


class Elimination(NamedTuple):
    """All that a task needs besides the front and the points that enter it."""

    tree: BoxTree
    kernel: Kernel
    far_fields: dict[int, FarField]  # by level
    thresholds: np.ndarray  # by level

    def proxies_of(self, cell: int, table: np.ndarray) -> np.ndarray:
        """The stand-ins for the far field of a cell with this table."""
        level, centre = self.tree.level[cell], self.tree.centre(cell)
        proxies = self.far_fields[level](centre, table.shape[1])
        return with_marks(
            self.kernel, with_shadows(self.kernel, proxies, table[PACKED:], centre, self.tree.edges[level])
        )

    def enter(self, front: Front, cell: int, entering: np.ndarray, first: int = 0) -> None:
        """Make a cell's table. `entering` is the table of all points, from the column `first` on."""
        start, stop = self.tree.entry_start[cell : cell + 2] - first
        fronts.merge_table(front, self.tree.links, cell, entering[:, start:stop].copy())

    def reduce(self, front: Front, cell: int) -> tuple[Step, Eliminated] | None:
        """Compress a cell, and eliminate its redundant points if there are enough of them."""
        tree = self.tree
        if not tree.crowded[cell]:
            return None
        proxies = self.proxies_of(cell, fronts.peek(front, cell))
        threshold = self.thresholds[tree.level[cell]]
        order, interpolation = compress(
            front, tree.links, cell, self.kernel, proxies, threshold, tree.is_volume or self.kernel.clock >= 0
        )
        if len(interpolation) <= _WORTH_ELIMINATING * len(order):
            return None
        step = Step(*decouple(front, tree.links, cell, self.kernel, order, interpolation))
        single = rounded(front, step.near, step.starts, step.factor, _ROUNDING_SHARE * threshold)
        schur = partial(update, front, tree.links, step.near, step.starts, step.factor, single)
        if step.flops > _WORTH_SHARING:  # the top levels have too few cells to keep all threads busy
            share(lambda part: schur(part, part + 1), len(step.near))
        else:
            schur(0, len(step.near))
        return _split(step)

    def finish(self, front: Front) -> tuple[Step, Eliminated]:
        """Factorise densely what the last level leaves. This top counts as the cell after the last."""
        links, roots = self.tree.links, self.tree.roots
        tables = [fronts.take(front, cell) for cell in roots]
        starts = np.cumsum([0, *(table.shape[1] for table in tables)])
        table = np.hstack(tables)
        points, values = np.split(table[PACKED:], [packed_rows(self.kernel)])
        matrix = np.zeros((starts[-1], starts[-1]))
        for cell, top in zip(roots, starts, strict=False):
            for other in self.tree.ring(cell):
                if other <= cell:
                    part = fronts.take(front, fronts.pair_slot(links, cell, other))
                    part = part.T if other < cell else np.tril(part)
                    fronts.paste(np.ascontiguousarray(part), matrix, top, starts[other - roots[0]])
        np.einsum("ii->i", matrix)[:] += table[DIAGONAL]

        def assemble(rows: slice, columns: slice) -> None:
            matrix[rows, columns] += block(self.kernel, points[:, rows], points[:, columns])

        cholesky(matrix, assemble)
        index, values = table[INDEX].astype(np.int32), values.T.copy()
        apply_triangle(matrix, values, inverse=True)
        r, top = len(index), self.tree.size
        step = Step(
            index, np.empty((r, 0)), matrix, np.arange(r), points.copy(), np.array([top]), np.array([r, r])
        )
        return step, Eliminated(top, step.flops, index, np.square(matrix.diagonal()), values)


def _split(step: Step) -> tuple[Step, Eliminated]:
    """Take the right-hand sides off a step's factor."""
    factor, values = step.factor[:, : len(step.rows)], step.factor[:, len(step.rows) :]
    cell, rows, pivots = int(step.near[0]), step.rows[: len(factor)].copy(), np.square(factor.diagonal())
    return step._replace(factor=factor), Eliminated(cell, step.flops, rows, pivots, values.copy())


def prepare(
    tree: BoxTree, data: Points, kernel: Kernel, diagonal: np.ndarray, tol: float, values: np.ndarray
) -> tuple[Elimination, np.ndarray]:
    """The elimination of K + diag(diagonal), and the table of all points in the order of `tree.entries`."""
    n, thresholds, priors = len(data), _thresholds(tree, tol), data.variances(kernel)
    priors = np.maximum(priors, 1e-12 * diagonal)  # a variable may be noise alone
    spreads = np.sqrt(priors) if kernel.sills.size else np.ones(n)
    rounding = _EPSILON * priors / spreads**2
    variances = local_variances(kernel, data.packed, diagonal, tree.curve, spreads)
    # A field absorbs most of a smooth error, but white noise absorbs none.
    variances /= 1 + _NOISE_MARGIN * np.minimum(diagonal / spreads**2 / variances, 1)
    # Couplings below the kernel's rounding error are noise, and chasing them would fill the ranks.
    variances = np.maximum(variances, 5 * rounding / thresholds.min())
    atol = max(0.003 * thresholds.min() * variances.min(), 4 * rounding.max())
    levels = np.unique(tree.level[tree.crowded]).tolist()
    far_fields = parallel_map(lambda level: far_field(kernel, tree.edges[level], atol, tree.radius), levels)
    about = np.arange(n), diagonal, variances**-0.5 / spreads, spreads, np.full(n, -1)
    table = np.vstack([*about, data.packed, values.T])
    elimination = Elimination(tree, kernel, dict(zip(levels, far_fields, strict=True)), thresholds)
    return elimination, np.take(table, tree.entries, axis=1)


def _thresholds(tree: BoxTree, tol: float) -> np.ndarray:
    """The largest weighted coupling that a cell of each level may drop."""
    # A level with fewer cells adds fewer errors to the total, so each of them may be larger.
    cells = np.maximum(np.bincount(tree.level, tree.crowded), 1)
    thresholds = tol * np.sqrt(np.maximum.accumulate(cells) / cells)
    # On a small problem a further digit costs next to nothing.
    thresholds *= np.clip(len(tree.entries) / 50_000, 0.5, 2)
    return thresholds / _VOLUME_MARGIN if tree.is_volume else thresholds
