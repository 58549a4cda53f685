"""Sums of kernel values between groups of points, on all threads."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hmle.covariance.kernel import Kernel, fill
from hmle.linalg.small_products import subtract_product
from hmle.runtime.jit import jit
from hmle.runtime.progress import progress
from hmle.runtime.threads import parallel_map, spans, thread_count

_GROUP = 512  # points in each group of a plain direct sum
_TILE = 128, 512  # kernel values held at a time, to stay in the second-level cache
# With so many columns, BLAS spends about as long on copying a tile as on multiplying it.
_SOME_COLUMNS = range(8, 65)
_SMALL_TILE = 96, 168  # for those: whole patches of `subtract_product`, either way round
_TASK_VALUES = 2**18  # weights gathered by one task
_TASK_SOURCES = 2**14
_MIRRORED_COLUMNS = 64  # with more, the time goes to the weights and symmetry saves little


class Group(NamedTuple):
    """Packed points, with their weights as sources and their running sums as targets."""

    points: np.ndarray
    weights: np.ndarray
    sums: np.ndarray


def can_mirror(symmetric: bool, columns: int) -> bool:
    """Whether to use each kernel value twice."""
    return symmetric and columns <= _MIRRORED_COLUMNS


def seconds_per_entry(kernel: Kernel, columns: int, mirror: bool) -> float:
    """A model of the cost on one core. Only its ratio to other such models matters."""
    return 1e-9 * (1.6 * len(kernel.tables) / (1 + mirror) + 0.2 + 0.04 * columns)


def add_interactions(
    kernel: Kernel, targets: Sequence[Group], sources: Sequence[Group], pairs: np.ndarray, mirror: bool
) -> None:
    """Add K(a, b) @ b.weights to a.sums for each row (a, b) of `pairs`, in an order that is fixed.

    With `mirror`, the two lists are one and `pairs` holds (b, a) whenever it holds (a, b).
    """
    tasks = list(_tasks(targets, sources, pairs[pairs[:, 0] <= pairs[:, 1]] if mirror else pairs, mirror))

    def run(task: tuple[Group, list[Group], bool]) -> tuple[np.ndarray, np.ndarray]:
        target, group, both = task
        points = np.concatenate([source.points for source in group], axis=1)
        return _sum(kernel, target, points, np.concatenate([source.weights for source in group]), both)

    with progress("covariance product", len(tasks)) as advance:
        for wave in spans(len(tasks), 32 * thread_count()):
            for (target, group, both), (own, back) in zip(
                tasks[wave], parallel_map(run, tasks[wave]), strict=True
            ):
                target.sums[:] += own
                for source in group if both else ():
                    source.sums[:] += back[: len(source.sums)]
                    back = back[len(source.sums) :]
            advance(wave.stop - wave.start)


def _tasks(
    targets: Sequence[Group], sources: Sequence[Group], pairs: np.ndarray, mirror: bool
) -> Iterator[tuple[Group, list[Group], bool]]:
    """A target, some of its sources, and whether they are its targets too."""
    limit = min(_TASK_SOURCES, _TASK_VALUES // sources[0].weights.shape[1])
    pairs = pairs[np.lexsort(pairs.T[::-1])]
    for run in np.split(pairs, np.flatnonzero(np.diff(pairs[:, 0])) + 1) if len(pairs) else ():
        a, group, count = run[0, 0], [], 0
        for b in run[:, 1].tolist():
            if mirror and a == b:
                yield targets[a], [sources[b]], False
                continue
            group.append(sources[b])
            count += len(sources[b].weights)
            if count >= limit:
                yield targets[a], group, mirror
                group, count = [], 0
        if count:
            yield targets[a], group, mirror


def _sum(
    kernel: Kernel, target: Group, points: np.ndarray, weights: np.ndarray, both: bool
) -> tuple[np.ndarray, np.ndarray]:
    """K @ weights and, if `both`, Kᵀ @ target.weights."""
    own, back = np.zeros(target.sums.shape), np.zeros((both * len(weights), weights.shape[1]))
    if weights.shape[1] in _SOME_COLUMNS:
        arrays = map(np.ascontiguousarray, (target.points, target.weights, points, weights))
        _subtract_sums(kernel, *arrays, own, back)
        return -own, -back
    scratch = np.empty(_TILE[0] * _TILE[1])
    strips = [(rows, target.points[:, rows].copy()) for rows in spans(len(own), _TILE[0])]
    for columns in spans(len(weights), _TILE[1]):
        others = points[:, columns].copy()
        for rows, strip in strips:
            tile = scratch[: strip.shape[1] * others.shape[1]].reshape(strip.shape[1], -1)
            fill(kernel, strip, others, tile)
            own[rows] += tile @ weights[columns]
            if both:
                back[columns] += tile.T @ target.weights[rows]
    return own, back


@jit
def _subtract_sums(
    kernel: Kernel,
    targets: np.ndarray,
    their_weights: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
    own: np.ndarray,
    back: np.ndarray,
) -> None:
    """own −= K·weights; and back −= Kᵀ·their_weights, unless it has no rows."""
    height, width = _SMALL_TILE
    scratch = np.empty(height * width)
    for left in range(0, len(weights), width):
        columns = slice(left, left + width)
        others = sources[:, columns].copy()
        for top in range(0, len(own), height):
            rows = slice(top, top + height)
            strip = targets[:, rows].copy()
            tile = scratch[: strip.shape[1] * others.shape[1]].reshape(strip.shape[1], -1)
            fill(kernel, strip, others, tile)
            subtract_product(tile, weights[columns], own[rows])
            if len(back):
                subtract_product(tile.T, their_weights[rows], back[columns])


def summed_directly(
    kernel: Kernel, targets: np.ndarray, sources: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """`direct_product` on this thread alone."""
    sums = np.zeros((targets.shape[1], weights.shape[1]))
    return _sum(kernel, Group(targets, sums, sums), sources, weights, False)[0]


def direct_product(
    kernel: Kernel, targets: np.ndarray, sources: np.ndarray, weights: np.ndarray, mirror: bool = False
) -> np.ndarray:
    """K(targets, sources) @ weights for packed points, entry by entry."""
    sums = np.zeros((targets.shape[1], weights.shape[1]))
    rows, columns = (
        [Group(points[:, part], weights[part], sums[part]) for part in spans(points.shape[1], _GROUP)]
        for points in (targets, sources)
    )
    add_interactions(kernel, rows, columns, np.indices((len(rows), len(columns))).reshape(2, -1).T, mirror)
    return sums
