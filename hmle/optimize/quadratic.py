"""Steps on a quadratic model inside a box."""

import numpy as np
from scipy.optimize import lsq_linear

from hmle.errors import NumericalError
from hmle.linalg.cholesky import NotPositiveDefinite, cholesky, solve_factored


def model_change(gradient: np.ndarray, hessian: np.ndarray, step: np.ndarray) -> float:
    """How much the model rises along a step."""
    return float(gradient @ step + step @ hessian @ step / 2)


def with_diagonal(matrix: np.ndarray, added: np.ndarray) -> np.ndarray:
    """matrix + diag(added), in one pass."""
    total = matrix.copy()
    np.fill_diagonal(total, matrix.diagonal() + added)
    return total


def newton_step(gradient: np.ndarray, hessian: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The step between `low` and `high` that minimises a convex model."""
    free = np.isinf(low) & np.isinf(high)
    if not free.any():
        return _boxed_step(gradient, hessian, low, high)
    # There may be thousands of those, so they are eliminated and follow the rest.
    follow, alone = following(hessian, free, gradient)
    step = np.zeros(len(gradient))
    if not free.all():
        reduced = follow.T @ gradient, follow.T @ hessian @ follow
        step = follow @ _boxed_step(*reduced, low[~free], high[~free])
    return step + alone


def following(hessian: np.ndarray, free: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A direction for each coordinate that is not `free`, along which those stay at their best.

    Also the step that takes them to their best while the others stand still.
    """
    directions, step = np.zeros((len(free), np.count_nonzero(~free))), np.zeros(len(free))
    directions[~free] = np.eye(directions.shape[1])
    if free.any():
        right = np.column_stack([hessian[np.ix_(free, ~free)], gradient[free]])
        lower = hessian[free].compress(free, axis=1)
        try:
            cholesky(lower)
        except NotPositiveDefinite:
            raise NumericalError("the fit's curvature is singular, as is the covariance there") from None
        solved = -solve_factored(lower, right)
        directions[free], step[free] = solved[:, :-1], solved[:, -1]
    return directions, step


def marginal(hessian: np.ndarray, count: int) -> np.ndarray:
    """By the first `count` coordinates, with the others free to follow."""
    own, others = slice(0, count), slice(count, None)
    through = np.linalg.solve(hessian[others, others], hessian[others, own])
    return hessian[own, own] - hessian[own, others] @ through


def _boxed_step(gradient: np.ndarray, hessian: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    unit = 1 / np.sqrt(hessian.diagonal())
    curvatures, axes = np.linalg.eigh(hessian * np.outer(unit, unit))
    roots = np.sqrt(np.maximum(curvatures, 1e-14))
    target = -(axes.T @ (gradient * unit)) / roots
    step = unit * (axes @ (target / roots))
    if ((low <= step) & (step <= high)).all():
        return step
    solution = lsq_linear((axes * roots).T, target, (low / unit, high / unit), method="bvls", tol=1e-13)
    return np.choose(solution.active_mask.astype(int) + 1, [low, np.clip(unit * solution.x, low, high), high])


def whitening(metric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A matrix W with WᵀW = metric, and its inverse, whose columns are the principal axes."""
    curvatures, axes = np.linalg.eigh(metric)
    roots = np.sqrt(np.maximum(curvatures, 1e-15 * curvatures.max()))
    return (axes * roots).T, axes / roots
