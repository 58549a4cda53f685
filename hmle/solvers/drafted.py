"""The sparse factor as it comes: good for a search, and for measuring its own error.

With E = WCWᵀ − I, each block is exact on its own members, so tr E = 0. The log-likelihood of W is then too
low by about ¼‖E‖², give or take ½wᵀEw. Products with C measure both, and both are removed.
"""

import logging
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hmle.covariance import Covariance
from hmle.covariance.marks import link_product
from hmle.linalg.lanczos import Lanczos
from hmle.linalg.sparse.factor import SparseFactor
from hmle.linalg.state_space.lags import series_to_convolve
from hmle.runtime.memory import headroom
from hmle.runtime.room import make_room
from hmle.solvers.capabilities import SPARSE
from hmle.solvers.derivatives import Derivatives, Forms, Sensitivities, TermSplit
from hmle.solvers.factorization import Accuracy, Factorization, Refined, System
from hmle.solvers.solver import Solver
from hmle.solvers.workspace import CORRECTING_PROBES, correction_bytes, product_bytes
from hmle.validation import as_values

MOST_PRODUCTS = 60  # for one solve; two or three are usual
_ENTRY_SHARE = 1e-7  # of a typical pivot: the error allowed in each covariance of the product
_PRODUCT_ERROR = 2e-3  # what that does to a log-likelihood, for each point and pivot; 4 times the measured
_ROUNDING = 2e-13  # of the variance: no smaller error in a covariance can be had
_SOLVED = 1e-6  # of a kriging standard deviation
# Beyond so many points, both are that much looser, as products take most of the time.
_LARGE, _SLACK = 20_000, 100
_LEAST_RESIDUAL = 1e-10  # as a share: rounding leaves about this much
_STANDARD_ERRORS = 4  # of the probes' mean; Student's t exceeds that once in 400 times
_SETTLED = 0.1  # of the probes' standard error: a product that moves their mean by less is the last
_NEGLIGIBLE = 1e-4  # of a log-determinant
_SKELETON_SHARE, _PROBES_SHARE = 0.5, 0.2  # of the memory that is left
_MANY_PROBES = 63
_WANTED_ERROR, _MOST_BATCHES = 0.19, 4  # of a log-determinant; a likelihood then errs by under 0.1
_log = logging.getLogger(__name__)

StandBy = Callable[[System], Solver | None]  # the solver that does many solves sooner, if any does


def _slack(n: int) -> float:
    return _SLACK if n > _LARGE else 1


def product_error(n: int, pivot: float) -> float:
    """What the product's own errors may do to a log-likelihood, given a typical pivot over its variance."""
    return _PRODUCT_ERROR * n * max(_ENTRY_SHARE * _slack(n), _ROUNDING / pivot)


def has_cheap_products(points: np.ndarray, cov: Covariance) -> bool:
    """Whether an exact one costs less than a draft does."""
    return cov.timed and not cov.n_variables and series_to_convolve(points) is not None


class Excess(NamedTuple):
    """How far log|C| lies above that of the factor."""

    value: float
    error: float


class Probes:
    """Estimates log|I + E|. Taking off tr E, which is 0, takes off nearly all of the estimate's noise too."""

    def __init__(self, n: int, count: int, seed: int = 0) -> None:
        self.lanczos = Lanczos(np.random.default_rng(seed).choice([-1.0, 1.0], (n, count)))
        self.estimates = np.zeros(count)
        self.change = 0.0  # of their mean, by the last product

    def advance(self, product: np.ndarray) -> None:
        self.lanczos.advance(product)
        found = self.lanczos.forms(lambda x: np.log(x) - (x - 1))
        self.change = abs(float(found.mean() - self.estimates.mean()))
        self.estimates = found

    @property
    def is_settled(self) -> bool:
        """Each product gains a power of E, so the next moves the mean by far less than the last did."""
        steps = self.lanczos.steps
        if not 0 < steps < MOST_PRODUCTS:
            return bool(steps)
        share = 1 if steps == 2 else _SETTLED
        return self.change < max(share * _standard_error(self.estimates), _NEGLIGIBLE)


def _standard_error(estimates: np.ndarray) -> float:
    return float(estimates.std(ddof=1) / np.sqrt(len(estimates)))


def _pooled(batches: list[Probes]) -> Excess:
    estimates = np.concatenate([probes.estimates for probes in batches])
    change = max(probes.change for probes in batches)
    return Excess(float(estimates.mean()), _STANDARD_ERRORS * _standard_error(estimates) + change)


