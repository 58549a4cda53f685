"""The factor G, time after time: a Kalman filter forwards, and its smoother backwards.

With B the patterns at the stations of a time, its values are L·w + B·H·x, for white noise w and the state x.
The next state is F·x + K·w.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hmle.linalg.cholesky import apply_triangle, cholesky, inverse_triangle, symmetric_from_strips
from hmle.linalg.state_space.model import ModeGroup, StateSpace
from hmle.runtime.threads import parallel_map, spans

_ROWS = 256


class TimeStep(NamedTuple):
    """One time's part of the factor."""

    rows: np.ndarray  # of the data
    stations: np.ndarray
    lower: np.ndarray  # L
    gain: np.ndarray  # K


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    out = np.empty((len(a), b.shape[1]), a.dtype)
    parallel_map(lambda rows: np.matmul(a[rows], b, out=out[rows]), spans(len(a), _ROWS))
    return out


def _symmetric_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """aᵀ·b, where that is known to be symmetric."""
    out = np.empty((b.shape[1], b.shape[1]), a.dtype)
    return symmetric_from_strips(out, lambda rows: a[:, rows].T @ b[:, : rows.stop], _ROWS // 2)


def _advance_both_sides(
    model: StateSpace,
    matrix: np.ndarray,
    transpose: bool,
    add: Callable[[ModeGroup, ModeGroup, np.ndarray], None],
) -> None:
    """Overwrite a symmetric P with F·P·Fᵀ or Fᵀ·P·F, and what `add` adds to each block."""

    def update(pair: tuple[ModeGroup, ModeGroup]) -> None:
        a, b = pair
        tile = a.advance(b.advance(matrix[b.states, a.states], transpose).T, transpose)
        add(a, b, tile)
        tile = (tile + tile.T) / 2 if a is b else tile
        matrix[a.states, b.states], matrix[b.states, a.states] = tile, tile.T

    parallel_map(update, [(a, b) for k, a in enumerate(model.groups) for b in model.groups[: k + 1]])


def eliminate(
    model: StateSpace, times: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]], precision: type
) -> Iterator[TimeStep]:
    """The factor, from each time's rows, stations and covariance matrix. The gains have this precision."""
    inputs, known = model.inputs(), np.zeros((model.size, model.size))  # the covariance of the state

    def step(rows: np.ndarray, stations: np.ndarray, lower: np.ndarray) -> TimeStep:
        patterns = model.patterns[stations]
        gain: np.ndarray = np.empty((model.size, len(rows)), precision)
        linked = np.vstack([known[group.first] for group in model.groups]).T
        explained = _product(patterns, linked[model.first])

        def assemble(rows: slice, columns: slice) -> None:
            lower[rows, columns] -= explained[rows] @ patterns[columns].T

        cholesky(lower, assemble)
        apply_triangle(lower, patterns, inverse=True)
        white = patterns.T.astype(precision, copy=False)

        def find_gain(group: ModeGroup) -> None:
            news = inputs[group.states] - group.advance(linked[group.states])
            np.matmul(news.astype(precision, copy=False), white, out=gain[group.states])

        def add(a: ModeGroup, b: ModeGroup, tile: np.ndarray) -> None:
            tile += gain[a.states] @ gain[b.states].T

        parallel_map(find_gain, model.groups)
        _advance_both_sides(model, known, False, add)
        return TimeStep(rows, stations, lower, gain)

    return (step(*time) for time in times)


def forwards(model: StateSpace, steps: Iterable[TimeStep], columns: np.ndarray, inverse: bool) -> None:
    """Overwrite the columns with G or G⁻¹ times them."""
    state = np.zeros((model.size, columns.shape[1]))
    for rows, stations, lower, gain in steps:
        expected, given = (model.patterns @ state[model.first])[stations], columns[rows]
        found = given - expected if inverse else given.copy()
        apply_triangle(lower, found, inverse=inverse)
        columns[rows] = found if inverse else found + expected
        state = model.advance(state) + gain @ (found if inverse else given)


def backwards(model: StateSpace, steps: Sequence[TimeStep], columns: np.ndarray, inverse: bool) -> None:
    """Overwrite the columns with Gᵀ or G⁻ᵀ times them."""
    state = np.zeros((model.size, columns.shape[1]))
    for rows, stations, lower, gain in reversed(steps):
        later, given = gain.T @ state, columns[rows]
        found = given - later if inverse else given.copy()
        apply_triangle(lower, found, inverse=inverse, transpose=True)
        columns[rows] = found if inverse else found + later
        state = model.advance(state, transpose=True)
        state[model.first] += model.patterns[stations].T @ (found if inverse else given)


def smooth(model: StateSpace, steps: Sequence[TimeStep]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The diagonal of C⁻¹, and the derivatives of log|C| by N and by the modes' covariances at one time."""
    count, diagonal = len(model.patterns), np.empty(sum(len(step.rows) for step in steps))
    by_inputs, by_variances = np.zeros((model.size, count)), np.zeros((count, count))
    told = np.zeros((model.size, model.size), steps[0].gain.dtype)  # what later data tell of the state

    def step(rows: np.ndarray, stations: np.ndarray, lower: np.ndarray, gain: np.ndarray) -> None:
        white, root = model.patterns[stations], inverse_triangle(lower)
        apply_triangle(lower, white, inverse=True)
        white, pulled = white.astype(gain.dtype, copy=False), _product(told, gain)
        precision = _symmetric_product(gain, pulled) + np.eye(len(rows), dtype=gain.dtype)
        sizes = np.einsum("ij,ij->j", root, root)
        root = (root / np.sqrt(sizes)).astype(gain.dtype, copy=False)
        diagonal[rows] = sizes * np.einsum("ij,ij->j", root, _product(precision, root), dtype=float)
        own, linked = _symmetric_product(white, _product(precision, white)), _product(pulled, white)
        by_inputs[:] -= 2 * linked
        by_variances[:] += own
        linked = model.advance(linked, transpose=True)

        def add(a: ModeGroup, b: ModeGroup, tile: np.ndarray) -> None:
            corner = own[a.modes, b.modes]
            tile[:, : corner.shape[1]] -= linked[a.states, b.modes]
            tile[: len(corner)] -= linked[b.states, a.modes].T
            tile[: len(corner), : corner.shape[1]] += corner

        _advance_both_sides(model, told, True, add)

    for one in reversed(steps):
        step(*one)
    return diagonal, by_inputs, by_variances
