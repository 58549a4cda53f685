"""Rows of a matrix, for compiled code."""

import numpy as np

from hmle.runtime.jit import jit


@jit
def take_rows(a: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """A copy of ``a[chosen]``."""
    out = np.empty((len(chosen), a.shape[1]))
    for i in range(len(chosen)):
        row = a[chosen[i]]
        for j in range(len(row)):
            out[i, j] = row[j]
    return out
