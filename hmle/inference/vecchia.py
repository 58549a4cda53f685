"""A cheap likelihood for starting values and curvature: the sparse factor's, at a low order.

It takes a weighted sample of the blocks. Coarse levels are used whole, so long ranges keep their true weight.
"""

from copy import copy
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hmle.covariance.marks import nuggets
from hmle.inference.approximations import Working
from hmle.inference.criterion import Criterion, Regression, regress
from hmle.inference.latent import Candidate
from hmle.inference.observations import Observations
from hmle.linalg.cholesky import NotPositiveDefinite
from hmle.linalg.low_rank import LowRank
from hmle.linalg.sparse.ordering import order_points
from hmle.linalg.sparse.panel import whiten_part
from hmle.linalg.sparse.pattern import KernelMatrix, PatternPart, make_parts, whole
from hmle.models.transforms import Transform
from hmle.runtime.threads import num_threads, parallel_map, thread_count
from hmle.solvers.effects import Penalised

SET_SIZE = 96
# It misses a twentieth of a noisy field's information, where the usual misses a quarter.
SHARP_SET_SIZE = 300
_SET_PER_BLOCK = 3  # larger blocks than the solver's, as they are cheaper for each point
_ONE_BLOCK = 400  # points, up to which the exact likelihood is as cheap as any blocks
_WORTH_THREADS = 40  # blocks; fewer take about as long as starting a thread
_FEWEST_BLOCKS = 8  # of a level
_TRANSFORMS_KEPT = 4
_EVALUATIONS_KEPT = 8  # the search asks again for those of the last slope
_WHITENINGS_KEPT = 1  # a slope takes the effects' variances first
_ROUNDING = 1e-14  # of the variance: a smaller pivot has no digits
_NONE = np.empty((2, 0))


class Innovations(NamedTuple):
    """Each point given its predecessors."""

    cost: float  # minus the log-likelihood
    scale: float
    errors: np.ndarray  # standardised
    log_stds: np.ndarray  # on the scale of the values
    pivots: np.ndarray  # conditional variances, before the common scale; in each variable's spread
    coef: np.ndarray  # of the whole basis, beyond those of the trend's ordinary least squares
    # The coefficient of each penalised column has an innovation too: standardised, and its log deviation.
    of_effects: np.ndarray = _NONE

    @property
    def all_errors(self) -> np.ndarray:
        return np.append(self.errors, self.of_effects[0])

    @property
    def all_log_stds(self) -> np.ndarray:
        return np.append(self.log_stds, self.of_effects[1])


class WhiteColumns(NamedTuple):
    """The weighted innovations of all the columns, which the variances of the effects do not change."""

    pivots: np.ndarray
    white: np.ndarray  # the values, then the trend's columns
    effects: np.ndarray
    gram: np.ndarray  # of the effects


class Blocks(NamedTuple):
    parts: list[PatternPart]
    weights: list[float]  # of each part

    def among(self, rows: np.ndarray) -> "Blocks":
        """For points that are these rows of the data."""
        return self._replace(parts=[part._replace(rows=rows[part.rows]) for part in self.parts])


def one_block(n: int) -> Blocks:
    """It gives the exact likelihood."""
    return Blocks([whole(n)], [1.0])


