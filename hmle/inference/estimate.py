"""A whole fit: cheap starts, the exact search, then one checked factorisation."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hmle.covariance import Covariance
from hmle.geometry.series import find_series
from hmle.inference.chart import Chart, Local
from hmle.inference.guide import Ascent, as_guide, linearise
from hmle.inference.leaps import highest_nearby
from hmle.inference.likelihood import LOOSER, Likelihood, regress
from hmle.inference.observations import Observations
from hmle.inference.starts import starting_values
from hmle.inference.vecchia import Vecchia, sample_blocks, whole
from hmle.models.parameters import AXES, Values
from hmle.optimize.parabola import minimise
from hmle.optimize.scoring import dips, ridge
from hmle.runtime.progress import progress
from hmle.runtime.room import attainable
from hmle.solvers import Factorization

_SCORED_EXACTLY = 1000  # points up to which derivatives of the exact likelihood are cheap
_FIRST_BLOCKS = 160
_TIGHTENINGS = 3
_SCAN = np.linspace(-1, 1, 65)
_FEWEST_FOR_GRADIENTS = 5  # coordinates, on a small problem
_BYTES_FOR_WHOLE_GUIDE = 4000  # a point; it takes a quarter of that
LARGE = 20_000  # points
_log = logging.getLogger(__name__)


class Optimum(NamedTuple):
    chart: Chart
    point: np.ndarray
    cost: float
    scale: float
    converged: bool
    guide: Vecchia | None = None  # the cheap likelihood
    hessian: np.ndarray | None = None  # from the exact search
    anchor: np.ndarray | None = None  # the nearest point that it evaluated
    slack: float = np.inf  # how far the cost may be off, if it and the scale are only expected
    effective: float = 0.0  # the number of parameters that any surfaces are worth

    @property
    def estimates(self) -> Values:
        return self.chart.estimates(self.point, self.scale)


class Checked(NamedTuple):
    """The model at the optimum, and its log-likelihood checked against an accurate product."""

    factor: Factorization
    cov: Covariance  # for the solver's points
    jitter: float
    weights: np.ndarray
    coef: np.ndarray
    coef_covariance: np.ndarray
    log_likelihood: float
    error: float
    correction: float
    scale: float  # the best multiple of the covariance
    scale_loss: float  # what that would gain
    local: Local | None


def error_limit(n: int) -> float:
    """The error in the log-likelihood beyond which a fit tightens its tolerance."""
    return 0.1 * max(1.0, np.sqrt(n / 50_000))


def fit(
    likelihood: Likelihood, chart: Chart, refine: Callable[[Optimum], Optimum] | None = None
) -> tuple[Optimum, Checked]:
    """Maximise, and tighten the solver until the log-likelihood can be trusted.

    `refine` leads from the optimum that the guide finds to that of a richer model.
    """
    limit = error_limit(likelihood.data.n)
    with progress("Fitting, likelihoods") as likelihood.advance:
        optimum = (
            refine(maximise(likelihood, chart, exact=False))
            if refine
            else maximise(likelihood, chart, bold=True)
        )
        checked = _check(likelihood, optimum)
        if optimum.guide and -checked.log_likelihood - checked.error > optimum.cost + optimum.slack:
            _log.info("the last step gained less than it promised, so the search goes on")
            del checked
            optimum = _search(likelihood, optimum.guide, optimum.chart, optimum.point)
            checked = _check(likelihood, optimum)
        elif (
            np.isfinite(optimum.slack) and chart.profiled and checked.scale_loss > _enough(likelihood, chart)
        ):
            optimum = optimum._replace(scale=optimum.scale * checked.scale)
            del checked
            checked = _check(likelihood, optimum)
        for _ in range(_TIGHTENINGS if likelihood.engine.tol is None and not likelihood.engine.rank else 0):
            excess = (checked.error - checked.factor.rounding_error) / limit
            if excess <= 1:
                break
            likelihood.tol = checked.factor.tol / min(max(3 * excess, 5), 100)
            _log.info(
                "the log-likelihood may be off by %.3g; tightening tol to %.3g", checked.error, likelihood.tol
            )
            misled = max(abs(checked.correction), checked.error / 5) > limit
            del checked  # its factors would double the peak memory
            if misled and optimum.guide is not None and not refine:
                optimum = _search(likelihood, optimum.guide, optimum.chart, optimum.point)
            checked = _check(likelihood, optimum)
    likelihood.advance = lambda: None
    return optimum, checked


def maximise(
    likelihood: Likelihood, chart: Chart, start: Values | None = None, bold: bool = False, exact: bool = True
) -> Optimum:
    """The maximum of the exact likelihood, from one start or else from the best that can be found.

    If `bold`, a large search may use loose factors and leave its last step for the caller to check.
    If not `exact`, the guide's maximum will do.
    """
    data, criterion = likelihood.data, likelihood.criterion
    if not chart.names:
        point = np.empty(0)
        cost, scale = likelihood([chart.candidate(point)], True)[0] if chart.profiled else (np.nan, 1.0)
        return Optimum(chart, point, cost, scale, True)
    small = data.n <= _SCORED_EXACTLY
    guide = Vecchia(data, criterion, sample_blocks(_evenly_scaled(data, chart), _FIRST_BLOCKS))
    count = (5 if guide.exact else 2 if small else 1) + 2 * (len(chart.parameters.families) > 1)
    count = min(count, 2) if data.variables else count  # each climb has many coordinates
    starts = [start] if start else starting_values(guide, chart, data, count)
    summit = min(
        (Ascent(guide, chart).run(one, 1e-3 if small else 0.1) for one in starts), key=lambda s: s.cost
    )
    if data.timed and not guide.exact:  # only now is it known which points are neighbours
        guide = Vecchia(
            data,
            criterion,
            sample_blocks(correlation_scaled(data, summit.chart, summit.point), _FIRST_BLOCKS),
        )
        summit = Ascent(guide, summit.chart).run(summit.chart.values(summit.point), 0.1)
    summit = summit if start else highest_nearby(guide, chart, data, summit)
    if small:
        guide = Vecchia(data, criterion, whole(data.n))
    elif (
        data.n > 20 * _FIRST_BLOCKS
        or chart.parameters.named("angle")
        or data.points.shape[1] == 3
        or data.timed
    ):
        # A large guide starts the search nearer the top, but its slopes take an evaluation a coordinate.
        roomy = attainable(likelihood.engine.memory_limit) > _BYTES_FOR_WHOLE_GUIDE * data.n
        budget = data.n if roomy and len(chart.names) < _FEWEST_FOR_GRADIENTS else max(1200, data.n // 100)
        guide = Vecchia(
            data, criterion, sample_blocks(correlation_scaled(data, summit.chart, summit.point), budget)
        )
    summit = Ascent(guide, summit.chart).run(summit.chart.values(summit.point), 1e-8 if small else 0.05)
    if not exact:
        return Optimum(summit.chart, summit.point, summit.cost, summit.terms.scale, summit.converged, guide)
    if not small:
        bold = bold and _can_be_bold(likelihood, summit.chart, summit.point)
        return _scan(likelihood, guide, _search(likelihood, guide, summit.chart, summit.point, bold))
    likelihood.count += guide.count
    cost, scale = likelihood([summit.chart.candidate(summit.point)], chart.profiled)[0]
    return Optimum(summit.chart, summit.point, cost, scale, summit.converged, guide)


def _enough(likelihood: Likelihood, chart: Chart) -> float:
    """The gain to leave. The last hundredths would cost a factorisation for each entry of the Hessian."""
    n, breadth = likelihood.data.n, max(1, len(chart.names) // 4)  # 2 for two anisotropic structures
    return (0.002 if n <= LARGE else 0.01 if n <= 300_000 else 0.05) * breadth**2


def _evenly_scaled(data: Observations, chart: Chart) -> np.ndarray:
    """Axes with a length of their own may have any units."""
    if not chart.parameters.per_axis:
        return data.even_points
    return data.points / [*map(chart.span, AXES[: data.frame.d]), *[data.duration] * data.timed]


def correlation_scaled(data: Observations, chart: Chart, point: np.ndarray) -> np.ndarray:
    """The data's points in the lengths of the shortest structure."""
    d, parts = data.points.shape[1], chart.candidate(point).cov.components
    shortest = max((part.scaling(d) for part in parts), key=lambda scaling: abs(np.linalg.det(scaling)))
    points = data.points @ shortest.T
    if data.timed and (series := find_series(points)) and len(series.places) > 1:
        # Neighbours that all share a time, or a station, would hide the other axis from the guide.
        spacing = np.median(KDTree(series.places).query(series.places, [2])[0])
        points[:, -1] = series.tick * np.clip(series.step, spacing / 2, 2 * spacing)
    return points


