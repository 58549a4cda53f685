"""A cheap likelihood for starting values and curvature: Vecchia's, on a weighted sample of blocks.

The points are shuffled and cut into levels that double in size. Each block of a level is conditioned on
nearby points of the earlier levels. Coarse levels are used whole, so long ranges keep their true weight.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hmle.covariance.kernel import Kernel, fill, pack
from hmle.covariance.marks import nuggets
from hmle.geometry.groups import compact_groups
from hmle.inference.chart import Candidate
from hmle.inference.likelihood import Criterion, regress
from hmle.inference.observations import Observations
from hmle.linalg.blas import potrf, trsm
from hmle.models.transforms import Transform
from hmle.runtime.jit import jit
from hmle.runtime.threads import parallel_map, spans, thread_count

BLOCK = 32
_FIRST_LEVEL = 192
# Neighbours from the last level, and from 3 and 6 levels back, which see past a large nugget.
_NEIGHBOURS = {0: 72, 3: 16, 6: 8}
_BLOCKS_PER_TASK = 40


class Innovations(NamedTuple):
    """Each point given its predecessors."""

    cost: float  # minus the log-likelihood
    scale: float
    errors: np.ndarray  # standardised
    log_stds: np.ndarray  # on the scale of the values
    pivots: np.ndarray  # conditional variances, before the common scale; in each variable's spread


class Blocks(NamedTuple):
    members: list[np.ndarray]  # rows: the neighbours, then the block's own
    own: list[int]
    weights: list[float]


def whole(n: int) -> Blocks:
    """One block, which gives the exact likelihood."""
    return Blocks([np.arange(n)], [n], [1.0])


def sample_blocks(points: np.ndarray, budget: int) -> Blocks:
    """About `budget` blocks, of points scaled so that distance measures correlation."""
    if len(points) <= _FIRST_LEVEL:
        return whole(len(points))
    shuffled = np.random.default_rng(0).permutation(len(points))
    levels = int(np.ceil(np.log2(len(points) / _FIRST_LEVEL)))
    ends = [len(points) >> k for k in range(levels, -1, -1)]
    trees = [KDTree(points[shuffled[:end]], balanced_tree=False) for end in ends[:-1]]
    blocks = Blocks([shuffled[: ends[0]]], [ends[0]], [1.0])
    for level in range(levels):
        rows = shuffled[ends[level] : ends[level + 1]]
        groups = compact_groups(points[rows], BLOCK)
        share = max(8, (budget - len(blocks.own)) // (levels - level))
        chosen = [groups[k] for k in np.linspace(0, len(groups) - 1, min(share, len(groups))).astype(int)]
        weight = len(rows) / sum(map(len, chosen))
        for group, near in zip(chosen, _neighbours(trees[: level + 1], points[rows], chosen), strict=True):
            blocks.members.append(np.concatenate([shuffled[near], rows[group]]))
            blocks.own.append(len(group))
            blocks.weights.append(weight)
    return blocks


def _neighbours(trees: list[KDTree], points: np.ndarray, groups: list[np.ndarray]) -> Iterator[np.ndarray]:
    """For each group: every point's nearest, then every second nearest, and so on; then coarser points."""
    members, ends = points[np.concatenate(groups)], np.cumsum([len(group) for group in groups])
    nearest = np.split(trees[-1].query(members, 16, workers=thread_count())[1], ends[:-1])
    centres = [points[group].mean(axis=0) for group in groups]
    coarse = [
        trees[-1 - back].query(centres, k)[1] for back, k in _NEIGHBOURS.items() if 0 < back < len(trees)
    ]
    for table, *others in zip(nearest, *coarse, strict=True):
        ranked = table.T.ravel()
        first = np.sort(np.unique(ranked, return_index=True)[1])[: _NEIGHBOURS[0]]
        yield np.unique(np.concatenate([ranked[first], *others]))


