"""Eliminate a cell's redundant points R, given its skeleton S and its neighbours N."""

import numpy as np

from hmle.covariance.kernel import Kernel, fill, packed_rows
from hmle.linalg.blas import gemm, potrf, trsm
from hmle.linalg.cholesky import NotPositiveDefinite
from hmle.linalg.ldl.box_tree import Links
from hmle.linalg.ldl.compress import packed
from hmle.linalg.ldl.front import DIAGONAL, INDEX, PACKED, WEIGHT, Front, pair_slot, paste, transposed
from hmle.linalg.rows import take_rows
from hmle.runtime.jit import jit


@jit
def _columns(a: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    out = np.empty((len(a), len(chosen)))
    for i in range(len(a)):
        for j in range(len(chosen)):
            out[i, j] = a[i, np.uint64(chosen[j])]
    return out


@jit
def _assemble(
    front: Front,
    links: Links,
    cell: int,
    kernel: Kernel,
    order: np.ndarray,
    near: np.ndarray,
    starts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The cell's rows of the matrix, against itself, N and the right-hand sides; and the columns' points."""
    own = _columns(front[cell], order)
    m, width, values = own.shape[1], starts[-1], PACKED + packed_rows(kernel)
    points, index = np.empty((values - PACKED, width)), np.empty(width, np.int32)
    panel = np.empty((m, width + len(own) - values))
    for n in range(len(near)):
        table, left = (front[near[n]], starts[n]) if n else (own, n)
        paste(packed(kernel, table, np.int64(PACKED)), points, np.int64(0), left)
        for j in range(table.shape[1]):
            index[left + j] = table[INDEX, j]
    fill(kernel, packed(kernel, own, np.int64(PACKED)), points, panel)
    for n in range(len(near)):
        part = front[pair_slot(links, cell, near[n])]
        if part.size == 0:
            continue
        if near[n] <= cell:
            part = transposed(part) if n else _columns(part, order)
        for i in range(m):
            target, source = panel[i, starts[n] if n else 0 :], part[order[i]]
            for j in range(len(source)):
                target[j] += source[j]
    for i in range(m):
        panel[i, i] += own[DIAGONAL, i]
        for j in range(len(own) - values):
            panel[i, width + j] = own[values + j, i]
    return panel, index


@jit
def _keep_skeleton(front: Front, links: Links, cell: int, skeleton: np.ndarray) -> None:
    """Drop R from the cell's table and from all its fill."""
    before = front[cell]
    table = front[cell] = _columns(before, skeleton)
    # The skeleton now stands for all the cell's points, so it takes over their precision.
    lost = kept = 0.0
    for weight in before[WEIGHT]:
        lost += weight * weight
    for weight in table[WEIGHT]:
        kept += weight * weight
    for j in range(len(skeleton)):
        table[WEIGHT, j] *= np.sqrt(lost / kept)
    for other in links.ring[links.ring_start[cell] : links.ring_start[cell + 1]]:
        slot = pair_slot(links, cell, other)
        if front[slot].size:
            part = take_rows(front[slot], skeleton) if other >= cell else front[slot]
            front[slot] = _columns(part, skeleton) if other <= cell else part


@jit
def decouple(
    front: Front, links: Links, cell: int, kernel: Kernel, order: np.ndarray, interpolation: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Factorise R and take it off the front, given the result of `compress`; `update` must follow.

    Returns the fields of a `Step`, with the whitened right-hand sides as further columns of its factor.
    """
    r, k = interpolation.shape
    redundant_first = np.empty(r + k, np.int64)
    for i in range(r + k):
        redundant_first[i] = order[(i + k) % (r + k)]
    near, starts = np.empty(3**4, np.int64), np.empty(3**4 + 1, np.int64)
    near[0], starts[0], starts[1], count = cell, r, r + k, 1
    for place in range(links.ring_start[cell], links.ring_start[cell + 1]):
        other = links.ring[place]
        if links.adjacent[place] and other != cell:
            near[count], starts[count + 1] = other, starts[count] + front[other].shape[1]
            count += 1
    near, starts = near[:count], starts[: count + 1]

    own = front[pair_slot(links, cell, cell)]
    for i in range(len(own)):
        for j in range(i):
            own[j, i] = own[i, j]
    points = _columns(packed(kernel, front[cell], np.int64(PACKED)), redundant_first)
    panel, index = _assemble(front, links, cell, kernel, redundant_first, near, starts)
    # Change variables to z_R − T z_S, which have no far field: first the rows, then the columns.
    factor = panel[:r]
    gemm(-1.0, interpolation, False, panel[r:], False, 1.0, factor)
    gemm(-1.0, factor[:, r : r + k], False, interpolation, True, 1.0, factor[:, :r])
    if not potrf(factor[:, :r]):
        raise NotPositiveDefinite
    trsm(factor[:, :r], False, factor[:, r:], False)
    _keep_skeleton(front, links, cell, order[:k])
    return index, interpolation, factor, redundant_first, points, near, starts
