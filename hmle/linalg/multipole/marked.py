"""Products and forms for any covariance: with marks, each term is a stationary one on more columns."""

import numpy as np

from hmle.covariance import Covariance
from hmle.covariance.coregional import matrix_root
from hmle.covariance.marks import row_sums
from hmle.covariance.points import Points
from hmle.linalg.multipole.forms import form_slopes
from hmle.linalg.multipole.product import STORED_BYTES, Product, kernel_product, plan_product


def product(
    targets: Points, sources: Points, cov: Covariance, weights: np.ndarray, share: float
) -> np.ndarray:
    """K(targets, sources) @ weights without any nugget, each entry of K to this share of the variance.

    The weights have a row for each point of the sources.
    """
    return plan(targets, sources, cov, weights.shape[1], share)(weights)


def plan(
    targets: Points, sources: Points, cov: Covariance, columns: int, share: float, room: float = STORED_BYTES
) -> Product:
    """`product` for about this many columns, as `plan_product` makes it."""
    here, there = targets.coordinates, sources.coordinates
    if not cov.n_variables:
        plain = plan_product(here, there, cov, columns, share * cov.variance, room)
        return lambda weights: targets.summed(plain(np.ascontiguousarray(weights, float)))
    roots = [(term.structure, matrix_root(term.sills)) for term in cov.components]
    terms = [
        (root, plan_product(here, there, structure, columns * root.shape[1], share, room / len(roots)))
        for structure, root in roots
        if root.size
    ]

    def multiply(weights: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(here), weights.shape[1]))
        for root, stationary in terms if sums.size else ():
            parts = stationary(_loaded(sources.marks[:, :-1] @ root, weights))
            by_loading = parts.reshape(len(here), root.shape[1], -1)
            sums += np.einsum("ic,ick->ik", targets.marks[:, :-1] @ root, by_loading)
        return targets.summed(sums)

    return multiply


def quadratic_slopes(
    data: Points, cov: Covariance, vectors: np.ndarray, signs: np.ndarray, share: float
) -> np.ndarray:
    """The derivatives of Σ ±vᵀCv over the columns v, by the covariance's `features`."""
    points, marks = data.coordinates, data.marks[:, :-1]
    if not cov.n_variables:
        by_nugget = np.square(vectors).sum(axis=0) @ signs
        return np.concatenate([*form_slopes(points, cov, vectors, signs, share * cov.variance), [by_nugget]])
    found, columns, shape = [], _loaded(marks, vectors), (len(points), cov.n_variables, -1)
    for term in cov.components:
        root = matrix_root(term.sills)
        loadings = marks @ root if root.size else np.zeros((len(points), 1))
        loaded_signs = np.tile(signs, loadings.shape[1])
        found += form_slopes(points, term.structure, _loaded(loadings, vectors), loaded_signs, share)
        sums = kernel_product(points, points, term.structure, columns, atol=share)
        found.append(np.einsum("iak,ibk->ab", signs * columns.reshape(shape), sums.reshape(shape)).ravel())
    rows = row_sums(data.marks, vectors)[0]
    return np.concatenate([*found, np.einsum("iak,ibk->ab", signs * rows, rows).ravel()])


def _loaded(loadings: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return (loadings[:, :, None] * columns[:, None]).reshape(len(columns), -1)