@jit
def _whiten_block(
    kernel: Kernel, points: np.ndarray, diagonal: np.ndarray, columns: np.ndarray, lower: np.ndarray
) -> bool:
    """Overwrite the columns with their whitened values, and the diagonal with the pivots."""
    for top in range(0, len(lower), BLOCK):  # little more than the lower triangle
        bottom = min(top + BLOCK, len(lower))
        fill(kernel, points[:, top:bottom].copy(), points[:, :bottom].copy(), lower[top:bottom])
    for i in range(len(lower)):
        lower[i, i] += diagonal[i]
    if not potrf(lower):
        return False
    trsm(lower, False, columns, False)
    for i in range(len(lower)):
        diagonal[i] = lower[i, i] ** 2
    return True


@jit
def _whiten_blocks(
    kernel: Kernel, points: np.ndarray, starts: np.ndarray, diagonal: np.ndarray, columns: np.ndarray
) -> bool:
    for k in range(len(starts) - 1):
        part, size = slice(starts[k], starts[k + 1]), starts[k + 1] - starts[k]
        if not _whiten_block(kernel, points[:, part], diagonal[part], columns[part], np.empty((size, size))):
            return False
    return True


class Vecchia:
    """The weighted likelihood of some blocks."""

    def __init__(self, data: Observations, criterion: Criterion, blocks: Blocks) -> None:
        self._data, self.criterion = data, criterion
        self._rows = np.concatenate(blocks.members)
        ends = np.cumsum([len(members) for members in blocks.members])
        self._starts, self._points = np.append(0, ends), pack(data.points[self._rows], data.marks[self._rows])
        self._own = np.concatenate(
            [np.arange(end - own, end) for end, own in zip(ends, blocks.own, strict=True)]
        )
        self.weights = np.repeat(blocks.weights, blocks.own)
        self.rows = self._rows[self._own]  # of the innovations
        self.exact = len(blocks.own) == 1
        self.count = 0
        self._columns = lru_cache(4)(self._gaussian_columns)
        # The search asks again for the evaluations of the last slope.
        self._recent = lru_cache(8)(self._evaluate)

    def _gaussian_columns(self, transform: Transform | None) -> tuple[np.ndarray, np.ndarray]:
        z, slopes = self._data.gaussian(transform)
        columns = np.column_stack([self._data.detrend(z)[1][self._rows], self._data.basis[self._rows]])
        return np.ascontiguousarray(columns), slopes[self.rows]

    def __call__(self, model: Candidate, profiled: bool) -> Innovations | None:
        """None if a block is singular in double precision."""
        return self._recent(model, profiled)

    def _evaluate(self, model: Candidate, profiled: bool) -> Innovations | None:
        self.count += 1
        columns, slopes = self._columns(model.transform)
        data, kernel = self._data, model.cov.kernel(self._data.points.shape[1])
        noise, marks = model.at(data).values()
        points = pack(data.points[self._rows], marks[self._rows]) if model.local else self._points
        white, pivots = columns.copy(), (noise + nuggets(model.cov, marks))[self._rows]

        def whiten(task: slice) -> bool:
            return _whiten_blocks(kernel, points, self._starts[task.start : task.stop + 1], pivots, white)

        if not all(parallel_map(whiten, spans(len(self._starts) - 1, _BLOCKS_PER_TASK))):
            return None
        variances = kernel.variances(marks)[self._rows]
        if not ((pivots > 1e-14 * variances).all() and np.isfinite(white).all()):
            return None
        root, pivots = np.sqrt(self.weights), pivots[self._own]
        fit, log_stds = regress(root[:, None] * white[self._own]), np.log(pivots) / 2 + slopes
        cost, scale = self.criterion.evaluate(2 * self.weights @ log_stds, fit, profiled)
        if not np.isfinite(cost):
            return None
        return Innovations(
            cost,
            scale,
            fit.residual / root / np.sqrt(scale),
            log_stds + np.log(scale) / 2,
            pivots / data.units[self.rows] ** 2,
        )
