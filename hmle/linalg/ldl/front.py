"""The front: what remains of the matrix while it is being eliminated.

It is one list of matrices. Slot ``cell`` holds a table with a column for each of the cell's remaining
points. The slot of a pair of cells holds their fill: what elimination has added to the kernel's values,
which are never stored. Its rows belong to the earlier cell. A cell's fill with itself
is kept in the lower triangle. An empty slot stands for zeros.
"""

from typing import Any

import numpy as np
from numba.typed import List

from hmle.linalg.ldl.box_tree import Links
from hmle.runtime.jit import jit

# The rows of a table. After the packed points come the right-hand sides. SPREAD is the prior standard
# deviation of a marked point, which makes its weight comparable with those of other marks.
INDEX, DIAGONAL, WEIGHT, SPREAD, CHILD, PACKED = range(6)

Front = Any  # a numba typed list, which only compiled code may touch


@jit
def new_front(slots: int) -> Front:
    """A front with every slot empty."""
    nothing = np.empty((0, 0))
    front = List()
    for _ in range(slots):
        front.append(nothing)
    return front


@jit
def pair_slot(links: Links, one: int, other: int) -> int:
    """The slot of two cells that are at most two steps apart."""
    place = links.ring_start[max(one, other)]
    while links.ring[place] != min(one, other):
        place += 1
    return len(links.parent) + place


@jit
def peek(front: Front, slot: int) -> np.ndarray:
    """What a slot holds."""
    return front[slot]


@jit
def take(front: Front, slot: int) -> np.ndarray:
    """Empty a slot and return what it held."""
    held = front[slot]
    front[slot] = np.empty((0, 0))
    return held


@jit
def put(front: Front, slot: int, matrix: np.ndarray) -> None:
    """Fill a slot."""
    front[slot] = matrix


@jit
def paste(source: np.ndarray, target: np.ndarray, top: int, left: int) -> None:
    """Copy a matrix into another, with its corner at (top, left)."""
    for i in range(source.shape[0]):
        row = target[top + i, left:]
        for j in range(source.shape[1]):
            row[j] = source[i, j]


@jit
def transposed(a: np.ndarray) -> np.ndarray:
    """A contiguous copy of aᵀ, made in strips that stay in cache."""
    height, width = a.shape
    out = np.empty((width, height))
    whole = height - height % 4
    for i in range(0, whole, 4):
        for j in range(width):
            for step in range(4):
                out[j, np.uint64(i + step)] = a[np.uint64(i + step), j]
    for i in range(whole, height):
        for j in range(width):
            out[j, i] = a[i, j]
    return out


@jit
def _offset(table: np.ndarray, child: int) -> int:
    """The first column of a table that came from this child."""
    column = 0
    while table[CHILD, column] != child:
        column += 1
    return column


@jit
def merge_table(front: Front, links: Links, cell: int, entering: np.ndarray) -> None:
    """Make a cell's table from its children's, and the points that enter."""
    children = links.children[links.child_start[cell] : links.child_start[cell + 1]]
    size = entering.shape[1]
    for child in children:
        size += front[child].shape[1]
    table = np.empty((len(entering), size))
    column = np.int64(0)
    for child in children:
        part = take(front, child)
        paste(part, table, np.int64(0), column)
        for j in range(part.shape[1]):
            table[CHILD, column + j] = child
        column += part.shape[1]
    paste(entering, table, np.int64(0), column)
    front[cell] = table


@jit
def merge_fill(front: Front, links: Links, pairs: np.ndarray) -> None:
    """Make the fill of each pair (earlier cell, cell) from their children's, before either is reduced."""
    for pair in range(len(pairs)):
        earlier, cell = pairs[pair, 0], pairs[pair, 1]
        slot = pair_slot(links, earlier, cell)
        for child in links.children[links.child_start[cell] : links.child_start[cell + 1]]:
            for other in links.ring[links.ring_start[child] : links.ring_start[child + 1]]:
                if links.parent[other] != earlier:
                    continue
                part = take(front, pair_slot(links, child, other))
                if part.size == 0:
                    continue
                if front[slot].size == 0:
                    front[slot] = np.zeros((front[earlier].shape[1], front[cell].shape[1]))
                top, left = _offset(front[earlier], other), _offset(front[cell], child)
                if earlier == cell:  # into the lower triangle
                    part = part if other == child else transposed(part)
                    top, left = max(top, left), min(top, left)
                elif other > child:
                    part = transposed(part)
                paste(part, front[slot], top, left)


@jit
def merge_earlier(front: Front, links: Links, cell: int) -> None:
    """`merge_fill` for a cell with itself and with all earlier cells."""
    first = links.ring_start[cell]
    pairs = np.empty((pair_slot(links, cell, cell) - len(links.parent) - first + 1, 2), np.int64)
    for pair in range(len(pairs)):
        pairs[pair, 0], pairs[pair, 1] = links.ring[first + pair], cell
    merge_fill(front, links, pairs)
