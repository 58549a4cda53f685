"""The pass over pairs of points that sums a covariance's derivatives against weights.

The pairs of several rows are laid end to end, as a *tile*: a loop over one short row is mostly overhead.
Indices are unsigned where they have an offset, or the check for a negative one stops vectorisation.
"""

from typing import NamedTuple

import numpy as np

from hmle.covariance.kernel import load_row
from hmle.covariance.lookup import LANES, aligned_empty, look_up
from hmle.covariance.slopes import Slopes
from hmle.runtime.jit import in_place, jit

_PAIRS = 512  # in a tile; the arrays that one loop reads still fit the first-level cache
_TINY = 1e-200  # keeps a lag of 0 from dividing
_SUMMING = {"contract", "reassoc", "nsz", "arcp"}

Arrays = tuple[np.ndarray, ...]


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
    by_shape: np.ndarray
    # A structure that time warps is A·M(B·s), for the squared scaled lag s in space.
    damping: np.ndarray  # A
    stretching: np.ndarray  # B
    damping_slopes: np.ndarray  # the derivatives of those by one parameter
    stretching_slopes: np.ndarray


@jit
def _room() -> Pairs:
    rows = aligned_empty(18 * (_PAIRS + LANES)).reshape(18, -1)
    in_space = rows[:4], rows[4], rows[5:8], rows[8], rows[9], rows[10], rows[11], rows[12], rows[13]
    return Pairs(*in_space, rows[14], rows[15], rows[16], rows[17])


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
def _look_up(tables: Arrays, arguments: np.ndarray, values: Arrays, count: int) -> None:
    for j in range(0, count, LANES):
        look_up(tables, arguments, values, j)  # type: ignore[call-arg]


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


@in_place
def _load(
    sill: np.ndarray, rows: np.ndarray, columns: np.ndarray, tile: PairTile, factors: np.ndarray
) -> None:
    """mᵢᵀ·sill·mⱼ for each pair."""
    for i in range(tile.height):
        own = factors[i * tile.width : (i + 1) * tile.width]
        load_row(sill, rows, tile.top + i, columns, tile.left, own)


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


@in_place(fastmath=_SUMMING)
def _add_by_warps(slopes: Slopes, structure: int, pairs: Pairs, count: int, sums: np.ndarray) -> None:
    """Add the derivatives that act through time, which are ∂A·M − ½·A·(∂M/∂ln ℓ)·∂B/B."""
    by_stretching, first = pairs.by_shape, _first_warp(slopes, structure)
    for j in range(count):
        by_stretching[j] = -0.5 * pairs.damping[j] * pairs.by_length[j] / (pairs.stretching[j] + _TINY)
    for k in range(len(sums) - 1):
        if not slopes.acts_in_time[first + k]:
            continue
        tables = slopes.warps[2 * (first + k)], slopes.warps[2 * (first + k) + 1]
        _look_up(tables, pairs.times, (pairs.damping_slopes, pairs.stretching_slopes), count)
        total = 0.0
        for j in range(count):
            damped = pairs.damping_slopes[j] * pairs.values[j]
            total += pairs.loaded[j] * (damped + pairs.stretching_slopes[j] * by_stretching[j])
        sums[k + 1 if k else 0, 0 if k else 6] += total


@in_place
def _first_warp(slopes: Slopes, structure: int) -> int:
    """Among the pairs of `warps`. A structure that warps has one for each of its tables but one."""
    first = 0
    for k in range(structure):
        if slopes.kernel.warps[k]:
            first += slopes.starts[k + 1] - slopes.starts[k] - 1
    return first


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
        warps = kernel.tables[warp], kernel.tables[warp + 1]
        _look_up(warps, pairs.times, (pairs.damping, pairs.stretching), count)
        _multiply(pairs.squares, pairs.stretching, count)
    elif rate:
        for j in range(count):
            pairs.squares[j] += pairs.times[j]
    _look_up((tables[0], tables[1]), pairs.squares, (pairs.by_length, pairs.values), count)
    if warp:
        _add_by_warps(slopes, structure, pairs, count, sums)
        _multiply(pairs.loaded, pairs.damping, count)
        _multiply(pairs.by_length, pairs.stretching, count)  # as the squares were, and the scaled lag was not
    elif rate:
        sums[0, 6] += _by_time(pairs, count)
    _add_by_direction(pairs, count, sums[0])
    sums[1, 0] += _dot(pairs.loaded, pairs.values, count)
    for k in range(2, len(tables)):
        if slopes.acts_in_space[own.start + k]:
            _look_up((tables[k],), pairs.squares, (pairs.by_shape,), count)
            sums[k, 0] += _dot(pairs.loaded, pairs.by_shape, count)
    if warp:
        _multiply(pairs.values, pairs.damping, count)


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
