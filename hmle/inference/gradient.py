"""The one gradient: that of Gaussian working values, plus what their drift adds."""

from collections.abc import Callable
from functools import cache

import numpy as np

from hmle.covariance.slopes import rate
from hmle.inference.approximations import StandIn
from hmle.inference.chart import Chart
from hmle.inference.criterion import Criterion, orthonormal_trend
from hmle.inference.latent import Candidate
from hmle.models.transforms import Transform
from hmle.solvers import Solver
from hmle.solvers.derivatives import Forms, TermSplit

_STEP = 1e-4  # in a coordinate or a log variance, where a difference need not be very accurate


class Gradient:
    """Of the log-likelihood at a point. A trend or scale that is solved for is at its best, so it is held."""

    def __init__(self, stand_in: StandIn, criterion: Criterion, chart: Chart, point: np.ndarray) -> None:
        self._chart = chart
        self._point = point
        self._data = chart.model.data
        self._candidate = chart.candidate(point)
        self._root_scale = np.sqrt(stand_in.evaluation.scale)
        factor = stand_in.factor
        derivatives = factor.derivatives(
            TermSplit(factor.system) if chart.model.terms.varies_in_kernel else None
        )
        # REML's log |FᵀC⁻¹F| moves as the quadratic forms of an orthonormal basis of the trend do.
        columns = slice(None if criterion.reml else 0)
        trend = orthonormal_trend(self._data.basis[:, columns], stand_in.white_basis[:, columns])
        residual = stand_in.values - self._data.basis @ stand_in.fit.coef
        white = np.column_stack([stand_in.fit.residual / self._root_scale, trend.white])
        added = Forms(
            np.column_stack([residual / self._root_scale, trend.values]), factor.whiten(white, transpose=True)
        )
        self._drift = stand_in.drift(
            lambda: derivatives.precisions - np.square(added.weights[:, 1:]).sum(axis=1)
        )
        opposed = self._drift.residuals
        if opposed is not None:  # 2·uᵀMα = (α + u)ᵀM(α + u) − uᵀMu − αᵀMα
            added.values[:, :1] += opposed.values
            added.weights[:, :1] += opposed.weights
        self._weights = added.weights[:, 0]
        self._sensitivities = cache(lambda: derivatives.at(added, opposed))
        self._gaussian: Callable[[Transform | None], tuple[np.ndarray, np.ndarray]] = cache(
            self._data.gaussian
        )

    def by_point(self) -> np.ndarray:
        """By the chart's coordinates. The chain rule from the covariance's features touches no pairs."""
        slopes = np.append(self._sensitivities().by_feature, 1.0)
        d = self._data.points.shape[1]
        here = self._by_value(self._candidate)

        def along(axis: int) -> float:
            def moved(coordinate: float) -> np.ndarray:
                point = self._point.copy()
                point[axis] = coordinate
                candidate = self._chart.candidate(point)
                return np.append(candidate.features(d), (self._by_value(candidate) - here).sum())

            low, high = self._chart.box
            return float(slopes @ rate(moved, self._point[axis], low[axis], high[axis]))

        return np.array([along(axis) for axis in range(len(self._point))])

    def by_coef(self) -> np.ndarray:
        """By the trend's coefficients, where they are not solved for."""
        return self._weights @ self._data.basis

    def by_log_variance(self, term: int) -> np.ndarray:
        """By that of a varied term at each observation."""
        by_term = self._sensitivities().by_term
        found = np.zeros(self._data.n) if by_term is None else by_term[:, term]
        if term < len(self._candidate.cov.components):
            return found
        # What the nugget adds outside the kernel touches each value alone.
        up, down = (self._chart.raised(term, step).candidate(self._point) for step in (_STEP, -_STEP))
        return found + (self._by_value(up) - self._by_value(down)) / (2 * _STEP)

    def _by_value(self, candidate: Candidate) -> np.ndarray:
        """What each observation adds for a nearby candidate, to first order, apart from the kernel."""
        data, by_diagonal = self._data, self._sensitivities().by_diagonal
        z, log_slopes = self._gaussian(candidate.transform)
        moved = z - self._gaussian(self._candidate.transform)[0]
        if_exact = by_diagonal * candidate.dispersion - self._weights * moved / self._root_scale
        if_measured = -log_slopes
        return (
            by_diagonal * candidate.nugget
            + if_exact * data.exact
            + if_measured * (data.censored == 0)
            + self._drift.by_value(candidate)
        )


def average_information(stand_in: StandIn, solver: Solver, chart: Chart, point: np.ndarray) -> np.ndarray:
    """The average of the observed and the expected information (Gilmour, Thompson and Cullis, 1995).

    It needs a solver that `multiplies`, exact values, and no free parameter outside the covariance.
    """
    factor, residual = stand_in.factor, stand_in.fit.residual
    weights = factor.whiten(residual[:, None], transpose=True)

    def product(at: np.ndarray) -> np.ndarray:
        cov = chart.candidate(at).cov
        return solver.product(cov, weights) + cov.nugget * weights

    here = product(point)
    steps = np.where(point + _STEP <= chart.box[1], _STEP, -_STEP)
    changes = factor.whiten(np.hstack([product(point + step) - here for step in np.diag(steps)]) / steps)
    # What the trend or a common scale can absorb tells nothing.
    absorbers = np.column_stack([residual, stand_in.white_basis]) if chart.profiled else stand_in.white_basis
    absorbed = np.linalg.qr(absorbers)[0]
    changes -= absorbed @ (absorbed.T @ changes)
    return changes.T @ changes / (2 * stand_in.evaluation.scale)


def own_information(stand_in: StandIn, chart: Chart, point: np.ndarray) -> np.ndarray:
    """Of the chart's `own_axes`, from the scatter of each value's slopes along them."""
    by_value = stand_in.drift(lambda: stand_in.factor.derivatives().precisions).by_value
    here, scores = by_value(chart.candidate(point)), np.zeros((len(point), len(stand_in.values)))
    for axis in chart.own_axes:
        step = _STEP if point[axis] + _STEP < chart.box[1][axis] else -_STEP
        scores[axis] = (by_value(chart.candidate(point + step * np.eye(len(point))[axis])) - here) / step
    scores -= scores.mean(axis=1, keepdims=True)
    return scores @ scores.T
