"""The cluster tree of the factorisation: equal boxes, halved from level to level.

Equal boxes give every cell a bounded neighbourhood, and one far field that serves a whole level. The tree
goes deeper only around crowded cells, so tight clusters cost nothing elsewhere.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

LEAF_SIZE = 40  # the fewest points for which a cell is crowded
_FEWEST_TILES, _TILE_BITS = 33, 9  # a tile has at most 2⁹ cells
_BITS = {1: 50, 2: 30, 3: 20, 4: 14}  # halvings per axis; a cell's coordinates must fit one integer
_TOP_WIDTH = 4  # with fewer cells across, nothing is far from anything


class Links(NamedTuple):
    """How cells relate, as compressed rows. Cells are numbered in the order of their elimination."""

    ring_start: np.ndarray
    ring: np.ndarray  # the cells of the same level at most two steps away, ascending; the cell itself too
    adjacent: np.ndarray  # which of those are at most one step away
    child_start: np.ndarray
    children: np.ndarray
    parent: np.ndarray  # -1 on the last level


class BoxTree(NamedTuple):
    """The cells of all levels, finest first."""

    links: Links
    level: np.ndarray  # of each cell
    coordinates: np.ndarray  # of each cell, in cells of its level
    crowded: np.ndarray  # whether elimination is worth trying
    entry_start: np.ndarray
    entries: np.ndarray  # the points that first appear in each cell, as compressed rows
    curve: np.ndarray  # all points along a space-filling curve
    origin: np.ndarray
    edges: np.ndarray  # (levels, d, d): the rows are a cell's edge vectors
    scaling: np.ndarray  # the linear map under which the root is a cube
    radius: float | None  # if all points lie on a sphere about the origin

    @property
    def size(self) -> int:
        return len(self.level)

    @property
    def slots(self) -> int:
        """The length of a front."""
        return self.size + len(self.links.ring)

    @property
    def is_volume(self) -> bool:
        return len(self.origin) >= 3 and not self.radius

    @property
    def roots(self) -> np.ndarray:
        """The cells of the last level."""
        return np.flatnonzero(self.links.parent < 0)

    def without_points(self) -> "BoxTree":
        """The cells alone, which is little enough to send to a worker."""
        return self._replace(entries=self.entries[:0], curve=self.curve[:0])

    def ring(self, cell: int) -> np.ndarray:
        return self.links.ring[self.links.ring_start[cell] : self.links.ring_start[cell + 1]]

    def children(self, cell: int) -> np.ndarray:
        return self.links.children[self.links.child_start[cell] : self.links.child_start[cell + 1]]

    def locate(self, points: np.ndarray) -> np.ndarray:
        """Positions in units of each level's cells, of shape (levels, n, d)."""
        return (points - self.origin) @ np.linalg.inv(self.edges)

    def centre(self, cell: int) -> np.ndarray:
        return self.origin + (self.coordinates[cell] + 0.5) @ self.edges[self.level[cell]]


class _Level(NamedTuple):
    halvings: np.ndarray  # per axis
    coordinates: np.ndarray
    crowded: np.ndarray
    members: np.ndarray  # the points in these cells
    cell_of_member: np.ndarray
    first_member: np.ndarray  # of each cell


def build_tree(points: np.ndarray, scaling: np.ndarray, tiled: bool = False) -> BoxTree:
    """The tree whose root is a cube after the linear map `scaling`.

    A level's cells are ordered row by row; or, if tiled, by `tiles` first.
    """
    d = points.shape[1]
    anchor, radius = points.min(axis=0), sphere_radius(points)
    if radius:
        scaling = _upright(np.linalg.solve(scaling.T, points.mean(axis=0))) @ scaling
    mapped = np.einsum("ij,nj->ni", scaling, points - anchor)
    low = mapped.min(axis=0)
    side = float((mapped - low).max()) * (1 + 1e-9) or 1.0
    grid = ((mapped - low) * (2.0 ** _BITS[d] / side)).astype(np.int64)
    keys = morton_keys(grid)
    curve = np.argsort(keys, kind="stable")
    # Axes halved from one level to the next. In a volume, eight cells would merge into too large a one.
    stride = 1 if d >= 3 and not radius else d
    levels = _refine(grid[curve], keys[curve], stride, tiled)[::-1]
    back = np.linalg.inv(scaling).T
    edges = np.array([side * 0.5 ** level.halvings[:, None] * back for level in levels])
    return _join(levels, curve, anchor + low @ back, edges, scaling, radius)


def sphere_radius(points: np.ndarray) -> float | None:
    """The points' common distance from the origin, if they are in 3-D and have one."""
    if points.shape[1] != 3 or not len(points):
        return None
    radii = np.linalg.norm(points, axis=1)
    return float(radii.max()) if np.ptp(radii) < 1e-14 * radii.max() else None


def _upright(normal: np.ndarray) -> np.ndarray:
    """The rotation to east, north and up, in which a region of a sphere fills just one layer of cells."""
    longitude, latitude = np.arctan2(normal[1], normal[0]), np.arctan2(normal[2], np.hypot(*normal[:2]))
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    up = np.array([np.cos(latitude) * east[1], -np.cos(latitude) * east[0], np.sin(latitude)])
    return np.array([east, np.cross(up, east), up])


