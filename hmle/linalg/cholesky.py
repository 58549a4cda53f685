"""Dense Cholesky factors in tiles, so that the result does not depend on the number of threads."""

from collections.abc import Callable

import numpy as np

from hmle.linalg.blas import gemm, potrf, syrk, trmm, trsm, trtri
from hmle.runtime.jit import jit
from hmle.runtime.threads import parallel_map, run_graph, serial_blas, spans

_TILE = 384
_COLUMNS = 128


class NotPositiveDefinite(Exception):
    """A pivot was not positive. The solvers catch this and try again."""


@jit
def _factor_tile(a: np.ndarray, top: int, bottom: int, left: int, right: int) -> bool:
    tile = a[top:bottom, left:right]
    if top == left:
        syrk(-1.0, a[top:bottom, :left], False, 1.0, tile)
        return potrf(tile)
    gemm(-1.0, a[top:bottom, :left], False, a[left:right, :left], True, 1.0, tile)
    trsm(a[left:right, left:right], True, tile, True)
    return True


def cholesky(a: np.ndarray, assemble: Callable[[slice, slice], None] | None = None) -> None:
    """Overwrite the lower triangle of a with its Cholesky factor.

    ``assemble(rows, columns)``, if given, fills each tile just before it is first needed.
    """
    tiles = spans(len(a), _TILE)
    number = {
        pair: task
        for task, pair in enumerate((i, j) for j in range(len(tiles)) for i in range(j, len(tiles)))
    }
    pairs = list(number)

    def run(task: int) -> None:
        rows, columns = (tiles[index] for index in pairs[task])
        if assemble:
            assemble(rows, columns)
        if not _factor_tile(a, rows.start, rows.stop, columns.start, columns.stop):
            raise NotPositiveDefinite

    run_graph(
        run,
        [
            [number[pair] for pair in ((i, j - 1), (j, j)) if pair in number and pair != (i, j)]
            for i, j in pairs
        ],
    )


def cholesky_here(a: np.ndarray) -> None:
    """The same on this thread alone, for a small matrix."""
    if not _factor_tile(a, 0, len(a), 0, len(a)):
        raise NotPositiveDefinite


@jit
def _triangular(
    lower: np.ndarray, inverse: bool, transpose: bool, b: np.ndarray, start: int, stop: int
) -> None:
    if inverse:
        trsm(lower, transpose, b[:, start:stop], False)
    else:
        trmm(lower, transpose, b[:, start:stop], False)


def apply_triangle(lower: np.ndarray, b: np.ndarray, *, inverse: bool, transpose: bool = False) -> None:
    """Overwrite the contiguous matrix b with L b, L⁻¹ b, Lᵀ b or L⁻ᵀ b."""
    parallel_map(
        lambda part: _triangular(lower, inverse, transpose, b, part.start, part.stop),
        spans(b.shape[1], _COLUMNS),
    )


def solve_triangle(lower: np.ndarray, b: np.ndarray) -> None:
    """Overwrite b with L⁻¹ b, on this thread alone."""
    _triangular(lower, True, False, b, 0, b.shape[1])


def solve_factored(lower: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(L Lᵀ)⁻¹ b, for a matrix b."""
    solved = b.copy()
    apply_triangle(lower, solved, inverse=True)
    apply_triangle(lower, solved, inverse=True, transpose=True)
    return solved


def inverse_diagonal(lower: np.ndarray) -> np.ndarray:
    """That of (L Lᵀ)⁻¹, from a few columns of L⁻¹ at a time, as a second matrix might not fit."""

    def squares(part: slice) -> np.ndarray:
        columns = np.eye(len(lower) - part.start, part.stop - part.start)
        apply_triangle(lower[part.start :, part.start :], columns, inverse=True)
        return np.einsum("ij,ij->j", columns, columns)

    return np.concatenate(parallel_map(squares, spans(len(lower), _COLUMNS)))


@jit
def _invert(lower: np.ndarray) -> None:
    trtri(lower)


def inverse_triangle(lower: np.ndarray) -> np.ndarray:
    """L⁻¹ as a new matrix."""
    inverse = np.tril(lower)
    with serial_blas():
        _invert(inverse)
    return inverse


def symmetric_inverse(lower: np.ndarray) -> np.ndarray:
    """(L Lᵀ)⁻¹ as a new matrix."""
    root = inverse_triangle(lower)

    def strip(rows: slice) -> np.ndarray:
        return root[rows.start :, rows].T @ root[rows.start :, : rows.stop]

    return symmetric_from_strips(np.empty(lower.shape), strip, _TILE)


def symmetric_from_strips(out: np.ndarray, strip: Callable[[slice], np.ndarray], height: int) -> np.ndarray:
    """Fill a symmetric matrix. `strip` gives some of its rows, up to the end of their diagonal block."""

    def fill(rows: slice) -> None:
        out[rows, : rows.stop] = strip(rows)
        out[: rows.start, rows] = out[rows, : rows.start].T

    parallel_map(fill, spans(len(out), height)[::-1])
    return out