def _can_slope(likelihood: Likelihood, chart: Chart, point: np.ndarray) -> bool:
    """A gradient needs the factors in this machine's memory, and a likelihood that no kink makes rough."""
    if likelihood.optimizer == "brent" or likelihood.engine.client or chart.parameters.rugged(chart.names):
        return False
    return likelihood.solver.has_room_for_gradient(
        chart.candidate(point).cov, likelihood.data.noise, likelihood.tol, likelihood.data.marks
    )


def _can_be_bold(likelihood: Likelihood, chart: Chart, point: np.ndarray) -> bool:
    """Whether a search on the gradients of loose factors pays."""
    if likelihood.data.n <= LARGE or likelihood.tol is not None or not likelihood.solver.can.loosens:
        return False
    with likelihood.searching(loose=True):
        return _can_slope(likelihood, chart, point)


def _search(
    likelihood: Likelihood, guide: Vecchia, chart: Chart, start: np.ndarray, bold: bool = False
) -> Optimum:
    n, enough = likelihood.data.n, _enough(likelihood, chart)
    noise = (
        1e-4
        if likelihood.solver.name == "dense"
        else (1e-5 * np.sqrt(n) + 1e-8 * n) * (LOOSER if bold else 1)
    )
    transform = chart.parameters.transform
    measured = likelihood.solver.can.multiplies and not (
        transform and set(transform.parameters) & set(chart.names)
    )
    # On an accurate factor, a gradient costs as much as a few values.
    sloped = bold or (
        (measured or len(start) >= _FEWEST_FOR_GRADIENTS) and _can_slope(likelihood, chart, start)
    )
    seen: list[tuple[np.ndarray, float]] = []

    def costs(points: Sequence[np.ndarray]) -> list[float]:
        found = likelihood([*map(chart.candidate, points)], chart.profiled, sloped)
        seen.extend(
            (point, one.scale) for point, one in zip(points, found, strict=True) if np.isfinite(one.cost)
        )
        return [one.cost for one in found]

    with likelihood.searching(loose=bold):
        found = minimise(
            costs,
            as_guide(guide, chart),
            start,
            chart.box,
            noise=noise,
            enough=enough,
            gradient=partial(likelihood.gradient, chart) if sloped else None,
            information=partial(likelihood.information, chart) if measured else None,
            bold=bold,
        )
    near, scale = min(seen, key=lambda one: np.abs(one[0] - found.point).max(), default=(found.point, 1.0))
    if chart.profiled and not np.array_equal(near, found.point):
        here, there = (guide(chart.candidate(point), True) for point in (near, found.point))
        scale *= there.scale / here.scale if here and there else 1.0
    slack = 3 * (noise + enough) if bold else np.inf
    return Optimum(chart, found.point, found.cost, scale, found.converged, guide, found.hessian, near, slack)


