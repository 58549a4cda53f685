"""Subtract a step's Schur complement from the front, in single precision where the threshold allows it."""

from typing import NamedTuple

import numpy as np

from hmle.linalg.blas import gemm, inner_products, syrk
from hmle.linalg.ldl.box_tree import Links
from hmle.linalg.ldl.front import WEIGHT, Front, pair_slot
from hmle.runtime.jit import jit

_SINGLE_EPSILON = float(np.finfo(np.float32).eps)
_NEGLIGIBLE = 1e-12  # of a column's norm; products of smaller entries could be slow subnormal numbers
_STRIP = 96  # rows of the complement at a time, to stay in cache


class Rounded(NamedTuple):
    """A step's coupling E in single precision, with the cells in ascending order. It may be empty."""

    coupling: np.ndarray
    norms: np.ndarray  # by which its columns were divided, as their units may differ by any factor
    cells: np.ndarray
    starts: np.ndarray


@jit(fastmath={"contract", "reassoc"})
def rounded(front: Front, near: np.ndarray, starts: np.ndarray, factor: np.ndarray, room: float) -> Rounded:
    """The coupling, if rounding its products adds a weighted error of at most `room` for each of its rows."""
    r, width = len(factor), starts[-1] - starts[0]
    squares = np.zeros(width)
    for i in range(r):
        row = factor[i][starts[0] :]
        for j in range(width):
            squares[j] += row[j] * row[j]
    weighted = 0.0
    for a in range(len(near)):
        weights, own = front[near[a]][WEIGHT], squares[starts[a] - starts[0] :]
        for j in range(len(weights)):
            weighted += own[j] * weights[j] ** 2
    cells, places = near.copy(), starts.copy()
    if not _SINGLE_EPSILON * weighted < room * np.sqrt(r):
        return Rounded(np.empty((0, 0), np.float32), squares, cells, places)
    coupling, norms, units, earlier = np.empty((r, width), np.float32), np.empty(width), np.empty(width), 0
    for other in near:
        earlier += other < near[0]
    places[0] = 0
    for b in range(len(near)):
        a = b + 1 if b < earlier else 0 if b == earlier else b
        cells[b], places[b + 1] = near[a], places[b] + starts[a + 1] - starts[a]
        own = units[places[b] :]
        for j in range(starts[a + 1] - starts[a]):
            norms[places[b] + j] = norm = np.sqrt(squares[starts[a] - starts[0] + j])
            own[j] = 1 / norm if norm > 0 else 0.0
        for i in range(r):
            source, target = factor[i][starts[a] : starts[a + 1]], coupling[i][places[b] :]
            for j in range(len(source)):
                value = own[j] * source[j]
                target[j] = value if abs(value) > _NEGLIGIBLE else 0.0
    return Rounded(coupling, norms, cells, places)


@jit
def update(
    front: Front,
    links: Links,
    near: np.ndarray,
    starts: np.ndarray,
    factor: np.ndarray,
    single: Rounded,
    first: int,
    last: int,
) -> None:
    """Parts `first` to `last` of the update of the fill and the right-hand sides; one for each cell."""
    for a in range(first, last):
        left = factor[:, starts[a] : starts[a + 1]]
        table, values = front[near[a]], factor[:, starts[-1] :]
        gemm(-1.0, values, True, left, False, 1.0, table[len(table) - values.shape[1] :, :])
        if single.coupling.size:
            _subtract_rounded(front, links, single, a)
            continue
        for b in range(len(near)):
            if near[a] <= near[b]:
                right, slot = factor[:, starts[b] : starts[b + 1]], pair_slot(links, near[a], near[b])
                fresh = front[slot].size == 0
                if fresh:
                    front[slot] = np.empty((left.shape[1], right.shape[1]))
                if a == b:
                    syrk(-1.0, left, True, 0.0 if fresh else 1.0, front[slot])
                else:
                    gemm(-1.0, left, True, right, False, 0.0 if fresh else 1.0, front[slot])


@jit(fastmath={"contract"})
def _subtract_rounded(front: Front, links: Links, single: Rounded, a: int) -> None:
    """The blocks of one cell with itself and with the later cells."""
    coupling, norms, cells, starts = single
    left, height = starts[a], starts[a + 1] - starts[a]
    strips = (height + _STRIP - 1) // _STRIP
    for strip in range(strips):
        top, bottom = height * strip // strips, height * (strip + 1) // strips
        products = np.empty((bottom - top, starts[-1] - left), np.float32)
        inner_products(coupling[:, left + top : left + bottom], coupling[:, left:], products)
        for b in range(a, len(cells)):
            slot, width = pair_slot(links, cells[a], cells[b]), starts[b + 1] - starts[b]
            if front[slot].size == 0:
                front[slot] = np.zeros((height, width))
            fill, offset, others = front[slot], np.uint64(starts[b] - left), norms[starts[b] :]
            for i in range(bottom - top):
                row, norm = np.uint64(top + i), norms[left + top + i]
                for j in range(width):
                    fill[row, j] -= norm * others[j] * products[i, offset + np.uint64(j)]