def morton_keys(grid: np.ndarray) -> np.ndarray:
    """Interleave the bits of integer coordinates, the first axis highest."""
    d = grid.shape[1]
    spread = np.sum([((np.arange(1024) >> bit) & 1) << (d * bit) for bit in range(10)], axis=0)
    keys = np.zeros(len(grid), np.int64)
    for axis, shift in itertools.product(range(d), range(0, _BITS[d], 10)):
        keys |= spread[(grid[:, axis] >> shift) & 1023] << (d * shift + d - 1 - axis)
    return keys


def tiles(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A colour and a tile for each cell of one level. Tiles of one colour are independent."""
    d = coordinates.shape[1]
    # Halving the width until the tiles are many enough also serves points that fill little of the box.
    for shift in range(_TILE_BITS // d, 0, -1):
        keys, tile = np.unique(morton_keys(coordinates >> shift), return_inverse=True)
        if len(keys) >= _FEWEST_TILES:
            break
    return keys[tile] % 2**d, tile


def _refine(grid: np.ndarray, keys: np.ndarray, stride: int, tiled: bool) -> list[_Level]:
    """From the top down, the crowded cells and their neighbours. Points are in the order of their keys."""
    d = grid.shape[1]
    bits, span = _BITS[d], grid.max(axis=0)
    members = np.arange(len(keys))
    levels: list[_Level] = []
    for depth in range(0, d * bits + 1, stride):
        halvings = (depth + d - 1 - np.arange(d)) // d
        if span.any() and (span >> (bits - halvings)).max() + 1 < _TOP_WIDTH:
            continue
        starts = np.flatnonzero(np.diff(keys[members] >> (d * bits - depth), prepend=-1))
        counts = np.diff(starts, append=len(members))
        coordinates = grid[members[starts]] >> (bits - halvings)
        crowded = counts >= LEAF_SIZE
        if levels and not crowded.any():
            break
        divisible = (keys[members[starts]] != keys[members[starts + counts - 1]])[crowded].any()
        kept = np.full(len(starts), not levels)
        kept[_find(coordinates, coordinates[crowded], 1)[1]] = True
        # Rows run across the longest axis, to keep the front narrow.
        ranks = [*coordinates[kept].T[np.argsort(span, kind="stable")]]
        if tiled:
            ranks += tiles(coordinates[kept])[::-1]
        order = np.flatnonzero(kept)[np.lexsort(ranks)]
        number = np.zeros(len(starts), int)
        number[order] = np.arange(len(order))
        first, members = members[starts[order]], members[np.repeat(kept, counts)]
        cells = np.repeat(number[kept], counts[kept])
        levels.append(_Level(halvings, coordinates[order], crowded[order], members, cells, first))
        if not divisible:
            break
    return levels


def _find(cells: np.ndarray, centres: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (centre, cell) at most `reach` steps apart on every axis, in ascending order."""
    d = cells.shape[1]
    strides = 1 << ((_BITS[d] + 1) * np.arange(d))
    steps = np.array(list(itertools.product(range(-reach, reach + 1), repeat=d))) @ strides
    order = np.argsort(cells @ strides)
    known, wanted = (cells @ strides)[order], (centres @ strides)[:, None] + steps
    places = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
    found = np.sort(np.where(known[places] == wanted, order[places], -1), axis=1)
    return np.nonzero(found >= 0)[0], found[found >= 0]


def _group(owners: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Compressed rows that list the items of each owner; items owned by -1 are left out."""
    items = np.argsort(owners, kind="stable")
    starts = np.searchsorted(owners[items], np.arange(size + 1))
    return starts - starts[0], items[starts[0] :]


def _join(levels: list[_Level], curve: np.ndarray, *geometry: Any) -> BoxTree:
    """Number the cells of all levels together, and link them. The geometry is the tree's last fields."""
    sizes = [len(level.crowded) for level in levels]
    offsets = np.cumsum([0, *sizes])
    size = int(offsets[-1])
    home, parent = np.full(len(curve), -1), np.full(size, -1)
    for level, offset in zip(levels[::-1], offsets[-2::-1], strict=True):
        parent[offset : offset + len(level.crowded)] = home[level.first_member]
        home[level.members] = offset + level.cell_of_member
    pairs = [
        np.add(_find(lv.coordinates, lv.coordinates, 2), at) for lv, at in zip(levels, offsets, strict=False)
    ]
    cells, ring = np.concatenate(pairs, axis=1)
    coordinates = np.concatenate([level.coordinates for level in levels])
    adjacent = np.abs(coordinates[cells] - coordinates[ring]).max(axis=1) <= 1
    child_start, children = _group(parent, size)
    entry_start, entries = _group(home, size)
    # A cell that holds just what its one child left has little to gain.
    grown = (np.diff(child_start) > 1) | (np.diff(entry_start) > 0)
    crowded = np.concatenate([level.crowded for level in levels]) & grown
    ring_start = np.searchsorted(cells, np.arange(size + 1))
    links = Links(ring_start, np.ascontiguousarray(ring), adjacent, child_start, children, parent)
    level_of_cell = np.repeat(np.arange(len(levels)), sizes)
    return BoxTree(links, level_of_cell, coordinates, crowded, entry_start, curve[entries], curve, *geometry)
