"""The linear model of coregionalisation."""

from collections.abc import Sequence
from dataclasses import asdict
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmle.covariance.base import Covariance, Nested
from hmle.covariance.families.matern import Matern
from hmle.covariance.structure import Structure
from hmle.errors import InputError
from hmle.validation import as_finite

_ROUNDING = 1e-9  # in a correlation


class Coregional(Covariance):
    """One term of a model of several variables: cov(Z_a(x), Z_b(x′)) = sills[a, b] · ρ(x − x′).

    Terms add with ``+``, which gives the linear model of coregionalisation (Goulard and Voltz, 1992). The
    parameters of ρ, such as ``length_scale`` and ``nu``, are attributes of the term too.

    Parameters
    ----------
    sills : array of shape (p, p)
        Symmetric and positive semi-definite.
    structure : Structure, optional
        The correlation ρ, of any family; its variance must be 1 and its nugget 0. By default a `Matern`.
    nugget : float, or array of shape (p,) or (p, p)
        The covariance of the noise among the variables of one row of the data. A number or a vector is
        its diagonal.

    Attributes
    ----------
    variance : array of shape (p,)
        The diagonal of `sills`.

    Examples
    --------
    >>> cov = Coregional([[1.0, 0.5], [0.5, 4.0]], Matern(length_scale=2.0, nu=0.5))
    >>> cov(2.0).round(3)  # sills/e
    array([[0.368, 0.184],
           [0.184, 1.472]])
    """

    structure: Structure

    def __init__(self, sills: ArrayLike, structure: Structure | None = None, nugget: ArrayLike = 0.0) -> None:
        structure = Matern() if structure is None else structure
        if not isinstance(structure, Structure):
            raise InputError(
                f"a Coregional takes one structure, such as a Matern, not {structure!r}. For several, add "
                "terms that each have their own sills"
            )
        if structure.variance != 1 or structure.nugget != 0:
            raise InputError(
                "in a Coregional, sills and nugget= hold the variances: leave them out of the structure"
            )
        matrix = as_matrix(sills, "sills")
        vars(self).update(sills=matrix, structure=structure, nugget=as_matrix(nugget, "nugget", len(matrix)))
        vars(self).update(variance=matrix.diagonal(), n_variables=len(matrix))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a covariance cannot be changed; replace({name}=...) gives a new one")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "structure":
            raise AttributeError(name)
        return getattr(self.structure, name)

    def __repr__(self) -> str:
        noise = f", nugget={self.nugget.tolist()}" * bool(self.nugget.any())
        return f"Coregional({self.sills.tolist()}, {self.structure!r}{noise})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Coregional) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    @property
    def components(self) -> tuple[Any, ...]:
        return (self,)

    def replace(self, **changes: Any) -> "Coregional":
        """A copy with some parameters changed.

        Parameters
        ----------
        **changes
            `sills`, `nugget`, `structure`, or parameters of the structure.

        Returns
        -------
        Coregional

        Examples
        --------
        >>> Coregional(np.eye(2), hmle.Matern()).replace(nu=0.5).structure.nu
        0.5
        """
        own = {key: changes.pop(key, getattr(self, key)) for key in ("sills", "structure", "nugget")}
        return Coregional(own["sills"], own["structure"].replace(**changes), own["nugget"])


def as_matrix(values: ArrayLike, name: str, p: int = 0) -> np.ndarray:
    """A covariance matrix. If its size p is known, a number or a vector is its diagonal."""
    matrix = np.array(as_finite(values, name))
    matrix = matrix * np.eye(p) if p and matrix.shape in ((), (p,)) else matrix
    if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1] == (p or len(matrix)):
        size = f"{p} × {p}" if p else "square"
        raise InputError(
            f"{name} must be a {size} matrix, with a row for each variable, not of shape {matrix.shape}"
        )
    unit = correlations(matrix)
    if np.abs(unit - unit.T).max() > _ROUNDING:
        raise InputError(f"{name} must be symmetric")
    if matrix[matrix.diagonal() <= 0].any() or np.linalg.eigvalsh(unit)[0] < -_ROUNDING:
        raise InputError(
            f"{name} is not positive semi-definite: it gives a variable, or a combination of them, a "
            f"negative variance. It is {matrix.tolist()}"
        )
    matrix = (matrix + matrix.T) / 2
    matrix.flags.writeable = False
    return matrix


def correlations(matrix: np.ndarray) -> np.ndarray:
    """A covariance matrix with its diagonal scaled to 1; the row of a variance of 0 is left as it is."""
    scales = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    return matrix / np.outer(scales, scales)


def matrix_root(matrix: np.ndarray) -> np.ndarray:
    """A with A·Aᵀ = matrix and as few columns as its rank, accurate for variables of any units."""
    values, vectors = np.linalg.eigh(correlations(matrix))
    kept = values > 1e-15
    return np.sqrt(matrix.diagonal())[:, None] * vectors[:, kept] * np.sqrt(values[kept])


def entry_names(variables: Sequence[str]) -> dict[str, tuple[int, int]]:
    """What follows a matrix's name for each entry of its upper triangle, as in [lead,zinc]."""
    pairs = combinations_with_replacement(range(len(variables)), 2)
    return {f"[{variables[a]},{variables[b]}]": (a, b) for a, b in pairs}


def term_values(term: Any) -> dict[str, Any]:
    """A structure's or a `Coregional`'s parameters, as plain values."""
    values = {key: value for key, value in asdict(term.structure).items() if value is not None}
    if term.n_variables:
        del values["variance"]
        values |= {"sills": term.sills.tolist(), "nugget": term.nugget.tolist()}
    return values


def stationary(cov: Covariance) -> Covariance:
    """The structures alone, each with the largest share that it has of any variable's variance."""
    if not cov.n_variables:
        return cov
    total = np.maximum(cov.variance, 1e-300)
    return Nested(
        tuple(p.structure.replace(variance=max((p.variance / total).max(), 1e-30)) for p in cov.components)
    )
