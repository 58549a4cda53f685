"""The derivatives of the likelihood that W gives, a block at a time.

A block adds the likelihood of its members less that of its set. So it adds ½ Σ Ω∘∂C to the gradient, with
Ω = u·(u + z)ᵀ + z·uᵀ − XXᵀ. X holds its coefficients, u = XXᵀr, and z solves the set's own system for r.
"""

from typing import NamedTuple

import numpy as np

from hmle.covariance.contraction import contract
from hmle.covariance.kernel import Kernel, fill
from hmle.covariance.slopes import Slopes
from hmle.linalg.blas import gemm
from hmle.linalg.rows import take_rows
from hmle.linalg.sparse.blocks import STRIP, factor_members, take_points, workspace
from hmle.linalg.sparse.pattern import Patch, Runs
from hmle.linalg.strips import solve_upper
from hmle.runtime.jit import jit


class Omega(NamedTuple):
    """Each block's is left·rightᵀ − coefficients·coefficientsᵀ. All have a row for each member."""

    left: np.ndarray
    right: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def of(
        cls, patch: Patch, runs: Runs, coefficients: np.ndarray, residuals: np.ndarray, signs: np.ndarray
    ) -> "Omega":
        """For several columns of residuals, whose forms count with these signs."""
        u, z = np.zeros((2, len(coefficients), len(signs)))
        _solve_blocks(patch, runs, coefficients, residuals, u, z)
        return cls(np.hstack([u * signs, z * signs]), np.hstack([u + z, u]), coefficients)

    def diagonal(self) -> np.ndarray:
        """For each member."""
        forms = np.einsum("ij,ij->i", self.left, self.right)
        return forms - np.einsum("ij,ij->i", self.coefficients, self.coefficients)


@jit
def _solve_blocks(
    patch: Patch, runs: Runs, coefficients: np.ndarray, residuals: np.ndarray, u: np.ndarray, z: np.ndarray
) -> None:
    count = residuals.shape[1]
    space, white = workspace(runs, count), np.empty((coefficients.shape[1], count))
    for block in range(len(runs.start)):
        start, first_own, stop = runs.start[block], runs.first_own[block], runs.stop[block]
        gemm(
            1.0,
            coefficients[start:stop],
            True,
            take_rows(residuals, runs.members[start:stop]),
            False,
            0.0,
            white,
        )
        gemm(1.0, coefficients[start:stop], False, white, False, 0.0, u[start:stop])
        upper = factor_members(patch, runs.members[start:first_own], residuals, space)
        for i in range(len(upper)):
            for j in range(count):
                z[start + i, j] = upper[i, len(upper) + j]
        solve_upper(upper, z[start:first_own])


@jit
def _strip(omega: Omega, top: int, bottom: int, stop: int) -> np.ndarray:
    """Some rows of a block's Ω, from their diagonal on. With its mirror image, it counts each entry once."""
    weights = np.empty((bottom - top, stop - top))
    gemm(-1.0, omega.coefficients[top:bottom], False, omega.coefficients[top:stop], True, 0.0, weights)
    gemm(1.0, omega.left[top:bottom], False, omega.right[top:stop], True, 1.0, weights)
    for i in range(len(weights)):
        for j in range(len(weights)):
            weights[i, j] /= 2
    return weights


@jit
def contract_blocks(slopes: Slopes, points: np.ndarray, runs: Runs, omega: Omega, sums: np.ndarray) -> None:
    """Add half the sums of `contract`, with Ω as the weights."""
    for block in range(len(runs.start)):
        stop = runs.stop[block]
        for top in range(runs.start[block], stop, STRIP):
            bottom = min(top + STRIP, stop)
            weights = _strip(omega, top, bottom, stop)
            rows, others = (
                take_points(points, runs.members[top:bottom]),
                take_points(points, runs.members[top:stop]),
            )
            contract(slopes, rows, others, weights, sums)


@jit(fastmath={"contract", "reassoc"})
def _add_both_ways(weights: np.ndarray, values: np.ndarray, sums: np.ndarray) -> None:
    """Add the products of a strip by row and, for its mirror image, by column."""
    for i in range(len(weights)):
        total = 0.0
        for j in range(len(sums)):
            product = weights[i, j] * values[i, j]
            total += product
            sums[j] += product
        sums[i] += total


@jit
def add_row_sums(kernel: Kernel, points: np.ndarray, runs: Runs, omega: Omega, sums: np.ndarray) -> None:
    """Add each member's row of Ω∘K, summed."""
    for block in range(len(runs.start)):
        stop = runs.stop[block]
        for top in range(runs.start[block], stop, STRIP):
            bottom = min(top + STRIP, stop)
            weights = _strip(omega, top, bottom, stop)
            values = np.empty(weights.shape)
            rows, others = (
                take_points(points, runs.members[top:bottom]),
                take_points(points, runs.members[top:stop]),
            )
            fill(kernel, rows, others, values)
            _add_both_ways(weights, values, sums[top:stop])
