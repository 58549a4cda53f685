"""The pass over pairs of points that sums a covariance's derivatives against weights.

The pairs of several rows are laid end to end, as a *tile*: a loop over one short row is mostly overhead.
Indices are unsigned where they have an offset, or the check for a negative one stops vectorisation.
"""

from typing import NamedTuple

import numpy as np

from hmle.covariance.lookup import LANES, look_up
from hmle.covariance.slopes import Slopes
from hmle.runtime.jit import in_place, jit

_PAIRS = 1024  # in a tile; the arrays that one loop reads still fit the first-level cache
_TINY = 1e-200  # keeps a lag of 0 from dividing
_SUMMING = {"contract", "reassoc", "nsz", "arcp"}


class PairTile(NamedTuple):
    """Some rows of the weights by some columns."""

    top: int
    left: int
    height: int
    width: int


class Pairs(NamedTuple):
    """Room for an entry for each pair of a tile. All but the first two hold one structure at a time."""

    lags: np.ndarray  # a row for each axis of space, then one for time
    weights: np.ndarray
    scaled: np.ndarray  # the lag in space, likewise
    times: np.ndarray  # the squared scaled lag in time
    squares: np.ndarray  # what the tables take
    loaded: np.ndarray  # the weights times the marks' factor
    by_length: np.ndarray
    values: np.ndarray
    spare: np.ndarray  # four rows


@jit
def _room() -> Pairs:
    rows = np.empty((17, _PAIRS + LANES))
    return Pairs(rows[:4], rows[4], rows[5:8], rows[8], rows[9], rows[10], rows[11], rows[12], rows[13:])


@in_place
def _copy(source: np.ndarray, target: np.ndarray, count: int) -> None:
    for j in range(count):
        target[j] = source[j]


@in_place
def _multiply(values: np.ndarray, factors: np.ndarray, count: int) -> None:
    for j in range(count):
        values[j] *= factors[j]


@in_place(fastmath=_SUMMING)
def _dot(first: np.ndarray, second: np.ndarray, count: int) -> float:
    total = 0.0
    for j in range(count):
        total += first[j] * second[j]
    return total


@in_place
def _look_up(table: np.ndarray, arguments: np.ndarray, values: np.ndarray, count: int) -> None:
    _copy(arguments, values, count)
    for j in range(0, count, LANES):
        look_up(table, values, j)  # type: ignore[call-arg]


@in_place
def _lay_out_lags(rows: np.ndarray, columns: np.ndarray, tile: PairTile, lags: np.ndarray) -> None:
    """Along one axis."""
    left = np.uint64(tile.left)
    for i in range(tile.height):
        origin, first = rows[tile.top + i], np.uint64(i * tile.width)
        for j in range(np.uint64(tile.width)):
            lags[first + j] = columns[left + j] - origin


@in_place
def _lay_out_weights(weights: np.ndarray, tile: PairTile, flat: np.ndarray) -> None:
    left = np.uint64(tile.left)
    for i in range(tile.height):
        first = np.uint64(i * tile.width)
        for j in range(np.uint64(tile.width)):
            flat[first + j] = weights[tile.top + i, left + j]


@in_place(fastmath={"contract"})
def _combine(factors: np.ndarray, lags: np.ndarray, combined: np.ndarray, count: int) -> None:
    a, b, c = factors[0], factors[1], factors[2]
    xs, ys, zs = lags[0], lags[1], lags[2]
    for j in range(count):
        combined[j] = a * xs[j] + b * ys[j] + c * zs[j]


@in_place(fastmath={"contract"})
def _scale(scaling: np.ndarray, pairs: Pairs, count: int) -> None:
    """The lags in space, and their squares."""
    for axis in range(3):
        _combine(scaling[axis], pairs.lags, pairs.scaled[axis], count)
    us, vs, ws, squares = pairs.scaled[0], pairs.scaled[1], pairs.scaled[2], pairs.squares
    for j in range(count):
        squares[j] = us[j] * us[j] + vs[j] * vs[j] + ws[j] * ws[j]


