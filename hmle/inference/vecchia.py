"""A cheap likelihood for starting values and curvature: Vecchia's, on a weighted sample of blocks.

The points are shuffled and cut into levels that double in size. Each block of a level is conditioned on
nearby points of the earlier levels. Coarse levels are used whole, so long ranges keep their true weight.
"""

from collections.abc import Callable, Iterator
from copy import copy
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hmle.covariance.kernel import Kernel, fill, pack
from hmle.covariance.marks import nuggets
from hmle.geometry.groups import compact_groups
from hmle.inference.approximations import Working
from hmle.inference.criterion import Criterion, regress
from hmle.inference.latent import Candidate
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
_TRANSFORMS_KEPT = 4
_EVALUATIONS_KEPT = 8  # the search asks again for those of the last slope
_ROUNDING = 1e-14  # of the variance: a smaller pivot has no digits


class Innovations(NamedTuple):
    """Each point given its predecessors."""

    cost: float  # minus the log-likelihood
    scale: float
    errors: np.ndarray  # standardised
    log_stds: np.ndarray  # on the scale of the values
    pivots: np.ndarray  # conditional variances, before the common scale; in each variable's spread
    coef: np.ndarray  # of the trend, beyond those of ordinary least squares


class Blocks(NamedTuple):
    members: list[np.ndarray]  # rows: the neighbours, then the block's own
    own: list[int]
    weights: list[float]


class WhiteningTask(NamedTuple):
    """Some blocks."""

    rows: np.ndarray  # of the data, with repeats
    innovations: slice
    whiten: Callable[[np.ndarray], np.ndarray]  # from columns for those rows to columns for these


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
    """The weighted likelihood of some blocks, for the data or for Gaussian values that stand for them."""

    def __init__(self, data: Observations, criterion: Criterion, blocks: Blocks) -> None:
        self._data = data
        self._criterion = criterion
        self._rows = np.concatenate(blocks.members)
        ends = np.cumsum([len(members) for members in blocks.members])
        self._starts = np.append(0, ends)
        owners = zip(ends, blocks.own, strict=True)
        self._own = np.concatenate([np.arange(end - own, end) for end, own in owners])
        self.weights = np.repeat(blocks.weights, blocks.own)
        self.rows = self._rows[self._own]  # of the innovations
        self.exact = len(blocks.own) == 1
        self._packed: tuple[np.ndarray, np.ndarray] | None = None
        self._stand_for(Working())

    def _stand_for(self, working: Working) -> None:
        self.working = working
        self.count = 0
        self._columns = lru_cache(_TRANSFORMS_KEPT)(self._gaussian_columns)
        self._recent = lru_cache(_EVALUATIONS_KEPT)(self._evaluate)

    def standing_for(self, working: Working) -> "Vecchia":
        """A copy for these working values."""
        other = copy(self)
        other._stand_for(working)
        return other

    def on_blocks(self, blocks: Blocks) -> "Vecchia":
        """The same likelihood of other blocks."""
        return Vecchia(self._data, self._criterion, blocks).standing_for(self.working)

    def _detrended(self, transform: Transform | None) -> tuple[np.ndarray, np.ndarray]:
        z, log_slopes = self._data.gaussian(transform)
        return self._data.detrend(z + self.working.shift)[1], log_slopes

    def _gaussian_columns(self, transform: Transform | None) -> tuple[np.ndarray, np.ndarray]:
        rest, log_slopes = self._detrended(transform)
        columns = np.column_stack([rest[self._rows], self._data.basis[self._rows]])
        return np.ascontiguousarray(columns), log_slopes[self.rows]

    def residuals(self, candidate: Candidate) -> np.ndarray:
        """Of all the data, from the trend that it finds."""
        innovations = self(candidate)
        assert innovations
        return self._detrended(candidate.transform)[0] - self._data.basis @ innovations.coef

    def _points(self, marks: np.ndarray) -> np.ndarray:
        """The blocks' packed points. Most searches never change their marks."""
        if self._packed is None or self._packed[0] is not marks:
            self._packed = marks, pack(self._data.points[self._rows], marks[self._rows])
        return self._packed[1]

    def _diagonal(self, candidate: Candidate) -> np.ndarray:
        return (self.working.diagonal(candidate) + nuggets(candidate.cov, candidate.marks))[self._rows]

    def _tasks(self) -> list[np.ndarray]:
        """The starts of some blocks at a time, with the end of the last."""
        return [
            self._starts[task.start : task.stop + 1]
            for task in spans(len(self._starts) - 1, _BLOCKS_PER_TASK)
        ]

    def whitening(self, candidate: Candidate) -> Iterator[WhiteningTask]:
        """For columns that are too many to hold for all the blocks at once."""
        kernel = candidate.cov.kernel(self._data.points.shape[1])
        points, diagonal = self._points(candidate.marks), self._diagonal(candidate)

        def whiten(starts: np.ndarray, part: slice, columns: np.ndarray) -> np.ndarray:
            own = slice(starts[0], starts[-1])
            _whiten_blocks(kernel, points[:, own].copy(), starts - starts[0], diagonal[own].copy(), columns)
            return columns[self._own[part] - starts[0]]

        for starts in self._tasks():
            part = slice(*np.searchsorted(self._own, starts[[0, -1]]).tolist())
            yield WhiteningTask(self._rows[starts[0] : starts[-1]], part, partial(whiten, starts, part))

    def __call__(self, candidate: Candidate) -> Innovations | None:
        """None if a block is singular in double precision."""
        return self._recent(candidate)

    def _evaluate(self, candidate: Candidate) -> Innovations | None:
        self.count += 1
        columns, log_slopes = self._columns(candidate.transform)
        kernel = candidate.cov.kernel(self._data.points.shape[1])
        points, pivots, white = self._points(candidate.marks), self._diagonal(candidate), columns.copy()
        regular = parallel_map(
            lambda starts: _whiten_blocks(kernel, points, starts, pivots, white), self._tasks()
        )
        least = _ROUNDING * kernel.variances(candidate.marks)[self._rows]
        if not (all(regular) and (pivots > least).all() and np.isfinite(white).all()):
            return None
        roots, pivots = np.sqrt(self.weights), pivots[self._own]
        fit = regress(roots[:, None] * white[self._own])
        log_stds = np.log(pivots) / 2 + log_slopes
        cost, scale = self._criterion.evaluate(2 * self.weights @ log_stds, fit, candidate)
        if not np.isfinite(cost):
            return None
        return Innovations(
            cost,
            scale,
            fit.residual / roots / np.sqrt(scale),
            log_stds + np.log(scale) / 2,
            pivots / self._data.units[self.rows] ** 2,
            fit.coef,
        )