class DraftFactorization(Factorization):
    """G⁻¹ is W. No value of it may be reported but through `accuracy` or `corrected`."""

    _made_by = SPARSE

    def __init__(
        self,
        system: System,
        factor: SparseFactor,
        limit: float | None,
        stand_by: StandBy | None,
    ) -> None:
        super().__init__(system, factor.pivots)
        self.sparse = factor
        self.limit = limit
        self._stand_by = stand_by

    @property
    def nbytes(self) -> int:
        return self.sparse.nbytes

    def corrected(self) -> Factorization:
        from hmle.solvers.corrected import CorrectedFactorization, Tandem

        if self._stand_by is None:
            return CorrectedFactorization(self)
        return Tandem(self, self._stand_by)

    def inverse_diagonal(self) -> np.ndarray:
        return self.sparse.precisions()

    def derivatives(self, split: TermSplit | None = None) -> Derivatives:
        return DraftDerivatives(self, split)

    def _overwrite(self, columns: np.ndarray, inverse: bool, transpose: bool) -> None:
        if not inverse:
            raise NotImplementedError("a draft only whitens; its corrected factor colours too")
        columns[:] = self.sparse.transposed_times(columns) if transpose else self.sparse.times(columns)

    @cached_property
    def _product(self) -> Callable[[np.ndarray], np.ndarray]:
        from hmle.linalg.multipole.marked import plan

        system, need = self._system, correction_bytes(self._n)
        make_room(need, self.limit)
        room = _SKELETON_SHARE * (headroom(self.limit) - need)
        share = self._entry_tolerance(_ENTRY_SHARE * _slack(self._n))
        return plan(system.data, system.data, system.cov, 1 + CORRECTING_PROBES, share, room)

    def probe_count(self, usual: int) -> int:
        """Where products are cheap, more probes are the quickest way to a smaller error."""
        if not has_cheap_products(self._system.points, self._system.cov):
            return usual
        has_room = product_bytes(self._n, _MANY_PROBES) < _PROBES_SHARE * headroom(self.limit)
        return _MANY_PROBES if has_room else usual

    def covariance_times(self, weights: np.ndarray) -> np.ndarray:
        """C·weights, accurately."""
        system, product = self._system, self._product(weights)
        product += system.diagonal[:, None] * weights
        product += link_product(system.cov, system.marks, weights)
        return product

    def defect_times(self, white: np.ndarray) -> np.ndarray:
        """E·white."""
        product = self.sparse.times(self.covariance_times(self.sparse.transposed_times(white)))
        product -= white
        return product

    @property
    def residual_left(self) -> float:
        """By a solve, as a share. A kriging mean errs by that of the field's whole spread."""
        return max(_SOLVED * _slack(self._n) * np.sqrt(self._typical_pivot), _LEAST_RESIDUAL)

    @cached_property
    def _probes(self) -> Probes:
        return Probes(self._n, self.probe_count(CORRECTING_PROBES))

    def _settled(self, probes: Probes) -> Probes:
        while not probes.is_settled:
            probes.advance(self.defect_times(probes.lanczos.vectors))
            probes.lanczos.forget()
        return probes

    @cached_property
    def excess(self) -> Excess:
        """Further batches of probes cost far less than the larger sets of a tighter tolerance."""
        batches = [self._settled(self._probes)]
        count = len(self._probes.estimates)
        while _pooled(batches).error > _WANTED_ERROR and len(batches) < _MOST_BATCHES:
            batches.append(self._settled(Probes(self._n, count, seed=len(batches))))
        return _pooled(batches)

    def accuracy(self, residual: ArrayLike) -> Accuracy:
        return self.refine(as_values(residual, self._n, "residual"), np.empty((self._n, 0))).accuracy

    def refine(self, residual: np.ndarray, white_basis: np.ndarray) -> Refined:
        """Conjugate gradients on what the basis leaves, with the probes in the same products."""
        white, trend = self.whiten(residual[:, None]), np.linalg.qr(white_basis)[0]
        lanczos, drifts = Lanczos(white), []
        probes = self._probes
        while lanczos.residuals()[0] > self.residual_left and lanczos.steps < MOST_PRODUCTS:
            if probes.is_settled:
                product = self.defect_times(lanczos.vectors)
            else:
                both = self.defect_times(np.hstack([lanczos.vectors, probes.lanczos.vectors]))
                probes.advance(both[:, 1:])
                probes.lanczos.forget()
                product = both[:, :1]
            drifts.append(trend.T @ product)
            lanczos.advance(product - trend @ drifts[-1])
        excess, squares = self.excess, float(np.square(white).sum())
        correction = (squares - lanczos.forms(np.reciprocal)[0] - excess.value) / 2
        unsolved = squares * float(lanczos.residuals()[0]) ** 2
        error = (
            (excess.error + unsolved) / 2 + product_error(self._n, self._typical_pivot) + self.rounding_error
        )
        _log.debug("%d products; log|C| is %.4f above the factor's", lanczos.steps, excess.value)
        weights = self.whiten(lanczos.times(np.reciprocal)[:, 0], transpose=True)
        drift = trend @ (np.hstack(drifts) @ lanczos.coordinates(np.reciprocal)[:-1, 0])
        return Refined(Accuracy(float(correction), error, weights), -drift)


class DraftDerivatives(Derivatives):
    """Exactly those of W's own likelihood, with its pattern held."""

    def __init__(self, draft: DraftFactorization, split: TermSplit | None) -> None:
        self._draft = draft
        self._split = split
        self.precisions = draft.inverse_diagonal()

    def at(self, added: Forms, opposed: Forms | None = None) -> Sensitivities:
        draft, split, slopes = self._draft, self._split, self._draft.slopes()
        if opposed is None:
            opposed = Forms(added.values[:, :0], added.weights[:, :0])
        signs = np.repeat([1.0, -1.0], [added.values.shape[1], opposed.values.shape[1]])
        values = np.hstack([added.values, opposed.values])
        sums, by_point = draft.sparse.slopes(values, slopes, signs, split.kernels if split else [])
        diagonal, *by_kernel = by_point.T
        by_feature = draft.by_feature(slopes, sums, diagonal.sum()) / 2
        if split is None:
            return Sensitivities(by_feature, diagonal / 2, None)
        total = added.by_point() - opposed.by_point() - 1
        return Sensitivities(by_feature, diagonal / 2, split.columns(total, diagonal, by_kernel) / 2)
