"""Split a cell into a skeleton, which keeps its far field, and redundant points, which can lose theirs."""

import numpy as np

from hmle.covariance.kernel import Kernel, fill, packed_rows
from hmle.linalg.ldl.box_tree import Links
from hmle.linalg.ldl.front import PACKED, SPREAD, WEIGHT, Front, pair_slot, transposed
from hmle.linalg.ldl.skeleton import interpolate
from hmle.runtime.jit import jit

_FAR_CELLS = 6  # the proxies together weigh as much as this many cells


@jit
def packed(kernel: Kernel, table: np.ndarray, first: int) -> np.ndarray:
    """The packed points in the rows of a table from `first` on."""
    count, width = packed_rows(kernel), table.shape[1]
    return table.reshape(-1)[first * width : (first + count) * width].reshape(count, width)


@jit(fastmath={"contract"})
def _sketch(part: np.ndarray, weights: np.ndarray, out: np.ndarray, state: int) -> int:
    """Add each weighted row, with random signs, to one random row in each third of out."""
    third = len(out) // 3
    for i in range(len(part)):
        state = state * 6364136223846793005 + 1442695040888963407
        scale, row = weights[i] / np.sqrt(3.0), part[i]
        for copy in range(3):
            bits = (state >> (16 + 16 * copy)) & 0xFFFF
            target = out[copy * third + ((bits >> 1) * third >> 15)]
            signed = scale if bits & 1 else -scale
            for j in range(len(row)):
                target[j] += signed * row[j]
    return state


@jit
def _with_kernel(kernel: Kernel, rows: np.ndarray, columns: np.ndarray, part: np.ndarray) -> np.ndarray:
    """The whole block of two cells' tables, given its fill, which may be empty."""
    out = np.empty((rows.shape[1], columns.shape[1]))
    fill(kernel, packed(kernel, rows, np.int64(PACKED)), packed(kernel, columns, np.int64(PACKED)), out)
    for i in range(len(part)):
        for j in range(part.shape[1]):
            out[i, j] += part[i, j]
    return out


@jit
def compress(
    front: Front, links: Links, cell: int, kernel: Kernel, proxies: np.ndarray, threshold: float, whole: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The order and interpolation of `interpolate`, for the cell's columns of the far field.

    The far field is the kernel at the proxies, and the fill with the second ring. Each entry is weighted by
    the root precision of both its points, so the threshold is a pure number. With `whole`, the second ring
    enters with its kernel too: in more dimensions than two, proxies sample it too thinly.
    """
    table = front[cell]
    m, count = table.shape[1], proxies.shape[1]
    places = range(links.ring_start[cell], links.ring_start[cell + 1])
    rows, precision = 0, 0.0
    for place in places:
        other, total = links.ring[place], 0.0
        near = front[other]
        for j in range(near.shape[1]):
            total += (near[WEIGHT, j] * near[SPREAD, j]) ** 2
        precision = max(precision, total)
        if not links.adjacent[place] and (whole or front[pair_slot(links, cell, other)].size):
            rows += front[other].shape[1]
    # More rows than columns, whatever the rank turns out to be: a smaller sketch would hide error.
    height = min(rows, m + m // 4 + 30)
    far = np.zeros((count + height, m))
    fill(kernel, packed(kernel, proxies, np.int64(0)), packed(kernel, table, np.int64(PACKED)), far)
    for i in range(count):
        scale = proxies[-1, i] * np.sqrt(_FAR_CELLS * precision)
        for j in range(m):
            far[i, j] *= scale
    row, state = count, np.int64(1)
    for place in places:
        other = links.ring[place]
        part = front[pair_slot(links, cell, other)]
        if links.adjacent[place] or not (whole or part.size):
            continue
        part, weights = part if other < cell else transposed(part), front[other][WEIGHT]
        if whole:
            part = _with_kernel(kernel, front[other], table, part)
        if height < rows:
            state = _sketch(part, weights, far[count:], state)
            continue
        for i in range(len(part)):
            for j in range(m):
                far[row, j] = weights[i] * part[i, j]
            row += 1
    weights = table[WEIGHT]
    for i in range(len(far)):
        for j in range(m):
            far[i, j] *= weights[j]
    order, interpolation = interpolate(far, threshold)
    k = interpolation.shape[1]
    for i in range(m - k):
        for j in range(k):
            interpolation[i, j] *= weights[order[j]] / weights[order[k + i]]
    return order, interpolation
