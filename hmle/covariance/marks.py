"""The marks of several variables, and the noise that links those of one row."""

import numpy as np

from hmle.covariance.base import Covariance
from hmle.covariance.points import Points


def variable_marks(variables: np.ndarray, p: int, rows: np.ndarray | float = np.nan) -> np.ndarray:
    """The marks of points that each hold one of p variables, in these rows of a table; none if p is 0."""
    if not p:
        return np.empty((len(variables), 0))
    return np.column_stack([np.eye(p)[variables], np.broadcast_to(rows, len(variables))])


def every_variable(points: Points, p: int) -> Points:
    """Each item once for each of p variables, the variables of an item side by side."""
    if not p:
        return points
    copies = points[np.repeat(np.arange(len(points)), p)]
    marks = variable_marks(np.repeat(np.arange(len(copies)) % p, copies.sizes), p)
    return Points(copies.coordinates, marks, copies.starts, copies.weights)


def variable_numbers(marks: np.ndarray) -> np.ndarray:
    """The same number for points of one variable, whatever their amplitudes."""
    return (marks[:, :-1] != 0).argmax(axis=1) if marks.size else np.zeros(len(marks), int)


def nuggets(cov: Covariance, marks: np.ndarray) -> np.ndarray:
    """The nugget of each observation with itself."""
    if not cov.n_variables:
        return np.full(len(marks), cov.nugget)
    return np.square(marks[:, :-1]) @ cov.nugget.diagonal()


def row_sums(marks: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values of each row by variable, of shape (rows, p, columns), and the row of each point."""
    rows = np.unique(marks[:, -1], return_inverse=True, equal_nan=False)[1]
    sums = np.zeros((rows.max() + 1, marks.shape[1] - 1, columns.shape[1]))
    np.add.at(sums, rows, marks[:, :-1, None] * columns[:, None])
    return sums, rows


def link_product(cov: Covariance, marks: np.ndarray, columns: np.ndarray) -> np.ndarray | float:
    """The product with the nugget between different variables."""
    if not cov.n_variables:
        return 0.0
    sums, rows = row_sums(marks, columns)
    return np.einsum("ia,iak->ik", marks[:, :-1] @ (cov.nugget - np.diag(cov.nugget.diagonal())), sums[rows])
