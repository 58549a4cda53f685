"""The pass over pairs of points that sums a covariance's derivatives against weights."""

import numpy as np

from hmle.covariance.kernel import loadings
from hmle.covariance.lookup import LANES, look_up
from hmle.covariance.slopes import Slopes
from hmle.runtime.jit import jit

_STRIP = 256
# Rows of scratch: the scaled lag (0 to 2), its square, values, loaded weights, the squared time lag.
# The rest serve `_warp`.
_SCRATCH = 14


@jit(fastmath={"contract", "reassoc", "nsz", "arcp"})
def _add_row(
    table: np.ndarray, scratch: np.ndarray, weights: np.ndarray, turns: bool, sums: np.ndarray
) -> None:
    """Add the weighted values of a table at the scaled lags in `scratch`; by direction, if it `turns`."""
    us, vs, ws, squares, values = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    times = scratch[6]
    padded = (len(weights) + LANES - 1) // LANES * LANES
    for j in range(padded):
        values[j] = squares[j]
    for j in range(0, padded, LANES):
        look_up(table, values, j)  # type: ignore[call-arg]
    xx = xy = xz = yy = yz = zz = tt = 0.0
    if turns:
        for j in range(len(weights)):
            share = weights[j] * values[j] / (squares[j] + 1e-200)
            u, v, w = share * us[j], share * vs[j], share * ws[j]
            xx, xy, xz = xx + u * us[j], xy + u * vs[j], xz + u * ws[j]
            yy, yz, zz = yy + v * vs[j], yz + v * ws[j], zz + w * ws[j]
            tt += share * times[j]
    else:
        for j in range(len(weights)):
            xx += weights[j] * values[j]
    for k, total in enumerate((xx, xy, xz, yy, yz, zz, tt)):
        sums[k] += total


@jit(fastmath={"contract", "reassoc"})
def _add_by_marks(
    values: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    i: int,
    columns: np.ndarray,
    p: int,
    sums: np.ndarray,
) -> None:
    """Add Σ_j weights[j] · values[j] · mᵢ·mⱼᵀ, which is the derivative by a matrix of sills."""
    first = len(rows) - 1 - p
    for b in range(p):
        total, marks = 0.0, columns[first + b]
        for j in range(len(weights)):
            total += weights[j] * values[j] * marks[j]
        for a in range(p):
            sums[a * p + b] += rows[first + a, i] * total


@jit
def _looked_up(table: np.ndarray, arguments: np.ndarray, width: int, out: np.ndarray) -> np.ndarray:
    for j in range(width):
        out[j] = arguments[j]
    for j in range(0, width, LANES):
        look_up(table, out, j)  # type: ignore[call-arg]
    return out


@jit(fastmath={"contract", "reassoc", "nsz", "arcp"})
def _warp(
    own: np.ndarray,
    tables: np.ndarray,
    warps: np.ndarray,
    scratch: np.ndarray,
    plain: np.ndarray,
    loaded: np.ndarray,
    sums: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Add the derivatives that act through time, stretch the lags, and return both weights damped.

    With the value A·M(B·s), those are ∂A·M − ½·A·(∂M/∂ln ℓ)·∂B/B. `own` starts with the tables of A and B.
    """
    width, squares, times = len(plain), scratch[3], scratch[6]
    damping, stretching = (
        _looked_up(own[0], times, width, scratch[7]),
        _looked_up(own[1], times, width, scratch[8]),
    )
    for j in range(width):
        root = np.sqrt(stretching[j])
        scratch[0, j], scratch[1, j], scratch[2, j] = (
            root * scratch[0, j],
            root * scratch[1, j],
            root * scratch[2, j],
        )
        squares[j] *= stretching[j]
    by_length, value = (
        _looked_up(tables[0], squares, width, scratch[9]),
        _looked_up(tables[1], squares, width, scratch[10]),
    )
    for k in range(len(warps) // 2):
        first, second = (
            _looked_up(warps[2 * k], times, width, scratch[11]),
            _looked_up(warps[2 * k + 1], times, width, scratch[12]),
        )
        total = 0.0
        for j in range(width):
            total += loaded[j] * (
                first[j] * value[j] - 0.5 * damping[j] * by_length[j] * second[j] / (stretching[j] + 1e-200)
            )
        sums[k + 1 if k else 0, 0 if k else 6] += total
    for j in range(width):
        scratch[12, j], scratch[13, j], times[j] = plain[j] * damping[j], loaded[j] * damping[j], 0.0
    return scratch[12][:width], scratch[13][:width]


@jit(fastmath={"contract"})
def contract(
    slopes: Slopes, rows: np.ndarray, columns: np.ndarray, weights: np.ndarray, sums: np.ndarray
) -> None:
    """Add each derivative between the packed points of `rows` and `columns`, times `weights`, to `sums`."""
    kernel, places, scratch = slopes.kernel, np.zeros((len(columns), _STRIP)), np.zeros((_SCRATCH, _STRIP))
    xs, ys, zs, p = places[0], places[1], places[2], kernel.sills.shape[1]
    us, vs, ws, squares, values = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    ts, times = places[kernel.clock], scratch[6]
    for start in range(0, columns.shape[1], _STRIP):
        width = min(_STRIP, columns.shape[1] - start)
        for k in range(len(columns)):
            for j in range(width):
                places[k, j] = columns[k, np.uint64(start + j)]
        first_warp = 0
        for structure in range(len(kernel.maps)):
            a, first, last = kernel.maps[structure], slopes.starts[structure], slopes.starts[structure + 1]
            xx, xy, xz, yy, yz, zz = a[0, 0], a[0, 1], a[0, 2], a[1, 1], a[1, 2], a[2, 2]
            rate, warp = (kernel.rates[structure], kernel.warps[structure]) if kernel.clock >= 0 else (0.0, 0)
            warps = slopes.warps[first_warp : first_warp + 2 * (last - first - 1) * (warp > 0)]
            first_warp += len(warps)
            for i in range(rows.shape[1]):
                x, y, z, t = rows[0, i], rows[1, i], rows[2, i], rows[kernel.clock, i]
                for j in range(width):
                    dx, dy, dz = xs[j] - x, ys[j] - y, zs[j] - z
                    u, v, w = xx * dx + xy * dy + xz * dz, yy * dy + yz * dz, zz * dz
                    us[j], vs[j], ws[j], squares[j] = u, v, w, u * u + v * v + w * w
                for j in range(width if rate else 0):
                    times[j] = (rate * (ts[j] - t)) ** 2
                    squares[j] += 0.0 if warp else times[j]
                plain = loaded = weights[i][start : start + width]
                if p:
                    loaded = scratch[5][:width]
                    loadings(kernel.sills[structure], rows, i, places, loaded)
                    for j in range(width):
                        loaded[j] *= plain[j]
                if warp:
                    plain, loaded = _warp(
                        kernel.tables[warp:],
                        slopes.tables[first:],
                        warps,
                        scratch,
                        plain,
                        loaded,
                        sums[first:],
                    )
                for k in range(first, last):
                    _add_row(slopes.tables[k], scratch, loaded, k == first, sums[k])
                    if p and k == first + 1:
                        _add_by_marks(values, plain, rows, i, places, p, sums[len(slopes.tables) + structure])
        for i in range(rows.shape[1] if p else 0):
            for j in range(width):
                values[j] = places[-1, j] == rows[-1, i]
            _add_by_marks(values, weights[i][start : start + width], rows, i, places, p, sums[-1])
