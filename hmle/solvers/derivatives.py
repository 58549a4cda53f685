"""The derivatives of a Gaussian log-likelihood by all that its covariance matrix depends on."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hmle.covariance.kernel import Kernel
from hmle.covariance.marks import nuggets

if TYPE_CHECKING:
    from hmle.solvers.factorization import Factorization, System


class Forms(NamedTuple):
    """Columns r, each of which adds −½ rᵀC⁻¹r to the log-likelihood."""

    values: np.ndarray
    weights: np.ndarray  # C⁻¹·values

    def by_point(self) -> np.ndarray:
        """Each point's part of them all."""
        return np.einsum("ij,ij->i", self.values, self.weights)


class Sensitivities(NamedTuple):
    by_feature: np.ndarray  # of the covariance's `features`
    by_diagonal: np.ndarray  # each entry of it
    by_term: np.ndarray | None  # the log variance at each point: a column for each term, then the nugget's


class TermSplit:
    """Each point's row of Ω∘C, summed and split among the terms, for any weights Ω.

    Attributes
    ----------
    kernels : list of Kernel
        Those whose rows must be summed. The total gives the largest term, which would lose most digits.
    """

    def __init__(self, system: "System") -> None:
        self._system = system
        self._largest = int(np.argmax([np.sum(term.variance) for term in system.cov.components]))
        kernel = system.kernel
        self._has_links = kernel.has_links
        self.kernels: list[Kernel] = [one for k, one in enumerate(kernel.by_term()) if k != self._largest]
        if self._has_links:
            self.kernels.append(kernel.links_alone())

    def columns(self, total: np.ndarray | float, diagonal: np.ndarray, sums: list[np.ndarray]) -> np.ndarray:
        """One for each term, then the nugget's; from Ω's diagonal and the sums with the `kernels`."""
        system, terms = self._system, list(sums)
        terms.insert(self._largest, total - system.diagonal * diagonal - sum(sums))
        links = terms.pop() if self._has_links else 0.0
        return np.column_stack([*terms, links + nuggets(system.cov, system.marks) * diagonal])


class Derivatives:
    """Of −½ log|C| and the forms of some residuals, from a factor that is as good as exact.

    Attributes
    ----------
    precisions : array
        The diagonal of C⁻¹.
    """

    def __init__(self, factor: "Factorization", split: TermSplit | None) -> None:
        self._factor = factor
        self._term_traces = factor.term_traces() if split else None
        self.precisions = factor.precisions()

    def at(self, added: Forms, opposed: Forms | None = None) -> Sensitivities:
        """The forms of any `opposed` residuals are subtracted."""
        factor = self._factor
        by_feature = factor.feature_slopes(added.weights, None if opposed is None else opposed.weights)
        squares = np.square(added.weights).sum(axis=1)
        if opposed is not None:
            squares -= np.square(opposed.weights).sum(axis=1)
        by_diagonal = (squares - self.precisions) / 2
        if self._term_traces is None:
            return Sensitivities(by_feature, by_diagonal, None)
        forms = factor.term_forms(added.weights)
        if opposed is not None:
            forms -= factor.term_forms(opposed.weights)
        return Sensitivities(by_feature, by_diagonal, (forms - self._term_traces) / 2)