@in_place(fastmath=_SUMMING)
def _add_by_direction(pairs: Pairs, count: int, sums: np.ndarray) -> None:
    """Split the derivative by ln ℓ among the products of the scaled lag's components."""
    us, vs, ws = pairs.scaled[0], pairs.scaled[1], pairs.scaled[2]
    xx = xy = xz = yy = yz = zz = 0.0
    for j in range(count):
        share = pairs.loaded[j] * pairs.by_length[j] / (pairs.squares[j] + _TINY)
        u, v, w = share * us[j], share * vs[j], share * ws[j]
        xx, xy, xz = xx + u * us[j], xy + u * vs[j], xz + u * ws[j]
        yy, yz, zz = yy + v * vs[j], yz + v * ws[j], zz + w * ws[j]
    for k, total in enumerate((xx, xy, xz, yy, yz, zz)):
        sums[k] += total


@in_place(fastmath=_SUMMING)
def _by_time(pairs: Pairs, count: int) -> float:
    """Time's part of the same, where it adds to the lag."""
    total = 0.0
    for j in range(count):
        total += pairs.loaded[j] * pairs.by_length[j] * pairs.times[j] / (pairs.squares[j] + _TINY)
    return total


@in_place(fastmath={"contract"})
def _load(
    sill: np.ndarray, rows: np.ndarray, columns: np.ndarray, tile: PairTile, factors: np.ndarray
) -> None:
    """mᵢᵀ·sill·mⱼ."""
    marks, left = len(rows) - 1 - len(sill), np.uint64(tile.left)
    for j in range(tile.height * tile.width):
        factors[j] = 0.0
    for i in range(tile.height):
        first = np.uint64(i * tile.width)
        for b in range(len(sill)):
            factor = 0.0
            for a in range(len(sill)):
                factor += rows[marks + a, tile.top + i] * sill[a, b]
            for j in range(np.uint64(tile.width if factor else 0)):
                factors[first + j] += factor * columns[marks + b, left + j]


@in_place(fastmath=_SUMMING)
def _add_by_marks(
    products: np.ndarray, rows: np.ndarray, columns: np.ndarray, tile: PairTile, p: int, sums: np.ndarray
) -> None:
    """Add Σ product · mᵢ·mⱼᵀ, which is the derivative by a matrix of sills."""
    marks, left = len(rows) - 1 - p, np.uint64(tile.left)
    for i in range(tile.height):
        first = np.uint64(i * tile.width)
        for b in range(p):
            total = 0.0
            for j in range(np.uint64(tile.width)):
                total += products[first + j] * columns[marks + b, left + j]
            for a in range(p):
                sums[a * p + b] += rows[marks + a, tile.top + i] * total


@in_place
def _keep_links(rows: np.ndarray, columns: np.ndarray, tile: PairTile, weights: np.ndarray) -> bool:
    """Only values with one number share their nugget. False if no two do."""
    left, links = np.uint64(tile.left), 0
    for i in range(tile.height):
        number, first = rows[tile.top + i], np.uint64(i * tile.width)
        for j in range(np.uint64(tile.width)):
            is_linked = columns[left + j] == number
            weights[first + j] *= is_linked
            links += is_linked
    return links > 0


@in_place
def _stretch(table: np.ndarray, pairs: Pairs, count: int) -> None:
    """Multiply the squared lag by B, which stays in the first spare row."""
    stretching, roots = pairs.spare[0], pairs.spare[1]
    _look_up(table, pairs.times, stretching, count)
    _multiply(pairs.squares, stretching, count)
    for j in range(count):
        roots[j] = np.sqrt(stretching[j])
    for axis in range(3):
        _multiply(pairs.scaled[axis], roots, count)