class BlockSampler:
    """For points scaled so that distance measures correlation, and of some kinds, such as variables."""

    def __init__(self, points: np.ndarray, kinds: np.ndarray | None = None) -> None:
        self._n = len(points)
        self._ordering = order_points(points, kinds) if self._n > _ONE_BLOCK else None

    def sample(self, budget: int, set_size: int = SET_SIZE) -> Blocks:
        """About this many blocks."""
        ordering = self._ordering
        if ordering is None:
            return one_block(self._n)
        levels, sizes = ordering.blocks(set_size / _SET_PER_BLOCK), ordering.forest.size
        chosen: list[np.ndarray] = []
        weights = []
        for k, clusters in enumerate(levels):
            share = max(_FEWEST_BLOCKS, (budget - sum(map(len, chosen))) // (len(levels) - k))
            chosen.append(clusters[np.linspace(0, len(clusters) - 1, min(share, len(clusters))).astype(int)])
            weights.append(float(sizes[clusters].sum() / sizes[chosen[-1]].sum()))
        parts = make_parts(ordering, chosen, set_size)
        return Blocks(parts, [weights[ordering.level[part.clusters[0]]] for part in parts])


class Vecchia:
    """The weighted likelihood of some blocks, for the data or for Gaussian values that stand for them."""

    def __init__(self, data: Observations, criterion: Criterion, blocks: Blocks) -> None:
        self._data = data
        self._criterion = criterion
        self.parts = blocks.parts
        own_rows = [part.own_rows for part in blocks.parts]
        self._starts = np.cumsum([0, *map(len, own_rows)])
        self.weights = np.repeat(blocks.weights, np.diff(self._starts))
        self.all_weights = np.append(self.weights, np.ones(data.effects.size))
        self.rows = np.concatenate(own_rows)  # of the innovations
        self.exact = len(blocks.parts) == 1
        # Whatever its sets, a sample with a formula's columns misjudges the curvature as others do.
        self.is_sharp = not data.effects.size and any(
            (part.runs.first_own - part.runs.start).max() >= SHARP_SET_SIZE for part in blocks.parts
        )
        self._threads = (
            1 if sum(len(part.clusters) for part in blocks.parts) < _WORTH_THREADS else thread_count()
        )
        self.is_whole = len(self.rows) == data.n
        self._stand_for(Working())

    def _stand_for(self, working: Working) -> None:
        self.working = working
        self.count = 0
        self._columns = lru_cache(_TRANSFORMS_KEPT)(self._gaussian_columns)
        self._whitened = lru_cache(_WHITENINGS_KEPT if self._data.effects.size else 0)(self._whiten)
        self._recent = lru_cache(_EVALUATIONS_KEPT)(self._evaluate)

    def standing_for(self, working: Working) -> "Vecchia":
        """A copy for these working values."""
        other = copy(self)
        other._stand_for(working)
        return other

    def on_blocks(self, blocks: Blocks) -> "Vecchia":
        """The same likelihood of other blocks."""
        return Vecchia(self._data, self._criterion, blocks).standing_for(self.working)

    def _detrended(self, transform: Transform | None) -> tuple[np.ndarray, np.ndarray]:
        z, log_slopes = self._data.gaussian(transform)
        return self._data.detrend(z + self.working.shift)[1], log_slopes

    def _gaussian_columns(self, transform: Transform | None) -> tuple[list[np.ndarray], np.ndarray]:
        """The values beside the trend's basis, for each part."""
        rest, log_slopes = self._detrended(transform)
        columns = (
            np.column_stack([rest[part.rows], self._data.whole_basis[part.rows]]) for part in self.parts
        )
        return [*map(np.ascontiguousarray, columns)], log_slopes[self.rows]

    def residuals(self, candidate: Candidate) -> np.ndarray:
        """Of all the data, from the trend that it finds."""
        innovations = self(candidate)
        assert innovations
        return self._detrended(candidate.transform)[0] - self._data.whole_basis @ innovations.coef

    def matrix(self, candidate: Candidate) -> KernelMatrix:
        points, cov, marks = self._data.points, candidate.cov, candidate.marks
        diagonal = self.working.diagonal(candidate) + nuggets(cov, marks)
        return KernelMatrix(cov.kernel(points.shape[1]), points, marks, diagonal)

    def innovations(self, k: int) -> slice:
        """Those of one of the parts."""
        return slice(*self._starts[k : k + 2])

    def __call__(self, candidate: Candidate) -> Innovations | None:
        """None if a block is singular in double precision."""
        return self._recent(candidate)

    def _whiten(self, candidate: Candidate) -> WhiteColumns | None:
        columns, matrix = self._columns(candidate.transform)[0], self.matrix(candidate)
        pivots, white = np.empty(len(self.rows)), np.empty((len(self.rows), columns[0].shape[1]))
        first_effect = 1 + self._data.basis.shape[1]

        def whiten(k: int) -> np.ndarray:
            own = self.innovations(k)
            pivots[own], found = whiten_part(self.parts[k], matrix.patch(self.parts[k]), columns[k])
            np.multiply(found, np.sqrt(self.weights[own, None]), out=white[own])
            return white[own, first_effect:].T @ white[own, first_effect:]

        try:
            with num_threads(self._threads):
                gram = np.sum(parallel_map(whiten, range(len(columns))), axis=0)
        except NotPositiveDefinite:
            return None
        found = WhiteColumns(pivots, white[:, :first_effect], white[:, first_effect:], gram)
        least = _ROUNDING * matrix.kernel.variances(candidate.marks[self.rows])
        is_sound = (pivots > least).all() and np.isfinite(found.white).all() and np.isfinite(gram).all()
        return found if is_sound else None

    def _evaluate(self, candidate: Candidate) -> Innovations | None:
        self.count += 1
        whitened = self._whitened(candidate.without_effects())
        if whitened is None:
            return None
        try:
            fit, of_effects = _regress(whitened, candidate.effects)
        except NotPositiveDefinite:
            return None
        pivots, roots, log_slopes = (
            whitened.pivots,
            np.sqrt(self.weights),
            self._columns(candidate.transform)[1],
        )
        log_stds = np.log(pivots) / 2 + log_slopes
        logdet = 2 * (self.weights @ log_stds + of_effects[1].sum())
        cost, scale = self._criterion.evaluate(logdet, fit, candidate)
        if not np.isfinite(cost):
            return None
        return Innovations(
            cost,
            scale,
            fit.residual / roots / np.sqrt(scale),
            log_stds + np.log(scale) / 2,
            pivots / self._data.units[self.rows] ** 2,
            fit.coef,
            of_effects / [[np.sqrt(scale)], [1]],
        )


def _regress(whitened: WhiteColumns, effects: Penalised | None) -> tuple[Regression, np.ndarray]:
    """With the innovations of any effects."""
    if effects is None:
        return regress(whitened.white), _NONE
    scales = np.sqrt(effects.variances)
    update = LowRank(whitened.effects, scales, whitened.gram)
    white, coefficients, explained = update.whiten_and_explain(whitened.white)
    fit = regress(white)
    less_trend = np.append(1.0, -fit.coef)
    standard = coefficients @ less_trend
    residual = (whitened.white - explained) @ less_trend
    fit = fit._replace(coef=np.append(fit.coef, scales * standard), residual=residual)
    return fit, np.array([standard, np.log(update.lower.diagonal())])
