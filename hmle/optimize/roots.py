"""Many roots at once."""

from collections.abc import Callable

import numpy as np

Function = Callable[[np.ndarray, np.ndarray], np.ndarray]
_STEPS = 200  # enough to widen or halve a bracket across all of double precision that matters
_CLOSE_ENOUGH = 1e-9


def rising_root(function: Function, low: np.ndarray, high: np.ndarray, step: float) -> np.ndarray:
    """Where each rising function reaches 0, at a multiple of `step` unless that is 0.

    ``function(x, rows)`` evaluates some of them. `low` and `high` are first guesses on either side.
    """
    ends, values = _bracket(function, np.array([low, high]))
    return _bisect(function, ends, step) if step else _illinois(function, ends, values)


def _bracket(function: Function, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values = np.array([function(end, np.arange(len(end))) for end in ends])
    for side, sign in enumerate((-1, 1)):
        for _ in range(_STEPS):
            short = np.flatnonzero((values[side] >= 0) != side)
            if not short.size:
                break
            ends[side, short] += 3 * sign * (ends[1] - ends[0])[short]
            values[side, short] = function(ends[side, short], short)
    return ends, values


def _bisect(function: Function, ends: np.ndarray, step: float) -> np.ndarray:
    for _ in range(_STEPS):
        rows = np.flatnonzero(ends[1] - ends[0] > step)
        if not rows.size:
            break
        middle = ends[:, rows].sum(axis=0) // (2 * step) * step
        sides = (function(middle, rows) >= 0).astype(int)
        ends[sides, rows] = middle
    return ends[1]


def _illinois(function: Function, ends: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Secants, with an end's value halved when it stays twice."""
    found = ends[1].copy()
    rows = np.arange(len(found))
    last_sides = np.full(len(found), -1)
    for _ in range(_STEPS):
        rows = rows[ends[1, rows] > ends[0, rows]]
        if not rows.size:
            break
        low, high = ends[:, rows]
        below, above = values[:, rows]
        found[rows] = low - below * (high - low) / (above - below)
        value = function(found[rows], rows)
        sides = (value >= 0).astype(int)
        values[1 - sides, rows] /= 1 + (sides == last_sides[rows])
        ends[sides, rows] = found[rows]
        values[sides, rows] = value
        last_sides[rows] = sides
        rows = rows[np.abs(value) > _CLOSE_ENOUGH]
    return found