@in_place(fastmath=_SUMMING)
def _damp(table: np.ndarray, warps: np.ndarray, pairs: Pairs, count: int, sums: np.ndarray) -> None:
    """After `_stretch`, add the derivatives that act through time. Then multiply by A.

    With the value A·M(B·s), those are ∂A·M − ½·A·(∂M/∂ln ℓ)·∂B/B.
    """
    stretching, damping, first, second = pairs.spare[0], pairs.spare[1], pairs.spare[2], pairs.spare[3]
    _look_up(table, pairs.times, damping, count)
    for k in range(len(warps) // 2):
        _look_up(warps[2 * k], pairs.times, first, count)
        _look_up(warps[2 * k + 1], pairs.times, second, count)
        total = 0.0
        for j in range(count):
            stretched = pairs.by_length[j] * second[j] / (stretching[j] + _TINY)
            total += pairs.loaded[j] * (first[j] * pairs.values[j] - 0.5 * damping[j] * stretched)
        sums[k + 1 if k else 0, 0 if k else 6] += total
    _multiply(pairs.loaded, damping, count)


@in_place
def _warp_slopes(slopes: Slopes, structure: int) -> slice:
    """A structure that warps has two for each of its tables but one."""
    first = last = 0
    for k in range(structure + 1):
        if slopes.kernel.warps[k]:
            first, last = last, last + 2 * (slopes.starts[k + 1] - slopes.starts[k] - 1)
    return slice(first, last)


@in_place(fastmath={"contract"})
def _add_structure(slopes: Slopes, structure: int, pairs: Pairs, count: int, all_sums: np.ndarray) -> None:
    """Add the sums of its tables, with the loaded weights. The values end as its stationary covariance."""
    kernel, own = slopes.kernel, slice(slopes.starts[structure], slopes.starts[structure + 1])
    tables, sums, lags = slopes.tables[own], all_sums[own], pairs.lags[3]
    rate, warp = (kernel.rates[structure], kernel.warps[structure]) if kernel.clock >= 0 else (0.0, 0)
    _scale(kernel.maps[structure], pairs, count)
    for j in range(count if rate or warp else 0):
        pairs.times[j] = (rate * lags[j]) ** 2
    if warp:
        _stretch(kernel.tables[warp + 1], pairs, count)
    elif rate:
        for j in range(count):
            pairs.squares[j] += pairs.times[j]
    _look_up(tables[0], pairs.squares, pairs.by_length, count)
    _look_up(tables[1], pairs.squares, pairs.values, count)
    if warp:
        _damp(kernel.tables[warp], slopes.warps[_warp_slopes(slopes, structure)], pairs, count, sums)
    elif rate:
        sums[0, 6] += _by_time(pairs, count)
    _add_by_direction(pairs, count, sums[0])
    sums[1, 0] += _dot(pairs.loaded, pairs.values, count)
    for k in range(2, len(tables)):
        _look_up(tables[k], pairs.squares, pairs.spare[2], count)
        sums[k, 0] += _dot(pairs.loaded, pairs.spare[2], count)
    if warp:
        _multiply(pairs.values, pairs.spare[1], count)


@in_place
def _add_marked(
    slopes: Slopes, rows: np.ndarray, columns: np.ndarray, tile: PairTile, pairs: Pairs, sums: np.ndarray
) -> None:
    sills, count = slopes.kernel.sills, tile.height * tile.width
    p, by_sills = sills.shape[1], sums[len(slopes.tables) :]
    for structure in range(len(sills) - 1):
        _load(sills[structure], rows, columns, tile, pairs.loaded)
        _multiply(pairs.loaded, pairs.weights, count)
        _add_structure(slopes, structure, pairs, count, sums)
        _multiply(pairs.values, pairs.weights, count)
        _add_by_marks(pairs.values, rows, columns, tile, p, by_sills[structure])
    if _keep_links(rows[-1], columns[-1], tile, pairs.weights):
        _add_by_marks(pairs.weights, rows, columns, tile, p, by_sills[-1])


@in_place
def _add_unmarked(slopes: Slopes, pairs: Pairs, count: int, sums: np.ndarray) -> None:
    for structure in range(len(slopes.kernel.maps)):
        _copy(pairs.weights, pairs.loaded, count)
        _add_structure(slopes, structure, pairs, count, sums)


@jit
def contract(
    slopes: Slopes, rows: np.ndarray, columns: np.ndarray, weights: np.ndarray, sums: np.ndarray
) -> None:
    """Add each derivative between the packed points of `rows` and `columns`, times `weights`, to `sums`."""
    clock, pairs = slopes.kernel.clock, _room()
    for left in range(0, columns.shape[1], _PAIRS):
        width = min(_PAIRS, columns.shape[1] - left)
        height = _PAIRS // width
        for top in range(0, rows.shape[1], height):
            tile = PairTile(top, left, min(height, rows.shape[1] - top), width)
            for axis in range(3):
                _lay_out_lags(rows[axis], columns[axis], tile, pairs.lags[axis])
            if clock >= 0:
                _lay_out_lags(rows[clock], columns[clock], tile, pairs.lags[3])
            _lay_out_weights(weights, tile, pairs.weights)
            if slopes.kernel.sills.size:
                _add_marked(slopes, rows, columns, tile, pairs, sums)
            else:
                _add_unmarked(slopes, pairs, tile.height * width, sums)
