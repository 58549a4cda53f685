"""Any correlation as the piecewise polynomials in s = (h/ℓ)² that `look_up` reads."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from hmle.covariance.lookup import FIRST_OCTAVE, NEGLIGIBLE, SEGMENTS, TERMS, aligned_empty
from hmle.errors import InputError

Correlation = Callable[[np.ndarray], np.ndarray]

_TOLERANCE = 1e-12
_HALF_WIDTH = 0.5 / SEGMENTS
_MIDDLES = 1 + _HALF_WIDTH * np.arange(1, 2 * SEGMENTS, 2)
# A segment's nodes, then the places where its polynomial is checked.
_PLACES = np.append(chebyshev.chebpts1(TERMS), [-0.9999, 0, 0.9999])


def _interpolate(correlation: Correlation, stretch: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each segment's polynomial, error and last value. They reach 2⁶⁴ lengths, for heavy tails."""
    mantissas = stretch * (_MIDDLES[:, None] + _HALF_WIDTH * _PLACES)
    r = np.sqrt(np.multiply.outer(np.exp2(np.arange(FIRST_OCTAVE, -FIRST_OCTAVE)), mantissas)).ravel()
    powers = polynomial.polyvander(_PLACES, TERMS - 1)
    with np.errstate(all="ignore"):
        values = np.asarray(correlation(r), float).reshape(-1, len(_PLACES))
        changes = values - values[:, [-2]]
        # einsum, unlike BLAS, rounds alike on any number of threads.
        body = np.einsum("sn,tn->st", changes[:, :TERMS], np.linalg.inv(powers[:TERMS]))
        errors = np.abs(np.einsum("st,nt->sn", body, powers) - changes).max(axis=1)
    body[:, 0] += values[:, -2]
    return body / _HALF_WIDTH ** np.arange(TERMS), errors, values[:, -1]


def tabulate(correlation: Correlation, name: str) -> np.ndarray:
    """One row of coefficients per segment, between a row for s = 0 and one for s = ∞."""
    body, errors, ends = _interpolate(correlation, 1.0)
    for wrong, fault in (
        (~np.isfinite(errors), "is not finite"),
        (np.abs(ends) > 1 + _TOLERANCE, "exceeds 1"),
        (1 - ends[:1] > 1e3 * (ends[0] - ends[SEGMENTS]) + _TOLERANCE, "does not tend to 1"),
        (
            errors > _TOLERANCE,
            "cannot be tabulated: it has a kink other than at r = 1, or oscillates too far",
        ),
    ):
        if wrong.any():
            r = 2 ** ((FIRST_OCTAVE + wrong.argmax() / SEGMENTS) / 2)
            raise InputError(f"near r = {r:.2g}, the correlation of {name} {fault}")
    body[np.abs(body[:, 0]) < NEGLIGIBLE] = 0
    return np.vstack([np.eye(1, TERMS), body[: np.flatnonzero(body[:, 0])[-1] + 1], np.zeros(TERMS)])


def has_kink(correlation: Correlation) -> bool:
    """Whether it reaches zero other than by underflow, or fails on segments that straddle the usual ones."""
    _, errors, ends = _interpolate(correlation, 1.02)
    return bool(errors.max() > 10 * _TOLERANCE or (np.abs(ends[ends != 0][-1]) > 1e-100 and ends[-1] == 0))


def length_slope(table: np.ndarray) -> np.ndarray:
    """The table of the derivative by ln ℓ, which is −2s·d/ds."""
    slope = table * np.arange(TERMS)
    slope[1:, :-1] += np.resize(_MIDDLES, len(table) - 1)[:, None] * slope[1:, 1:]
    return -2 * slope


def stack(tables: list[np.ndarray]) -> np.ndarray:
    """Tables padded to one length, with each polynomial in one cache line: that is a sixth faster."""
    size = len(tables) * max(map(len, tables)) * TERMS
    stacked = aligned_empty(size).reshape(len(tables), -1, TERMS)
    stacked[:] = 0
    for padded, table in zip(stacked, tables, strict=True):
        padded[: len(table)] = table
    return stacked