def _scan(likelihood: Likelihood, guide: Vecchia, best: Optimum) -> Optimum:
    """Look for higher peaks along a kinked family's range. The guide hardly sees the kink, nor so them."""
    chart = best.chart
    for k in chart.parameters.rugged(chart.names):
        direction = ridge(linearise(guide, chart, best.point).information + np.eye(len(best.point)), k)
        points = np.clip(best.point + np.outer(_SCAN, direction), *chart.box)
        peaks = dips([one.cost for one in likelihood([*map(chart.candidate, points)], chart.profiled)])
        others = (_search(likelihood, guide, chart, points[i]) for i in peaks[:2] if _SCAN[i])
        best = min([best, *others], key=lambda one: one.cost)
    return best


def _check(likelihood: Likelihood, optimum: Optimum) -> Checked:
    data, chart, values = likelihood.data, optimum.chart, optimum.estimates
    model = chart.model(values)
    cov, (noise, marks) = model.cov, model.at(data).values()
    jitter = 0.0 if chart.reports_jitter else chart.jitter * chart.variance(values)
    factor = likelihood.solver.factorize(
        cov, noise=noise + jitter, tol=likelihood.tol or likelihood.solver.checked_tol, marks=marks
    )
    likelihood.count += 1
    z, slopes = data.gaussian(chart.parameters.transform_at(values))
    rough, rest = data.detrend(z)
    white = factor.whiten(np.column_stack([rest, data.basis]))
    trend = regress(white)
    cost = likelihood.criterion.evaluate(factor.logdet + 2 * slopes.sum(), trend, False).cost
    if likelihood.solver.name == "dense":
        correction, error, weights = 0.0, factor.rounding_error, factor.whiten(trend.residual, transpose=True)
    else:
        accuracy = factor.accuracy(rest - data.basis @ trend.coef)
        correction, error, weights = accuracy.correction, accuracy.error, accuracy.weights
    root = np.linalg.pinv(white[:, 1:], rcond=1e-14)
    coef, jitter = rough + trend.coef, jitter + factor.jitter
    best, scale = likelihood.criterion.evaluate(factor.logdet + 2 * slopes.sum(), trend, True)
    solution = factor, cov, jitter, weights, coef, root @ root.T
    return Checked(*solution, correction - cost, error, correction, scale, cost - best, model.local)
