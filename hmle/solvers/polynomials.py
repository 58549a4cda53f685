"""Polynomials through values at some of a tile's sites."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from hmle.runtime.jit import jit

_THIN = 0.03  # of a tile's length: across less than this, as through the globe's bulge, nothing is fitted
_MOST_TERMS, _MOST_DEGREE = 78, 11  # in a plane, these are the same limit
_USUAL_ERROR, _WORST_ERROR = 3.5e-4, 1.2e-3  # in a log variance: the root mean square, and at any node
_CROWDING = 0.98  # 1 would give Chebyshev's spacing; this halves the worst error of an even one
_MOST_LEVERAGE = 1.0  # beyond this the fit is less sure than a node's own value
_RIDGE = (
    1e-13  # of the largest sum of squares; a term that the nodes do not tell apart then has a huge leverage
)


@jit
def spread_out(places: np.ndarray, count: int) -> np.ndarray:
    """Some rows, each the farthest from those before it. The first lies on the rim."""
    chosen, gaps = np.empty(count, np.int64), np.full(len(places), np.inf)
    last = len(places) // 2
    for k in range(-1, count):
        farthest = 0
        for i in range(len(places)):
            distance = 0.0
            for axis in range(places.shape[1]):
                distance += (places[i, axis] - places[last, axis]) ** 2
            gaps[i] = distance if k == 0 else min(gaps[i], distance)
            if gaps[i] > gaps[farthest]:
                farthest = i
        if k >= 0:
            chosen[k] = last
        last = farthest
    return chosen


def chebyshev_like(places: np.ndarray, count: int) -> np.ndarray:
    """As `spread_out`, but denser towards the rim, where a polynomial would otherwise swing."""
    low, high = places.min(axis=0), places.max(axis=0)
    half_widths = (high - low) / 2
    shares = (places - low - half_widths) / np.maximum(half_widths, 1e-300)
    return spread_out(half_widths * np.arcsin(_CROWDING * np.clip(shares, -1, 1)), count)


def own_axes(places: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The map to coordinates of about −1 to 1, along the directions in which some places spread."""
    centre = places.mean(axis=0)
    _, sizes, axes = np.linalg.svd(places - centre, full_matrices=False)
    kept = axes[sizes > _THIN * sizes[0]].T
    kept = kept / np.abs((places - centre) @ kept).max(axis=0)
    return lambda others: (others - centre) @ kept


def monomials(places: np.ndarray, degree: int) -> np.ndarray:
    """A row for each, the lowest degrees first."""
    axes = np.ascontiguousarray(places.T)
    found: dict[tuple[int, ...], np.ndarray] = {(): np.ones(len(places))}
    for power in range(1, degree + 1):
        for term in combinations_with_replacement(range(len(axes)), power):
            found[term] = found[term[:-1]] * axes[term[-1]]
    return np.array(list(found.values()))


def term_counts(d: int, most_degree: int, most_terms: int) -> list[int]:
    """For each degree from 0 on, within both limits."""
    counts = (comb(degree + d, degree) for degree in range(most_degree + 1))
    return [count for count in counts if count <= most_terms]


def interpolate_logs(places: np.ndarray, nodes: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """At all the places, from the logs at some of them; NaN wherever that is not sure."""
    degree = len(term_counts(places.shape[1], _MOST_DEGREE, min(_MOST_TERMS, len(nodes) // 2))) - 1
    terms = monomials(places, degree).T
    sizes, axes = np.linalg.eigh(terms[nodes].T @ terms[nodes])
    orthonormal = terms @ (axes / np.sqrt(np.maximum(sizes, _RIDGE * sizes[-1])))
    found = orthonormal @ (logs @ orthonormal[nodes])
    errors = logs - found[nodes]
    usual = np.sqrt(errors @ errors / (len(nodes) - len(sizes)))
    if usual < _USUAL_ERROR and np.abs(errors).max() < _WORST_ERROR:
        found[np.einsum("ij,ij->i", orthonormal, orthonormal) > _MOST_LEVERAGE] = np.nan
    else:
        found[:] = np.nan
    found[nodes] = logs
    return found
