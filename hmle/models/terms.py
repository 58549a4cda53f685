"""The terms of η, in the form that the solvers take.

Each structure is a term, and the nugget is the last. A term has a sill and a loading. The loadings become the
marks of a kernel, so the compiled code knows nothing of what they mean.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hmle.covariance import Coregional, Covariance, Nested
from hmle.covariance.coregional import correlations
from hmle.models.loadings import Amplitude, ByVariable, Loading, Locations, Ones
from hmle.models.surfaces import Surfaces, varying_terms

Loads = Sequence[np.ndarray]  # each term's loading at some locations


class Terms:
    """The loading of each term. Terms that have the same object share their marks.

    `varying` holds the places of those whose loadings have coefficients to fit.
    """

    def __init__(self, loadings: Sequence[Loading], n_variables: int, varying: Sequence[int] = ()) -> None:
        self.loadings = tuple(loadings)
        self._n_variables = n_variables
        self._surfaces: Surfaces | None = None
        *structures, nugget = self.loadings
        self.is_marked = not all(isinstance(one, Ones) for one in structures)
        # Only the kernel can link the variables of a row. Any other loaded nugget goes to the diagonal.
        self.kernel_has_nugget = bool(n_variables) or (not self.is_marked and isinstance(nugget, Ones))
        in_kernel = self.loadings if n_variables else structures
        self._marked = list(dict.fromkeys(in_kernel)) if self.is_marked else []
        self.varies_in_kernel = any(term < len(in_kernel) for term in varying)

    @classmethod
    def stationary(cls, n_structures: int, n_variables: int, factors: Sequence[Loading] = ()) -> "Terms":
        """So many that are the same everywhere, and then one for each of some factors."""
        loading = ByVariable(n_variables) if n_variables else Ones()
        return cls([*[loading] * n_structures, *(loading * one for one in factors), loading], n_variables)

    def varied(self, surfaces: Surfaces, kinds: Sequence[str]) -> "Terms":
        """These terms, with some kinds of them scaled by their surfaces."""
        loadings = list(self.loadings)
        varying = varying_terms(kinds, len(loadings))
        for term in varying:
            loadings[term] *= Amplitude(term * max(self._n_variables, 1))
        other = Terms(loadings, self._n_variables, varying)
        other._surfaces = surfaces
        return other

    @property
    def is_stationary(self) -> bool:
        return all(isinstance(one, Ones | ByVariable) for one in self.loadings)

    def loads(self, at: Locations) -> Loads:
        if self._surfaces:
            at = at._replace(surfaces=self._surfaces(at.places))
        found = {loading: loading.rows(at) for loading in dict.fromkeys(self.loadings)}
        return [found[loading] for loading in self.loadings]

    def marks(self, loads: Loads, rows: np.ndarray | float = np.nan) -> np.ndarray:
        """For `covariance`. Observations that have one number among `rows` share their nugget."""
        count = len(loads[0])
        if not self.is_marked:
            return np.empty((count, 0))
        own = [loads[self.loadings.index(loading)] for loading in self._marked]
        return np.column_stack([*own, np.broadcast_to(rows if self.kernel_has_nugget else np.nan, count)])

    def covariance(self, cov: Covariance) -> Covariance:
        """The covariance for these marks. It has the nugget only if the `kernel_has_nugget`."""
        if not self.is_marked:
            return cov if self.kernel_has_nugget else with_nugget(cov, 0.0)
        if cov.n_variables and len(self._marked) == 1:
            return cov
        parts = []
        for part, sill, loading in zip(cov.components, sills(cov), self.loadings, strict=False):
            unit = part.structure.replace(variance=1.0, nugget=0.0)
            parts.append(Coregional(self._placed(sill, loading), unit))
        if self.kernel_has_nugget:
            parts[0] = parts[0].replace(nugget=self._placed(cov.nugget, self.loadings[-1]))
        return Nested(tuple(parts))

    def _placed(self, sill: np.ndarray, loading: Loading) -> np.ndarray:
        """A matrix for all the marks, which is 0 but for those of one loading."""
        owners = np.repeat(np.arange(len(self._marked)), [one.width for one in self._marked])
        own = owners == self._marked.index(loading)
        matrix = np.zeros((len(owners), len(owners)))
        matrix[np.ix_(own, own)] = sill
        return matrix


def sills(cov: Covariance) -> list[np.ndarray]:
    """Each term's, as a matrix."""
    structures = (part.sills if cov.n_variables else part.variance for part in cov.components)
    return [np.atleast_2d(sill) for sill in (*structures, cov.nugget)]


def loaded_variance(sill: Any, rows: np.ndarray) -> np.ndarray:
    """aᵀ·sill·a for each row a of a loading."""
    return ((rows @ np.atleast_2d(sill)) * rows).sum(axis=1)


def with_nugget(cov: Covariance, nugget: Any) -> Covariance:
    """The covariance with another nugget, which its first structure carries."""
    first, *others = cov.components
    parts = (first.replace(nugget=nugget), *(part.replace(nugget=0.0) for part in others))
    return Nested(parts) if others else parts[0]


def split_nugget(nugget: Any, dispersed: np.ndarray) -> tuple[Any, np.ndarray]:
    """The nugget as a part of η, and the rest: an independent noise for each of the `dispersed` variables.

    An observation model needs independent noise, so what links the variables of a row stays in η. The noise
    gets all that it can, as Laplace's approximation is the better for it.
    """
    if not np.ndim(nugget):
        return 0.0, np.array([nugget])
    unit = correlations(nugget)
    own = np.ix_(dispersed, dispersed)
    across = unit[np.ix_(dispersed, ~dispersed)]
    others = np.linalg.pinv(unit[np.ix_(~dispersed, ~dispersed)], hermitian=True)
    unexplained = unit[own] - across @ others @ across.T
    independent_share = np.linalg.eigvalsh(correlations(unexplained))[0]
    shares = np.zeros(len(nugget))
    shares[dispersed] = np.maximum(independent_share * unexplained.diagonal(), 0)
    # The rest is singular, so it is rebuilt from its root, or rounding could make it indefinite.
    sizes, axes = np.linalg.eigh(unit - np.diag(shares))
    root = np.sqrt(nugget.diagonal())[:, None] * axes * np.sqrt(np.maximum(sizes, 0))
    return root @ root.T, shares * nugget.diagonal()
