"""Many roots at once."""

from collections.abc import Callable

import numpy as np

_STEPS = 200


def rising_root(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray, whole: bool
) -> np.ndarray:
    """Where each rising function reaches 0: at a `whole` number by bisection, or else by the Illinois rule.

    ``function(x, rows)`` evaluates some of them. `low` and `high` are first guesses on either side.
    """
    rows, ends = np.arange(len(low)), np.array([low, high])
    values, last = np.array([function(end, rows) for end in ends]), np.full(len(low), -1)
    for side, sign in enumerate((-1, 1)):
        for _ in range(_STEPS):
            if not (short := np.flatnonzero((values[side] >= 0) != side)).size:
                break
            ends[side, short] += 3 * sign * (ends[1] - ends[0])[short]
            values[side, short] = function(ends[side, short], short)
    found = ends[1].copy()
    for _ in range(_STEPS):
        if not (rows := rows[(ends[1] - ends[0])[rows] > whole]).size:
            break
        (a, b), (below, above) = ends[:, rows], values[:, rows]
        middle = (a + b) // 2 if whole else a - below * (b - a) / (above - below)
        sides = ((value := function(middle, rows)) >= 0).astype(int)
        values[1 - sides, rows] /= 1 + (sides == last[rows])
        ends[sides, rows], values[sides, rows], last[rows] = middle, value, sides
        found[rows] = ends[1, rows] if whole else middle
        rows = rows if whole else rows[np.abs(value) > 1e-9]
    return found
