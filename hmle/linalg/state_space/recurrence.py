"""The shortest linear recurrence that reproduces some sequences (Kung, 1978)."""

from collections.abc import Iterator

import numpy as np

_SHIFTS = 16
_HIGHEST_ORDER = 32
_GROWTH = 10  # A basis that grows more than this holds an unstable mode, which would magnify rounding.


class NoRecurrence(Exception):
    """None of a useful order is accurate enough."""


def recurrence(sequences: np.ndarray, count: int, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """A matrix F, and the basis whose row k is the first row of Fᵏ, for k below `count`.

    The basis spans the first `count` entries of the columns of `sequences`, with a residual of norm `tol` at
    most. Their further entries help to find F.
    """
    left, sizes, _ = np.linalg.svd(sequences, full_matrices=False)
    sequences = (left * sizes)[:, : max(1, np.count_nonzero(sizes > tol / 30))]
    for transition, bound in _candidates(sequences, count):
        with np.errstate(over="ignore", invalid="ignore"):
            basis = _powers(transition, count)
        if np.abs(basis).max() <= bound:
            span = np.linalg.qr(basis)[0]
            if np.linalg.norm(sequences[:count] - span @ (span.T @ sequences[:count])) <= tol:
                return transition, basis
    if count > _HIGHEST_ORDER:
        raise NoRecurrence
    return np.eye(count, k=1), np.eye(count)  # remember everything


def _candidates(sequences: np.ndarray, count: int) -> Iterator[tuple[np.ndarray, float]]:
    """Ever larger F, from the singular vectors of a Hankel matrix, and how large its powers may become."""
    shifts = np.unique(np.geomspace(1, len(sequences) - count + 1, _SHIFTS).round().astype(int) - 1)
    left = np.linalg.svd(np.hstack([sequences[s : s + count] for s in shifts]), full_matrices=False)[0]
    for order in range(1, min(left.shape[1], count - 1, _HIGHEST_ORDER) + 1):
        basis = left[:, :order] @ np.linalg.qr(left[:1, :order].T, mode="complete")[0]
        yield np.linalg.lstsq(basis[:-1], basis[1:], rcond=None)[0], _GROWTH / max(abs(basis[0, 0]), 1e-3)


def _powers(transition: np.ndarray, count: int) -> np.ndarray:
    rows, power = np.eye(1, len(transition)), transition
    while len(rows) < count:
        rows, power = np.vstack([rows, rows @ power]), power @ power
    return rows[:count]
